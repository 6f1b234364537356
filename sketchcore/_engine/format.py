"""A sketch as bytes, and its digest. docs/format.md specifies both."""

import dataclasses
import io
import itertools
import struct
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
import xxhash
from numpy.typing import NDArray

from sketchcore._config import Config
from sketchcore._engine.contents import Contents
from sketchcore._engine.kinds_note import SPACES, read_note, write_note
from sketchcore._engine.settings import configure
from sketchcore._errors import FormatError, InputError
from sketchcore._hashing import PRIME
from sketchcore._inputs import MAX_COLUMNS, Schema, as_names, show

_Contents = TypeVar("_Contents", bound=Contents)

VERSION = 1
SKETCH_MAGIC, TIMELINE_MAGIC = b"\x89SKETCH\n", b"\x89SKTIME\n"
_NOUNS = {SKETCH_MAGIC: "sketch", TIMELINE_MAGIC: "timeline"}
_PREFIX = struct.Struct("<8sII")
_CHECKSUM_BYTES = 16
_BYTES_A_STEP = 1 << 20
LARGEST_SUM = 2.0**1020
LARGEST_COUNT = 2**52


class _Column(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    bands: list[int]


class _Header(msgspec.Struct, forbid_unknown_fields=True):
    config: Config
    fixed_columns: bool
    columns: Annotated[list[_Column], msgspec.Meta(max_length=MAX_COLUMNS)]
    declared_rows: Annotated[int, msgspec.Meta(ge=-LARGEST_COUNT, le=LARGEST_COUNT)]
    tracked_keys: Annotated[int, msgspec.Meta(ge=0)]


def digest(state: Contents) -> str:
    """XXH3-128 of the settings, the nonzero columns by name, and the ones column."""
    hasher = xxhash.xxh3_128(msgspec.json.encode(state.config))
    for name in sorted(state.schema.names):
        if planes := state.sums.canonical(state.schema.positions[name]):
            text = name.encode()
            hasher.update(struct.pack("<II", len(text), len(planes)) + text)
            for band, plane in planes.items():
                hasher.update(struct.pack("<I", band))
                hasher.update(plane.astype(state.sums.stored_type, copy=False).data)
    if state.config.intercept != "none":
        hasher.update(state.census.sums().astype("<i8").data)
    return hasher.hexdigest()


def encode(state: Contents) -> bytes:
    """The bytes of a state. With exact sums they depend on its contents and column order alone.

    The exception is a state that warns of mismatched calls, since the warning must go with it.
    """
    columns, arrays = [], []
    for position, name in enumerate(state.schema.names):
        planes = state.sums.canonical(position)
        columns.append(_Column(name, list(planes)))
        arrays += [plane.astype(state.sums.stored_type, copy=False) for plane in planes.values()]
    census, tracked = state.census, 0
    if census.counts is not None:
        elements, counts = census.counts.items()
        order, tracked = np.argsort(elements), len(elements)
        arrays += [
            elements[order].astype("<u8", copy=False),
            counts[order].astype("<i8", copy=False),
        ]
    elif census.mode == "declared":
        arrays.append(census.sums().astype("<i8"))
    header = _Header(state.config, state.schema.fixed, columns, census.declared, tracked)
    text = msgspec.json.encode(header)
    text += b" " * (-len(text) % 8)
    note = write_note(census.kinds) if census.mismatches() else b""
    return framed(SKETCH_MAGIC, text + note, [array.data for array in arrays])


def with_note(data: bytes, state: Contents) -> bytes:
    """The bytes that `encode` gave, with the note on the kinds of calls even if all is well."""
    if not (note := write_note(state.census.kinds)):
        return data
    end = _PREFIX.size + _PREFIX.unpack_from(data)[2]
    text = data[_PREFIX.size : end].rstrip(SPACES)
    return framed(
        SKETCH_MAGIC,
        text + b" " * (-len(text) % 8) + note,
        [memoryview(data)[end:-_CHECKSUM_BYTES]],
    )


def framed(magic: bytes, header: bytes, body: list[Any]) -> bytes:
    """A file with this header and this body."""
    hasher, file = xxhash.xxh3_128(), io.BytesIO()
    for part in (_PREFIX.pack(magic, VERSION, len(header)), header, *body):
        # One `join` would keep the GIL from every other thread, for seconds where memory is slow.
        data = np.frombuffer(part, np.uint8)
        for start in range(0, len(data), _BYTES_A_STEP):
            hasher.update(step := data[start : start + _BYTES_A_STEP].data)
            file.write(step)
    file.write(hasher.digest())
    return file.getvalue()


@dataclasses.dataclass(frozen=True)
class Envelope:
    """Bytes whose checksum and header are sound. Nothing large has been allocated for them yet."""

    header: _Header
    body: memoryview
    padding: bytes = b""

    def open(self, kind: type[_Contents]) -> _Contents:
        """What the bytes hold."""
        try:
            return self._open(kind)
        except ValueError as error:
            raise FormatError(f"the sketch's contents are invalid: {error}") from None

    def _open(self, kind: type[_Contents]) -> _Contents:
        header = self.header
        config, embedding = configure(**vars(header.config))
        names = as_names([column.name for column in header.columns])
        state = kind(config, embedding, Schema(names, header.fixed_columns))
        offset = 0

        def take(kind: str, count: int) -> NDArray[Any]:
            nonlocal offset
            offset += 8 * count
            return np.frombuffer(self.body, kind, count, offset - 8 * count)

        for position, column in enumerate(header.columns):
            edges = itertools.pairwise([-1, *column.bands, state.sums.bands])
            if any(lower >= upper for lower, upper in edges):
                raise ValueError(
                    f"the bands of column {show(column.name)} are out of order or range"
                )
            planes = {band: take(state.sums.stored_type, config.size) for band in column.bands}
            state.sums.restore(position, planes)
            if not state.sums.bound(position) <= LARGEST_SUM:
                raise ValueError(f"the sums of column {show(column.name)} are too large")
        if (header.declared_rows and config.intercept != "declared") or (
            header.tracked_keys and config.intercept != "tracked"
        ):
            raise ValueError(f"it counts rows that intercept {show(config.intercept)} does not")
        if config.intercept == "declared":
            ones = _bounded(take("<i8", config.size))
            state.census.ones.restore(0, {0: ones.astype(np.float64)})
            state.census.declared = header.declared_rows
        elif header.tracked_keys:
            elements = np.require(take("<u8", header.tracked_keys), np.uint64, ["C", "A"])
            counts = np.require(_bounded(take("<i8", header.tracked_keys)), np.int64, ["C", "A"])
            if elements[-1] >= PRIME or (elements[1:] <= elements[:-1]).any() or not counts.all():
                raise ValueError("the tracked keys are out of order or range, or have no count")
            state.census.count(elements, counts)
        if config.intercept == "tracked":
            state.census.kinds = read_note(self.padding) or state.census.kinds
        return state


def _bounded(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    if counts.min() < -LARGEST_COUNT or counts.max() > LARGEST_COUNT:
        raise ValueError("a count is too large")
    return counts


def unframed(data: Any, magic: bytes) -> tuple[memoryview, memoryview]:
    """The header and the body of untrusted bytes, once their magic, version and checksum pass."""
    noun = _NOUNS[magic]
    try:
        view = memoryview(data).cast("B")
    except TypeError:
        raise InputError(f"a {noun} is read from bytes, not from {type(data).__name__}") from None
    if (found := _NOUNS.get(bytes(view[: len(magic)]), noun)) != noun:
        raise FormatError(f"this is a {found}, and not a {noun}; {found.title()}.load reads it")
    if view[: len(magic)] != magic[: len(view)] or not view:
        raise FormatError(f"this is not a {noun}: it does not begin with a {noun}'s magic bytes")
    if len(view) < _PREFIX.size + _CHECKSUM_BYTES:
        raise FormatError(f"the {noun} is truncated: it has only {len(view)} bytes")
    _, version, header_bytes = _PREFIX.unpack_from(view)
    if version != VERSION:
        raise FormatError(
            f"the {noun} has format version {version}, and this release reads version {VERSION}; "
            "it is damaged, or needs a newer sketchd"
        )
    content = view[:-_CHECKSUM_BYTES]
    if xxhash.xxh3_128_digest(content) != view[-_CHECKSUM_BYTES:]:
        raise FormatError(f"the {noun} is truncated or altered: its checksum does not match")
    if (start := _PREFIX.size + header_bytes) > len(content):
        raise FormatError(f"the {noun}'s length is not what its header says")
    return content[_PREFIX.size : start], content[start:]


def inspect(data: Any) -> Envelope:
    """Check the magic, the version, the checksum and the length of untrusted bytes."""
    text, body = unframed(data, SKETCH_MAGIC)
    try:
        header = msgspec.json.decode(text, type=_Header)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise FormatError(f"the sketch's header is invalid: {error}") from None
    planes = sum(len(column.bands) for column in header.columns)
    planes += header.config.intercept == "declared"
    if 8 * planes * header.config.size + 16 * header.tracked_keys != len(body):
        raise FormatError("the sketch's length is not what its header says")
    return Envelope(header, body, bytes(text).rpartition(b"}")[2])
