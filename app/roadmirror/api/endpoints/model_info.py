"""What is being served: the model and its network."""

from collections.abc import Iterable
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response

from roadmirror.api.dependencies import CacheDep, LatestDep, ServiceDep
from roadmirror.api.responses import problems
from roadmirror.api.responses.formats import MEDIA_TYPES, Format, network_geojson
from roadmirror.api.responses.schemas import ClockState, ModelDescription, instant
from roadmirror.service.clock import Clock, FastClock, ManualClock
from roadmirror.tables.writing import parquet_bytes

router = APIRouter(prefix="/v1", tags=["Model"])


@router.get("/model")
async def get_model(service: ServiceDep, latest: LatestDep) -> ModelDescription:
    """What the model is, how it scored when calibrated, and how it scores now."""
    model = latest.snapshot.model
    return ModelDescription.model_validate(
        {
            **model.summary,
            "version": model.version,
            "timezone": model.timezone,
            "slot_min": model.slot_ms / 60_000,
            "segments": len(model.network),
            "clock": _clock_state(service.clock),
            "late_window_min": service.settings.late_window_min,
            "live_score": latest.score.summary(),
        }
    )


def _clock_state(clock: Clock) -> ClockState:
    if isinstance(clock, ManualClock):
        return ClockState(
            kind="manual", time=None if clock.set_ms is None else instant(clock.set_ms)
        )
    fast = isinstance(clock, FastClock)
    return ClockState(kind="fast" if fast else "wall", time=instant(clock.now_ms()))


@router.get(
    "/network",
    response_class=Response,
    responses={
        200: {"content": {MEDIA_TYPES[kind]: {} for kind in (Format.GEOJSON, Format.PARQUET)}},
        304: {"description": "The ETag in If-None-Match is still current."},
        **problems.documented(422),
    },
)
async def get_network(
    request: Request,
    latest: LatestDep,
    cache: CacheDep,
    kind: Annotated[Literal["geojson", "parquet"], Query(alias="format")] = "geojson",
) -> Response:
    """Every segment, in the order of the predictions. In Parquet the geometry is WKB."""
    model = latest.snapshot.model

    def make() -> Iterable[bytes]:
        if kind == "parquet":
            return [parquet_bytes(model.network.segments)]
        return network_geojson(model.network, np.arange(len(model.network)))

    return await cache.respond(
        request,
        key=("network", kind),
        version=model.version,
        media_type=MEDIA_TYPES[Format(kind)],
        make=make,
    )
