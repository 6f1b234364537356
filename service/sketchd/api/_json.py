"""Reading JSON bodies: msgspec for those that carry data, and pydantic for the small ones."""

import functools
import itertools
import json
import re
import secrets
import typing
from typing import Any, TypeVar

import msgspec
from msgspec import UNSET, UnsetType
from pydantic import BaseModel, ValidationError

from sketchcore import InputError
from sketchcore._inputs import show
from sketchd._refusals import over_limit
from sketchd._settings import Settings
from sketchd.api._columnar import read_columnar
from sketchd.api._lanes import giving_way
from sketchd.api._pieces import Outline, compact, join, outline

_Model = TypeVar("_Model", bound=BaseModel)
_Struct = TypeVar("_Struct")
# Integers stay integers, so that 2**53 + 1 is not read as 2**53.
_Label = int | float | str
_ENTRY_PATH = re.compile(
    r"(.* - at `\$\.(updates|i|j|v|t|retract|keys|values)\[)(\d+)(\].*)", re.DOTALL
)
_SPARE_VALUES = 1 << 16
_PLACES = {"keys": "row", "values": "row"}


class Updates(msgspec.Struct, forbid_unknown_fields=True):
    """Either `updates`, a list of [[row key, column], value], or the lists `i`, `j` and `v`.

    A timeline also takes `t`: a time for each update, or one for all. `retract` says of each
    whether it is taken back.
    """

    updates: list[tuple[tuple[_Label, _Label], float]] | UnsetType = UNSET
    i: list[_Label] | _Label | UnsetType = UNSET
    j: list[_Label] | _Label | UnsetType = UNSET
    v: list[float] | float | UnsetType = UNSET
    t: list[_Label] | _Label | UnsetType = UNSET
    retract: list[bool] | bool | UnsetType = UNSET


class Rows(msgspec.Struct, forbid_unknown_fields=True):
    """The JSON body of `/rows`."""

    keys: list[_Label]
    values: list[list[float]] | None = None
    columns: list[_Label] | None = None
    declare: bool | UnsetType = UNSET
    remove: bool | UnsetType = UNSET
    t: list[_Label] | _Label | None = None


class Leverage(msgspec.Struct, forbid_unknown_fields=True):
    """The body of `/leverage`."""

    values: list[list[float]]
    columns: list[_Label] | None = None
    intercept: bool = False
    window: dict[str, Any] | None = None


def read_updates(data: bytes, settings: Settings) -> tuple[Any, ...]:
    """The keys, columns, values, times and retract of either JSON form. What it lacks is None."""
    if len(data) > 2 * settings.max_values:
        _survey(data, settings)
    if plain := read_columnar(data):
        return (*plain, None, None)[:5]
    body = read_struct(data, Updates, settings)
    given = [field is not UNSET for field in (body.i, body.j, body.v)]
    others = [None if field is UNSET else field for field in (body.t, body.retract)]
    if body.updates is not UNSET and not any(given):
        lists = body.updates if isinstance(body.updates, tuple) else _unzipped(body.updates)
        return *lists, *others
    if body.updates is UNSET and all(given):
        return body.i, body.j, body.v, *others
    raise InputError('the body must have either "updates", or all of "i", "j" and "v"')


def _unzipped(pairs: list[Any]) -> tuple[Any, Any, Any]:
    return [i for (i, _), _ in pairs], [j for (_, j), _ in pairs], [v for _, v in pairs]


def read_struct(data: bytes, kind: type[_Struct], settings: Settings) -> _Struct:
    """A body of a known shape. A long list in it may come as an array, and pairs as three."""
    lists = _survey(data, settings).long_lists
    if not lists:
        return _decode(data, kind)
    # The body is first read with a mark in the place of each long list.
    marks = {secrets.token_hex(): cuts for cuts in lists}
    parts: list[bytes] = []
    at = 0
    for mark, cuts in marks.items():
        parts += data[at : cuts[0]], f'"{mark}"'.encode()
        at = cuts[-1] + 1
    content = _parse(b"".join([*parts, data[at:]]), "outside its long lists, ")
    if not isinstance(content, dict):
        raise InputError("the body is invalid: it must be an object")
    long = {name: marks[v] for name, v in content.items() if isinstance(v, str) and v in marks}
    body = _convert(content | {name: [] for name in long}, kind)
    for name, cuts in long.items():
        setattr(body, name, _read_long_list(data, cuts, name, kind))
    return body


