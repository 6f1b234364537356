"""The keys that had events in one tracked period, and how many each had."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketchcore._engine.timelines.sorted_counts import NO_COUNTS, Counts, counted, joined, summed

_LEAST_RECENT, _AMPLE_RECENT = 4096, 1 << 20


class KeyLog:
    """Sorted keys with their counts, and the keys of the events since then.

    A period is only ever added to a window whole, so it needs no table to look keys up in. Its
    arrays never change, and copies share them.
    """

    def __init__(self, counts: Counts = NO_COUNTS) -> None:
        self._counts = counts
        self._recent: list[NDArray[np.uint64]] = []
        """Each is a key times two, plus one for a retraction."""
        self._recent_events = 0
        self.largest = int(np.abs(counts[1]).max(initial=0))
        """No count is larger in size."""

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        return 16 * len(self._counts[0]) + 8 * self._recent_events

    def record(self, elements: NDArray[np.uint64], negate: bool, is_thrifty: bool) -> None:
        """Note an event, or a retraction, for each key.

        Unless it is thrifty, a log of many keys takes up to 8 MiB more, to be sorted less often.
        """
        marked = elements << np.uint64(1)
        if negate:
            marked |= np.uint64(1)
        # Joining neighbours of like size keeps the arrays few, however small the batches are.
        kept = len(self._recent)
        while kept and len(self._recent[kept - 1]) <= min(len(marked), _LEAST_RECENT):
            kept -= 1
            marked = np.concatenate([self._recent[kept], marked])
        self._recent[kept:] = [marked]  # At once, so that Ctrl-C loses no earlier key.
        self._recent_events += len(elements)
        self.largest += len(elements)
        keys = len(self._counts[0])
        ample = 0 if is_thrifty else min(16 * keys, _AMPLE_RECENT)
        if self._recent_events > max(_LEAST_RECENT, 4 * keys, ample):
            self.compact()

    def merge(self, other: Self, negate: bool) -> None:
        """Add another log's counts, or take them away."""
        keys, counts = other.items()
        self._replace(summed(self.items(), (keys, -counts if negate else counts)))

    def compact(self) -> None:
        """Keep each key once."""
        if self._recent:
            self._replace(self.items())

    def items(self) -> Counts:
        """The keys, rising, and their nonzero counts."""
        if not self._recent:
            return self._counts
        return summed(self._counts, counted(np.concatenate(self._recent)))

    def copy(self) -> Self:
        """A log of its own with the same counts."""
        twin = type(self)()
        vars(twin).update(vars(self), _recent=list(self._recent))
        return twin

    def _replace(self, counts: Counts) -> None:
        vars(self).update(vars(type(self)(counts)))


def steps_of(logs: Sequence[KeyLog]) -> Iterator[Counts]:
    """Keys and steps that add up to the counts of all these logs."""
    long = [log._counts for log in logs if len(log._counts[0]) > _LEAST_RECENT]
    short = [log._counts for log in logs if 0 < len(log._counts[0]) <= _LEAST_RECENT]
    if long:
        yield summed(*long)
    if short:
        yield joined(short)
    for log in logs:
        if log._recent:
            yield _unmarked(np.concatenate(log._recent))


def _unmarked(marked: NDArray[np.uint64]) -> Counts:
    steps = (marked & np.uint64(1)).view(np.int64)
    steps *= -2
    steps += 1
    return marked >> np.uint64(1), steps
