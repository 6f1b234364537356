"""A change to a sketch as a record of the log. docs/format.md specifies the layout."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchcore import FormatError
from sketchcore._batches import Batch
from sketchcore._format import inspect
from sketchcore._state import State
from sketchcore.accumulators._bands import survey_cells, survey_entries

_LENGTH = struct.Struct("<I")


class Merge(NamedTuple):
    """A sketch to add or subtract, and the bytes that it was read from."""

    state: State
    data: bytes
    negate: bool


Change = Batch | Merge


class _Array(msgspec.Struct, array_like=True):
    name: str
    type: str
    shape: list[int]
    by_column: bool


class _BatchHeader(msgspec.Struct, tag="batch"):
    negate: bool
    declare: bool
    columns: list[tuple[int, str]]
    arrays: list[_Array]


class _MergeHeader(msgspec.Struct, tag="merge"):
    negate: bool


_HEADERS = msgspec.json.Decoder(_BatchHeader | _MergeHeader)


def columns_of(change: Change) -> Sequence[str]:
    """The names of the columns that a change touches."""
    if isinstance(change, Merge):
        return change.state.schema.names
    return [name for _, name, _ in change.columns]


def apply(state: State, change: Change) -> None:
    """Make a change. Live writes and the replay of the log both come through here."""
    if isinstance(change, Merge):
        state.merge(change.state, change.negate)
    else:
        state.apply(change)


def encode(change: Change) -> bytes:
    """The record of a change. Keys and column codes take as few bytes as hold them."""
    if isinstance(change, Merge):
        return _join(_MergeHeader(change.negate), [change.data])
    arrays = {"values": change.values.astype("<f8", copy=False), "keys": _narrow(change.elements)}
    if change.events is not change.elements:
        arrays["events"] = _narrow(change.events)
    if change.codes is not None:
        arrays["codes"] = _narrow(change.codes, change.columns[-1][0] if change.columns else 0)
    layouts = [
        _Array(name, array.dtype.str, list(array.shape), np.isfortran(array))
        for name, array in arrays.items()
    ]
    columns = [(code, name) for code, name, _ in change.columns]
    header = _BatchHeader(change.negate, change.declare, columns, layouts)
    return _join(header, [array.ravel("A").data for array in arrays.values()])


def _narrow(array: NDArray[Any], largest: int | None = None) -> NDArray[Any]:
    kind = np.min_scalar_type(array.max(initial=0) if largest is None else largest)
    return array.astype(kind.newbyteorder("<"), copy=False)


def _join(header: msgspec.Struct, parts: list[Any]) -> bytes:
    text = msgspec.json.encode(header)
    text += b" " * (-(len(text) + _LENGTH.size) % 8)
    return b"".join([_LENGTH.pack(len(text)), text, *parts])


def decode(record: bytes) -> Change:
    """The change in a record whose checksum has been verified."""
    offset = _LENGTH.size + _LENGTH.unpack_from(record)[0]
    header = _HEADERS.decode(record[_LENGTH.size : offset])
    if isinstance(header, _MergeHeader):
        data = record[offset:]
        return Merge(inspect(data).open(), data, header.negate)
    arrays: dict[str, Any] = {}
    for layout in header.arrays:
        order: Any = "F" if layout.by_column else "C"
        array = np.ndarray(layout.shape, layout.type, record, offset, order=order)
        offset += array.nbytes
        wide = {"values": np.float64, "codes": np.int64}.get(layout.name, np.uint64)
        arrays[layout.name] = array.astype(wide, copy=False)
    elements, codes, values = arrays["keys"], arrays.get("codes"), arrays["values"]
    width = header.columns[-1][0] + 1 if header.columns else 0
    masks = survey_cells(values) if codes is None else survey_entries(codes, values, width)
    if masks is None or len(elements) != len(values):
        raise FormatError("a record of its log is invalid")
    columns = [(code, name, int(masks[code])) for code, name in header.columns]
    events = arrays.get("events", elements)
    return Batch(elements, codes, values, columns, events, header.negate, header.declare)
