"""What a sketch holds, and the two ways to change it: a batch, and another sketch."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketchcore._batches import Batch
from sketchcore._census import Census
from sketchcore._config import Config, require_same
from sketchcore._errors import LimitError
from sketchcore._inputs.arguments import show
from sketchcore._key_counts import BYTES_A_KEY
from sketchcore._schema import MAX_COLUMNS, Schema
from sketchcore._threads import run, shares, thread_count
from sketchcore.accumulators._base import Accumulator, Route
from sketchcore.accumulators._exact import HEADROOM, ExactAccumulator
from sketchcore.accumulators._float64 import Float64Accumulator
from sketchcore.embeddings._streaming import StreamingEmbedding

# Updates cannot overflow a sum in any lifetime, but merging a sketch with itself doubles it.
_LARGEST_MERGED_SUM = 2.0**1000
_LARGEST_MERGED_COUNT = 2.0**48
_LEAST_CELLS_READ = 1 << 16
_COLUMN_BYTES = 1024


class State:
    """Columns, sums and census. Not safe across threads: `Sketch` holds the lock."""

    def __init__(self, config: Config, embedding: StreamingEmbedding, schema: Schema) -> None:
        self.config = config
        self.embedding = embedding
        self.schema = schema
        kind = ExactAccumulator if config.precision == "exact" else Float64Accumulator
        self.sums: Accumulator = kind(embedding)
        self.sums.widen(len(schema.names))
        self.census = Census(config.intercept, embedding)

    def apply(self, batch: Batch) -> None:
        """Add a batch."""
        if len(batch.events) > 1 or batch.codes is None:
            thread_count()  # A bad setting must raise now, and not half-way.
        self.extend([name for _, name, _ in batch.columns])
        positions = self.schema.positions
        routes = [Route(code, positions[name], bands) for code, name, bands in batch.columns]
        for start in range(0, len(batch.elements) if routes else 0, HEADROOM):
            part = slice(start, start + HEADROOM)
            elements, values = batch.elements[part], batch.values[part]
            if batch.codes is None:
                self.sums.add_rows(elements, values, routes, batch.negate)
            else:
                self.sums.add_entries(elements, batch.codes[part], values, routes, batch.negate)
        self.census.record(batch.events, batch.negate, batch.declare)

    def check_merge(self, other: Self) -> None:
        """Refuse a sketch that cannot be added to this one."""
        require_same(self.config, other.config)
        for theirs, name in enumerate(other.schema.names):
            ours = self.schema.positions.get(name)
            bound = other.sums.bound(theirs) + (0 if ours is None else self.sums.bound(ours))
            if bound > _LARGEST_MERGED_SUM:
                raise LimitError(f"the sums of column {show(name)} would pass 1e301")
        if self.census.bound() + other.census.bound() > _LARGEST_MERGED_COUNT:
            raise LimitError("the count of rows or events would pass 2**48")

    def merge(self, other: Self, negate: bool) -> None:
        """Add a sketch that `check_merge` has passed."""
        self.extend(other.schema.names)
        columns = [self.schema.positions[name] for name in other.schema.names]
        self.sums.merge(other.sums, columns, negate)
        self.census.merge(other.census, negate)

    def copy(self) -> Self:
        """A state of its own with the same contents."""
        twin = type(self)(self.config, self.embedding, self.schema)
        twin.sums, twin.census = self.sums.copy(), self.census.copy()
        return twin

    def read(self, names: Sequence[str], with_ones: bool = False) -> NDArray[np.float64]:
        """These columns of ΠA in column-major order, after the ones column if that is wanted."""
        size, first = self.config.size, int(with_ones)
        matrix = np.empty((size, first + len(names)), order="F")
        if with_ones:
            matrix[:, 0] = self.census.sums()

        def fill(share: range) -> None:
            for k in share:
                self.sums.read(self.schema.positions[names[k]], matrix[:, first + k])

        run(fill, shares(len(names), 1 + _LEAST_CELLS_READ // size))
        matrix *= 1 / math.sqrt(self.config.sparsity)
        return matrix

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        planes = self.sums.plane_count * self.sums.plane_bytes
        return planes + self.census.nbytes + _COLUMN_BYTES * len(self.schema.names)

    def growth(self, change: "Batch | State", careful: bool = False) -> int:
        """A bound on what a change adds to `nbytes`. `careful` lowers it by looking keys up."""
        masks: dict[str, int] = {}
        if isinstance(change, Batch):
            for _, name, bands in change.columns:
                masks[name] = masks.get(name, 0) | self.sums.needed(bands)
        else:
            masks = {name: change.sums.held(k) for k, name in enumerate(change.schema.names)}
        total = 0
        for name, mask in masks.items():
            position = self.schema.positions.get(name)
            held = 0 if position is None else self.sums.held(position)
            total += (mask & ~held).bit_count() * self.sums.plane_bytes
            total += _COLUMN_BYTES if position is None else 0
        if (counts := self.census.counts) is not None:
            if isinstance(change, Batch):
                keys = change.events
            else:
                assert change.census.counts is not None
                keys = change.census.counts.items()[0]
            if new := counts.absent(keys) if careful else len(keys):
                total += max(0, BYTES_A_KEY * (len(counts) + new) - counts.nbytes)
        return total

    def extend(self, names: Sequence[str]) -> None:
        """Add the columns that are missing."""
        schema = self.schema.extended(names)
        if schema is not self.schema:
            if len(schema.names) > MAX_COLUMNS:
                raise LimitError(f"a sketch may have at most {MAX_COLUMNS:,} columns")
            self.sums.widen(len(schema.names))
            self.schema = schema
