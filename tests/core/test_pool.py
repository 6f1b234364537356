"""A sketch works wherever other threads cannot be had, or must not be waited for."""

import _thread
import gc
import os
import subprocess
import sys
import weakref

import numpy as np
import pytest

from sketchcore import Sketch
from sketchcore._kernels import pool, use_threads

ROWS = np.random.default_rng(0).normal(size=(20_000, 8))


def filled():
    sketch = Sketch(8)
    with use_threads(2):
        sketch.add_rows(range(len(ROWS)), ROWS)
        sketch.update(range(200_000), 3, 0.5)
    return sketch


def refusing(*_):
    raise RuntimeError("can't start new thread")


def green(*_):
    """As gevent's, this thread runs only when its maker yields."""


@pytest.mark.parametrize("start", [refusing, green])
def test_the_caller_does_all_where_no_thread_will_run(monkeypatch, start):
    expected = filled().digest()
    monkeypatch.setattr(refusing, "__module__", "_thread")
    monkeypatch.setattr(_thread, "start_new_thread", start)
    monkeypatch.setattr(pool, "_pool", pool._Pool())
    sketch = filled()
    assert sketch.digest() == expected
    sums = weakref.ref(sketch._state.sums)
    del sketch
    assert sums() is None


def test_a_finalizer_never_runs_on_a_thread_that_the_caller_waits_for():
    class Visit:
        def __init__(self):
            self.cycle = self

        def __del__(self):
            threads.add(_thread.get_ident())

    sketch, threads, usual = Sketch(200, size=64), set(), gc.get_threshold()
    sketch.add_rows(range(99), np.ones((99, 200)))
    gc.set_threshold(50)
    try:
        for _ in range(100):
            Visit()
            sketch.to_bytes()
    finally:
        gc.set_threshold(*usual)
    assert threads == {_thread.get_ident()}
    assert gc.isenabled()


SAVING = """
import os, sys
{before}
from sketchcore import Sketch

class Recorder:
    def __init__(self):
        self.path, self.sketch = sys.argv[1], Sketch(2)
        self.sketch.update(1, 0, 2.0)
        self.sketch.save(self.path)
        self.sketch.update(2, 1, 3.0)

    def save(self):
        self.sketch.save(self.path)

recorder = Recorder()
{after}
"""


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "Recorder.__del__ = Recorder.save"),
        ("import atexit; atexit.register(lambda: recorder.save())", ""),
        pytest.param(
            "os.register_at_fork(after_in_child=lambda: recorder.save())",
            "os.wait() if os.fork() else os._exit(0)",
            marks=pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
        ),
    ],
    ids=["finalizer", "atexit", "fork"],
)
def test_pending_entries_are_saved_at_an_exit_and_straight_after_a_fork(tmp_path, before, after):
    program, path = SAVING.format(before=before, after=after), tmp_path / "saved"
    subprocess.run([sys.executable, "-W", "ignore", "-c", program, path], check=True, timeout=120)
    expected = Sketch(2)
    expected.update([1, 2], [0, 1], [2.0, 3.0])
    assert Sketch.load(path).digest() == expected.digest()
