"""Entries that wait to be added, so that each plane is fetched once for thousands of them."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from sketchcore._kernels import (
    Floats,
    FloatsIn,
    Integers,
    IntegersIn,
    Word,
    Words,
    WordsIn,
    array,
    bits_of,
    float_of,
    inline,
    kernel,
    load_64,
    prefetch,
)
from sketchcore.accumulators._bands import ZERO_FLAG

Chunks: TypeAlias = Annotated[NDArray[np.uint64], array("uint64", 2)]
Chains: TypeAlias = Annotated[NDArray[np.int64], array("int64", 2)]

RUN = 256
"""Entries that are sorted out together."""

_CHUNK, _CHUNKS_AHEAD, _NONE = 32, 8, -1
_FIRST, _LENGTH = range(2)
_SPARE = uint64(2**64 - 1)
_BANDS_ALONE = uint64(ZERO_FLAG - 1)


class Loose(NamedTuple):
    """Entry i adds `values[i]` at the key `elements[i]`, in the column that `codes[i]` stands for.

    Without `Routes` beside it, a code is the column's own number.
    """

    elements: NDArray[np.uint64]
    codes: NDArray[np.int64]
    values: NDArray[np.float64]

    def part(self, selection: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Loose":
        """Some of the entries."""
        return Loose(self.elements[selection], self.codes[selection], self.values[selection])


class Routes(NamedTuple):
    """For each code, its column, and the mask of the bands of its values: 0 if it is not used."""

    columns: NDArray[np.int64]
    masks: NDArray[np.uint64]


class Pending:
    """A chain of chunks for each column, which keeps its entries in order as float64 sums need.

    All chunks lie in one array. A chunk's link leads to the next in its chain, or of the free
    ones, and the last link to the first free chunk.
    """

    def __init__(self, width: int) -> None:
        self._store = np.empty((0, 2 * _CHUNK), np.uint64), np.array([_NONE])
        self._chains = np.zeros((width, 2), np.int64)
        self._cursors = np.zeros(width, np.int64)  # The slot after each column's last entry.
        self.masks = np.zeros(width, np.uint64)
        """The bands of each column's entries."""

    @property
    def counts(self) -> NDArray[np.int64]:
        """How many entries each column has."""
        return _CHUNK * self._chains[:, _LENGTH] - -self._cursors % _CHUNK

    @property
    def capacity(self) -> int:
        """How many entries its chunks can hold."""
        return _CHUNK * len(self._store[0])

    @property
    def nbytes(self) -> int:
        """The memory of the chunks."""
        return len(self._store[0]) * (16 * _CHUNK + 8)

    def widen(self, width: int) -> None:
        """Make room for `width` columns in all."""
        arrays = [widened(each, width) for each in (self._chains, self._cursors, self.masks)]
        store = self._store[0], self._store[1].copy()
        self.close()
        self._store, (self._chains, self._cursors, self.masks) = store, arrays

    def enlarge(self, entries: int) -> None:
        """Add free chunks for this many entries."""
        (old, links), more = self._store, -(-entries // _CHUNK)
        if more:
            chunks = np.empty((len(old) + more, 2 * _CHUNK), np.uint64)
            chunks[: len(old)] = old
            new_links = np.arange(len(old) + 1, len(chunks))
            store = chunks, np.concatenate([links[:-1], new_links, [links[-1], len(old)]])
            cursors = self._cursors.copy()
            self.close()
            self._store, self._cursors = store, cursors

    def close(self) -> None:
        """Leave no room in these arrays, for an `append` that a signal's handler has held up."""
        self._store[1][-1], self._cursors[:] = _NONE, 0

    def inherit(self, spent: "Pending") -> None:
        """Take the chunks of one that will not be used again, unless this has some."""
        if spent.capacity and not self.capacity:
            chunks = spent._store[0]
            self._store = chunks, np.append(np.arange(1, len(chunks)), [_NONE, 0])

    def append(self, entries: Loose, routes: Routes, negate: bool, start: int) -> int:
        """Take entries from `start` on, but not their zeros. Return where the room ran out."""
        ours = (*self._store, self._chains, self._cursors, self.masks)
        return _append(*(*entries, *routes, *ours, negate, start))

    def hold(self, entries: Loose, routes: Routes) -> None:
        """Take all these entries, in just as many new chunks as they fill."""
        if len(entries.values):
            self.enlarge(int((-(-np.bincount(entries.codes) // _CHUNK)).sum()) * _CHUNK)
            self.append(entries, routes, negate=False, start=0)

    def gather(
        self, columns: NDArray[np.int64]
    ) -> tuple[NDArray[np.uint64], NDArray[np.float64], NDArray[np.int64]]:
        """The keys and values of these columns, a column after another, and their `Spans`."""
        spans = np.empty((len(columns), 4), np.int64)
        room = _CHUNK * sum(self._chains[columns, _LENGTH].tolist())
        elements, values = np.empty(room, np.uint64), np.empty(room)
        count = _gather(*self._store, self._chains, self._cursors, columns, elements, values, spans)
        return elements[:count], values[:count], spans

    def entries(self, columns: NDArray[np.int64]) -> Loose:
        """A copy of these columns' entries, a column after another."""
        elements, values, spans = self.gather(columns)
        return Loose(elements, columns.repeat(spans[:, 3] - spans[:, 2]), values)

    def detach(self, columns: NDArray[np.int64]) -> "Pending":
        """Give up these columns' entries, to a twin that another thread may `gather` them from.

        Their chunks stay in use until `reclaim`.
        """
        twin = Pending(0)  # `copy.copy` fails while Python exits.
        twin._store = self._store
        twin._chains, twin._cursors = self._chains.copy(), self._cursors.copy()
        self._chains[columns] = self._cursors[columns] = self.masks[columns] = 0
        return twin

    def reclaim(self, twin: "Pending", columns: NDArray[np.int64]) -> None:
        """Free the chunks of detached columns, each of which had some."""
        links, firsts = self._store[1], twin._chains[columns, _FIRST]
        links[(twin._cursors[columns] - 1) // _CHUNK] = np.append(firsts[1:], links[-1])
        links[-1] = firsts[0]


def widened(rows: NDArray[Any], width: int) -> NDArray[Any]:
    """An array with rows of zeros added, up to `width` in all."""
    return np.concatenate([rows, np.zeros((width - len(rows), *rows.shape[1:]), rows.dtype)])


def netted(entries: Loose) -> Loose:
    """Entries in an order of their own, without those that cancel one another."""
    if not len(entries.values):
        return entries
    sizes = Loose(entries.elements, entries.codes, np.abs(entries.values))
    order = np.lexsort((sizes.values, sizes.elements, sizes.codes))
    sizes = sizes.part(order)
    changes = np.logical_or.reduce([field[1:] != field[:-1] for field in sizes])
    firsts = np.flatnonzero(np.concatenate([[True], changes]))
    times = np.add.reduceat(np.where(entries.values[order] < 0, -1, 1), firsts)
    left = sizes.part(firsts.repeat(np.abs(times)))
    return left._replace(values=left.values * np.sign(times).repeat(np.abs(times)))


@inline
def fetch_following(keys: WordsIn, codes: IntegersIn, numbers: FloatsIn, i: int) -> None:
    """Fetch the run after this one, a line at a time. The processor's own guess ends at a page."""
    if not i & 7:
        prefetch(uint64(keys.ctypes.data) + uint64(8 * (i + RUN)))
        prefetch(uint64(codes.ctypes.data) + uint64(8 * (i + RUN)))
        prefetch(uint64(numbers.ctypes.data) + uint64(8 * (i + RUN)))


@inline
def _fetch(chunks: Word, chunk: Any) -> None:
    for offset in range(0, 16 * _CHUNK, 64):
        prefetch(chunks + uint64(16 * _CHUNK * chunk + offset))


@inline
def _lengthen(links: Integers, chains: Chains, column: Word, cursor: Word) -> Word:
    """Move a free chunk to the end of a column's chain, and return its first slot."""
    new = links[-1]
    links[-1] = links[new]
    if chains[column, _LENGTH]:
        links[(cursor - uint64(1)) // uint64(_CHUNK)] = new
    else:
        chains[column, _FIRST] = new
    chains[column, _LENGTH] += 1
    return uint64(new * _CHUNK)


@kernel
def _append(
    elements: WordsIn,
    codes: IntegersIn,
    values: FloatsIn,
    columns: IntegersIn,
    masks: WordsIn,
    chunks: Chunks,
    links: Integers,
    chains: Chains,
    cursors: Integers,
    held_masks: Words,
    negate: bool,
    start: int,
) -> int:
    # The bounds hold even if the caller changes its arrays while we work.
    last_code, last_column = uint64(len(columns) - 1), uint64(len(chains) - 1)
    for code in range(len(columns)):
        held_masks[min(uint64(columns[code]), last_column)] |= masks[code] & _BANDS_ALONE
    flip, cells = uint64(negate) << uint64(63), chunks.reshape(-1)
    slots = np.empty(RUN, np.uint64)
    for first in range(start, len(values), RUN):
        run = slice(first, first + RUN)
        keys, run_codes, numbers = elements[run], codes[run], values[run]
        # Slots are found first and filled after, or each store would hold up the next count.
        found = 0
        for i in range(len(numbers)):
            slots[i] = _SPARE
            fetch_following(keys, run_codes, numbers, i)
            if numbers[i] != 0:
                column = min(uint64(columns[min(uint64(run_codes[i]), last_code)]), last_column)
                slot = uint64(cursors[column])
                if not slot & uint64(_CHUNK - 1):
                    if links[-1] == _NONE:
                        break
                    slot = _lengthen(links, chains, column, slot)
                    _fetch(uint64(chunks.ctypes.data), links[-1])
                cursors[column], slots[i] = slot + uint64(1), slot
            found += 1
        for i in range(found):
            if slots[i] != _SPARE:
                cells[uint64(2) * slots[i]] = keys[i]
                cells[uint64(2) * slots[i] + uint64(1)] = bits_of(numbers[i]) ^ flip
        if found < len(numbers):
            return first + found
    return len(values)


@kernel
def _gather(
    chunks: Chunks,
    links: Integers,
    chains: Chains,
    cursors: Integers,
    columns: IntegersIn,
    elements: Words,
    values: Floats,
    spans: Chains,
) -> int:
    """Whole chunks are copied, and the next column overwrites what a last one had to spare."""
    end, pairs = 0, uint64(chunks.ctypes.data)
    for k in range(len(columns)):
        column, start = columns[k], end
        chunk = coming = chains[column, _FIRST]
        for _ in range(_CHUNKS_AHEAD):
            coming = links[coming]
        for _ in range(chains[column, _LENGTH]):
            _fetch(pairs, coming)
            for i in range(_CHUNK):
                pair = pairs + uint64(16 * (_CHUNK * chunk + i))
                elements[uint64(end + i)] = load_64(pair)
                values[uint64(end + i)] = float_of(load_64(pair + uint64(8)))
            # The bound holds even if a signal's handler has had the chain reclaimed.
            chunk, coming, end = max(links[chunk], 0), links[coming], end + _CHUNK
        end -= -cursors[column] % _CHUNK
        spans[k, 0], spans[k, 1], spans[k, 2], spans[k, 3] = column, 0, start, end
    return end
