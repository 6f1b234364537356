"""Using the database and changing sketches, which one thread does at a time.

Writes that arrive during a commit share the next one. Each goes: idempotency key, cursor, limits,
log, commit, answer, sums. The sketch's lock is taken before the answer and held until the sums have
changed, so a query sees every acknowledged batch while the client is already sending the next.
"""

import collections
import contextlib
import dataclasses
import logging
import sqlite3
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from sketchcore import InputError, SketchError, UnavailableError
from sketchcore._engine import Change
from sketchcore._inputs import show
from sketchd._cursors import Move, check_move
from sketchd._hosted import Hosted
from sketchd._limits import Budget, settle_to_fit
from sketchd._logs import log
from sketchd._metrics import Metrics
from sketchd._settings import Settings
from sketchd._time_limits import stands_alone
from sketchd.storage import LOG, Chunk, Database, Receipt, Row, Store

_Result = TypeVar("_Result")
Later = Callable[[Callable[[], None]], object]
"""Has a function called on this thread, before the thread does anything that may wait."""
_GROUP_BYTES = 16 << 20
_MOST_READING_SECONDS = 0.005


class Outcome(NamedTuple):
    """The answer to a write, and whether it repeats an earlier one."""

    applied: int
    repeated: bool


def at_once(rest: Callable[[], None]) -> None:
    """The `Later` of a thread that has no answer to send."""
    rest()


@dataclasses.dataclass(eq=False)
class Write:
    """A request to change a sketch.

    One that failed its checks comes here too, with the error in place of the change: if its key is
    known it must get the first answer, whatever has become of the sketch or its source since.
    """

    hosted: Hosted
    key: str | None
    fingerprint: bytes
    change: Change | SketchError
    record: list[Chunk]
    future: Future[Outcome]
    move: Move | None = None

    @property
    def size(self) -> int:
        """The bytes of its record."""
        return sum(len(chunk.data) for chunk in self.record)


class _Task(NamedTuple):
    function: Callable[[], Any]
    future: Future[Any]


