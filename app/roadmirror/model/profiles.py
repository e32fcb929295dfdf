"""Each segment's distribution of travel times: the paper's F and F⁻¹.

A distribution is held as *knots*: the log travel times whose ranks have evenly spaced log-odds.
"""

import mmap
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.calendar import DAY_PHASES, PHASES

KNOTS = 15
FASTEST, LOW, MEDIAN, HIGH, SLOWEST = 0, 3, 7, 11, 14  # the knots at 2, 10, 50, 90 and 98%
KNOT_STEP = np.float32(np.log(9) / (HIGH - MEDIAN))  # in log-odds
_KNOTS_A_LOG_ODDS = np.float32(1 / KNOT_STEP)
KNOT_LEVELS = expit((np.arange(KNOTS) - MEDIAN) * float(KNOT_STEP))
# The share of the distribution that each knot stands for.
KNOT_SHARES = np.diff(np.r_[0, (KNOT_LEVELS[:-1] + KNOT_LEVELS[1:]) / 2, 1]).astype(np.float32)

# A *cell* is a half hour of a working day or a day off. Knots are interpolated between cells.
CELLS = 96
PHASES_PER_CELL = PHASES // CELLS
_DAY_CELLS = CELLS // 2

# 16 bits span 0.01 s to 10^6 s in steps of 0.03%.
LOG_FLOOR = np.float32(np.log(0.01))
LOG_UNIT = np.float32(np.log(1e8) / 65535)
_TIED = LOG_UNIT  # a time this close to a knot equals it


@dataclass(frozen=True, eq=False)
class Profiles:
    """The distributions. Most segments have one shape for all hours, which their mean scales.

    A segment that a sensor reads all day has enough rows for knots by time of day. Its shape is
    then relative to its median.

    Attributes:
        shape: ``(N, KNOTS)`` float32, the log ratios of a segment's times to its mean.
        timed: ``(M,)``, the sorted segments that have knots by time of day.
        table: ``(CELLS, M, KNOTS)`` uint16, their packed knots. Cells come first, so that a cycle
            touches only two stretches of a memory-mapped table.
    """

    shape: Floats
    timed: Ints
    table: Ints

    @classmethod
    def of_shape(cls, shape: Floats) -> "Profiles":
        no_table = np.empty((CELLS, 0, KNOTS), np.uint16)
        return cls(np.ascontiguousarray(shape, np.float32), np.empty(0, np.int32), no_table)

    @cached_property
    def row(self) -> Ints:
        """Each segment's row of the table, or -1."""
        row = np.full(len(self.shape), -1, np.int32)
        row[self.timed] = np.arange(len(self.timed))
        return row

    @cached_property
    def spread(self) -> Floats:
        """Each segment's standard deviation in log time, as its 10% and 90% points give it."""
        return np.asarray((self.shape[:, HIGH] - self.shape[:, LOW]) / 2.56 + 0.005, np.float32)

    def knots(self, segments: Ints, phases: ArrayLike, mean_s: Floats) -> Floats:
        """``(len(segments), KNOTS)`` log travel times, at one phase or at one for each row."""
        when = np.full(len(segments), phases, np.int32)
        rows = np.array(segments, np.int32)
        return knots_at(self.shape, self.row, read_only(self.table), rows, when, np.log(mean_s))


def packed(log_time: Floats) -> Ints:
    """Log seconds as 16-bit steps."""
    steps = np.rint((log_time - LOG_FLOOR) / LOG_UNIT).clip(0, 65535)
    return np.ascontiguousarray(steps, np.uint16)


def unpacked(steps: np.ndarray) -> Floats:
    return LOG_FLOOR + LOG_UNIT * steps.astype(np.float32)


def read_only(table: Ints) -> Ints:
    """Give a table in memory the type of a mapped one, so that a kernel is compiled once."""
    view = np.asarray(table).view()
    view.flags.writeable = False
    return view


def release(table: Ints) -> None:
    """Hand a mapped table's pages back to the system, so that a day's cells do not pile up."""
    mapped: object = table.base
    if isinstance(mapped, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        mapped.madvise(mmap.MADV_DONTNEED)


def mean_of(knots: Floats) -> Floats:
    """The mean of each row's distribution, in seconds."""
    return np.asarray(np.exp(knots) @ KNOT_SHARES)


@kernel
def knots_at(
    shape: Floats, row_of: Ints, table: Ints, segments: Ints, phases: Ints, log_mean: Floats
) -> Floats:
    """Return ``(segments, KNOTS)`` in log seconds: each segment's profile at its own phase.

    The first three arrays are ``Profiles.shape``, ``row`` and ``table``, and the last three have a
    row for each segment asked. A segment in the table is interpolated between two cells. Any other
    has its shape shifted by ``log_mean``.
    """
    knots = np.empty((len(segments), KNOTS), np.float32)
    for at in range(len(segments)):
        segment = np.uint32(segments[at])
        row = row_of[segment]
        if row < 0:
            for knot in range(KNOTS):
                knots[at, knot] = shape[segment, knot] + log_mean[at]
            continue
        day_type, of_day = divmod(phases[at], DAY_PHASES)
        position = (of_day + 0.5) / PHASES_PER_CELL - 0.5 + _DAY_CELLS
        share = np.float32(position - int(position))
        before = day_type * _DAY_CELLS + int(position) % _DAY_CELLS
        after = day_type * _DAY_CELLS + (int(position) + 1) % _DAY_CELLS
        for knot in range(KNOTS):
            early, late = np.float32(table[before, row, knot]), np.float32(table[after, row, knot])
            knots[at, knot] = LOG_FLOOR + LOG_UNIT * (early + share * (late - early))
    return knots


@borrowing
def score_of(knots: Floats, row: int, log_time: np.float32) -> np.float32:
    """The *score* of a time: the log-odds of its rank F(x) in one row of knots.

    Ties take their middle rank. A time beyond the outer knots counts as one step past them.
    """
    below = not_above = 0
    for knot in range(KNOTS):
        below += knots[row, knot] < log_time - _TIED
        not_above += knots[row, knot] <= log_time + _TIED
    if below < not_above:
        position = (below + not_above - 1) / 2
    elif 0 < below < KNOTS:
        left, right = knots[row, below - 1], knots[row, below]
        position = below - 1 + (log_time - left) / (right - left)
    else:
        position = KNOTS if below else -1
    return np.float32((position - MEDIAN) * KNOT_STEP)


@borrowing
def quantile_of(knots: Floats, row: int, score: np.float32) -> np.float32:
    """F⁻¹ in one row of knots: the log time that has this score."""
    position = min(
        max(score * _KNOTS_A_LOG_ODDS + np.float32(MEDIAN), np.float32(0)), np.float32(SLOWEST)
    )
    left = min(np.int32(position), np.int32(SLOWEST - 1))
    rise = knots[row, left + 1] - knots[row, left]
    return np.float32(knots[row, left] + (position - np.float32(left)) * rise)


@kernel
def encode(knots: Floats, log_time: Floats) -> Floats:
    """The score of each log time, ``(rows,)``, in its own row of ``(rows, KNOTS)`` knots."""
    scores = np.empty(len(knots), np.float32)
    for row in range(len(knots)):
        scores[row] = score_of(knots, row, np.float32(log_time[row]))
    return scores


@kernel
def decode(knots: Floats, scores: Floats) -> Floats:
    """The log time of each score, ``(rows,)``, in its own row of ``(rows, KNOTS)`` knots."""
    log_time = np.empty(len(knots), np.float32)
    for row in range(len(knots)):
        log_time[row] = quantile_of(knots, row, np.float32(scores[row]))
    return log_time
