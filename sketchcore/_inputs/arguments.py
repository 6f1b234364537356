"""Checks on scalar arguments and settings."""

import json
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from sketchcore._errors import InputError

MAX_SEED = 2**53 - 1
_LONGEST_QUOTE = 80


def show(value: object) -> str:
    """A value as it appears in a message: text in double quotes, and never very long."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and value.bit_length() > 256:
        return f"an integer of {value.bit_length()} bits"
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    text = text.encode(errors="backslashreplace").decode()
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 1] + "…"


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int within the bounds. Floats and booleans are refused."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{name} must be an integer {bounds}, not {show(value)}")


def _real(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf


def non_negative(name: str, value: Any) -> float:
    """`value` as a finite float that is zero or more."""
    if not 0 <= _real(value) < math.inf:
        raise InputError(f"{name} must be a finite number, zero or more, not {show(value)}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """`value` as a float strictly between 0 and 1."""
    if not 0 < _real(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {show(value)}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool. Text such as "false" would read as true, so it is refused."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {show(value)}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """`value`, which must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(show(option) for option in options)
        raise InputError(f"{name} must be one of {listed}, not {show(value)}")
    return str(value)
