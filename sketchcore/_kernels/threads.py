"""Running the serial, GIL-free kernels side by side.

numba's own `parallel=True` can abort when two threads enter it, and does not survive a fork.
"""

import atexit
import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

from sketchcore._errors import InputError
from sketchcore._kernels.pool import MOST_THREADS, Queue, offer

Step: TypeAlias = Callable[[], "Errands | None"]
_Task: TypeAlias = Callable[[], None]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)
_unfinished: set["Errands"] = set()


@atexit.register
def _finish_errands() -> None:
    """Our threads stop at an exit or in a forked child, and must not leave their work half done."""
    for errands in _unfinished.copy():
        errands.finish()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_errands)


def check_thread_setting() -> int | None:
    """The value of `SKETCHD_THREADS`, if it is set."""
    if not (text := os.environ.get("SKETCHD_THREADS")):
        return None
    if not (text.isdecimal() and 1 <= int(text) <= MOST_THREADS):
        raise InputError(f"SKETCHD_THREADS must be from 1 to {MOST_THREADS}, not {text!r}")
    return int(text)


def thread_count() -> int:
    """How many threads one call may use: `SKETCHD_THREADS`, or else every available core."""
    if limit := _limit.get():
        return limit
    if setting := check_thread_setting():
        return setting
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Set the thread count for calls made inside the block, on this thread."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def split(length: int, parts: int) -> list[range]:
    """Cut `range(length)` into at most `parts` nearly equal ranges, and at least one."""
    parts = max(1, min(parts, length))
    edges = [length * part // parts for part in range(parts + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def shares(length: int, least: int) -> list[range]:
    """`range(length)` cut into a range for each thread, none shorter than `least`."""
    if length < 2 * least:
        return [range(length)]
    return split(length, min(thread_count(), length // max(least, 1)))


def run(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Call `task` on every item, with a thread for each, of which this is one.

    No task is still running when this returns or raises, since tasks write to the caller's arrays.
    """
    if len(items) <= 1:
        return [task(item) for item in items]
    results: list[Any] = [None] * len(items)

    def call(index: int) -> None:
        results[index] = task(items[index])

    # Any thread may take any item, so each sees the caller's settings.
    tasks = [functools.partial(contextvars.copy_context().run, call, k) for k in range(len(items))]
    errands = Errands(tasks, helpers=len(items) - 1)
    _unfinished.discard(errands)  # They end with this call, which no forked child goes on with.
    if error := errands.finish():
        raise error
    return results


class Errands:
    """One or more tasks that threads take in turn, while the thread that made them carries on."""

    def __init__(self, tasks: Sequence[_Task], helpers: int) -> None:
        self._tasks, self._count, self._done = iter(tasks), len(tasks), Queue[None]()
        self._settled: list[_Task] = []  # Those that have ended, and those that `lend` took.
        self._error: BaseException | None = None
        self._led_in: int | None = None  # A process: a forked child has no leader.
        self._sequel: dict[str, Step | None] = {}
        _unfinished.add(self)
        for _ in range(helpers):
            offer(self.work)

    def work(self) -> None:
        """Take tasks until none is left."""
        for task in self._tasks:
            try:
                task()
            except BaseException as error:
                self._error = error
            self._settled.append(task)
            if len(self._settled) == self._count:
                self._done.put(None)
                _unfinished.discard(self)

    def lend(self) -> None:
        """As `work`, where a signal may stop a task half-way. `finish` does not wait for these."""
        while True:
            taken, record = itertools.tee(itertools.islice(self._tasks, 1))
            self._settled.extend(record)  # One call both takes and records it.
            if (task := next(taken, None)) is None:
                return
            task()

    def lead(self) -> Step | None:
        """Work, and return the step that was asked for meanwhile."""
        self._led_in = os.getpid()
        self.work()
        return self._sequel.setdefault("step", None)

    def follow_with(self, step: Step) -> bool:
        """Ask their leader to take this step next, and say whether it will."""
        return self._led_in == os.getpid() and self._sequel.setdefault("step", step) is step

    def finish(self) -> BaseException | None:
        """Take the tasks that are left, and wait for the others. Return what one of them raised."""
        self.work()
        if len(self._settled) < self._count:
            self._done.put(self._done.get())
        _unfinished.discard(self)
        return self._error


def lead(step: Step | None) -> None:
    """Take a step, lead the errands that it makes, and so on."""
    while step and (errands := step()):
        step = errands.lead()
