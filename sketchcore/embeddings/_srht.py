"""The subsampled randomised Hadamard transform."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.embeddings._base import Embedding


@dataclass(frozen=True)
class SRHT(Embedding):
    """Π = P H D / √size: random signs, the Walsh-Hadamard transform, and a sample of its rows.

    This is the fast Johnson-Lindenstrauss transform, iterative as in Algorithm 2 of Wang and Xu,
    "On a Connection Between Fast and Sparse Oblivious Subspace Embeddings". The input is padded
    with zeros to a power of two that is at least `size`, and rows are sampled without replacement.
    Only the sampled rows of the last stages are computed, so a column costs O(n log size).
    """

    size: int = 8192
    _: KW_ONLY
    seed: int = 0

    def _apply(self, matrix: Any) -> NDArray[np.float64]:
        from sketchcore.embeddings._subsampling import multiply

        return multiply(matrix, self.size, self.seed)

    def _apply_transpose(self, sketch: NDArray[np.float64], n: int) -> NDArray[np.float64]:
        from sketchcore.embeddings._subsampling import multiply_transposed

        return multiply_transposed(sketch, n, self.seed)
