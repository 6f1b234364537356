"""Row keys, checked and put in one of two forms."""

from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchcore._inputs.vectors import as_label, as_vector, not_whole, whole_floats

Keys: TypeAlias = Any
"""A contiguous int64 ndarray that holds the keys' bits, or an Arrow array of large strings."""

_NOUN = "row key"


def as_keys(given: Any, place: str) -> Keys:
    """Row keys from a scalar, a range, a list, or a NumPy, pandas, Polars or Arrow array."""
    if isinstance(given, range) and max(map(abs, (given.start, given.stop, given.step))) < 2**52:
        return np.arange(given.start, given.stop, given.step, dtype=np.int64)
    vector = as_vector(given, _NOUN, place)
    if isinstance(vector, list):
        return _from_list(vector, place)
    if not isinstance(vector, np.ndarray):
        if pa.types.is_dictionary(vector.type):
            return vector.dictionary.cast(pa.large_string()).take(vector.indices)
        return vector.cast(pa.large_string())
    if vector.dtype.kind == "f":
        return whole_floats(vector, _NOUN, place)
    if vector.dtype.kind == "b" and len(vector):
        raise not_whole(vector[0], _NOUN, place, 0)
    return np.require(
        vector.view(np.int64) if vector.dtype == np.uint64 else vector, "i8", ["C", "A"]
    )


def _from_list(items: list[Any], place: str) -> Keys:
    # NumPy would read True as 1, and turn 2**53 + 1 into a float beside one, so look at the types.
    kinds = set(map(type, items))
    try:
        if kinds <= {int}:
            return np.fromiter(items, np.int64, len(items))
        if kinds == {str}:
            return pa.array(items, pa.large_string())
    except (OverflowError, UnicodeEncodeError):
        pass
    labels = [as_label(item, _NOUN, place, index) for index, item in enumerate(items)]
    if any(isinstance(label, str) for label in labels):
        # An integer and its decimal spelling are the same key.
        return pa.array([str(label) for label in labels], pa.large_string())
    return np.array([int(label) % 2**64 for label in labels], np.uint64).view(np.int64)


def text_buffers(keys: Any) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """The offsets and the UTF-8 bytes of text keys, without a copy."""
    _, offsets, data = keys.buffers()
    if not len(keys):
        return np.zeros(1, np.int64), np.zeros(0, np.uint8)
    edges = np.frombuffer(offsets, np.int64, len(keys) + 1, 8 * keys.offset)
    return edges if edges.flags.aligned else edges.copy(), np.frombuffer(data or b"", np.uint8)
