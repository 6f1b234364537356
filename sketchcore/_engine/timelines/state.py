"""The engine of a `Timeline`: preparing, bounding and applying changes to its history."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketchcore._engine.batches import Batch
from sketchcore._engine.contents import COLUMN_BYTES
from sketchcore._engine.format import TIMELINE_MAGIC
from sketchcore._engine.interface import Change, Merge
from sketchcore._engine.preparing import Preparing
from sketchcore._engine.state import LARGEST_MERGED_COUNT, LARGEST_MERGED_SUM, State, call_kind
from sketchcore._engine.timed import Forget, TimedBatch
from sketchcore._engine.timelines.calendar import Calendar
from sketchcore._engine.timelines.format import encode, inspect_timeline
from sketchcore._engine.timelines.history import History
from sketchcore._engine.timelines.layout import Layout
from sketchcore._engine.timelines.period import PERIOD_BYTES, total_bounds
from sketchcore._errors import IncompatibleSketchError, InputError, LimitError
from sketchcore._inputs import (
    ALWAYS,
    Times,
    as_bound,
    require_same,
    show,
)
from sketchcore._kernels import check_thread_setting, uninterrupted

DEFAULT_RESOLUTION = {"1d": 90, "1mo": 36}

_Plan = tuple[Layout, list[tuple[int, Batch]]]
"""The layout after a batch, and the parts of the batch by their places in `periods`."""


class TimelineState(History, Preparing):
    """The `Engine` of a set of sums for each period."""

    _planned: tuple[TimedBatch, Layout, _Plan] | None = None

    @classmethod
    def create(cls, columns: Any, *, resolution: Any, timezone: Any, **settings: Any) -> Self:
        """An empty timeline, from all the arguments of `Timeline`."""
        calendar = Calendar(DEFAULT_RESOLUTION if resolution is None else resolution, timezone)
        plain = State.create(columns, **settings)
        return cls(plain.config, plain.embedding, plain.schema, Layout(calendar, []))

    @classmethod
    def from_bytes(cls, data: Any) -> Self:
        """The timeline in untrusted bytes."""
        return inspect_timeline(data).open(cls)

    def to_bytes(self) -> bytes:
        return encode(self)

    @property
    def n_rows(self) -> None:
        """Only a window can say, since periods share keys."""

    @property
    def pending_bytes(self) -> int:
        return sum(period.state.pending_bytes for period in self._loose)

    def settle(self) -> None:
        self._compact(set(self._loose))

    def prepare_forget(self, before: Any) -> Forget:
        """The change for `forget`."""
        return Forget(self.calendar.clock.bound(as_bound(before, "before")))

    def check(self, change: Change) -> None:
        if isinstance(change, Merge):
            self._check_merge(self._source(change))
        elif isinstance(change, Forget):
            self.layout.require_bound(max(change.before, self.layout.horizon), "before")
        elif isinstance(change, TimedBatch) and change.extremes[0] < self.layout.horizon:
            self._check_remembered(change)

    def layout_after(self, change: Change) -> Layout:
        """The periods that there will be after a change that `check` has passed."""
        if isinstance(change, Merge):
            theirs = self._source(change).layout
            return self.layout.including(theirs.spans, theirs.horizon)
        if isinstance(change, Forget):
            return self.layout.forgetting(change.before)
        return self._plan(change)[0] if isinstance(change, TimedBatch) else self.layout

    def reserved(self, new_columns: int = 0) -> int:
        """A window has a plane for each column, however quiet its periods are."""
        return (len(self.schema.names) + new_columns) * self.periods[0].state.sums.plane_bytes

    def growth(self, change: Change, *, careful: bool) -> int:
        total = COLUMN_BYTES * len(self.schema.missing(change.names))
        if isinstance(change, Merge):
            source = self._source(change)
            places = [-1, *(self.layout.holder(*span[:2]) for span in source.layout.spans)]
            for place, period in zip(places, source.periods, strict=True):
                if place is None or not careful:
                    total += period.nbytes
                else:
                    total += self.periods[place + 1].merge_growth(period)
        elif isinstance(change, TimedBatch):
            layout, parts = self._plan(change)
            for place, part in parts:
                old = self.layout.place(layout.spans[place - 1].end - 1) if place else -1
                if place and (old < 0 or self.layout.spans[old].end <= layout.starts[place - 1]):
                    total += PERIOD_BYTES + self._blank().growth(part)
                else:
                    total += self.periods[old + 1].growth(part)
        return total

    def apply(self, change: Change) -> None:
        check_thread_setting()  # A bad setting must raise now, and not half-way.
        self.extend(change.names)
        if isinstance(change, Merge):
            self._merge(change)
        elif isinstance(change, Forget):
            self._adopt(self.layout_after(change))
        elif isinstance(change, TimedBatch) and change.applied:
            self._add(change)

    def _placed(
        self, batch: Batch, at: Times | None, place: str, lengths: NDArray[np.int64] | None
    ) -> Batch | TimedBatch:
        if at is not None:
            at.require_length(batch.applied, place)
        # One time is checked even for no events, so that a sender can ask before it sends any.
        if not batch.applied and (at is None or not at.single):
            return batch
        if at is None:
            raise InputError(
                f'{self.schema.owner} needs a time for each {place}: give at, or the field "t"; '
                'at="always" is for what has none'
            )
        instants = dated = self.calendar.clock.instants(at)
        least, most = int(instants.min()), int(instants.max())
        if most == ALWAYS or not batch.applied:
            nests = np.zeros((0, len(self.calendar.widths), 2), np.int64)
        elif least == ALWAYS:
            dated = instants[instants != ALWAYS]
            nests = self.calendar.nests(dated, int(dated.min()), most)
        else:
            nests = self.calendar.nests(instants, least, most)
        return TimedBatch(batch, instants, (least, most), nests, lengths)

    def _plan(self, change: TimedBatch) -> _Plan:
        """A host asks about a batch before it applies it, so the last answer is kept."""
        planned = self._planned
        if planned is None or planned[0] is not change or planned[1] is not self.layout:
            layout = self.layout.receiving(change.nests, change.instants)
            plan = layout, list(change.parts(layout.starts))
            planned = self._planned = change, self.layout, plan
        return planned[2]

    def _add(self, change: TimedBatch) -> None:
        (layout, parts), self._planned = self._plan(change), None
        kind = call_kind(change.batch)

        def add(some: list[tuple[int, Batch]]) -> None:
            for place, part in some:
                period = self.periods[place] = self._own(self.periods[place])
                is_one_of_many = len(self._loose) > 2 and period != self.periods[-1]
                period.state.sums.is_thrifty = is_one_of_many
                period.add(part, kind)
                self._measure(period)

        def advance() -> None:
            self._adopt(layout)
            add(parts[:-1])
            self._move_on(parts[-1][0])
            add(parts[-1:])

        if layout is self.layout:
            add(parts)
        else:
            uninterrupted(advance)  # Its steps would otherwise each wait for a thread to wake.

    def _merge(self, change: Merge) -> None:
        source = self._source(change)
        self._adopt(self.layout_after(change))
        places = [0, *(self.layout.place(start) + 1 for start in source.layout.starts)]
        for place, theirs in zip(places, source.periods, strict=True):
            if place or theirs.state.schema.names or theirs.bounds[1]:
                period = self.periods[place] = self._own(self.periods[place])
                period.merge(theirs, change.negate)
                self._measure(period)

    def _source(self, change: Merge) -> "TimelineState":
        if not isinstance(change.source, TimelineState):
            raise IncompatibleSketchError("a plain sketch has no times, so no timeline can take it")
        return change.source

    def _check_remembered(self, change: TimedBatch) -> None:
        is_lost = (change.instants < self.layout.horizon) & (change.instants != ALWAYS)
        if is_lost.any():
            index, text = int(is_lost.argmax()), self.calendar.clock.text
            raise InputError(
                f"{change.place} {index}: the time {text(int(change.instants[index]))} is too "
                f"early: all before {text(self.layout.horizon)} is forgotten",
                index,
            )

    def _check_merge(self, other: "TimelineState") -> None:
        require_same(self.config, other.config)
        theirs = other.calendar.settings()
        for name, ours in self.calendar.settings().items():
            if ours != theirs[name]:
                raise IncompatibleSketchError(
                    "the timelines cannot be combined: "
                    f"they differ in {name} ({show(ours)} and {show(theirs[name])})"
                )
        merged, text = self.layout_after(Merge(other, negate=False)), self.calendar.clock.text
        spans = [*self.layout.spans, *other.layout.spans]
        if any(span.start < merged.horizon for span in spans):
            raise IncompatibleSketchError(
                f"one timeline has forgotten all before {text(merged.horizon)}, and the other "
                "has not; make it forget that too"
            )
        for start, end, _ in spans:
            if merged.holder(start, end) is None:
                raise IncompatibleSketchError(
                    f"the timelines' periods overlap at {text(start)}, as they were made under "
                    "different rules for their zone"
                )
        sums, counts = total_bounds([*self.periods, *other.periods])
        if sums > LARGEST_MERGED_SUM:
            raise LimitError("the sums of a window would pass 1e301")
        if counts > LARGEST_MERGED_COUNT:
            raise LimitError("the count of rows or events would pass 2**48")


def from_bytes(data: bytes) -> State | TimelineState:
    """The sketch or the timeline in untrusted bytes."""
    return (TimelineState if data.startswith(TIMELINE_MAGIC) else State).from_bytes(data)
