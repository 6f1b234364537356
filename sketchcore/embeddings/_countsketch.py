"""CountSketch: one ±1 a column."""

import functools
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import NDArray

from sketchcore.embeddings._blocks import Layout, block_layout, locate_in_blocks
from sketchcore.embeddings._streaming import StreamingEmbedding


@dataclass(frozen=True)
class CountSketch(StreamingEmbedding):
    """Each row of A is added to, or taken from, one hashed row of the sketch.

    The fastest family. It needs a size on the order of d² where a few rows carry whole
    directions of A (Nelson and Nguyễn, "OSNAP", Theorem 3); OSNAP does not.
    """

    size: int = 8192
    _: KW_ONLY
    sparsity: int = field(default=1, init=False, repr=False)
    independence: int = 4
    seed: int = 0

    @functools.cached_property
    def _layout(self) -> Layout:
        return block_layout(self.size, 1, self.independence, self.seed)

    def _locate(self, elements: NDArray[np.uint64], first: int, codes: NDArray[np.uint32]) -> None:
        locate_in_blocks(elements, *self._layout, first, codes)
