"""Fixes that lie far from where the vehicle was just before and just after."""

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import kernel, subroutine

MAX_SPEED_MPS = 55.0
LONGEST_RUN = 3  # of outliers in a row

_THERE_AND_BACK_MPS = 25.0  # Nobody drives somewhere and straight back at this speed.
_MIN_JUMP_M = 60.0  # GPS error alone can move a fix this far.
_SAME_PLACE_M = 15.0


def jumps(position: Floats, time_ms: Ints, follows: Bools) -> Bools:
    """Whether each fix is further from the one before than a vehicle can drive."""
    reach_m = _MIN_JUMP_M + MAX_SPEED_MPS * np.diff(time_ms, prepend=0) / 1000
    far: Bools = np.hypot(*(position - np.roll(position, 1, axis=0)).T) > reach_m
    return follows & far


@kernel
def find_outliers(position: Floats, time_ms: Ints, follows: Bools) -> Bools:
    """Whether each fix is an outlier. ``follows`` says which fixes continue the one before.

    Each fix is judged against the last good one, so a good fix between two outliers stays.
    Where fixes alternate between a moving vehicle and one fixed place, such as a cached position
    or a phone mast, those at the fixed place are the outliers, even if one of them came first.
    """
    outlier = np.zeros(len(time_ms), np.bool_)
    good, fix = 0, 0
    while fix < len(time_ms):
        back = _return(position, time_ms, follows, good, fix) if follows[fix] else fix
        if back > fix and _is_stuck(position, time_ms, follows, good, fix, back):
            outlier[good], back = True, fix
        for skipped in range(fix, back):
            outlier[skipped] = True
        good, fix = back, back + 1
    return outlier


@subroutine
def _return(position: Floats, time_ms: Ints, follows: Bools, good: int, fix: int) -> int:
    """If a run of outliers starts at ``fix``, return the first fix after it. Else return ``fix``.

    It is such a run if going there and back from ``good`` is more than a vehicle can drive.
    """
    for back in range(fix + 1, min(fix + LONGEST_RUN + 1, len(time_ms))):
        if not follows[back]:
            break
        direct_m = _apart_m(position, good, back)
        detour_m = _apart_m(position, good, fix) + _apart_m(position, back - 1, back) - direct_m
        possible_m = _THERE_AND_BACK_MPS * (time_ms[back] - time_ms[good]) / 1000
        if detour_m > max(possible_m, direct_m, _MIN_JUMP_M) and (
            back == fix + 1 or _is_jump(position, time_ms, back - 1, back)
        ):
            return back
        if not _is_jump(position, time_ms, good, fix):
            break
    return fix


@subroutine
def _is_stuck(
    position: Floats, time_ms: Ints, follows: Bools, good: int, fix: int, back: int
) -> bool:
    """Whether ``good`` and ``back`` are one place, while the fixes around ``back`` drive on."""
    still_m = _apart_m(position, good, back)
    for onward in range(back + 1, min(back + LONGEST_RUN + 1, len(time_ms))):
        if still_m > _SAME_PLACE_M or not follows[onward]:
            break
        if _is_jump(position, time_ms, back, onward):
            moved_m = _apart_m(position, fix, onward)
            drivable = not _is_jump(position, time_ms, fix, onward)
            return drivable and moved_m > 4 * still_m + _SAME_PLACE_M / 2
    return False


@subroutine
def _is_jump(position: Floats, time_ms: Ints, first: int, second: int) -> bool:
    """Whether two fixes lie further apart than a vehicle can drive in the time between them."""
    reach_m = _MIN_JUMP_M + MAX_SPEED_MPS * (time_ms[second] - time_ms[first]) / 1000
    return bool(_apart_m(position, first, second) > reach_m)


@subroutine
def _apart_m(position: Floats, first: int, second: int) -> float:
    east, north = position[second, 0] - position[first, 0], position[second, 1] - position[first, 1]
    return float(np.hypot(east, north))
