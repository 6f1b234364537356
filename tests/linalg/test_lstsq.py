import re

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

from sketchcore import InputError, UnderdeterminedError, linalg
from sketchcore._kernels.threads import use_threads
from sketchcore.embeddings import ORA, SRHT, CountSketch, Gaussian
from sketchcore.solvers import Tall
from sketchcore.solvers._gradients import gradient
from tests.support.data import public_data

NIST = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
NIST += [f"Wampler{number}" for number in range(1, 6)]
both_paths = pytest.mark.parametrize("size", [200, 8192], ids=["iterated", "direct"])


def noisy(n=3001, d=9):
    random = np.random.default_rng(0)
    A = random.normal(size=(n, d))
    return A, A @ random.normal(size=d) + random.normal(size=n)


def conditioned(condition, residual, n=4000, d=40):
    """A, b and the true x, with a residual of the given length."""
    random = np.random.default_rng(1)
    left = np.linalg.qr(random.normal(size=(n, d + 1)))[0]
    right = np.linalg.qr(random.normal(size=(d, d)))[0]
    A = left[:, :d] * np.geomspace(1, 1 / condition, d) @ right
    x = random.normal(size=d) / np.sqrt(d)
    return A, A @ x + residual * left[:, d], x


def nist(name):
    text = public_data(f"nist/{name}.dat").read_text()
    certified = {int(k): float(v) for k, v in re.findall(r"^\s+B(\d+)\s+(\S+)", text, re.MULTILINE)}
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    if name == "Longley":
        A = np.column_stack([np.ones(len(data)), data[:, 1:]])
    else:
        A = data[:, 1:] ** np.array(list(certified))
    return A, data[:, 0], np.array(list(certified.values()))


def digits(x, certified):
    """The certified values have 15."""
    return -np.log10(max(np.abs(x / certified - 1).max(), 1e-15))


@pytest.mark.parametrize("name", NIST)
def test_nist_problems_lose_at_most_one_digit_to_lapack(name):
    A, b, certified = nist(name)
    lapack = max(
        digits(scipy.linalg.lstsq(A, b, cond=1e-20, lapack_driver=driver)[0], certified)
        for driver in ("gelsd", "gelsy")
    )
    fit = linalg.lstsq(A, b)
    assert digits(fit.x, certified) >= lapack - 1
    assert (fit.converged, fit.rank) == (True, len(certified))


def assert_matches_lapack(A, b, x, **options):
    fit = linalg.lstsq(A, b, **options)
    assert fit.converged
    assert fit.iterations > 0
    least = np.linalg.norm(A @ x - b)
    assert np.linalg.norm(A @ fit.x - b) == pytest.approx(least, rel=1e-11)
    assert fit.residual_norm == pytest.approx(least, rel=1e-11)
    assert np.linalg.norm(fit.x - x) < 1e-8 * np.linalg.norm(x)


def test_casp_matches_lapack():
    path = public_data("tables/CASP.csv.gz")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    A, b = table[:, 1:], table[:, 0]
    assert_matches_lapack(A, b, np.linalg.lstsq(A, b)[0])


@pytest.mark.parametrize("name", ["illc1033.mtx", "well1850.mtx.gz"])
def test_stacked_harwell_boeing_problems_match_lapack(name):
    A = scipy.io.mmread(public_data(f"mtx/{name}"), spmatrix=False)
    b = scipy.io.mmread(public_data(f"mtx/{name.partition('.')[0]}_rhs1.mtx"), spmatrix=False)[:, 0]
    # Stacking copies leaves the solution as it is.
    x = np.linalg.lstsq(A.toarray(), b)[0]
    assert_matches_lapack(scipy.sparse.vstack([A] * 10), np.tile(b, 10), x)


@pytest.mark.parametrize("residual", [0, 1e-10, 1e-6, 1e-3])
def test_at_condition_1e10_the_forward_error_is_near_lapacks(residual):
    A, b, x = conditioned(1e10, residual)
    lapack = np.linalg.lstsq(A, b, rcond=1e-15)[0]
    fits = [linalg.lstsq(A, b, size=480, seed=seed) for seed in range(9)]
    assert all(fit.converged and fit.iterations and fit.rank == 40 for fit in fits)
    assert np.median([np.linalg.norm(fit.x - x) for fit in fits]) < 10 * np.linalg.norm(lapack - x)
    assert (
        max(np.linalg.norm(A @ fit.x - b) for fit in fits) < np.linalg.norm(A @ lapack - b) + 1e-14
    )


