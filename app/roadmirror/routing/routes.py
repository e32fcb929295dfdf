"""Route times: each segment is taken at the forecast for when the vehicle reaches it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl

from roadmirror.arrays import Ints
from roadmirror.engine.predictions import Predictions
from roadmirror.engine.snapshot import MAX_HORIZON_MIN, Snapshot
from roadmirror.errors import InputError
from roadmirror.network.segments import Network
from roadmirror.routing.interval import route_interval
from roadmirror.routing.search import Path, RoadGraph, Timetable
from roadmirror.routing.snapping import Nearby, Point, course, has_lines, roads_near


@dataclass(frozen=True, eq=False)
class Route:
    travel_time_s: float
    low_s: float
    high_s: float
    typical_s: float
    beyond_forecast: bool  # some segment is reached after the last forecast, which stands in
    legs: pl.DataFrame  # a row a segment, with the length and the times of the part driven
    line: list[list[float]] | None


class Planner:
    """Routes for a vehicle that leaves ``depart_in_min`` after a snapshot's time."""

    def __init__(self, snapshot: Snapshot, depart_in_min: float = 0.0) -> None:
        self._snapshot = snapshot
        self._network = snapshot.model.network
        self._slot_s = snapshot.model.slot_ms / 1000
        # Times here are seconds since the start of the snapshot's slot.
        self._now_s = (snapshot.time_ms - snapshot.slot_ms) / 1000
        self._depart_s = self._now_s + 60 * depart_in_min
        self._last_slot = int((self._now_s + 60 * MAX_HORIZON_MIN) // self._slot_s)

    def along(self, segment_ids: list[str]) -> Route:
        """The time to drive those segments, each of which must start where the last one ended."""
        segment = self._network.rows(segment_ids)
        _check_path(self._network, segment, segment_ids)
        return self._drive(Path(segment))

    def between(self, origin: Point, goal: Point) -> Route:
        """The fastest route between the roads nearest to two points."""
        graph = _graph_of(self._network)
        near = roads_near(self._network, origin, "`from`"), roads_near(self._network, goal, "`to`")
        route = self._fastest(graph, *near)
        if route is None:  # perhaps the nearest road is a yard, or a stub at the map's edge
            route = self._fastest(graph, *(n[graph.in_main_part[n.segment]] for n in near))
        if route is None:
            raise InputError("No road of the network leads from `from` to `to`.", "no_route")
        return route

    def _fastest(self, graph: RoadGraph, origins: Nearby, goals: Nearby) -> Route | None:
        """A first search, in the traffic at departure, tells how many forecasts are needed."""
        if not len(origins) or not len(goals):
            return None
        ends = origins.nearest(), goals.nearest()
        path = graph.fastest(*ends, self._timetable(0))
        if path is None:
            return None
        first = self._drive(path)
        times = self._timetable(first.travel_time_s)
        if len(times.travel_time_s) == 1:
            return first
        second = self._drive(graph.fastest(*ends, times) or path)
        return min(first, second, key=lambda route: route.travel_time_s)

    def _slot(self, after_s: float) -> int:
        return int((self._depart_s + after_s) // self._slot_s)

    def _forecast(self, slot: int) -> Predictions:
        horizon_min = math.ceil((slot * self._slot_s - self._now_s) / 60)
        return self._snapshot.at(min(max(horizon_min, 0), MAX_HORIZON_MIN))

    def _timetable(self, duration_s: float) -> Timetable:
        first = self._slot(0)
        last = max(first, min(self._slot(duration_s), self._last_slot))
        rows = [self._forecast(slot).travel_time_s for slot in range(first, last + 1)]
        return Timetable(np.array(rows, np.float32), self._slot_s, self._depart_s % self._slot_s)

    def _drive(self, path: Path) -> Route:
        start, end = path.shares()
        times_s = np.empty((4, len(path.segment)))
        enter_s = np.empty(len(path.segment))
        elapsed_s = 0.0
        for leg, segment in enumerate(path.segment):
            seen = self._forecast(self._slot(elapsed_s))
            columns = seen.travel_time_s, seen.low_s, seen.high_s, seen.typical_s
            times_s[:, leg] = [(end[leg] - start[leg]) * column[segment] for column in columns]
            enter_s[leg] = elapsed_s
            elapsed_s += float(times_s[0, leg])

        median_s, low_s, high_s, typical_s = times_s
        legs = self._network.segments.select("segment_id", "name")[path.segment].with_columns(
            length_m=(end - start) * self._network.length_m[path.segment],
            enter_after_s=enter_s,
            travel_time_s=median_s,
            travel_time_low_s=low_s,
            travel_time_high_s=high_s,
        )
        legs = legs.with_columns(pl.col(pl.Float64).round(3))
        return Route(
            elapsed_s,
            *route_interval(median_s, low_s, high_s, self._snapshot.model.error_correlation),
            typical_s=float(typical_s.sum()),
            beyond_forecast=self._slot(enter_s[-1]) > self._last_slot,
            legs=legs,
            line=course(self._network, path.segment, start, end),
        )


@lru_cache(maxsize=1)
def _graph_of(network: Network) -> RoadGraph:
    """Built at the first route, and kept until the service takes another model."""
    if not has_lines(network):
        raise InputError(
            "This network has no line geometries, so a point cannot be placed on a road. "
            "Give `segment_ids` instead.",
            "no_geometry",
        )
    return RoadGraph(network)


def _check_path(network: Network, segment: Ints, ids: list[str]) -> None:
    """Where the network does not say how segments join, the caller is believed."""
    if len(unknown := np.flatnonzero(segment < 0)):
        at = unknown[0]
        raise InputError(
            f"segment_ids[{at}] is {ids[at]!r}, which the network does not have.", "unknown_segment"
        )
    leaves, enters = network.junctions[segment[:-1], 1], network.junctions[segment[1:], 0]
    if len(gaps := np.flatnonzero((leaves != enters) & (leaves >= 0) & (enters >= 0))):
        at = gaps[0] + 1
        raise InputError(
            f"segment_ids[{at}], {ids[at]!r}, does not start where {ids[at - 1]!r} ends. "
            "List every segment of the path, in driving order.",
            "broken_path",
        )
