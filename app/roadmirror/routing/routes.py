"""Route times: each segment is taken at the forecast for when the vehicle reaches it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.closures import Closure
from roadmirror.engine.snapshot import Snapshot
from roadmirror.errors import InputError
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.model import Model
from roadmirror.network.derived import has_part, part_of
from roadmirror.network.segments import Network
from roadmirror.routing.courses import course
from roadmirror.routing.limits import Limits, closed_when_entered, in_force
from roadmirror.routing.search import graph_of
from roadmirror.routing.snapping import Nearby, Point, Stop, roads_near_each
from roadmirror.routing.timetables import Timetables, last_forecast
from roadmirror.routing.tree_times import HOP_ROWS, SINCE_S, TreeTimer
from roadmirror.routing.trees import Tree
from roadmirror.routing.trip_features import LENGTH_M, MEAN_S
from roadmirror.routing.trip_times import has_detours, time_trips
from roadmirror.routing.turn_graph import Timetable

_Z_90 = NormalDist().inv_cdf(0.9)


@dataclass(frozen=True, eq=False)
class Route:
    """A path with its times. The low and high times are the 10% and 90% points."""

    travel_time_s: float  # the median of the whole trip
    low_s: float
    high_s: float
    mean_s: float
    typical_s: float  # the median with no live evidence
    length_m: float
    beyond_forecast: bool  # some segment is reached after the last forecast
    closed: bool  # some segment is closed when it is reached
    segment: Ints  # (hops,), in driving order
    # These make ``hops`` and ``line``, which not every caller needs.
    list_hops: Callable[[], dict[str, Floats]]
    draw: Callable[[], list[list[float]] | None]

    @cached_property
    def hops(self) -> dict[str, Floats]:
        """By segment, the length and the times of the part driven."""
        return self.list_hops()

    @cached_property
    def line(self) -> list[list[float]] | None:
        """The path's points as longitude and latitude, or None if a segment has no line."""
        return self.draw()


