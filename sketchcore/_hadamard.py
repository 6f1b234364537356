"""The fast Walsh-Hadamard transform: iterative, three stages a pass, and blocked for the cache."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore._compile import FloatsIn, Matrix, inline, kernel, reducing_kernel
from sketchcore._errors import InputError
from sketchcore._inputs.arguments import flag
from sketchcore._inputs.matrices import as_matrix, is_sparse, require_finite
from sketchcore._lanes import (
    LANES,
    address_of,
    hadamard_across,
    load,
    load_first,
    store,
    store_first,
)
from sketchcore._threads import run, shares

_LEAST_THREADED = 1 << 18
# The sum of all sizes bounds every partial sum. The margin is for its own rounding.
_SAFE_TOTAL = 1e308


def hadamard(x: Any, *, normalize: bool = False, in_place: bool = False) -> NDArray[np.float64]:
    """H x in float64, for a vector or a matrix whose number of rows n is a power of two.

    H is Sylvester's matrix of ±1, as `scipy.linalg.hadamard(n)` gives it. With `normalize` it is
    divided by √n, and is then its own inverse. With `in_place`, x must be a writable, C-ordered
    float64 array; it is overwritten and returned.
    """
    normalize, in_place = flag("normalize", normalize), flag("in_place", in_place)
    matrix, is_vector = as_matrix(x, "x")
    n = matrix.shape[0]
    if n & (n - 1) or not n:
        wanted = 1 << max(n - 1, 0).bit_length()
        raise InputError(f"x has {n} rows, which is not a power of two; pad it to {wanted}")
    if in_place:
        if not (isinstance(x, np.ndarray) and x.dtype == np.float64 and x.flags.carray):
            raise InputError("in_place needs x to be a writable, C-ordered float64 array")
        rows = matrix
    else:
        matrix = matrix.toarray() if is_sparse(matrix) else matrix
        rows = np.empty(matrix.shape)
    parts = shares(8, 1) if n >= 64 and rows.size >= _LEAST_THREADED else [range(8)]

    def take(part: range) -> float:
        span = slice(n * part.start // 8, n * part.stop // 8)
        if not in_place:
            with np.errstate(over="ignore"):
                rows[span] = matrix[span]
        return _total_size(rows[span].reshape(-1))

    if not sum(run(take, parts)) < _SAFE_TOTAL:
        require_finite(matrix, "x")
        trial = rows.copy()
        transform(trial)
        if not np.isfinite(trial).all():
            raise InputError("the transform overflows float64; scale x down")
    if len(parts) == 1:
        transform(rows)
    else:
        _transform_in_threads(rows, parts)
    if normalize:
        rows /= math.sqrt(n)
    result: NDArray[np.float64] = x if in_place else rows[:, 0] if is_vector else rows
    return result


def _transform_in_threads(rows: NDArray[np.float64], parts: list[range]) -> None:
    """Transform each eighth of the rows, and then across the eighths."""
    eighths = rows.reshape(8, len(rows) // 8, -1)
    run(lambda part: [transform(eighths[index]) for index in part], parts)
    flat = rows.reshape(8, -1)
    run(lambda span: _across_eight(flat, span.start, span.stop), shares(flat.shape[1], LANES))


@reducing_kernel
def _total_size(cells: FloatsIn) -> float:
    total = 0.0
    for i in range(len(cells)):
        total += abs(cells[i])
    return total


@inline
def _four(a: Any, b: Any, c: Any, d: Any) -> Any:
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@inline
def butterfly(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
    """The Hadamard transform of eight values."""
    a, b, c, d = _four(a, b, c, d)
    e, f, g, h = _four(e, f, g, h)
    return a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inline
def _eight_at(at: int, gap: int, count: int) -> None:
    """Three stages on `count` lanes of eight rows that are `gap` bytes apart."""
    results = butterfly(
        load_first(at, count),
        load_first(at + gap, count),
        load_first(at + 2 * gap, count),
        load_first(at + 3 * gap, count),
        load_first(at + 4 * gap, count),
        load_first(at + 5 * gap, count),
        load_first(at + 6 * gap, count),
        load_first(at + 7 * gap, count),
    )
    for row in range(8):
        store_first(at + row * gap, count, results[row])


@inline
def _three_stages(at: int, gap: int, width: int) -> None:
    end = at + 8 * (width & -LANES)
    while at < end:
        _eight_at(at, gap, LANES)
        at += 8 * LANES
    if width % LANES:
        _eight_at(at, gap, width % LANES)


@inline
def _last_stages(at: int, height: int, width: int) -> None:
    """The transform of two or four rows."""
    gap = 8 * width
    for column in range(0, width, LANES):
        count, first = min(LANES, width - column), at + 8 * column
        a, b = load_first(first, count), load_first(first + gap, count)
        if height == 2:
            a, b = a + b, a - b
        else:
            c, d = load_first(first + 2 * gap, count), load_first(first + 3 * gap, count)
            a, b, c, d = _four(a, b, c, d)
            store_first(first + 2 * gap, count, c)
            store_first(first + 3 * gap, count, d)
        store_first(first, count, a)
        store_first(first + gap, count, b)


@inline
def _five_stages(at: int) -> None:
    """The transform of 32 adjacent numbers."""
    results = butterfly(
        load(at),
        load(at + 32),
        load(at + 64),
        load(at + 96),
        load(at + 128),
        load(at + 160),
        load(at + 192),
        load(at + 224),
    )
    for row in range(8):
        store(at + 32 * row, hadamard_across(results[row]))


@inline
def transform_at(start: int, height: int, width: int) -> None:
    """Transform the C-ordered matrix at an address, in place.

    Each group of eight blocks is combined as soon as its last block is done, so that all but the
    top passes find their data in the cache, whatever its size.
    """
    is_vector = width == 1 and height >= 256
    if is_vector:
        height, width = height // 32, 32
    span = 1
    for done in range(8, height + 1, 8):
        end = start + 8 * done * width
        if is_vector:
            for row in range(8):
                _five_stages(end - 2048 + 256 * row)
        span = 1
        while not done & (8 * span - 1):
            _three_stages(end - 64 * span * width, 8 * span * width, span * width)
            span *= 8
    if span < height:
        _last_stages(start, height // span, span * width)


@kernel
def transform(rows: Matrix) -> None:
    """Replace the rows, a power of two of them, by H times them."""
    transform_at(address_of(rows), rows.shape[0], rows.shape[1])


@kernel
def _across_eight(rows: Matrix, start: int, stop: int) -> None:
    _three_stages(address_of(rows) + 8 * start, 8 * rows.shape[1], stop - start)
