"""Process-wide settings of the interpreter and its libraries that suit a server."""

import contextlib
import ctypes
import gc
import importlib.abc
import os
import sys
from typing import Any

# The writer takes the GIL back after every statement and kernel, and must not wait 5 ms each time.
_SWITCH_SECONDS = 0.0005
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


class _WithoutPandas(importlib.abc.MetaPathFinder):
    """pyarrow imports pandas wherever it is installed: a fifth of the start, for nothing."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the service does not load pandas", name=name)


def tune_process() -> None:
    """Call this before NumPy is imported."""
    gc.set_threshold(200_000)
    sys.meta_path.insert(0, _WithoutPandas())
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Idle OpenBLAS threads spin, and would take cores from the kernels after every query.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The first touch of a huge page can hold a write up for milliseconds.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # glibc would give each request's buffers back to the system, and fault them in for the next.
    with contextlib.suppress(OSError, AttributeError, TypeError):
        configure = ctypes.CDLL(None).mallopt
        configure(_M_MMAP_THRESHOLD, 8 << 20)
        configure(_M_TRIM_THRESHOLD, 32 << 20)
        configure(_M_TOP_PAD, 4 << 20)


def end_loading() -> None:
    """Collect garbage as usual again, but never walk what has been imported, which is huge."""
    gc.freeze()
    gc.set_threshold(2000)
