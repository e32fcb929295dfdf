"""Request bodies: read within the limits and decompressed before any endpoint sees them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack

from isal import isal_zlib
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from roadmirror.api.middleware.guard import Guard
from roadmirror.api.middleware.load import Quota
from roadmirror.api.settings import MIB, ServerSettings
from roadmirror.errors import InputError, RoadmirrorError, TooLargeError

# Any other body is a short question, which is parsed on the event loop.
_TABLE_PATHS = frozenset({"/v1/observations", "/v1/probes"})
MAX_QUESTION_BYTES = MIB
# All the bodies in memory together may be this many times the largest.
_BODIES_HELD = 4
# Types that do not tell the format: the defaults of curl and of browsers, and that of a .gz file.
_UNSTATED_TYPES = frozenset(
    {
        "application/x-www-form-urlencoded",
        "text/plain",
        "text/plain;charset=utf-8",
        "application/gzip",
        "application/x-gzip",
    }
)
_GZIP_MAGIC = b"\x1f\x8b"


class UploadGuard(Guard):
    def __init__(self, app: ASGIApp, settings: ServerSettings) -> None:
        super().__init__(app, settings)
        self._memory = Quota(
            _BODIES_HELD * settings.max_body_bytes,
            "The server holds as many large requests as it can. Try again soon.",
        )

    async def admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] != "POST":
            await self.app(scope, receive, send)
            return
        headers = MutableHeaders(scope=scope)
        self._check_size(scope, int(headers.get("content-length", 0)))
        if headers.get("content-type", "").lower() in _UNSTATED_TYPES:
            del headers["content-type"]
        with ExitStack() as held:
            try:
                body = await self._read(Request(scope, receive), held)
            except ClientDisconnect:
                return
            await self.app(scope, _with_body(body, receive), send)

    async def _read(self, request: Request, held: ExitStack) -> bytes:
        body = bytearray()
        try:
            async with asyncio.timeout(self.settings.client_timeout_s):
                async for chunk in self._decoded(request):
                    self._check_size(request.scope, len(body) + len(chunk))
                    held.enter_context(self._memory.hold(len(chunk)))
                    body += chunk
        except TimeoutError:
            raise RoadmirrorError(
                f"The body took over {self.settings.client_timeout_s:g} s to arrive. "
                "Send smaller batches.",
                "request_timeout",
            ) from None
        return bytes(body)

    async def _decoded(self, request: Request) -> AsyncIterator[bytes]:
        encoding = request.headers.get("content-encoding", "identity").lower()
        if encoding not in ("identity", "gzip", "x-gzip"):
            raise InputError(
                f"The content encoding {encoding!r} is not supported. Use gzip, or none.",
                "unsupported_media_type",
            )
        inflater = None if encoding == "identity" else _Inflater()
        received = 0
        async for chunk in request.stream():
            # A .csv.gz file is often posted as it is, without the header.
            if not received and inflater is None and chunk.startswith(_GZIP_MAGIC):
                inflater = _Inflater()
            received += len(chunk)
            self._check_size(request.scope, received)
            if inflater is None:
                yield chunk
            else:
                async for piece in inflater.feed(chunk):
                    yield piece
        if inflater is not None and not inflater.finished:
            raise InputError("The gzip body ends early. Send it again.", "bad_compression")

    def _check_size(self, scope: Scope, size: int) -> None:
        if size > MAX_QUESTION_BYTES and scope["path"] not in _TABLE_PATHS:
            raise TooLargeError(f"This endpoint takes at most {MAX_QUESTION_BYTES:,} bytes.")
        if size > self.settings.max_body_bytes:
            raise TooLargeError(
                f"The body is over {self.settings.max_body_bytes:,} bytes, as sent or once "
                "decompressed. Send it in parts, or raise ROADMIRROR_MAX_BODY_BYTES."
            )


class _Inflater:
    """Decompresses gzip a piece at a time, so that a bomb is noticed before it has gone off."""

    def __init__(self) -> None:
        self._member = isal_zlib.decompressobj(wbits=31)

    @property
    def finished(self) -> bool:
        return self._member.eof

    async def feed(self, data: bytes) -> AsyncIterator[bytes]:
        piece = b""
        while data or (piece and not self.finished):
            if self.finished:  # gzip files may be joined end to end
                self._member = isal_zlib.decompressobj(wbits=31)
            try:
                piece = self._member.decompress(data, MIB)
            except isal_zlib.error:  # type: ignore[misc]
                raise InputError("The body is not sound gzip.", "bad_compression") from None
            data = self._member.unused_data if self.finished else self._member.unconsumed_tail
            yield piece
            await asyncio.sleep(0)


def _with_body(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def receive_again() -> Message:
        return waiting.pop() if waiting else await receive()

    return receive_again
