"""Arrow arrays of any type as Polars series, and the members of nested ones."""

import re
from collections.abc import Sequence
from typing import Any

import polars as pl
import pyarrow as pa

from sketchcore.tables._periods import PERIOD, period_text

_UUID_PARTS = "^(.{8})(.{4})(.{4})(.{4})"
_PLAIN_TYPES = (
    pa.types.is_null,
    pa.types.is_boolean,
    pa.types.is_integer,
    pa.types.is_float32,
    pa.types.is_float64,
    pa.types.is_decimal128,
    pa.types.is_string,
    pa.types.is_large_string,
    pa.types.is_string_view,
    pa.types.is_binary,
    pa.types.is_large_binary,
    pa.types.is_binary_view,
    pa.types.is_fixed_size_binary,
    pa.types.is_date,
    pa.types.is_time,
    pa.types.is_duration,
)


def arrow_series(array: Any) -> pl.Series | None:
    """None for a type that holds neither a number nor a name. It never makes Polars panic."""
    kind = array.type
    if isinstance(array, pa.ExtensionArray):
        return _extension(kind, array.storage)
    if pa.types.is_dictionary(kind):
        return arrow_series(array.dictionary_decode())
    if pa.types.is_run_end_encoded(kind):
        import pyarrow.compute as pc

        return arrow_series(pc.run_end_decode(array))
    if pa.types.is_float16(kind):
        return pl.Series(array.cast(pa.float64()))
    if pa.types.is_decimal(kind) and not (pa.types.is_decimal128(kind) and kind.scale >= 0):
        return _decimals(array)
    if pa.types.is_timestamp(kind):
        return _timestamps(array)
    if pa.types.is_struct(kind) and kind.num_fields:
        return _struct(array)
    return pl.Series(array) if any(is_it(kind) for is_it in _PLAIN_TYPES) else None


def stand_in(count: int) -> pl.Series:
    """Takes the place of a column that cannot be read, and looks like no numbers."""
    return pl.Series([b"?"] * count, dtype=pl.Binary)


def member_paths(array: Any) -> list[tuple[str, ...]] | None:
    """The way to each value within a nested column. None where it is not nested."""
    if pa.types.is_struct(array.type):
        names = [field.name for field in array.type]
    elif pa.types.is_map(array.type) and pa.types.is_string(array.type.key_type):
        names = array.keys.unique().to_pylist()[:1000]
    else:
        return [] if pa.types.is_nested(array.type) else None
    return [
        (name, *rest)
        for name in dict.fromkeys(names)
        for rest in member_paths(member(array, [name])) or [()]
    ]


def member(array: Any, path: Sequence[str]) -> Any:
    for name in path:
        if pa.types.is_map(array.type):
            import pyarrow.compute as pc

            array = pc.map_lookup(array, name, "last")
        else:
            array = array.flatten()[array.type.get_all_field_indices(name)[0]]
    return array


def _extension(kind: Any, storage: Any) -> pl.Series | None:
    series, name = arrow_series(storage), kind.extension_name
    if name == PERIOD and storage.type == pa.int64():
        return period_text(storage, kind.__arrow_ext_serialize__())
    return uuid_text(series) if series is not None and name == "arrow.uuid" else series


def uuid_text(stored: pl.Series) -> pl.Series:
    return stored.bin.encode("hex").str.replace(_UUID_PARTS, "${1}-${2}-${3}-${4}-")


def _decimals(array: Any) -> pl.Series:
    try:
        return pl.Series(array.cast(pa.decimal128(38, max(0, array.type.scale))))
    except (pa.ArrowException, ValueError):
        return pl.Series(array.cast(pa.string())).cast(pl.Float64)


def _timestamps(array: Any) -> pl.Series:
    """Polars knows few of the zones that are mere offsets, so the others become text."""
    zone = array.type.tz
    if zone is None:
        return pl.Series(array)
    instants = pl.Series(array.view(pa.timestamp(array.type.unit))).dt.replace_time_zone("UTC")
    if offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone):
        sign, hours, minutes = offset.groups()
        if minutes == "00" and int(hours) <= 12:
            return pl.Series(array)
        local = instants.dt.offset_by(f"{sign.strip('+')}{hours}h{minutes}m")
        return local.dt.to_string("%Y-%m-%d %H:%M:%S%.f") + f"{sign}{hours}:{minutes}"
    try:
        return instants.dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:
        return instants


def _struct(array: Any) -> pl.Series:
    members = {}
    for field, values in zip(array.type, array.flatten(), strict=True):
        series = arrow_series(values)
        members[field.name] = stand_in(len(array)) if series is None else series
    whole = pl.DataFrame(members).to_struct()
    return pl.select(pl.when(pl.Series(array.is_valid())).then(whole)).to_series()
