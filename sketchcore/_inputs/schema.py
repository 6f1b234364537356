"""A sketch's columns, and how a caller's names and positions refer to them."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore._errors import InputError, LimitError
from sketchcore._inputs.names import as_labels, require_distinct, unknown_column

MAX_COLUMNS = 2**20


class Schema:
    """An immutable list of column names.

    With `fixed` columns an integer is a position, and an unknown name is an error. Otherwise an
    integer j is the name str(j), and a write may name a new column. Columns are only ever
    appended, so what was resolved against one schema stays valid in its successors.
    """

    def __init__(
        self, names: Iterable[str], fixed: bool, owner: str = "the sketch", most: int = MAX_COLUMNS
    ) -> None:
        self.most = most
        self.names = tuple(names)
        self.fixed = fixed
        self.owner = owner
        self.positions = {name: position for position, name in enumerate(self.names)}

    def missing(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that are not columns yet, once each and in order."""
        return list(dict.fromkeys(itertools.filterfalse(self.positions.__contains__, names)))

    def extended(self, names: Iterable[str]) -> "Schema":
        """This schema with those of `names` that it lacks."""
        new = self.missing(names)
        return Schema((*self.names, *new), self.fixed, self.owner, self.most) if new else self

    def require_room(self, count: int) -> None:
        """Refuse to grow to `count` columns, if that is more than the limit."""
        if count > max(self.most, len(self.names)):
            raise LimitError(f"{self.owner} may have at most {self.most:,} columns, not {count:,}")

    def existing(self, label: int | str) -> str:
        """The name of the existing column that a label refers to."""
        if self.accepts(label) and (name := self.writable(label)) in self.positions:
            return name
        raise unknown_column(label, self.names, self.owner)

    def accepts(self, label: int | str) -> bool:
        """Whether a write may use this label."""
        if not self.fixed:
            return label != ""
        return 0 <= label < len(self.names) if isinstance(label, int) else label in self.positions

    def _refusal(self, label: int | str) -> InputError:
        """The error for a write to a label that is not accepted."""
        if self.fixed:
            return unknown_column(label, self.names, self.owner)
        return InputError("a column's name must not be empty")

    def writable(self, label: int | str) -> str:
        """The name of the column that a write to this label goes to."""
        if not self.accepts(label):
            raise self._refusal(label)
        return self.names[label] if self.fixed and isinstance(label, int) else str(label)

    def check_updates(self, labels: Sequence[int | str], codes: NDArray[np.int64]) -> None:
        """Refuse the first update whose label, `labels[codes[i]]`, is not accepted."""
        accepted = np.array([self.accepts(label) for label in labels])[codes]
        if not accepted.all():
            index = int(np.argmin(accepted))
            error = self._refusal(labels[codes[index]])
            raise type(error)(f"update {index}: {error}", index) from None

    def select(self, given: Any, argument: str) -> list[str]:
        """The existing columns that a query names: all of them for None."""
        if given is None:
            return list(self.names)
        return require_distinct([self.existing(label) for label in as_labels(given, argument)])

    def for_rows(self, labels: list[int | str] | None, shape: tuple[int, int]) -> list[str]:
        """The columns that a table of rows is written to."""
        width = shape[1]
        if shape == (0, 0):
            return []
        if labels is not None:
            return require_distinct([self.writable(label) for label in labels])
        if self.fixed and width == len(self.names):
            return list(self.names)
        if self.fixed:
            raise InputError(
                f"the rows have {width} values, and {self.owner} has {len(self.names)} columns; "
                "name the columns that the values belong to"
            )
        if not all(name.isdecimal() for name in self.names):
            raise InputError(
                f"the columns of {self.owner} stand in the order of their first use, so a table "
                "without names could land in the wrong ones; name its columns"
            )
        return [str(position) for position in range(width)]
