"""Leverage scores, low rank and products, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from sketchcore import InputError, UnderdeterminedError, linalg, sizing
from sketchcore.embeddings import FJLTOSE, OSNAP, SRHT, CountSketch, Gaussian, KacWalk


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def with_spectrum(values, n, coherent=False):
    d = len(values)
    left = np.eye(n, d) if coherent else np.linalg.qr(normal(n, d))[0]
    return left * values @ np.linalg.qr(normal(d, d, seed=1))[0]


def true_scores(A):
    return np.sum(scipy.linalg.orth(A, rcond=1e-12) ** 2, axis=1)


TALL = {
    "normal": lambda: normal(20_000, 40),
    "heavy-tailed": lambda: normal(20_000, 40) / normal(20_000, 1, seed=1),
    "coherent": lambda: np.eye(20_000, 100) + 1e-4 * normal(20_000, 100),
    "rank-deficient": lambda: normal(20_000, 10) @ normal(10, 30),
    "coherent and deficient": lambda: np.eye(20_000, 30)[:, [*range(30), 0, 1]],
    "ill-conditioned": lambda: with_spectrum(np.logspace(0, -9, 30), 20_000),
}
SPECTRA = {
    "slow": 1 / np.sqrt(np.arange(1, 401)),
    "cliff": np.r_[np.full(10, 100.0), np.ones(390)],
    "steep": np.maximum(0.07 ** np.arange(400), 1e-14),
}


@pytest.mark.parametrize("name", TALL)
def test_every_leverage_score_is_within_a_fifth(name):
    A = TALL[name]()
    assert np.allclose(linalg.leverage_scores(A), true_scores(A), rtol=0.2, atol=1e-25)


def test_leverage_ignores_units_empty_columns_and_storage():
    A = normal(9000, 8) * (normal(9000, 8, seed=1) > 0)
    awkward = np.column_stack([A * np.logspace(-150, 150, 8), np.zeros(9000)])
    for given in (awkward, scipy.sparse.coo_array(A), np.asfortranarray(A)):
        assert np.allclose(linalg.leverage_scores(given), linalg.leverage_scores(A), rtol=1e-9)
    assert not linalg.leverage_scores(np.zeros((9000, 2))).any()


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
def test_leverage_of_a_small_matrix_is_exact(shape):
    A = normal(shape[0], 7) @ normal(7, shape[1])
    assert np.allclose(linalg.leverage_scores(A), true_scores(A), rtol=1e-10)


@pytest.mark.parametrize("embedding", [OSNAP(400), SRHT(400)], ids=repr)
def test_leverage_from_a_small_sketch_is_unbiased(embedding):
    A = normal(1000, 150)
    ratios = linalg.leverage_scores(A, embedding=embedding) / true_scores(A)
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_a_projection_adds_the_error_that_its_size_implies():
    A = normal(9000, 200)
    ratios = linalg.leverage_scores(A, projection=100) / linalg.leverage_scores(A)
    assert ratios.std() == pytest.approx(np.sqrt(2 / 100), rel=0.2)


def test_leverage_refuses_a_sketch_below_the_rank():
    with pytest.raises(UnderdeterminedError):
        linalg.leverage_scores(normal(100, 20), size=16)


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("name", SPECTRA)
def test_low_rank_is_within_five_percent_of_the_best(name, coherent):
    A = with_spectrum(SPECTRA[name], 1200, coherent)
    for rank in (1, 10):
        U, sigma, Vt = linalg.low_rank(A, rank)
        assert np.linalg.norm(A - U * sigma @ Vt) < 1.05 * np.linalg.norm(SPECTRA[name][rank:])
        assert np.allclose(U.T @ U, np.eye(rank))
        assert np.allclose(Vt @ Vt.T, np.eye(rank))
        assert (np.diff(sigma) <= 0).all()


@pytest.mark.parametrize("shape", [(500, 12), (12, 500), (12, 12)])
@pytest.mark.parametrize("rank", [3, 12])
def test_low_rank_of_a_thin_matrix_is_the_truncated_svd(shape, rank):
    A = normal(*shape)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    for given in (A, scipy.sparse.csr_array(A)):
        U, sigma, Vt = linalg.low_rank(given, rank)
        assert np.allclose(sigma, values[:rank])
        assert np.allclose(U * sigma @ Vt, left[:, :rank] * values[:rank] @ right[:rank])


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("width", [20, 200])
def test_low_rank_recovers_a_lower_rank_at_any_scale(scale, width):
    A = normal(600, 3) @ normal(3, width)
    for given in (A * scale, scipy.sparse.csr_array(A * scale)):
        U, sigma, Vt = linalg.low_rank(given, 5)
        assert np.allclose(U * (sigma / scale) @ Vt, A)
        assert np.allclose(U.T @ U, np.eye(5))


@pytest.mark.parametrize("family", [CountSketch, OSNAP, FJLTOSE, SRHT, KacWalk, Gaussian])
def test_products_meet_their_bounds(family):
    A, B = normal(1500, 6), normal(1500, 4, seed=1) / normal(1500, 1, seed=2)
    B[:, 0] = 30 * A[:, 0]
    size = sizing.for_product(0.25, failure=0.25).size
    errors = [
        np.linalg.norm(linalg.matmul(A, B, embedding=family(size, seed=seed)) - A.T @ B)
        for seed in range(30)
    ]
    relative = np.array(errors) / np.linalg.norm(A) / np.linalg.norm(B)
    assert 0.2 / size < np.mean(relative**2) < 2 / size
    assert np.mean(relative > 0.25) < 0.25


def test_products_have_the_shape_of_the_exact_one_and_equal_it_when_short():
    A, B = normal(50, 3), normal(50, 2, seed=1)
    for left, right in ((A, B), (A, A), (A[:, 0], B), (A, B[:, 0]), (A[:, 0], B[:, 0])):
        product = linalg.matmul(left, right)
        assert product.shape == (left.T @ right).shape
        assert np.allclose(product, left.T @ right)
    assert np.allclose(linalg.matmul(scipy.sparse.csr_array(A), B), A.T @ B)


@pytest.mark.parametrize("size", [8, 800])
def test_bad_input_is_named(size):
    good, bad = normal(100, 20), normal(100, 20)
    bad[7, 1] = np.nan
    for call, message in (
        (lambda: linalg.matmul(good, bad, size=size), r"B\[7, 1\] is nan"),
        (lambda: linalg.matmul(good, good[1:], size=size), "but B has 99"),
        (lambda: linalg.matmul(good * 1e200, good * 1e200, size=size), "overflows"),
        (lambda: linalg.low_rank(bad, 2, size=size), r"A\[7, 1\] is nan"),
        (lambda: linalg.low_rank(good, 21, size=size), "rank must be an integer from 1 to 20"),
        (lambda: linalg.low_rank(good, 9, size=8), "cannot hold rank 9"),
        (lambda: linalg.leverage_scores(bad, size=size), r"A\[7, 1\] is nan"),
    ):
        with pytest.raises(InputError, match=message):
            call()
