"""Route times, along given segments or between two points."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field, SkipValidation, ValidationError

from roadmirror.api.dependencies import ServiceDep
from roadmirror.api.endpoints.departures import Departed, Departing, LonLat, Moment, json_response
from roadmirror.api.responses import problems
from roadmirror.api.responses.schemas import Time, instant
from roadmirror.errors import InputError, TooLargeError
from roadmirror.network.segments import Network
from roadmirror.routing.courses import Snap
from roadmirror.routing.journeys import Journey, latest_departure
from roadmirror.routing.routes import Route
from roadmirror.routing.snapping import Stop
from roadmirror.service.clock import iso

router = APIRouter(prefix="/v1", tags=["Predictions"])

MAX_SEGMENTS = 10_000
MAX_ROUTES = 250
MAX_VIA = 100
MAX_BATCH_VIA = 1_000


class RouteRequest(Departing):
    """Either `segment_ids`, or both `from` and `to`."""

    model_config = ConfigDict(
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
    via: list[LonLat] | None = Field(None, max_length=MAX_VIA, description="Stops, in order.")
    heading_deg: float | None = Field(
        None, ge=0, le=360, strict=True, description="At `from`, clockwise from north."
    )
    arrive_by: str | int | None = Field(
        None, description="In place of a departure: leave as late as will do for this time."
    )
    on_time: float = Field(
        0.5, gt=0, lt=1, strict=True, description="The chance of arriving by `arrive_by`."
    )

    def journey(self, moment: Moment) -> Journey:
        leaving = self._leaving(moment)
        if self.arrive_by is None:
            if self.on_time != 0.5:
                raise InputError("`on_time` is the chance of arriving by `arrive_by`. Give both.")
            return leaving(moment.depart_ms(self))
        if self.depart_at is not None or self.depart_in_min:
            raise InputError("Give either `arrive_by` or a departure, not both.")
        arrive_ms = moment.time_ms(self.arrive_by, "`arrive_by`")
        if journey := latest_departure(leaving, moment.now_ms, arrive_ms, self.on_time):
            return journey
        soonest_ms = moment.now_ms + round(1000 * leaving(moment.now_ms).quantile_s(self.on_time))
        raise InputError(
            f"Even leaving now, the trip ends by {iso(soonest_ms + 1000)} with a chance of "
            f"{self.on_time:g}. Give a later `arrive_by`, or a lower `on_time`.",
            "too_late",
        )

    def _leaving(self, moment: Moment) -> Callable[[int], Journey]:
        """What gives the journey for any departure."""
        if self.segment_ids and not (self.origin or self.goal):
            if self.via or self.heading_deg is not None:
                raise InputError("`via` and `heading_deg` need `from` and `to`, not `segment_ids`.")
            return partial(moment.dispatcher.along, self.segment_ids)
        if self.origin and self.goal and not self.segment_ids:
            origin = Stop(self.origin, "`from`", heading_deg=self.heading_deg)
            via = (Stop(point, f"`via[{at}]`") for at, point in enumerate(self.via or ()))
            return partial(moment.dispatcher.through, [origin, *via, Stop(self.goal, "`to`")])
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


class Leg(BaseModel):  # It is a hop, but clients made from the OpenAPI schema use this name.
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


class TripTimes(BaseModel):
    travel_time_s: float = Field(description="The median of the whole trip.", examples=[512])
    travel_time_low_s: float = Field(description="The 10% quantile.", examples=[451])
    travel_time_high_s: float = Field(description="The 90% quantile.", examples=[630])
    mean_travel_time_s: float = Field(description="The expected time.", examples=[527])
    typical_travel_time_s: float = Field(description="With no live evidence.", examples=[468])
    length_m: float = Field(examples=[5240])
    beyond_forecast: bool = Field(description="The trip runs past the 60-minute forecast.")
    closed: bool = Field(description="A segment is closed when the trip reaches it.")
    from_snap_m: float | None = Field(
        description="How far the start lies from its road. Null with `segment_ids`.", examples=[4.2]
    )
    to_snap_m: float | None = Field(examples=[11.0])


class StageTimes(TripTimes):
    """The trip from one stop to the next."""

    departure: Time


class RouteSummary(TripTimes, Departed):
    legs: list[StageTimes] = Field(description="One more than there are points in `via`.")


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
    moment = Moment(state.service)
    is_one = not (wanted.segment_ids or wanted.via or wanted.arrive_by)
    answer = partial(_answer, moment, wanted, details=True)
    return json_response(await state.route_threads.run(answer, moment.model, one_search=is_one))


@router.post("/routes/batch", response_model=BatchAnswer, responses=problems.documented(422))
def find_routes(batch: BatchRequest, service: ServiceDep) -> Response:
    """Many routes from one snapshot. One that cannot be answered has an `error` in its place."""
    if len(batch.routes) > MAX_ROUTES:
        raise TooLargeError(
            f"The batch has {len(batch.routes):,} routes. Send at most {MAX_ROUTES} at a time.",
            "too_many_routes",
        )
    unchecked: list[object] = list(batch.routes)
    vias = (wanted.get("via") for wanted in unchecked if isinstance(wanted, dict))
    if sum(len(via) for via in vias if isinstance(via, list)) > MAX_BATCH_VIA:
        raise TooLargeError(
            f"The batch has over {MAX_BATCH_VIA:,} points in `via`. Send it in parts.",
            "too_many_routes",
        )
    moment, routes = Moment(service), []
    for wanted in batch.routes:
        try:
            checked = RouteRequest.model_validate(wanted)
            routes.append(_answer(moment, checked, details=batch.details))
        except ValidationError as error:
            routes.append({"error": problems.describe(problems.invalid_fields(error.errors()))})
        except InputError as error:
            routes.append({"error": problems.describe(error)})
    return json_response({"routes": routes})


def _answer(moment: Moment, wanted: RouteRequest, *, details: bool) -> dict[str, Any]:
    journey = wanted.journey(moment)
    first, last = journey.legs[0], journey.legs[-1]
    summary = moment.departed(first.depart_ms) | _times(journey.whole, first.start, last.end)
    summary["legs"] = [
        _times(leg.route, leg.start, leg.end) | {"departure": instant(leg.depart_ms)}
        for leg in journey.legs
    ]
    return summary | _details(journey.whole, moment.model.network) if details else summary


def _times(route: Route, start: Snap | None, end: Snap | None) -> dict[str, Any]:
    return {
        "travel_time_s": round(route.travel_time_s, 3),
        "travel_time_low_s": round(route.low_s, 3),
        "travel_time_high_s": round(route.high_s, 3),
        "mean_travel_time_s": round(route.mean_s, 3),
        "typical_travel_time_s": round(route.typical_s, 3),
        "length_m": round(route.length_m, 3),
        "beyond_forecast": route.beyond_forecast,
        "closed": route.closed,
        "from_snap_m": start and round(start.distance_m, 1),
        "to_snap_m": end and round(end.distance_m, 1),
    }


def _details(route: Route, network: Network) -> dict[str, Any]:
    ids, names = network.ids_of(route.segment), map(network.name_of, route.segment.tolist())
    columns = ("segment_id", "name", *route.hops)
    numbers = np.array(list(route.hops.values())).round(3).tolist()
    return {
        "segment_ids": ids,
        "segments": [
            dict(zip(columns, hop, strict=True)) for hop in zip(ids, names, *numbers, strict=True)
        ],
        "geometry": route.line and {"type": "LineString", "coordinates": route.line},
    }
