"""A caller's arguments, checked against a sketch's columns, as one immutable batch.

Whatever can refuse a batch does so here, so a batch that was made can always be applied.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore._errors import FormatError, InputError
from sketchcore._hashing import field_element, field_elements
from sketchcore._inputs import (
    MAX_VALUE,
    Entries,
    Schema,
    as_entries,
    as_keys,
    as_rows,
    check_values,
)
from sketchcore.accumulators import ZERO_FLAG, band_mask, survey_cells, survey_entries

# Integer columns up to this are used as they are, without being renumbered first.
_DIRECT_CODES = 4096
_IN_USE = np.uint64(ZERO_FLAG)
_NO_CODES = np.zeros(0, np.int64)
_ONE_CODE = np.zeros(1, np.int64)


@dataclass(frozen=True, slots=True)
class Batch:
    """Entries or whole rows to add to a sketch, or with `negate` to take out of it.

    With `codes`, entry i adds `values[i]` at the key `elements[i]`, in the column of `codes[i]`.
    Without, `values` has a row for each key, and its column numbers are the codes.
    """

    elements: NDArray[np.uint64]
    codes: NDArray[np.int64] | None
    values: NDArray[np.float64]
    labels: Sequence[str]
    """The name of each code's column. Names may repeat."""
    masks: NDArray[np.uint64]
    """The bands of each code's values, and 0 where the code is not in use."""
    events: NDArray[np.uint64]
    """A key for each update or row that the caller gave: what the intercept counts."""
    negate: bool = False
    declare: bool = False
    retracted: NDArray[np.bool_] | None = None
    """In place of `negate`, where only some of the updates are retractions: which."""

    @property
    def columns(self) -> list[tuple[int, str]]:
        """Each code in use, rising, with its column's name."""
        return list(itertools.compress(enumerate(self.labels), self.masks.tolist()))

    @property
    def names(self) -> list[str]:
        """The columns that it touches."""
        return list(itertools.compress(self.labels, self.masks.tolist()))

    @property
    def applied(self) -> int:
        """How many updates or rows it counts as."""
        return len(self.events)

    def part(self, selection: Any) -> "Batch":
        """The batch of some of its updates or dense rows: a slice, a mask, or their numbers."""
        elements, values = self.elements[selection], self.values[selection]
        codes = None if self.codes is None else self.codes[selection]
        masks = _masks(codes, values, len(self.labels))
        if masks is None:
            raise InputError("the updates changed while they were being read")
        which = None if self.retracted is None else self.retracted[selection]
        return Batch(
            elements, codes, values, self.labels, masks, elements, self.negate, self.declare, which
        )

    def retracting(self, which: NDArray[np.bool_]) -> "Batch":
        """The same updates, of which these are taken back."""
        if len(which) != self.applied:
            raise InputError(f"the lengths differ: {self.applied} updates, {len(which)} of retract")
        if which.all() or not which.any():
            return replace(self, negate=bool(which.any()), retracted=None)
        return replace(self, negate=False, retracted=which)

    def sides(self) -> list["Batch"]:
        """Its updates and then its retractions, as batches without `retracted`."""
        if self.retracted is None:
            return [self]
        whole = replace(self, retracted=None)
        sides = (replace(whole.part(self.retracted == s), negate=s) for s in (False, True))
        return [side for side in sides if side.applied]


def entry_batch(
    schema: Schema, seed: int, keys: Any, columns: Any, values: Any, negate: bool
) -> Batch:
    """The batch for `update` or `retract`."""
    if _is_plain_update(schema, keys, columns, values):
        # One plain update skips the array machinery, which would be most of its cost.
        elements = np.array([field_element(keys, seed)], np.uint64)
        name, mask = [schema.writable(columns)], np.array([band_mask(values)], np.uint64)
        return Batch(elements, _ONE_CODE, np.array([float(values)]), name, mask, elements, negate)
    entries = as_entries(keys, columns, values)
    codes, labels, masks = _survey(entries, schema)
    if not schema.fixed:
        schema.require_room(int(np.count_nonzero(masks)))
    names: Sequence[str]
    if labels is None:
        names = schema.names if schema.fixed else _decimals()[: len(masks)]
    elif all(map(schema.positions.__contains__, labels)):
        names = labels  # type: ignore[assignment]  # Only text is a column's name.
    else:
        try:
            pairs = zip(labels, masks.tolist(), strict=True)
            names = [schema.writable(label) if mask else "" for label, mask in pairs]
        except InputError:
            schema.check_updates(labels, codes)
            raise
    elements = field_elements(entries.keys, seed)
    return Batch(elements, codes, entries.values, names, masks, elements, negate)


