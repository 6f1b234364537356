"""The dense families against matrices built in plain Python from their definitions."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xxhash

from sketchcore.embeddings import ORA, SRHT, Gaussian, KacWalk


def draw(key, counter):
    """SplitMix64."""
    word = (key + (counter + 1) * 0x9E3779B97F4A7C15) % 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def key_of(seed, purpose):
    return xxhash.xxh3_64_intdigest(purpose.encode(), seed)


def signs(key, n):
    return np.array([-1.0 if draw(key, i) >> 63 else 1.0 for i in range(n)])


def sample(key, n, count):
    chosen = []
    for row in range(n):
        if draw(key, row) * (n - row) >> 64 < count - len(chosen):
            chosen.append(row)
    return chosen


def angle(word):
    return 2 * math.pi * (word >> 32) / 2**32 - math.pi / 4


def rotation(theta):
    return np.array([[math.cos(theta), -math.sin(theta)], [math.sin(theta), math.cos(theta)]])


STEPS = {
    "kac": lambda word: rotation(angle(word)),
    "symmetric": lambda word: rotation(math.pi / 4 + math.pi / 2 * (word >> 62)),
    "averaging": lambda word: np.array([[1, 1], [1, -1]]) / math.sqrt(2),
}


def phase(kind, seed, number, n, steps, kept):
    matrix = np.eye(n)
    if kind == "averaging":
        matrix *= signs(key_of(seed, f"walk {number} signs"), n)
    key = key_of(seed, f"walk {number} steps")
    for t in range(steps):
        i = draw(key, 3 * t) * n >> 64
        j = [row for row in range(n) if row != i][draw(key, 3 * t + 1) * (n - 1) >> 64]
        matrix[[i, j]] = STEPS[kind](draw(key, 3 * t + 2)) @ matrix[[i, j]]
    rows = sample(key_of(seed, f"walk {number} rows"), n, kept)
    return math.sqrt(n / kept) * (matrix[rows] if kind == "averaging" else matrix[:kept])


def walk(kind, size, **settings):
    if kind == "kac":
        return KacWalk(size, **settings)
    return ORA(size, symmetric=kind == "symmetric", **settings)


def assert_is(embedding, expected):
    n = expected.shape[1]
    assert np.allclose(embedding.apply(np.eye(n)), expected, rtol=0, atol=1e-12)
    transposed = embedding.operator(n).T @ np.eye(embedding.size)
    assert np.allclose(transposed, expected.T, rtol=0, atol=1e-12)


def test_the_generator_gives_splitmix64s_known_first_output():
    assert draw(0, 0) == 0xE220A8397B1DCDAF


@pytest.mark.parametrize(
    ("n", "size", "order"), [(1, 1, 1), (64, 10, 64), (100, 24, 128), (5, 20, 32), (2100, 70, 4096)]
)
def test_srht_is_sampled_rows_of_hadamard_times_signs(n, size, order):
    rows = sample(key_of(3, "srht rows"), order, size)
    assert len(set(rows)) == size
    matrix = scipy.linalg.hadamard(order, np.int8)[rows, :n] * signs(key_of(3, "srht signs"), n)
    assert_is(SRHT(size, seed=3), matrix / math.sqrt(size))


@pytest.mark.parametrize("kind", STEPS)
def test_a_walk_is_the_product_of_its_steps(kind):
    assert_is(walk(kind, 9, steps=1100, seed=5), phase(kind, 5, 0, 37, 1100, 9))


@pytest.mark.parametrize("kind", STEPS)
def test_two_phases_are_one_walk_after_another(kind):
    expected = phase(kind, 1, 1, 20, 150, 6) @ phase(kind, 1, 0, 45, 600, 20)
    assert_is(walk(kind, 6, steps=600, intermediate=20, second_steps=150, seed=1), expected)


def test_default_step_counts_are_the_documented_ones():
    log = math.log(30)
    kac = phase("kac", 0, 1, 12, math.ceil(12 * 12 * log), 4)
    assert_is(KacWalk(4, intermediate=12), kac @ phase("kac", 0, 0, 30, math.ceil(360 * log), 12))
    ora = phase("averaging", 0, 1, 12, math.ceil(24 * log * math.log(12)), 4)
    ora = ora @ phase("averaging", 0, 0, 30, math.ceil(60 * log * math.log(log)), 12)
    assert_is(ORA(4, intermediate=12), ora)


@pytest.mark.parametrize("kind", STEPS)
def test_a_walk_pads_a_short_input_and_then_keeps_every_length(kind):
    expected = phase(kind, 0, 0, 12, 200, 12)[:, :5]
    assert_is(walk(kind, 12, steps=200), expected)
    assert np.allclose(expected.T @ expected, np.eye(5))


@pytest.mark.parametrize("size", [1, 6, 7])
def test_gaussian_entries_come_from_box_muller(size):
    expected = np.empty((size, 9))
    for i, j in np.ndindex(expected.shape):
        own = draw(key_of(2, "gaussian"), j)
        radius = math.sqrt(-2 * math.log(((draw(own, i - i % 2) >> 11) + 1) / 2**53))
        expected[i, j] = radius * (math.sin if i % 2 else math.cos)(angle(draw(own, i | 1)))
    assert_is(Gaussian(size, seed=2), expected / math.sqrt(size))


def test_gaussian_entries_are_normal():
    entries = Gaussian(400).apply(np.eye(250)).ravel() * 20
    assert scipy.stats.kstest(entries, "norm").pvalue > 1e-4