class Planner:
    """Routes for a vehicle that leaves ``depart_in_min`` after a snapshot's time."""

    def __init__(
        self, snapshot: Snapshot, depart_in_min: float = 0.0, closures: Sequence[Closure] = ()
    ) -> None:
        self._snapshot, self._model = snapshot, snapshot.model
        self._network = snapshot.model.network
        slot_ms = snapshot.model.slot_ms
        self._slot_s = slot_ms / 1000
        # Times here are seconds since the start of the slot of departure.
        self._slot, into_ms = divmod(snapshot.time_ms + round(MINUTE_MS * depart_in_min), slot_ms)
        self._depart_s = into_ms / 1000
        self._last_forecast = last_forecast(snapshot)
        self._limits = part_of(self._model, Limits).starting(self._slot * slot_ms, closures)

    def along(self, segment_ids: list[str]) -> Route:
        """The time to drive those segments, each of which must start where the last one ended."""
        segment = self._network.rows(segment_ids)
        _check_path(self._network, segment, segment_ids)
        return self._drive(Tree.along(segment, self._model.turns), by_ends=False)

    def between(self, origin: Point, goal: Point) -> Route:
        """The best route between the roads nearest to two points."""
        return self.by_ends(self.find(Stop(origin, "`from`"), Stop(goal, "`to`")))

    def by_ends(self, path: Tree) -> Route:
        """The time of a trip between a path's ends, whichever way the driver takes."""
        return self._drive(path, by_ends=True)

    def find(self, origin: Stop, goal: Stop, onward: Nearby | None = None) -> Tree:
        """The path that a driver would take between two stops.

        ``onward`` is where on the origin's roads the vehicle stands, if that is known.
        """
        graph, ends = graph_of(self._model), (origin, goal)
        nearest = roads_near_each(self._network, [goal] if onward else ends)
        path = graph.best(onward or nearest[0], nearest[-1], self.timetable)
        if path is None:  # perhaps the nearest road is closed, a yard, or a stub at the map's edge
            origins, goals = roads_near_each(self._network, ends, self.usable)
            path = graph.best(origins, goals, self.timetable)
        if path is None:
            cause = f"No open road of the network leads from {origin.label} to {goal.label}."
            raise InputError(cause, "no_route")
        return path

    @property
    def model(self) -> Model:
        return self._model

    @property
    def timetable(self) -> Timetable:
        timetables = part_of(self._model, Timetables)
        return timetables.of(self._snapshot, self._slot, self._depart_s, self._limits)

    def tree_timer(self) -> TreeTimer:
        return TreeTimer(self._snapshot, self._slot, self._depart_s, many=True)

    @cached_property
    def usable(self) -> Bools:
        """The segments of the network's largest connected part that are open at departure."""
        usable = graph_of(self._model).in_main_part.copy()
        limits = in_force(self._limits, self._depart_s)
        closed = limits["subject"][np.isinf(limits["penalty"])]
        usable[closed[closed < len(usable)]] = False
        return usable

    def _drive(self, path: Tree, *, by_ends: bool) -> Route:
        """Time a path, in the forecast traffic and in the usual."""
        model, limits = self._model, self._limits
        trips, table = TreeTimer(self._snapshot, self._slot, self._depart_s, many=False).drive(path)
        points = time_trips(model, trips, self._slot, by_ends=by_ends).tolist()
        (low_s, _), (median_s, typical_s), (high_s, _) = points
        mean_s, since_s = trips.sums.item(0, MEAN_S), table[SINCE_S]
        last_slot = self._slot + (self._depart_s + since_s.item(-1)) // self._slot_s
        closed = len(limits) > 0 and self._is_closed(path.segment, since_s)
        list_hops = partial(_named_hops, table, median_s / max(mean_s, 1e-9))
        if by_ends and has_detours(model):  # The three points have the detours, and the sum not.
            # Delays skew a time upwards, even where its fitted interval reaches farther down.
            mean_s = max(mean_s, median_s, _expected_s(low_s, median_s, high_s))
        return Route(
            travel_time_s=median_s,
            low_s=low_s,
            high_s=high_s,
            mean_s=mean_s,
            typical_s=typical_s,
            length_m=trips.sums.item(0, LENGTH_M),
            beyond_forecast=last_slot > self._last_forecast,
            closed=closed,
            segment=path.segment,
            list_hops=list_hops,
            draw=partial(course, self._network, path.segment, path.start, path.end),
        )

    def _is_closed(self, segment: Ints, since_s: Floats) -> bool:
        return bool(closed_when_entered(self._limits, segment, self._depart_s + since_s).any())


def prepare(snapshot: Snapshot) -> None:
    """Do the work that a snapshot's routes share, if its model has been asked for any route."""
    if has_part(snapshot.model, Timetables):
        _ = Planner(snapshot).timetable


def _named_hops(table: Floats, pace: float) -> dict[str, Floats]:
    """``pace`` turns a sum of means into the share of the trip's median that has passed by then."""
    return dict(zip(HOP_ROWS, table, strict=True)) | {HOP_ROWS[SINCE_S]: pace * table[SINCE_S]}


def _expected_s(low_s: float, median_s: float, high_s: float) -> float:
    """The mean of a time with those three points, if each side of its median is log-normal."""
    if low_s <= 0:
        return median_s
    down, up = math.log(low_s / median_s) / _Z_90, math.log(high_s / median_s) / _Z_90
    return median_s * (_half_mean(down) + _half_mean(up))


def _half_mean(sigma: float) -> float:
    """What one side adds to the mean of a log-normal whose median is 1. Below it, sigma is < 0."""
    return math.exp(sigma**2 / 2) * (1 + math.erf(sigma / math.sqrt(2))) / 2


def _check_path(network: Network, segment: Ints, ids: list[str]) -> None:
    """Refuse unknown ids and gaps. Segments whose junctions are unknown are taken to meet."""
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