@both_paths
@pytest.mark.parametrize("d", [1, 2, 3, 4, 9])
def test_every_layout_gives_lapacks_answer(size, d):
    A, b = noisy(3000 + d, d)
    A = A.astype(np.float32).astype(float)
    expected = np.linalg.lstsq(A, b)[0]
    inside = np.hstack([A, np.full((len(A), 1), np.nan)])[:, :d]
    forms = (A, A.astype(np.float32), np.asfortranarray(A), inside, A[::-1].copy()[::-1])
    for given in (*forms, scipy.sparse.csc_array(A)):
        assert np.allclose(linalg.lstsq(given, b, size=size).x, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_long_matrix_is_shared_among_threads_and_blocks(order):
    A, b = noisy(130_003)
    with use_threads(3):
        assert_matches_lapack(np.asarray(A, order=order), b, np.linalg.lstsq(A, b)[0])


@pytest.mark.parametrize("embedding", [CountSketch(99), SRHT(99), ORA(99), Gaussian(12)], ids=repr)
def test_any_embedding_preconditions(embedding):
    A, b = noisy()
    assert_matches_lapack(A, b, np.linalg.lstsq(A, b)[0], embedding=embedding)


@both_paths
def test_the_answer_does_not_depend_on_units(size):
    A, b = noisy()
    units = np.logspace(-170, 170, 9)
    for scale in (1e-120, 1e120):
        fit = linalg.lstsq(A * units, b * scale, size=size)
        assert (fit.converged, fit.rank) == (True, 9)
        assert np.allclose(fit.x * units / scale, np.linalg.lstsq(A, b)[0], rtol=1e-12, atol=0)


@both_paths
def test_dependent_columns_give_the_shortest_solution(size):
    A, b = noisy()
    dummies = np.eye(3)[np.arange(len(b)) % 3]
    A = np.column_stack([A, 3 * A[:, 0], A[:, 1] - A[:, 2], 0 * b, dummies, np.full(len(b), 0.1)])
    fit = linalg.lstsq(A, b, size=size)
    assert (fit.converged, fit.rank) == (True, 12)
    assert np.allclose(fit.x, np.linalg.pinv(A, rcond=1e-10) @ b, rtol=0, atol=1e-12)


@both_paths
def test_duplicates_share_equally_at_very_different_scales(size):
    A, b = noisy(d=3)
    units = np.array([1e12, 1e-12, 1.0])
    x = np.linalg.lstsq(A, b)[0] / units
    fit = linalg.lstsq((A * units)[:, [0, 1, 2, 0, 1]], b, size=size)
    assert np.allclose(fit.x, x[[0, 1, 2, 0, 1]] * [0.5, 0.5, 1, 0.5, 0.5], rtol=1e-10, atol=0)


@both_paths
@pytest.mark.parametrize("ridge", [1e-3, 50.0, 1e30])
def test_ridge_matches_the_formula_by_svd(size, ridge):
    A, b = noisy()
    A = np.column_stack([A * np.logspace(-2, 2, 9), A[:, 0]])
    left, values, right = np.linalg.svd(A, full_matrices=False)
    expected = right.T @ (values / (values**2 + ridge) * (left.T @ b))
    fit = linalg.lstsq(A, b, ridge=ridge, size=size)
    assert fit.converged
    assert np.linalg.norm(fit.x - expected) < 1e-9 * np.linalg.norm(expected)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ expected - b))


def test_a_wide_matrix_gives_the_shortest_solution():
    A, b = noisy(20, 5000)
    A[7] = A[3] + A[4]
    fit = linalg.lstsq(A, b)
    assert (fit.converged, fit.rank) == (True, 19)
    assert np.allclose(fit.x, np.linalg.pinv(A, rcond=1e-10) @ b, rtol=0, atol=1e-12)
    ridged = A.T @ np.linalg.solve(A @ A.T + 900 * np.eye(20), b)
    assert np.allclose(linalg.lstsq(A, b, ridge=900).x, ridged, rtol=0, atol=1e-12)


