"""What every format with rows and columns is read into, before any cell is interpreted."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from sketchcore._errors import LimitError
from sketchcore.tables._labels import LARGEST_EXACT_FLOAT
from sketchcore.tables._names import Names
from sketchcore.tables._numbers import NumberReader, exact_text
from sketchcore.tables._options import ReadOptions
from sketchcore.tables._report import Reporter

SAMPLE_ROWS = 10_000
FRAME_CELLS = 1 << 20


@dataclasses.dataclass
class Cells:
    """Some rows of a grid, as the file has them."""

    columns: dict[int, pl.Series]
    """By position in the file. Columns that were not asked for may be absent."""

    lines: pl.Series
    """The line, or row, on which each of them starts."""

    faults: pl.Series | None = None
    """For each row, null or the reason why it is broken as a whole."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Any) -> "Cells":
        faults = None if self.faults is None else self.faults[rows]
        columns = {position: column[rows] for position, column in self.columns.items()}
        return Cells(columns, self.lines[rows], faults)

    @staticmethod
    def joined(pieces: Sequence["Cells"], width: int) -> "Cells":
        """The sound rows of pieces whose columns have the same types."""
        sound = [
            piece if piece.faults is None else piece[piece.faults.is_null().arg_true()]
            for piece in pieces
        ]
        # Where every row is broken, reading them gives a better error than an empty sample would.
        pieces = [piece for piece in sound if len(piece)] or pieces
        if not pieces:
            return Cells(
                dict.fromkeys(range(width), pl.Series(dtype=pl.String)), line_numbers(1, 0)
            )
        columns = {
            place: pl.concat([piece.columns[place] for piece in pieces]) for place in range(width)
        }
        return Cells(columns, pl.concat([piece.lines for piece in pieces]))


@dataclasses.dataclass
class Context:
    """What a format needs in order to read one source."""

    options: ReadOptions
    reporter: Reporter
    numbers: NumberReader
    expected: Sequence[str] = ()
    """Names that the caller has asked for, which help to find the header."""

    excluded: Names = dataclasses.field(default_factory=lambda: Names(()))


@dataclasses.dataclass(frozen=True)
class Roles:
    """What is wanted from each column, by position."""

    numbers: Sequence[int]
    labels: Sequence[int] = ()
    key: int | None = None
    """The label that is a row key."""

    watched: Sequence[int] = ()
    """Columns left out for being empty in the sample, in which no number may appear later."""

    takes_all: bool = False
    """Whether the caller wants every column of numbers, and so must hear of any that is missed."""

    def positions(self) -> list[int]:
        return sorted({*self.numbers, *self.labels, *self.watched})


class Grid(abc.ABC):
    """An open source with named columns."""

    names: list[str]
    sample: Cells
    """The first rows, with every column."""

    has_header = True

    def __init__(self, context: Context) -> None:
        self.context = context

    @abc.abstractmethod
    def read(self, roles: Roles) -> Iterator[Cells]:
        """All rows, those of the sample too, in pieces. It can be called once."""


def check_width(width: int, reporter: Reporter, line: int | None = None) -> None:
    if width > reporter.most_columns:
        problem = f"{width:,} columns are more than the {reporter.most_columns:,} that can be read"
        raise reporter.error(problem, line, kind=LimitError)


def line_numbers(first: int, count: int) -> pl.Series:
    return pl.Series(np.arange(first, first + count))


def fault_series(faults: dict[int, str], count: int) -> pl.Series | None:
    """Reasons by row position, as `Cells.faults`."""
    return pl.Series([faults.get(row) for row in range(count)], dtype=pl.String) if faults else None


def number_series(cells: Sequence[Any]) -> pl.Series:
    """Python values of mixed types, for a column that may be read as numbers."""
    if set(map(type, cells)) <= {int, float, type(None)}:
        try:
            return pl.Series(np.array(cells, np.float64), nan_to_null=True)
        except OverflowError:
            pass
    spelled = [exact_text(cell) if type(cell) is float else plain_text(cell) for cell in cells]
    return pl.Series(spelled, dtype=pl.String)


def label_series(cells: Sequence[Any]) -> pl.Series:
    """Python values of mixed types, for a column of names or keys."""
    if not set(map(type, cells)) <= {str, type(None)}:
        cells = [plain_text(cell) for cell in cells]
    return pl.Series(cells, dtype=pl.String)


def plain_text(cell: Any) -> str | None:
    """A typed value as a text file would have it."""
    if cell is None or type(cell) is str:
        return cell
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < LARGEST_EXACT_FLOAT:
        return str(int(cell))
    if isinstance(cell, list | dict):
        return "[…]" if isinstance(cell, list) else "{…}"
    return str(cell)


def _key_fault(cell: Any, largest: int) -> str | None:
    if isinstance(cell, float) and abs(cell) >= largest:
        return f"the key {cell!r} is a floating-point number too large to have kept all its digits"
    if isinstance(cell, bool | list | dict) or (isinstance(cell, float) and cell % 1 > 0):
        return f"a key is an integer or text, not {plain_text(cell)}"
    return None


def key_faults(cells: Sequence[Any], largest: int = LARGEST_EXACT_FLOAT) -> dict[int, str]:
    """Which typed values cannot be row keys, and why."""
    if set(map(type, cells)) <= {str, int, type(None)}:
        return {}
    return {row: fault for row, cell in enumerate(cells) if (fault := _key_fault(cell, largest))}
