"""What a query is answered from: the table itself where it can be peeled, or else the sketch."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore._engine.contents import Contents
from sketchcore._engine.peeling import copy_digits, plan_for, recover
from sketchcore._kernels import uninterrupted

_LEFT_OVER = (
    "the sums hold values of rows that no longer exist, so a retraction did not match its update, "
    "and this answer is from the sketch; take data back with the call and the values that added it"
)


class Reading(NamedTuple):
    """Some columns at one moment, after the ones column if that was wanted."""

    matrix: NDArray[np.float64]
    exact: bool
    """Whether `matrix` is the table, with its rows in the order of their hashed keys."""
    n_rows: int | None
    warnings: list[str]


def read(
    state: Contents, lock: AbstractContextManager[Any], names: list[str], *, with_ones: bool
) -> Reading:
    """These columns. The lock is held to copy what is needed, and never to peel."""
    table = _peeled(state, lock, names, with_ones)
    if isinstance(table, Reading):
        return table

    def sketched() -> Reading:
        matrix = state.read(names, with_ones)
        warnings = state.census.warnings(matrix[:, 0] if with_ones else None)
        return Reading(matrix, False, state.census.n_rows, warnings or table)

    with lock:
        return uninterrupted(sketched)


def _peeled(
    state: Contents, lock: AbstractContextManager[Any], names: list[str], with_ones: bool
) -> Reading | list[str]:
    """The table, or else the warnings that the attempt gave."""
    # Planning comes first, so that keys which cannot be peeled cost no copy of the sums.
    with lock:
        planned = _keys(state)
    if planned is None or (plan := plan_for(state.embedding, planned)) is None:
        return []
    divides = plan.divides

    def copied() -> tuple[NDArray[np.uint64], Any, list[str]] | None:
        if (keys := _keys(state)) is None:
            return None
        positions = [state.schema.positions[name] for name in names]
        with_halves = divides or not np.array_equal(keys, planned)
        sums = copy_digits(state.sums, positions, with_halves=with_halves)
        return keys, sums, state.census.warnings(None)

    with lock:
        if (copy := uninterrupted(copied)) is None:
            return []
    keys, sums, warnings = copy
    if not np.array_equal(keys, planned) and (plan := plan_for(state.embedding, keys)) is None:
        return []
    table = np.empty((len(keys), with_ones + len(names)), order="F")
    table[:, : int(with_ones)] = 1
    if not recover(sums, plan, table[:, int(with_ones) :]):
        return [_LEFT_OVER]
    return Reading(table, True, len(keys), warnings)


def _keys(state: Contents) -> NDArray[np.uint64] | None:
    """The rows' keys, rising, unless peeling is plainly of no use."""
    counts = state.census.counts
    # Each key needs a row of Π of its own. The cells of an overdrawn key belong to no row.
    if counts is None or counts.present > state.config.size or counts.overdrawn:
        return None
    return np.sort(uninterrupted(counts.items)[0]) if state.config.precision == "exact" else None
