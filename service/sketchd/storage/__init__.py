"""The data folder: snapshots, a log and idempotency keys, committed through SQLite."""

from sketchd.storage._backup import back_up as back_up
from sketchd.storage._database import Database as Database
from sketchd.storage._images import (
    Pieces as Pieces,
    load_snapshot as load_snapshot,
    numbered as numbered,
    snapshot_chunks as snapshot_chunks,
)
from sketchd.storage._records import decode_record as decode_record, encode_record as encode_record
from sketchd.storage._store import (
    LOG as LOG,
    SNAPSHOT as SNAPSHOT,
    Chunk as Chunk,
    Receipt as Receipt,
    Row as Row,
    Store as Store,
    cut as cut,
)

__all__: list[str] = []
