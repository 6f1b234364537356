"""uvicorn's fast HTTP/1.1 protocol, made to decline an offer of another one.

`curl --http2` and Java's `HttpClient` send `Upgrade: h2c` with an ordinary request. The parser
takes what follows such a head for the other protocol, and so would drop the body. Here the head is
parsed a second time, without the offer. Other requests are parsed once.
"""

import contextlib
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from sketchd.api import ARRIVED

_OFFER = b"upgrade", b"connection"


class _Parser(httptools.HttpRequestParser):
    def __init__(self, protocol: "PlainHttp") -> None:
        super().__init__(protocol)
        self._protocol = protocol
        with contextlib.suppress(AttributeError):  # As uvicorn sets up its own parser.
            self.set_dangerous_leniencies(lenient_data_after_close=True)

    def feed_data(self, data: Any) -> None:
        protocol, parser = self._protocol, self
        while True:
            try:
                return httptools.HttpRequestParser.feed_data(parser, data)
            except httptools.HttpParserUpgrade as offer:
                if protocol.declined is None:
                    raise
                data, protocol.declined = protocol.declined + data[offer.args[0] :], None
                # The old parser has ended its message, and perhaps with it the connection.
                parser = protocol.parser = _Parser(protocol)


class _OnePacket:
    """A transport that sends a successful answer's head with its body, to wake a client once."""

    def __init__(self, transport: Any) -> None:
        self._transport, self._head, self._is_begun = transport, b"", False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if self._head:
            self._transport.writelines([self._head, data])
            self._head = b""
        elif not self._is_begun and data.startswith(b"HTTP/1.1 200"):
            self._head, self._is_begun = data, True
        else:
            self._transport.write(data)


class PlainHttp(HttpToolsProtocol):
    """Serves every request as HTTP/1.1, with its body."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.declined: bytes | None = None
        """The head of the request being parsed, without its offer, if it made one."""
        self.parser = _Parser(self)

    def on_headers_complete(self) -> None:
        parser = self.parser
        if parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            version = parser.get_http_version().encode()
            lines = [b"%s %s HTTP/%s" % (parser.get_method(), self.url, version)]
            lines += [b"%s: %s" % header for header in self.headers if header[0] not in _OFFER]
            lines += [] if parser.should_keep_alive() else [b"connection: close"]
            self.declined = b"\r\n".join([*lines, b"", b""])
        else:
            super().on_headers_complete()
            if self.scope["method"] == "POST":
                self.cycle.transport = cast(Any, _OnePacket(self.transport))

    def on_message_complete(self) -> None:
        if self.declined is None:
            self.scope[ARRIVED] = True  # type: ignore[literal-required]
            super().on_message_complete()
