"""The chosen paths as one line, with each waypoint at a distance along it."""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.matching.candidates import find_candidates
from roadmirror.matching.cleaning import Outcome, Waypoints
from roadmirror.matching.road_index import RoadIndex
from roadmirror.matching.usual_times import UsualTimes
from roadmirror.matching.viterbi import find_paths


@dataclass(frozen=True, eq=False)
class MatchedPaths:
    """The paths of all traces, end to end."""

    path: Ints  # (legs,): the segments, in driving order
    path_trace: Ints  # (legs,): the trace that each belongs to
    junction_m: Floats  # (legs + 1,): where each leg starts on the line, and where the last ends
    free_flow_s: Floats  # the time to each of those places from the start of the line
    usual_s: Floats  # the same in usual traffic
    # For each waypoint. Off the roads the trace is -1, and only the outcome has a meaning.
    outcome: Ints
    trace: Ints
    along_m: Floats  # from the start of the line
    position: Floats  # (W, 2)
    direction: Floats  # (W, 2): the road's, of length 1
    settled: Bools  # as in ``Placements``
    resume_on: Ints  # its stretch, or 0 if it lags behind an earlier waypoint

    def locate(self, position: Floats, waypoint: Ints) -> Floats:
        """Each fix's distance along the line, from its position ``(F, 2)`` and its waypoint."""
        ahead_m = np.einsum(
            "ij,ij->i", position - self.position[waypoint], self.direction[waypoint]
        )
        start_m, end_m = (
            self.junction_m[np.searchsorted(self.path_trace, self.trace[waypoint], side)]
            for side in ("left", "right")
        )
        along_m: Floats = (self.along_m[waypoint] + ahead_m).clip(start_m, end_m)
        return along_m


def match_paths(roads: RoadIndex, usual: UsualTimes, waypoints: Waypoints) -> MatchedPaths:
    candidates = find_candidates(roads.pieces, waypoints)
    path, placed = find_paths(roads, usual.turns, waypoints, candidates)
    junction_m = np.append(0.0, np.cumsum(roads.turns.length_m[path]))
    chosen = np.arange(len(placed.step)), placed.candidate
    piece = candidates.piece[chosen]

    on_road = placed.step >= 0
    trace = np.where(on_road, np.cumsum(placed.starts_trace) - 1, -1)
    alone = np.bincount(trace + 1)[trace + 1] == 1
    outcome = np.select([~on_road, alone], [Outcome.OFF_ROAD, Outcome.ISOLATED], Outcome.MATCHED)
    along_m = np.where(on_road, junction_m[placed.step] + candidates.offset_m[chosen], 0.0)
    return MatchedPaths(
        path,
        np.searchsorted(placed.step[placed.starts_trace], np.arange(len(path)), "right") - 1,
        junction_m,
        np.append(0.0, np.cumsum(roads.free_flow_s[path])),
        np.append(0.0, np.cumsum(usual.seconds[path])),
        outcome,
        trace,
        along_m,
        waypoints.position,
        roads.pieces.direction[piece],
        placed.settled,
        np.where(along_m >= np.maximum.accumulate(along_m), roads.pieces.stretch[piece], 0),
    )
