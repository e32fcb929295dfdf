"""Routes through several stops, and the departure that arrives on time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.closures import Closures
from roadmirror.engine.snapshot import Snapshot
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.routing.courses import Snap, snaps
from roadmirror.routing.routes import Planner, Route
from roadmirror.routing.snapping import Nearby, Stop
from roadmirror.routing.trees import Tree

_LEG_CORRELATION = 0.3  # between the errors of any two legs; assumed, not measured
_HIGH_Z = NormalDist().inv_cdf(0.9)
_MOST_DEPARTURES_TRIED = 24


class Leg(NamedTuple):
    """The trip from one stop to the next. Along given segments, the last three fields are None."""

    depart_ms: int
    route: Route
    path: Tree | None = None
    start: Snap | None = None
    end: Snap | None = None


@dataclass(frozen=True, eq=False)
class Journey:
    """A trip through one or more legs, each of which leaves when the one before arrives."""

    legs: Sequence[Leg]

    @cached_property
    def whole(self) -> Route:
        """The legs as one route. Their medians add up, and their errors partly cancel."""
        routes = [leg.route for leg in self.legs]
        if len(routes) == 1:
            return routes[0]
        median_s = sum(route.travel_time_s for route in routes)
        segment, hops = _joined_hops(routes)
        return Route(
            travel_time_s=median_s,
            low_s=median_s - _together([route.travel_time_s - route.low_s for route in routes]),
            high_s=median_s + _together([route.high_s - route.travel_time_s for route in routes]),
            mean_s=sum(route.mean_s for route in routes),
            typical_s=sum(route.typical_s for route in routes),
            length_m=sum(route.length_m for route in routes),
            beyond_forecast=routes[-1].beyond_forecast,
            closed=any(route.closed for route in routes),
            segment=segment,
            list_hops=lambda: hops,
            draw=lambda: _joined_line([route.line or [] for route in routes]),
        )

    def quantile_s(self, chance: float) -> float:
        """The time that is kept with that chance. Each side of the median is log-normal."""
        route, z = self.whole, NormalDist().inv_cdf(chance)
        if route.travel_time_s <= 0:
            return 0.0
        bound_s = route.high_s if z > 0 else route.low_s
        return route.travel_time_s * math.pow(bound_s / route.travel_time_s, abs(z) / _HIGH_Z)


class Dispatcher:
    """Journeys from one snapshot, for any departure. It serves one request, on one thread."""

    def __init__(self, snapshot: Snapshot, closures: Closures) -> None:
        self.snapshot, self._closures = snapshot, closures
        self._last: tuple[int, Planner] | None = None

    def planner(self, depart_ms: int) -> Planner:
        """Routes that follow each other and leave together share a planner."""
        if self._last is None or self._last[0] != depart_ms:
            wait_min = (depart_ms - self.snapshot.time_ms) / MINUTE_MS
            closures = self._closures.during(depart_ms)
            self._last = depart_ms, Planner(self.snapshot, wait_min, closures)
        return self._last[1]

    def along(self, segment_ids: list[str], depart_ms: int) -> Journey:
        return Journey([Leg(depart_ms, self.planner(depart_ms).along(segment_ids))])

    def through(self, stops: Sequence[Stop], depart_ms: int, *, may_turn: bool = True) -> Journey:
        """Each leg leaves when the one before arrives, at its median.

        Unless it ``may_turn`` round at a stop, the vehicle drives on the way that it came.
        """
        network, legs, onward = self.snapshot.model.network, [], None
        for origin, goal in pairwise(stops):
            planner = self.planner(depart_ms)
            path = planner.find(origin, goal, onward)
            route = planner.by_ends(path)
            segments = path.segment.item(0), path.segment.item(-1)
            shares = path.start.item(0), path.end.item(-1)
            start, end = snaps(network, [origin.point, goal.point], segments, shares)
            legs.append(Leg(depart_ms, route, path, start, end))
            depart_ms += round(1000 * route.travel_time_s)
            if not may_turn:
                onward = Nearby(path.segment[-1:], path.end[-1:])
        return Journey(legs)


def latest_departure(
    leaving: Callable[[int], Journey], earliest_ms: int, arrive_ms: int, chance: float
) -> Journey | None:
    """The journey that leaves last and is on time with that chance, to the second, if any is.

    Each try leaves earlier or later by as much as the last was late or early. Where forecasts
    change in a step, that may not settle, so the tries then halve what is left.
    """
    best, early_ms, late_ms = None, earliest_ms - 1000, arrive_ms + 1000
    depart_ms = arrive_ms
    for tries in range(_MOST_DEPARTURES_TRIED):
        journey = leaving(depart_ms)
        spare_ms = arrive_ms - depart_ms - math.ceil(1000 * journey.quantile_s(chance))
        if spare_ms >= 0:
            best, early_ms = journey, depart_ms
        else:
            late_ms = depart_ms
        if 0 <= spare_ms < 1000 or late_ms <= earliest_ms or (best and late_ms - early_ms <= 1000):
            break
        depart_ms += spare_ms // 1000 * 1000
        if best and (tries > 4 or not early_ms < depart_ms < late_ms):
            depart_ms = early_ms + max((late_ms - early_ms) // 2000, 1) * 1000
        depart_ms = max(depart_ms, earliest_ms)
    return best


def _together(spreads_s: list[float]) -> float:
    """The spread of a sum of legs, from their own spreads."""
    squares = sum(spread_s**2 for spread_s in spreads_s)
    return math.sqrt(squares + _LEG_CORRELATION * (sum(spreads_s) ** 2 - squares))


def _joined_hops(routes: Sequence[Route]) -> tuple[Ints, dict[str, Floats]]:
    """A segment with a stop on it appears once, if the vehicle drives on along it."""
    segment = np.concatenate([route.segment for route in routes])
    first = np.flatnonzero(np.diff(segment, prepend=-1))
    parts = {
        name: np.concatenate([route.hops[name] for route in routes]) for name in routes[0].hops
    }
    hops = {name: np.add.reduceat(column, first) for name, column in parts.items()}
    before_s = np.cumsum([0, *(route.travel_time_s for route in routes[:-1])])
    before_s = np.repeat(before_s, [len(route.segment) for route in routes])
    hops["enter_after_s"] = (parts["enter_after_s"] + before_s)[first]
    return segment[first], hops


def _joined_line(lines: Sequence[list[list[float]]]) -> list[list[float]]:
    points = [point for line in lines for point in line]
    moved = [point for before, point in pairwise(points) if point != before]
    return [points[0], *(moved or points[:1])]
