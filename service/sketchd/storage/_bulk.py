"""The file that holds large chunks, beside the database whose rows say where they are.

SQLite would write such a chunk to its WAL, copy it to the database, and read it again to delete it.
Here it is written once. It is flushed before its row is committed, and only to a place that no row
names, so SQLite's commit alone decides what a restart finds.
"""

import contextlib
import errno
import os
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from sketchcore import FormatError
from sketchcore._system import flush, sync

FILE_NAME = "sketchd.bulk"
_LOCK_NAME = "backup-lock"
# No write may share a sector, or a page of the system's cache, with a committed chunk.
_ALIGNMENT = 16384
# The file never grows into the last of the disk, which SQLite needs even to delete a sketch.
_SPARED_BYTES = 32 << 20
Extent = tuple[int, int]
"""A start and an end."""


class Bulk:
    """The file, and the extent that each row has in it. It is used inside transactions."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.taken: dict[int, Extent] = {}
        """By rowid, as of the last commit."""
        self.changes: dict[int, Extent | None] = {}
        """The rows that the open transaction has inserted and deleted."""
        self._gaps: list[Extent] = []
        self._is_listed = self._is_dirty = False
        _connect_to_lock(folder, "rwc", timeout=0).close()
        self._file = open(folder / FILE_NAME, "r+b", 0, opener=_creating)  # noqa: SIM115

    @property
    def length(self) -> int:
        """How far the file reaches."""
        return _aligned(os.fstat(self._file.fileno()).st_size)

    def write(self, data: memoryview) -> int | None:
        """Where the bytes start, which belongs in `changes` next. None if there is no room."""
        with self._failing_as_sqlite():
            size = _aligned(len(data))
            if (start := self._take(size)) is None:
                self._find_room(size)
                start = self._take(size)
            if start is not None:
                self._is_dirty = True
                self._file.seek(start)
                while data:
                    data = data[self._file.write(data) :]
        return start

    def flush(self) -> None:
        """Have on the disk all that was written."""
        if self._is_dirty:
            self._is_dirty = False  # If this fails, so does the transaction that wrote it.
            with self._failing_as_sqlite():
                flush(self._file.fileno())
                if not self._is_listed:
                    sync(self._folder)
                    self._is_listed = True

    def accept(self) -> None:
        """The transaction is committed."""
        for rowid, extent in self.changes.items():
            if extent:
                self.taken[rowid] = extent
            else:
                self.taken.pop(rowid, None)

    def shrink(self) -> None:
        """Have the lowest room used next, and give a free end of the file back to the disk."""
        with self._failing_as_sqlite():
            if self.length and (end := self._survey()) < self.length:
                self._file.truncate(end)

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _take(self, size: int) -> int | None:
        for k, (start, end) in enumerate(self._gaps):
            if start + size <= end:
                self._gaps[k : k + 1] = [(start + size, end)] if start + size < end else []
                return start
        return None

    def _find_room(self, size: int) -> None:
        """The last gap reaches well past the end of the file, so that surveys are rare."""
        end, length, disk = self._survey(), self.length, shutil.disk_usage(self._folder)
        allowed = max(0, disk.free - min(_SPARED_BYTES, disk.total // 4))
        self._gaps.append((end, length + min(size + length // 8, allowed)))

    def _survey(self) -> int:
        """Find the gaps within the file, and return where its free end begins."""
        length = self.length
        if _is_being_backed_up(self._folder):  # It may need what was freed since it began.
            self._gaps = [gap for gap in self._gaps if gap[1] <= length]
            return length
        self._gaps, free = [], 0
        for start, end in sorted([*self.taken.values(), *filter(None, self.changes.values())]):
            if start < length:  # A damaged row may name any place.
                if free < start:
                    self._gaps.append((free, start - start % _ALIGNMENT))
                free = max(free, min(_aligned(end), length))
        return free

    @contextlib.contextmanager
    def _failing_as_sqlite(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._gaps = []  # They may reach into room that the disk no longer has.
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise no_room() from error
            raise sqlite3.OperationalError(f"{FILE_NAME}: {error.strerror}") from error


def no_room() -> sqlite3.Error:
    """The error for a chunk that does not fit, as SQLite would give it."""
    error = sqlite3.OperationalError(f"{FILE_NAME}: the disk is full")
    error.sqlite_errorcode = sqlite3.SQLITE_FULL
    return error


def read_bulk(folder: Path, start: object, length: object) -> bytes:
    """The bytes at a place that a row names. The row may be damaged."""
    if not (isinstance(start, int) and isinstance(length, int) and min(start, length) >= 0):
        raise FormatError(f"a place in {FILE_NAME} is altered")
    with contextlib.suppress(FileNotFoundError), (folder / FILE_NAME).open("rb") as file:
        if start + length <= os.fstat(file.fileno()).st_size:
            file.seek(start)
            return file.read(length)
    raise FormatError(f"the file {FILE_NAME} is missing or cut short")


@contextlib.contextmanager
def backing_up(folder: Path) -> Iterator[None]:
    """Until the block ends, a server overwrites no chunk that was in use since it began."""
    with contextlib.ExitStack() as held:
        if (folder / _LOCK_NAME).exists():  # Any server that could do so has made it.
            lock = held.enter_context(contextlib.closing(_connect_to_lock(folder, "ro", 30)))
            lock.executescript("BEGIN; SELECT count(*) FROM sqlite_master")
        yield


def _is_being_backed_up(folder: Path) -> bool:
    """A backup that starts later cannot need what is free now."""
    with contextlib.closing(_connect_to_lock(folder, "rwc", timeout=0)) as lock:
        try:
            lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            return True
    return False


def _connect_to_lock(folder: Path, mode: str, timeout: float) -> sqlite3.Connection:
    """An empty database. Its locks work on every system, and die with their process."""
    address = f"{(folder / _LOCK_NAME).resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(address, timeout=timeout, isolation_level=None, uri=True)


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o644)


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT
