"""Column names: what a caller may write for one, and what is said when one is unknown."""

import difflib
from collections.abc import Iterable
from typing import Any

from sketchcore._errors import InputError, UnknownColumnError
from sketchcore._inputs.arguments import show
from sketchcore._inputs.vectors import as_label, as_vector

_LISTED = 8
_LONGEST_COMPARED = 256


def as_labels(given: Any, argument: str) -> list[int | str]:
    """Names and positions of columns. A single one stands for a list of one."""
    place = f"{argument}, item"
    vector = as_vector(given, "column", place)
    items = vector.to_pylist() if hasattr(vector, "to_pylist") else vector
    try:
        return [as_label(item, "column", place, index) for index, item in enumerate(items)]
    except InputError as error:
        raise InputError(str(error)) from None  # Its index is not that of an update or a row.


def as_names(given: Any) -> list[str]:
    """Names for new columns."""
    labels = as_labels(given, "columns")
    for label in labels:
        if not isinstance(label, str) or not label:
            raise InputError(f"a column's name must be a non-empty string, not {show(label)}")
    return require_distinct([str(label) for label in labels])


def require_distinct(names: list[str]) -> list[str]:
    """`names`, refused if one is there twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"column {show(name)} is named twice")
        seen.add(name)
    return names


def unknown_column(label: int | str, known: Iterable[str], owner: str) -> UnknownColumnError:
    """The error for a column that `owner` lacks, with the nearest name that it has."""
    names = list(known)
    folded = {name.casefold().strip(): name for name in names}
    wanted = str(label)[:_LONGEST_COMPARED].casefold().strip()
    if not names:
        hint = "it has no columns yet"
    elif isinstance(label, int) and str(label) in names:
        hint = f"an integer is a position here, so write {show(str(label))} for the name"
    elif isinstance(label, str) and (near := difflib.get_close_matches(wanted, folded, n=1)):
        hint = f"did you mean {show(folded[near[0]])}?"
    else:
        more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        hint = f"it has {', '.join(map(show, names[:_LISTED]))}{more}"
    return UnknownColumnError(f"no column {show(label)} in {owner}; {hint}")
