"""Server-sent events, one a snapshot.

No client has a queue. Each sends the newest snapshot whenever its connection can take one, so a
slow client skips snapshots, and costs the cycle and the other clients nothing.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress

from fastapi import APIRouter, Request
from fastapi.responses import StreamingResponse
from fastapi.sse import format_sse_event

from roadmirror.api.dependencies import LatestDep
from roadmirror.api.responses.schemas import Cycle
from roadmirror.service.service import Service

router = APIRouter(prefix="/v1", tags=["Predictions"])

KEEP_ALIVE_S = 5
_KEEP_ALIVE = format_sse_event(comment="keep-alive")


class Broadcast:
    """Carries the news of a snapshot from the cycle's thread to the open streams."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._news = asyncio.Event()
        self._closed = False
        self._about: tuple[str, int, bool] | None = None
        self._text = b""

    @contextmanager
    def listening(self) -> Iterator[None]:
        loop = asyncio.get_running_loop()

        def notify(_: object) -> None:
            loop.call_soon_threadsafe(self._wake)

        unsubscribe = self._service.subscribe(notify)
        try:
            yield
        finally:
            unsubscribe()

    def close(self) -> None:
        """End every stream. They never end by themselves, and would hold up a graceful stop."""
        self._closed = True
        self._wake()

    def _wake(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    def _event(self) -> bytes:
        """The newest event, worded once for all the clients."""
        latest, stale = self._service.latest, self._service.status().stale
        about = (latest.snapshot.model.version, latest.cycle, stale)
        if about != self._about:
            data = Cycle.of(latest, stale).model_dump_json()
            self._about = about
            self._text = format_sse_event(event="snapshot", id=str(latest.cycle), data_str=data)
        return self._text

    async def events(self) -> AsyncIterator[bytes]:
        sent = None
        while not self._closed:
            news = self._news  # taken first, so that a snapshot during the send is not missed
            event = self._event()
            yield _KEEP_ALIVE if event == sent else event
            sent = event
            with suppress(TimeoutError):
                await asyncio.wait_for(news.wait(), KEEP_ALIVE_S)


class EventStream(StreamingResponse):
    """FastAPI's own class for this queues events, which a slow client would get out of date."""

    media_type = "text/event-stream"


@router.get("/stream", response_class=EventStream)
async def stream_snapshots(request: Request, _: LatestDep) -> EventStream:
    """An event named `snapshot` now, at each new snapshot, and when `stale` changes.

    Its data is what `POST /v1/cycles` answers. A comment every 5 s shows that the line is alive.
    """
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return EventStream(request.app.state.broadcast.events(), headers=headers)
