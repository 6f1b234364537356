"""The database's tables, its format version, and the steps from one version to the next."""

import sqlite3
from pathlib import Path

from sketchcore import ServiceError

VERSION = 3
APPLICATION_ID = 0x534B4431  # "SKD1"

TABLES = f"""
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
PRAGMA application_id = {APPLICATION_ID};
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
    ],
    3: [
        "ALTER TABLE chunks ADD COLUMN start INTEGER",
        "ALTER TABLE chunks ADD COLUMN length INTEGER",
    ],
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
    if application != APPLICATION_ID:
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
