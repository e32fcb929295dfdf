"""A count, a duration and a log line for each request."""

import asyncio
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

        async def recording_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                # The event loop writes the answer out first, so that no client waits for this.
                answer = scope, message["status"], time.perf_counter() - started
                asyncio.get_running_loop().call_soon(self._record, *answer)
            await send(message)

        await self._app(scope, receive, recording_send)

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
