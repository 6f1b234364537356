"""The SQL: sketches, their checksummed snapshots and log records, their receipts and cursors."""

import contextlib
import itertools
import sqlite3
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import xxhash

from sketchcore import FormatError
from sketchd.storage._bulk import read_bulk
from sketchd.storage._database import Database

LOG, SNAPSHOT, PIECE = 0, 1, 2
# SQLite holds at most 10⁹ bytes in a value, and would not notice damage inside one.
CHUNK_BYTES = 4 << 20
_SWEEP_BYTES = 8 << 20
_SWEEP_ROWS = 2048


class Row(NamedTuple):
    """A sketch's row. Its state is the snapshot, and then the log up to `head`."""

    id: int
    name: str
    first_columns: int
    snapshot: int
    head: int
    updates: int
    receipts: int
    cursors: int = 0
    """The sum of its cursors' checksums, which shows one that is lost, altered or outdated."""


class Receipt(NamedTuple):
    """What a request with an idempotency key was, and what it was answered."""

    fingerprint: bytes
    applied: int


class Chunk(NamedTuple):
    """A piece of a snapshot or of a log record."""

    part: int
    parts: int
    digest: bytes
    data: memoryview


def cut(data: bytes) -> list[Chunk]:
    """Bytes in pieces. They are hashed here, so that the writing thread need not."""
    view = memoryview(data)
    pieces = [view[start : start + CHUNK_BYTES] for start in range(0, len(view), CHUNK_BYTES)]
    return [Chunk(k, len(pieces), xxhash.xxh3_64_digest(p), p) for k, p in enumerate(pieces)]


def _checksum(name: str, kind: int, sequence: int, part: int, parts: int, digest: bytes) -> bytes:
    """Covers where a chunk belongs as well as what it holds."""
    return xxhash.xxh3_64_digest(f"{name}/{kind}/{sequence}/{part}/{parts}/".encode() + digest)


def _cursor_checksum(name: str, position: str | None) -> int:
    return 0 if position is None else 1 + zlib.crc32(f"{name}\n{position}".encode())


