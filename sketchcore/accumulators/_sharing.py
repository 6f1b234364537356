"""Cutting additions into shares for threads, and into runs that stay in the cache."""

import itertools
from collections.abc import Iterator
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore._kernels import array, shares, split
from sketchcore.embeddings import StreamingEmbedding

Spans: TypeAlias = Annotated[NDArray[np.int64], array("int64", 2)]
"""Rows of (column, source, start, stop): rows `start` to `stop` of column `source` in a table of
values go to that column of the sums. A kernel may be given only the values from row `offset` on. It
moves `start` past the rows that it has added, so that a second call adds nothing twice."""
Share: TypeAlias = tuple[NDArray[np.int64], range]

LEAST_SHARE = 1 << 16
"""The fewest additions that are worth a thread."""

_CODES_A_RUN = 1 << 18
_ENTRIES_A_GROUP = 1 << 14


def share_out(
    columns: NDArray[np.int64], counts: NDArray[np.int64], sparsity: int, *, small: bool = True
) -> tuple[list[Share], int]:
    """Groups of columns with blocks of Π's rows, no two with a cell in common, and the threads.

    A group has whole columns, unless one column has more than a thread's share of the entries.
    The largest come first, so that the threads end together. Unless they are to be `small`, there
    are about as many as threads.
    """
    total = int(counts.sum())
    threads = len(shares(total * sparsity, LEAST_SHARE))
    if threads == 1 and total <= _ENTRIES_A_GROUP:
        return [(columns, range(sparsity))], 1
    blocks = split(sparsity, -(-threads * int(counts.max()) // total))
    order = np.argsort(-counts, kind="stable")
    share = -(-total // threads)
    size = min(_ENTRIES_A_GROUP, share) if small else share * len(blocks)
    ends = np.cumsum(counts[order]) // size
    cuts = [0, *(np.flatnonzero(np.diff(ends, prepend=0)[:-1]) + 1).tolist(), len(order)]
    ordered = columns[order]
    groups = [ordered[start:stop] for start, stop in itertools.pairwise(cuts)]
    return list(itertools.product(groups, blocks)), threads


def located(
    embedding: StreamingEmbedding, elements: NDArray[np.uint64], blocks: range
) -> Iterator[tuple[slice, NDArray[np.uint32]]]:
    """Runs of keys, each with its positions and signs in the given blocks."""
    step = min(_CODES_A_RUN // len(blocks), len(elements))
    places = np.empty((len(blocks), step), np.uint32)
    for start in range(0, len(elements), step or 1):
        part = slice(start, start + step)
        embedding._locate(elements[part], blocks.start, places)
        yield part, places
