"""Leverage, low rank and products on a maintained sketch, against LAPACK on the whole table."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sketchcore import InputError, LowRank, Product, Sketch, UnderdeterminedError

RANDOM = np.random.default_rng(0)
TABLE = RANDOM.normal(size=(3000, 6)) * [9, 5, 1, 0.3, 0.1, 1e-7] + [0, 3, 0, 0, 0, 0]
TABLE[:, 4] = np.arange(3000) == 17  # One row carries this whole direction.
FRAME = pd.DataFrame(TABLE, columns=list("abcdef"))


@pytest.fixture
def sketch(make):
    made = make(intercept="declared")
    made.add_rows(FRAME.index, FRAME.assign(twin=FRAME.a, zero=0.0))
    return made


def hat_values(matrix):
    return np.sum(np.linalg.qr(matrix)[0] ** 2, axis=1)


def test_leverage_is_close_for_every_row_despite_dependent_columns(sketch):
    everything = np.column_stack([TABLE, TABLE[:, 0], np.zeros(3000)])
    np.testing.assert_allclose(sketch.leverage(everything), hat_values(TABLE), rtol=0.1)
    chosen = FRAME[["e", "b"]]
    for values, columns in [(chosen, None), (sparse.csr_array(chosen.to_numpy()), ["e", "b"])]:
        np.testing.assert_allclose(sketch.leverage(values, columns), hat_values(chosen), rtol=0.1)
    with_ones = hat_values(chosen.assign(ones=1.0))
    np.testing.assert_allclose(sketch.leverage(chosen, intercept=True), with_ones, rtol=0.1)


def test_leverage_is_unbiased_where_the_size_is_small():
    totals = []
    for seed in range(200):
        sketch = Sketch(size=32, seed=seed)
        sketch.add_rows(FRAME.index, FRAME)
        totals.append(sketch.leverage(FRAME).sum())
    assert np.mean(totals) == pytest.approx(6, rel=0.04)


@pytest.mark.parametrize("center", [False, True])
def test_low_rank_is_nearly_the_best(sketch, center):
    found = sketch.low_rank(2, list("abcdef"), center=center)
    table = TABLE - center * TABLE.mean(axis=0)
    values = np.linalg.svd(table, compute_uv=False)
    assert type(found) is LowRank
    np.testing.assert_allclose(found.singular_values, values[:2], rtol=found.relative_error)
    np.testing.assert_allclose(found.explained, values[:2] ** 2 / np.sum(values**2), atol=0.02)
    error = np.linalg.norm(table - table @ found.components.T @ found.components)
    assert error <= 1.005 * np.linalg.norm(values[2:])


@pytest.mark.parametrize("center", [False, True])
def test_a_product_has_the_asked_sides(sketch, center):
    found = sketch.product(["b", "a"], ["c", "b", "d"], center=center)
    table = FRAME - center * FRAME.mean()
    assert (type(found), found.left, found.right) == (Product, ["b", "a"], ["c", "b", "d"])
    assert (
        np.linalg.norm(found.matrix - table[found.left].T @ table[found.right])
        < 2 * found.error_bound
    )
    assert sketch.product().matrix.shape == (8, 8)


def test_products_meet_their_bound_in_the_mean_square():
    errors = []
    for seed in range(200):
        sketch = Sketch(size=256, seed=seed)
        sketch.add_rows(FRAME.index, FRAME)
        found = sketch.product()
        errors.append((np.linalg.norm(found.matrix - TABLE.T @ TABLE) / found.error_bound) ** 2)
    assert 0.5 < np.mean(errors) < 1


def test_bad_queries_are_named(make):
    sketch = make(["a", "b"], size=16)
    with pytest.raises(UnderdeterminedError, match="empty"):
        sketch.leverage([[1, 2]])
    sketch.update(1, "a", 1e290)
    for query, message in [
        (lambda: sketch.leverage([[1, 2, 3]]), "3 values"),
        (lambda: sketch.leverage([[1, np.nan]]), "row 0, column 1"),
        (lambda: sketch.low_rank(3), "rank must be an integer from 1 to 2"),
        (lambda: sketch.low_rank(1, center=True), "center needs"),
        (lambda: sketch.product([]), "at least one column"),
        (lambda: sketch.product(), "too large for float64"),
    ]:
        with pytest.raises(InputError, match=message):
            query()
