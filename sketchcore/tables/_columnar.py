"""Sources whose columns have types of their own: dataframes, and the formats like them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from sketchcore._errors import UnderdeterminedError
from sketchcore._inputs import show
from sketchcore.tables._arrow import arrow_series, member, member_paths, stand_in
from sketchcore.tables._cells import FRAME_CELLS, Cells, fault_series, line_numbers
from sketchcore.tables._grid import SAMPLE_ROWS, Grid, Roles, check_width, key_faults
from sketchcore.tables._labels import LARGEST_EXACT_FLOAT, has_clock, time_keys
from sketchcore.tables._names import tidy
from sketchcore.tables._periods import as_declared
from sketchcore.tables.text import Context

Pieces = Callable[[Sequence[int], int], Iterator[list[Any]]]
"""Given positions and a row count, yields those columns in pieces of about that many rows.

Each is an Arrow array, a NumPy array or a Polars series.
"""


class ColumnarGrid(Grid):
    def __init__(self, names: Sequence[str], pieces: Pieces, context: Context) -> None:
        super().__init__(context)
        context.reporter.unit = "row"
        check_width(len(names), context.reporter)
        self.names, self._pieces = [tidy(name) for name in names], pieces
        rows = min(SAMPLE_ROWS, max(100, FRAME_CELLS // max(1, len(names))))
        if not names:
            raise context.reporter.error("there is no data", kind=UnderdeterminedError)
        top = next(pieces(range(len(names)), rows), [pl.Series()] * len(names))
        top = [column if _is_sound(column) else stand_in(len(column)) for column in top]
        paths = {place: _paths(column) for place, column in enumerate(top)}
        self._sources = self.add_members(
            {p: found for p, found in paths.items() if found is not None}
        )
        self._top, count = top, len(top[0])
        sample = (self._series(top[place], path) for place, path in self._sources)
        columns = [stand_in(count) if column is None else column for column in sample]
        self.sample = Cells(dict(enumerate(columns)), line_numbers(1, count))

    def read(self, roles: Roles) -> Iterator[Cells]:
        positions, line = roles.positions(), 1
        if not len(self.sample):
            return
        stored = sorted({self._sources[position][0] for position in positions})
        for piece in self._pieces(stored, max(1, FRAME_CELLS // len(positions))):
            raw, count = dict(zip(stored, piece, strict=True)), len(piece[0])
            columns = {position: self._column(raw, position, roles) for position in positions}
            faults = None if roles.key is None else _key_faults(columns[roles.key])
            yield Cells(columns, line_numbers(line, count), faults)
            line += count

    def _column(self, raw: dict[int, Any], position: int, roles: Roles) -> pl.Series:
        place, path = self._sources[position]
        column = self._series(raw[place], path, is_key=position == roles.key)
        if column is None:
            kind = raw[place].type if isinstance(raw[place], pa.Array) else raw[place].dtype
            problem = f"values of the type {kind} are neither numbers nor names"
            raise self.context.reporter.error(problem, column=self.names[position])
        if position == roles.key and column.dtype == pl.Datetime:
            top = self._series(self._top[place], path, is_key=True)
            column = time_keys(column, with_clock=top is None or has_clock(top))
            if top is not None and top.count():
                example = time_keys(top, with_clock=has_clock(top)).drop_nulls()[0]
                self.context.reporter.notice(f"the keys are times, spelled as in {show(example)}")
        return column

    @staticmethod
    def _series(raw: Any, path: Sequence[str], *, is_key: bool = False) -> pl.Series | None:
        if isinstance(raw, np.ndarray):
            return _numpy_series(raw, is_key=is_key)
        if not isinstance(raw, pl.Series):
            return arrow_series(member(raw, path))
        for name in path:
            raw = raw.struct.field(name)
        is_extension = type(raw.dtype).__name__ == "Extension"
        return arrow_series(raw.to_arrow()) if is_extension else raw


def _is_sound(raw: Any) -> bool:
    try:
        if isinstance(raw, pa.Array):
            raw.validate(full=True)
    except pa.ArrowException:
        return False
    return True


def _paths(raw: Any) -> list[tuple[str, ...]] | None:
    if isinstance(raw, np.ndarray):
        return [] if raw.ndim > 1 or raw.dtype.names else None
    if not isinstance(raw, pl.Series):
        return member_paths(raw)
    if raw.dtype == pl.Struct:
        fields = raw.struct.unnest()
        return [(field.name, *rest) for field in fields for rest in _paths(field) or [()]]
    return [] if raw.dtype.is_nested() else None


def _numpy_series(column: Any, *, is_key: bool) -> pl.Series | None:
    if column.ndim > 1 or column.dtype.kind not in "biufUSM":
        return None
    if column.dtype.kind == "M":
        is_fine = np.datetime_data(column.dtype)[0] in ("h", "m", "s", "ms", "us", "ns")
        unit = "ns" if column.dtype == "M8[ns]" else "us"
        column = column.astype(f"M8[{unit}]" if is_key and is_fine else str)
    elif column.dtype.kind == "f" and column.dtype != np.float32:
        column = column.astype(np.float64, copy=False)
    return pl.Series(np.ascontiguousarray(column))


def _key_faults(keys: pl.Series) -> pl.Series | None:
    if keys.dtype.is_float():
        keys = keys.fill_nan(None)
        largest = 2**24 if keys.dtype == pl.Float32 else LARGEST_EXACT_FLOAT
        if (keys.abs() < largest).all() and (keys == keys.floor()).all():
            return None
        return fault_series(key_faults(keys.to_list(), largest), len(keys))
    if keys.dtype == pl.Boolean or keys.dtype.is_nested():
        return fault_series(key_faults(keys.to_list()), len(keys))
    return None


def open_dataframe(frame: Any, context: Context) -> Grid:
    """A pandas or Polars dataframe, or anything else that offers an Arrow stream."""
    columns: list[Any]
    if isinstance(frame, pl.DataFrame):
        names, columns = frame.columns, frame.get_columns()
    elif hasattr(frame, "iloc"):
        names = [str(name) for name in frame.columns]
        columns = [_pandas_column(frame.iloc[:, place]) for place in range(len(names))]
    else:
        table = pa.table(frame)
        names, columns = table.column_names, list(map(as_declared, table.columns, table.schema))

    def pieces(positions: Sequence[int], rows: int) -> Iterator[list[Any]]:
        for start in range(0, len(columns[0]), rows):
            yield [_whole(columns[place].slice(start, rows)) for place in positions]

    return ColumnarGrid(names, pieces, context)


def _whole(column: Any) -> Any:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _pandas_column(column: Any) -> Any:
    try:
        return pa.array(column)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        cells = zip(column.tolist(), column.notna().tolist(), strict=True)
        texts = [
            str(cell).encode(errors="replace") if is_there else b"" for cell, is_there in cells
        ]
        return pl.Series(texts, dtype=pl.Binary).cast(pl.String)
