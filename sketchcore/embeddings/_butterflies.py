"""FJLT-OSE a tile at a time: log₂ s additions an entry, where the entry path takes s."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from sketchcore._compile import Matrix, MatrixIn, Word, WordsIn, kernel
from sketchcore._hashing.polynomial import evaluate
from sketchcore._inputs.matrices import is_sparse
from sketchcore._threads import run, shares
from sketchcore.embeddings._blocks import CodesIn, locate_in_blocks
from sketchcore.embeddings._fjlt_ose import permute, tile_key
from sketchcore.embeddings._products import multiply

if TYPE_CHECKING:
    from sketchcore.embeddings._fjlt_ose import FJLTOSE


def multiply_by_tiles(
    embedding: "FJLTOSE", matrix: Any, elements: NDArray[np.uint64] | None, scale: float
) -> NDArray[np.float64]:
    """As `multiply`. Whole tiles of consecutive keys take the butterflies, and other rows not."""
    shuffle, sparsity = embedding._shuffle, embedding.sparsity
    tile = 1 << shuffle.tile_bits
    n = matrix.shape[0]
    if is_sparse(matrix) or n < tile or (elements is not None and (np.diff(elements) != 1).any()):
        return multiply(embedding, matrix, elements, scale)
    origin = 0 if elements is None else int(elements[0])
    starts = range(-origin % tile, n - tile + 1, tile)

    def add_tiles(share: range) -> NDArray[np.float64]:
        sums = np.zeros((embedding.size, matrix.shape[1]))
        codes = np.empty((sparsity, tile // sparsity), np.uint32)
        for start in starts[share.start : share.stop]:
            keys = np.arange(tile, dtype=np.uint64) + uint64(origin + start)
            locate_in_blocks(keys[::sparsity] // uint64(sparsity), *embedding._layout, 0, codes)
            rows = np.require(matrix[start : start + tile], np.float64, "CA")
            _add_tile(keys, *shuffle, codes, rows, sums)
        return sums

    total, *others = run(add_tiles, shares(len(starts), 1 + 4 * embedding.size // tile))
    for other in others:
        total += other
    total *= scale
    for start, stop in ((0, starts.start), (starts.start + len(starts) * tile, n)):
        if stop > start:
            keys = np.arange(origin + start, origin + stop, dtype=np.uint64)
            total += multiply(embedding, matrix[start:stop], keys, scale)
    return total


@kernel
def _add_tile(
    keys: WordsIn,
    sign_coefficients: WordsIn,
    salt: Word,
    tile_bits: int,
    group_bits: int,
    codes: CodesIn,
    rows: MatrixIn,
    sums: Matrix,
) -> None:
    count, width = rows.shape
    sparsity = 1 << group_bits
    signs, source = np.empty(count, np.uint64), np.empty(count, np.int64)
    evaluate(sign_coefficients, keys, signs)
    key = tile_key(keys[0] >> uint64(tile_bits), salt)
    for i in range(count):
        source[permute(keys[i], key, tile_bits)] = i
    work = np.empty((sparsity, width))
    for group in range(count >> group_bits):
        for place in range(sparsity):
            i = source[group * sparsity + place]
            sign = -1.0 if signs[i] & uint64(1) else 1.0
            for j in range(width):
                work[place, j] = sign * rows[i, j]
        for stage in range(group_bits):
            for place in range(sparsity):
                if not place >> stage & 1:
                    upper, lower = work[place], work[place + (1 << stage)]
                    for j in range(width):
                        upper[j], lower[j] = upper[j] + lower[j], upper[j] - lower[j]
        for block in range(sparsity):
            position = codes[block, group] >> 1
            for j in range(width):
                sums[position, j] += work[block, j]
