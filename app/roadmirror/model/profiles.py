"""Each segment's distribution of travel times by time of day: the paper's F and F⁻¹.

A distribution is held as *knots*: the log travel times whose ranks have evenly spaced log-odds.
"""

import mmap
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.model.calendar import DAY_PHASES, PHASES

KNOTS = 15
LOW, MEDIAN, HIGH = 3, 7, 11  # the knots at 10%, 50% and 90%
_STEP = np.float32(np.log(9) / (HIGH - MEDIAN))
KNOT_LOG_ODDS = (np.arange(KNOTS) - MEDIAN) * float(_STEP)
KNOT_LEVELS = expit(KNOT_LOG_ODDS)
_KNOT_SHARES = np.diff(np.r_[0, (KNOT_LEVELS[:-1] + KNOT_LEVELS[1:]) / 2, 1]).astype(np.float32)

# A *cell* is a half hour of a type of day. Between the cells' middles, knots are interpolated.
CELLS = 96
PHASES_PER_CELL = PHASES // CELLS
_DAY_CELLS = CELLS // 2

# 16 bits span 0.01 s to 10^6 s in steps of 0.03%.
LOG_FLOOR = np.float32(np.log(0.01))
LOG_UNIT = np.float32(np.log(1e8) / 65535)
_TIED = LOG_UNIT  # a reading this close to a knot equals it


@dataclass(frozen=True, eq=False)
class Profiles:
    """``table`` is uint16 of shape ``(CELLS, N, KNOTS)``, or has one cell for all times.

    Cells come first, so that a cycle touches only two stretches of a memory-mapped table.
    """

    table: Ints

    @classmethod
    def of(cls, knots: Floats) -> "Profiles":
        """Pack log travel times of the table's shape."""
        return cls(packed(knots))

    def knots(self, segments: Ints, phases: ArrayLike) -> Floats:
        """``(len(segments), KNOTS)`` log travel times, at one phase or at one for each row."""
        table = np.asarray(self.table).view()
        table.flags.writeable = False  # mapped or not, one type for the kernel
        return _interpolate(
            table, np.array(segments, np.int32), np.full(len(segments), phases, np.int32)
        )

    def log_times(self, knot: int) -> Floats:
        """One knot of every cell and segment."""
        return unpacked(self.table[..., knot])


def packed(log_time: Floats) -> Ints:
    steps = np.rint((log_time - LOG_FLOOR) / LOG_UNIT).clip(0, 65535)
    return np.ascontiguousarray(steps, np.uint16)


def unpacked(steps: np.ndarray) -> Floats:
    return LOG_FLOOR + LOG_UNIT * steps.astype(np.float32)


def release(table: Ints) -> None:
    """Hand a mapped table's pages back to the system, so that a day's cells do not pile up."""
    mapped: object = table.base
    if isinstance(mapped, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        mapped.madvise(mmap.MADV_DONTNEED)


def mean_of(knots: Floats) -> Floats:
    """The mean of each row's distribution, in seconds."""
    return np.asarray(np.exp(knots) @ _KNOT_SHARES)


@kernel
def _interpolate(table: Ints, segments: Ints, phases: Ints) -> Floats:
    knots = np.empty((len(segments), KNOTS), np.float32)
    phase, before, after, share = -1, np.uint32(0), np.uint32(0), np.float32(0)
    for row in range(len(segments)):
        if phases[row] != phase and len(table) > 1:
            phase = phases[row]
            day_type, of_day = divmod(phase, DAY_PHASES)
            position = (of_day + 0.5) / PHASES_PER_CELL - 0.5 + _DAY_CELLS
            share = np.float32(position - int(position))
            before = np.uint32(day_type * _DAY_CELLS + int(position) % _DAY_CELLS)
            after = np.uint32(day_type * _DAY_CELLS + (int(position) + 1) % _DAY_CELLS)
        segment = np.uint32(segments[row])
        for knot in range(KNOTS):
            early = np.float32(table[before, segment, knot])
            late = np.float32(table[after, segment, knot])
            knots[row, knot] = LOG_FLOOR + LOG_UNIT * (early + share * (late - early))
    return knots


def encode(knots: Floats, log_time: Floats) -> Floats:
    """The log-odds of F(x), row by row. Ties take their middle rank.

    A reading beyond the outer knots counts as one step past them, which keeps it off 0 and 1.
    """
    return _encode(knots, np.array(log_time, np.float32))


def decode(knots: Floats, log_odds: Floats) -> Floats:
    """F⁻¹ of the beliefs with these log-odds, as log travel times, row by row."""
    return _decode(knots, np.array(log_odds, np.float32))


@kernel
def _encode(knots: Floats, log_time: Floats) -> Floats:
    log_odds = np.empty(len(knots), np.float32)
    for row, value in enumerate(log_time):
        below = not_above = 0
        for knot in range(KNOTS):
            below += knots[row, knot] < value - _TIED
            not_above += knots[row, knot] <= value + _TIED
        if below < not_above:
            position = (below + not_above - 1) / 2
        elif 0 < below < KNOTS:
            left, right = knots[row, below - 1], knots[row, below]
            position = below - 1 + (value - left) / (right - left)
        else:
            position = KNOTS if below else -1
        log_odds[row] = (position - MEDIAN) * _STEP
    return log_odds


@kernel
def _decode(knots: Floats, log_odds: Floats) -> Floats:
    log_time = np.empty(len(knots), np.float32)
    for row in range(len(knots)):
        position = min(max(log_odds[row] / _STEP + MEDIAN, 0), KNOTS - 1)
        left = min(int(position), KNOTS - 2)
        rise = knots[row, left + 1] - knots[row, left]
        log_time[row] = knots[row, left] + (position - left) * rise
    return log_time
