"""A signal's handler may run in the middle of any call, and use the same sketch or raise.

A profile function stands in for one, since it can be run at each place in turn.
"""

import copy
import itertools
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sketchcore import Sketch, SketchError, Timeline
from sketchcore._kernels import use_threads
from sketchcore.accumulators import _base, _settling, _sharing

DAY = 86_400
STRIDE = 11  # With 1, every place is tried, which takes minutes.
SETTINGS = [
    {},
    {"intercept": "tracked"},
    {"intercept": "declared", "precision": "float64", "embedding": "countsketch"},
]


@pytest.fixture(autouse=True)
def small_flights(monkeypatch):
    """A few hundred entries take each way that millions do."""
    monkeypatch.setattr(_settling, "_FEWEST_SETTLED", 32)
    monkeypatch.setattr(_sharing, "LEAST_SHARE", 8)
    monkeypatch.setattr(_base, "_FEWEST_DEALT", 1000)
    monkeypatch.setattr(_base, "_LEAST_TRAY", 8)
    with use_threads(2):
        yield


def updates(count, first_key, columns="abc"):
    """Whole values, so that float64 sums do not depend on their order either."""
    random = np.random.default_rng(first_key)
    keys = first_key + np.arange(count)
    return keys, random.choice(list(columns), count), random.integers(1, 9, count)


def filled(settings):
    sketch = Sketch(size=64, **settings)
    sketch.update(*updates(300, 0))
    return sketch


def at_each_place(make, call, handler):
    """Yield what `make` made, after the handler ran at one place in the call."""

    def profile(frame, event, _):
        is_ours = frame.f_globals.get("__name__", "").startswith("sketchcore.")
        if is_ours and event in ("call", "c_return") and next(events) == place:
            handler(made)

    for place in itertools.count(0, STRIDE):
        made, events = make(), itertools.count()
        sys.setprofile(profile)
        try:
            call(made)
        finally:
            sys.setprofile(None)
        if next(events) <= place:
            assert place
            return
        yield made


def stream(sketch):
    sketch.update(*updates(500, 1000, "bcd"))


def long_call(sketch):
    sketch.update(*updates(1000, 1000))


def rows(sketch):
    sketch.add_rows(range(1000, 1100), np.ones((100, 2)), ["a", "d"])


def merge(sketch):
    sketch.merge(OTHERS[sketch.config])


def read(sketch):
    Sketch.from_bytes(copy.copy(sketch).to_bytes())
    sketch.product()


def flush_and_save(sketch):
    sketch.update(*updates(700, 5000, "az"))
    assert "z" in Sketch.from_bytes(sketch.to_bytes()).columns


def write(sketch):
    sketch.update(*updates(700, 5000, "az"))


OTHERS = {sketch.config: sketch for sketch in map(filled, SETTINGS)}


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize(
    ("call", "handler"),
    [
        (stream, Sketch.to_bytes),
        (stream, write),
        *((call, flush_and_save) for call in (stream, long_call, rows, merge, read)),
    ],
)
def test_a_handler_may_use_the_sketch_and_nothing_is_lost(settings, call, handler):
    expected = filled(settings)
    call(expected)
    handler(expected)
    for sketch in at_each_place(lambda: filled(settings), call, handler):
        assert (sketch.digest(), sketch.n_rows) == (expected.digest(), expected.n_rows)


def test_ctrl_c_loses_nothing_of_earlier_calls():
    def call(sketch):
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            sketch.update(*updates(900, 1000, "xy"))
            raise KeyboardInterrupt

    def interrupt(_):
        raise KeyboardInterrupt

    expected = filled({}).matrix()
    for sketch in at_each_place(lambda: filled({}), call, interrupt):
        assert np.array_equal(sketch.matrix()[:, :3], expected)


def timeline():
    made = Timeline(size=64, resolution="1d", intercept="tracked")
    made.update(*updates(300, 0), at=0, unit="s")
    return made


@pytest.mark.parametrize("at", [0, DAY])
def test_a_timeline_is_read_by_a_handler_and_changed_or_else_says_that_it_cannot_be(at):
    def call(made):
        made.update(*updates(300, 1000), at=at, unit="s")

    def handler(made):
        made.digest()
        made.window().product()
        try:
            made.update(*updates(9, 5000), at=2 * DAY, unit="s")
        except SketchError as error:
            refusals[made] = str(error)

    refusals, without, whole = {}, timeline(), timeline()
    call(without)
    call(whole)
    handler(whole)
    for made in at_each_place(timeline, call, handler):
        assert made.digest() == (without if made in refusals else whole).digest()
    assert refusals
    assert all("in the middle of another change" in each for each in refusals.values())


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_real_signals_save_a_sketch_while_it_is_fed():
    sketch, expected, saved = Sketch(size=64), Sketch(size=64), []
    is_due, is_over = threading.Semaphore(), threading.Event()

    def save(*_):
        saved.append(sketch.to_bytes())
        is_due.release()

    def send():
        while is_due.acquire() and not is_over.wait(0.001):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    previous, sender, batches = (
        signal.signal(signal.SIGUSR1, save),
        threading.Thread(target=send),
        0,
    )
    sender.start()
    try:
        while len(saved) < 100:
            sketch.update(*updates(900, batches := batches + 1))
    finally:
        is_over.set()
        sender.join()
        signal.signal(signal.SIGUSR1, previous)
    for batch in range(1, batches + 1):
        expected.update(*updates(900, batch))
    assert sketch.digest() == expected.digest()


def test_a_handler_may_read_while_the_program_gives_work_to_an_executor():
    sketch, digests = filled({}), set()
    with ThreadPoolExecutor(1) as executor:
        sys.setprofile(lambda *_: digests.add(sketch.digest()))
        try:
            executor.submit(int)
        finally:
            sys.setprofile(None)
    assert digests == {filled({}).digest()}
