"""The sums of one period, which timelines share until one of them changes it."""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import xxhash

from sketchcore._config import Config
from sketchcore._engine.batches import Batch
from sketchcore._engine.call_kinds import Kind
from sketchcore._engine.contents import COLUMN_BYTES
from sketchcore._engine.interface import Merge
from sketchcore._engine.state import State
from sketchcore._engine.timelines.key_log import KeyLog
from sketchcore._engine.timelines.sorted_counts import summed
from sketchcore._inputs import Schema
from sketchcore.embeddings import StreamingEmbedding

PERIOD_BYTES = 8192
ENTRY_BYTES = 16
KEY_BYTES = 16
_stamps = itertools.count()


class Period:
    """Only the columns that had events in it. They are copied to be read, to stay small."""

    def __init__(self, config: Config, embedding: StreamingEmbedding) -> None:
        self.config = config
        self.keys: dict[Kind, KeyLog] = {}
        """The tracked keys, by the kind of call, so that a window can warn as a sketch does."""
        if config.intercept == "tracked":
            self.keys = {Kind.CELL: KeyLog(), Kind.ROW: KeyLog()}
            config = dataclasses.replace(config, intercept="none")
        self.state = State(config, embedding, Schema([], fixed=False))
        self.events = 0
        """Updates and rows, less those taken back."""
        self._may_cancel = False
        self.stamp = next(_stamps)
        """Within a process, the same stamp means the same contents."""
        self.holders: weakref.WeakSet[Any] = weakref.WeakSet()

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        state = self.state
        rows = state.census.ones.nbytes + sum(log.nbytes for log in self.keys.values())
        return PERIOD_BYTES + COLUMN_BYTES * len(state.schema.names) + state.sums.nbytes + rows

    @functools.cached_property
    def digest(self) -> bytes | None:
        """A hash of the sums and the rows. None where all has been taken back."""
        state, hasher = self.state.freeze(), xxhash.xxh3_128()
        hasher.update(state.digest().encode())
        is_empty = not (
            state.census.sums().any() or any(map(state.sums.canonical, range(state.sums.width)))
        )
        if self.keys:
            keys, counts = summed(*(log.items() for log in self.keys.values()))
            hasher.update(keys[counts > 0].astype("<u8", copy=False).data)
            is_empty = is_empty and not (counts > 0).any()
        return None if is_empty else hasher.digest()

    @functools.cached_property
    def bounds(self) -> tuple[float, float]:
        """The most that it can add to a window's sum of any columns, and to any count."""
        state = self.state
        counts = abs(self.events) + sum(log.largest for log in self.keys.values())
        if state.config.intercept == "declared":
            counts += int(state.census.bound())
        return sum(map(state.sums.bound, range(state.sums.width))), counts

    def add(self, batch: Batch, kind: Kind) -> None:
        """Apply part of a batch of this kind."""
        for side in batch.sides():
            self._renew(side.negate)
            try:
                self.state.apply(side)
                if self.keys:
                    self.keys[kind].record(side.events, side.negate, self.state.sums.is_thrifty)
                self.events += -side.applied if side.negate else side.applied
            finally:
                self._renew(side.negate)  # A signal's handler may have read it meanwhile.

    def merge(self, other: Self, negate: bool) -> None:
        """Add another period, or take it away."""
        self._renew(negate or other._may_cancel)
        self.state.apply(Merge(other.state, negate))
        for kind, log in self.keys.items():
            log.merge(other.keys[kind], negate)
        self.events += -other.events if negate else other.events

    def compact(self, heir: Self | None = None) -> None:
        """Take as little memory as the contents allow. An `heir` may get the spare room."""
        sums = self.state.sums
        if self._may_cancel or sums.dense().any():
            sums.compact(heir.state.sums if heir else None)
        else:
            self.state.sums = sums.copy()  # It drops the spare room, without the cost of a sort.
        self._may_cancel = False
        if self.config.intercept == "declared":
            self.state.census.ones.compact()
        for log in self.keys.values():
            log.compact()

    def copy(self) -> Self:
        """A period of its own with the same contents."""
        twin = type(self)(self.config, self.state.embedding)
        twin.state, twin.events = self.state.freeze(), self.events
        twin._may_cancel = self._may_cancel
        twin.keys = {kind: log.copy() for kind, log in self.keys.items()}
        return twin

    def growth(self, batch: Batch) -> int:
        """About the most that a batch adds to `nbytes`, once the period is compact."""
        sums, schema = self.state.sums, self.state.schema
        counts = np.full(len(batch.masks), len(batch.values))
        if batch.codes is not None:
            counts = np.bincount(batch.codes, minlength=len(counts))
        places = np.array([schema.positions.get(name, -1) for name in batch.labels], np.int64)
        more = np.bincount(places + 1, counts, sums.width + 1)[1:].astype(np.int64)
        # A column that the period lacks has the place -1, and so gets the value appended.
        held = np.append(sums.masks(), np.uint64(0))[places]
        is_dense = np.append(sums.dense(), False)[places]
        will_be = np.append(sums.dense(more), False)[places]  # type: ignore[arg-type]
        will_be |= 64 * counts >= sums.plane_bytes
        wanted = sums.needed(batch.masks) | held
        planes = np.bitwise_count(np.where(is_dense, wanted & ~held, wanted))[will_be].sum()
        total = int(planes) * sums.plane_bytes + ENTRY_BYTES * int(counts[~will_be].sum())
        total += COLUMN_BYTES * int(np.count_nonzero(batch.masks[places < 0]))
        if self.config.intercept == "declared":
            return total + min(ENTRY_BYTES * batch.applied, 8 * self.config.size)
        return total + (KEY_BYTES * batch.applied if self.keys else 0)

    def merge_growth(self, other: Self) -> int:
        """About the most that merging another period adds to `nbytes`."""
        loose = other.nbytes - other.state.sums.plane_count * other.state.sums.plane_bytes
        planes = self.state.growth(Merge(other.state, negate=False), careful=False)
        return min(other.nbytes, loose + planes)

    def _renew(self, may_cancel: bool) -> None:
        self._may_cancel |= may_cancel
        self.stamp = next(_stamps)
        vars(self).pop("digest", None)
        vars(self).pop("bounds", None)


def total_bounds(periods: Iterable[Period]) -> tuple[float, float]:
    """The most that a sum, and a count, can be in any window over these periods."""
    bounds = [period.bounds for period in periods]
    return sum(sums for sums, _ in bounds), sum(counts for _, counts in bounds)
