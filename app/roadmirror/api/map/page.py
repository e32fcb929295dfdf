"""The live map: its page, and the endpoints that only that page uses.

They lie outside /v1 and the OpenAPI document, and may change with any release.
"""

import importlib.metadata
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from roadmirror.api.dependencies import CacheDep, LatestDep, ServiceDep, SettingsDep
from roadmirror.api.endpoints.travel_times import Horizon
from roadmirror.api.map import data
from roadmirror.errors import NotFoundError
from roadmirror.service.clock import FastClock

router = APIRouter(include_in_schema=False)

_BINARY = "application/octet-stream"
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


@cache
def _static_files() -> dict[str, Path]:
    """All that can be served, by name, so that no request ever forms a path."""
    maplibre = importlib.metadata.distribution("maplibre")
    files = [
        Path(str(maplibre.locate_file(f"maplibre/srcjs/maplibre-gl.{e}"))) for e in ("js", "css")
    ]
    files += Path(__file__).with_name("static").iterdir()
    return {file.name: file for file in files if file.suffix in _MEDIA_TYPES}


@router.get("/")
async def page(request: Request, settings: SettingsDep, cache: CacheDep) -> Response:
    response = await static_file("index.html", request, cache)
    # A basemap's style may name further hosts for its tiles and fonts.
    hosts = "'self' http: https:" if settings.basemap_url else "'self'"
    response.headers["Content-Security-Policy"] = (
        f"default-src 'self'; connect-src {hosts}; img-src {hosts} data: blob:; "
        "worker-src blob:; base-uri 'none'; form-action 'self'"
    )
    return response


@router.get("/static/{name}")
async def static_file(name: str, request: Request, cache: CacheDep) -> Response:
    if (file := _static_files().get(name)) is None:
        raise NotFoundError(f"The map has no file {name!r}.")
    return await cache.respond(
        request,
        key=file,
        version=file.stat().st_mtime_ns,
        media_type=_MEDIA_TYPES[file.suffix],
        make=lambda: [file.read_bytes()],
        large=False,
    )


@router.get("/map/city")
def city(service: ServiceDep, settings: SettingsDep, latest: LatestDep) -> dict[str, Any]:
    return data.city(latest.snapshot.model) | {
        "demo": isinstance(service.clock, FastClock),
        "basemap_url": settings.basemap_url,
    }


@router.get("/map/geometry")
async def geometry(request: Request, latest: LatestDep, cache: CacheDep) -> Response:
    model = latest.snapshot.model
    return await cache.respond(
        request,
        key="map geometry",
        version=model.version,
        media_type=_BINARY,
        make=lambda: data.geometry(model),
    )


@router.get("/map/speeds")
async def speeds(
    request: Request, latest: LatestDep, cache: CacheDep, horizon_min: Horizon = 0
) -> Response:
    return await cache.respond(
        request,
        key=("map speeds", horizon_min),
        version=(latest.snapshot.model.version, latest.cycle),
        media_type=_BINARY,
        make=lambda: data.speeds(latest.snapshot, horizon_min),
        large=False,
    )


@router.get("/map/overview")
def overview(service: ServiceDep, latest: LatestDep, horizon_min: Horizon = 0) -> dict[str, Any]:
    model, time_ms = latest.snapshot.model, service.closures.time_ms(latest.snapshot, horizon_min)
    in_force = service.closures.current.in_slot(time_ms, model.slot_ms)
    return data.overview(latest.snapshot, horizon_min, in_force)


@router.get("/map/segments")
def slowest_segments(
    latest: LatestDep,
    limit: Annotated[int, Query(ge=1, le=200)],
    horizon_min: Horizon = 0,
    search: Annotated[str, Query(max_length=100)] = "",
    reported: bool = False,
) -> dict[str, Any]:
    return data.slowest(latest.snapshot, horizon_min, limit, search, only_reported=reported)


@router.get("/map/segments/{row}")
def segment(latest: LatestDep, row: int, horizon_min: Horizon = 0) -> dict[str, Any]:
    return data.details(latest.snapshot, horizon_min, row)