class Writer:
    """Runs writes and other storage tasks in the order of their arrival.

    Only the writes to a sketch that a query is copying let the others go first.
    """

    def __init__(
        self,
        database: Database,
        sketches: Mapping[str, Hosted],
        settings: Settings,
        metrics: Metrics,
        after_commit: Callable[[], None],
    ) -> None:
        self._database, self._store = database, Store(database)
        self._sketches, self._settings, self._metrics = sketches, settings, metrics
        self._after_commit = after_commit
        self._queue: collections.deque[Write | _Task] = collections.deque()
        self._wake = threading.Condition()
        self._closing = self._is_busy = False
        self._thread = threading.Thread(target=self._run, name="sketchd-writer", daemon=True)
        self._thread.start()

    def submit(self, item: "Write | _Task") -> None:
        """Queue a write. Its future gets the outcome."""
        with self._wake:
            if self._closing:
                raise UnavailableError("the server is shutting down")
            self._queue.append(item)
            self._wake.notify()

    def perform(self, write: Write, later: Later) -> None:
        """Make a write on this thread if nothing is ahead of it, which saves waking another.

        What follows the answer is left to `later`.
        """
        with self._wake:
            if self._is_busy or self._queue or self._closing or not write.hosted.is_free():
                self.submit(write)
                return
            self._is_busy = True
        with contextlib.ExitStack() as rest:
            rest.callback(self._rest)
            self._commit([write], rest)
            later(rest.pop_all().close)

    def call(self, function: Callable[[], _Result]) -> _Result:
        """Run a function on the writing thread, between commits, and wait for it."""
        future: Future[_Result] = Future()
        self.submit(_Task(function, future))
        return future.result()

    def close(self) -> None:
        """Finish what is queued, and stop."""
        with self._wake:
            self._closing = True
            self._wake.notify()
        self._thread.join()

    def _run(self) -> None:
        while True:
            with self._wake:
                self._wake.wait_for(lambda: (self._queue or self._closing) and not self._is_busy)
                if not self._queue:
                    return
                self._is_busy = True
            self._step()
            self._rest()

    def _rest(self) -> None:
        with self._wake:
            self._is_busy = False
            if self._queue or self._closing:
                self._wake.notify()

    def _step(self) -> None:
        first = self._queue.popleft()
        if isinstance(first, _Task):
            try:
                first.future.set_result(first.function())
            except Exception as error:
                first.future.set_exception(self._explained(error))
            return
        if not first.hosted.is_free(_MOST_READING_SECONDS):
            self._put_off(first)
            return
        group, size = [first], first.size
        while size < _GROUP_BYTES and self._queue and isinstance(write := self._queue[0], Write):
            if (
                stands_alone(first.change)
                or stands_alone(write.change)
                or not write.hosted.is_free()
            ):
                break
            self._queue.popleft()
            group.append(write)
            size += write.size
        self._write(group)

    def _put_off(self, first: Write) -> None:
        """Send a write to the back of the queue, with those to its sketch that follow it."""

        def is_held(item: Write | _Task) -> bool:
            return isinstance(item, Write) and item.hosted is first.hosted

        with self._wake:
            self._queue = collections.deque(sorted([first, *self._queue], key=is_held))

    def _explained(self, error: Exception) -> Exception:
        if not isinstance(error, sqlite3.Error):
            return error
        log(logging.ERROR, "storage failed", error=str(error))
        return self._database.explain(error)

    def _write(self, group: list[Write]) -> None:
        with contextlib.ExitStack() as rest:
            self._commit(group, rest)

    def _commit(self, group: list[Write], rest: contextlib.ExitStack) -> None:
        """Log and answer. `rest` gets the sketches' locks, and the work on their sums."""
        rows: dict[Hosted, Row] = {}
        budget = Budget(self._settings, self._sketches.values())
        try:
            with self._metrics.commit_seconds.time(), self._database.transaction():
                outcomes = {write: self._log(write, rows, budget) for write in group}
                for row in rows.values():
                    self._store.save(row)
                    self._store.trim_receipts(row, self._settings.keep_keys)
        except Exception as error:
            # Even a repeat fails with its group: its first request may have been in the group.
            if len(group) > 1 and isinstance(error, sqlite3.Error):
                for write in group:  # Alone, a small write may fit, or miss a damaged page.
                    self._write([write])
            else:
                for write in group:
                    write.future.set_exception(self._explained(error))
            return
        self._database.tidy()
        rest.callback(self._look_back)
        for hosted, row in rows.items():
            logged = [
                (write.change, write.size)
                for write, outcome in outcomes.items()
                if write.hosted is hosted
                and isinstance(outcome, Outcome)
                and not (outcome.repeated or isinstance(write.change, SketchError))
            ]
            rest.enter_context(hosted.lock)
            rest.callback(_apply, hosted, logged)
            self._metrics.updates.inc(row.updates - hosted.row.updates)
            self._metrics.batches.inc(row.head - hosted.row.head)
            hosted.advance(row, [change for change, _ in logged])
        for write, outcome in outcomes.items():
            if isinstance(outcome, Outcome):
                write.future.set_result(outcome)
            else:
                write.future.set_exception(outcome)

    def _look_back(self) -> None:
        settle_to_fit(self._settings, self._sketches.values())
        self._after_commit()

    def _log(self, write: Write, rows: dict[Hosted, Row], budget: Budget) -> Outcome | SketchError:
        """Put a write in the open transaction, unless it is a repeat or is refused."""
        hosted, change = write.hosted, write.change
        row = rows.get(hosted, hosted.row)
        try:
            _ = hosted.sketch
            if write.key is not None and (receipt := self._store.receipt(row, write.key)):
                if receipt.fingerprint != write.fingerprint:
                    key = show(write.key)
                    return InputError(f"the idempotency key {key} was used for another request")
                self._metrics.repeats.inc()
                return Outcome(receipt.applied, repeated=True)
            if write.move is not None:
                check_move(self._settings, self._store, row, write.move)
            if isinstance(change, SketchError):
                return change
            budget.admit_change(hosted, change)
        except SketchError as error:
            return error
        if write.move is not None:
            row = self._store.move_cursor(row, *write.move)
        applied = change.applied
        row = rows[hosted] = row._replace(
            head=row.head + 1,
            updates=row.updates + applied,
            receipts=row.receipts + (write.key is not None),
        )
        for chunk in write.record:
            self._store.put(row, LOG, row.head, chunk)
        if write.key is not None:
            self._store.add_receipt(row, write.key, Receipt(write.fingerprint, applied))
        return Outcome(applied, repeated=False)


def _apply(hosted: Hosted, logged: list[tuple[Change, int]]) -> None:
    try:
        for change, size in logged if hosted.damage is None else ():
            hosted.apply(change, size)
    except Exception as error:
        hosted.fail(error)