class Stored:
    """Reads of a data folder."""

    def __init__(self, database: Database | sqlite3.Connection, folder: Path) -> None:
        self._execute, self._folder = database.execute, folder

    def rows(self) -> list[Row]:
        """Every sketch's row."""
        fields = ", ".join(Row._fields).replace("name", "CAST(name AS BLOB)")
        found = self._execute(f"SELECT {fields} FROM sketches ORDER BY id").fetchall()
        return [Row(key, name.decode(errors="replace"), *rest) for key, name, *rest in found]

    def snapshot(self, row: Row) -> bytes:
        """The bytes of a sketch's current snapshot."""
        for _, data in self._records(row, SNAPSHOT, row.snapshot, row.snapshot):
            return data
        raise FormatError("its snapshot is missing")

    def piece(self, row: Row, number: int) -> bytes:
        """The bytes of a period that a timeline's snapshot lists."""
        for _, data in self._records(row, PIECE, number, number):
            return data
        raise FormatError("a period of its snapshot is missing")

    def pieces(self, owner: int) -> set[int]:
        """The numbers of the stored periods, those that no snapshot lists included."""
        query = "SELECT DISTINCT sequence FROM chunks WHERE sketch = ? AND kind = ?"
        return {number for (number,) in self._execute(query, (owner, PIECE)).fetchall()}

    def log(self, row: Row) -> Iterator[bytes]:
        """The records after the snapshot, in order. A gap or a surplus is damage."""
        last = row.snapshot
        for sequence, data in self._records(row, LOG, row.snapshot + 1, 2**63 - 1):
            if sequence != last + 1:
                raise FormatError(f"record {last + 1} of its log is missing")
            last = sequence
            yield data
        if last != row.head:
            raise FormatError(f"its log ends at record {last}, and should end at {row.head}")

    def _records(self, row: Row, kind: int, first: int, last: int) -> Iterator[tuple[int, bytes]]:
        cursor = self._execute(
            "SELECT sequence, part, parts, checksum, data, start, length FROM chunks "
            "WHERE sketch = ? AND kind = ? AND sequence BETWEEN ? AND ? ORDER BY sequence, part",
            (row.id, kind, first, last),
        )
        with contextlib.closing(cursor):
            for sequence, chunks in itertools.groupby(cursor, lambda chunk: chunk[0]):
                what = f"record {sequence} of its log" if kind == LOG else "its snapshot"
                pieces: list[bytes] = []
                for _, _, parts, checksum, held, start, length in chunks:
                    data = held if start is None else read_bulk(self._folder, start, length)
                    digest = xxhash.xxh3_64_digest(data) if isinstance(data, bytes) else b""
                    if checksum != _checksum(row.name, kind, sequence, len(pieces), parts, digest):
                        raise FormatError(f"{what} does not match its checksum")
                    pieces.append(data)
                if len(pieces) != parts:
                    raise FormatError(f"part of {what} is missing")
                yield sequence, b"".join(pieces)

    def receipt(self, row: Row, key: str) -> Receipt | None:
        """The receipt for an idempotency key, if it is still kept."""
        query = "SELECT fingerprint, applied FROM receipts WHERE sketch = ? AND key = ?"
        found = self._execute(query, (row.id, key)).fetchall()
        return Receipt(*found[0]) if found else None

    def check_receipts(self, row: Row) -> None:
        """A lost or altered key would let a repeat count twice, so it is damage too."""
        cursor = self._execute(
            "SELECT number, checksum, CAST(key || fingerprint || applied AS BLOB) FROM receipts "
            "WHERE sketch = ? ORDER BY number DESC",
            (row.id,),
        )
        with contextlib.closing(cursor):
            expected = row.receipts
            for number, checksum, content in cursor:
                if number != expected or checksum != zlib.crc32(content or b""):
                    raise FormatError(
                        f"its idempotency key number {expected} is missing or altered"
                    )
                expected -= 1
        if row.receipts and expected == row.receipts:
            raise FormatError("its idempotency keys are missing")

    def receipt_keys(self, row: Row, prefix: str, after: str, most: int) -> list[tuple[str, int]]:
        """Up to `most` keys that start with `prefix` and sort after `after`, with their numbers."""
        bound = "key > ?" if after >= prefix else "key >= ?"
        query = (
            f"SELECT key, number FROM receipts WHERE sketch = ? AND {bound} AND key < ? "
            "ORDER BY key LIMIT ?"
        )
        return list(self._execute(query, (row.id, max(after, prefix), prefix + "\x7f", most)))

    def cursor(self, row: Row, name: str) -> str | None:
        """Where a cursor stands, if it exists."""
        query = "SELECT position FROM cursors WHERE sketch = ? AND name = ?"
        found = self._execute(query, (row.id, name)).fetchall()
        return found[0][0] if found else None

    def cursors(self, row: Row) -> dict[str, str]:
        """The position of each of a sketch's cursors, by name."""
        query = "SELECT name, position FROM cursors WHERE sketch = ? ORDER BY name"
        return dict(self._execute(query, (row.id,)).fetchall())

    def check_cursors(self, row: Row) -> None:
        """With a wrong position, a follower would skip records or count them twice."""
        if sum(itertools.starmap(_cursor_checksum, self.cursors(row).items())) != row.cursors:
            raise FormatError("one of its cursors is missing or altered")

    def owners(self) -> set[int]:
        """The ids that own chunks or receipts, those of deleted sketches included."""
        found: set[int] = set()
        for table in ("chunks", "receipts"):
            query, owner = f"SELECT min(sketch) FROM {table} WHERE sketch > ?", 0
            while (owner := self._execute(query, (owner,)).fetchall()[0][0]) is not None:
                found.add(owner)
        return found