def _read_long_list(data: bytes, cuts: list[int], name: str, kind: type) -> Any:
    """Each piece is read as a body of its own, so that few Python objects exist at a time."""
    part, columns, count = _one_field(kind, name), [], 0
    for start, stop in giving_way(itertools.pairwise(cuts)):
        text = b'{"%s":[%s]}' % (name.encode(), data[start + 1 : stop])
        items = getattr(_decode(text, part, count, start - len(name) - 4), name)
        if not items and len(cuts) > 2:
            raise InputError(f"the body is not valid UTF-8 JSON: a stray comma near byte {start:,}")
        count += len(items)
        columns.append([compact(c) for c in (_unzipped(items) if name == "updates" else [items])])
    joined = tuple(join(list(pieces)) for pieces in zip(*columns, strict=True))
    return joined if name == "updates" else joined[0]


@functools.cache
def _one_field(kind: type, name: str) -> type:
    return msgspec.defstruct("Part", [(name, typing.get_type_hints(kind)[name])])


def _decode(data: bytes, kind: type[_Struct], first: int = 0, offset: int = 0) -> _Struct:
    """`first` and `offset` are the items and the bytes of the body that come before `data`."""
    try:
        return msgspec.json.decode(data, type=kind)
    except msgspec.ValidationError as error:
        raise _invalid(error, first) from None
    except (msgspec.DecodeError, ValueError):
        # Python's parser reads NaN, so that the entry that holds one can be named.
        return _convert(_parse(data, f"from byte {offset:,} on, " if offset else ""), kind, first)


def _convert(content: Any, kind: type[_Struct], first: int = 0) -> _Struct:
    try:
        return msgspec.convert(content, kind)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise _invalid(error, first) from None


def _invalid(error: Exception, first: int) -> InputError:
    if found := _ENTRY_PATH.match(str(error)):
        index = first + int(found[3])
        place = f"{_PLACES.get(found[2], 'update')} {index}"
        return InputError(f"{place}: {found[1]}{index}{found[4]}", index)
    return InputError(f"the body is invalid: {str(error)[:300]}")


def read_model(data: bytes, model: type[_Model], settings: Settings) -> _Model:
    """A small body. An empty one stands for an empty object."""
    if (count := _survey(data, settings).commas) > 4 * settings.max_columns + _SPARE_VALUES:
        what = f"the body has about {count:,} values, far more than a sketch has columns"
        raise over_limit(what, "max_columns", settings.max_columns)
    return validated(_parse(data) if data else {}, model)


def validated(content: Any, model: type[_Model]) -> _Model:
    """Decoded JSON as a model."""
    try:
        return model.model_validate(content, strict=True)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        if not first["loc"]:
            raise InputError(f"the body is invalid: {first['msg']}") from None
        field = first["loc"][0]
        if len(first["loc"]) > 1 and field in ("window", "terms", "timeline"):
            raise InputError(f"{'.'.join(map(str, first['loc']))[:300]}: {first['msg']}") from None
        if first["type"] == "extra_forbidden":
            known = ", ".join(model.model_fields)
            raise InputError(f"there is no field {show(field)}; the fields are {known}") from None
        raise InputError(f"{field}: {first['msg']}") from None


def _parse(data: bytes, place: str = "") -> Any:
    try:
        return json.loads(data.decode("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"the body is not valid UTF-8 JSON: {place}{error}") from None


def _survey(data: bytes, settings: Settings) -> Outline:
    """The outline of a body that is within the limits."""
    found = outline(data)
    if found.commas > settings.max_values:
        what = f"the body has about {found.commas:,} values"
        raise over_limit(what, "max_values", settings.max_values, 413)
    if found.depth > settings.max_depth:
        raise over_limit(
            f"the body is nested {found.depth:,} deep", "max_depth", settings.max_depth
        )
    if found.unclosed_at is not None:
        raise InputError(
            f"the body is not valid UTF-8 JSON: the list at byte {found.unclosed_at:,} never ends"
        )
    return found
