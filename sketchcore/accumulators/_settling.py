"""When entries wait, and how threads add them to the planes."""

import abc
import functools
import threading
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore._kernels import Errands, thread_count, uninterrupted
from sketchcore.accumulators._bands import ZERO_FLAG
from sketchcore.accumulators._pending import Loose, Pending, Routes
from sketchcore.accumulators._planes import PlaneTable
from sketchcore.accumulators._sharing import Share, located, share_out
from sketchcore.embeddings import StreamingEmbedding

# Waking a thread can take a millisecond on a virtual machine. So entries are handed over when they
# weigh as much as their planes, within these bounds. More pending would keep a write waiting.
_FEWEST_SETTLED, _AMPLE, _MOST_PENDING = 1 << 16, 1 << 19, 1 << 22


class _Job:
    """Adds some columns' entries. Called again, it adds only those that it has not yet."""

    def __init__(self, sums: "Settler", entries: Pending, share: Share) -> None:
        self._sums: Settler | None = sums
        self._entries, (self._columns, self._blocks) = entries, share
        self._progress: dict[str, NDArray[np.int64]] = {}

    def __call__(self) -> None:
        if sums := self._sums:
            elements, values, spans = self._entries.gather(self._columns)
            spans = self._progress.setdefault("spans", spans)
            sums._add_spans(elements, values[:, None], spans, self._blocks, negate=False)
            self._sums = None  # It is done, and does not keep dropped sums in memory.


class _Flight(NamedTuple):
    """Entries that other threads are adding to the planes."""

    columns: NDArray[np.int64]
    entries: Pending
    jobs: list[_Job]
    errands: Errands


