"""A range of a timeline's periods, summed into a plain sketch."""

import datetime as dt
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sketchcore._engine.key_counts import KeyCounts
from sketchcore._engine.state import State
from sketchcore._engine.timelines.clock import SECOND
from sketchcore._engine.timelines.history import History
from sketchcore._engine.timelines.key_log import steps_of
from sketchcore._engine.timelines.period import Period
from sketchcore._engine.timelines.weighting import Planes, fill_weighted
from sketchcore._errors import InputError
from sketchcore._inputs import (
    AskedTerm,
    AskedWindow,
    Duration,
    Schema,
    Times,
    now,
    require_distinct,
    show,
)
from sketchcore._kernels import as_one_step

# A smaller weight is taken as zero: it changes no float, and would cost a plane for each band.
_MOST_HALVINGS = 200

_Bound = dt.datetime | None


class Summed(NamedTuple):
    """A window. Its bounds are None only if none was given, and the timeline has no periods."""

    state: State
    start: _Bound
    end: _Bound


def sum_window(
    history: History, asked: AskedWindow, wanted: Collection[str] | None = None
) -> Summed:
    """The sketch of a window's events. Columns that are not `wanted` are left empty."""
    start, end = _resolve(history, asked)
    state = sum_range(history, start or 0, end or 0, asked.terms, wanted)
    return Summed(state, *_moments(history, start, end))


def window_bounds(history: History, asked: AskedWindow) -> tuple[_Bound, _Bound]:
    """The bounds of a window, which is checked but not summed."""
    start, end = _resolve(history, asked)
    for name, term in (asked.terms or {}).items():
        _term_scope(history, name, term, start or 0, end or 0)
    return _moments(history, start, end)


def window_schema(history: History, terms: dict[str, AskedTerm] | None) -> Schema:
    """The columns of a window."""
    schema = history.schema
    return schema if terms is None else Schema(terms, fixed=True, owner="the window's terms")


@as_one_step
def sum_range(
    history: History,
    start: int,
    end: int,
    terms: dict[str, AskedTerm] | None,
    wanted: Collection[str] | None,
) -> State:
    """The sketch of the events between two valid bounds."""
    state = State(history.config, history.embedding, window_schema(history, terms))
    periods = [history.periods[0], *periods_within(history, start, end)]
    add_periods(state, periods, wanted if terms is None else (), negate=False)
    note_doubts(state, history, start, end)
    for column, (name, term) in enumerate((terms or {}).items()):
        first, last, names = _term_scope(history, name, term, start, end)
        if wanted is not None and name not in wanted:
            continue
        if term.columns is None:
            _add_seen(state, column, periods_within(history, first, last))
        elif term.half_life is None:
            for period in [history.periods[0], *periods_within(history, first, last)]:
                for theirs in _positions(period, names):
                    state.sums.merge(period.state.sums, {theirs: column}, negate=False)
        else:
            fill_weighted(state, column, _weighted(history, names, first, last, term.half_life))
    return state


def note_doubts(state: State, history: History, start: int, end: int) -> None:
    """Have a window warn if its updates may be to rows that were declared at other times."""
    if history.config.intercept != "declared":
        return
    periods = [history.periods[0], *periods_within(history, start, end)]
    has_updates = any(period.events > period.state.census.declared for period in periods)
    outside = sum(period.state.census.declared for period in history.periods)
    outside -= state.census.declared
    doubt = (
        f"rows that were declared outside this window do not count in it: {outside:,}; if any of "
        'them has an update here, the answer is wrong: declare rows at="always", or use '
        'intercept="tracked"'
    )
    state.census.doubts = [doubt] if has_updates and outside > 0 else []


def periods_within(history: History, start: int, end: int) -> list[Period]:
    """The periods between two valid bounds."""
    return [history.periods[place + 1] for place in history.layout.within(start, end)]


@as_one_step
def add_periods(
    state: State, periods: Sequence[Period], wanted: Collection[str] | None, negate: bool
) -> None:
    """Add the rows of periods to a window, and their `wanted` columns."""
    for period in periods:
        theirs, ours = period.state.schema.positions, state.schema.positions
        names = theirs if wanted is None else [name for name in wanted if name in theirs]
        if names:
            state.sums.merge(period.state.sums, {theirs[n]: ours[n] for n in names}, negate)
        if state.config.intercept == "declared":
            state.census.merge(period.state.census, negate)
    for kind in periods[0].keys if periods else ():
        for keys, steps in steps_of([period.keys[kind] for period in periods]):
            state.census.count(keys, -steps if negate else steps, kind)


