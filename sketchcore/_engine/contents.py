"""What a sketch holds: its columns, their sums, and the census of its rows."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketchcore._config import Config
from sketchcore._engine.census import Census
from sketchcore._errors import LimitError
from sketchcore._inputs import MAX_COLUMNS, Schema
from sketchcore._kernels import run, shares, uninterrupted
from sketchcore.accumulators import Accumulator, ExactAccumulator, Float64Accumulator
from sketchcore.embeddings import StreamingEmbedding

COLUMN_BYTES = 1024
_LEAST_CELLS_READ = 1 << 16


class Contents:
    """Columns, sums and census: all that a file stores and that a query reads."""

    def __init__(self, config: Config, embedding: StreamingEmbedding, schema: Schema) -> None:
        self.config = config
        self.embedding = embedding
        self.schema = schema
        kind = ExactAccumulator if config.precision == "exact" else Float64Accumulator
        self.sums: Accumulator = kind(embedding)
        self.sums.widen(len(schema.names))
        self.census = Census(config.intercept, embedding)

    @property
    def n_rows(self) -> int | None:
        """How many rows exist. None where nobody says."""
        return self.census.n_rows

    @property
    def nbytes(self) -> int:
        """The memory in use, with the planes that a read would make."""
        sums = self.sums.settled_bytes + self.pending_bytes
        return sums + self.census.nbytes + COLUMN_BYTES * len(self.schema.names)

    @property
    def pending_bytes(self) -> int:
        """The part of `nbytes` that holds entries which wait to be added."""
        return self.sums.pending_bytes + self.census.ones.pending_bytes

    def knowing(self, elements: NDArray[np.uint64]) -> Self:
        """The same sums, for queries alone, with these keys as the rows: so they can be peeled."""
        twin = type(self)(self.config, self.embedding, self.schema)
        twin.sums, twin.census = self.sums, Census("tracked", self.embedding)
        twin.census.count(elements, np.ones(len(elements), np.int64))
        return twin

    def freeze(self) -> Self:
        """A copy that later changes leave alone."""
        twin = type(self)(self.config, self.embedding, self.schema)
        twin.sums, twin.census = self.sums.copy(), self.census.copy()
        return twin

    def read(self, names: Sequence[str], with_ones: bool = False) -> NDArray[np.float64]:
        """These columns of ΠA in column-major order, after the ones column if that is wanted."""
        size, first = self.config.size, int(with_ones)
        matrix = np.empty((size, first + len(names)), order="F")
        scale = 1 / math.sqrt(self.config.sparsity)
        if with_ones:
            matrix[:, 0] = self.census.sums() * scale
        self.sums.settle()

        def fill(share: range) -> None:
            for k in share:
                self.sums.read(self.schema.positions[names[k]], column := matrix[:, first + k])
                column *= scale

        run(fill, shares(len(names), 1 + _LEAST_CELLS_READ // size))
        return matrix

    def extend(self, names: Sequence[str]) -> None:
        """Add the columns that are missing."""

        def add() -> None:
            schema = self.schema.extended(names)
            if len(schema.names) > MAX_COLUMNS:
                raise LimitError(f"a sketch may have at most {MAX_COLUMNS:,} columns")
            self.sums.widen(len(schema.names))
            self.schema = schema

        if self.schema.missing(names):
            uninterrupted(add)
