"""What a timeline holds: its columns, and a period for each span of its layout."""

import struct
from collections.abc import Container, Sequence
from typing import Self

import msgspec
import xxhash

from sketchcore._config import Config
from sketchcore._engine.contents import COLUMN_BYTES
from sketchcore._engine.timelines.layout import Layout
from sketchcore._engine.timelines.period import Period
from sketchcore._errors import LimitError
from sketchcore._inputs import MAX_COLUMNS, Schema
from sketchcore._kernels import as_one_step
from sketchcore.embeddings import StreamingEmbedding


class History:
    """All that a timeline's file stores and that a window reads.

    `periods[0]` holds what has no time, and `periods[k]` belongs to `layout.spans[k - 1]`.
    """

    def __init__(
        self,
        config: Config,
        embedding: StreamingEmbedding,
        schema: Schema,
        layout: Layout,
        periods: Sequence[Period] = (),
    ) -> None:
        self.config, self.embedding, self.schema, self.layout = config, embedding, schema, layout
        self.calendar = layout.calendar
        self.periods: list[Period] = []
        self._sizes: dict[Period, int] = {}
        self._period_bytes = 0
        self._loose: set[Period] = set()
        """The periods that have changed since they were last made compact."""
        for period in periods or [self._blank()]:
            self.periods.append(self._hold(period))

    @property
    def nbytes(self) -> int:
        """The memory in use."""
        return self._period_bytes + COLUMN_BYTES * len(self.schema.names)

    def bytes_apart_from(self, stamps: Container[int]) -> int:
        """The memory of the periods that have none of these stamps."""
        return sum(size for period, size in list(self._sizes.items()) if period.stamp not in stamps)

    def extend(self, names: Sequence[str]) -> None:
        """Add the columns that are missing."""
        schema = self.schema.extended(names)
        if len(schema.names) > MAX_COLUMNS:
            raise LimitError(f"a timeline may have at most {MAX_COLUMNS:,} columns")
        self.schema = schema

    def freeze(self) -> Self:
        """A copy that later changes leave alone. While it lives, a change copies its period."""
        twin = type(self)(self.config, self.embedding, self.schema, self.layout)
        twin.periods, twin._sizes = list(self.periods), dict(self._sizes)
        twin._period_bytes, twin._loose = self._period_bytes, set(self._loose)
        for period in self.periods:
            period.holders.add(twin)
        return twin

    def digest(self) -> str:
        """XXH3-128 of the settings, and of the bounds and the digest of each period in use."""
        hasher = xxhash.xxh3_128(msgspec.json.encode([self.config, self.calendar.settings()]))
        bounds = [(0, 0), *(span[:2] for span in self.layout.spans)]
        for (start, end), period in zip(bounds, self.periods, strict=True):
            if period.digest is not None:
                hasher.update(struct.pack("<qq", start, end) + period.digest)
        return hasher.hexdigest()

    def _blank(self) -> Period:
        return Period(self.config, self.embedding)

    def _hold(self, period: Period) -> Period:
        period.holders.add(self)
        self._measure(period)
        return period

    def _release(self, period: Period) -> None:
        period.holders.discard(self)
        self._loose.discard(period)
        self._period_bytes -= self._sizes.pop(period)

    def _measure(self, period: Period) -> None:
        size = period.nbytes
        self._period_bytes += size - self._sizes.get(period, 0)
        self._sizes[period] = size

    def _own(self, period: Period) -> Period:
        """The period to change in place of this one, which must then be measured."""
        if len(period.holders) > 1:
            shared, period = period, self._hold(period.copy())
            self._release(shared)
        self._loose.add(period)
        return period

    def _compact(self, periods: set[Period], heir: Period | None = None) -> None:
        for period in sorted(periods, key=lambda each: -each.state.pending_bytes):
            if len(period.holders) == 1:
                period.compact(heir)
                self._measure(period)
                self._loose.remove(period)

    def _move_on(self, place: int) -> None:
        """Events mostly come in order, so the periods other than this one will now be quiet.

        Other threads settle a busy one just before it meanwhile. It is compacted the next time.
        """
        heir = self.periods[place] = self._own(self.periods[place])
        left, last = self._loose - {heir}, self.periods[place - 1]
        if last in left and len(last.holders) == 1 and last.state.sums.dense().any():
            last.state.sums.start_compacting()
            self._measure(last)
            left.remove(last)
        self._compact(left, heir)

    @as_one_step  # Ctrl-C must not leave a period half folded.
    def _adopt(self, layout: Layout) -> None:
        """Move to a layout whose spans hold the present ones, but for those before its horizon."""
        periods: list[Period | None] = [None] * len(layout.spans)
        for span, period in zip(self.layout.spans, self.periods[1:], strict=True):
            if span.start < layout.horizon:
                self._release(period)
            elif (older := periods[place := layout.place(span.start)]) is None:
                periods[place] = period
            else:
                total = periods[place] = self._own(older)
                total.merge(period, negate=False)
                self._measure(total)
                self._release(period)
        self.periods[1:] = [period or self._hold(self._blank()) for period in periods]
        self.layout = layout
