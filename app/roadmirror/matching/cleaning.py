"""What is done to fixes before any road is looked at: repeats, outliers, parking and jitter."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel, subroutine
from roadmirror.matching.outliers import LONGEST_RUN, MAX_SPEED_MPS, find_outliers, jumps
from roadmirror.matching.silences import LONGEST_GAP_MS, find_silences

PARKED_MS = 300_000  # A shorter standstill is a queue.

_MIN_PERIOD_MS = 500  # One fix is kept in each such period.
_USUAL_ERROR_M = 10.0  # the standard error of a fix that states no accuracy
_ERROR_RANGE_M = (6.0, 30.0)  # A stated accuracy is held within this range.
_USELESS_ACCURACY_M = 100.0
_WAYPOINT_ERRORS = 2.0  # a waypoint's radius, in standard errors of a fix
_STANDING_ERRORS = 2.5  # the radius within which a parked vehicle's fixes lie
_STANDING_SHARE = 0.75  # of its fixes, at least
_PARKED_DRIFT_M = 10.0  # A vehicle that creeps further than this is in a queue.
# In t seconds from a standstill, no vehicle gets further than a + b t + c t² metres.
_GETAWAY_M = (30.0, 18.0, 0.25)


class Outcome(IntEnum):
    """What became of a fix."""

    MATCHED = 0
    REPEATED = 1
    INACCURATE = 2
    JUMP = 3
    PARKED = 4
    OFF_ROAD = 5
    ISOLATED = 6  # near a road, but joined to no other position
    NOT_IN_TRAFFIC = 7
    UNMOVED = 8  # the last position again, under a time that is not its own
    BUS_ROAD = 9


# These fixes say nothing of where their vehicle was.
USELESS = (Outcome.REPEATED, Outcome.INACCURATE, Outcome.UNMOVED)

# Arrays of fixes are sorted by vehicle and time. NaN stands for an unknown heading or accuracy.
# Rows are picked with ``take`` and ``compress``, which copy records ten times as fast as indexing.
FIX = np.dtype(
    [
        ("vehicle", "<i8"),
        ("time_ms", "<i8"),
        ("lon", "<f8"),
        ("lat", "<f8"),
        ("heading_deg", "<f4"),
        ("accuracy_m", "<f4"),
        ("resume_on", "<i8"),  # the limb that a trace starting here is on; 0 if unknown
        ("in_traffic", "?"),
        ("own_time", "?"),  # If false, a repeat of the last position is taken to be an old one.
    ]
)


class Waypoints(NamedTuple):
    """Runs of fixes that are within GPS error of each other, each averaged into one position."""

    position: Floats  # (W, 2)
    error_m: Floats  # (W,), as are the others unless they say otherwise
    heading: Floats  # (W, 2): the mean of unit vectors, so zero if unknown
    elapsed_s: Floats  # since the previous waypoint began, up to this one's end
    joined: Bools  # whether it continues the previous waypoint's trace
    resume_on: Ints  # as in ``FIX``
    step_ms: Ints  # from the fix before to its own first fix


def count_outcomes(outcome: Ints) -> dict[str, int]:
    counts = np.bincount(outcome, minlength=len(Outcome))
    return {kind.name.lower(): int(counts[kind]) for kind in Outcome}


def screen(fixes: np.ndarray, position: Floats) -> Ints:
    """The ``Outcome`` of each fix, which is ``MATCHED`` for those that are left to match."""
    outcome = np.full(len(fixes), Outcome.MATCHED, np.int8)
    period = fixes["time_ms"] // _MIN_PERIOD_MS
    in_traffic = fixes["in_traffic"]
    outcome[~in_traffic] = Outcome.NOT_IN_TRAFFIC
    same_vehicle = np.diff(fixes["vehicle"]) == 0
    same_place = same_vehicle & (np.diff(fixes["lon"]) == 0) & (np.diff(fixes["lat"]) == 0)
    outcome[1:][same_place & (in_traffic & ~fixes["own_time"])[1:]] = Outcome.UNMOVED
    repeats = same_vehicle & (np.diff(period) == 0)
    outcome[1:][repeats & (in_traffic[1:] | ~in_traffic[:-1])] = Outcome.REPEATED
    outcome[in_traffic & (fixes["accuracy_m"] > _USELESS_ACCURACY_M)] = Outcome.INACCURATE
    rows = np.flatnonzero(outcome == Outcome.MATCHED)
    outcome[rows[_stale(fixes.take(rows), position[rows])]] = Outcome.UNMOVED
    silences = find_silences(fixes, position, ~np.isin(outcome, USELESS))
    trip = np.cumsum((outcome == Outcome.NOT_IN_TRAFFIC) | silences.ends_trace)
    for kind, find in ((Outcome.JUMP, _outliers), (Outcome.PARKED, _parked)):
        rows = np.flatnonzero(outcome == Outcome.MATCHED)
        left = fixes.take(rows)
        outcome[rows[find(left, position[rows], continues(left, trip[rows]))]] = kind
    return outcome


def undecided(fixes: np.ndarray, position: Floats, outcome: Ints) -> Bools:
    """The jumps so near the end of their vehicle's fixes that they may yet prove outliers."""
    rows = np.flatnonzero(outcome == Outcome.MATCHED)
    left = fixes.take(rows)
    after = np.searchsorted(left["vehicle"], left["vehicle"], "right") - 1 - np.arange(len(rows))
    jumped = jumps(position[rows], left["time_ms"], continues(left, np.zeros_like(rows)))
    found = np.zeros(len(fixes), bool)
    found[rows] = jumped & (after < LONGEST_RUN)
    return found