def valid_bound(history: History, given: Times | None, name: str) -> int | None:
    """The instant of a bound that a caller gave, if any."""
    if given is None:
        return None
    return history.layout.require_bound(history.calendar.clock.bound(given), name)


def start_before(history: History, end: int, last: Duration) -> int:
    """The start of the window that has this end and this length."""
    start = history.calendar.clock.before(end, last)
    return history.layout.require_bound(start, f"with last={show(str(last))}, the start")


def _resolve(history: History, asked: AskedWindow) -> tuple[int | None, int | None]:
    """The range of a window. An open end reaches as far as the periods and the terms do."""
    layout, clock = history.layout, history.calendar.clock
    start, end = valid_bound(history, asked.start, "start"), valid_bound(history, asked.end, "end")
    if asked.last is not None:
        end = layout.newest_end(now()) if end is None else end
        return start_before(history, end, asked.last), end
    known = [bound for bound in (start, end) if bound is not None]
    known += [layout.spans[0].start, layout.spans[-1].end] if layout.spans else []
    for term in (asked.terms or {}).values():
        known += [clock.bound(given) for given in (term.start, term.end) if given is not None]
    if not known:
        return None, None
    start, end = min(known) if start is None else start, max(known) if end is None else end
    _require_order(history, start, end)
    return start, end


def _require_order(history: History, start: int, end: int) -> None:
    if start > end:
        text = history.calendar.clock.text
        raise InputError(f"the start {text(start)} is after the end {text(end)}")


def _moments(history: History, start: int | None, end: int | None) -> tuple[_Bound, _Bound]:
    moment = history.calendar.clock.moment
    return (None, None) if start is None or end is None else (moment(start), moment(end))


def _term_scope(
    history: History, name: str, term: AskedTerm, start: int, end: int
) -> tuple[int, int, list[str]]:
    """The range and the columns that a term sums."""
    try:
        return *_term_range(history, term, start, end), _term_columns(history, term)
    except InputError as error:
        raise type(error)(f"term {show(name)}: {error}") from None


def _term_range(history: History, term: AskedTerm, start: int, end: int) -> tuple[int, int]:
    first, last = valid_bound(history, term.start, "start"), valid_bound(history, term.end, "end")
    first, last = start if first is None else first, end if last is None else last
    if not (start <= first <= end and start <= last <= end):
        text = history.calendar.clock.text
        raise InputError(f"it must lie within the window, from {text(start)} to {text(end)}")
    _require_order(history, first, last)
    return first, last


def _term_columns(history: History, term: AskedTerm) -> list[str]:
    if term.columns is None and history.config.intercept != "tracked":
        raise InputError('Seen needs the keys; make the timeline with intercept="tracked"')
    return require_distinct([history.schema.existing(label) for label in term.columns or []])


def _positions(period: Period, names: Sequence[str]) -> list[int]:
    positions = period.state.schema.positions
    return [positions[name] for name in names if name in positions]


def _add_seen(state: State, column: int, periods: Iterable[Period]) -> None:
    table = KeyCounts()
    for keys, steps in steps_of([log for period in periods for log in period.keys.values()]):
        table.add(keys, steps)
    keys, counts = table.items()
    seen = keys[counts > 0]
    state.sums.add_to(column, seen, np.ones(len(seen)))


def _weighted(
    history: History, names: Sequence[str], start: int, end: int, half_life: Duration
) -> Iterable[tuple[Planes, float]]:
    spans, scale = history.layout.spans, half_life.seconds * SECOND
    ages = {place + 1: end - spans[place].end for place in history.layout.within(start, end)}
    for place, age in {0: 0, **ages}.items():
        period = history.periods[place]
        if age <= _MOST_HALVINGS * scale:
            for position in _positions(period, names):
                yield period.state.sums.copy([position]).canonical(0), 2.0 ** (-age / scale)
