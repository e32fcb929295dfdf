"""Each segment's mean time by period. Red lights skew a time, so only means add up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.model.calendar import DAY_PERIODS
from roadmirror.model.profiles import LOG_FLOOR, LOG_UNIT, read_only, unpacked

# How far, in log time, taxis' means stray from speed limits that are scaled to their city.
ASSUMED_IGNORANCE = 0.3


@dataclass(frozen=True, eq=False)
class Means:
    """The means, and how much history stands behind them.

    Attributes:
        table: ``(PERIODS, N)`` uint16, log seconds packed as the profiles' are.
        visits: ``(N,)``, the rows of the history on each segment.
        witnesses: ``(N,)``, the different vehicles and the readings among those rows.
        period_rows: ``(PERIODS,)``, the rows of the history in each period.
        prior_s: ``(N,)``, each segment's likely mean if nobody had driven it, up to one factor.
        ignorance: The standard error, in log time, of the mean of a road that nobody drove.
    """

    table: Ints
    visits: Ints
    witnesses: Ints
    period_rows: Ints
    prior_s: Floats
    ignorance: float

    @cached_property
    def through_the_week(self) -> Floats:
        """``(N, 3)``: the least, the geometric mean and the most of each segment's mean seconds."""
        steps = self.table.min(axis=0), self.table.mean(axis=0), self.table.max(axis=0)
        return np.exp(unpacked(np.column_stack(steps)))

    def at(self, segments: Ints, periods: Floats) -> Floats:
        """Seconds, interpolated between the middles of the periods."""
        rows = np.array(segments, np.int32)
        when = np.full(len(rows), periods, np.float32)
        return np.exp(log_means_at(read_only(self.table), rows, when))


@kernel
def log_means_at(table: Ints, segments: Ints, periods: Floats) -> Floats:
    """Return each segment's mean in log seconds, at its own entry of ``periods``.

    ``table`` is ``Means.table``. A period is fractional, as ``Calendar.periods`` gives it. Means
    are interpolated between the middles of periods, but never across the end of a day.
    """
    logs = np.empty(len(segments), np.float32)
    period, before, share = np.float32(-1), 0, np.float32(0)
    for row in range(len(segments)):
        segment = np.uint32(segments[row])
        if periods[row] != period:
            period = periods[row]
            day_starts = int(period) // DAY_PERIODS * DAY_PERIODS
            of_day = min(max(float(period) - day_starts - 0.5, 0.0), DAY_PERIODS - 1.001)
            before, share = day_starts + int(of_day), np.float32(of_day - int(of_day))
        early, late = np.float32(table[before, segment]), np.float32(table[before + 1, segment])
        logs[row] = LOG_FLOOR + LOG_UNIT * (early + share * (late - early))
    return logs
