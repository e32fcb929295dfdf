"""OSRM's route, table and nearest. Its own manual defines them, so /docs leaves them out."""

from functools import partial
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

import numpy as np
from fastapi import Request, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from roadmirror.api.endpoints.departures import Moment, json_response
from roadmirror.api.osrm import errors, legs, polylines
from roadmirror.api.osrm.errors import OsrmError
from roadmirror.api.osrm.queries import ANNOTATIONS, Query, parse
from roadmirror.api.table_threads import TableThreads, table_response
from roadmirror.arrays import Floats
from roadmirror.errors import RoadmirrorError
from roadmirror.network.geometry import metres_per_degree
from roadmirror.network.segments import Network
from roadmirror.routing.courses import Snap, snap, trace
from roadmirror.routing.matrices import Cells, Matrix
from roadmirror.routing.search import graph_of
from roadmirror.routing.snapping import Stop, roads_by_distance

# The defaults of osrm-routed.
MAX_ROUTE_POINTS = 500
MAX_NEAREST = 100

_SIDES = ("sources", "destinations")


class _Endpoint:
    """A plain ASGI application, since FastAPI would read each URL once more for nothing."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = await _answer(scope, receive)
        except RoadmirrorError as error:
            response = errors.respond(error)
        await response(scope, receive, send)


ROUTES = [
    Route(f"/{service}/{{rest:path}}", _Endpoint(), methods=["GET"], include_in_schema=False)
    for service in ("route", "table", "nearest", "match", "trip", "tile")
]


async def _answer(scope: Scope, receive: Receive) -> Response:
    state = scope["app"].state
    query = parse(f"{scope['path']}?{unquote(scope['query_string'].decode('latin-1'))}")
    moment = Moment(state.service)
    if query.service == "table":
        return await _table(Request(scope, receive), moment, query)
    answer = partial(_route if query.service == "route" else _nearest, moment, query)
    is_one = query.service == "route" and len(query.stops) == 2
    return json_response(await state.route_threads.run(answer, moment.model, one_search=is_one))


def _depart_ms(moment: Moment, query: Query) -> int:
    return moment.time_ms(query.departure, "The departure") if query.departure else moment.now_ms


def _waypoint(network: Network, query: Query, place: Snap) -> dict[str, Any]:
    """A hint would save nothing here, so it is empty."""
    waypoint = {
        "location": place.location,
        "name": network.name_of(place.segment) or "",
        "distance": round(place.distance_m, 2),
    }
    return waypoint | {"hint": ""} if query.flag("generate_hints", default=True) else waypoint


def _route(moment: Moment, query: Query) -> dict[str, Any]:
    if len(query.stops) > MAX_ROUTE_POINTS:
        raise OsrmError(f"Give a route at most {MAX_ROUTE_POINTS} coordinates.", "TooBig")
    network, kept = moment.model.network, query.indices("waypoints")
    if kept[0] != 0 or kept[-1] != len(query.stops) - 1 or kept != sorted(set(kept)):
        remedy = "must rise from the first coordinate to the last."
        raise OsrmError(f"`waypoints` {remedy}", "InvalidValue")
    may_turn = not query.flag("continue_straight")
    journey = moment.dispatcher.through(query.stops, _depart_ms(moment, query), may_turn=may_turn)
    parts = [legs.OsrmLeg(network, journey.legs[first:end]) for first, end in pairwise(kept)]

    route: dict[str, Any] = {"legs": [_leg(query, leg) for leg in parts], "weight_name": "duration"}
    route |= legs.totals(sum(leg.duration_s for leg in parts), sum(leg.distance_m for leg in parts))
    if (overview := query.options.get("overview", "simplified")) in ("simplified", "full"):
        points = legs.joined([leg.points for leg in parts])
        points = points if overview == "full" else polylines.simplified(points)
        route["geometry"] = legs.geometry(points, query.options.get("geometries", "polyline"))
    answer = {"code": "Ok", "routes": [route]}
    if query.flag("skip_waypoints"):
        return answer
    places = [journey.legs[0].start, *(journey.legs[at - 1].end for at in kept[1:])]
    return answer | {"waypoints": [_waypoint(network, query, place) for place in places if place]}


def _leg(query: Query, leg: legs.OsrmLeg) -> dict[str, Any]:
    kind = query.options.get("geometries", "polyline")
    steps = leg.steps(kind) if query.flag("steps") else []
    answer: dict[str, Any] = {"steps": steps, "summary": legs.summary(steps) if steps else ""}
    asked = query.options.get("annotations", "false").split(",")
    if names := [name for name in ANNOTATIONS if name in asked or "true" in asked]:
        answer["annotation"] = leg.annotation(names)
    if query.options.get("overview") == "by_legs":
        answer["geometry"] = legs.geometry(leg.points, kind)
    return answer | legs.totals(leg.duration_s, leg.distance_m)


def _nearest(moment: Moment, query: Query) -> dict[str, Any]:
    number, network = int(query.options.get("number", 1)), moment.model.network
    if number < 1:
        raise OsrmError("`number` must be 1 or more.", "InvalidOptions")
    if number > MAX_NEAREST:
        raise OsrmError(f"`number` must be at most {MAX_NEAREST}.", "TooBig")
    if len(query.stops) > 1:
        raise OsrmError("Give the nearest service one coordinate.", "InvalidOptions")
    graph_of(moment.model)  # refuses a network that has no lines
    [stop] = query.stops
    waypoints: dict[tuple[int, ...], dict[str, Any]] = {}
    roads = roads_by_distance(network, stop, 2 * number)
    for at, (segment, share) in enumerate(zip(roads.segment.tolist(), roads.share, strict=True)):
        # The two directions of a street have the same ends and the same foot, and count once.
        place = snap(network, stop.point, segment, share)
        road = *sorted(network.junctions[segment].tolist()), round(place.distance_m)
        vertex = int(trace(network, roads.segment[at : at + 1], share, share).vertex[0])
        nodes = {"nodes": legs.node_ids(network, segment, [vertex, vertex + 1])}
        waypoints.setdefault(road, _waypoint(network, query, place) | nodes)
    if query.flag("skip_waypoints"):
        return {"code": "Ok"}
    found = sorted(waypoints.values(), key=lambda waypoint: waypoint["distance"])
    return {"code": "Ok", "waypoints": found[:number]}


async def _table(request: Request, moment: Moment, query: Query) -> Response:
    threads: TableThreads = request.app.state.table_threads
    sides = [[query.stops[at] for at in query.indices(side)] for side in _SIDES]
    with threads.room_for(*map(len, sides)):
        table = await threads.run(_Table, moment, query, *sides)
        tables = await threads.fill(request, table.matrix, table.named)
        return table_response(await threads.run(table.fields), tables)


class _Table:
    """A matrix with OSRM's names and options."""

    def __init__(
        self, moment: Moment, query: Query, sources: list[Stop], destinations: list[Stop]
    ) -> None:
        self._network, self._query = moment.model.network, query
        self._speed, self._scale = query.factor("fallback_speed"), query.factor("scale_factor")
        self._asked = query.options.get("annotations", "duration").split(",")
        planner = moment.dispatcher.planner(_depart_ms(moment, query))
        self.matrix = Matrix(planner, sources, destinations)
        self._guessed: dict[int, list[list[int]]] = {}  # by the first row of a run
        ends = [[stop.point for stop in side] for side in (sources, destinations)]
        if query.options.get("fallback_coordinate") == "snapped":
            self._ends = [np.array([at.location for at in side]) for side in self.matrix.snaps()]
        else:
            self._ends = [np.array(side) for side in ends]

    def named(self, first: int, cells: Cells) -> dict[str, Floats]:
        seconds, _, metres = cells
        if self._speed:
            lost = row, column = np.nonzero(np.isnan(seconds))
            origins, goals = self._ends[0][first + row], self._ends[1][column]
            scale = metres_per_degree(self._ends[0][first, 1])
            metres[lost] = np.hypot(*((goals - origins) * scale).T)
            seconds[lost] = metres[lost] / self._speed
            self._guessed[first] = np.column_stack([first + row, column]).tolist()
        tables = {"duration": seconds * (self._scale or 1), "distance": metres}
        return {f"{name}s": tables[name] for name in self._asked}

    def fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"code": "Ok"}
        if not self._query.flag("skip_waypoints"):
            for side, places in zip(_SIDES, self.matrix.snaps(), strict=True):
                fields[side] = [_waypoint(self._network, self._query, place) for place in places]
        if self._speed:
            runs = (self._guessed[first] for first in sorted(self._guessed))
            fields["fallback_speed_cells"] = [cell for run in runs for cell in run]
        return fields
