"""The values of updates and rows: real, finite, and small enough that no sum overflows."""

import decimal
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore._errors import InputError
from sketchcore._inputs.arguments import show
from sketchcore._inputs.vectors import as_vector, refuse

MAX_VALUE = 1e290


def as_values(given: Any, place: str) -> NDArray[np.float64]:
    """Numbers as contiguous float64. Their range is left to `check_values`."""
    vector = as_vector(given, "value", place)
    if isinstance(vector, np.ndarray):
        if vector.dtype.itemsize > 8:
            vector = np.clip(vector, -np.finfo(np.float64).max, np.finfo(np.float64).max)
        return np.require(vector, np.float64, ["C", "A"])
    items = vector if isinstance(vector, list) else vector.to_pylist()
    if set(map(type, items)) <= {float, int}:
        try:
            return np.fromiter(items, np.float64, len(items))
        except OverflowError:
            pass
    return np.array([_number(item, place, i) for i, item in enumerate(items)], np.float64)


def as_value(given: Any, index: int) -> float:
    """The value of one update, checked for its range too."""
    value = given if type(given) is float else _number(given, "update", index)
    if not abs(value) <= MAX_VALUE:
        raise refuse("update", index, _fault(value))
    return value


def _number(item: Any, place: str, index: int) -> float:
    is_number = isinstance(item, numbers.Real | decimal.Decimal | np.bool_)
    if not is_number or isinstance(item, np.timedelta64):
        fault = "is null" if item is None else f"{show(item)} is not a real number"
        raise refuse(place, index, f"the value {fault}")
    try:
        return float(item)
    except OverflowError:
        raise refuse(place, index, _fault(item)) from None
    except ValueError:  # A signalling Decimal NaN.
        return math.nan


def _fault(value: Any) -> str:
    if isinstance(value, float) and not math.isfinite(value):
        return f"the value is {'NaN' if math.isnan(value) else value}; it must be finite"
    return f"the value {show(value)} is larger in size than {MAX_VALUE:g}"


def _in_range(values: NDArray[np.float64]) -> bool:
    # A NaN makes both the minimum and the maximum NaN, and so fails both comparisons.
    return not values.size or bool(values.min() >= -MAX_VALUE and values.max() <= MAX_VALUE)


def check_values(values: NDArray[np.float64]) -> None:
    """Refuse the first update whose value is NaN, infinite or too large."""
    if not _in_range(values):
        index = np.argmin(np.abs(values) <= MAX_VALUE)
        raise refuse("update", index, _fault(float(values[index])))


def check_cells(cells: Any, columns: Sequence[int | str] | None) -> None:
    """Refuse the first row of a float64 table, dense or CSR, that holds such a value."""
    is_dense = isinstance(cells, np.ndarray)
    if _in_range(cells if is_dense else cells.data):
        return
    if is_dense:
        row, column = np.argwhere(~(np.abs(cells) <= MAX_VALUE))[0]
        value = cells[row, column]
    else:
        entry = np.argmin(np.abs(cells.data) <= MAX_VALUE)
        row = np.searchsorted(cells.indptr, entry, side="right") - 1
        column, value = cells.indices[entry], cells.data[entry]
    label = show(column if columns is None else columns[column])
    raise InputError(f"row {row}, column {label}: {_fault(float(value))}", int(row))
