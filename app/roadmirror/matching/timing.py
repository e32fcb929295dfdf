"""When a vehicle passed each junction of its path.

The paths of all traces are laid end to end on one line, and their times on one clock, so that
every step here is one operation on whole arrays.
"""

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.matching.matched_paths import MatchedPaths
from roadmirror.matching.silences import LONG_STEP_MS

# Position is averaged over these shifts in time, which steadies fixes that are a second apart.
_SHIFTS_MS = (-2000, -1000, 1000, 2000)
# A junction is passed this far beyond it, so that a vehicle waiting right on it is still in the
# queue before it.
CLEAR_M = 1.0


def steady(time_ms: Ints, along_m: Floats, trace: Ints) -> Floats:
    """Take the jitter out of the fixes' distances along the line, so that they never go back.

    All arrays are ``(F,)``. Only fixes that are at most two seconds apart are averaged.
    """
    if not len(along_m):
        return along_m
    step_ms = np.where(np.diff(trace, prepend=-1) == 0, np.diff(time_ms, prepend=0), 1)
    clock_ms = np.cumsum(step_ms)
    first, last = np.searchsorted(trace, trace), np.searchsorted(trace, trace, "right") - 1
    dense = np.maximum(step_ms, np.roll(step_ms, -1)) <= max(_SHIFTS_MS)
    room_ms = np.minimum(clock_ms - clock_ms[first], clock_ms[last] - clock_ms) * dense
    total_m = along_m.copy()
    for shift_ms in _SHIFTS_MS:
        total_m += np.interp(clock_ms + np.clip(shift_ms, -room_ms, room_ms), clock_ms, along_m)
    return never_falling(total_m / (len(_SHIFTS_MS) + 1))


@kernel
def never_falling(values: Floats) -> Floats:
    """Return the non-decreasing values nearest to these: isotonic regression, by pooling.

    SciPy has it too, but importing that takes longer than matching a small file.
    """
    fitted, first = np.empty(len(values)), np.empty(len(values) + 1, np.int64)
    pools = 0  # Pool p starts at first[p]. Its mean waits in fitted[p] until the last loop.
    for row in range(len(values)):
        mean, start = values[row], row
        while pools and fitted[pools - 1] > mean:
            pools -= 1
            share = (start - first[pools]) / (row + 1 - first[pools])
            mean, start = mean + share * (fitted[pools] - mean), first[pools]
        fitted[pools], first[pools] = mean, start
        pools += 1
    first[pools] = len(values)
    for pool in range(pools - 1, -1, -1):
        for row in range(first[pool + 1] - 1, first[pool] - 1, -1):
            fitted[row] = fitted[pool]
    return fitted


def passing_times(
    time_ms: Ints, along_m: Floats, trace: Ints, paths: MatchedPaths
) -> tuple[Ints, Ints]:
    """When each junction was passed, and by which trace: -1 if none has a fix on both sides.

    The arguments have a row for each fix, and the results one for each junction of the line. The
    time between two fixes is shared out in proportion to free-flow time, or over a long step to
    usual time.
    """
    junction_m = paths.junction_m
    if not len(along_m):
        return np.zeros(len(junction_m), np.int64), np.full(len(junction_m), -1)
    clear_m = junction_m + CLEAR_M
    after = np.searchsorted(along_m, clear_m, "right").clip(max=len(along_m) - 1)
    before = (after - 1).clip(min=0)
    passed = (along_m[before] <= clear_m) & (clear_m < along_m[after])
    passed &= trace[before] == trace[after]
    step_ms = time_ms[after] - time_ms[before]

    def share_by(clock_s: Floats, rows: Ints | slice) -> Floats:
        """How much of its step lies before each of some junctions, on a clock of the line."""
        fix_s, clear_s = (np.interp(at, junction_m, clock_s) for at in (along_m, clear_m[rows]))
        start_s, end_s = fix_s[before[rows]], fix_s[after[rows]]
        return np.asarray((clear_s - start_s) / (end_s - start_s + 1e-9))

    share = share_by(paths.free_flow_s, slice(None))
    if len(long := np.flatnonzero(passed & (step_ms >= LONG_STEP_MS))):
        share[long] = share_by(paths.usual_s, long)
    since_ms = np.rint(share.clip(0, 1) * step_ms).astype(np.int64)
    return time_ms[before] + since_ms, np.where(passed, trace[before], -1)
