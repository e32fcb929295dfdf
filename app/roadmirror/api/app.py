"""The application, put together around a service."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from fastapi import FastAPI
from fastapi.middleware import Middleware
from fastapi_offline import FastAPIOffline
from prometheus_client import CollectorRegistry
from starlette.types import ASGIApp, Receive, Scope, Send

import roadmirror
from roadmirror.api.endpoints import (
    ingest,
    jams,
    matrix,
    model_info,
    monitoring,
    reach,
    road_closures,
    route_times,
    stream,
    traccar,
    travel_times,
)
from roadmirror.api.map import page
from roadmirror.api.middleware.access import AccessGuard
from roadmirror.api.middleware.cross_origin import CrossOriginReads
from roadmirror.api.middleware.load import LoadGuard
from roadmirror.api.middleware.request_log import RequestRecorder
from roadmirror.api.middleware.root_path import RootPath
from roadmirror.api.middleware.uploads import UploadGuard
from roadmirror.api.openapi import describe_guards
from roadmirror.api.osrm import services as osrm
from roadmirror.api.past_queue import PastQueue
from roadmirror.api.responses import problems
from roadmirror.api.responses.caching import ResponseCache
from roadmirror.api.route_threads import RouteThreads
from roadmirror.api.settings import ServerSettings
from roadmirror.api.table_threads import TableThreads
from roadmirror.service.service import Service

# Enough writes at once to share a commit, and few enough to leave the event loop its turn at the
# GIL. They are apart from the threads for reads, which go on while the log is slow or away.
_WRITE_THREADS = 8
_CYCLE_THREADS = 8


def create_app(settings: ServerSettings, service: Service) -> FastAPI:
    """The caller starts and stops the service."""
    registry = CollectorRegistry()
    app = FastAPIOffline(  # /docs is served from the package, not from a CDN
        title="roadmirror",
        version=roadmirror.__version__,
        summary="Live travel times for every road of a city, from a few probe vehicles.",
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        strict_content_type=False,  # AccessGuard keeps other sites out, whatever the type
        lifespan=_lifespan,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # /metrics is our own
        middleware=[
            Middleware(RootPath, settings.root_path),
            Middleware(_head_as_get),
            Middleware(RequestRecorder, registry),
            Middleware(CrossOriginReads, settings.cors_origins),
            Middleware(LoadGuard, settings),
            Middleware(AccessGuard, settings),
            Middleware(UploadGuard, settings),
        ],
    )
    app.state.settings = settings
    app.state.service = service
    app.state.registry = registry
    app.state.cache = ResponseCache(settings.response_cache_bytes)
    app.state.broadcast = stream.Broadcast(service)
    app.state.past = PastQueue(service)
    app.state.write_threads = anyio.CapacityLimiter(_WRITE_THREADS)
    app.state.cycle_threads = anyio.CapacityLimiter(_CYCLE_THREADS)
    app.state.route_threads = RouteThreads()
    app.state.table_threads = TableThreads()
    problems.install_handlers(app)
    app.router.routes[:0] = osrm.ROUTES  # They come first, since their clients count microseconds.
    for module in (  # A request is tried against each in turn.
        ingest,
        route_times,
        matrix,
        reach,
        traccar,
        travel_times,
        jams,
        stream,
        road_closures,
        model_info,
        monitoring,
        page,
    ):
        app.include_router(module.router)
    describe_guards(app.openapi())
    return app


def _head_as_get(app: ASGIApp) -> ASGIApp:
    """FastAPI's GET endpoints do not answer HEAD. The server leaves out the body by itself."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") == "HEAD" and scope["path"] != "/v1/stream":
            scope = {**scope, "method": "GET"}
        await app(scope, receive, send)

    return answer


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    with app.state.broadcast.listening(), app.state.route_threads, app.state.table_threads:
        yield
