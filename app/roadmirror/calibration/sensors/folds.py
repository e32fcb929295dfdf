"""Readings split into folds of whole days, so that each is judged by profiles that lack its day.

Against profiles that hold it, a reading looks more usual than a live one will, and whatever is
fitted to such ranks is overconfident.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.sensors.quantiles import Profiler
from roadmirror.model.calendar import Calendar
from roadmirror.model.memory import Encoded
from roadmirror.model.profiles import KNOTS, Profiles
from roadmirror.observations.batch import Observations
from roadmirror.observations.slots import Readings, combine, distinct

_MOST_FOLDS = 5
HELD_OUT = 0  # the fold with the last day, on which the model is scored


@dataclass(frozen=True, eq=False)
class Days:
    """The local dates of the whole history, dealt in turn into folds."""

    calendar: Calendar
    dates: Ints  # ordinals, sorted

    @property
    def folds(self) -> int:
        return max(1, min(len(self.dates), _MOST_FOLDS))

    def fold_of(self, slots: Ints) -> Ints:
        from_last = len(self.dates) - 1 - np.searchsorted(self.dates, self.calendar.days(slots))
        return (from_last % self.folds).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Folded:
    """The readings of some segments, sorted by segment and then slot."""

    days: Days
    readings: Readings
    phase: Ints
    fold: Ints
    by_time: Ints  # the rows, sorted by segment and then travel time

    @classmethod
    def of(cls, observations: Observations, days: Days) -> "Folded":
        calendar = days.calendar
        readings = combine(distinct(observations, calendar.slot_ms), calendar.slot_ms)
        by_time = np.lexsort((readings.log_time, readings.segment))
        return cls(
            days, readings, calendar.phases(readings.slot), days.fold_of(readings.slot), by_time
        )

    def profiles(self, profiler: Profiler, without: int | None = None) -> Profiles:
        """The profiles of all folds, or of all but one."""
        rows = self.by_time if without is None else self.by_time[self.fold[self.by_time] != without]
        return profiler.fit(
            self.readings.segment[rows], self.phase[rows], self.readings.log_time[rows]
        )

    def knots(self, profiler: Profiler) -> Floats:
        """For each reading, its profile without its own fold. A lone day has no such choice."""
        knots = np.empty((len(self.fold), KNOTS), np.float32)
        for fold in range(self.days.folds):
            rows = np.flatnonzero(self.fold == fold)
            if len(rows):
                profiles = self.profiles(profiler, fold if self.days.folds > 1 else None)
                knots[rows] = profiles.knots(self.readings.segment[rows], self.phase[rows])
        return knots


def normal_scores(encoded: Encoded) -> Floats:
    return ndtri(expit(encoded.log_odds)).astype(np.float32)
