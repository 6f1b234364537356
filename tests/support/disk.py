"""A disk that can fail its flushes, and that shows what a power cut at any moment would leave.

A real server runs once, under disk.c, which records its writes and flushes. A *moment* is a length
of that record. Replaying the record up to a moment gives the files as the disk then held them.
"""

import collections
import shutil
import struct
import subprocess
import sys
from pathlib import Path

from tests.support.optional import require
from tests.support.server import Server

_HEAD = struct.Struct("4q")
_SECTOR = 4096
Operation = collections.namedtuple("Operation", "moment kind name place data")


class _File:
    def __init__(self):
        self.flushed, self.waiting = bytearray(), []

    def flush(self):
        for operation in self.waiting:
            _perform(self.flushed, operation.kind, operation.place, operation.data)
        self.waiting.clear()

    def after_cut(self, dice):
        """With `dice`, some of the sectors that were never flushed have got there all the same."""
        content, share = self.flushed.copy(), dice.choice([0.5, 0.95]) if dice else 0
        for _, kind, _, place, data in self.waiting if dice else []:
            edges = [0, *range(-place % _SECTOR or _SECTOR, len(data), _SECTOR)]
            for start, stop in zip(edges, [*edges[1:], len(data)], strict=True):
                if dice.random() < share:
                    _perform(content, kind, place + start, data[start:stop])
        return content


def _perform(content, kind, place, data):
    content.extend(bytes(max(0, place - len(content))))
    content[place : None if kind == "t" else place + len(data)] = data


class Disk:
    """The disk under the data folder `folder`."""

    def __init__(self, root):
        require(sys.platform == "linux" and shutil.which("cc"), "Linux and a C compiler")
        self.root, self.folder = root, root.resolve() / "data"
        self._trace, self._faults, self._shim = root / "trace", root / "faults", root / "disk.so"
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", self._shim, source, "-ldl"], check=True)

    def server(self, *flags, **options):
        """A server whose data folder is on this disk."""
        environment = {
            "LD_PRELOAD": self._shim,
            "DISK_FOLDER": self.folder,
            "DISK_TRACE": self._trace,
            "DISK_FAULTS": self._faults,
        }
        return Server(self.folder, *flags, environment=environment, **options)

    def fail_flushes(self, count, after=0):
        """After some flushes, `count` fail with EIO. What was written stays in the cache."""
        self._faults.write_bytes(b"!" * count + b"." * after)

    def now(self):
        """The present moment."""
        return self._trace.stat().st_size

    def operations(self):
        """Each write (w), truncation (t), flush (f) and removal (u). The folder's name is ""."""
        trace, at = memoryview(self._trace.read_bytes()), 0
        while at + _HEAD.size <= len(trace):
            kind, length, place, size = _HEAD.unpack_from(trace, at)
            start = at + _HEAD.size + length
            name, at = bytes(trace[start - length : start]).decode(), start + size
            # SQLite builds its index of the WAL anew after a crash.
            if at <= len(trace) and not name.endswith("-shm"):
                yield Operation(at, chr(kind), name, place, trace[start:at])

    def cuts(self, moments, dice=None):
        """For each moment, in order: it, and a data folder as a power cut then would leave it.

        All that was not flushed is lost, new files' names included. With `dice`, every other cut
        keeps a random part of it.
        """
        files, listed = collections.defaultdict(_File), {}
        operations, folder = collections.deque(self.operations()), self.root / "cut"
        for number, moment in enumerate(sorted(moments)):
            while operations and operations[0].moment <= moment:
                operation = operations.popleft()
                if not operation.name:
                    listed = dict(files)
                elif operation.kind == "u":
                    files.pop(operation.name, None)
                elif operation.kind == "f":
                    files[operation.name].flush()
                else:
                    files[operation.name].waiting.append(operation)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            for name, file in listed.items():
                (folder / name).write_bytes(file.after_cut(dice if number % 2 else None))
            yield moment, folder
