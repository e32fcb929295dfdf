"""The travel times of segments that were driven unseen, between fixes that are minutes apart."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from roadmirror.arrays import Floats, Ints
from roadmirror.matching.matched_paths import MatchedPaths
from roadmirror.matching.road_index import RoadIndex
from roadmirror.matching.silences import LONG_STEP_MS
from roadmirror.matching.timing import CLEAR_M
from roadmirror.matching.usual_times import LongSteps

# The likeliest way is shorter than the way driven, so part of the time beyond free flow was spent
# on roads that the path lacks. This is its share, for each minute of a step after the first,
# and at most. Both were measured by leaving out fixes of taxis that report every minute.
_DETOUR_SHARE, _MOST_DETOUR_SHARE = 0.06, 0.16
_MANY_FORKS = 4  # A step that passes fewer has less of that share, and none if it passes none.
_TUNNEL_M = 100.0  # A shorter one explains no long silence.


class Placed(NamedTuple):
    """The fixes that lie on the line of all paths, in its order. Each column has a row for each."""

    time_ms: Ints
    along_m: Floats  # from the start of the line
    trace: Ints
    open_air_s: Floats  # as in ``Silences``


def find_long_steps(roads: RoadIndex, paths: MatchedPaths, fixes: Placed) -> LongSteps:
    """The steps of slow trackers, from which usual times can be learnt."""
    step_ms = np.diff(fixes.time_ms)
    is_long = (step_ms >= LONG_STEP_MS) & (np.diff(fixes.trace) == 0)
    first = np.flatnonzero(is_long & np.isinf(fixes.open_air_s[:-1]))
    along_m = fixes.along_m.clip(0, paths.junction_m[-1])  # Rounding may put a fix beyond an end.
    start_m, end_m = along_m[first], along_m[first + 1]
    first_hop = paths.junction_m.searchsorted(start_m, "right") - 1
    hops = (paths.junction_m.searchsorted(end_m) - first_hop).clip(min=0)
    step = np.repeat(np.arange(len(first)), hops)
    hop = first_hop[step] + np.arange(len(step)) - step.searchsorted(step)
    enter_m, leave_m = paths.junction_m[hop], paths.junction_m[hop + 1]
    driven_m = np.minimum(leave_m, end_m[step]) - np.maximum(enter_m, start_m[step])
    share = driven_m / np.maximum(leave_m - enter_m, 1e-9)
    shape = len(first), len(roads.free_flow_s)
    driven = sparse.csr_array((share, (step, paths.path[hop])), shape)
    return LongSteps(driven, step_ms[first] / 1000)


def across_silences(
    roads: RoadIndex, paths: MatchedPaths, fixes: Placed, travel_time_s: Floats
) -> Floats:
    """The seconds on each segment of the paths, less likely detours. NaN where they are unknown.

    A silence that only a tunnel can excuse times nothing, unless the path did run through one.
    """
    step_ms = np.diff(fixes.time_ms)
    is_long = (step_ms >= LONG_STEP_MS) & (np.diff(fixes.trace) == 0)
    if not is_long.any():
        return travel_time_s
    at_tunnel = np.isfinite(fixes.open_air_s[:-1])
    share = _detour_shares(roads, paths, fixes) * (is_long & ~at_tunnel)
    middle_m = (paths.junction_m[:-1] + paths.junction_m[1:]) / 2
    step = (fixes.along_m.searchsorted(middle_m) - 1).clip(0, len(share) - 1)
    spare_s = (travel_time_s - np.diff(paths.free_flow_s)).clip(min=0)
    seconds: Floats = travel_time_s - share[step] * spare_s * ~roads.in_tunnel[paths.path]
    for fix in np.flatnonzero(is_long & at_tunnel).tolist():
        ends_m = fixes.along_m[fix : fix + 2]
        first, last = (paths.junction_m.searchsorted(ends_m - CLEAR_M) - 1).clip(min=0)
        segments = paths.path[first : last + 1]
        driven_m = np.diff(paths.junction_m[first : last + 2].clip(*ends_m))
        covered = roads.in_tunnel[segments]
        open_s = (driven_m / roads.free_flow_mps[segments])[~covered].sum()
        if open_s > fixes.open_air_s[fix] or driven_m[covered].sum() < _TUNNEL_M:
            seconds[first : last + 1] = np.nan
    return seconds


def _detour_shares(roads: RoadIndex, paths: MatchedPaths, fixes: Placed) -> Floats:
    """For each step, the share of its time beyond free flow that was likely spent off its path.

    The way is the less sure the longer the step lasts, and the more forks it passes.
    """
    forks = np.append(0, np.cumsum(roads.ends_at_a_fork[paths.path]))
    passed = forks[(paths.junction_m.searchsorted(fixes.along_m, "right") - 1).clip(min=0)]
    doubt = np.minimum(np.diff(passed) / _MANY_FORKS, 1)
    minutes = np.diff(fixes.time_ms) / 60_000
    return np.asarray(doubt * np.minimum(_DETOUR_SHARE * (minutes - 1), _MOST_DETOUR_SHARE))
