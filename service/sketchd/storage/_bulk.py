"""The file that holds large chunks, beside the database whose rows say where they are.

SQLite would write such a chunk to its WAL, copy it to the database, and read it again to delete it.
Here it is written once. It is flushed before its row is committed, and only to a place that no row
names, so SQLite's commit alone decides what a restart finds.
"""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from sketchcore import FormatError
from sketchcore._system import flush, sync

FILE_NAME = "sketchd.bulk"
_LOCK_NAME = "backup-lock"
# No write may share a sector, or a page of the system's cache, with a committed chunk.
_ALIGNMENT = 16384
_Extent = tuple[int, int]


class Bulk:
    """Writes chunks where there is room. `taken` gives the start and end of each, in order."""

    def __init__(self, folder: Path, taken: Callable[[], Iterable[_Extent]]) -> None:
        self._folder, self._taken = folder, taken
        self._gaps: list[_Extent] = []
        self._is_listed = self._is_dirty = False
        _connect_to_lock(folder, "rwc", timeout=0).close()
        self._file = open(folder / FILE_NAME, "r+b", 0, opener=_creating)  # noqa: SIM115

    def write(self, data: memoryview) -> int:
        """Where the bytes start. Their row must be inserted before the next call."""
        with self._failing_as_sqlite():
            start, self._is_dirty = self._place(_aligned(len(data))), True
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

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _place(self, size: int) -> int:
        """The first gap that is large enough. Room that was freed shows once there is none."""
        if not any(end - start >= size for start, end in self._gaps):
            self._gaps = self._survey(size)
        k, (start, end) = next((k, g) for k, g in enumerate(self._gaps) if g[1] - g[0] >= size)
        self._gaps[k : k + 1] = [(start + size, end)] if start + size < end else []
        return start

    def _survey(self, size: int) -> list[_Extent]:
        """The gaps. If none has `size` bytes, the last reaches past the end of the file."""
        length = _aligned(os.fstat(self._file.fileno()).st_size)
        try:
            _require_no_backup(self._folder)
            taken = [extent for extent in self._taken() if extent[0] < length]
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CORRUPT):
                raise
            taken = [(0, length)]  # Whatever the file holds may be needed.
        gaps, free = [], 0
        for start, end in taken:
            if free < start:
                gaps.append((free, start - start % _ALIGNMENT))
            free = max(free, min(_aligned(end), length))
        if any(end - start >= size for start, end in [*gaps, (free, length)]):
            return [*gaps, (free, length)]
        return [*gaps, (free, free + size + _aligned(length // 8))]

    @contextlib.contextmanager
    def _failing_as_sqlite(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._gaps = []  # On a full disk, only freed room is of use.
            failure = sqlite3.OperationalError(f"{FILE_NAME}: {error.strerror}")
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                failure.sqlite_errorcode = sqlite3.SQLITE_FULL
            raise failure from error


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


def _require_no_backup(folder: Path) -> None:
    """Raise SQLITE_BUSY if one is running. One that starts later cannot need what is free now."""
    with contextlib.closing(_connect_to_lock(folder, "rwc", timeout=0)) as lock:
        lock.executescript("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")


def _connect_to_lock(folder: Path, mode: str, timeout: float) -> sqlite3.Connection:
    """An empty database. Its locks work on every system, and die with their process."""
    address = f"{(folder / _LOCK_NAME).resolve().as_uri()}?mode={mode}"
    return sqlite3.connect(address, timeout=timeout, isolation_level=None, uri=True)


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o644)


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT
