"""The whole way from fixes to traversals, for any number of vehicles at once."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.matching import timing
from roadmirror.matching.bus_roads import on_bus_road
from roadmirror.matching.cleaning import (
    FIX,
    USELESS,
    Outcome,
    Waypoints,
    find_waypoints,
    screen,
    undecided,
)
from roadmirror.matching.long_steps import Placed, across_silences, find_long_steps
from roadmirror.matching.matched_paths import MatchedPaths, match_paths
from roadmirror.matching.outliers import MAX_SPEED_MPS
from roadmirror.matching.road_index import RoadIndex
from roadmirror.matching.silences import MAX_GAP_MS, find_silences
from roadmirror.matching.standstills import find_standstills
from roadmirror.matching.usual_times import LongSteps, UsualTimes
from roadmirror.network.derived import part_of
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

_NEAR_END_SHARE = 0.1  # A fix within this share of a segment's length shows that it got to its end.
_SPUR_M = 100.0  # GPS error alone can seem to drive to the end of a shorter road and back.
_FLAGS = ("in_traffic", "own_time")  # true unless a table says otherwise
_ENDS_TRIP = (Outcome.PARKED, Outcome.NOT_IN_TRAFFIC, Outcome.BUS_ROAD)
_NEVER_MS = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Matching:
    """The traversals that some fixes give, and what became of each fix."""

    traversals: Observations  # in order of vehicle and time; the time is that of leaving
    standstills: np.ndarray  # of ``STANDSTILL``
    find_long_steps: Callable[[], LongSteps]  # Only a first pass over files needs them.
    # For each fix:
    position: Floats  # (F, 2)
    outcome: Ints  # an ``Outcome``
    trace: Ints  # -1 if in none
    along_m: Floats  # from the start of the line; NaN if in no trace
    settled: Bools  # No later fix can change the path up to here.
    resume_on: Ints  # for a fix that the trace can be resumed from, its limb; else 0
    waiting: Bools  # left out, because its waypoint or the trace before it may yet grow
    patience_ms: Ints  # the longest silence after it that its trace outlasts
    driven_ms: Floats  # until the next fix, unless the vehicle stood or its trace ended
    # For each junction that a trace passed, in order along the line:
    junction_m: Floats  # from the start of the line
    passed_ms: Ints
    passed_by: Ints  # the trace


def sorted_fixes(frame: pl.DataFrame) -> np.ndarray:
    """A table of fixes as an array of ``FIX``, sorted by vehicle and time.

    The other columns break ties, so the result does not depend on the order of the table's rows.
    """
    names = ["vehicle", "time_ms", "lon", "lat", "heading_deg", "accuracy_m", *_FLAGS]
    fixes = np.zeros(frame.height, FIX)
    for name in names:
        fixes[name] = frame[name].to_numpy() if name in frame or name not in _FLAGS else True
    fixes = fixes.take(np.lexsort((fixes["time_ms"], fixes["vehicle"])))
    if ((np.diff(fixes["time_ms"]) == 0) & (np.diff(fixes["vehicle"]) == 0)).any():
        return fixes.take(np.lexsort([fixes[name] for name in reversed(names)]))
    return fixes


class Matcher:
    """It keeps no state between calls, so threads can share it. Its kernels release the GIL."""

    def __init__(self, network: Network, cores: int = 1) -> None:
        self.network, self._cores = network, cores
        self.roads = part_of(network, RoadIndex)
        self.usual = UsualTimes.of(self.roads)

    def with_means(self, mean_s: Floats, visits: Floats | Ints | int = 0) -> "Matcher":
        """A matcher on the same roads, with the ``UsualTimes`` of these means and visits."""
        other = copy.copy(self)
        other.usual = UsualTimes.of(self.roads, mean_s, visits)
        return other

    def match(
        self, fixes: np.ndarray, driving_since_ms: int = _NEVER_MS, complete_ms: int = _NEVER_MS
    ) -> Matching:
        """Match an array from ``sorted_fixes``. Only live matching gives the two times.

        A vehicle whose last fix is after ``driving_since_ms`` may send more, so its last waypoint
        waits for the next call. For a slow tracker or at a tunnel, that time is earlier by the
        extra silence that is allowed there. Late fixes may still come for the times after
        ``complete_ms``.
        """
        position = self.roads.to_metres(np.column_stack([fixes["lon"], fixes["lat"]]))
        outcome = screen(fixes, position)
        rows = np.flatnonzero(outcome == Outcome.MATCHED)
        outcome[rows[on_bus_road(self.roads, fixes.take(rows), position[rows])]] = Outcome.BUS_ROAD
        held = _held_back(fixes, position, outcome, driving_since_ms, complete_ms)
        silences = find_silences(fixes, position, ~np.isin(outcome, USELESS), self.roads.portals)
        trip = np.cumsum((np.isin(outcome, _ENDS_TRIP) | silences.ends_trace) & ~held, dtype=int)
        is_over = fixes["time_ms"] + silences.patience_ms - MAX_GAP_MS <= driving_since_ms
        usable = (outcome == Outcome.MATCHED) & ~held
        waypoints, waypoint = _finished_waypoints(fixes, position, usable, trip, is_over)
        waiting = held | ((outcome == Outcome.MATCHED) & (waypoint < 0))
        paths = match_paths(self.roads, self.usual, waypoints, self._cores)
        rows = np.flatnonzero(waypoint >= 0)
        outcome[rows] = paths.outcome[waypoint[rows]]

        rows = rows[outcome[rows] != Outcome.OFF_ROAD]
        waypoint, time_ms = waypoint[rows], fixes["time_ms"][rows]
        trace = paths.trace[waypoint]
        along_m = timing.steady(time_ms, paths.locate(position[rows], waypoint), trace)
        passed_ms, passed_by = timing.passing_times(time_ms, along_m, trace, paths)
        vehicle = fixes["vehicle"][rows[trace.searchsorted(paths.path_trace)]]
        leads_waypoint, passed = np.diff(waypoint, prepend=-1) > 0, passed_by >= 0
        open_air_s = silences.open_air_s[rows]
        placed = Placed(time_ms, along_m, trace, open_air_s)
        travel_time_s = across_silences(self.roads, paths, placed, np.diff(passed_ms) / 1000)

        def spread(values: np.ndarray, otherwise: float) -> np.ndarray:
            """A column for all fixes, from one for those that lie on a path."""
            column = np.full(len(fixes), otherwise, values.dtype)
            column[rows] = values
            return column

        ahead = paths.junction_m.searchsorted(along_m - timing.CLEAR_M)
        to_junction_m = spread(paths.junction_m[ahead] - along_m, np.inf)
        standstills, driven_ms = find_standstills(
            fixes, position, outcome, silences.ends_trace, to_junction_m
        )
        return Matching(
            standstills=standstills,
            find_long_steps=partial(find_long_steps, self.roads, paths, placed),
            driven_ms=driven_ms,
            traversals=self._traversals(
                paths, vehicle, along_m, passed_ms, passed_by, travel_time_s
            ),
            position=position,
            outcome=outcome,
            trace=spread(trace, -1),
            along_m=spread(along_m, np.nan),
            settled=spread(paths.settled[waypoint], False),
            resume_on=spread(
                paths.resume_on[waypoint] * (leads_waypoint & np.isinf(open_air_s)), 0
            ),
            waiting=waiting,
            patience_ms=silences.patience_ms,
            junction_m=paths.junction_m[passed],
            passed_ms=passed_ms[passed],
            passed_by=passed_by[passed],
        )

    def _traversals(
        self,
        paths: MatchedPaths,
        vehicle: Ints,
        along_m: Floats,
        passed_ms: Ints,
        passed_by: Ints,
        travel_time_s: Floats,
    ) -> Observations:
        """The segments of the paths that were driven from end to end."""
        whole = (passed_by[:-1] == paths.path_trace) & (passed_by[1:] == paths.path_trace)
        possible = MAX_SPEED_MPS * travel_time_s >= self.network.length_m[paths.path]
        steps = Observations.of(paths.path, passed_ms[1:], travel_time_s, vehicle=vehicle)
        return steps[whole & possible & ~self._cut_short(paths, along_m)]

    def _cut_short(self, paths: MatchedPaths, along_m: Floats) -> Bools:
        """Both sides of each U-turn, unless a fix shows that the vehicle went on to the end.

        A path can only turn at a junction, but a vehicle can turn anywhere.
        """
        start, end = self.roads.junctions[paths.path].T
        length_m = np.diff(paths.junction_m)
        goes_back = (start[:-1] == end[1:]) & (np.abs(np.diff(length_m)) < 1)
        turns = np.flatnonzero(goes_back & (np.diff(paths.path_trace) == 0))
        turn_m, back_m = paths.junction_m[turns + 1], length_m[turns + 1]
        near_m = _NEAR_END_SHARE * back_m
        seen = along_m.searchsorted(turn_m - near_m) < along_m.searchsorted(turn_m + near_m)
        turns = turns[~(seen & (back_m > _SPUR_M))]
        cut_short = np.zeros(len(paths.path), bool)
        cut_short[turns] = cut_short[turns + 1] = True
        return cut_short


def _held_back(
    fixes: np.ndarray, position: Floats, outcome: Ints, driving_since_ms: int, complete_ms: int
) -> Bools:
    """The fixes that must wait for the next live step.

    A fix waits if it would end a trace, and fixes that are yet to come may show that it does not.
    All later fixes of its vehicle wait with it.
    """
    if driving_since_ms == complete_ms == _NEVER_MS:
        return np.zeros(len(fixes), bool)
    ends = ~fixes["in_traffic"] & (fixes["time_ms"] > complete_ms)
    ends |= undecided(fixes, position, outcome) & (fixes["time_ms"] > driving_since_ms)
    latest = np.maximum.accumulate(np.where(ends, np.arange(len(fixes)), -1))
    since: Bools = (latest >= 0) & (fixes["vehicle"][latest] == fixes["vehicle"])
    return since


def _finished_waypoints(
    fixes: np.ndarray, position: Floats, usable: Bools, trip: Ints, is_over: Bools
) -> tuple[Waypoints, Ints]:
    """The waypoints that can gain no more fixes, and each fix's row among them, or -1.

    A vehicle's latest waypoint can gain more, unless its trip has ended or ``is_over``.
    """
    rows = np.flatnonzero(usable)
    waypoints, first = find_waypoints(fixes.take(rows), position[rows], trip[rows])
    size = np.diff(first, append=len(rows))
    last_fix = rows[first + size - 1]
    vehicle = fixes["vehicle"][last_fix]
    latest = np.searchsorted(vehicle, vehicle, "right") == np.arange(1, len(vehicle) + 1)
    has_parked = trip[np.searchsorted(fixes["vehicle"], vehicle, "right") - 1] != trip[last_fix]
    finished = ~latest | has_parked | is_over[last_fix]
    waypoint = np.full(len(fixes), -1)
    waypoint[rows] = np.repeat(np.where(finished, np.cumsum(finished) - 1, -1), size)
    return Waypoints._make(column[finished] for column in waypoints), waypoint
