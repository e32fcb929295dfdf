"""Limits below the application, on requests that never reach it and answers never read.

This extends Uvicorn's httptools protocol, which is not public, so pyproject.toml admits only the
minor release that the tests have run against. It stays because no setting of Uvicorn does its job:

- With either of Uvicorn's parsers, a client that sends half a request, or never reads its answer,
  holds its connection for ever.
- httptools takes headers of any size, and drops the body of a request that offers HTTP/2. The h11
  parser does neither, but it takes over twice this class's CPU time for a small request.
"""

import asyncio
import re
import weakref
from typing import Any

from uvicorn.protocols.http.httptools_impl import (
    STATUS_LINE,
    HttpToolsProtocol,
    RequestResponseCycle,
)

from roadmirror.api.responses import problems
from roadmirror.errors import RoadmirrorError

MAX_HEAD_BYTES = 64 << 10
_HTTP2_OFFER = re.compile(rb"\r\nupgrade:(?= *h2c\r\n)", re.IGNORECASE)


def _declining_http2(data: bytes) -> bytes:
    """Java's client offers HTTP/2 by default, and the parser drops the body of such a request."""
    if b"h2c" not in data:
        return data
    head, gap, body = data.partition(b"\r\n\r\n")
    return _HTTP2_OFFER.sub(b"\r\nignored:", head + gap) + body


class BoundedConnection(HttpToolsProtocol):
    """Uvicorn's fast protocol, which by itself takes headers of any size and waits for ever."""

    def __init__(self, *args: Any, client_timeout_s: float, **options: Any) -> None:
        super().__init__(*args, **options)
        self._timeout_s = client_timeout_s
        self._head_bytes: int | None = 0  # None while a body arrives
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._requests: weakref.WeakSet[RequestResponseCycle] = weakref.WeakSet()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_timer("head")

    def connection_lost(self, exc: Exception | None) -> None:
        for name in list(self._timers):
            self._stop_timer(name)
        for request in self._requests:  # of pipelined requests, uvicorn tells only the last
            request.disconnected = True
            request.message_event.set()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            room = MAX_HEAD_BYTES - self._head_bytes
            self._head_bytes += len(data[:room])
            super().data_received(_declining_http2(data[:room]))
            data = data[room:]
            if self._head_bytes == MAX_HEAD_BYTES:
                detail = f"The URL and headers are over {MAX_HEAD_BYTES:,} bytes. Ask for less."
                self._refuse(RoadmirrorError(detail, "headers_too_large"))
        if data and not self.transport.is_closing():
            super().data_received(data)
        # Uvicorn's own timer for an idle connection ends at the first byte after an answer.
        answered = self.cycle is None or self.cycle.response_complete
        if answered and "head" not in self._timers:
            self._start_timer("head")

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        self._stop_timer("head")
        super().on_headers_complete()
        self._requests.add(self.cycle)

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._start_timer("write")

    def resume_writing(self) -> None:
        self._stop_timer("write")
        super().resume_writing()

    def send_400_response(self, msg: str) -> None:
        self._refuse(RoadmirrorError("This is not an HTTP/1 request.", "bad_request"))

    def _refuse(self, error: RoadmirrorError) -> None:
        if self.transport.is_closing():
            return
        response = problems.respond(error, {"Connection": "close"})
        head = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
        self.transport.write(STATUS_LINE[response.status_code] + head + b"\r\n" + response.body)
        self.transport.close()

    def _start_timer(self, name: str) -> None:
        self._timers[name] = self.loop.call_later(self._timeout_s, self.transport.abort)

    def _stop_timer(self, name: str) -> None:
        if timer := self._timers.pop(name, None):
            timer.cancel()
