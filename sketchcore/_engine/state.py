"""The engine of a `Sketch`: preparing, bounding and applying changes to its contents."""

import itertools
import numbers
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketchcore._engine.batches import Batch
from sketchcore._engine.call_kinds import Kind
from sketchcore._engine.contents import COLUMN_BYTES, Contents
from sketchcore._engine.format import digest, encode, inspect, with_note
from sketchcore._engine.interface import Change, Engine, Merge
from sketchcore._engine.key_counts import BYTES_A_KEY
from sketchcore._engine.preparing import Preparing
from sketchcore._engine.settings import configure
from sketchcore._errors import IncompatibleSketchError, LimitError
from sketchcore._inputs import MAX_COLUMNS, Schema, as_names, require_same, show, whole_number
from sketchcore._kernels import check_thread_setting
from sketchcore.accumulators import HEADROOM, ZERO_FLAG, Loose, Routes

# Updates cannot overflow a sum in any lifetime, but merging a sketch with itself doubles it.
LARGEST_MERGED_SUM = 2.0**1000
LARGEST_MERGED_COUNT = 2.0**48


class State(Contents, Preparing):
    """The `Engine` of one set of sums, for all time."""

    @classmethod
    def create(cls, columns: Any, **settings: Any) -> Self:
        """An empty sketch, from all the arguments of `Sketch`."""
        config, embedding = configure(**settings)
        if isinstance(columns, numbers.Number):
            names = [str(k) for k in range(whole_number("columns", columns, 0, MAX_COLUMNS))]
        else:
            names = [] if columns is None else as_names(columns)
        Schema([], fixed=True).require_room(len(names))
        return cls(config, embedding, Schema(names, fixed=columns is not None))

    @classmethod
    def from_bytes(cls, data: Any) -> Self:
        """The sketch in untrusted bytes."""
        return inspect(data).open(cls)

    def to_bytes(self) -> bytes:
        return encode(self)

    def digest(self) -> str:
        return digest(self)

    def check(self, change: Change) -> None:
        if isinstance(change, Merge):
            self._check_merge(_source(change))

    def apply(self, change: Change) -> None:
        if isinstance(change, Merge):
            self._merge(_source(change), change.negate)
        else:
            assert isinstance(change, Batch)
            if change.retracted is not None:
                self.extend(change.names)  # In the batch's order, whichever side uses them first.
            for side in change.sides():
                self._add(side)

    def settle(self) -> None:
        self.sums.settle()
        self.census.ones.settle()

    def reserved(self, new_columns: int = 0) -> int:
        return (len(self.schema.names) + new_columns) * self.sums.plane_bytes + self.census.nbytes

    def growth(self, change: Change, *, careful: bool) -> int:
        assert isinstance(change, Batch | Merge)
        return self._growth(_source(change) if isinstance(change, Merge) else change, careful)

    def _add(self, batch: Batch) -> None:
        check_thread_setting()  # A bad setting must raise now, and not half-way.
        routes = self._routes(batch)
        if batch.labels is not self.schema.names and routes.masks[routes.columns < 0].any():
            self.extend(batch.names)
            routes = self._routes(batch)
        for start in range(0, len(batch.elements) if batch.values.size else 0, HEADROOM):
            part = slice(start, start + HEADROOM)
            elements, values = batch.elements[part], batch.values[part]
            if batch.codes is None:
                self.sums.add_rows(elements, values, routes, batch.negate)
            else:
                entries = Loose(elements, batch.codes[part], values)
                self.sums.add_entries(entries, routes, batch.negate)
        self.census.record(batch.events, batch.negate, batch.declare, call_kind(batch))

    def _routes(self, batch: Batch) -> Routes:
        return Routes(self._positions(batch.labels), batch.masks)

    def _positions(self, names: Sequence[str]) -> NDArray[np.int64]:
        """Where each column stands, or -1 if it is missing."""
        if names is self.schema.names:
            return np.arange(len(names))
        found = map(self.schema.positions.get, names, itertools.repeat(-1))
        return np.fromiter(found, np.int64, len(names))

    def _check_merge(self, other: Contents) -> None:
        require_same(self.config, other.config)
        for theirs, name in enumerate(other.schema.names):
            ours = self.schema.positions.get(name)
            bound = other.sums.bound(theirs) + (0 if ours is None else self.sums.bound(ours))
            if bound > LARGEST_MERGED_SUM:
                raise LimitError(f"the sums of column {show(name)} would pass 1e301")
        if self.census.bound() + other.census.bound() > LARGEST_MERGED_COUNT:
            raise LimitError("the count of rows or events would pass 2**48")

    def _merge(self, other: Contents, negate: bool) -> None:
        self.extend(other.schema.names)
        columns = [self.schema.positions[name] for name in other.schema.names]
        self.sums.merge(other.sums, dict(enumerate(columns)), negate)
        self.census.merge(other.census, negate)

    def _growth(self, change: Batch | Contents, careful: bool) -> int:
        if isinstance(change, Batch):
            total = self._column_growth(change.labels, change.masks)
        else:
            in_use = change.sums.masks() | np.uint64(ZERO_FLAG)
            total = self._column_growth(change.schema.names, in_use)
        if (counts := self.census.counts) is not None:
            if isinstance(change, Batch):
                keys = change.events
            else:
                assert change.census.counts is not None
                keys = change.census.counts.items()[0]
            if new := counts.absent(keys) if careful else len(keys):
                total += max(0, BYTES_A_KEY * (len(counts) + new) - counts.nbytes)
        return total

    def _column_growth(self, names: Sequence[str], masks: NDArray[np.uint64]) -> int:
        """The memory of the columns and planes that values in these bands lack."""
        needed, held = self.sums.needed(masks), self.sums.masks()
        if names is self.schema.names and (needed & held).tobytes() == needed.tobytes():
            return 0  # As for nearly every batch of a stream.
        positions = self._positions(names)
        lacking = needed & ~np.append(held, np.uint64(0))[positions]
        wanted: dict[str, int] = {}
        for code in np.flatnonzero((lacking != 0) | ((positions < 0) & (masks != 0))).tolist():
            wanted[names[code]] = wanted.get(names[code], 0) | int(lacking[code])
        planes = sum(mask.bit_count() for mask in wanted.values())
        return planes * self.sums.plane_bytes + COLUMN_BYTES * len(self.schema.missing(wanted))


def stored_form(engine: Engine, data: bytes) -> bytes:
    """An engine's `to_bytes()`, with what its own host needs to carry on after reading it back."""
    return with_note(data, engine) if isinstance(engine, State) else data


def call_kind(batch: Batch) -> Kind:
    """What each of a batch's events stands for."""
    is_updates = batch.codes is not None and batch.events is batch.elements
    return Kind.CELL if is_updates or np.count_nonzero(batch.masks) == 1 else Kind.ROW


def _source(change: Merge) -> State:
    if not isinstance(change.source, State):
        raise IncompatibleSketchError("a plain sketch cannot take a timeline; merge a window of it")
    return change.source
