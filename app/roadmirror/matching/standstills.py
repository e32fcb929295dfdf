"""Where and when vehicles stood for longer than a red light, and how long they drove."""

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.matching.cleaning import Outcome, continues, fix_error_m

_LONG_MS = 100_000  # Few signals hold a vehicle for as long.
_LONGEST_LIGHT_MS = 150_000
_STOP_LINE_M = 30.0  # A vehicle this near to the end of its segment may be at a light.
_RADIUS_ERRORS = 2.0  # a standstill's radius, in standard errors of a fix
# Noise may throw one fix of a standing vehicle out of the radius, or several for this long.
_STRAY_MS, _STRAY_RADII = 12_000, 3.0
_APPROACH_M = 50.0  # The direction of travel is taken over this distance.
_FIRST, _LAST = range(2)  # the columns of a standstill's fixes
_X, _Y, _EAST, _NORTH = range(4)  # the columns of its place and direction

STANDSTILL = np.dtype(
    [
        ("vehicle", "<i8"),
        ("x", "<f8"),  # in metres
        ("y", "<f8"),
        ("east", "<f8"),  # the direction in which the vehicle came, or NaN
        ("north", "<f8"),
        ("start_ms", "<i8"),  # of its first and last fix
        ("end_ms", "<i8"),
        ("from_ms", "<i8"),  # of the fixes before and after those
        ("until_ms", "<i8"),
        ("fix", "<i8"),  # the row of the fix at ``from_ms``
        ("parked", "?"),
        ("at_a_light", "?"),  # It is brief, and just before a junction.
    ]
)


def find_standstills(
    fixes: np.ndarray, position: Floats, outcome: Ints, ends_trace: Bools, to_junction_m: Floats
) -> tuple[np.ndarray, Floats]:
    """Each long ``STANDSTILL``, and for each fix the milliseconds driven from it to the next."""
    rows = np.flatnonzero((outcome == Outcome.MATCHED) | (outcome == Outcome.PARKED))
    trip = np.cumsum(ends_trace | (outcome == Outcome.NOT_IN_TRAFFIC))
    driven_ms, fixes = np.zeros(len(fixes)), fixes.take(rows)
    time_ms, follows = fixes["time_ms"].copy(), continues(fixes, trip[rows])
    ends, place = _runs(position[rows], time_ms, fix_error_m(fixes), follows)
    first, last = ends.T
    before, after = first - follows[first], last + np.append(follows[1:], False)[last]
    parked = np.append(0, np.cumsum(outcome[rows] == Outcome.PARKED))
    stood_ms = (time_ms[last] - time_ms[first]) * (last - first + 1) // (last - first)
    standstills = np.empty(len(first), STANDSTILL)
    standstills["vehicle"], standstills["fix"] = fixes["vehicle"][first], rows[before]
    standstills["x"], standstills["y"], standstills["east"], standstills["north"] = place.T
    standstills["start_ms"], standstills["end_ms"] = time_ms[first], time_ms[last]
    standstills["from_ms"], standstills["until_ms"] = time_ms[before], time_ms[after]
    standstills["parked"] = parked[last + 1] > parked[first]
    at_stop_line = to_junction_m[rows[(first + last) // 2]] <= _STOP_LINE_M
    standstills["at_a_light"] = (stood_ms <= _LONGEST_LIGHT_MS) & at_stop_line
    edges = np.zeros(len(rows), np.int8)
    edges[first], edges[last] = 1, -1
    driven_ms[rows[:-1]] = np.diff(time_ms) * (follows[1:] & (np.cumsum(edges[:-1]) == 0))
    return standstills, driven_ms


@kernel
def _runs(position: Floats, time_ms: Ints, error_m: Floats, follows: Bools) -> tuple[Ints, Floats]:
    """Find the runs of fixes that stay near their own mean for ``_LONG_MS`` or more.

    Returns each run's first and last fix ``(runs, 2)``, and its position and the unit vector of
    its approach ``(runs, 4)``. That vector is NaN if the vehicle was not seen to come.
    """
    size = len(time_ms)
    rows = np.empty((size // 2, 2), np.int64)
    place = np.full((size // 2, 4), np.nan)
    found = first = 0
    while first < size:
        x, y, near, last = position[first, 0], position[first, 1], 1, first
        for fix in range(first + 1, size):
            if not follows[fix] or (fix > last + 2 and time_ms[fix] - time_ms[last] > _STRAY_MS):
                break
            east, north = position[fix, 0] - x, position[fix, 1] - y
            # The centre of few fixes has an error of its own.
            radius_m2 = (_RADIUS_ERRORS * error_m[fix]) ** 2 * (1 + 1 / near)
            if east * east + north * north > _STRAY_RADII**2 * radius_m2:
                break
            if east * east + north * north <= radius_m2:
                near, last = near + 1, fix
                x, y = x + east / near, y + north / near
        # The vehicle also stood for part of the steps before and after: half of each, on average.
        span_ms = time_ms[last] - time_ms[first]
        if last > first and span_ms + span_ms // (last - first) >= _LONG_MS:
            rows[found, _FIRST], rows[found, _LAST] = first, last
            place[found, _X], place[found, _Y] = x, y
            while follows[first] and time_ms[rows[found, _FIRST]] - time_ms[first] < _LONG_MS:
                first -= 1
                east, north = x - position[first, 0], y - position[first, 1]
                away_m = np.hypot(east, north)
                if away_m >= _APPROACH_M:
                    place[found, _EAST], place[found, _NORTH] = east / away_m, north / away_m
                    break
            found += 1
        first = last + 1
    return rows[:found], place[:found]
