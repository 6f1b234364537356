"""An engine as a snapshot. A timeline's is a list of pieces, so that the unchanged ones stay."""

from collections.abc import Iterator, Mapping

import msgspec

from sketchcore._engine import (
    Engine,
    TimelineState,
    assemble,
    encode_piece,
    from_bytes,
    outline,
    stored_form,
)
from sketchd.storage._store import PIECE, SNAPSHOT, Chunk, Row, Stored, cut

_LIST = b"\x89SKLIST\n"
Pieces = Mapping[int, int]
"""For the stamp of each stored period, the number of its piece."""


class _Listing(msgspec.Struct):
    pieces: list[int]
    outline: msgspec.Raw


def numbered(engine: Engine, stored: Pieces, free: int) -> Pieces:
    """The pieces of an engine's next snapshot. New ones take the numbers from `free` on."""
    periods = engine.periods if isinstance(engine, TimelineState) else []
    return {p.stamp: stored.get(p.stamp, number) for number, p in enumerate(periods, free)}


def snapshot_chunks(
    engine: Engine, head: int, pieces: Pieces, stored: Pieces
) -> Iterator[tuple[int, int, Chunk]]:
    """The kind, the sequence number and the bytes of all that a snapshot must write."""
    if isinstance(engine, TimelineState):
        for period in engine.periods:
            if period.stamp not in stored:
                yield from ((PIECE, pieces[period.stamp], c) for c in cut(encode_piece(period)))
        listing = _Listing(list(pieces.values()), msgspec.Raw(outline(engine)))
        data = _LIST + msgspec.json.encode(listing)
    else:
        data = stored_form(engine, engine.to_bytes())
    del engine
    yield from ((SNAPSHOT, head, chunk) for chunk in cut(data))


def load_snapshot(store: Stored, row: Row) -> tuple[Engine, Pieces]:
    """A sketch as its snapshot has it."""
    data = store.snapshot(row)
    if (listing := _listing(data)) is None:
        return from_bytes(data), {}
    pieces = [store.piece(row, number) for number in listing.pieces]
    timeline = assemble(listing.outline, pieces).open(TimelineState)
    stamps = (period.stamp for period in timeline.periods)
    return timeline, dict(zip(stamps, listing.pieces, strict=True))


def check_snapshot(store: Stored, row: Row) -> None:
    """Raise a FormatError if any of a snapshot is missing or altered."""
    if listing := _listing(store.snapshot(row)):
        for number in listing.pieces:
            store.piece(row, number)


def _listing(data: bytes) -> _Listing | None:
    if not data.startswith(_LIST):
        return None
    return msgspec.json.decode(data[len(_LIST) :], type=_Listing)
