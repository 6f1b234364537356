"""One sketch as the service holds it, and how it is brought back from the data folder."""

import dataclasses
import logging
import sqlite3
import threading
from typing import Any

from sketchcore import InputError, NotFoundError, ServiceError
from sketchcore._engine import (
    NO_HORIZON,
    Batch,
    Change,
    Engine,
    Forget,
    Questions,
    State,
    TimedBatch,
    TimelineState,
)
from sketchcore._inputs import show
from sketchcore._kernels import thread_count, use_threads
from sketchd._logs import log
from sketchd.storage import Pieces, Row, Store, decode_record, load_snapshot

# Replaying any record takes about as long as replaying this many bytes of a large one.
_RECORD_WEIGHT = 8192
# What is forgotten should leave the disk soon, so that record weighs enough to start a snapshot.
_FORGET_WEIGHT = 2**62


@dataclasses.dataclass(frozen=True)
class Backlog:
    """The log that a restart would replay. Its `weight` stands for the time, in bytes."""

    batches: int = 0
    size: int = 0
    weight: int = 0

    def __sub__(self, other: "Backlog") -> "Backlog":
        return Backlog(
            self.batches - other.batches, self.size - other.size, self.weight - other.weight
        )


def not_found(name: str) -> NotFoundError:
    """The error for a name that no sketch has."""
    return NotFoundError(f"there is no sketch {show(name)}")


