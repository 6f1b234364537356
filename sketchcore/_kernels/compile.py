"""How kernels are compiled and cached. All numba options live here.

A kernel's annotations are its one numba signature. An `In` array may be read-only, so read-only
and writable arguments share one compiled version, and an argument of any other type is a
TypeError instead of a second compilation in the middle of a request.
"""

import functools
import inspect
import os
import re
import tempfile
import threading
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
import xxhash
from numba import types
from numpy.typing import NDArray

from sketchcore._kernels.steps import uninterrupted

_Function = TypeVar("_Function", bound=Callable[..., Any])


def array(dtype: str, dimensions: int = 1, *, layout: str = "C", readonly: bool = False) -> Any:
    """The numba type of an array, for use in an `Annotated` alias."""
    return types.Array(getattr(types, dtype), dimensions, layout, readonly=readonly)


Word: TypeAlias = Annotated[Any, types.uint64]
Floats: TypeAlias = Annotated[NDArray[np.float64], array("float64")]
FloatsIn: TypeAlias = Annotated[NDArray[np.float64], array("float64", readonly=True)]
Matrix: TypeAlias = Annotated[NDArray[np.float64], array("float64", 2)]
MatrixIn: TypeAlias = Annotated[NDArray[np.float64], array("float64", 2, readonly=True)]
Words: TypeAlias = Annotated[NDArray[np.uint64], array("uint64")]
WordsIn: TypeAlias = Annotated[NDArray[np.uint64], array("uint64", readonly=True)]
Integers: TypeAlias = Annotated[NDArray[np.int64], array("int64")]
IntegersIn: TypeAlias = Annotated[NDArray[np.int64], array("int64", readonly=True)]
Bytes: TypeAlias = Annotated[NDArray[np.uint8], array("uint8")]
BytesIn: TypeAlias = Annotated[NDArray[np.uint8], array("uint8", readonly=True)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# A wrapper that nobody calls, and the fusing of array expressions, would only cost time to compile.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
_INLINE_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
# Full fastmath would also remove the checks for NaN.
_REORDERING = {"reassoc", "contract", "nsz"}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (sketchcore[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
served: list["_Kernel"] = []
"""The imported kernels that a sketch may need."""
_compiling = threading.RLock()


def _renew_lock() -> None:
    global _compiling
    _compiling = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of a module and all that it imports from sketchcore.

    numba's cache looks at the kernel's own file only, and would miss an edit to an inlined one.
    """
    sources: dict[str, str] = {}
    pending = [(module, "")]
    while pending:
        name, wanted = pending.pop()
        path = _ROOT.joinpath(*name.split("."))
        if (door := path / "__init__.py").is_file():
            # Of all that is behind a door, only the homes of the imported names matter.
            names = set(re.findall(r"\w+", wanted))
            for home, offered in _IMPORT.findall(door.read_text(encoding="utf-8")):
                if names.intersection(re.findall(r"\w+", offered)):
                    pending.append((home, wanted))
        elif name not in sources and (path := path.with_suffix(".py")).is_file():
            sources[name] = path.read_text(encoding="utf-8")
            pending += _IMPORT.findall(sources[name])
    return xxhash.xxh3_64_hexdigest(repr(sorted(sources.items())).encode())


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable place for compiled kernels, if there is one."""
    chosen = os.environ.get("SKETCHD_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    try:
        shared = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        candidates = [shared / "sketchd"]
    except RuntimeError:  # A user without a home folder.
        candidates = []
    for folder in [*([Path(chosen)] if chosen else []), *candidates]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def is_cache_empty() -> bool:
    """Whether there is a place for compiled kernels, and none is in it."""
    return (folder := _cache_folder()) is not None and not any(folder.iterdir())


class _Kernel:
    def __init__(self, function: Callable[..., Any], reorder: bool) -> None:
        self._function = function
        self._options = {**_OPTIONS, "fastmath": _REORDERING if reorder else False}
        self._compiled: Any = None
        self.name = f"{function.__module__}:{function.__name__}"

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.compile())(*arguments)

    def compile(self) -> Callable[..., Any]:
        def once() -> None:
            with _compiling:
                self._compiled = self._compiled or self._build()

        if self._compiled is None:
            uninterrupted(once)  # A signal's handler could otherwise wait for this lock for ever.
        return cast(Callable[..., Any], self._compiled)

    def was_stored(self) -> bool:
        """Whether `compile` found nothing in the cache, and so added to it."""
        return bool(self._compiled.stats.cache_path and self._compiled.stats.cache_misses)

    def _build(self) -> Any:
        hints = typing.get_type_hints(self._function, include_extras=True)
        hints.pop("return")
        signature = tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints.values())
        if folder := _cache_folder():
            # numba reads this setting when it wraps a function, so other code is not affected.
            previous = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder / _fingerprint(self._function.__module__))
            try:
                return numba.njit([signature], cache=True, **self._options)(self._function)
            except Exception:
                pass  # A full disk or a damaged cache costs a compilation. Other errors recur.
            finally:
                numba.config.CACHE_DIR = previous
        return numba.njit([signature], **self._options)(self._function)


def kernel(function: _Function) -> _Function:
    """A serial kernel that Python calls: it frees the GIL, and is compiled at its first use."""
    served.append(compiled := _Kernel(function, reorder=False))
    return cast(_Function, compiled)


def matrix_kernel(function: _Function) -> _Function:
    """A `kernel` that only functions of whole matrices call, so that no server waits for it."""
    return cast(_Function, _Kernel(function, reorder=False))


def reducing_kernel(function: _Function) -> _Function:
    """A `matrix_kernel` whose floating-point sums may be reordered, so that they vectorise."""
    return cast(_Function, _Kernel(function, reorder=True))


def inline(function: _Function) -> _Function:
    """A function that only kernels call, and that LLVM inlines into them.

    numba would compile it anew for each constant argument, and for a writable `In` array.
    """
    dispatcher = numba.njit(**_INLINE_OPTIONS)(function)
    compile_for, names = dispatcher.compile, inspect.signature(function).parameters

    def compile_widely(arguments: tuple[Any, ...]) -> Any:
        hints = typing.get_type_hints(function, include_extras=True)
        return compile_for(tuple(map(_widest, arguments, map(hints.get, names))))

    dispatcher.compile = compile_widely
    return cast(_Function, dispatcher)


def _widest(given: Any, hint: Any) -> Any:
    (declared,) = getattr(hint, "__metadata__", [None])
    if isinstance(declared, types.Array) and not declared.mutable:
        return given.copy(readonly=True)
    return types.unliteral(given)
