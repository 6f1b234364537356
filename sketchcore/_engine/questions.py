"""The queries of a sketch: checking their arguments, reading the columns, and solving."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore._engine.contents import Contents
from sketchcore._engine.reading import Reading, read
from sketchcore._errors import InputError, UnderdeterminedError
from sketchcore._inputs import as_labels, as_table, flag, fraction, non_negative, show, whole_number
from sketchcore._kernels import uninterrupted
from sketchcore._results import LeverageScores, LowRank, Product, Regression
from sketchcore.solvers import Question, centred, leverage, low_rank, product, regress


class Questions:
    """Queries of a host's contents. One holds the host's lock only to copy the columns it needs.

    A tracked sketch with exact sums answers from the table itself while its keys can be peeled,
    which at the default sparsity is up to about half of `size`. Each result says so in `exact`.
    """

    def __init__(self, state: Contents, lock: AbstractContextManager[Any]) -> None:
        self._state, self._lock = state, lock

    def matrix(self) -> NDArray[np.float64]:
        """ΠA: a float64 copy, with `config.size` rows and a column for each of `columns`."""
        with self._lock:
            return uninterrupted(lambda: self._state.read(self._state.schema.names))

    def regress(
        self,
        target: str | int,
        features: Any = None,
        *,
        intercept: bool | None = None,
        ridge: float = 0,
        lasso: float = 0,
        confidence: float = 0.95,
    ) -> Regression:
        """Fit `target` to `features`, which are all the other columns by default.

        The fit minimises ‖Ax - b‖² + ridge ‖x‖² + lasso ‖x‖₁, and spares the intercept. It has an
        intercept by default if the sketch has one.
        """
        penalties = non_negative("ridge", ridge), non_negative("lasso", lasso)
        confidence = fraction("confidence", confidence)
        if intercept is None:
            intercept = self._state.config.intercept != "none"
        intercept = self._with_ones("intercept", intercept)
        if len(labels := as_labels(target, "target")) != 1:
            raise InputError(f"target must be one column, not {len(labels)}")
        with self._lock:
            schema = self._state.schema
            self._require_columns(schema.names)
            name = schema.existing(labels[0])
            names = schema.select(features, "features")
            if features is None:
                names.remove(name)
            elif name in names:
                raise InputError(f"the target {show(name)} cannot also be a feature")
            if not names and not intercept:
                raise InputError("there is nothing to fit: no features, and no intercept")
        matrix, exact, n_rows, notes = self._read([*names, name], intercept)
        question = Question(name, names, intercept, *penalties, confidence)
        return regress(matrix, question, n_rows, notes, exact=exact)

    def leverage(
        self, values: Any, columns: Any = None, *, intercept: bool = False
    ) -> LeverageScores:
        """The leverage score of each row given, in the table made of `columns`.

        `columns` defaults to those of a frame, or to all. With `intercept`, the table includes the
        ones column. Unless exact, a score's relative error is about √(2 / size).
        """
        intercept = self._with_ones("intercept", intercept)
        cells, labels = as_table(values, columns)
        with self._lock:
            schema = self._state.schema
            self._require_columns(schema.names)
            names = schema.select(labels, "columns")
            if cells.shape[0] and len(names) != cells.shape[1]:
                raise InputError(
                    f"the rows have {cells.shape[1]} values, and {schema.owner} has "
                    f"{len(names)} columns; name the columns that the values belong to"
                )
            self._require_columns(names)
        matrix, exact, _, notes = self._read(names, intercept)
        return leverage(matrix, cells, intercept, notes, exact=exact)

    def low_rank(self, rank: int, columns: Any = None, *, center: bool = False) -> LowRank:
        """The `rank` leading singular values and right singular vectors of these columns.

        With `center`, which needs an intercept, they are the principal components.
        """
        center = self._with_ones("center", center)
        with self._lock:
            names = self._state.schema.select(columns, "columns")
            self._require_columns(names)
            rank = whole_number("rank", rank, 1, min(len(names), self._state.config.size))
        matrix, exact, _, notes = self._read(names, center)
        return low_rank(centred(matrix) if center else matrix, names, rank, notes, exact=exact)

    def product(self, left: Any = None, right: Any = None, *, center: bool = False) -> Product:
        """A[:, left]ᵀ A[:, right], or an estimate of it. Each side defaults to all columns.

        With `center`, which needs an intercept, each column has its mean taken off first.
        """
        center = self._with_ones("center", center)
        with self._lock:
            schema = self._state.schema
            sides = schema.select(left, "left"), schema.select(right, "right")
            for side in sides:
                self._require_columns(side)
            names = list(dict.fromkeys(sides[0] + sides[1]))
        matrix, exact, _, notes = self._read(names, center)
        return product(centred(matrix) if center else matrix, names, *sides, notes, exact=exact)

    def _read(self, names: list[str], with_ones: bool) -> Reading:
        return read(self._state, self._lock, names, with_ones=with_ones)

    def _with_ones(self, argument: str, value: Any) -> bool:
        if flag(argument, value) and self._state.config.intercept == "none":
            raise InputError(
                f"{argument} needs to know which rows exist; "
                'make the sketch with intercept="declared" or "tracked"'
            )
        return bool(value)

    def _require_columns(self, names: Any) -> None:
        if not self._state.schema.names:
            raise UnderdeterminedError(
                f"{self._state.schema.owner} is empty: it has no columns yet"
            )
        if not names:
            raise InputError("name at least one column")
