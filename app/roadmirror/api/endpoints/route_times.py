"""Route times, along given segments or between two points."""

import asyncio
from typing import Annotated, Any, Literal

import numpy as np
import orjson
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field, SkipValidation, ValidationError

from roadmirror.api.dependencies import ServiceDep
from roadmirror.api.responses import problems
from roadmirror.api.responses.schemas import Time, instant
from roadmirror.engine.snapshot import MAX_HORIZON_MIN, Snapshot
from roadmirror.errors import InputError, TooLargeError
from roadmirror.routing.routes import Planner, Route
from roadmirror.service.clock import iso
from roadmirror.service.service import Service
from roadmirror.tables.times import parse_time_ms

router = APIRouter(prefix="/v1", tags=["Predictions"])

MAX_SEGMENTS = 10_000
MAX_ROUTES = 250
_MOST_AHEAD_MIN = 7 * 1440 + 60  # a week, even across a change of the clocks
_LATELY_MIN = 5  # A time this little before the snapshot's means now.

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
    depart_at: str | int | None = Field(
        None, description="In place of `depart_in_min`: a time up to a week ahead."
    )

    def wait_min(self, snapshot: Snapshot) -> float:
        if self.depart_at is None:
            return self.depart_in_min
        if self.depart_in_min:
            raise InputError("Give either `depart_at` or `depart_in_min`, not both.")
        at_ms = parse_time_ms(str(self.depart_at), snapshot.model.timezone)
        wait_min = (at_ms - snapshot.time_ms) / 60_000
        if not -_LATELY_MIN <= wait_min <= _MOST_AHEAD_MIN + snapshot.model.calendar.slot_min:
            raise InputError(
                f"`depart_at` is {self.depart_at}, and the server's time is "
                f"{iso(snapshot.time_ms)}. Give a time from then to a week ahead.",
                "bad_departure",
            )
        return max(wait_min, 0)

    def route(self, planner: Planner) -> Route:
        if self.segment_ids and not (self.origin or self.goal):
            return planner.along(self.segment_ids)
        if self.origin and self.goal and not self.segment_ids:
            return planner.between(self.origin, self.goal)
        raise InputError("Give either `segment_ids`, or both `from` and `to` as [lon, lat].")


class BatchRequest(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={
            "examples": [
                {"routes": [{"from": [2.97, 54.99], "to": [3.03, 55.01]}, {"segment_ids": ["s1"]}]}
            ]
        },
    )

    # Each is checked when its turn comes, so that a bad one fails alone.
    routes: list[SkipValidation[RouteRequest]] = Field(description=f"At most {MAX_ROUTES}.")
    details: bool = Field(False, strict=True, description="Also give segments and geometry.")


class Leg(BaseModel):
    """The part of one segment that is driven: all of it, but for the two ends of a route."""

    segment_id: str = Field(examples=["s1"])
    name: str | None = Field(examples=["Ring Road"])
    length_m: float = Field(examples=[321.1])
    enter_after_s: float = Field(description="Since departure.", examples=[0])
    travel_time_s: float = Field(examples=[24.6])
    travel_time_low_s: float = Field(examples=[19.8])
    travel_time_high_s: float = Field(examples=[35.2])
    mean_travel_time_s: float = Field(description="With its turns.", examples=[27.0])


class Line(BaseModel):
    type: Literal["LineString"] = "LineString"
    coordinates: list[list[float]] = Field(examples=[[[2.9712, 54.9903], [2.9741, 54.9907]]])


class RouteSummary(BaseModel):
    departure: Time
    cycle: int = Field(examples=[118])
    model: str = Field(description="The model's version.")
    stale: bool = Field(description="A newer snapshot is overdue.")
    travel_time_s: float = Field(description="The median of the whole trip.", examples=[512])
    travel_time_low_s: float = Field(description="The 10% quantile.", examples=[451])
    travel_time_high_s: float = Field(description="The 90% quantile.", examples=[630])
    mean_travel_time_s: float = Field(description="The sum of the legs' means.", examples=[527])
    typical_travel_time_s: float = Field(description="With no live evidence.", examples=[468])
    length_m: float = Field(examples=[5240])
    beyond_forecast: bool = Field(description="The trip runs past the 60-minute forecast.")
    closed: bool = Field(description="A segment is closed when the trip reaches it.")