def find_waypoints(fixes: np.ndarray, position: Floats, trip: Ints) -> tuple[Waypoints, Ints]:
    """Average runs of nearby fixes. Returns the waypoints, and the row of each one's first fix.

    ``trip`` is ``(F,)``. No waypoint and no trace joins two fixes whose ``trip`` differs.
    """
    joined = continues(fixes, trip)
    error_m = fix_error_m(fixes)
    first = np.flatnonzero(_starts_waypoint(position, error_m, joined))
    size = np.diff(first, append=len(fixes))

    def mean(values: Floats) -> Floats:
        sums: Floats = np.add.reduceat(values, first)
        return np.ascontiguousarray((sums.T / size).T)

    # Many receivers say 0 when they do not know.
    angle = np.radians(
        np.where(fixes["heading_deg"] == 0, np.nan, fixes["heading_deg"]), dtype=float
    )
    heading = np.nan_to_num(np.column_stack([np.sin(angle), np.cos(angle)]))
    time_ms = fixes["time_ms"]
    waypoints = Waypoints(
        mean(position),
        mean(error_m),
        mean(heading),
        (time_ms[first + size - 1] - time_ms[np.roll(first, 1)]) / 1000,
        joined[first],
        fixes["resume_on"][first],
        time_ms[first] - time_ms[first - 1],
    )
    return waypoints, first


def fix_error_m(fixes: np.ndarray) -> Floats:
    """The standard error of each fix's position, on each axis."""
    accuracy_m = fixes["accuracy_m"].astype(float)
    return np.where(accuracy_m > 0, accuracy_m.clip(*_ERROR_RANGE_M), _USUAL_ERROR_M)


def continues(fixes: np.ndarray, trip: Ints) -> Bools:
    """Whether each fix comes soon after another of its vehicle and trip."""
    follows = np.zeros(len(fixes), bool)
    follows[1:] = (np.diff(fixes["vehicle"]) == 0) & (np.diff(fixes["time_ms"]) <= LONGEST_GAP_MS)
    follows[1:] &= np.diff(trip) == 0
    return follows


def _stale(fixes: np.ndarray, position: Floats) -> Bools:
    """Exact repeats of a position, after which the vehicle is too far away to have stood there.

    The vehicle must also stay away for the next few fixes, since one wild fix proves nothing.
    """
    follows = continues(fixes, np.zeros(len(fixes), np.int64))
    away_m = np.hypot(*(position - np.roll(position, 1, axis=0)).T)
    repeats = follows & (away_m == 0)
    moved = np.flatnonzero(follows & ~repeats & np.roll(repeats, 1))
    step_s = (fixes["time_ms"][moved] - fixes["time_ms"][moved - 1]) / 1000
    moved = moved[away_m[moved] > np.polynomial.polynomial.polyval(step_s, _GETAWAY_M)]
    if not len(moved):
        return np.zeros(len(fixes), bool)
    run = np.cumsum(~repeats)
    first_ms = fixes["time_ms"][run.searchsorted(run[moved - 1])]
    stale = away_m[moved] <= MAX_SPEED_MPS * (fixes["time_ms"][moved] - first_ms) / 1000
    for later in range(1, LONGEST_RUN + 1):
        then = (moved + later).clip(max=len(fixes) - 1)
        is_back = np.hypot(*(position[then] - position[moved - 1]).T) <= _GETAWAY_M[0]
        stale &= ~(is_back & (fixes["vehicle"][then] == fixes["vehicle"][moved]))
    return np.asarray(repeats & np.isin(run, run[moved[stale] - 1]))


