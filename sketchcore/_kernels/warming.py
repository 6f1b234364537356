"""Compiling every kernel before it is needed, on all cores.

numba compiles one function at a time in a process. So other processes compile some of the kernels
into the cache, from which this one loads them.
"""

import contextlib
import gc
import importlib
import os
import subprocess
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

from sketchcore._kernels.compile import is_cache_empty, served
from sketchcore._kernels.threads import thread_count

# Each takes about 200 MB, and compiles again what its kernels share with the others'.
_MOST_ASSISTANTS = 3
_FEWEST_SHARED = 6
_waiting_assistants: list["subprocess.Popen[bytes]"] = []


def expect_compiling() -> None:
    """On a first start, have the assistants load numba while the caller imports its kernels."""
    if is_cache_empty():
        _start_assistants()


def compile_imported() -> None:
    """Compile, or load from the cache, every kernel of a sketch that has been imported so far."""
    waiting, is_alone = deque(served), not _waiting_assistants
    with ThreadPoolExecutor(_MOST_ASSISTANTS) as pool:
        try:
            while True:
                while _waiting_assistants:
                    pool.submit(_delegate, _waiting_assistants.pop(), waiting)
                if not (kernel := _take(waiting.pop)):
                    break
                kernel.compile()
                if is_alone and kernel.was_stored() and len(waiting) >= _FEWEST_SHARED:
                    _start_assistants()
                    is_alone = False
        finally:
            waiting.clear()
    for kernel in served:  # What an assistant failed at is compiled here.
        kernel.compile()


def _take(pop: Any) -> Any:
    try:
        return pop()
    except IndexError:
        return None


def _start_assistants() -> None:
    command = [sys.executable, "-P", "-c", f"import {__name__} as module; module.assist()"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    for _ in range(min(thread_count() - 1, _MOST_ASSISTANTS)):
        with contextlib.suppress(OSError):
            _waiting_assistants.append(
                subprocess.Popen(
                    command, bufsize=0, stdin=pipe, stdout=pipe, stderr=nowhere, env=environment
                )
            )


def _delegate(assistant: "subprocess.Popen[bytes]", waiting: deque[Any]) -> None:
    """Hand an assistant kernels from the other end, since neighbours share inlined functions."""
    with contextlib.suppress(OSError), assistant:
        assert assistant.stdin
        assert assistant.stdout
        while assistant.stdout.readline() and (kernel := _take(waiting.popleft)):
            assistant.stdin.write(f"{kernel.name}\n".encode())


def assist() -> None:
    """Compile each kernel that is named on standard input, asking for it with an empty line."""
    gc.disable()
    numba.njit(lambda: None)()  # The first compilation loads much of numba.
    print(flush=True)
    for line in sys.stdin:
        module, name = line.strip().split(":")
        getattr(importlib.import_module(module), name).compile()
        print(flush=True)
    os._exit(0)  # Taking numba apart would cost a second.
