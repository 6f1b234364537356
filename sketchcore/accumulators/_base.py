"""What both accumulators share: taking rows, merging, copying, packing and reading."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sketchcore._kernels import run, shares, split
from sketchcore.accumulators._bands import survey_entries
from sketchcore.accumulators._pending import Loose, Pending, Routes
from sketchcore.accumulators._planes import Planes
from sketchcore.accumulators._settling import Settler
from sketchcore.accumulators._sharing import LEAST_SHARE, Share, share_out
from sketchcore.accumulators._trays import dealt

_FEWEST_DEALT, _LEAST_TRAY, _SAMPLED = 1 << 19, 3 << 12, 1 << 14


class Accumulator(Settler):
    """The signed sums of ΠA, before the factor 1/√s.

    Threads may read one at the same time, but a change must be alone.
    """

    stored_type: ClassVar[str]
    """The NumPy type of the planes that `canonical` gives."""

    def add_entries(self, entries: Loose, routes: Routes, negate: bool) -> None:
        """Add each value times its key's column of Π to the column that its code is routed to.

        A batch that is long enough to fill every column's tray twice has no reason to wait.
        """
        count, room = len(entries.values), max(2 * self._ripe, _LEAST_TRAY)
        if count >= _FEWEST_DEALT:
            columns = np.unique(routes.columns[self.needed(routes.masks) != 0])
            if 0 < 2 * room * len(columns) <= count:
                return self._alone(lambda: self._deal(entries, routes, columns, room, negate))
        self._queue(entries, routes, negate)

    def add_loose(self, entries: Loose, negate: bool = False) -> None:
        """Add entries whose codes are columns. A ValueError says that one is not allowed."""
        self.add_entries(entries, self._surveyed(entries), negate)

    def add_to(
        self, column: int, elements: NDArray[np.uint64], values: NDArray[np.float64]
    ) -> None:
        """Add a value at each key of one column."""
        self.add_loose(Loose(elements, np.full(len(values), column), values))

    def add_rows(
        self, elements: NDArray[np.uint64], cells: NDArray[np.float64], routes: Routes, negate: bool
    ) -> None:
        """Add whole rows, with a route for each column of `cells`. Only a few rows wait."""
        height, width = cells.shape
        if 2 * height < self._ripe:
            for share in split(height, 1 + cells.size // LEAST_SHARE):
                part, codes = slice(share.start, share.stop), np.tile(np.arange(width), len(share))
                entries = Loose(elements[part].repeat(width), codes, cells[part].ravel())
                self.add_entries(entries, routes, negate)
        else:
            self._alone(lambda: self._add_long_rows(elements, cells, routes, negate))

    def start_compacting(self) -> None:
        """Have other threads settle the dense columns, while the caller goes on."""
        self._settle(self.dense(), wait=False)

    def compact(self, heir: Self | None = None) -> None:
        """Take as little memory as the entries allow: settle the dense columns alone.

        An `heir` gets the room for pending entries, which costs more to make than to fill.
        """

        def tidy_up() -> None:
            self._settle(self.dense())
            entries, tidy, spent = self._tidied(self._waiting()), Pending(self.width), self._pending
            tidy.hold(entries, self._surveyed(entries))
            self._replace_pending(tidy)
            if heir is not None:
                heir._pending.inherit(spent)

        self._unsettled(tidy_up)

    def packed(self) -> tuple[list[Planes], Loose]:
        """What `compact` would leave: each column's canonical planes, and the other entries."""
        twin = self.copy()
        twin.compact()
        return [twin._canonical(column) for column in range(twin.width)], twin._waiting()

    def merge(self, other: Self, columns: Mapping[int, int], negate: bool) -> None:
        """Add column k of another accumulator to column `columns[k]` of this one."""
        other._unsettled(lambda: self._take_in(other, columns, negate))
        self._planes.drop_empty(np.fromiter(columns.values(), np.int64, len(columns)))

    def copy(self, columns: Sequence[int] | None = None) -> Self:
        """An accumulator of its own with these columns, or with all."""
        chosen = range(self.width) if columns is None else columns
        twin = self._blank(len(chosen))

        def fill() -> None:
            for position, column in enumerate(chosen):
                for band, plane in self._planes.columns[column].items():
                    twin._planes.install(position, band, plane.copy())
            twin._copy_load(self)
            twin._pending.hold(*self._routed({column: k for k, column in enumerate(chosen)}))

        self._unsettled(fill)
        return twin

    def read(self, column: int, out: NDArray[np.float64]) -> None:
        """A column's sums, each rounded once to float64. It settles."""
        self.settle()
        self._read(column, out)

    def canonical(self, column: int) -> Planes:
        """A column's nonzero planes, lowest first, in a form set by its sums alone. It settles."""
        self.settle()
        return self._canonical(column)

    def largest(self, column: int) -> float:
        """The size of a column's largest sum."""
        sums = np.empty(self.size)
        self.copy([column]).read(0, sums)
        return float(np.abs(sums).max())

    def bound(self, column: int) -> float:
        """As `largest`, but it may be given as 0 while below 2**990."""
        return self.largest(column) if self._may_be_huge(column) else 0.0

    @abc.abstractmethod
    def restore(self, column: int, planes: Mapping[int, NDArray[Any]]) -> None:
        """Fill an empty column from its canonical planes. A ValueError says what is wrong."""

    @abc.abstractmethod
    def _read(self, column: int, out: NDArray[np.float64]) -> None: ...

    @abc.abstractmethod
    def _canonical(self, column: int) -> Planes: ...

    @abc.abstractmethod
    def _may_be_huge(self, column: int) -> bool: ...

    @abc.abstractmethod
    def _tidied(self, entries: Loose) -> Loose:
        """As few entries as give the same sums."""

    @abc.abstractmethod
    def _take_in(self, other: Self, columns: Mapping[int, int], negate: bool) -> None:
        """Add the other's planes and pending entries, and leave it as it is."""

    @abc.abstractmethod
    def _copy_load(self, other: Self) -> None:
        """Take over what `_reserve` knows of another's planes."""

    def _add_long_rows(
        self, elements: NDArray[np.uint64], cells: NDArray[np.float64], routes: Routes, negate: bool
    ) -> None:
        height, width = cells.shape
        self._open(routes, height)
        blocks, spans = range(self.embedding.sparsity), np.zeros((width, 4), np.int64)
        spans[:, 0], spans[:, 1], spans[:, 3] = routes.columns, range(width), height
        spans = spans[self.needed(routes.masks) != 0]

        def add(share: range) -> None:
            self._add_spans(elements, cells, spans[share.start : share.stop], blocks, negate=negate)

        run(add, shares(len(spans), 1 + LEAST_SHARE // (height * len(blocks))))
        self._planes.drop_empty(routes.columns[routes.masks != 0])

    def _deal(
        self, entries: Loose, routes: Routes, columns: NDArray[np.int64], room: int, negate: bool
    ) -> None:
        """Each thread reads the whole batch, and adds the entries of its own columns."""
        self._open(routes, len(entries.values))
        step = len(entries.values) // _SAMPLED | 1
        sample = routes.columns.take(entries.codes[::step], mode="clip")
        counts = np.bincount(sample[sample >= 0], minlength=self.width)[columns] * step + 1

        def add(job: Share) -> None:
            (group, blocks), trays = job, np.full(self.width + 1, -1)
            trays[group] = range(len(group))
            for tray, elements, values in dealt(entries, trays[routes.columns], room):
                span = np.array([[group[tray], 0, 0, len(values)]])
                self._add_spans(elements, values[:, None], span, blocks, negate=negate)

        run(add, share_out(columns, counts, self.embedding.sparsity, small=False)[0])
        self._planes.drop_empty(columns)

    def _blank(self, width: int) -> Self:
        blank = type(self)(self.embedding)  # type: ignore[call-arg]
        blank.widen(width)
        return blank

    def _surveyed(self, entries: Loose) -> Routes:
        if (masks := survey_entries(entries.codes, entries.values, self.width)) is None:
            raise ValueError("an entry's column or value is out of range")
        return Routes(np.arange(self.width), masks)

    def _waiting(self) -> Loose:
        return self._pending.entries(np.arange(self.width))

    def _routed(self, columns: Mapping[int, int]) -> tuple[Loose, Routes]:
        """The pending entries of some columns, with routes to other numbers."""
        chosen = np.fromiter(columns, np.int64, len(columns))
        routes = Routes(np.full(self.width, -1), np.zeros(self.width, np.uint64))
        routes.columns[chosen] = list(columns.values())
        routes.masks[chosen] = self._pending.masks[chosen]
        return self._pending.entries(chosen), routes
