"""Exact, mergeable linear sketches, and the linear algebra on top of them."""

import importlib
from typing import TYPE_CHECKING, Any

from sketchcore._errors import (
    AccessError,
    ConflictError,
    FormatError,
    IncompatibleSketchError,
    InputError,
    LimitError,
    NotFoundError,
    ServiceError,
    SketchError,
    UnavailableError,
    UnderdeterminedError,
    UnknownColumnError,
)

if TYPE_CHECKING:
    from sketchcore._config import Config
    from sketchcore._hadamard import hadamard
    from sketchcore._results import LowRank, Product, Regression
    from sketchcore._sketch import Sketch

__all__ = [
    "AccessError",
    "Config",
    "ConflictError",
    "FormatError",
    "IncompatibleSketchError",
    "InputError",
    "LimitError",
    "LowRank",
    "NotFoundError",
    "Product",
    "Regression",
    "ServiceError",
    "Sketch",
    "SketchError",
    "UnavailableError",
    "UnderdeterminedError",
    "UnknownColumnError",
    "hadamard",
]

# Loaded on first use, so that the client can share errors and results without loading numba.
_HOMES = {
    "Config": "_config",
    "LowRank": "_results",
    "Product": "_results",
    "Regression": "_results",
    "Sketch": "_sketch",
    "hadamard": "_hadamard",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'sketchcore' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sketchcore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
