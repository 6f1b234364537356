"""A consistent copy of a data folder, taken while the service runs."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from sketchcore import FormatError
from sketchcore._system import replacing
from sketchd.storage._bulk import backing_up, read_bulk
from sketchd.storage._database import FILE_NAME
from sketchd.storage._images import check_snapshot
from sketchd.storage._schema import FolderError, is_initialised, migration
from sketchd.storage._store import Stored


def back_up(folder: Path, destination: Path) -> dict[str, str | None]:
    """Make `destination` a data folder that holds every batch acknowledged before the call.

    Returns each sketch's name, with what is wrong with it in the copy, or None.
    """
    source = folder / FILE_NAME
    if not source.is_file():
        raise FolderError(f"there is no data folder at {folder}; pass --data-dir")
    try:
        destination.mkdir(mode=0o700, parents=True, exist_ok=True)
        if found := next(destination.iterdir(), None):
            fault = f"{destination} is not empty (it has {found.name})"
            raise FolderError(f"{fault}; back up into a new folder")
        # A read-only connection never checkpoints, and one transaction sees one moment.
        reader = sqlite3.connect(f"{source.resolve().as_uri()}?mode=ro", uri=True, timeout=30)
        with (
            contextlib.closing(reader),
            replacing(destination / FILE_NAME) as draft,
            contextlib.closing(sqlite3.connect(draft)) as copy,
        ):
            if not is_initialised(reader, source):
                raise FolderError(f"{source} is empty")
            with backing_up(folder):
                copy.execute("PRAGMA journal_mode = MEMORY")  # A failure must leave no file.
                reader.backup(copy)
                copy.execute("PRAGMA journal_mode = MEMORY")  # The source's mode came along.
                _bring_in(copy, folder)
            # This is never committed, so that an older server's backup stays one that it can open.
            for step in ["BEGIN", *migration(copy)]:
                copy.execute(step)
            return _verify(Stored(copy, destination))
    except (OSError, sqlite3.Error) as error:
        fault = f"cannot back up {folder} to {destination}: {error}"
        if isinstance(error, sqlite3.Error) and not os.access(folder, os.W_OK):
            fault += f"; SQLite needs to write in {folder}, so copy it whole if no server has it"
        raise FolderError(fault) from None


def _bring_in(copy: sqlite3.Connection, folder: Path) -> None:
    """Move the large chunks into their rows, so that the backup is one file."""
    if copy.execute("PRAGMA user_version").fetchone()[0] < 3:
        return
    query = "SELECT rowid, start, length FROM chunks WHERE sketch = ? AND start IS NOT NULL"
    for row in Stored(copy, folder).rows():
        with _passing_over_damage(), copy:
            for rowid, start, length in copy.execute(query, (row.id,)).fetchall():
                copy.execute(
                    "UPDATE chunks SET data = ?, start = NULL, length = NULL WHERE rowid = ?",
                    (read_bulk(folder, start, length), rowid),
                )


@contextlib.contextmanager
def _passing_over_damage() -> Iterator[None]:
    """The check of the copy names the sketch. A full or failing disk must still end the backup."""
    try:
        yield
    except (FormatError, sqlite3.DatabaseError) as error:
        if isinstance(error, sqlite3.OperationalError):
            raise


def _verify(store: Stored) -> dict[str, str | None]:
    faults: dict[str, str | None] = {}
    for row in store.rows():
        faults[row.name] = None
        try:
            check_snapshot(store, row)
            for _ in store.log(row):
                pass
            store.check_receipts(row)
            store.check_cursors(row)
        except (FormatError, sqlite3.DatabaseError) as error:
            faults[row.name] = str(error)
    return faults
