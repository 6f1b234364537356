"""The sketches of one data folder: making, finding, changing and deleting them."""

import logging
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from sketchcore import ConflictError, InputError, SketchError, UnavailableError
from sketchcore._engine import (
    Change,
    Engine,
    Merge,
    State,
    TimelineState,
    inspect,
    inspect_timeline,
)
from sketchcore._inputs import differences, require_same, show
from sketchd._cursors import Move
from sketchd._hosted import Hosted, not_found, recover
from sketchd._limits import Budget, check_columns
from sketchd._logs import log
from sketchd._metrics import Metrics
from sketchd._refusals import over_limit
from sketchd._settings import Settings
from sketchd._snapshots import Snapshots
from sketchd._time_limits import check_ahead, check_periods
from sketchd._writer import Later, Outcome, Write, Writer
from sketchd.storage import Database, Store, cut, encode_record

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]*$"
_RECEIPTS_A_STEP = 5000


class Service:
    """Everything behind the routes. Its methods may block, so the event loop calls only `find`."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.metrics = metrics = Metrics()
        self.ready = threading.Event()
        self._database = Database(settings.data_dir)
        self._store = Store(self._database)
        sketches: dict[str, Hosted] = {}
        self._sketches = sketches
        self._snapshots = Snapshots(self._database, sketches, settings.snapshot_after, metrics)
        self._writer = Writer(self._database, sketches, settings, metrics, self._snapshots.check)
        metrics.sketches.set_function(lambda: len(sketches))
        metrics.damaged.set_function(lambda: sum(h.damage is not None for h in self.everything()))
        metrics.memory_bytes.set_function(
            lambda: sum(h.memory + h.pending for h in self.everything())
        )
        metrics.periods.set_function(lambda: sum(h.periods for h in self.everything()))
        metrics.log_bytes.set_function(lambda: sum(h.backlog.size for h in self.everything()))
        metrics.log_batches.set_function(lambda: sum(h.backlog.batches for h in self.everything()))

    def recover(self) -> None:
        """Load every sketch, and begin to serve."""

        def load() -> None:
            for row in self._store.rows():
                self._sketches[row.name] = recover(self._store, row, self.settings.max_columns)

        start = time.perf_counter()
        log(logging.DEBUG, "recovery started")
        self._writer.call(load)
        self._snapshots.start(self._writer)
        self.ready.set()
        seconds = round(time.perf_counter() - start, 3)
        log(logging.INFO, "ready", sketches=len(self._sketches), recovery_seconds=seconds)

    def close(self) -> None:
        """Finish the queued writes, and free the data folder."""
        self._snapshots.close()
        self._writer.close()
        self._database.close()

    def everything(self) -> list[Hosted]:
        """All sketches, by name."""
        return [hosted for _, hosted in sorted(self._sketches.copy().items())]

    def find(self, name: str) -> Hosted:
        """The sketch of this name, which may be damaged."""
        if (hosted := self._sketches.get(name)) is None:
            raise not_found(name)
        return hosted

    def create(self, name: str, settings: dict[str, Any]) -> tuple[Hosted, bool]:
        """The sketch with this name and these settings, and whether it is new."""
        if len(name) > (most := self.settings.max_name_length):
            raise over_limit(f"the name has {len(name):,} characters", "max_name_length", most)
        if not re.fullmatch(NAME_PATTERN, name):
            raise InputError(
                f'the name {show(name)} must be ASCII letters, digits, "_", "-" and ".", '
                "and start with one of the first three"
            )
        columns = settings.get("columns") or 0
        check_columns(self.settings, columns if isinstance(columns, int) else len(columns))
        plain = {name: value for name, value in settings.items() if name != "timeline"}
        sketch: Engine
        if (timeline := settings.get("timeline")) is None:
            sketch = State.create(**plain)
        else:
            sketch = TimelineState.create(**plain, **dict(timeline))

        def insert() -> tuple[Hosted, bool]:
            if existing := self._sketches.get(name):
                _require_alike(existing, sketch)
                return existing, False
            Budget(self.settings, self._sketches.values()).admit_sketch(sketch)
            with self._database.transaction():
                row = self._store.create(name, len(sketch.schema.names), cut(sketch.to_bytes()))
            hosted = self._sketches[name] = Hosted(row, sketch, self.settings.max_columns)
            log(logging.INFO, "sketch created", sketch=name)
            return hosted, True

        return self._writer.call(insert)

    def delete(self, name: str) -> None:
        """Remove a sketch, damaged or not, with its idempotency keys and cursors."""

        def remove() -> None:
            hosted = self.find(name)
            with self._database.transaction():
                self._store.delete(hosted.row)
            hosted.deleted = True
            del self._sketches[name]
            log(logging.INFO, "sketch deleted", sketch=name)

        self._writer.call(remove)
        self._snapshots.tidy()

    def write(
        self,
        hosted: Hosted,
        prepare: Callable[[Engine], Change],
        key: str | None,
        fingerprint: bytes,
        future: Future[Outcome],
        *,
        move: Move | None = None,
        later: Later | None = None,
    ) -> None:
        """Check a change on this thread, and queue it. `future` completes once it is on disk.

        With `later`, this thread also commits it if no other is writing. See `Writer.perform`.
        """
        try:
            change = prepare(hosted.sketch)
            check_ahead(self.settings, hosted.sketch, change)
        except SketchError as error:
            if key is None and move is None:
                raise
            self._writer.submit(Write(hosted, key, fingerprint, error, [], future, move))
        else:
            record = cut(encode_record(change))
            write = Write(hosted, key, fingerprint, change, record, future, move)
            if later:
                self._writer.perform(write, later)
            else:
                self._writer.submit(write)

    def read_merge(self, sketch: Engine, data: bytes, negate: bool) -> Merge:
        """The merge of untrusted bytes. Their header is checked before their sums are read."""
        if isinstance(sketch, TimelineState):
            return Merge(self._read_timeline(sketch, data), negate, data)
        envelope = inspect(data)
        require_same(sketch.config, envelope.header.config)
        check_columns(self.settings, len(envelope.header.columns))
        return Merge(envelope.open(State), negate, data)

    def _read_timeline(self, ours: TimelineState, data: bytes) -> TimelineState:
        envelope, most = inspect_timeline(data), self.settings.max_sketch_memory
        require_same(ours.config, envelope.header.config)
        check_columns(self.settings, len(envelope.header.columns))
        check_periods(self.settings, len(envelope.header.periods))
        if envelope.nbytes > most:
            what = f"the other timeline would take {envelope.nbytes:,} bytes"
            raise over_limit(what, "max_sketch_memory", most)
        return envelope.open(TimelineState)

    def merge_from(self, source: str, negate: bool) -> Merge:
        """The merge of another sketch as it stands now."""
        frozen = self.find(source).freeze()[0]
        return Merge(frozen, negate, frozen.to_bytes())

    def receipts(self, hosted: Hosted, prefix: str) -> list[str]:
        """A sketch's idempotency keys that start with `prefix`, oldest first."""
        found: list[tuple[str, int]] = []

        def step() -> list[tuple[str, int]]:
            _ = hosted.sketch
            after = found[-1][0] if found else ""
            return self._store.receipt_keys(hosted.row, prefix, after, _RECEIPTS_A_STEP)

        while True:
            found += (page := self._writer.call(step))
            if len(page) < _RECEIPTS_A_STEP:
                return [key for key, _ in sorted(found, key=lambda pair: pair[1])]

    def cursors(self, hosted: Hosted) -> dict[str, str]:
        """Where a sketch's cursors stand, after the writes that have arrived."""

        def read() -> dict[str, str]:
            _ = hosted.sketch
            return self._store.cursors(hosted.row)

        return self._writer.call(read)

    def require_ready(self) -> None:
        """Refuse to answer from sketches that are still being loaded."""
        if not self.ready.is_set():
            raise UnavailableError("the server is starting: it is loading kernels and sketches")


def _require_alike(existing: Hosted, wanted: Engine) -> None:
    """Columns may be those that the sketch was made with, or those that it has now."""
    sketch = existing.sketch
    differing = [found] if (found := differences(sketch.config, wanted.config)) else []
    fixed, first = sketch.schema.fixed, sketch.schema.names[: existing.row.first_columns]
    if fixed != wanted.schema.fixed or wanted.schema.names not in (first, sketch.schema.names):
        differing.append("columns")
    if _calendar(sketch) != _calendar(wanted):
        differing.append(f"timeline ({_calendar(sketch)} and {_calendar(wanted)})")
    if differing:
        name = show(existing.row.name)
        raise ConflictError(f"sketch {name} exists, and differs in {', '.join(differing)}")


def _calendar(sketch: Engine) -> str:
    if not isinstance(sketch, TimelineState):
        return "none"
    return f"{show(sketch.calendar.resolution)} in {sketch.calendar.clock.name}"