class Hosted:
    """An engine with its place in the log.

    Only the writer changes one, and it holds `lock` while it does. So under that lock the
    sums, `row` and `backlog` agree.
    """

    def __init__(self, row: Row, sketch: Engine | None, most_columns: int) -> None:
        self.row = row
        self.lock = threading.RLock()
        self.backlog = Backlog()
        self.damage: str | None = None
        self.deleted = False
        self.memory = 0
        """What the sketch counts for against the limits, besides its pending work."""
        self.pending = 0
        """The memory of that work, which `settle` gives back."""
        self.pieces: Pieces = {}
        """The periods that the snapshot of a timeline holds."""
        self._sketch = sketch
        self._digest = (-1, "")
        if sketch is not None:
            sketch.entitle(f"sketch {show(row.name)}", most_columns)
            self._weigh(sketch)

    @property
    def sketch(self) -> Engine:
        """The sketch, unless it is gone or damaged."""
        sketch = self._sketch
        if self.deleted:
            raise not_found(self.row.name)
        if sketch is None:
            raise ServiceError(f"sketch {show(self.row.name)} is not served: {self.damage}")
        return sketch

    @property
    def timeline(self) -> TimelineState:
        """The sketch, which must be a timeline."""
        return as_timeline(self.sketch)

    @property
    def periods(self) -> int:
        """How many periods it has, if it is a timeline."""
        sketch = self._sketch
        return len(sketch.layout.spans) if isinstance(sketch, TimelineState) else 0

    @property
    def snapshot_bytes(self) -> int:
        """About how much a snapshot would write."""
        if isinstance(sketch := self._sketch, TimelineState):
            return max(0, sketch.bytes_apart_from(self.pieces) - self.pending)
        return self.memory

    def advance(self, row: Row, changes: list[Change]) -> None:
        """Take the row of a commit, and the columns of its changes, before they are answered.

        The next request is checked without the lock, and may use a new column.
        """
        self.row = row
        try:
            for change in changes:
                self.sketch.extend(change.names)
        except Exception as error:
            self.fail(error)

    def apply(self, change: Change, size: int) -> None:
        """Make a change that is in the log, as a record of `size` bytes."""
        sketch, backlog = self.sketch, self.backlog
        with use_threads(1 if _rounds_entries(sketch, change) else thread_count()):
            sketch.apply(change)
        weight = _RECORD_WEIGHT + size * max(1, sketch.config.sparsity // 8)
        if isinstance(change, TimedBatch):
            weight += _RECORD_WEIGHT * len(change.nests)
        elif isinstance(change, Forget):
            weight += _FORGET_WEIGHT
        self.backlog = Backlog(backlog.batches + 1, backlog.size + size, backlog.weight + weight)
        self._weigh(sketch)

    def is_free(self, patience: float = 0) -> bool:
        """Whether the lock is free, or becomes so within these seconds. It is left free."""
        if is_free := self.lock.acquire(timeout=patience):
            self.lock.release()
        return is_free

    def settle(self) -> None:
        """Do the work that changes have put off."""
        with self.lock:
            if (sketch := self._sketch) is not None:
                try:
                    sketch.settle()
                    self._weigh(sketch)
                except Exception as error:  # The writer calls this, and must outlive it.
                    self.fail(error)

    def _weigh(self, sketch: Engine) -> None:
        self.memory, self.pending = charge(sketch), sketch.pending_bytes

    def fail(self, error: Exception) -> None:
        """Stop serving sums that an error may have left half changed."""
        log(logging.ERROR, "a logged batch was not applied", exc_info=True)
        self.withdraw(f"it failed in memory ({error!r}); a restart brings it back whole")

    def withdraw(self, damage: str) -> None:
        """Stop serving the sketch. What is stored for it stays as it is."""
        self.damage, self._sketch, self.backlog = damage, None, Backlog()
        self.memory = self.pending = 0
        log(logging.ERROR, "sketch withdrawn", sketch=self.row.name, reason=damage)

    def questions(self) -> Questions:
        """The queries. Each waits for any acknowledged change that is still being applied."""
        sketch = self.sketch
        assert isinstance(sketch, State)
        return Questions(sketch, self.lock)

    def freeze(self) -> tuple[Engine, Row, Backlog]:
        """A private copy, so that slow work on it keeps no write waiting."""
        with self.lock:
            return self.sketch.freeze(), self.row, self.backlog

    def describe(self, with_digest: bool) -> dict[str, Any]:
        """The answer to `GET /{name}`. A damaged sketch has only its name and its error."""
        info = dict.fromkeys(("config", "columns", "fixed_columns", "n_rows", "digest", "timeline"))
        if (sketch := self._sketch) is None:
            counts = dict.fromkeys(("updates", "batches", "bytes"), 0)
            return {"name": self.row.name, **info, **counts, "error": self.damage}
        with self.lock:
            row, (head, digest) = self.row, self._digest
            info.update(
                config=sketch.config, columns=list(sketch.schema.names), n_rows=sketch.n_rows
            )
            info.update(fixed_columns=sketch.schema.fixed, bytes=sketch.nbytes)
            info["timeline"] = _time_settings(sketch)
            frozen = sketch.freeze() if with_digest and head != row.head else None
        if frozen is not None:
            digest = frozen.digest()
            self._digest = row.head, digest
        info["digest"] = digest if with_digest else None
        return {
            "name": row.name,
            **info,
            "updates": row.updates,
            "batches": row.head,
            "error": None,
        }


def _rounds_entries(sketch: Engine, change: Change) -> bool:
    """Whether a change must keep its order, which threads would not, to replay to the same bits."""
    batch = change.batch if isinstance(change, TimedBatch) else change
    is_entries = isinstance(batch, Batch) and batch.codes is not None
    return is_entries and sketch.config.precision == "float64"


def as_timeline(sketch: Engine) -> TimelineState:
    """A sketch that must be a timeline."""
    if not isinstance(sketch, TimelineState):
        raise InputError(f"{sketch.schema.owner} is not a timeline: it keeps no times")
    return sketch


def _time_settings(sketch: Engine) -> dict[str, Any] | None:
    if not isinstance(sketch, TimelineState):
        return None
    horizon, calendar = sketch.layout.horizon, sketch.calendar
    text = None if horizon == NO_HORIZON else calendar.clock.text(horizon)
    return {**calendar.settings(), "horizon": text}


def charge(sketch: Engine) -> int:
    """A sketch's memory once settled, with a plane for each column even before its first use."""
    return max(sketch.nbytes - sketch.pending_bytes, sketch.reserved())


def recover(store: Store, row: Row, most_columns: int) -> Hosted:
    """A sketch from its snapshot and log. If they are damaged, it is withdrawn."""
    try:
        sketch, pieces = load_snapshot(store, row)
        hosted = Hosted(row, sketch, most_columns)
        hosted.pieces = pieces
        for record in store.log(row):
            hosted.apply(decode_record(record), len(record))
        hosted.settle()
        store.check_receipts(row)
        store.check_cursors(row)
    except (ValueError, TypeError, OSError, sqlite3.DatabaseError) as error:
        hosted = Hosted(row, None, most_columns)
        hosted.withdraw(f"its stored data is damaged ({error}); restore a backup, or delete it")
    return hosted
