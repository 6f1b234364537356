"""Embeddings keep lengths as well as the theory says, at the sizes that `sizing` gives."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.stats
from scipy.spatial.distance import pdist

from sketchcore import InputError, sizing
from sketchcore.embeddings import (
    FJLTOSE,
    ORA,
    OSNAP,
    SRHT,
    CountSketch,
    Gaussian,
    KacWalk,
    distortion,
)

FAMILIES = {
    "countsketch": CountSketch,
    "osnap": OSNAP,
    "fjlt-ose": FJLTOSE,
    "srht": SRHT,
    "kac-walk": KacWalk,
    "ora": ORA,
    "gaussian": Gaussian,
}
# The mean of ‖UᵀΠᵀΠU − I‖₂ in an independent NumPy model, good to ±0.05: for a Gaussian Π, for a
# random U at any sparsity, and for U = [I; 0] by sparsity.
REFERENCE = {
    (1024, 32, 256): (0.76, 0.76, {1: 0.95, 2: 0.84, 4: 0.79, 8: 0.75}),
    (4096, 64, 512): (0.78, 0.79, {1: 1.14, 2: 1.00, 4: 0.87, 8: 0.80}),
}


def random_basis(n, d):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, d)))[0]


def sized(family, need, seed):
    settings = {"sparsity": need.sparsity} if need.sparsity else {}
    return FAMILIES[family](need.size, seed=seed, **settings)


def mean_error(embedding, basis, repeats):
    sketches = (dataclasses.replace(embedding, seed=seed).apply(basis) for seed in range(repeats))
    return np.mean([np.abs(np.linalg.eigvalsh(S.T @ S) - 1).max() for S in sketches])


@pytest.mark.parametrize("shape", REFERENCE)
@pytest.mark.parametrize("sparsity", [1, 2, 4, 8])
@pytest.mark.parametrize("family", [OSNAP, FJLTOSE])
def test_sparse_families_meet_the_reference_errors(family, sparsity, shape):
    (n, d, m), (_, spread, coherent) = shape, REFERENCE[shape]
    embedding = family(m, sparsity=sparsity, **({"tile": n} if family is FJLTOSE else {}))
    assert mean_error(embedding, random_basis(n, d), 40) == pytest.approx(spread, abs=0.05)
    repeats = 400 if sparsity == 1 else 100
    assert mean_error(embedding, np.eye(n, d), repeats) == pytest.approx(
        coherent[sparsity], abs=0.05
    )


@pytest.mark.parametrize("shape", REFERENCE)
def test_gaussian_meets_the_reference_error(shape):
    _, d, m = shape
    assert mean_error(Gaussian(m), np.eye(d), 60) == pytest.approx(REFERENCE[shape][0], abs=0.05)


@pytest.mark.parametrize("intermediate", [None, 1500])
@pytest.mark.parametrize("walk", [KacWalk(), ORA(), ORA(symmetric=True)], ids=repr)
def test_walks_keep_pairwise_distances(walk, intermediate):
    n = 4000
    points = np.hstack([np.eye(n, 20), np.eye(n, 10, -3000), np.ones((n, 1)), random_basis(n, 9)])
    size = sizing.for_points(40, 0.15, failure=1e-3, family="kac-walk").size
    sketch = dataclasses.replace(walk, size=size, intermediate=intermediate).apply(points)
    assert np.abs(pdist(sketch.T) / pdist(points.T) - 1).max() < 0.15


@pytest.mark.parametrize("walk", [KacWalk(80), ORA(80)], ids=repr)
def test_basis_pursuit_recovers_a_sparse_vector(walk):
    x = np.zeros(400)
    x[[3, 77, 78, 200, 311, 399]] = [1.5, -2, 0.3, 4, -1, 0.01]
    matrix = walk.apply(np.eye(400))
    parts = scipy.optimize.linprog(
        np.ones(800), A_eq=np.hstack([matrix, -matrix]), b_eq=walk.apply(x)
    )
    assert np.allclose(parts.x[:400] - parts.x[400:], x, atol=1e-7)


def test_distortion_is_that_of_an_orthonormal_basis_whatever_the_units_and_rank():
    A, embedding = np.random.default_rng(0).normal(size=(500, 6)), OSNAP(64)
    expected = np.abs(scipy.linalg.svdvals(embedding.apply(scipy.linalg.orth(A))) - 1).max()
    awkward = np.hstack([A * np.logspace(-100, 100, 6), A[:, :2], np.zeros((500, 1))])
    for given in (A, awkward, scipy.sparse.csr_array(A), np.tile(A, 100)):
        assert distortion(embedding, given) == pytest.approx(expected, rel=1e-9)


def test_distortion_at_its_extremes():
    assert distortion(SRHT(64), np.eye(64)) < 1e-14
    assert distortion(OSNAP(8), np.zeros((20, 2))) == 0
    assert distortion(KacWalk(3), np.eye(4)) == 1
    with pytest.raises(InputError, match="must be an Embedding"):
        distortion("osnap", np.eye(3))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_size_for_a_subspace_gives_its_distortion(family):
    need = sizing.for_subspace(10, 0.3, failure=1e-3, family=family)
    basis = np.hstack([np.eye(2048, 5), random_basis(2048, 5)])
    assert all(distortion(sized(family, need, seed), basis) < 0.3 for seed in range(3))


@pytest.mark.parametrize("family", ["osnap", "fjlt-ose", "srht"])
@pytest.mark.parametrize(("d", "epsilon"), [(60, 0.1), (256, 0.5)])
def test_the_size_for_a_subspace_holds_where_each_row_is_a_whole_direction(family, d, epsilon):
    need = sizing.for_subspace(d, epsilon, family=family)
    basis = scipy.sparse.eye_array(2**16 if family == "srht" else d, d)
    for seed in range(3):
        values = scipy.linalg.svdvals(sized(family, need, seed).apply(basis))
        assert np.abs(values - 1).max() < epsilon


@pytest.mark.parametrize("family", FAMILIES)
def test_the_size_for_a_regression_gives_its_excess_on_average(family):
    size = sizing.for_regression(12, 0.1, family=family).size
    table = random_basis(2000, 13)
    excesses = []
    for seed in range(40):
        sketch = FAMILIES[family](size, seed=seed).apply(table)
        excesses.append(np.sum(np.linalg.lstsq(sketch[:, :12], sketch[:, 12])[0] ** 2))
    # An excess has a standard deviation of about 0.1 √(2/12), so this is four standard errors.
    assert np.mean(excesses) == pytest.approx(0.095, abs=0.026)


@pytest.mark.parametrize("family", ["kac-walk", "ora", "srht", "gaussian"])
def test_the_size_for_restricted_isometry_holds_on_every_support(family):
    size = sizing.for_restricted_isometry(2, 1500, 0.8, family=family).size
    assert size < 1500
    matrix = FAMILIES[family](size).apply(scipy.sparse.eye_array(1500))
    error = matrix.T @ matrix - np.eye(1500)
    a, b = np.diag(error)[:, None], np.diag(error)
    # The greater size of an eigenvalue of each principal 2 × 2 submatrix.
    levels = np.abs(a + b) / 2 + np.hypot((a - b) / 2, error)
    assert levels[np.triu_indices(1500, 1)].max() < 0.8


@pytest.mark.parametrize("count", [1, 10**6])
@pytest.mark.parametrize("epsilon", [1e-5, 0.02, 0.9])
def test_the_size_for_vectors_bounds_the_exact_chi_squared_tails(count, epsilon):
    def failure(m):
        law = scipy.stats.chi2(m)
        return count * (law.sf(m * (1 + epsilon) ** 2) + law.cdf(m * (1 - epsilon) ** 2))

    size = sizing.for_vectors(count, epsilon, family="gaussian").size
    assert failure(size) < 0.01 < failure(size / 3)


def test_sizes_follow_their_formulas_and_say_which_are_proven():
    assert sizing.for_regression(10, 0.01) == sizing.Size(1016, 8, False, "d + 1 + d/excess")
    assert sizing.for_subspace(3, 0.5, failure=1 / 3, family="countsketch").size == 64
    assert sizing.for_product(0.125, failure=0.25).size == 512
    assert sizing.for_points(5, 0.1).size == sizing.for_vectors(10, 0.1).size
    proven = {family for family in FAMILIES if sizing.for_subspace(5, 0.1, family=family).proven}
    assert proven == {"countsketch", "gaussian"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sizing.for_regression(3, 0), "excess"),
        (lambda: sizing.for_subspace(0, 0.1), "dimension"),
        (lambda: sizing.for_subspace(3, 1.0), "distortion"),
        (lambda: sizing.for_points(9, 0.1, family="fourier"), "family"),
        (lambda: sizing.for_points(9, 1e-300), r"2\*\*63"),
        (lambda: sizing.for_points(9, 1e-3), "sparsity above 1024"),
        (lambda: sizing.for_product(1e-300), r"2\*\*63"),
        (lambda: sizing.for_restricted_isometry(5, 4, 0.5), "order"),
        (lambda: sizing.for_restricted_isometry(2, 9, 0.5, family="osnap"), "family"),
    ],
)
def test_bad_sizing_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
