"""Entries wait in a log. Nothing that a user can see may depend on when they are added."""

import copy
import multiprocessing
import os
import signal
import time
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st

from sketchcore import Sketch
from sketchcore._kernels import use_threads
from sketchcore.accumulators import ExactAccumulator, Loose, _base, _settling, _sharing
from sketchcore.embeddings import OSNAP
from tests.support import reference

STEPS = st.tuples(
    st.sampled_from(["update", "retract", "add_rows", "merge", "subtract"]), st.integers(1, 200)
)


def change(sketch, method, count, random, settled):
    keys, values = random.integers(0, 50, count), random.normal(size=(count, 3))
    columns = np.minimum(random.geometric(0.7, count) - 1, 2)
    if method == "add_rows":
        sketch.add_rows(keys, values)
    elif method in ("update", "retract"):
        getattr(sketch, method)(keys, columns, values[:, 0])
    else:
        other = Sketch(3, size=64, precision=sketch.config.precision)
        other.update(keys, columns, values[:, 0])
        getattr(sketch, method)(Sketch.from_bytes(other.to_bytes()) if settled else other)


@settings(max_examples=40)
@given(st.lists(STEPS, max_size=12), st.sampled_from(["exact", "float64"]))
def test_the_bytes_do_not_depend_on_reads_copies_or_reloads(steps, precision):
    results = set()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_settling, "_FEWEST_SETTLED", 32)
        patch.setattr(_settling, "_MOST_PENDING", 256)
        for between in (None, copy.copy, lambda sketch: Sketch.from_bytes(sketch.to_bytes())):
            sketch, random = Sketch(3, size=64, precision=precision), np.random.default_rng(0)
            for method, count in steps:
                change(sketch, method, count, random, settled=between is not None)
                sketch = between(sketch) if between else sketch
            results.add(sketch.to_bytes())
    assert len(results) == 1


@pytest.mark.parametrize("threads", [1, 2, 5, 40])
@pytest.mark.parametrize("hot", [0.0, 0.6, 1.0])
@pytest.mark.parametrize("by_trays", [False, True])
def test_threads_share_even_and_skewed_columns_without_losing_an_entry(
    monkeypatch, threads, hot, by_trays
):
    monkeypatch.setattr(_base, "_FEWEST_DEALT", 0 if by_trays else 2**30)
    random, count = np.random.default_rng(threads), 200_000
    keys, values = random.integers(0, 20, count), random.integers(-9, 9, count).astype(float)
    columns = np.where(random.random(count) < hot, 3, random.integers(0, 7, count))
    sketch, table = Sketch(7, size=64), np.zeros((20, 7))
    with use_threads(threads):
        sketch.update(keys, columns, values)
        assert by_trays == (sketch._state.pending_bytes == 0)
        digest = sketch.digest()
    np.add.at(table, (keys, columns), values)
    cells = [(key, str(column), table[key, column]) for key, column in np.ndindex(20, 7)]
    assert digest == reference.digest(sketch.config, reference.exact_sums(sketch.config, cells))


@pytest.mark.parametrize("precision", ["exact", "float64"])
@pytest.mark.parametrize("embedding", ["osnap", "fjlt-ose"])
@pytest.mark.parametrize("order", [np.asarray, np.sort])
def test_one_long_call_gives_the_bytes_of_its_batches(precision, embedding, order):
    random, count = np.random.default_rng(0), 2**19
    keys, codes = random.integers(0, 2**40, count), order(random.geometric(0.5, count).clip(0, 7))
    values = random.normal(size=count) * 10.0 ** random.choice([0, 0, 0, -30, 200], count)
    values[codes == 4] = 0
    # A name may have two codes, or a code no use.
    columns = pa.DictionaryArray.from_arrays(codes, list("uabazcde"))
    whole, batched = (Sketch(size=256, precision=precision, embedding=embedding) for _ in "ab")
    for sketch, step in (whole, count), (batched, 50_000):
        sketch.add_columns(list("abcdez"))
        sketch.update(range(99), "b", 0.1)
        for start in range(0, count, step):
            sketch.retract(*(each[start : start + step] for each in (keys, columns, values)))
    assert whole._state.sums._pending.counts.sum() == 0
    assert whole.to_bytes() == batched.to_bytes()


@pytest.mark.parametrize("between", [repr, copy.copy])
def test_the_log_stays_near_the_size_of_the_planes_and_a_read_gives_it_back(between):
    sketch, random = Sketch(20), np.random.default_rng(0)
    for _ in range(150):
        sketch.update(random.integers(0, 2**20, 10_000), random.integers(0, 20, 10_000), 1.5)
        assert 0 < sketch._state.pending_bytes <= 4 * 20 * 2**17
        between(sketch)
    sketch.matrix()
    assert sketch._state.pending_bytes == 0


def test_quiet_columns_are_packed_without_planes_or_what_was_taken_back():
    sums = ExactAccumulator(OSNAP(64))
    sums.widen(3)
    sums.add_to(0, np.arange(40, dtype=np.uint64), np.full(40, 0.1))
    sums.add_to(2, np.array([7, 5, 7, 7, 9, 9], np.uint64), np.array([2.0, 1, 2, -2, 3, -3]))
    planes, loose = sums.packed()
    assert [bool(each) for each in planes] == [True, False, False]
    assert [field.tolist() for field in loose] == [[5, 7], [2, 2], [1.0, 2.0]]
    assert sums.plane_count == 0

    sums.compact()
    assert sums.nbytes == 64 * 16 + 520
    twin = ExactAccumulator(OSNAP(64))
    twin.widen(3)
    twin.restore(0, planes[0])
    twin.add_loose(loose)
    assert [twin.largest(k) for k in range(3)] == [sums.largest(k) for k in range(3)]
    with pytest.raises(ValueError, match="out of range"):
        twin.add_loose(Loose(loose.elements, loose.codes + 1, loose.values))


