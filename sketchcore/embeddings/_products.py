"""ΠA and ΠᵀY for the sparse families, a run of rows at a time. Memory does not grow with n."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sketchcore._compile import FloatsIn, IntegersIn, Matrix, MatrixIn, kernel
from sketchcore._inputs.matrices import is_sparse
from sketchcore._threads import run, shares
from sketchcore.embeddings._blocks import CodesIn

if TYPE_CHECKING:
    from sketchcore.embeddings._streaming import StreamingEmbedding

_CELLS_A_RUN = 1 << 18


def multiply(
    embedding: "StreamingEmbedding", matrix: Any, elements: NDArray[np.uint64] | None, scale: float
) -> NDArray[np.float64]:
    """The signed sums of the rows of a dense or sparse matrix, times `scale`."""
    width = matrix.shape[1]
    entries = matrix.tocoo() if is_sparse(matrix) else None

    def add_share(share: range) -> NDArray[np.float64]:
        sums = np.zeros((embedding.size, width))
        for part in _runs(share, embedding.sparsity + (width if entries is None else 0)):
            if entries is None:
                keys = np.arange(part.start, part.stop) if elements is None else elements[part]
                rows = np.require(matrix[part], np.float64, "CA")
                _add_rows(_codes(embedding, keys), rows, sums)
            else:
                keys = entries.row[part] if elements is None else elements[entries.row[part]]
                columns = entries.col[part].astype(np.int64)
                values = entries.data[part].astype(np.float64)
                _add_entries(_codes(embedding, keys), columns, values, sums)
        return sums

    if entries is None:
        parts = shares(len(matrix), 4 * embedding.size)
    else:
        parts = shares(entries.nnz, embedding.size * max(width, 8))
    total, *others = run(add_share, parts)
    for other in others:
        total += other
    total *= scale
    return total


def multiply_transposed(
    embedding: "StreamingEmbedding", sketch: NDArray[np.float64], n: int
) -> NDArray[np.float64]:
    """ΠᵀY for keys 0 to n - 1."""
    product = np.zeros((n, sketch.shape[1]))

    def fill(share: range) -> None:
        for part in _runs(share, embedding.sparsity):
            codes = _codes(embedding, np.arange(part.start, part.stop))
            _gather_rows(codes, sketch, embedding._scale, product[part])

    run(fill, shares(n, 1 << 14))
    return product


def _runs(share: range, cells_a_row: int) -> Iterator[slice]:
    step = max(1, _CELLS_A_RUN // cells_a_row)
    return (slice(start, min(start + step, share.stop)) for start in share[::step])


def _codes(embedding: "StreamingEmbedding", keys: Any) -> NDArray[np.uint32]:
    codes = np.empty((embedding.sparsity, len(keys)), np.uint32)
    embedding._locate(keys.astype(np.uint64, copy=False), 0, codes)
    return codes


@kernel
def _add_rows(codes: CodesIn, rows: MatrixIn, sums: Matrix) -> None:
    for i in range(len(rows)):
        for block in range(len(codes)):
            position, sign = codes[block, i] >> 1, 1.0 - 2.0 * (codes[block, i] & 1)
            for j in range(rows.shape[1]):
                sums[position, j] += sign * rows[i, j]


@kernel
def _add_entries(codes: CodesIn, columns: IntegersIn, values: FloatsIn, sums: Matrix) -> None:
    for block in range(len(codes)):
        for i in range(len(values)):
            sums[codes[block, i] >> 1, columns[i]] += (1.0 - 2.0 * (codes[block, i] & 1)) * values[
                i
            ]


@kernel
def _gather_rows(codes: CodesIn, sketch: MatrixIn, scale: float, rows: Matrix) -> None:
    for i in range(len(rows)):
        for block in range(len(codes)):
            position, weight = codes[block, i] >> 1, -scale if codes[block, i] & 1 else scale
            for j in range(rows.shape[1]):
                rows[i, j] += weight * sketch[position, j]