class RouteAnswer(RouteSummary):
    segment_ids: list[str] = Field(examples=[["s1"]])
    segments: list[Leg]
    geometry: Line | None = Field(description="Null if a segment has no line.")


class RouteFailure(BaseModel):
    error: problems.Problem = Field(description="As `POST /v1/routes` would have answered.")


class BatchAnswer(BaseModel):
    routes: list[RouteAnswer | RouteSummary | RouteFailure] = Field(description="As asked.")


@router.post("/routes", response_model=RouteAnswer, responses=problems.documented(422))
async def find_route(wanted: RouteRequest, request: Request) -> Response:
    """Each segment is taken at the forecast for when the vehicle reaches it."""
    # FastAPI's own ways to a thread and to a dependency would add a tenth to a route's time.
    state = request.app.state
    answers = _RouteAnswers(state.service, details=True)
    loop = asyncio.get_running_loop()
    return _json(await loop.run_in_executor(state.route_threads, answers.to, wanted))


@router.post("/routes/batch", response_model=BatchAnswer, responses=problems.documented(422))
def find_routes(batch: BatchRequest, service: ServiceDep) -> Response:
    """Many routes from one snapshot. One that cannot be answered has an `error` in its place."""
    if len(batch.routes) > MAX_ROUTES:
        raise TooLargeError(
            f"The batch has {len(batch.routes):,} routes. Send at most {MAX_ROUTES} at a time.",
            "too_many_routes",
        )
    answers, routes = _RouteAnswers(service, details=batch.details), []
    for wanted in batch.routes:
        try:
            routes.append(answers.to(RouteRequest.model_validate(wanted)))
        except ValidationError as error:
            routes.append({"error": problems.describe(problems.invalid_fields(error.errors()))})
        except InputError as error:
            routes.append({"error": problems.describe(error)})
    return _json({"routes": routes})


def _json(answer: dict[str, Any]) -> Response:
    """Checking hundreds of legs against their schema would take longer than finding them."""
    return Response(orjson.dumps(answer, option=orjson.OPT_UTC_Z), media_type="application/json")


class _RouteAnswers:
    """For one request. Routes that follow each other and leave together share a planner."""

    def __init__(self, service: Service, *, details: bool) -> None:
        self._latest, self._details = service.latest, details
        self._closures, self._stale = service.closures.current, service.status().stale
        self._planner: tuple[float, Planner] | None = None

    def to(self, wanted: RouteRequest) -> dict[str, Any]:
        snapshot = self._latest.snapshot
        wait_min = wanted.wait_min(snapshot)
        depart_ms = snapshot.time_ms + round(60_000 * wait_min)
        if self._planner is None or self._planner[0] != wait_min:
            self._planner = wait_min, Planner(snapshot, wait_min, self._closures.during(depart_ms))
        route = wanted.route(self._planner[1])
        summary = {
            "departure": instant(depart_ms),
            "cycle": self._latest.cycle,
            "model": snapshot.model.version,
            "stale": self._stale,
            "travel_time_s": round(route.travel_time_s, 3),
            "travel_time_low_s": round(route.low_s, 3),
            "travel_time_high_s": round(route.high_s, 3),
            "mean_travel_time_s": round(route.mean_s, 3),
            "typical_travel_time_s": round(route.typical_s, 3),
            "length_m": round(float(route.legs["length_m"].sum()), 3),
            "beyond_forecast": route.beyond_forecast,
            "closed": route.closed,
        }
        return summary | _details(route, snapshot) if self._details else summary


def _details(route: Route, snapshot: Snapshot) -> dict[str, Any]:
    network = snapshot.model.network
    ids, names = network.ids_of(route.segment), map(network.names.item, route.segment.tolist())
    columns = ("segment_id", "name", *route.legs)
    numbers = np.array(list(route.legs.values())).round(3).tolist()
    return {
        "segment_ids": ids,
        "segments": [
            dict(zip(columns, leg, strict=True)) for leg in zip(ids, names, *numbers, strict=True)
        ],
        "geometry": route.line and {"type": "LineString", "coordinates": route.line},
    }
