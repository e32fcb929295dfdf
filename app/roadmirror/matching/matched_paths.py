"""The chosen paths as one line, with each waypoint at a distance along it."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.cores import on_cores
from roadmirror.matching.candidates import find_candidates
from roadmirror.matching.cleaning import Outcome, Waypoints
from roadmirror.matching.road_index import RoadIndex
from roadmirror.matching.usual_times import UsualTimes
from roadmirror.matching.viterbi import find_paths

_LEAST_FOR_A_CORE = 300  # Fewer waypoints are matched in the time that a thread takes to wake.


@dataclass(frozen=True, eq=False)
class MatchedPaths:
    """The paths of all traces, end to end."""

    path: Ints  # (hops,): the segments, in driving order
    path_trace: Ints  # (hops,): the trace that each belongs to
    junction_m: Floats  # (hops + 1,): where each hop starts on the line, and where the last ends
    free_flow_s: Floats  # the time to each of those places from the start of the line
    usual_s: Floats  # the same in usual traffic
    # For each waypoint. Off the roads the trace is -1, and only the outcome has a meaning.
    outcome: Ints
    trace: Ints
    along_m: Floats  # from the start of the line
    position: Floats  # (W, 2)
    direction: Floats  # (W, 2): the road's, of length 1
    settled: Bools  # as in ``Placements``
    resume_on: Ints  # its limb, or 0 if it lags behind an earlier waypoint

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


class _Found(NamedTuple):
    """The paths of some traces, and the columns of ``Placements`` with the chosen candidates."""

    path: Ints
    step: Ints
    starts_trace: Bools
    settled: Bools
    piece: Ints
    offset_m: Floats


def _find(roads: RoadIndex, usual: UsualTimes, waypoints: Waypoints, rows: slice) -> _Found:
    waypoints = Waypoints._make(column[rows] for column in waypoints)
    candidates = find_candidates(roads.pieces, waypoints)
    path, (step, candidate, *flags) = find_paths(roads, usual.turns, waypoints, candidates)
    chosen = np.arange(len(step)), candidate
    return _Found._make([path, step, *flags, candidates.piece[chosen], candidates.offset_m[chosen]])


def _find_on_cores(roads: RoadIndex, usual: UsualTimes, waypoints: Waypoints, cores: int) -> _Found:
    """Share the traces out among the cores, and join their paths end to end."""
    size = len(waypoints.joined)
    cores = max(min(cores, size // _LEAST_FOR_A_CORE), 1)
    starts = np.append(np.flatnonzero(~waypoints.joined), size)
    cuts = starts[starts.searchsorted(np.arange(cores + 1) * size // cores)].tolist()
    parts = on_cores(partial(_find, roads, usual, waypoints), list(starmap(slice, pairwise(cuts))))
    hops = 0
    for part in parts:
        part.step[part.step >= 0] += hops
        hops += len(part.path)
    return _Found._make(map(np.concatenate, zip(*parts, strict=True)))


def match_paths(
    roads: RoadIndex, usual: UsualTimes, waypoints: Waypoints, cores: int = 1
) -> MatchedPaths:
    """The likeliest path of each trace. The result is the same on any number of cores."""
    placed = _find_on_cores(roads, usual, waypoints, cores)
    path, piece = placed.path, placed.piece
    junction_m = np.append(0.0, np.cumsum(roads.turns.length_m[path]))

    on_road = placed.step >= 0
    trace = np.where(on_road, np.cumsum(placed.starts_trace) - 1, -1)
    alone = np.bincount(trace + 1)[trace + 1] == 1
    outcome = np.select([~on_road, alone], [Outcome.OFF_ROAD, Outcome.ISOLATED], Outcome.MATCHED)
    along_m = np.where(on_road, junction_m[placed.step] + placed.offset_m, 0.0)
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
        np.where(along_m >= np.maximum.accumulate(along_m), roads.pieces.limb[piece], 0),
    )
