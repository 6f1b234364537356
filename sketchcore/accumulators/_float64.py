"""Sums in float64, with ordinary rounding: a plane of floats for each column."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from sketchcore._kernels import (
    FloatsIn,
    IntegersIn,
    WordsIn,
    add_float_at,
    bits_of,
    float_of,
    kernel,
    prefetch,
    run,
    split,
    thread_count,
)
from sketchcore.accumulators._bands import Cells
from sketchcore.accumulators._base import Accumulator
from sketchcore.accumulators._pending import Loose, Routes
from sketchcore.accumulators._planes import Addresses, Planes, PlaneTable
from sketchcore.accumulators._sharing import LEAST_SHARE, Spans, located
from sketchcore.embeddings import CodesIn, StreamingEmbedding

# All the pending entries together stay far below 2**990, unless one is in a band from here on.
_HUGE_MASK = 1 << 45
_RUN, _LONG_RUN, _AHEAD = 512, 2048, 48
_SHARED_CACHE_BYTES = 12 << 20


@kernel
def _scatter(
    places: CodesIn,
    first_block: int,
    buckets: int,
    values: Cells,
    offset: int,
    spans: Spans,
    table: Addresses,
    negate: bool,
) -> None:
    """Add each span's values, with their signs, at their places. See `Spans`."""
    flip, addends = uint64(negate) << uint64(63), np.empty(_LONG_RUN, np.uint64)
    for span in range(len(spans)):
        plane, stop = table[spans[span, 0], 0], min(spans[span, 3] - offset, len(values))
        first = max(spans[span, 2] - offset, 0)
        spans[span, 2] = offset + max(first, stop)
        for start in range(first, stop, _LONG_RUN):
            strided = values[start : min(start + _LONG_RUN, stop), spans[span, 1]]
            for i in range(len(strided)):
                addends[i] = bits_of(strided[i]) ^ flip
            for block in range(len(places)):
                codes = places[block, start : start + len(strided)]
                for i in range(len(codes)):
                    code = uint64(codes[i])
                    addend = float_of(addends[i] ^ (code << uint64(63)))
                    add_float_at(plane + ((code >> uint64(1)) << uint64(3)), addend)


@kernel
def _scatter_mixed(
    places: CodesIn, all_codes: IntegersIn, all_values: FloatsIn, planes: WordsIn, negate: bool
) -> None:
    """Add each value at its one place in the plane of its code, which is fetched a little early."""
    flip, last = uint64(negate) << uint64(63), uint64(len(planes) - 1)
    cells, addends = np.zeros(_RUN + _AHEAD, np.uint64), np.empty(_RUN)
    for start in range(0, len(all_values), _RUN):
        part = slice(start, start + _RUN)
        codes, values, spots = all_codes[part], all_values[part], places[0][part]
        for i in range(len(values)):
            addends[i] = float_of(bits_of(values[i]) ^ flip ^ (uint64(spots[i]) << uint64(63)))
        for i in range(len(values)):
            # The bound holds even if the caller changes its array while we work.
            plane = planes[min(uint64(codes[i]), last)]
            cells[i] = plane + ((uint64(spots[i]) >> uint64(1)) << uint64(3))
        for i in range(_AHEAD):
            prefetch(cells[i])
        for i in range(len(values)):
            prefetch(cells[i + _AHEAD])
            add_float_at(cells[i], addends[i])


