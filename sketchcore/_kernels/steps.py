"""Steps that a signal cannot divide.

Python runs a signal's handler on the main thread, between almost any two instructions. It may
raise, as Ctrl-C does, or use the very sketch that is being changed. So another thread takes the
step, while the main one waits in a call that runs no handlers.
"""

import contextvars
import ctypes
import functools
import gc
import os
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from sketchcore._kernels.pool import Queue, at_once, offer
from sketchcore._kernels.threads import Errands, Step, lead

_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")


def _from_python(name: str, *types: type | None) -> Callable[..., int]:
    """A function of Python's stable C interface, to be called without the GIL."""
    return ctypes.CFUNCTYPE(*types)((name, ctypes.pythonapi))  # type: ignore[arg-type]


# `threading.Lock` is this lock too, but it would stop waiting to run handlers.
_new_lock = _from_python("PyThread_allocate_lock", ctypes.c_void_p)
_acquire = _from_python("PyThread_acquire_lock", ctypes.c_int, ctypes.c_void_p, ctypes.c_int)
_release = _from_python("PyThread_release_lock", None, ctypes.c_void_p)
_bell: int
"""A lock that is held, but for the moment in which a step ends."""
_pauses_collection = False


def _renew() -> None:
    global _bell, _pauses_collection
    _bell = _new_lock()
    _acquire(_bell, True)
    if _pauses_collection:  # For a step of the parent's.
        _pauses_collection = False
        gc.enable()


_renew()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew)


def uninterrupted(task: Callable[[], _Result], after: Errands | None = None) -> _Result:
    """Call `task`. A signal's handler runs before it or after it, and never meanwhile.

    Errands that it returns are led by the thread that ran it. It may be one that begins by
    finishing the errands `after`: then this thread helps with those, and their leader takes the
    step. So each thread keeps its core, where waking a third would often put two on one.
    """
    if threading.get_ident() != threading.main_thread().ident:
        return _here(task)
    permission, context = Queue[bool](), contextvars.copy_context()
    results: list[_Result] = []
    errors: list[BaseException] = []

    def attempt() -> Errands | None:
        if permission.get():
            try:
                results.append(result := context.run(task))
                return result if isinstance(result, Errands) else None
            except BaseException as error:
                errors.append(error)
            finally:
                _release(_bell)
        return None

    global _pauses_collection
    collects = gc.isenabled()
    try:
        # A finalizer that ran on the other thread might wait for a lock that this one holds.
        _pauses_collection |= collects
        gc.disable()
        if not _arrange(attempt, after):
            return _here(task)
        at_once(functools.partial(permission.put, True), functools.partial(_acquire, _bell, True))
    finally:
        try:
            permission.put(False)
        finally:
            if collects:
                _pauses_collection = False
                gc.enable()
    if errors:
        raise errors.pop()
    return results.pop()


def as_one_step(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """A function that is `uninterrupted`, so that the steps within it wake no thread each."""

    @functools.wraps(function)
    def step(*arguments: _Given.args, **keywords: _Given.kwargs) -> _Result:
        return uninterrupted(lambda: function(*arguments, **keywords))

    return step


def _here(task: Callable[[], _Result]) -> _Result:
    if isinstance(result := task(), Errands):
        offer(functools.partial(lead, lambda: result))
    return result


def _arrange(step: Step, after: Errands | None) -> bool:
    if after:
        after.lend()
        if after.follow_with(step):
            return True
    return offer(functools.partial(lead, step))
