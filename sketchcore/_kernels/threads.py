"""The thread pool that runs the serial, GIL-free kernels side by side.

numba's own `parallel=True` can abort when two threads enter it, and does not survive a fork.
"""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from sketchcore._errors import InputError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 256
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)
_pool: ThreadPoolExecutor
_unfinished: set["Errands"] = set()


def _renew_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="sketch-kernel")


def _finish_errands() -> None:
    """A forked child has none of our threads, so it must not find their work half done."""
    for errands in _unfinished.copy():
        errands.finish()


_renew_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_errands, after_in_child=_renew_pool)


def check_thread_setting() -> int | None:
    """The value of `SKETCHD_THREADS`, if it is set."""
    if not (text := os.environ.get("SKETCHD_THREADS")):
        return None
    if not (text.isdecimal() and 1 <= int(text) <= _MOST_THREADS):
        raise InputError(f"SKETCHD_THREADS must be from 1 to {_MOST_THREADS}, not {text!r}")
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

    def __init__(self, tasks: Iterable[Callable[[], None]], helpers: int) -> None:
        self._tasks, self._done = collections.deque(tasks), threading.Event()
        self._count, self._ended = len(self._tasks), itertools.count(1)
        self._error: BaseException | None = None
        _unfinished.add(self)
        for _ in range(helpers):
            _offer(self.work)

    def work(self) -> None:
        """Take tasks until none is left."""
        while True:
            try:
                task = self._tasks.popleft()
            except IndexError:
                return
            try:
                task()
            except BaseException as error:
                self._error = error
            if next(self._ended) == self._count:
                self._done.set()
                _unfinished.discard(self)

    def finish(self) -> BaseException | None:
        """Take the tasks that are left, and wait for the others. Return what one of them raised."""
        self.work()
        self._done.wait()
        return self._error


def uninterrupted(task: Callable[[], Errands | None]) -> None:
    """Call `task` where no signal's exception can stop it half-way. That is raised afterwards.

    Errands that it returns get one more helper: if it can be, the thread that ran it. Waking
    another would leave that one to share a core with the caller.
    """
    if threading.current_thread() is not threading.main_thread():
        if errands := task():
            _offer(errands.work)
        return
    once, outcome, context = threading.Lock(), Future[None](), contextvars.copy_context()

    def attempt() -> None:
        errands = None
        with once:
            try:
                if not outcome.done():
                    errands = context.run(task)
                    outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)
        if errands:
            errands.work()

    try:
        if not _offer(attempt):
            attempt()
        outcome.result()
    finally:
        while not outcome.done():
            # Wait for a task that has begun, and call off one that has not.
            with contextlib.suppress(BaseException), once:
                outcome.cancel()


def _offer(task: Callable[[], None]) -> bool:
    """A task that is refused may be run all the same, so it must be safe to run twice."""
    try:
        _pool.submit(task)
    except RuntimeError:  # The interpreter is exiting, or the system allows no more threads.
        return False
    return True
