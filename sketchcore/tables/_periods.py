"""pandas' periods, which Arrow stores as integers, spelled as pandas writes them in a text file."""

import re
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

PERIOD = "pandas.period"

_FREQUENCY = re.compile(rb'"freq": *"[0-9]*([A-Za-z]+)(?:-([A-Z]+))?"')
_UNITS = {"min": "m", "A": "Y", "H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_UNITS |= {unit: unit for unit in ("Y", "M", "D", "h", "s", "ms", "us", "ns")}
# Week 0 of those that end on this day ends so many days after 1 January 1970.
_WEEK_ENDS = {"SUN": -4, "MON": -3, "TUE": -2, "WED": -1, "THU": 0, "FRI": 1, "SAT": 2}


def period_text(storage: Any, metadata: bytes) -> pl.Series:
    """The periods in an integer array, whose frequency the extension's metadata gives."""
    ordinals = pl.Series(storage)
    found = _FREQUENCY.search(metadata)
    frequency, anchor = (part.decode() for part in found.groups(b"")) if found else ("", "")
    if frequency == "Q":
        return (1970 + ordinals // 4).cast(pl.String) + "Q" + (1 + ordinals % 4).cast(pl.String)
    if frequency == "W" and anchor in _WEEK_ENDS:
        last = 7 * ordinals + _WEEK_ENDS[anchor]
        return _spelled(last - 6, "D") + "/" + _spelled(last, "D")
    if unit := _UNITS.get(frequency):
        return _spelled(ordinals, unit) + (":00" if unit == "h" else "")
    return "period " + ordinals.cast(pl.String)


def as_declared(array: Any, field: Any) -> Any:
    """Until pandas is loaded, Arrow gives periods as plain integers, and says so in their field."""
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == PERIOD.encode() and array.type == pa.int64():
        return period_text(array, metadata.get(b"ARROW:extension:metadata", b""))
    return array


def _spelled(counts: pl.Series, unit: str) -> pl.Series:
    times = counts.fill_null(0).to_numpy().astype(f"M8[{unit}]")
    text = pl.Series(np.datetime_as_string(times), dtype=pl.String).str.replace("T", " ")
    return text.set(counts.is_null(), None)