def _outliers(fixes: np.ndarray, position: Floats, follows: Bools) -> Bools:
    return find_outliers(position, np.ascontiguousarray(fixes["time_ms"]), follows)


def _parked(fixes: np.ndarray, position: Floats, follows: Bools) -> Bools:
    """The fixes of every ``PARKED_MS`` in which a vehicle neither strays nor creeps forward."""
    # On this clock a window that crosses a gap, or reaches the next vehicle, ends just past it.
    clock_ms = np.cumsum(np.where(follows, np.diff(fixes["time_ms"], prepend=0), PARKED_MS))
    trace = np.cumsum(~follows)
    last = np.searchsorted(clock_ms, clock_ms + PARKED_MS).clip(max=len(fixes) - 1)
    error_m = fix_error_m(fixes)
    first = np.flatnonzero(
        (trace[last] == trace)
        & (clock_ms[last] - clock_ms >= PARKED_MS)
        & (np.hypot(*(position[last] - position).T) < 2 * _STANDING_ERRORS * error_m)
    )
    parked = np.zeros(len(fixes), bool)
    _mark_standstills(position, error_m, first, last[first] + 1, parked)
    return parked


@kernel
def _mark_standstills(
    position: Floats, error_m: Floats, starts: Ints, stops: Ints, parked: Bools
) -> None:
    """Set ``parked``, ``(F,)``, for the fixes of each window in which the vehicle stays in place.

    Window i is the fixes from ``starts[i]`` up to ``stops[i]``. The vehicle stays in place if the
    window's two halves have one centre, and most of its fixes lie near that.
    """
    for window in range(len(starts)):
        start, stop = starts[window], stops[window]
        size, radius_m = stop - start, _STANDING_ERRORS * error_m[start]
        x0, y0 = _centre(position, start, start + size // 2)
        x1, y1 = _centre(position, start + size // 2, stop)
        # The two halves' centres differ by chance, the less the more fixes they have.
        if np.hypot(x1 - x0, y1 - y0) > _PARKED_DRIFT_M + 2 * radius_m / np.sqrt(size):
            continue
        near, first_near, last_near = 0, stop, start
        for fix in range(start, stop):
            east, north = position[fix, 0] - (x0 + x1) / 2, position[fix, 1] - (y0 + y1) / 2
            if east * east + north * north < radius_m * radius_m:
                near, first_near, last_near = near + 1, min(first_near, fix), fix
        if near >= _STANDING_SHARE * size:
            for fix in range(first_near, last_near + 1):
                parked[fix] = True


@subroutine
def _centre(position: Floats, start: int, stop: int) -> tuple[float, float]:
    """The mean position of the fixes from ``start`` up to ``stop``."""
    x = y = 0.0
    for fix in range(start, stop):
        x, y = x + position[fix, 0], y + position[fix, 1]
    return x / (stop - start), y / (stop - start)


@kernel
def _starts_waypoint(position: Floats, error_m: Floats, joined: Bools) -> Bools:
    """Whether each fix begins a waypoint, ``(F,)``.

    It does if it is not ``joined`` to the fix before, or lies far from the current waypoint's mean.
    """
    starts = np.empty(len(joined), np.bool_)
    x, y, size = 0.0, 0.0, 0
    for fix in range(len(joined)):
        away_m = np.hypot(position[fix, 0] - x, position[fix, 1] - y)
        starts[fix] = not joined[fix] or away_m > _WAYPOINT_ERRORS * error_m[fix]
        if starts[fix]:
            x, y, size = 0.0, 0.0, 0
        size += 1
        x, y = x + (position[fix, 0] - x) / size, y + (position[fix, 1] - y) / size
    return starts
