"""Giving a connection that keeps writing a thread of its own, with an event loop for it alone.

The shared loop must hand a write to a thread, and be woken for the answer. On a virtual machine
those two wakings can take longer than the commit. A loop with one connection keeps nobody waiting,
so it commits by itself. The connection keeps its protocol, and every request the same way through
the application: only the socket moves, between two requests.
"""

import asyncio
import collections
import os
import socket
import threading
from typing import Any

from sketchd._protocol import PlainHttp
from sketchd.api import WROTE, keep_light

_WRITES_TO_MOVE = 3
_LEASE_SECONDS = 1.0
"""A connection that has not written for this long makes way for another."""


class OwnLoops:
    """A few event loops, each lent to one connection at a time."""

    def __init__(self, count: int) -> None:
        # Windows ties a socket to the first loop that used it.
        self._most = count if os.name == "posix" else 0
        self._threads: dict[asyncio.AbstractEventLoop, threading.Thread] = {}
        self.free: collections.deque[asyncio.AbstractEventLoop] = collections.deque()

    def lend(self) -> asyncio.AbstractEventLoop | None:
        """A loop that nobody has, if there is one. Only the shared loop calls this."""
        if self.free:
            return self.free.pop()
        if len(self._threads) == self._most:
            return None
        try:
            loop = type(asyncio.get_running_loop())()
            thread = threading.Thread(target=_run, args=[loop], name="sketchd-connection")
            thread.start()
        except (OSError, RuntimeError):  # No descriptor or thread is left: the shared loop serves.
            return None
        self._threads[loop] = thread
        return loop

    def close(self) -> None:
        """Stop the threads, once the server has drained."""
        for loop, thread in self._threads.items():
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


def _run(loop: asyncio.AbstractEventLoop) -> None:
    keep_light()
    with asyncio.Runner(loop_factory=lambda: loop):  # Its end cancels the requests that are left.
        loop.run_forever()


class MovingHttp(PlainHttp):
    """A connection that moves to a loop of its own while it writes, and back when it stops."""

    def __init__(self, loops: OwnLoops, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._loops, self._shared = loops, (self.loop, self.tasks)
        self._writes = 0
        """Since the connection was made, or its lease was last renewed or ended."""
        self._lease: asyncio.TimerHandle | None = None
        self._is_moving = self._is_stopping = False

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        if self._is_moving:
            self._is_moving = False
            if self._is_stopping:
                transport.close()
            else:
                super().on_response_complete()  # It starts the wait for the next request.

    def on_response_complete(self) -> None:
        self._writes += WROTE in self.cycle.scope
        super().on_response_complete()
        may_move = self._writes >= _WRITES_TO_MOVE and not self._lease and self.scheme == "http"
        if may_move and self._is_idle() and (loop := self._loops.lend()):
            self.flow.pause_reading()
            self.loop.call_soon(self._move_out, loop)  # By then the answer has been sent.

    def connection_lost(self, exc: Exception | None) -> None:
        self._end_lease()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        """The server calls this on the shared loop, wherever the connection is."""
        self._is_stopping = True
        self.loop.call_soon_threadsafe(self._stop_if_here)

    def _stop_if_here(self) -> None:
        # One that is on its way stops when it arrives.
        if self.loop is asyncio.get_running_loop() and not self._is_moving:
            super().shutdown()

    def _is_idle(self) -> bool:
        is_leaving = self._is_stopping or self.transport.is_closing()
        return self.cycle.response_complete and not (self.pipeline or self._is_moving or is_leaving)

    def _move_out(self, loop: asyncio.AbstractEventLoop) -> None:
        if connection := self._detach():
            self._send_to(loop, set(), connection)
        else:
            self._loops.free.append(loop)
            if not self.transport.is_closing():
                self.flow.resume_reading()

    def _renew_lease(self) -> None:
        if not self._writes and (connection := self._detach()):
            self._end_lease()
            self._send_to(*self._shared, connection)
        else:
            self._writes = 0
            self._lease = self.loop.call_later(_LEASE_SECONDS, self._renew_lease)

    def _end_lease(self) -> None:
        if self._lease:
            self._lease.cancel()
            self._lease = None
            self._loops.free.append(self.loop)

    def _detach(self) -> socket.socket | None:
        """Take the socket from its loop, unless a request or an answer is under way."""
        if not self._is_idle() or self.transport.get_write_buffer_size():
            return None
        try:
            connection: socket.socket = self.transport.get_extra_info("socket").dup()
        except OSError:
            return None
        self._unset_keepalive_if_required()
        self.transport.set_protocol(asyncio.Protocol())
        self.transport.close()
        return connection

    def _send_to(
        self, loop: asyncio.AbstractEventLoop, tasks: set[Any], connection: socket.socket
    ) -> None:
        self._is_moving = True
        self.loop, self.tasks = loop, tasks
        asyncio.run_coroutine_threadsafe(self._attach(connection), loop)

    async def _attach(self, connection: socket.socket) -> None:
        if self.loop is not self._shared[0]:
            self._writes = 0
            self._lease = self.loop.call_later(_LEASE_SECONDS, self._renew_lease)
        try:
            await self.loop.connect_accepted_socket(lambda: self, connection)
        except OSError:
            connection.close()
            self._end_lease()
            self.connections.discard(self)
