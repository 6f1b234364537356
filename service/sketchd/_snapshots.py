"""Snapshots, which bound the log, and sweeping away what they and deletions leave behind."""

import functools
import logging
import threading
from collections.abc import Callable, Collection, Iterator, Mapping

from sketchcore import SketchError
from sketchd._hosted import Hosted
from sketchd._logs import log
from sketchd._metrics import Metrics
from sketchd._writer import Writer
from sketchd.storage import Chunk, Database, Row, Store, numbered, snapshot_chunks

_PAUSE_AFTER_FAILURE = 1.0
_STEP_BYTES = 2 << 20
_Placed = tuple[int, int, Chunk]


class Snapshots:
    """A background thread that hands the writer one small transaction at a time.

    Writes go on between them. A snapshot counts only once its last transaction points the sketch
    at it, so a crash at any moment leaves the earlier snapshot and the whole log.
    """

    def __init__(
        self, database: Database, sketches: Mapping[str, Hosted], threshold: int, metrics: Metrics
    ) -> None:
        self._database, self._store = database, Store(database)
        self._sketches, self._threshold, self._metrics = sketches, threshold, metrics
        self._wake, self._closing = threading.Event(), threading.Event()
        self._untidy = True
        self._thread = threading.Thread(target=self._run, name="sketchd-snapshots", daemon=True)

    def start(self, writer: Writer) -> None:
        """Begin, by tidying whatever an earlier run left."""
        self._writer = writer
        self._thread.start()
        self._wake.set()

    def check(self) -> None:
        """Start a snapshot if one is due."""
        if not self._wake.is_set() and self._due():
            self._wake.set()

    def tidy(self) -> None:
        """Sweep, because a sketch was deleted."""
        self._untidy = True
        self._wake.set()

    def close(self) -> None:
        """Stop at the next transaction."""
        self._closing.set()
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()

    def _due(self) -> Hosted | None:
        """The sketch with the most log, once all logs together pass the threshold.

        A sketch's log is free up to the size of its snapshot, which would save nothing.
        """
        logged = [hosted for hosted in list(self._sketches.values()) if hosted.backlog.weight]
        if sum(hosted.backlog.weight for hosted in logged) <= self._threshold:
            return None
        excess = {hosted: hosted.backlog.weight - hosted.snapshot_bytes for hosted in logged}
        if sum(weight for weight in excess.values() if weight > 0) <= self._threshold:
            return None
        return max(excess, key=excess.__getitem__)

    def _run(self) -> None:
        while self._wake.wait() and not self._closing.is_set():
            self._wake.clear()
            try:
                if self._untidy:
                    self._untidy = False
                    self._sweep_all()
                if (hosted := self._due()) and not self._closing.is_set():
                    self._take(hosted)
                    self.check()
            except Exception as error:
                if self._closing.is_set():
                    return
                unexpected = not isinstance(error, SketchError)
                log(logging.ERROR, "snapshot failed", error=str(error), exc_info=unexpected)
                self._metrics.snapshots.labels("failed").inc()
                self._closing.wait(_PAUSE_AFTER_FAILURE)
                self.tidy()

    def _take(self, hosted: Hosted) -> None:
        frozen, row, covered = hosted.freeze()
        log(logging.DEBUG, "snapshot started", sketch=row.name)
        free = self._writer.call(lambda: max(self._store.pieces(row.id), default=0) + 1)
        pieces = numbered(frozen, hosted.pieces, free)
        chunks = snapshot_chunks(frozen, row.head, pieces, hosted.pieces)
        del frozen
        while step := _next_step(chunks):
            self._commit(functools.partial(self._put, row, step))
            self._metrics.snapshot_bytes.inc(sum(len(chunk.data) for *_, chunk in step))

        def switch() -> None:
            with self._database.transaction():
                self._store.save(hosted.row._replace(snapshot=row.head))
            hosted.row, hosted.pieces = hosted.row._replace(snapshot=row.head), pieces
            if hosted.damage is None:
                hosted.backlog -= covered

        self._writer.call(switch)
        self._metrics.snapshots.labels("written").inc()
        log(logging.DEBUG, "snapshot written", sketch=row.name, batches=covered.batches)
        self._sweep(row.id, row.head, pieces.values())

    def _put(self, row: Row, step: list[_Placed]) -> None:
        for placed in step:
            self._store.put(row, *placed)

    def _sweep_all(self) -> None:
        def survey() -> tuple[set[int], dict[int, Hosted]]:
            return self._store.owners(), {h.row.id: h for h in self._sketches.values()}

        owners, living = self._writer.call(survey)
        # If anything is damaged, an owner that seems deleted may be that sketch, misnumbered.
        is_sound = all(hosted.damage is None for hosted in living.values())
        for owner in owners:
            if owner not in living:
                if is_sound:
                    self._sweep(owner, None)
            elif living[owner].damage is None:
                self._sweep(owner, living[owner].row.snapshot, living[owner].pieces.values())

    def _sweep(self, owner: int, snapshot: int | None, pieces: Collection[int] = ()) -> None:
        while self._commit(functools.partial(self._store.sweep, owner, snapshot, pieces)):
            pass
        self._commit(self._database.shrink)

    def _commit(self, step: Callable[[], bool | None]) -> bool | None:
        def transact() -> bool | None:
            with self._database.transaction():
                return step()

        if self._closing.is_set():
            raise InterruptedError
        return self._writer.call(transact)


def _next_step(chunks: Iterator[_Placed]) -> list[_Placed]:
    """The chunks of one transaction: a large one, or many quiet periods."""
    step, size = [], 0
    for placed in chunks:
        step.append(placed)
        if (size := size + len(placed[2].data)) >= _STEP_BYTES:
            break
    return step