class Float64Accumulator(Accumulator):
    """Faster and smaller than exact sums, but a retraction can leave rounding error behind.

    A cell's bits depend on the order of the changes, and never on when they were settled.
    """

    bands = 1
    cell_bytes = 8
    stored_type = "<f8"
    _scatter = staticmethod(_scatter)

    def __init__(self, embedding: StreamingEmbedding) -> None:
        super().__init__(embedding, PlaneTable(1, (embedding.size,), np.float64))

    def add_entries(self, entries: Loose, routes: Routes, negate: bool) -> None:
        """A long batch for CountSketch is added at once: waiting costs more than one addition."""
        count = len(entries.values)
        if self.embedding.sparsity == 1 and count >= 2 * LEAST_SHARE:
            used = routes.columns[routes.masks != 0]
            if 0 < len(used) * self.plane_bytes <= min(_SHARED_CACHE_BYTES, 8 * count):
                return self._alone(lambda: self._add_at_once(entries, routes, used, negate))
        super().add_entries(entries, routes, negate)

    def _add_long_rows(
        self, elements: NDArray[np.uint64], cells: NDArray[np.float64], routes: Routes, negate: bool
    ) -> None:
        """A long batch is sketched by itself, in row additions or butterflies, and then added."""
        if len(elements) < self.size:
            super()._add_long_rows(elements, cells, routes, negate)
            return
        sums = self.embedding._sums(cells, elements, 1.0)
        self._open(routes, len(elements))
        for code in np.flatnonzero(self.needed(routes.masks)):
            self._add_plane(int(routes.columns[code]), sums[:, code], negate)
        self._planes.drop_empty(routes.columns[routes.masks != 0])

    def restore(self, column: int, planes: Mapping[int, NDArray[Any]]) -> None:
        for plane in planes.values():
            if not np.isfinite(plane).all():
                raise ValueError("a sum is not finite")
            if plane.any():
                self._planes.install(column, 0, plane + 0.0)  # Adding zero turns -0.0 into 0.0.

    def _read(self, column: int, out: NDArray[np.float64]) -> None:
        out[:] = self._planes.columns[column].get(0, 0.0)

    def _canonical(self, column: int) -> Planes:
        return dict(self._planes.columns[column])

    def _may_be_huge(self, column: int) -> bool:
        return bool(self._planes.masks[column] or self._pending.masks[column] >= _HUGE_MASK)

    def _tidied(self, entries: Loose) -> Loose:
        return entries

    def _take_in(self, other: Self, columns: Mapping[int, int], negate: bool) -> None:
        """Both sides are summed first, so that the bits are the same whatever was pending."""
        if other._pending.capacity:
            other, columns = other.copy(list(columns)), dict(enumerate(columns.values()))
            other.settle()
        self._settle(np.isin(np.arange(self.width), list(columns.values())))
        for theirs, ours in columns.items():
            for plane in other._planes.columns[theirs].values():
                self._add_plane(ours, plane, negate)

    def _add_at_once(
        self, entries: Loose, routes: Routes, used: NDArray[np.int64], negate: bool
    ) -> None:
        """Threads take a share each into sums of their own, where that is worth adding them up."""
        count = len(entries.values)
        threads = min(thread_count(), count // LEAST_SHARE, count // (4 * self.size * len(used)))
        parts = [entries.part(slice(share.start, share.stop)) for share in split(count, threads)]
        targets = [self, *(self._blank(self.width) for _ in parts[1:])]
        for target in targets:
            target._open(routes, count)

        def add(job: tuple[Loose, Self]) -> None:
            (elements, codes, values), target = job
            planes = target._planes.addresses[:, 0].take(routes.columns, mode="clip")
            for part, places in located(self.embedding, elements, range(1)):
                _scatter_mixed(places, codes[part], values[part], planes, negate)

        run(add, list(zip(parts, targets, strict=True)))
        for target in targets[1:]:
            self._take_in(target, {column: column for column in used.tolist()}, negate=False)
        self._planes.drop_empty(used)

    def _add_plane(self, column: int, plane: NDArray[np.float64], negate: bool) -> None:
        total = self._planes.plane(column, 0)
        (np.subtract if negate else np.add)(total, plane, out=total)

    def _reserve(self, additions: int) -> None:
        """Values are bounded so far below the largest float that there is always room."""

    def _copy_load(self, other: Self) -> None:
        """There is none."""
