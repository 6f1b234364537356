"""Taking a request in within bounds, and handing its work to threads off the event loop."""

import asyncio
import contextlib
import re
import threading
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from concurrent.futures import Future, wait
from typing import TypeVar
from urllib.parse import parse_qsl

import xxhash
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from sketchcore import InputError, UnavailableError
from sketchcore._engine import Change, Engine
from sketchcore._inputs import show
from sketchd._cursors import Move
from sketchd._refusals import over_limit, with_status
from sketchd._service import Service
from sketchd._writer import Later, Outcome, at_once
from sketchd.api._content import Body, Content
from sketchd.api._lanes import HeavyError, Lanes, is_light
from sketchd.api._problems import answer

_Result = TypeVar("_Result")
KEY_PATTERN = r"^[!-~]([ -~]{0,253}[!-~])?$"
ARRIVED = "sketchd.arrived"
"""Set in the scope of a request whose body is all here, and so needs no timer."""
WROTE = "sketchd.wrote"
"""Set in the scope of a request whose write succeeded."""
# Even an empty request holds a connection and a place in the queues.
_LEAST_CHARGE = 64 << 10


def parameters(request: Request, *known: str) -> dict[str, str]:
    """The query parameters. A misspelt `retract` must not go unnoticed, so others are refused."""
    found: dict[str, str] = {}
    query = request.scope["query_string"]
    for name, value in parse_qsl(query.decode("latin-1"), True) if query else ():
        if name not in known:
            hint = f"this route takes {', '.join(known) or 'none'}"
            raise InputError(f"there is no query parameter {show(name)}; {hint}")
        if found.setdefault(name, value) != value:
            raise InputError(f"the query parameter {name} is given twice")
    return found


def switch(given: dict[str, str], name: str, default: bool = False) -> bool:
    """A query parameter that is true or false."""
    if name not in given:
        return default
    if given[name].lower() not in ("true", "false", "1", "0"):
        raise InputError(f"{name} must be true or false, not {show(given[name])}")
    return given[name].lower() in ("true", "1")


