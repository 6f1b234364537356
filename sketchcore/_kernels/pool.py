"""The threads that take tasks.

A `ThreadPoolExecutor` would not do. Its `submit` holds locks, which a signal's handler can find
taken and Ctrl-C can leave so. Here a task is handed over in one call of C.
"""

import _queue
import _thread
import atexit
import functools
import operator
import os
import sys
from collections.abc import Callable
from typing import Any

MOST_THREADS = 256
Queue = _queue.SimpleQueue  # gevent replaces the one in `queue`.


def at_once(*calls: Any) -> None:
    """Call functions of C in turn. No signal's handler can run between them."""
    list(map(operator.call, calls))


class _Pool:
    def __init__(self) -> None:
        self.process: int | None = os.getpid()
        self._tasks: Queue[Callable[[], None]] = Queue()
        self._threads: list[None] = []
        self._idle: list[None] = []

    def take(self, task: Callable[[], None]) -> bool:
        put = functools.partial(self._tasks.put, task)
        try:
            at_once(self._idle.pop, put)
        except IndexError:
            if len(self._threads) >= MOST_THREADS:
                return False
            start = functools.partial(_thread.start_new_thread, self._serve, ())
            at_once(start, functools.partial(self._threads.append, None), put)
        return True

    def _serve(self) -> None:
        while True:
            self._tasks.get()()
            self._idle.append(None)


def offer(task: Callable[[], None]) -> bool:
    """Have another thread begin a task that raises nothing, or else say that none will."""
    # Green threads, such as gevent's, would only run while the caller yields.
    are_green = _thread.start_new_thread.__module__ != "_thread"
    if are_green or _pool.process != os.getpid() or sys.is_finalizing():
        return False
    try:
        return _pool.take(task)
    except RuntimeError:  # The system allows no more threads.
        return False


def _renew() -> None:
    global _pool
    _pool = _Pool()


@atexit.register
def _close() -> None:
    _pool.process = None


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)
