"""Sources whose columns have types of their own: Parquet, .npy files and dataframes."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import numpy as np
import polars as pl

from sketchcore._errors import InputError, UnderdeterminedError
from sketchcore.tables._grid import (
    FRAME_CELLS,
    SAMPLE_ROWS,
    Cells,
    Context,
    Grid,
    Roles,
    check_width,
    fault_series,
    key_faults,
    line_numbers,
)
from sketchcore.tables._labels import LARGEST_EXACT_FLOAT
from sketchcore.tables._names import tidy

Pieces = Callable[[Sequence[int], int], Iterator[list[pl.Series]]]
"""Given positions and a row count, yields those columns in pieces of about that many rows."""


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
        self.sample = Cells(dict(enumerate(top)), line_numbers(1, len(top[0])))

    def read(self, roles: Roles) -> Iterator[Cells]:
        positions, line = roles.positions(), 1
        if not len(self.sample):
            return
        for piece in self._pieces(positions, max(1, FRAME_CELLS // len(positions))):
            columns, count = dict(zip(positions, piece, strict=True)), len(piece[0])
            faults = None if roles.key is None else _key_faults(columns[roles.key])
            yield Cells(columns, line_numbers(line, count), faults)
            line += count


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


def open_parquet(file: IO[bytes], context: Context) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as parquet

    def damaged(error: Exception) -> InputError:
        return context.reporter.error(f"not a Parquet file that can be read ({error})")

    try:
        # Without a buffer size, a whole row group is read at once, however large it is.
        table = parquet.ParquetFile(
            file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
        )
        stored = table.schema_arrow.names
    except (pa.ArrowException, OSError, ValueError) as error:
        raise damaged(error) from None

    def pieces(positions: Sequence[int], rows: int) -> Iterator[list[pl.Series]]:
        wanted = [stored[place] for place in positions]
        try:
            for batch in table.iter_batches(rows, columns=list(dict.fromkeys(wanted))):
                batch.validate(full=True)
                yield [_series(batch.column(batch.schema.names.index(name))) for name in wanted]
        except (pa.ArrowException, OSError, ValueError) as error:
            raise damaged(error) from None

    # pandas stores an index that has no name in a column of its own.
    names = ["" if name.startswith("__index_level_") else name for name in stored]
    return ColumnarGrid(names, pieces, context)


def _series(array: Any) -> pl.Series:
    import pyarrow as pa

    if isinstance(array, pa.ExtensionArray):
        # A pandas period is a date, although it is stored as an integer.
        if array.type.extension_name == "pandas.period":
            return "period " + pl.Series(array.storage).cast(pl.String)
        array = array.storage
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_float16(array.type) or pa.types.is_decimal256(array.type):
        array = array.cast(pa.float64())
    return pl.Series(array)


def open_dataframe(frame: Any, context: Context) -> Grid:
    """A pandas or Polars dataframe, or anything else that offers an Arrow stream."""
    import pyarrow as pa

    if isinstance(frame, pl.DataFrame):
        names, columns = frame.columns, frame.get_columns()
    elif hasattr(frame, "iloc"):
        names = [str(name) for name in frame.columns]
        columns = [_pandas_column(frame.iloc[:, place]) for place in range(len(names))]
    else:
        table = pa.table(frame)
        names, columns = table.column_names, [_series(c.combine_chunks()) for c in table.columns]

    def pieces(positions: Sequence[int], rows: int) -> Iterator[list[pl.Series]]:
        for start in range(0, len(columns[0]), rows):
            yield [columns[place].slice(start, rows) for place in positions]

    return ColumnarGrid(names, pieces, context)


def _pandas_column(column: Any) -> pl.Series:
    import pyarrow as pa

    try:
        return _series(pa.chunked_array(pa.array(column)).combine_chunks())
    except (pa.ArrowException, OverflowError):
        return pl.Series(column.astype(str).where(column.notna(), "").tolist(), dtype=pl.String)


def open_npy(file: IO[bytes], context: Context) -> Grid:
    """A vector, a matrix or a record array. Pickled objects are refused, never loaded."""
    reporter = context.reporter
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, by_column, dtype = np.lib.format.read_array_header_2_0(file)
    except Exception as error:  # NumPy evaluates the header, and lets any failure through.
        raise reporter.error(f"not a .npy file that can be read ({error})") from None
    kinds = [dtype[name].kind for name in dtype.names] if dtype.names else [dtype.kind]
    if not set(kinds) <= set("biufUSM" if dtype.names else "biuf"):
        raise reporter.error(f"the array must hold real numbers, not {dtype}")
    if len(shape) not in ((1,) if dtype.names else (1, 2)) or min(shape) < 0:
        raise reporter.error(f"the array must be a table, but has the shape {shape}")
    start, count, width = file.tell(), shape[0], math.prod(shape[1:])
    if file.seek(0, os.SEEK_END) - start < count * width * dtype.itemsize:
        raise reporter.error(f"the file is cut short: it should hold an array of shape {shape}")

    def take(offset: int, length: int) -> Any:
        file.seek(start + offset * dtype.itemsize)
        items = np.frombuffer(file.read(length * dtype.itemsize), dtype)
        return items.astype(dtype.newbyteorder("="), copy=False)

    def pieces(positions: Sequence[int], rows: int) -> Iterator[list[pl.Series]]:
        rows = rows if by_column else min(rows, max(1, FRAME_CELLS // width))
        for first in range(0, count, rows):
            length = min(rows, count - first)
            if dtype.names:
                records = take(first, length)
                columns = [records[dtype.names[place]] for place in positions]
            elif by_column:
                columns = [take(place * count + first, length) for place in positions]
            else:
                matrix = take(first * width, length * width).reshape(length, width)
                columns = [matrix[:, place] for place in positions]
            yield [_numpy_series(column) for column in columns]

    if dtype.names:
        return ColumnarGrid(dtype.names, pieces, context)
    check_width(width, reporter)
    return ColumnarGrid([str(place) for place in range(width)], pieces, context)


def _numpy_series(column: Any) -> pl.Series:
    if column.dtype.kind == "M":
        column = column.astype(str)
    elif column.dtype.kind == "f" and column.dtype != np.float32:
        column = column.astype(np.float64, copy=False)
    return pl.Series(np.ascontiguousarray(column))