class Intake:
    """Admits work, or refuses it with 429.

    Writes and queries have threads of their own, so that heavy queries leave writes alone.
    """

    def __init__(self, service: Service) -> None:
        self.service, self.settings = service, service.settings
        self._decoders, self._solvers = Lanes("decode"), Lanes("query")
        self._errands = Lanes("errand")
        self._queued = self._queries = 0
        self._counting = threading.Lock()
        service.metrics.queued_bytes.set_function(lambda: self._queued)
        service.metrics.queries.set_function(lambda: self._queries)

    def close(self) -> None:
        """Wait for the work that was admitted."""
        for lanes in (self._decoders, self._solvers, self._errands):
            lanes.close()

    async def errand(self, work: Callable[[], _Result], reserved: bool = False) -> _Result:
        """Run light work that may wait for a lock or the disk. A body has `reserved` its place."""
        with self._reserving() as reserve:
            reserve(0 if reserved else _LEAST_CHARGE)
            return await self._errands.run(work)

    async def query(self, request: Request, work: Callable[[], _Result]) -> _Result:
        """Run work that only reads, unless its client leaves before its turn comes."""
        with self._counting:
            if self._queries >= self.settings.max_queries:
                raise _busy("queries", "--max-queries")
            self._queries += 1
        departure = asyncio.create_task(_departure(request))
        try:
            return await self._solvers.run(work, departure)
        finally:
            departure.cancel()
            with self._counting:
                self._queries -= 1

    async def write(
        self,
        request: Request,
        name: str,
        media_types: Collection[str],
        meaning: str,
        prepare: Callable[[Engine, Body], Change],
        move: Move | None,
    ) -> Response:
        """Make a change exactly once. `meaning` is all that it depends on besides the body."""
        hosted, key = self.service.find(name), _idempotency_key(request)
        meaning += "" if move is None else "\ncursor {}\n{}\n{}".format(*(t or "" for t in move))
        future: Future[Outcome] = Future()
        future.set_running_or_notify_cancel()  # A client that leaves cannot cancel a commit.
        async with self.body(request, media_types) as read:

            def decode(later: Later = at_once) -> None:
                try:
                    body = read()
                    hasher = xxhash.xxh3_128(f"{meaning}\n{body.media_type}\n".encode())
                    hasher.update(body.data if key else b"")
                    self.service.write(
                        hosted,
                        lambda sketch: prepare(sketch, body),
                        key,
                        hasher.digest(),
                        future,
                        move=move,
                        later=later,
                    )
                except HeavyError:
                    self._decoders.heavy.submit(decode)
                except Exception as error:
                    future.set_exception(error)
                if not is_light():  # Large changes must not pile up ahead of a small one.
                    wait([future])

            if is_light():  # The loop serves this connection alone, so it may wait for the disk.
                decode(asyncio.get_running_loop().call_soon)  # By then this task has answered.
            else:
                self._decoders.light.submit(decode)
            outcome = future.result() if future.done() else await asyncio.wrap_future(future)
        request.scope[WROTE] = True
        headers = {"Idempotent-Replayed": "true"} if outcome.repeated else None
        return answer({"applied": outcome.applied}, headers=headers)

    @contextlib.asynccontextmanager
    async def body(
        self, request: Request, media_types: Collection[str], optional: bool = False
    ) -> AsyncIterator[Callable[[], Body]]:
        """Receive a body, and give a function that joins and decompresses it, for a thread.

        The body counts as queued work until the block ends.
        """
        headers, most = request.headers, self.settings.max_body
        length = int(headers.get("content-length", 0))
        content = Content.of(headers)
        if length or not optional:
            content.require(media_types)
        if length > most:
            raise over_limit(f"the body has {length:,} bytes", "max_body", most, 413)
        with self._reserving() as reserve:
            # What a compressed body grows to is unknown, so it is charged for a usual ratio.
            ratio = 8 if content.is_gzip else 1
            reserve(max(min(ratio * length, most), _LEAST_CHARGE))
            pieces, received, more = [], 0, True
            while more:
                piece, more = await self._receive(request)
                pieces.append(piece)
                received += len(piece)
                if received > most:
                    raise over_limit("the body is too long", "max_body", most, 413)
                reserve(min(ratio * received, most))
            if received:  # Only now is it known whether a chunked body is empty.
                content.require(media_types)
            try:
                yield lambda: content.read(pieces, most)
            finally:
                pieces.clear()  # Work that was dropped stays in its queue for a while.

    async def _receive(self, request: Request) -> tuple[bytes, bool]:
        patience, is_here = self.settings.body_timeout, ARRIVED in request.scope
        try:
            async with contextlib.nullcontext() if is_here else asyncio.timeout(patience):
                message = await request.receive()
        except TimeoutError:
            fault = UnavailableError("the body stopped arriving (--body-timeout)")
            raise with_status(408, fault) from None
        if message["type"] != "http.request":
            raise ClientDisconnect
        return message.get("body", b""), message.get("more_body", False)

    @contextlib.contextmanager
    def _reserving(self) -> Iterator[Callable[[int], None]]:
        """A function that raises this request's share of the queue to a number of bytes."""
        held = 0

        def reserve(wanted: int) -> None:
            nonlocal held
            if wanted <= held:
                return
            with self._counting:
                # A request that is alone always passes, or it could never be served.
                if self._queued > held and self._queued - held + wanted > self.settings.max_queued:
                    raise _busy("requests", "--max-queued")
                self._queued += wanted - held
                held = wanted

        try:
            yield reserve
        finally:
            with self._counting:
                self._queued -= held


async def _departure(request: Request) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        pass


def _busy(what: str, flag: str) -> UnavailableError:
    return with_status(429, UnavailableError(f"too many {what} are waiting ({flag}); try again"))


def _idempotency_key(request: Request) -> str | None:
    keys = request.headers.getlist("idempotency-key")
    if len(keys) > 1 or (keys and not re.fullmatch(KEY_PATTERN, keys[0].strip(" \t"))):
        raise InputError(
            "Idempotency-Key must be given once, as 1 to 255 printable ASCII characters"
        )
    return keys[0].strip(" \t") if keys else None
