"""Route times, along given segments or between two points."""

from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field

from roadmirror.api.dependencies import LatestDep, ServiceDep
from roadmirror.api.responses import problems
from roadmirror.api.responses.schemas import Time, instant
from roadmirror.engine.snapshot import MAX_HORIZON_MIN
from roadmirror.errors import InputError
from roadmirror.routing.routes import Planner, Route

router = APIRouter(prefix="/v1", tags=["Predictions"])

MAX_SEGMENTS = 10_000

LonLat = tuple[
    Annotated[float, Field(ge=-180, le=180, strict=True)],
    Annotated[float, Field(ge=-90, le=90, strict=True)],
]


class RouteRequest(BaseModel):
    """Either `segment_ids`, or both `from` and `to`."""

    model_config = ConfigDict(
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        json_schema_extra={
            "examples": [
                {"from": [2.97, 54.99], "to": [3.03, 55.01], "depart_in_min": 15},
                {"segment_ids": ["s1", "s3", "s5"]},
            ]
        },
    )

    segment_ids: list[str] | None = Field(
        None, min_length=1, max_length=MAX_SEGMENTS, description="In driving order."
    )
    origin: LonLat | None = Field(None, alias="from", description="Longitude, then latitude.")
    goal: LonLat | None = Field(None, alias="to")
    depart_in_min: float = Field(0, ge=0, le=MAX_HORIZON_MIN, strict=True)

    def route(self, planner: Planner) -> Route:
        if self.segment_ids and not (self.origin or self.goal):
            return planner.along(self.segment_ids)
        if self.origin and self.goal and not self.segment_ids:
            return planner.between(self.origin, self.goal)
        raise InputError("Give either `segment_ids`, or both `from` and `to` as [lon, lat].")


class Leg(BaseModel):
    """The part of one segment that is driven: all of it, but for the two ends of a route."""

    segment_id: str = Field(examples=["s1"])
    name: str | None = Field(examples=["Ring Road"])
    length_m: float = Field(examples=[321.1])
    enter_after_s: float = Field(description="Since departure.", examples=[0])
    travel_time_s: float = Field(examples=[24.6])
    travel_time_low_s: float = Field(examples=[19.8])
    travel_time_high_s: float = Field(examples=[35.2])


class Line(BaseModel):
    type: Literal["LineString"] = "LineString"
    coordinates: list[list[float]] = Field(examples=[[[2.9712, 54.9903], [2.9741, 54.9907]]])


class RouteAnswer(BaseModel):
    departure: Time
    cycle: int = Field(examples=[118])
    model: str = Field(description="The model's version.")
    stale: bool = Field(description="A newer snapshot is overdue.")
    travel_time_s: float = Field(description="The sum of the segments' medians.", examples=[512])
    travel_time_low_s: float = Field(description="The 10% quantile.", examples=[451])
    travel_time_high_s: float = Field(description="The 90% quantile.", examples=[630])
    typical_travel_time_s: float = Field(examples=[468])
    length_m: float = Field(examples=[5240])
    beyond_forecast: bool = Field(description="The last forecast stood in for later ones.")
    segment_ids: list[str] = Field(examples=[["s1"]])
    segments: list[Leg]
    geometry: Line | None = Field(description="Null if a segment has no line.")


@router.post("/routes", responses=problems.documented(422))
def find_route(wanted: RouteRequest, service: ServiceDep, latest: LatestDep) -> RouteAnswer:
    """Each segment is taken at the forecast for when the vehicle reaches it."""
    snapshot = latest.snapshot
    route = wanted.route(Planner(snapshot, wanted.depart_in_min))
    return RouteAnswer(
        departure=instant(snapshot.time_ms + round(60_000 * wanted.depart_in_min)),
        cycle=latest.cycle,
        model=snapshot.model.version,
        stale=service.status().stale,
        travel_time_s=round(route.travel_time_s, 3),
        travel_time_low_s=round(route.low_s, 3),
        travel_time_high_s=round(route.high_s, 3),
        typical_travel_time_s=round(route.typical_s, 3),
        length_m=round(float(route.legs["length_m"].sum()), 3),
        beyond_forecast=route.beyond_forecast,
        segment_ids=route.legs["segment_id"].to_list(),
        segments=[Leg(**leg) for leg in route.legs.iter_rows(named=True)],
        geometry=None if route.line is None else Line(coordinates=route.line),
    )
