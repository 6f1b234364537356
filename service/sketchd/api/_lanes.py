"""Threads for light work and for heavy work, so that a small request never waits for a large one.

What a request costs is known only once some of it has been read. So all work starts on a light
thread, and calls `step_aside` as soon as it proves heavy. It is then begun again on a heavy one,
and so must have changed nothing by then. Heavy threads are few, which also bounds their memory.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect

from sketchcore._kernels import thread_count

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_TURN_SECONDS, _REST_SECONDS = 0.002, 0.0001
LIGHT_BYTES = 4 << 20
"""The longest body that is light, once decompressed."""


class HeavyError(Exception):
    """Ends work on a light thread, so that it can begin again on a heavy one."""


class _Lane(threading.local):
    is_light = False


_lane = _Lane()


def is_light() -> bool:
    """Whether this thread is kept for light work."""
    return _lane.is_light


def keep_light() -> None:
    """Keep this thread for light work."""
    _lane.is_light = True


def step_aside(is_heavy: bool) -> None:
    """Move the calling work to a heavy thread, if it is heavy and is not on one."""
    if is_heavy and _lane.is_light:
        raise HeavyError


def giving_way(items: Iterable[_Item]) -> Iterator[_Item]:
    """The items of a long loop, with a rest now and then in which other threads get the GIL.

    Python takes it only from a thread that keeps it. One that often frees it for a moment, as
    Arrow and NumPy do, has it back before a waiting thread wakes, and can starve that for a second.
    """
    due = time.perf_counter() + _TURN_SECONDS
    for item in items:
        if time.perf_counter() > due:
            time.sleep(_REST_SECONDS)
            due = time.perf_counter() + _TURN_SECONDS
        yield item


class Lanes:
    """Two pools of threads, for one kind of work."""

    def __init__(self, name: str) -> None:
        threads = thread_count()
        self.light = ThreadPoolExecutor(max(4, threads), f"sketchd-{name}", keep_light)
        self.heavy = ThreadPoolExecutor(max(1, threads // 2), f"sketchd-heavy-{name}")

    async def run(
        self, work: Callable[[], _Result], departure: "asyncio.Future[Any] | None" = None
    ) -> _Result:
        """The result of `work`. If it is still waiting at `departure`, it is dropped."""
        try:
            return await _run(self.light, work, departure)
        except HeavyError:
            pass
        return await _run(self.heavy, work, departure)

    def close(self) -> None:
        """Wait for the work that was admitted."""
        self.light.shutdown()
        self.heavy.shutdown()


async def _run(
    pool: ThreadPoolExecutor, work: Callable[[], _Result], departure: "asyncio.Future[Any] | None"
) -> _Result:
    if departure is not None and departure.done():
        raise ClientDisconnect
    job = pool.submit(work)
    result = asyncio.wrap_future(job)
    if departure is not None:
        await asyncio.wait([result, departure], return_when=asyncio.FIRST_COMPLETED)
        if job.cancel():
            raise ClientDisconnect
    return await result
