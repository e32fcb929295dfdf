"""The whole way from fixes to traversals, for any number of vehicles at once."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.matching import timing
from roadmirror.matching.cleaning import FIX, Outcome, Waypoints, find_waypoints, screen
from roadmirror.matching.roads import Roads
from roadmirror.matching.route import Route, find_route
from roadmirror.matching.viterbi import MAX_SPEED_MPS
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

_NEAR_END_SHARE = 0.1
_SPUR_M = 100.0  # GPS error alone can seem to drive to the end of a shorter road and back.
_NEVER_MS = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Matching:
    """A trace is a run of fixes with one unbroken path. All paths lie end to end on one line."""

    traversals: Observations  # in order of vehicle and time; the time is that of leaving
    # For each fix:
    outcome: Ints
    trace: Ints  # -1 if in none
    along_m: Floats
    settled: Bools  # No later fix can change the path up to here.
    resume_on: Ints  # for a fix that the trace can be resumed from, its stretch; else 0
    waiting: Bools  # left out, because its waypoint may yet grow
    # For each junction that a trace passed, in order along the line:
    junction_m: Floats
    passed_ms: Ints
    passed_by: Ints  # the trace


def sorted_fixes(frame: pl.DataFrame) -> np.ndarray:
    """A table of fixes as an array of ``FIX``, in an order that its own has no part in."""
    names = ["vehicle", "time_ms", "lon", "lat", "heading_deg", "accuracy_m"]
    frame = frame.select(names).sort(names)
    fixes = np.zeros(frame.height, FIX)
    for name in names:
        fixes[name] = frame[name].to_numpy()
    return fixes


class Matcher:
    """Holds only the roads, so threads can share it. Its kernels release the GIL."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._roads = Roads(network)
        lows, highs = network.bounds[:, :2], network.bounds[:, 2:]
        self.area: Floats = np.append(np.nanmin(lows, axis=0), np.nanmax(highs, axis=0))

    def match(self, fixes: np.ndarray, driving_since_ms: int = _NEVER_MS) -> Matching:
        """Match ``sorted_fixes``. A vehicle heard since ``driving_since_ms`` is still on its way."""
        position = self._roads.to_metres(np.column_stack([fixes["lon"], fixes["lat"]]))
        outcome = screen(fixes, position)
        trip = np.cumsum(outcome == Outcome.PARKED)
        rows = np.flatnonzero(outcome == Outcome.MATCHED)
        waypoints, first = find_waypoints(fixes[rows], position[rows], trip[rows])
        size = np.diff(first, append=len(rows))
        growing = _still_growing(fixes, trip, rows[first + size - 1], driving_since_ms)
        waiting = np.zeros(len(fixes), bool)
        waiting[rows] = np.repeat(growing, size)

        route = find_route(self._roads, Waypoints._make(column[~growing] for column in waypoints))
        rows = rows[~waiting[rows]]
        waypoint = np.repeat(np.arange(len(route.trace)), size[~growing])
        outcome[rows] = route.outcome[waypoint]
        on_road = route.trace[waypoint] >= 0
        rows, waypoint = rows[on_road], waypoint[on_road]

        trace = route.trace[waypoint]
        along_m = timing.steady(
            fixes["time_ms"][rows], route.locate(position[rows], waypoint), trace
        )
        passed_ms, passed_by = timing.passing_times(
            fixes["time_ms"][rows], along_m, trace, route.junction_m, route.free_flow_s
        )
        steps = self._whole_steps(route, along_m, passed_ms, passed_by)
        traversals = Observations.of(
            route.path[steps],
            passed_ms[steps + 1],
            np.diff(passed_ms)[steps] / 1000,
            vehicle=fixes["vehicle"][rows[trace.searchsorted(route.path_trace[steps])]],
        )
        leads_waypoint = np.diff(waypoint, prepend=-1) > 0

        def spread(values: np.ndarray, otherwise: float) -> np.ndarray:
            column = np.full(len(fixes), otherwise, values.dtype)
            column[rows] = values
            return column

        return Matching(
            traversals,
            outcome,
            spread(trace, -1),
            spread(along_m, np.nan),
            spread(route.settled[waypoint], False),
            spread(route.resume_on[waypoint] * leads_waypoint, 0),
            waiting,
            *(column[passed_by >= 0] for column in (route.junction_m, passed_ms, passed_by)),
        )

    def _whole_steps(self, route: Route, along_m: Floats, passed_ms: Ints, passed_by: Ints) -> Ints:
        """The places in the path of the segments that were driven from end to end."""
        whole = (passed_by[:-1] == route.path_trace) & (passed_by[1:] == route.path_trace)
        possible = MAX_SPEED_MPS * np.diff(passed_ms) / 1000 >= self.network.length_m[route.path]
        return np.flatnonzero(whole & possible & ~self._cut_short(route, along_m))

    def _cut_short(self, route: Route, along_m: Floats) -> Bools:
        """Both sides of each U-turn, unless a fix shows that the vehicle went on to the end.

        A path can only turn at a junction, but a vehicle can turn anywhere.
        """
        start, end = self._roads.junctions[route.path].T
        length_m, turn_m = np.diff(route.junction_m), route.junction_m[1:-1]
        turns = (start[:-1] == end[1:]) & (np.abs(np.diff(length_m)) < 1)
        turns &= np.diff(route.path_trace) == 0
        near_m = _NEAR_END_SHARE * length_m[1:]
        seen = along_m.searchsorted(turn_m - near_m) < along_m.searchsorted(turn_m + near_m)
        turns &= ~(seen & (length_m[1:] > _SPUR_M))
        cut_short = np.zeros(len(route.path), bool)
        cut_short[:-1] |= turns
        cut_short[1:] |= turns
        return cut_short


def _still_growing(fixes: np.ndarray, trip: Ints, last_fix: Ints, since_ms: int) -> Bools:
    """Which waypoints, given by their last fixes, are the latest of a vehicle on its way."""
    vehicle = fixes["vehicle"][last_fix]
    latest = np.searchsorted(vehicle, vehicle, "right") == np.arange(1, len(vehicle) + 1)
    newest_fix = np.searchsorted(fixes["vehicle"], vehicle, "right") - 1
    has_parked = trip[newest_fix] != trip[last_fix]
    growing: Bools = latest & ~has_parked & (fixes["time_ms"][last_fix] > since_ms)
    return growing
