"""Opening the data folder: its lock, and its one writing connection."""

import contextlib
import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from sketchcore import UnavailableError
from sketchcore._system import sync
from sketchd._refusals import InDoubtError, with_status
from sketchd.storage._bulk import Bulk, Extent, no_room
from sketchd.storage._schema import APPLICATION_ID, TABLES, FolderError, is_initialised, migration

FILE_NAME = "sketchd.db"
_PAGE_BYTES = 16384
_WAL_BYTES = 16 << 20
# A checkpoint costs three flushes, however little it moves.
_TIDY_BYTES = 12 << 20
# From about here on, a second flush costs less than SQLite's second write.
_BULK_BYTES = 96 << 10
_NEARLY_FULL = 1 << 20


def _found_no_room(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL


class Database:
    """The only connection that writes to a data folder. One thread uses it at a time.

    Older SQLite releases can corrupt a WAL when two connections write and checkpoint at once.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._resources = contextlib.ExitStack()
        self._tidier = ThreadPoolExecutor(1, "sketchd-checkpoint")
        self._tidying: Future[None] | None = None
        self._untidy_bytes = 0
        self._in_doubt = False
        """Whether a restart might find other commits in the WAL than this connection does."""
        try:
            self._open()
        except (OSError, sqlite3.Error, FolderError) as error:
            self.close()
            if isinstance(error, FolderError):
                raise
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise FolderError(f"another sketchd is using the data folder {folder}") from None
            raise FolderError(f"cannot open the data folder {folder}: {error}") from None

    def _open(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A transaction that never ends is a lock that works on every system, and dies with us.
        lock = self._connect(self.folder / "lock", timeout=0)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        path = self.folder / FILE_NAME
        if not path.exists() and any(self.folder.glob(f".{FILE_NAME}.*.part")):
            raise FolderError(f"{self.folder} holds a backup that was never finished")
        connection = self._connection = self._connect(path, timeout=5)
        initialised = is_initialised(connection, path)
        connection.executescript(
            f"""
            PRAGMA page_size = {_PAGE_BYTES};
            PRAGMA journal_mode = WAL;
            -- Only FULL makes a commit survive the loss of power. macOS needs fullfsync as well.
            PRAGMA synchronous = FULL;
            PRAGMA fullfsync = ON;
            PRAGMA wal_autocheckpoint = {_WAL_BYTES // _PAGE_BYTES};
            PRAGMA journal_size_limit = {4 * _WAL_BYTES};
            PRAGMA cache_size = -8192;
            PRAGMA secure_delete = OFF;
            PRAGMA temp_store = MEMORY;
            PRAGMA cell_size_check = ON;
            """
        )
        self._bulk = Bulk(self.folder)
        self._resources.callback(self._bulk.close)
        if not initialised:
            connection.executescript(TABLES)
            sync(self.folder)
            with contextlib.suppress(PermissionError):
                sync(self.folder.resolve().parent)
        else:
            self._flush_inherited()
        if steps := migration(connection):
            with self.transaction():
                for step in steps:
                    self.execute(step)
        if self._bulk.length:
            self._bulk.taken = self._extents()

    def _extents(self) -> dict[int, Extent]:
        """Each row's place in the bulk file. If they cannot be read, all of it may be in use."""
        query = (
            "SELECT rowid, start, start + length FROM chunks WHERE start >= 0 AND length > 0 "
            "AND typeof(start) = 'integer' AND typeof(start + length) = 'integer'"
        )
        try:
            return {rowid: (start, end) for rowid, start, end in self.execute(query)}
        except sqlite3.DatabaseError:
            return {0: (0, self._bulk.length)}

    def _flush_inherited(self) -> None:
        """A server that died may have left commits unflushed, whose keys would now be answered."""
        self._in_doubt = True
        with contextlib.suppress(sqlite3.Error):  # On a full disk, queries must still be served.
            ((is_busy, written, copied),) = self.execute("PRAGMA wal_checkpoint").fetchall()
            self._in_doubt = bool(is_busy) or copied < written

    def _connect(self, path: Path, timeout: float) -> sqlite3.Connection:
        connection = sqlite3.connect(
            path, timeout=timeout, isolation_level=None, check_same_thread=False
        )
        self._resources.callback(connection.close)
        return connection

    def execute(self, statement: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        """Run one statement. Every storage operation passes through here."""
        self._await_tidying()
        return self._connection.execute(statement, values)

    def insert_chunk(self, statement: str, values: Sequence[Any], data: memoryview) -> None:
        """Run a statement that takes `values`, and then the chunk's data, start and length."""
        start = None
        if len(data) >= _BULK_BYTES and (start := self._bulk.write(data)) is None:
            ((free_pages,),) = self.execute("PRAGMA freelist_count").fetchall()
            if free_pages * _PAGE_BYTES < len(data):
                raise no_room()
        if start is None:
            self.execute(statement, (*values, data, None, None))
            self._untidy_bytes += len(data)
        else:
            rowid = self.execute(statement, (*values, b"", start, len(data))).lastrowid
            assert rowid is not None
            self._bulk.changes[rowid] = start, start + len(data)

    def delete_chunks(self, rowids: Sequence[int]) -> None:
        """Their room is free once the transaction is committed."""
        self.execute(f"DELETE FROM chunks WHERE rowid IN ({', '.join(map(str, rowids))})")
        self._bulk.changes |= dict.fromkeys(rowids)

    def shrink(self) -> None:
        """In a transaction that follows deletions: give back to the disk what can be."""
        self._bulk.shrink()

    def tidy(self) -> None:
        """Once enough bytes are committed, start to move them from the WAL to the database.

        That then happens while clients send their next batches, and not inside a commit.
        """
        if self._untidy_bytes >= _TIDY_BYTES:
            with contextlib.suppress(RuntimeError):  # No thread: the commit must still be answered.
                self._untidy_bytes, self._tidying = 0, self._tidier.submit(self._checkpoint)

    def _checkpoint(self) -> None:
        with contextlib.suppress(sqlite3.Error):  # The WAL keeps it all until one succeeds.
            self._connection.execute("PRAGMA wal_checkpoint").fetchall()

    def _await_tidying(self) -> None:
        if (tidying := self._tidying) is not None:
            self._tidying = None
            tidying.result()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and on disk when the block ends."""
        self._await_tidying()
        self._roll_back()  # In case the rollback after an earlier failure failed too.
        self._end_doubt()
        try:
            self.execute("BEGIN IMMEDIATE")
            yield
            self._bulk.flush()
            self._commit()
            self._bulk.accept()
        except BaseException as error:
            with contextlib.suppress(sqlite3.Error):
                self._roll_back()
                self._end_doubt()
                if _found_no_room(error):  # So that the next, perhaps a deletion, may find some.
                    self._bulk.changes.clear()
                    self._bulk.shrink()
                    self._checkpoint()
            raise
        finally:
            self._bulk.changes.clear()

    def _commit(self) -> None:
        try:
            self.execute("COMMIT")
        except sqlite3.Error as error:
            # Where only the flush failed, the whole commit is in the WAL, and a restart finds it.
            self._in_doubt = not _found_no_room(error)
            raise

    def _end_doubt(self) -> None:
        """Commit a change of nothing. It takes a failed commit's place in the WAL, and flushes."""
        if self._in_doubt:
            self.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            self._in_doubt = False

    def _roll_back(self) -> None:
        # A full disk may already have rolled the transaction back, and then ROLLBACK would raise.
        if self._connection.in_transaction:
            self.execute("ROLLBACK")

    def explain(self, error: sqlite3.Error) -> UnavailableError:
        """What to tell a client whose request the storage failed."""
        is_full = _found_no_room(error)
        with contextlib.suppress(OSError):
            # A disk that fills during a flush or the WAL index's growth gives a plain I/O error.
            is_full = is_full or shutil.disk_usage(self.folder).free < _NEARLY_FULL
        if self._in_doubt:
            cause = "disk is full" if is_full else f"storage failed ({error})"
            message = (
                f"the server's {cause}, and the change may or may not be on the disk; "
                "repeat it with the same Idempotency-Key, and it will count once"
            )
            return with_status(507 if is_full else 503, InDoubtError(message))
        if is_full:
            message = "the server's disk is full, so nothing was changed; queries still work"
            return with_status(507, UnavailableError(message))
        return UnavailableError(f"the server's storage failed ({error}); the change was not made")

    def close(self) -> None:
        """Close the database, and free the folder."""
        self._tidier.shutdown()
        self._resources.close()
