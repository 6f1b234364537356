"""Dealing a long batch out to its columns, with no queue and nothing that threads must share."""

from collections.abc import Iterator

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from sketchcore._kernels import (
    Floats,
    FloatsIn,
    Integers,
    IntegersIn,
    Words,
    WordsIn,
    kernel,
    prefetch,
)
from sketchcore.accumulators._pending import RUN, Loose, fetch_following

_AHEAD_BYTES = 128
# Trays that lay a power of two apart would fill the same few sets of the cache.
_STAGGER = 40


def dealt(
    entries: Loose, trays: NDArray[np.int64], room: int
) -> Iterator[tuple[int, NDArray[np.uint64], NDArray[np.float64]]]:
    """A tray's number, keys and values, whenever it is nearly full, and at the end.

    `trays` has each code's tray, or -1 to pass its entries by. A tray's entries keep their order,
    and must be used before the next are asked for.
    """
    count, stride = int(trays.max()) + 1, room + _STAGGER
    elements, values = np.empty(count * stride, np.uint64), np.empty(count * stride)
    starts = stride * np.arange(count)
    ends, done = starts.copy(), 0
    while done < len(entries.values):
        done = _deal(*entries, trays, done, starts + room, ends, elements, values)
        least = room * 7 // 8 if done < len(entries.values) else 0
        for tray in np.flatnonzero(ends - starts > least).tolist():
            held = slice(tray * stride, int(ends[tray]))
            yield tray, elements[held], values[held]
            ends[tray] = held.start


@kernel
def _deal(
    all_keys: WordsIn,
    all_codes: IntegersIn,
    all_numbers: FloatsIn,
    trays: IntegersIn,
    start: int,
    limits: IntegersIn,
    ends: Integers,
    elements: Words,
    values: Floats,
) -> int:
    """Deal entries from `start` on, until one finds its tray full. Return where that is."""
    last_code = uint64(len(trays) - 1)  # The bound holds even if the caller changes its array.
    chosen, targets = np.empty(RUN, np.uint64), np.empty(RUN, np.uint64)
    for first in range(start, len(all_numbers), RUN):
        run = slice(first, first + RUN)
        keys, codes, numbers = all_keys[run], all_codes[run], all_numbers[run]
        found = uint64(0)
        for i in range(len(numbers)):
            tray = trays[min(uint64(codes[i]), last_code)]
            chosen[found], targets[found] = i, tray
            found += uint64(tray >= 0)
            fetch_following(keys, codes, numbers, i)
        for k in range(found):
            place, target = chosen[k], targets[k]
            slot = ends[target]
            if slot == limits[target]:
                return first + int(np.int64(place))
            ends[target] = slot + 1
            prefetch(uint64(elements.ctypes.data) + uint64(8 * slot + _AHEAD_BYTES))
            prefetch(uint64(values.ctypes.data) + uint64(8 * slot + _AHEAD_BYTES))
            elements[uint64(slot)], values[uint64(slot)] = keys[place], numbers[place]
    return len(all_numbers)
