"""`Timeline` and `Window`: sums for each period, and the sketch of any range of them."""

import datetime as dt
import itertools
import threading
from typing import Any

from sketchcore._config import EmbeddingName, InterceptMode, Precision
from sketchcore._engine import (
    Change,
    Questions,
    Rolled,
    State,
    TimelineState,
    roll,
    rolling_ranges,
    sum_window,
)
from sketchcore._errors import LimitError, SketchError
from sketchcore._hosts import Host, Reader
from sketchcore._inputs import as_rolling, as_times, as_window
from sketchcore._sketch import Sketch

_MOST_WINDOWS = 100_000


class Window(Reader, Questions):
    """The sketch of the events from `start` up to `end`, as the timeline had them when asked.

    The bounds are None only if none was given and the timeline had no periods.
    """

    _state: State

    def __init__(self, state: State, start: dt.datetime | None, end: dt.datetime | None) -> None:
        Questions.__init__(self, state, threading.RLock())
        self._bounds = start, end

    @property
    def start(self) -> dt.datetime | None:
        """The first moment in the window."""
        return self._bounds[0]

    @property
    def end(self) -> dt.datetime | None:
        """The first moment after it."""
        return self._bounds[1]

    @property
    def n_rows(self) -> int | None:
        """How many rows exist in the window. None with `intercept="none"`."""
        return self._state.n_rows

    def sketch(self) -> Sketch:
        """A plain sketch with the window's contents."""
        return Sketch._holding(self._frozen())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self._stored(), *self._bounds)

    def __repr__(self) -> str:
        return f"<Window of {len(self.columns)} columns, from {self.start} to {self.end}>"


def _unpickled(data: bytes, start: dt.datetime | None, end: dt.datetime | None) -> Window:
    return Window(State.from_bytes(data), start, end)