@both_paths
def test_each_column_of_b_is_solved_to_its_own_precision(size):
    A, b = noisy()
    targets = np.column_stack([b, 1e-200 * b[::-1], 0 * b])
    fit = linalg.lstsq(A, targets, size=size)
    assert fit.converged
    assert np.allclose(fit.x, np.linalg.lstsq(A, targets)[0], rtol=1e-10, atol=0)
    assert fit.residual_norm.shape == (3,)


@pytest.mark.parametrize("shape", [(300, 4), (9000, 4), (3, 5)])
def test_a_zero_matrix_has_rank_zero(shape):
    fit = linalg.lstsq(np.zeros(shape), np.ones(shape[0]))
    assert (fit.rank, fit.converged, fit.x.tolist()) == (0, True, [0] * shape[1])
    assert fit.residual_norm == pytest.approx(np.sqrt(shape[0]))


def test_sketch_and_solve_is_the_solution_of_the_sketch():
    A, b = noisy()
    embedding = SRHT(100)
    fit = linalg.lstsq(A, b, method="sketch", embedding=embedding)
    assert np.allclose(fit.x, np.linalg.lstsq(embedding.apply(A), embedding.apply(b))[0])
    assert fit.residual_norm == pytest.approx(np.linalg.norm(A @ fit.x - b))
    assert (fit.iterations, fit.converged) == (0, False)


def test_repeats_keep_the_least_true_residual():
    A, b = noisy()
    fits = [linalg.lstsq(A, b, method="sketch", size=50, repeats=count) for count in (1, 2, 5, 30)]
    residuals = [np.linalg.norm(A @ fit.x - b) for fit in fits]
    assert residuals == sorted(residuals, reverse=True)
    assert residuals[-1] < residuals[0]


def test_running_out_of_iterations_is_reported():
    A, b = noisy(d=30)
    fit = linalg.lstsq(A, b, size=64, max_iterations=3)
    assert (fit.iterations, fit.converged) == (3, False)
    assert fit.backward_error > 1e-6


def test_a_sketch_that_loses_a_direction_is_refused():
    A, b = noisy()
    with pytest.raises(UnderdeterminedError, match="has rank 8, but A has more"):
        linalg.lstsq(A, b, size=8)
    embedding = CountSketch(64)
    columns = embedding.apply(np.eye(100))
    i, j = np.argwhere(np.triu(columns.T @ columns, 1) < 0)[0]
    A[:, 0] = 0
    A[[i, j], 0] = 1e-30
    with pytest.raises(UnderdeterminedError, match="has rank 8, but A has more"):
        linalg.lstsq(A, b, embedding=embedding)


@both_paths
def test_bad_entries_are_named(size):
    A, b = noisy()
    with pytest.raises(InputError, match=r"b\[4, 0\] is inf"):
        linalg.lstsq(A, np.where(np.arange(len(b)) == 4, np.inf, b), size=size)
    with pytest.raises(InputError, match="overflows"):
        linalg.lstsq(A * 1e-200, b * 1e200, size=size)
    A[5, 2] = np.nan
    with pytest.raises(InputError, match=r"A\[5, 2\] is nan"):
        linalg.lstsq(A, b, size=size)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": np.ones(4)}, "A has 5 rows, but b has 4"),
        ({"A": np.ones((5, 0))}, "A is empty"),
        ({"A": np.ones((5, 2), complex)}, "real numbers"),
        ({"method": "qr"}, "method"),
        ({"ridge": -1}, "ridge"),
        ({"repeats": 0}, "repeats"),
        ({"size": 2.5}, "size"),
        ({"embedding": "srht"}, "must be an Embedding"),
        ({"embedding": SRHT(8), "seed": 1}, "its own size and seed"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        linalg.lstsq(**{"A": np.ones((5, 2)), "b": np.ones(5), **options})


@pytest.mark.parametrize("width", [3, 4, 7, 8, 50])
def test_the_sweep_adds_whole_lanes_as_well_as_the_last_part(width):
    """LLVM deletes the loop over whole lanes if it may take an offset of 0 for a null pointer."""
    random = np.random.default_rng(width)
    matrix, x, target = (random.normal(size=shape) for shape in ((301, width), width, 301))
    residual = target - matrix @ x
    slope, squares = gradient(Tall(matrix), x, target)
    assert slope == pytest.approx(matrix.T @ residual, rel=1e-10)
    assert squares == pytest.approx(residual @ residual, rel=1e-12)
