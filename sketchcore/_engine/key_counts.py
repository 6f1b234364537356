"""A count for each row key, in an open-addressed table: what `intercept="tracked"` keeps."""

import secrets
from typing import Annotated, Self, TypeAlias

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from sketchcore._hashing import scramble
from sketchcore._kernels import (
    Floats,
    Integers,
    IntegersIn,
    Word,
    Words,
    WordsIn,
    array,
    as_one_step,
    inline,
    kernel,
    multiply_wide,
    prefetch,
)

Slots: TypeAlias = Annotated[NDArray[np.int64], array("int64", 2)]

BYTES_A_KEY = 48
_LEAST_SLOTS = 64
_FULLEST = 0.75
_LOOKAHEAD = 16
_KEYS, _PRESENT, _OVERDRAWN = range(3)
_MOVED = -1  # The tally of an old table's keys, which stops an `_add` that a handler has held up.


class KeyCounts:
    """Field elements with nonzero counts. A slot is (element, count), and is free at count 0.

    The table is kept between a third and three quarters full, so a key costs at most 48 bytes.
    """

    def __init__(self) -> None:
        self._slots = np.zeros((_LEAST_SLOTS, 2), np.int64)
        self._tally = np.zeros(3, np.int64)
        # Unknown to whoever picks the keys, so that they cannot be made to pile up.
        self._salt = uint64(secrets.randbits(64))

    def __len__(self) -> int:
        return int(self._tally[_KEYS])

    @property
    def present(self) -> int:
        """How many keys have a positive count."""
        return int(self._tally[_PRESENT])

    @property
    def overdrawn(self) -> int:
        """How many keys have a negative count."""
        return int(self._tally[_OVERDRAWN])

    @property
    def nbytes(self) -> int:
        """The memory of the table."""
        return self._slots.nbytes

    def add(
        self, elements: NDArray[np.uint64], steps: NDArray[np.int64]
    ) -> tuple[NDArray[np.uint64], NDArray[np.float64]]:
        """Add a nonzero step to each key's count. A single step serves for all.

        Returns the keys whose rows came (+1.0) or went (-1.0).
        """
        changed, signs = np.empty(len(elements), np.uint64), np.empty(len(elements))
        done = found = 0
        while True:
            done, found = _add(
                self._slots, self._tally, self._salt, elements, steps, done, changed, signs, found
            )
            if done == len(elements):
                break
            if len(self) >= int(_FULLEST * len(self._slots)):
                self._resize(2 * len(self._slots))
        if len(self._slots) > max(_LEAST_SLOTS, 3 * len(self)):
            self._resize(max(_LEAST_SLOTS, 2 * len(self)))
        return changed[:found], signs[:found]

    def reserve(self, keys: int) -> None:
        """Make room for this many keys at once, instead of by doubling."""
        if keys > _FULLEST * len(self._slots):
            self._resize(2 * keys)

    def absent(self, elements: NDArray[np.uint64]) -> int:
        """How many distinct keys among `elements` have no count."""
        return int(np.count_nonzero(self.get(np.unique(elements)) == 0))

    def get(self, elements: NDArray[np.uint64]) -> NDArray[np.int64]:
        """Each key's count."""
        counts = np.empty(len(elements), np.int64)
        _look_up(self._slots, self._salt, elements, counts)
        return counts

    def largest(self) -> int:
        """The size of the largest count."""
        return _largest(self._slots)

    def items(self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        """The keys and their counts, in no particular order."""
        elements, counts = np.empty(len(self) + 1, np.uint64), np.empty(len(self) + 1, np.int64)
        _gather(self._slots, elements, counts)
        return elements[:-1], counts[:-1]

    def copy(self) -> Self:
        """A table of its own with the same counts."""
        twin = type(self)()
        twin._slots, twin._tally, twin._salt = self._slots.copy(), self._tally.copy(), self._salt
        return twin

    @as_one_step
    def _resize(self, length: int) -> None:
        # A signal's handler may have added keys since the length was chosen.
        slots = np.zeros((max(length, int(len(self) / _FULLEST) + 1), 2), np.int64)
        # The salt changes with the length, or else keys that arrive in the order of a larger
        # copy of this table would all start from its first few slots.
        salt, spent = uint64(secrets.randbits(64)), self._tally
        _rehash(self._slots, slots, salt)
        self._slots, self._tally, self._salt = slots, spent.copy(), salt
        spent[_KEYS] = _MOVED


@inline
def _home(element: Word, salt: Word, length: Word) -> Word:
    return multiply_wide(scramble(element ^ salt), length)[1]


@inline
def _following(slot: Word, length: Word) -> Word:
    return slot + uint64(1) if slot + uint64(1) < length else uint64(0)


@inline
def _find(slots: Slots, salt: Word, element: Word) -> Word:
    """The slot that holds this key, or the free one where it belongs."""
    length = uint64(len(slots))
    slot = _home(element, salt, length)
    while slots[slot, 1] and slots[slot, 0] != int64(element):
        slot = _following(slot, length)
    return slot


@inline
def _fetch(slots: Slots, salt: Word, element: Word) -> None:
    prefetch(uint64(slots.ctypes.data) + uint64(16) * _home(element, salt, uint64(len(slots))))


@inline
def _close_gap(slots: Slots, salt: Word, gap: Word) -> None:
    """Move later keys back into a freed slot, so that no search stops short at it."""
    length = uint64(len(slots))
    slot = _following(gap, length)
    while slots[slot, 1]:
        home = _home(uint64(slots[slot, 0]), salt, length)
        # Unsigned differences wrap, which orders slots by how far behind `slot` they lie.
        if slot - home >= slot - gap:
            slots[gap, 0], slots[gap, 1] = slots[slot, 0], slots[slot, 1]
            slots[slot, 1] = 0
            gap = slot
        slot = _following(slot, length)


@kernel
def _add(
    slots: Slots,
    tally: Integers,
    salt: Word,
    elements: WordsIn,
    steps: IntegersIn,
    start: int,
    changed: Words,
    signs: Floats,
    found: int,
) -> tuple[int, int]:
    """Work from key `start` to the end or a full table. Return how far, and the changes found."""
    if tally[_KEYS] == _MOVED:
        return start, found
    room = int(_FULLEST * len(slots))
    for i in range(start, len(elements)):
        _fetch(slots, salt, elements[min(i + _LOOKAHEAD, len(elements) - 1)])
        slot = _find(slots, salt, elements[i])
        before = slots[slot, 1]
        after = before + steps[min(i, len(steps) - 1)]
        if before > 0 and after > 0:
            slots[slot, 1] = after
            continue
        if before == 0 and tally[_KEYS] >= room:
            return i, found
        slots[slot, 0], slots[slot, 1] = int64(elements[i]), after
        tally[_KEYS] += int(after != 0) - int(before != 0)
        tally[_OVERDRAWN] += int(after < 0) - int(before < 0)
        change = int(after > 0) - int(before > 0)
        if change:
            tally[_PRESENT] += change
            changed[found], signs[found] = elements[i], change
            found += 1
        if after == 0:
            _close_gap(slots, salt, slot)
    return len(elements), found


@kernel
def _rehash(old: Slots, new: Slots, salt: Word) -> None:
    for i in range(len(old)):
        _fetch(new, salt, uint64(old[min(i + _LOOKAHEAD, len(old) - 1), 0]))
        if old[i, 1]:
            slot = _find(new, salt, uint64(old[i, 0]))
            new[slot, 0], new[slot, 1] = old[i, 0], old[i, 1]


@kernel
def _gather(slots: Slots, elements: Words, counts: Integers) -> None:
    """Free slots are written too, to save a branch, so the outputs need one spare place."""
    found = 0
    for i in range(len(slots)):
        elements[found], counts[found] = slots[i, 0], slots[i, 1]
        found += slots[i, 1] != 0


@kernel
def _largest(slots: Slots) -> int:
    largest = 0
    for i in range(len(slots)):
        largest = max(largest, abs(slots[i, 1]))
    return largest


@kernel
def _look_up(slots: Slots, salt: Word, elements: WordsIn, counts: Integers) -> None:
    for i in range(len(elements)):
        counts[i] = slots[_find(slots, salt, elements[i]), 1]
