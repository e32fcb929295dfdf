"""A count, a duration and a log line for each request."""

import logging
import time

from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

logger = logging.getLogger(__name__)


class RequestRecorder:
    """Labels are URL patterns, so no client can make their number grow.

    The log gets no header, query or body: keys and vehicle ids stay out of it.
    """

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._requests = Counter(
            "roadmirror_http_requests", "Requests.", ["route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "roadmirror_http_response_seconds",
            "Time to the start of the answer.",
            ["route"],
            buckets=(0.001, 0.005, 0.02, 0.05, 0.2, 1, 5),
            registry=registry,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        unrecorded: list[tuple[int, float]] = []

        async def recording_send(message: Message) -> None:
            """It records after the first of the body has gone, so that no client waits for that."""
            if message["type"] == "http.response.start":
                unrecorded.append((message["status"], time.perf_counter() - started))
            await send(message)
            if unrecorded and message["type"] == "http.response.body":
                self._record(scope, *unrecorded.pop())

        try:
            await self._app(scope, receive, recording_send)
        finally:
            if unrecorded:
                self._record(scope, *unrecorded.pop())

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        route = getattr(scope.get("route"), "path_format", "none")
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)
        # Refusals for load come in floods, and are counted above.
        level = logging.INFO if status >= 400 and status not in (429, 503) else logging.DEBUG
        fields = {
            "method": scope["method"],
            "path": scope["path"][:200],
            "status": status,
            "duration_ms": round(seconds * 1000, 1),
            "client": (scope.get("client") or [None])[0],
        }
        logger.log(level, "Request", extra=fields)
