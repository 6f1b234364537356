"""Parquet."""

from collections.abc import Iterator, Sequence
from typing import IO, Any

import polars as pl
import pyarrow as pa

from sketchcore._errors import InputError
from sketchcore.tables._arrow import arrow_series, stand_in, uuid_text
from sketchcore.tables._columnar import ColumnarGrid
from sketchcore.tables._file_format import BinaryFormat
from sketchcore.tables._grid import Grid
from sketchcore.tables._periods import as_declared
from sketchcore.tables.text import Context

_DAMAGE = (pa.ArrowException, OSError, ValueError)


class _Parquet:
    def __init__(self, file: IO[bytes], context: Context) -> None:
        import pyarrow.parquet as parquet

        self._reporter = context.reporter
        try:
            # Without a buffer size, a whole row group is read at once, however large it is.
            self._table = parquet.ParquetFile(
                file, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
            self.schema = self._table.schema_arrow
        except _DAMAGE as error:
            raise self._damaged(error) from None
        self._uuids = {leaf.path for leaf in self._table.schema if leaf.logical_type.type == "UUID"}
        self._is_sampled = False

    def pieces(self, positions: Sequence[int], rows: int) -> Iterator[list[Any]]:
        """The first call is for the sample, in which a column that nobody wants may be damaged."""
        is_sample, self._is_sampled = not self._is_sampled, True
        try:
            yield from self._read(positions, rows)
        except _DAMAGE as error:
            if not is_sample:
                raise self._damaged(error) from None
            count = min(rows, self._table.metadata.num_rows)
            yield [self._sample(place, count) for place in positions]

    def _read(self, positions: Sequence[int], rows: int) -> Iterator[list[Any]]:
        stored = self.schema.names
        wanted = [stored[place] for place in positions]
        for batch in self._table.iter_batches(rows, columns=list(dict.fromkeys(wanted))):
            batch.validate(full=True)
            places = {name: place for place, name in reversed(list(enumerate(batch.schema.names)))}
            yield [self._typed(batch, places[name]) for name in wanted]

    def _typed(self, batch: Any, place: int) -> Any:
        array, field = batch.column(place), batch.schema.field(place)
        # Only recent releases of Arrow see for themselves that these bytes are a UUID.
        if field.name in self._uuids and pa.types.is_fixed_size_binary(array.type):
            return uuid_text(pl.Series(array))
        return as_declared(array, field)

    def _sample(self, place: int, count: int) -> Any:
        try:
            return next(self._read([place], count))[0]
        except (*_DAMAGE, StopIteration):
            # Numbers must still look like numbers, so that they are read, and then refused.
            empty = arrow_series(pa.nulls(0, self.schema.field(place).type))
            is_numeric = empty is not None and (
                empty.dtype.is_numeric() or empty.dtype == pl.Boolean
            )
            return pl.zeros(count, eager=True) if is_numeric else stand_in(count)

    def _damaged(self, error: Exception) -> InputError:
        return self._reporter.error(f"not a Parquet file that can be read ({error})")


def open_parquet(file: IO[bytes], context: Context) -> Grid:
    table = _Parquet(file, context)
    # pandas stores an index that has no name in a column of its own.
    names = ["" if name.startswith("__index_level_") else name for name in table.schema.names]
    return ColumnarGrid(names, table.pieces, context)


FORMAT = BinaryFormat(open=open_parquet, signatures=(b"PAR1\x15",), suffixes=(".parquet",))
