"""Each segment's mean time by period. Red lights skew a time, so only means add up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.calendar import DAY_PERIODS
from roadmirror.model.profiles import LOG_FLOOR, LOG_UNIT, unpacked
from roadmirror.vector_math import exp


@dataclass(frozen=True, eq=False)
class Means:
    table: Ints  # uint16 of shape (PERIODS, N): log times, packed as the profiles' are
    visits: Ints  # the readings of the history behind each segment
    # A fleet leaves too few readings for quantiles by time of day. The profile of such a segment
    # holds ratios to its mean, and the mean gives the day's shape.
    scale_profile: Bools

    def through_the_week(self) -> Floats:
        """``(N, 3)``: each segment's least, middle and most seconds."""
        steps = self.table.min(axis=0), self.table.mean(axis=0), self.table.max(axis=0)
        return np.exp(unpacked(np.column_stack(steps)))

    def at(self, segments: Ints, periods: Floats) -> Floats:
        """Seconds, interpolated between the middles of the periods."""
        rows = np.array(segments, np.int32)
        return _means_at(self.read_only, rows, np.full(len(rows), periods, np.float32))

    @cached_property
    def read_only(self) -> Ints:
        """The table as kernels take it: mapped or not, of one type."""
        table = np.asarray(self.table).view()
        table.flags.writeable = False
        return table


@borrowing
def mean_at(table: Ints, segment: int, period: np.float32) -> np.float32:
    day_starts = int(period) // DAY_PERIODS * DAY_PERIODS
    of_day = min(max(float(period) - day_starts - 0.5, 0.0), DAY_PERIODS - 1.001)
    before, share = day_starts + int(of_day), np.float32(of_day - int(of_day))
    early, late = np.float32(table[before, segment]), np.float32(table[before + 1, segment])
    return exp(LOG_FLOOR + LOG_UNIT * (early + share * (late - early)))


@kernel
def _means_at(table: Ints, segments: Ints, periods: Floats) -> Floats:
    seconds = np.empty(len(segments), np.float32)
    for row, segment in enumerate(segments):
        seconds[row] = mean_at(table, segment, periods[row])
    return seconds
