"""Each segment's mean time by period. Red lights skew a time, so only means add up."""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.model.calendar import DAY_PERIODS
from roadmirror.model.profiles import unpacked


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
        day_type, of_day = np.divmod(periods, DAY_PERIODS)
        position = day_type * DAY_PERIODS + np.clip(of_day - 0.5, 0, DAY_PERIODS - 1.001)
        before, table = position.astype(np.intp), np.asarray(self.table)
        early, late = unpacked(table[before, segments]), unpacked(table[before + 1, segments])
        return np.asarray(np.exp(early + position % 1 * (late - early)))
