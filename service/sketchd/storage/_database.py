"""Opening the data folder: its lock, its format version, and its one writing connection."""

import contextlib
import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from sketchcore import ServiceError, UnavailableError
from sketchcore._system import sync
from sketchd._refusals import InDoubtError, with_status

VERSION = 2
FILE_NAME = "sketchd.db"
_APPLICATION_ID = 0x534B4431  # "SKD1"
_PAGE_BYTES = 16384
_WAL_BYTES = 16 << 20
# A checkpoint costs three flushes, however little it moves.
_TIDY_BYTES = 12 << 20
_NEARLY_FULL = 1 << 20

_TABLES = f"""
BEGIN;
CREATE TABLE sketches (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    first_columns INTEGER NOT NULL,
    snapshot INTEGER NOT NULL,
    head INTEGER NOT NULL,
    updates INTEGER NOT NULL,
    receipts INTEGER NOT NULL
);
CREATE TABLE chunks (
    sketch INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    sequence INTEGER NOT NULL,
    part INTEGER NOT NULL,
    parts INTEGER NOT NULL,
    checksum BLOB NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (sketch, kind, sequence, part)
);
CREATE TABLE receipts (
    sketch INTEGER NOT NULL,
    number INTEGER NOT NULL,
    key TEXT NOT NULL,
    fingerprint BLOB NOT NULL,
    applied INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    PRIMARY KEY (sketch, number),
    UNIQUE (sketch, key)
) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""
# What makes each version of the one before. A new folder takes the same steps as an old one.
_MIGRATIONS = {
    2: [
        "ALTER TABLE sketches ADD COLUMN cursors INTEGER NOT NULL DEFAULT 0",
        """CREATE TABLE cursors (
    sketch INTEGER NOT NULL,
    name TEXT NOT NULL,
    position TEXT NOT NULL,
    PRIMARY KEY (sketch, name)
) WITHOUT ROWID""",
    ]
}


class FolderError(ServiceError):
    """The data folder cannot be used."""


def is_initialised(connection: sqlite3.Connection, path: Path) -> bool:
    """Whether a database has our tables. One that is not ours, or is newer, is refused."""
    application, version, tables = (
        connection.execute(query).fetchone()[0]
        for query in ("PRAGMA application_id", "PRAGMA user_version", "PRAGMA schema_version")
    )
    if not (application or version or tables):
        return False
    if application != _APPLICATION_ID:
        raise FolderError(f"{path} is not a sketchd database")
    if not 1 <= version <= VERSION:
        raise FolderError(
            f"{path} has format version {version}, and this release reads 1 to {VERSION}; "
            "use a newer sketchd"
        )
    return True


def migration(connection: sqlite3.Connection) -> list[str]:
    """The statements that bring a database to the present version, for one transaction."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    steps = [step for later in range(version + 1, VERSION + 1) for step in _MIGRATIONS[later]]
    return [*steps, f"PRAGMA user_version = {VERSION}"] if steps else []


def _found_no_room(error: sqlite3.Error) -> bool:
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
        if not initialised:
            connection.executescript(_TABLES)
            sync(self.folder)
            with contextlib.suppress(PermissionError):
                sync(self.folder.resolve().parent)
        else:
            self._flush_inherited()
        if steps := migration(connection):
            with self.transaction():
                for step in steps:
                    self.execute(step)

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

    def tidy(self, committed: int) -> None:
        """Once enough bytes are committed, start to move them from the WAL to the database.

        That then happens while clients send their next batches, and not inside a commit.
        """
        self._untidy_bytes += committed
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
            self._commit()
        except BaseException:
            with contextlib.suppress(sqlite3.Error):
                self._roll_back()
                self._end_doubt()
            raise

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
            self.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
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
