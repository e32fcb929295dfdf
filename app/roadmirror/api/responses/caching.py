"""Large answers: made once, off the event loop, kept gzipped and served with an ETag.

A million predictions are about 280 MB of JSON. They are never whole in memory: ``make`` yields
them in pieces, each piece is compressed as it comes, and a client that does not take gzip gets
them decompressed piece by piece.
"""

import asyncio
import hashlib
import re
import weakref
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Hashable, Iterable
from dataclasses import dataclass

import anyio
from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from isal import isal_zlib

from roadmirror.api.middleware.load import Quota
from roadmirror.errors import RoadmirrorError

Make = Callable[[], Iterable[bytes]]

_PIECE_BYTES = 256 << 10
_MAX_ENTRIES = 256
_MAX_LARGE_WAITING = 32
_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Body:
    pieces: list[bytes]  # one gzip stream, each piece of it at most _PIECE_BYTES when plain
    gzip_bytes: int
    plain_bytes: int
    etag: str  # of the content, so it holds across restarts and replicas

    @classmethod
    def of(cls, make: Make) -> "Body":
        deflater = isal_zlib.compressobj(1, wbits=31)
        digest = hashlib.blake2b(digest_size=12)
        pieces, plain_bytes = [], 0
        for chunk in make():
            plain_bytes += len(chunk)
            for start in range(0, len(chunk), _PIECE_BYTES):
                piece = deflater.compress(chunk[start : start + _PIECE_BYTES])
                pieces.append(piece + deflater.flush(isal_zlib.Z_SYNC_FLUSH))
                digest.update(pieces[-1])
        pieces.append(deflater.flush())
        return cls(pieces, sum(map(len, pieces)), plain_bytes, f'"{digest.hexdigest()}"')

    async def gzipped(self) -> AsyncIterator[bytes]:
        for piece in self.pieces:
            yield piece
            await asyncio.sleep(0)  # a quick reader never makes the loop wait

    async def plain(self) -> AsyncIterator[bytes]:
        inflater = isal_zlib.decompressobj(wbits=31)
        async for piece in self.gzipped():
            yield inflater.decompress(piece)


class ResponseCache:
    """The newest version of each answer, within a budget of bytes. For the event loop only."""

    def __init__(self, budget_bytes: int) -> None:
        self._budget_bytes = budget_bytes
        self._entries: OrderedDict[Hashable, tuple[Hashable, asyncio.Task[Body]]] = OrderedDict()
        self._alive: weakref.WeakSet[Body] = weakref.WeakSet()
        # One large answer at a time leaves a core for cycles and small requests.
        self._large_turn = anyio.CapacityLimiter(1)
        self._large_waiting = Quota(
            _MAX_LARGE_WAITING, "Many different large answers are being made. Try again soon."
        )

    async def respond(
        self,
        request: Request,
        *,
        key: Hashable,
        version: Hashable,
        media_type: str,
        make: Make,
        large: bool = True,
    ) -> Response:
        """Answer with the bytes of ``make``, which runs once for each ``key`` and ``version``."""
        body = await self._get(key, version, make, large)
        headers = {"ETag": f"W/{body.etag}", "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        held = request.headers.get("if-none-match", "")
        if body.etag in held or held == "*":
            return Response(status_code=304, headers=headers)
        if _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
            headers |= {"Content-Encoding": "gzip", "Content-Length": str(body.gzip_bytes)}
            return StreamingResponse(body.gzipped(), headers=headers, media_type=media_type)
        headers["Content-Length"] = str(body.plain_bytes)
        return StreamingResponse(body.plain(), headers=headers, media_type=media_type)

    async def _get(self, key: Hashable, version: Hashable, make: Make, large: bool) -> Body:
        if key not in self._entries or self._entries[key][0] != version:
            task = asyncio.create_task(self._make(make, large))
            task.add_done_callback(lambda _: self._evict())
            self._entries[key] = (version, task)
        self._entries.move_to_end(key)
        # Others may be waiting for the same bytes, so one caller's leaving cancels nothing.
        return await asyncio.shield(self._entries[key][1])

    async def _make(self, make: Make, large: bool) -> Body:
        if not large:
            return await anyio.to_thread.run_sync(Body.of, make)
        with self._large_waiting.hold():
            async with self._large_turn:
                self._check_room()
                body = await anyio.to_thread.run_sync(Body.of, make)
        self._alive.add(body)
        return body

    def _check_room(self) -> None:
        """Slow downloads keep old answers alive after they have left the cache."""
        kept = set(self._made().values())
        if sum(body.gzip_bytes for body in self._alive if body not in kept) > self._budget_bytes:
            raise RoadmirrorError("Many downloads are under way. Try again soon.", "overloaded")

    def _made(self) -> dict[Hashable, Body]:
        """The finished answers, least recently used first. Failures are forgotten."""
        made = {}
        for key, (_, task) in list(self._entries.items()):
            if task.done() and (task.cancelled() or task.exception()):
                del self._entries[key]
            elif task.done():
                made[key] = task.result()
        return made

    def _evict(self) -> None:
        made = self._made()
        size = sum(body.gzip_bytes for body in made.values())
        for key, body in list(made.items())[:-1]:
            if size <= self._budget_bytes and len(self._entries) <= _MAX_ENTRIES:
                break
            del self._entries[key]
            size -= body.gzip_bytes