class Store(Stored):
    """Reads and writes of the data folder. The caller opens the transactions."""

    def __init__(self, database: Database) -> None:
        super().__init__(database, database.folder)
        self._database = database

    def create(self, name: str, first_columns: int, snapshot: list[Chunk]) -> Row:
        """Add a sketch, with the snapshot of its empty state."""
        values = name, first_columns
        cursor = self._execute("INSERT INTO sketches VALUES (NULL, ?, ?, 0, 0, 0, 0, 0)", values)
        assert cursor.lastrowid is not None
        row = Row(cursor.lastrowid, *values, snapshot=0, head=0, updates=0, receipts=0)
        for chunk in snapshot:
            self.put(row, SNAPSHOT, 0, chunk)
        return row

    def delete(self, row: Row) -> None:
        """Remove a sketch. What it owned is left to `sweep`; its id is never used again."""
        self._execute("DELETE FROM sketches WHERE id = ?", (row.id,))
        self._execute("DELETE FROM cursors WHERE sketch = ?", (row.id,))

    def put(self, row: Row, kind: int, sequence: int, chunk: Chunk) -> None:
        """Write a piece of a log record or of a snapshot."""
        checksum = _checksum(row.name, kind, sequence, chunk.part, chunk.parts, chunk.digest)
        # A snapshot that was interrupted may have left pieces behind. The log never does.
        verb = "INSERT" if kind == LOG else "REPLACE"
        self._database.insert_chunk(
            f"{verb} INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (row.id, kind, sequence, chunk.part, chunk.parts, checksum),
            chunk.data,
        )

    def save(self, row: Row) -> None:
        """Write a sketch's row."""
        self._execute(
            "UPDATE sketches SET snapshot = ?, head = ?, updates = ?, receipts = ?, cursors = ? "
            "WHERE id = ?",
            (row.snapshot, row.head, row.updates, row.receipts, row.cursors, row.id),
        )

    def add_receipt(self, row: Row, key: str, receipt: Receipt) -> None:
        """Keep a receipt under the number `row.receipts`."""
        checksum = zlib.crc32(b"%s%s%d" % (key.encode(), *receipt))
        values = (row.id, row.receipts, key, *receipt, checksum)
        self._execute("INSERT INTO receipts VALUES (?, ?, ?, ?, ?, ?)", values)

    def trim_receipts(self, row: Row, keep: int) -> None:
        """Drop all but a sketch's newest receipts."""
        if row.receipts > keep:
            values = row.id, row.receipts - keep
            self._execute("DELETE FROM receipts WHERE sketch = ? AND number <= ?", values)

    def move_cursor(self, row: Row, name: str, old: str | None, new: str) -> Row:
        """Store a position. Returns the row that must be saved in the same transaction."""
        self._execute("REPLACE INTO cursors VALUES (?, ?, ?)", (row.id, name, new))
        step = _cursor_checksum(name, new) - _cursor_checksum(name, old)
        return row._replace(cursors=row.cursors + step)

    def sweep(self, owner: int, snapshot: int | None, pieces: Collection[int] = ()) -> bool:
        """Delete some of what a snapshot made needless, or with None some of all that `owner` has.

        `pieces` are the periods that the snapshot lists. Returns whether there may be more. Small
        steps keep other writes from waiting long.
        """
        conditions = ["1"]
        if snapshot is not None:
            conditions = [
                f"kind = {LOG} AND sequence <= {snapshot:d}",
                f"kind = {SNAPSHOT} AND sequence != {snapshot:d}",
            ]
            if stale := sorted(self.pieces(owner).difference(pieces))[:_SWEEP_ROWS]:
                conditions.append(f"kind = {PIECE} AND sequence IN ({', '.join(map(str, stale))})")
        for condition in conditions:
            query = (
                f"SELECT rowid, length(data) FROM chunks WHERE sketch = ? AND {condition} LIMIT ?"
            )
            found = self._execute(query, (owner, _SWEEP_ROWS)).fetchall()
            if found:
                totals = itertools.accumulate(length for _, length in found)
                count = max(1, sum(total <= _SWEEP_BYTES for total in totals))
                self._database.delete_chunks([rowid for rowid, _ in found[:count]])
                return True
        if snapshot is not None:
            return False
        statement = (
            "DELETE FROM receipts WHERE sketch = ?1 "
            "AND number < (SELECT min(number) FROM receipts WHERE sketch = ?1) + ?2"
        )
        return bool(self._execute(statement, (owner, _SWEEP_ROWS)).rowcount)