class Timeline(Host):
    """A sketch for each period of time, under one Π. Ask questions of a `window`.

    Each write has `at`: one time or an array of them, or "always" for what has no time. A number
    needs a `unit`: "s", "ms", "us" or "ns". A late event goes to its own period.

    Args:
        resolution: One width, kept for ever, such as "1d". Or tiers, finest first, with how many
            periods of each to keep: {"1d": 90, "1mo": 36} by default. What is older is summed
            into one earliest period.
        timezone: The IANA name of the zone in which days start, and of times that have none.

    The other arguments are those of `Sketch`.
    """

    _engine, _noun = TimelineState, "Timeline"
    _state: TimelineState
    _is_changing = False

    def __init__(
        self,
        columns: Any = None,
        *,
        resolution: Any = None,
        timezone: Any = "UTC",
        size: int = 8192,
        embedding: EmbeddingName = "osnap",
        sparsity: int | None = None,
        independence: int | None = None,
        tile: int | None = None,
        seed: int = 0,
        precision: Precision = "exact",
        intercept: InterceptMode = "none",
    ) -> None:
        self._lock = threading.RLock()
        self._state = TimelineState.create(
            columns,
            resolution=resolution,
            timezone=timezone,
            size=size,
            embedding=embedding,
            sparsity=sparsity,
            independence=independence,
            tile=tile,
            seed=seed,
            precision=precision,
            intercept=intercept,
        )

    @property
    def resolution(self) -> str | dict[str, int | None]:
        """The width of the periods, or their tiers."""
        return self._state.calendar.resolution

    @property
    def timezone(self) -> str:
        """The name of the zone."""
        return self._state.calendar.clock.name

    @property
    def periods(self) -> list[tuple[dt.datetime, dt.datetime]]:
        """The start and the end of each period that has had events, oldest first."""
        moment = self._state.calendar.clock.moment
        return [(moment(span.start), moment(span.end)) for span in self._state.layout.spans]

    def update(
        self, keys: Any, columns: Any, values: Any, *, at: Any, unit: str | None = None
    ) -> int:
        """Add each value to the cell at its row key and column. A scalar broadcasts."""
        times = as_times(at, unit, "update", keys, values, columns)
        return self._apply(
            self._state.prepare_entries(keys, columns, values, negate=False, at=times)
        )

    def retract(
        self, keys: Any, columns: Any, values: Any, *, at: Any, unit: str | None = None
    ) -> int:
        """Take earlier updates back. `at` gives the times that they had."""
        times = as_times(at, unit, "update", keys, values, columns)
        return self._apply(
            self._state.prepare_entries(keys, columns, values, negate=True, at=times)
        )

    def add_rows(
        self,
        keys: Any,
        values: Any,
        columns: Any = None,
        *,
        at: Any,
        unit: str | None = None,
        declare: bool = True,
    ) -> int:
        """Add a row of values for each key, as `Sketch.add_rows` does."""
        times = as_times(at, unit, "row", keys, values)
        return self._apply(
            self._state.prepare_rows(keys, values, columns, negate=False, declare=declare, at=times)
        )

    def remove_rows(
        self,
        keys: Any,
        values: Any,
        columns: Any = None,
        *,
        at: Any,
        unit: str | None = None,
        declare: bool = True,
    ) -> int:
        """Take back an earlier `add_rows` that had these arguments."""
        times = as_times(at, unit, "row", keys, values)
        return self._apply(
            self._state.prepare_rows(keys, values, columns, negate=True, declare=declare, at=times)
        )

    def declare_rows(self, keys: Any, *, at: Any, unit: str | None = None) -> int:
        """Say that these rows exist in the windows that hold `at`."""
        times = as_times(at, unit, "row", keys)
        return self._apply(self._state.prepare_keys(keys, negate=False, at=times))

    def undeclare_rows(self, keys: Any, *, at: Any, unit: str | None = None) -> int:
        """Take back an earlier `declare_rows`."""
        times = as_times(at, unit, "row", keys)
        return self._apply(self._state.prepare_keys(keys, negate=True, at=times))

    def forget(self, before: Any) -> None:
        """Drop the periods before a bound for good. Events and windows before it are refused."""
        self._apply(self._state.prepare_forget(before))

    def window(
        self, start: Any = None, end: Any = None, *, last: Any = None, terms: Any = None
    ) -> Window:
        """The sketch of the events from `start` up to `end`: all time by default.

        A bound must not be inside a period. `last`, such as "30d", counts back from `end`, which
        is then by default the end of the newest period that has begun. `terms` maps names to a
        `Term` or a `Seen` each, which become the window's columns.
        """
        asked = as_window(start, end, last, terms)
        return Window(*sum_window(self._frozen(), asked))

    def rolling(
        self,
        target: str | int,
        features: Any = None,
        *,
        last: Any,
        step: Any = None,
        start: Any = None,
        end: Any = None,
        terms: Any = None,
        intercept: bool | None = None,
        ridge: float = 0,
        lasso: float = 0,
        confidence: float = 0.95,
    ) -> Rolled:
        """A (start, end, fit) for each window, oldest first. One with too little has None.

        The newest is `window(end=end, last=last)`, and each ends a `step` before the next. They
        go back to `start`, or by default as far as the periods are fine enough.
        """
        asked, stride = as_rolling(start, end, last, step, terms)
        history = self._frozen()
        ranges = list(itertools.islice(rolling_ranges(history, asked, stride), _MOST_WINDOWS + 1))
        if len(ranges) > _MOST_WINDOWS:
            raise LimitError(
                f"there would be over {_MOST_WINDOWS:,} windows; give a start, or a longer step"
            )
        options = {"intercept": intercept, "ridge": ridge, "lasso": lasso, "confidence": confidence}
        return roll(history, ranges, asked.terms, target, features, **options)

    def __repr__(self) -> str:
        settings = {**self._state.calendar.settings(), **vars(self.config)}
        listed = ", ".join(f"{k}={v!r}" for k, v in settings.items() if v is not None)
        periods = len(self._state.layout.spans)
        return f"<Timeline of {len(self.columns)} columns and {periods} periods: {listed}>"

    def _change(self, change: Change) -> None:
        if self._is_changing:
            raise SketchError(
                "a signal's handler cannot change a timeline in the middle of another change; "
                "have it set a flag, and make the change once that call has returned"
            )
        try:
            self._is_changing = True
            super()._change(change)
        finally:
            self._is_changing = False
