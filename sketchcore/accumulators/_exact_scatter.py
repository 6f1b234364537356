"""Adding a column's entries to its planes of 128-bit integers: where an update spends its time."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from sketchcore._kernels import (
    Floats,
    FloatsIn,
    Word,
    Words,
    WordsIn,
    add_pair_at,
    add_wide,
    add_wide_at,
    array,
    bits_of,
    float_of,
    inline,
    kernel,
    load_64,
    prefetch,
)
from sketchcore.accumulators._bands import LOWEST_EXPONENT, WIDTH, Cells, decompose
from sketchcore.accumulators._exact_kernels import negated
from sketchcore.accumulators._planes import Addresses
from sketchcore.accumulators._sharing import Spans
from sketchcore.embeddings import CodesIn

BlockCodes: TypeAlias = Annotated[NDArray[np.uint32], array("uint32", readonly=True)]

# A value is two limbs of this many bits, so that an int64 holds the sum of a run's limbs.
_LIMB = 48
_BAND_RANGE, _LIMB_RANGE = 2.0**WIDTH, 2.0**_LIMB
_RUN = 3 << 12
_AHEAD, _CLEAR_LEAD = 48, 8
_ZERO, _ONE = uint64(0), uint64(1)
# Adding this rounds a float below 2**51 to an integer, which the sum's low bits then hold.
_ROUNDER = 1.5 * 2.0**52


@inline
def _usual_band(numbers: FloatsIn) -> Word:
    """The band of most of the first few nonzero values, by Boyer and Moore's vote."""
    leader, lead = _ZERO, 0
    for i in range(len(numbers)):
        if numbers[i] != 0:
            band = decompose(numbers[i])[0]
            leader = leader if lead else band
            lead += 1 if band == leader else -1
            if lead == _CLEAR_LEAD:
                break
    return leader


@inline
def _stage_limbs(numbers: Floats, band: Word, negate: bool, addends: Words) -> int:
    """Move the values of a band to `addends`: two limbs, and their negatives. Count the others.

    Scaling by a power of two is exact, and so is taking the nearest integer off a float.
    """
    least = float_of((uint64(WIDTH) * band - uint64(9)) << uint64(52))
    scale = float_of(uint64(1023 - LOWEST_EXPONENT - _LIMB - WIDTH * int64(band)) << uint64(52))
    scale, others = -scale if negate else scale, 0
    for i in range(len(numbers)):
        number = numbers[i]
        inside = (abs(number) >= least) & (abs(number) < least * _BAND_RANGE)
        scaled, left = number * scale if inside else 0.0, 0.0 if inside else number
        whole = scaled + _ROUNDER
        fraction = (scaled - (whole - _ROUNDER)) * _LIMB_RANGE + _ROUNDER
        lower, upper = bits_of(fraction) - bits_of(_ROUNDER), bits_of(whole) - bits_of(_ROUNDER)
        addends[4 * i], addends[4 * i + 1] = lower, upper
        addends[4 * i + 2], addends[4 * i + 3] = _ZERO - lower, _ZERO - upper
        numbers[i] = left
        others += left != 0
    return others


@inline
def _add_limbs(
    codes: BlockCodes, first_cell: int, addends: Word, limbs: Words, plane: Word
) -> None:
    """Sum one block's staged limbs in `limbs`, which begin and end as zeros, and add them."""
    first = uint64(16 * first_cell)
    origin = uint64(limbs.ctypes.data) - first
    for i in range(len(codes)):
        code = uint64(codes[i])
        source = addends + uint64(32 * i) + ((code & _ONE) << uint64(4))
        add_pair_at(origin + ((code >> _ONE) << uint64(4)), source)
    for i in range(len(limbs) // 2):
        lower, upper = limbs[2 * i], int64(limbs[2 * i + 1])
        low, high = uint64(upper << _LIMB), uint64(upper >> (64 - _LIMB))
        low, high = add_wide(low, high, lower, uint64(int64(lower) >> 63))
        add_wide_at(plane + first + uint64(16 * i), low, high)
        limbs[2 * i], limbs[2 * i + 1] = _ZERO, _ZERO


@inline
def _add_wide(codes: BlockCodes, chosen: WordsIn, planes: WordsIn, addends: Word) -> None:
    """Add the staged 128-bit values of the chosen entries, fetching each cell a little early."""
    for k in range(len(chosen) + _AHEAD):
        if k < len(chosen):
            prefetch(planes[k] + (uint64(codes[chosen[k]]) << uint64(3)))
        if k >= _AHEAD:
            late = uint64(k - _AHEAD)
            code = uint64(codes[chosen[late]])
            source = addends + uint64(32) * late + ((code & _ONE) << uint64(4))
            cell = planes[late] + ((code >> _ONE) << uint64(4))
            add_wide_at(cell, load_64(source), load_64(source + uint64(8)))


@kernel
def scatter(
    places: CodesIn,
    first_block: int,
    buckets: int,
    values: Cells,
    offset: int,
    spans: Spans,
    table: Addresses,
    negate: bool,
) -> None:
    """Add each span's values, with their signs, at their places. See `Spans`.

    Where a run has more values than a block has cells, those of its usual band are first summed
    as limbs: with no carry, in one vector instruction, and in the first cache.
    """
    room = min(_RUN, len(values))
    all_numbers, addends = np.empty(room), np.empty(4 * room, np.uint64)
    others, planes = np.empty(room, np.uint64), np.empty(room, np.uint64)
    limbs = np.empty(2 * buckets if buckets < room else 0, np.uint64)
    for i in range(len(limbs)):
        limbs[i] = _ZERO
    for span in range(len(spans)):
        column, stop = spans[span, 0], min(spans[span, 3] - offset, len(values))
        first = max(spans[span, 2] - offset, 0)
        spans[span, 2] = offset + max(first, stop)
        beyond = max(0, stop - first - 1)
        step = 1 + beyond // (1 + beyond // _RUN)  # Equal runs: each costs a pass over the plane.
        for start in range(first, stop, step):
            numbers, source = all_numbers[: min(step, stop - start)], uint64(spans[span, 1])
            count = left = len(numbers)
            for i in range(count):
                numbers[i] = values[uint64(start + i), source]
            band = _usual_band(numbers) if count > buckets else _ZERO
            if band:  # The lowest band's scale is no float.
                left = _stage_limbs(numbers, band, negate, addends)
                for block in range(len(places)):
                    codes, cell = (
                        places[block][start : start + count],
                        buckets * (first_block + block),
                    )
                    _add_limbs(codes, cell, uint64(addends.ctypes.data), limbs, table[column, band])
            found = 0
            for i in range(count if left else 0):
                others[found] = i
                found += numbers[i] != 0
            for k in range(found):
                band, low, high, sign = decompose(numbers[others[k]])
                planes[k], sign = table[column, band], sign ^ uint64(negate)
                addends[4 * k], addends[4 * k + 1] = negated(low, high, sign)
                addends[4 * k + 2], addends[4 * k + 3] = negated(low, high, sign ^ _ONE)
            for block in range(len(places) if found else 0):
                _add_wide(
                    places[block][start:], others[:found], planes, uint64(addends.ctypes.data)
                )