class Settler(abc.ABC):
    """Planes, and the entries that are on their way to them.

    Entries wait until their column is *ripe*, which is when it has enough to be worth
    fetching its planes for, or until a read. So a column with few entries needs no plane. A plane
    that is all zero again is dropped.

    Other threads add the ripe columns while the caller sends more. Whatever uses `_planes` first
    waits for them.

    A signal's handler may use the sums in the middle of any call. So a change is made of single
    kernel calls that append, and of steps taken through `_alone`.
    """

    bands: ClassVar[int]
    cell_bytes: ClassVar[int]
    _scatter: ClassVar[Any]

    def __init__(self, embedding: StreamingEmbedding, planes: PlaneTable) -> None:
        self.embedding = embedding
        self.size = embedding.size
        self.plane_bytes = self.size * self.cell_bytes
        self._table, self._pending = planes, Pending(0)
        self._flight: _Flight | None = None
        self.is_thrifty = False
        """Whether entries are settled as soon as they are ripe, with no spare room to fill."""
        self._ripe = max(1, self.plane_bytes // 32)
        self._settling = threading.RLock()

    @property
    def _planes(self) -> PlaneTable:
        """The planes, once no other thread is adding to them."""
        self._wait()
        return self._table

    @property
    def width(self) -> int:
        """How many columns there are."""
        return len(self._table.columns)

    @property
    def plane_count(self) -> int:
        """How many planes there are now."""
        return self._table.count

    @property
    def pending_bytes(self) -> int:
        """The memory of the entries that wait, which `settle` gives back."""
        return self._pending.nbytes

    @property
    def settled_bytes(self) -> int:
        """The most that the planes can take after `settle`."""
        return int(np.bitwise_count(self.masks()).sum()) * self.plane_bytes

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        return self.plane_count * self.plane_bytes + self.pending_bytes

    def widen(self, width: int) -> None:
        """Make room for `width` columns in all."""
        if width > self.width:
            self._planes.widen(width)
            self._pending.widen(width)

    def masks(self) -> NDArray[np.uint64]:
        """For each column, the bands in which it has planes, or will after `settle`."""
        return self._table.masks | self.needed(self._pending.masks)

    def needed(self, masks: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """The masks of the planes that values in these bands are added to."""
        masks = masks & np.uint64(ZERO_FLAG - 1)
        return masks if self.bands > 1 else np.minimum(masks, np.uint64(1))

    def dense(self, more: int = 0) -> NDArray[np.bool_]:
        """The columns that have planes, or would be ripe with `more` entries."""
        return np.logical_or(self._pending.counts >= self._ripe - more, self._table.masks)

    def settle(self) -> None:
        """Add all that is pending to the planes."""

        def empty() -> None:
            self._settle(self._pending.counts > 0)
            self._replace_pending(Pending(self.width))

        if self._pending.capacity:
            self._alone(empty)

    @abc.abstractmethod
    def _reserve(self, additions: int) -> None:
        """Make sure that no cell can overflow in this many more additions."""

    def _alone(self, step: Callable[[], object], after: Errands | None = None) -> None:
        """Take a step that no reader can come between, be it a thread or a signal's handler."""

        def locked() -> object:
            with self._settling:
                return step()

        uninterrupted(locked, after)

    def _unsettled(self, step: Callable[[], None]) -> None:
        """Take a step during which no reader settles. With nothing pending, none would."""
        if self._pending.capacity:
            self._alone(step)
        else:
            step()

    def _replace_pending(self, pending: Pending) -> None:
        self._pending.close()
        self._pending = pending

    def _queue(self, entries: Loose, routes: Routes, negate: bool) -> None:
        count, done = len(entries.values), 0
        while count and (done := self._pending.append(entries, routes, negate, done)) < count:
            # A change is alone, so it may help with those in flight before it has the lock.
            flying = self._flight.errands if self._flight else None
            self._alone(functools.partial(self._make_room, count - done), after=flying)

    def _make_room(self, wanted: int) -> Errands | None:
        """Free what the threads have added, and hand them the ripe columns. Or else take more."""
        pending, was_busy = self._pending, bool(self._flight)
        counts = pending.counts
        ripe, is_full = counts >= self._ripe, pending.capacity >= _MOST_PENDING
        ready, least = int(counts[ripe].sum()), self._ripe * int(ripe.sum())
        enough = least if self.is_thrifty else max(least, min(2 * least, _AMPLE))
        if ready >= max(_FEWEST_SETTLED, enough, counts.sum() // 2):
            lacks_room = not was_busy and pending.capacity <= 2 * enough
            if lacks_room and not self.is_thrifty and thread_count() > 1:
                pending.enlarge(min(ready, _MOST_PENDING - pending.capacity))  # To fill meanwhile.
            return self._hand_over(ripe, wait=False)
        if was_busy:
            self._land()
        elif is_full:
            self._settle(counts > 0)
        else:
            more = max(pending.capacity, min(1 << wanted.bit_length(), _FEWEST_SETTLED))
            pending.enlarge(min(more, _MOST_PENDING - pending.capacity))
        return None

    def _settle(self, chosen: NDArray[np.bool_], *, wait: bool = True) -> None:
        """Have these columns' entries added, after those that are in flight."""
        if self._flight or self._pending.counts[chosen].any():
            self._alone(lambda: self._hand_over(chosen, wait))

    def _hand_over(self, chosen: NDArray[np.bool_], wait: bool) -> Errands | None:
        counts = self._pending.counts
        if not len(columns := np.flatnonzero(chosen & (counts > 0))):
            self._land()
            return None
        shares, threads = share_out(columns, counts[columns], self.embedding.sparsity)
        self._land()
        self._reserve(int(counts[columns].max()))
        self._table.open(columns, self.needed(self._pending.masks[columns]))
        entries, waits = self._pending.detach(columns), wait or threads == 1
        jobs = [_Job(self, entries, share) for share in shares]
        errands = Errands(jobs, helpers=threads - 1 if waits else threads - 2)
        self._flight = _Flight(columns, entries, jobs, errands)
        if waits:
            self._land()
        return None if waits else errands

    def _wait(self) -> None:
        if self._flight:
            self._alone(self._land)

    def _land(self) -> None:
        """Help with the entries in flight, until all are in the planes."""
        if flight := self._flight:
            flight.errands.finish()
            for job in flight.jobs:
                job()  # One that failed, or that a signal stopped, goes on from where it was.
            self._pending.reclaim(flight.entries, flight.columns)
            self._flight = None
            self._table.drop_empty(flight.columns)

    def _open(self, routes: Routes, additions: int) -> None:
        """Get these columns ready for additions that do not wait."""
        used = routes.masks != 0
        chosen = np.zeros(self.width, np.bool_)
        chosen[routes.columns[used]] = True
        self._settle(chosen)
        self._reserve(additions)
        self._planes.open(routes.columns[used], self.needed(routes.masks[used]))

    def _add_spans(
        self,
        elements: NDArray[np.uint64],
        values: NDArray[np.float64],
        spans: NDArray[np.int64],
        blocks: range,
        *,
        negate: bool,
    ) -> None:
        where, table = (blocks.start, self.size // self.embedding.sparsity), self._table.addresses
        for part, places in located(self.embedding, elements, blocks):
            self._scatter(places, *where, values[part], part.start, spans, table, negate)