@functools.cache
def _decimals() -> tuple[str, ...]:
    return tuple(map(str, range(_DIRECT_CODES)))


def _is_plain_update(schema: Schema, key: Any, column: Any, value: Any) -> bool:
    return (
        type(value) in (float, int)
        and abs(value) <= MAX_VALUE
        and _is_plain_label(key)
        and _is_plain_label(column)
        and schema.accepts(column)
    )


def _is_plain_label(label: Any) -> bool:
    if type(label) is int:
        return 0 <= label < 2**63
    return type(label) is str and label.isascii()


def _survey(
    entries: Entries, schema: Schema
) -> tuple[NDArray[np.int64], list[int | str] | None, NDArray[np.uint64]]:
    _, codes, labels, values = entries
    if labels is None:
        width = len(schema.names) if schema.fixed else _DIRECT_CODES
        if (masks := survey_entries(codes, values, width)) is not None:
            used = width if schema.fixed else codes.max(initial=-1) + 1
            return codes, None, masks[:used]
        check_values(values)
        distinct, codes = np.unique(codes, return_inverse=True)
        labels = distinct.tolist()
    assert labels is not None
    if (masks := survey_entries(codes, values, len(labels))) is None:
        check_values(values)
        raise InputError("the columns changed while they were being read")
    return codes, labels, masks


def row_batch(
    schema: Schema, seed: int, keys: Any, values: Any, columns: Any, negate: bool, declare: bool
) -> Batch:
    """The batch for `add_rows` or `remove_rows`."""
    key_array, (cells, labels) = as_rows(keys, values, columns)
    names = schema.for_rows(labels, cells.shape)
    events = field_elements(key_array, seed)
    if isinstance(cells, np.ndarray):
        elements, codes, numbers, masks = events, None, cells, survey_cells(cells)
    else:
        stored = cells.indptr[-1]
        elements = np.repeat(events, np.diff(cells.indptr))
        codes = np.require(cells.indices[:stored], np.int64, ["C", "A"])
        numbers = np.require(cells.data[:stored], np.float64, ["C", "A"])
        if (surveyed := survey_entries(codes, numbers, len(names))) is None:
            raise InputError("the sparse matrix changed while it was being read")
        masks = surveyed
    return Batch(elements, codes, numbers, names, masks | _IN_USE, events, negate, declare)


def key_batch(seed: int, keys: Any, negate: bool) -> Batch:
    """The batch for `declare_rows` or `undeclare_rows`."""
    events = field_elements(as_keys(keys, "row"), seed)
    return Batch(events[:0], _NO_CODES, np.zeros(0), [], events[:0], events, negate, declare=True)


def column_batch(names: list[str]) -> Batch:
    """The batch for `add_columns`."""
    nothing = np.zeros(0, np.uint64)
    return Batch(nothing, _NO_CODES, np.zeros(0), names, np.full(len(names), _IN_USE), nothing)


def logged_batch(
    arrays: Mapping[str, Any], columns: list[tuple[int, str]], *, negate: bool, declare: bool
) -> Batch:
    """The batch whose "keys", "values", "codes", "events" and "retract" a host has kept."""
    elements, codes, values = arrays["keys"], arrays.get("codes"), arrays["values"]
    width = columns[-1][0] + 1 if columns else 0
    masks = _masks(codes, values, width)
    if masks is None or len(elements) != len(values):
        raise FormatError("a record of its log is invalid")
    labels = [""] * len(masks)
    for code, name in columns:
        labels[code] = name
    masks[[code for code, _ in columns]] |= _IN_USE
    events, which = arrays.get("events", elements), arrays.get("retract")
    return Batch(elements, codes, values, labels, masks, events, negate, declare, which)


def _masks(
    codes: NDArray[np.int64] | None, values: NDArray[np.float64], width: int
) -> NDArray[np.uint64] | None:
    return survey_cells(values) if codes is None else survey_entries(codes, values, width)
