"""For operators: health, readiness, metrics, and a count and log line for each request."""

import logging
import time

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    CollectorRegistry,
    Counter,
    Histogram,
    generate_latest,
)
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from roadmirror.api.dependencies import ServiceDep
from roadmirror.api.schemas import Alive, Readiness
from roadmirror.errors import StateError

logger = logging.getLogger(__name__)
router = APIRouter(tags=["Operations"])


@router.get("/healthz")
async def get_health() -> Alive:
    """The process is alive. Restart it if this fails."""
    return Alive(status="alive")


@router.get("/readyz")
async def get_readiness(service: ServiceDep) -> Readiness:
    """The server is ready to answer. If not, 503 says why."""
    status = service.status()
    if not status.ready:
        raise StateError(" ".join(status.problems.values()), "not_ready")
    return Readiness(
        status="ready", stale=status.stale, leader=status.leader, problems=status.problems
    )


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request, service: ServiceDep) -> Response:
    """Counters and gauges in Prometheus's text format."""
    registries = (service.metrics.registry, request.app.state.registry)
    return Response(b"".join(map(generate_latest, registries)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


class RequestRecorder:
    """Labels are route patterns, so no client can make their number grow.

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
                self._record(scope, message["status"], time.perf_counter() - started)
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
