"""For operators: health, readiness and metrics."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from roadmirror.api.dependencies import ServiceDep
from roadmirror.api.responses.schemas import Alive, Readiness
from roadmirror.errors import StateError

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
