"""One argument of a batch, whatever library it came from, as a list, an ndarray or Arrow."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import pyarrow as pa

from sketchcore._errors import InputError
from sketchcore._inputs.arguments import show


def refuse(place: str, index: Any, reason: str) -> InputError:
    """The error for one entry of a batch: `place` is "update" or "row"."""
    return InputError(f"{place} {index}: {reason}", int(index))


def is_scalar(given: Any) -> bool:
    """Whether this stands for one value, which then broadcasts."""
    if isinstance(given, np.ndarray):
        return given.ndim == 0
    return isinstance(given, str | bytes | int | float) or not isinstance(given, Iterable)


def is_text(kind: Any) -> bool:
    """Whether an Arrow type is one of the string types."""
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def as_vector(given: Any, noun: str, place: str) -> Any:
    """A list, a 1-D ndarray of numbers, or an Arrow array of text (perhaps dictionary-encoded).

    Nulls in typed arrays are refused here. A list's items are the caller's to check.
    """
    if type(given) is list:
        return given
    if type(given) in (int, float, str):
        return [given]
    if isinstance(given, pa.Scalar):
        return [given.as_py()]
    if is_scalar(given):
        return [given[()] if isinstance(given, np.ndarray) else given]
    if isinstance(given, Set | Mapping | bytearray):
        raise InputError(f"the {noun}s must be a list or an array, not a {type(given).__name__}")
    if getattr(given, "ndim", 1) != 1:
        raise InputError(f"the {noun}s must have one dimension, not the shape {given.shape}")
    if isinstance(given, pa.Array | pa.ChunkedArray):
        return _from_arrow(given, noun, place)
    if hasattr(given, "to_arrow"):  # A Polars series.
        if str(given.dtype) in ("Int128", "UInt128", "Object"):  # Arrow has no such types.
            return given.to_list()
        return _from_arrow(given.to_arrow(), noun, place)
    if not hasattr(given, "__array__"):
        return list(given)
    if not isinstance(getattr(given, "dtype", np.dtype("O")), np.dtype):
        # One of pandas' own types. NumPy would turn its nullable integers into floats.
        try:
            return _from_arrow(pa.array(given), noun, place)
        except (pa.ArrowException, OverflowError):
            return list(given)
    if np.ma.is_masked(given):
        raise refuse(place, np.argmax(np.ma.getmaskarray(given)), f"the {noun} is masked")
    array = np.asarray(given)
    if array.dtype.kind in "mM":
        raise InputError(f"a {noun} cannot be a date or a duration; convert it first")
    return array if array.dtype.kind in "biuf" else array.tolist()


def _from_arrow(array: Any, noun: str, place: str) -> Any:
    if isinstance(array, pa.ChunkedArray):
        if array.type == pa.string():  # Joined chunks may outgrow 32-bit offsets.
            array = array.cast(pa.large_string())
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_dictionary(array.type) and (
        array.dictionary.null_count or not is_text(array.dictionary.type)
    ):
        array = array.dictionary_decode()
    if array.null_count:
        index = np.argmax(array.is_null().to_numpy(zero_copy_only=False))
        raise refuse(place, index, f"the {noun} is null")
    kind = array.type
    if is_text(kind) or pa.types.is_dictionary(kind):
        return array
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_decimal(kind) or not len(array):
        return array.to_pylist()
    raise refuse(place, 0, f"a {noun} cannot have the type {kind}; convert it first")


def whole_floats(array: Any, noun: str, place: str) -> Any:
    """Floats as int64, where each is whole and too small to have been rounded."""
    limit = 2.0 ** min(np.finfo(array.dtype).nmant + 1, 53)
    whole = (np.abs(array) < limit) & (array == np.floor(array))
    if not whole.all():
        index = np.argmin(whole)
        raise not_whole(array[index], noun, place, index)
    return array.astype(np.int64)


def not_whole(item: Any, noun: str, place: str, index: Any) -> InputError:
    """The error for a key or a column that is neither an integer nor text."""
    reason = f"the {noun} {show(item)} is not an integer or a string"
    if isinstance(item, float | np.floating) and float(item).is_integer():
        reason = f"the {noun} {show(item)} is a float so large that it may have been rounded"
    return refuse(place, index, reason)


def as_label(item: Any, noun: str, place: str, index: int) -> int | str:
    """One key or column as a Python int or str."""
    if isinstance(item, str):
        try:
            item.encode()
        except UnicodeEncodeError:
            raise refuse(place, index, f"the {noun} {show(item)} is not valid Unicode") from None
        return str.__str__(item)
    if isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64):
        if not -(2**63) <= item < 2**64:
            raise refuse(place, index, f"the {noun} {show(item)} does not fit in 64 bits")
        return int(item)
    if isinstance(item, float | np.floating):
        precision = min(np.finfo(type(item)).nmant + 1, 53)
        if float(item).is_integer() and abs(float(item)) < 2.0**precision:
            return int(item)
    if hasattr(item, "as_tuple") and item.is_finite() and abs(item) < 2**65 and item % 1 == 0:
        return as_label(int(item), noun, place, index)  # A Decimal, as databases give ids.
    raise not_whole(item, noun, place, index)