@pytest.mark.parametrize("scale", [2.0**-1040, 2.0**-990, 1e-9, 1.0, 2.0**23, 1e9, 1e285])
def test_cells_on_both_sides_of_the_vectorised_range_round_once(scale):
    random = np.random.default_rng(0)
    sketch = Sketch(["a"], size=1024, embedding="countsketch")
    updates = [(key, "a", scale * random.uniform(-1, 1)) for key in range(1500)]
    sketch.update(*map(list, zip(*updates, strict=True)))
    for _ in range(9):
        sketch.merge(sketch)
    sums = reference.exact_sums(sketch.config, [(k, c, 512 * v) for k, c, v in updates])
    assert np.array_equal(sketch.matrix(), reference.rounded(sketch.config, sums, "a"))


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
def test_an_interrupted_read_loses_no_earlier_update(monkeypatch):
    sketch, expected = Sketch(2), Sketch(2)
    for each in (sketch, expected):
        each.update(range(100), np.arange(100) % 2, 1.0)
    digest, scatter = expected.digest(), _settling.Settler._add_spans

    def interrupted(*arguments, **keywords):
        os.kill(os.getpid(), signal.SIGUSR1)
        scatter(*arguments, **keywords)

    def interrupt(*_):
        raise TimeoutError

    previous = signal.signal(signal.SIGUSR1, interrupt)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(_settling.Settler, "_add_spans", interrupted)
            with pytest.raises(TimeoutError):
                sketch.matrix()
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert sketch.digest() == digest


@pytest.mark.parametrize("precision", ["exact", "float64"])
def test_settling_goes_on_from_where_it_failed(monkeypatch, precision):
    sketch, expected = (Sketch(2, precision=precision) for _ in "ab")
    for each in (sketch, expected):
        each.update(range(30_000), np.arange(30_000) % 2, 0.1)
    digest, located = expected.digest(), _settling.located

    def failing(*arguments):
        yield next(located(*arguments))
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(_sharing, "_CODES_A_RUN", 800)
        patch.setattr(_settling, "located", failing)
        for use in (sketch.matrix, sketch.to_bytes, sketch.__copy__):
            with pytest.raises(MemoryError):
                use()
    assert sketch.digest() == digest


@pytest.mark.parametrize("exponent", [-1074, -1040, -1030, -990, -21, 0, 23, 24, 960])
def test_long_runs_of_the_largest_and_mixed_values_are_summed_exactly(exponent):
    random = np.random.default_rng(0)
    values = np.ldexp(random.choice([2 - 2.0**-52, 1 + 2.0**-52, -1.5, 0.0], 40), exponent)
    values[:3] = 1e-300, -7.0, 1e100
    keys, times = random.integers(0, 3, 40), 500
    by_entries, by_rows = Sketch(["a"], size=16), Sketch(["a"], size=16)
    by_entries.update(np.tile(keys, times), "a", np.tile(values, times))
    by_rows.remove_rows(keys.repeat(times), -values.repeat(times)[:, None])
    updates = [(int(k), "a", times * Fraction(v)) for k, v in zip(keys, values, strict=True)]
    expected = reference.digest(by_rows.config, reference.exact_sums(by_rows.config, updates))
    assert by_entries.digest() == by_rows.digest() == expected


@pytest.fixture
def held_up(monkeypatch):
    """Entries are handed to threads early, and these dawdle, so that they are seen in flight."""
    add = _settling.Settler._add_spans

    def slowly(*arguments, **keywords):
        time.sleep(0.002)
        add(*arguments, **keywords)

    monkeypatch.setattr(_settling, "_FEWEST_SETTLED", 32)
    monkeypatch.setattr(_sharing, "LEAST_SHARE", 8)
    monkeypatch.setattr(_settling.Settler, "_add_spans", slowly)


def in_flight(precision="exact"):
    """A sketch that other threads are adding to, and its twin made by one thread."""
    sketches, random = (
        [Sketch(size=64, precision=precision) for _ in "ab"],
        np.random.default_rng(0),
    )
    while not sketches[1]._state.sums._flight:
        updates = random.integers(0, 50, 90), random.integers(0, 3, 90), random.normal(size=90)
        for threads, sketch in enumerate(sketches, 1):
            with use_threads(threads):
                sketch.update(*updates)
    return sketches


@pytest.mark.parametrize("precision", ["exact", "float64"])
@pytest.mark.parametrize(
    "use",
    [
        lambda sketch: sketch,
        copy.copy,
        lambda sketch: sketch.update(1, "new", 1e30) and sketch,
        lambda sketch: sketch.add_rows(range(99), np.ones((99, 3)) / 3, [0, 1, 2]) and sketch,
        lambda sketch: sketch - sketch,
        lambda sketch: sketch.merge(in_flight(sketch.config.precision)[1]) or sketch,
    ],
)
def test_entries_in_flight_are_in_whatever_comes_next(held_up, precision, use):
    alone, busy = in_flight(precision)
    assert use(busy).to_bytes() == use(alone).to_bytes()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_the_entries_that_were_in_flight(held_up):
    context = multiprocessing.get_context("fork")
    (alone, busy), digests = in_flight(), context.SimpleQueue()
    child = context.Process(target=lambda: digests.put(busy.digest()), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert digests.get() == alone.digest()
