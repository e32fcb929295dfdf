"""Fits what each segment has of its own, one part of the network at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.geography import SegmentPriors
from roadmirror.calibration.history import HistorySource, Job, Progress
from roadmirror.calibration.periods import PeriodSmoothing, period_ratios
from roadmirror.calibration.sensors import correlation
from roadmirror.calibration.sensors.folds import Days, Folded, normal_scores
from roadmirror.calibration.sensors.quantiles import Profiler
from roadmirror.model.calendar import DAY_PERIODS, DAY_PHASES, DAY_STARTS_H, FIRST_DAY_OFF, PERIODS
from roadmirror.model.memory import Encoded
from roadmirror.model.profiles import CELLS, KNOTS, LOW, PHASES_PER_CELL, Profiles, mean_of, packed
from roadmirror.observations.batch import Observations

_BY_READINGS = PeriodSmoothing(prior=10, width=1.0, kindred_day=0.1)
_MOST_RATIO = 10  # of one reading to the mean


class Fitted(NamedTuple):
    profiles: Profiles
    means: Ints  # packed, (PERIODS, N)
    free_flow: Floats  # in log time
    own_moments: Floats  # by segment, for its persistence
    pair_moments: Floats  # by candidate pair


def fit_segments(
    history: HistorySource,
    parts: list[Ints],
    profiler: Profiler,
    pairs: Ints,
    days: Days,
    lags: int,
    progress: Progress,
) -> Fitted:
    """A part takes the pairs that start in it, and so also reads the segments on its border."""
    size = len(profiler.priors.free_flow)
    part_of, place = np.empty(size, np.int32), np.empty(size, np.int32)
    for number, part in enumerate(parts):
        part_of[part] = number
    owner = part_of[pairs[:, 0]]
    owned = np.split(
        np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner, minlength=len(parts)))[:-1]
    )
    jobs = []
    for part, rows in zip(parts, owned, strict=True):
        segments = np.concatenate([part, np.setdiff1d(pairs[rows, 1], part)])
        place[segments] = np.arange(len(segments))
        local = Profiler(profiler.priors.take(segments), profiler.delays, profiler.smoothing)
        jobs.append(Job(segments, partial(_fit_part, local, place[pairs[rows]], days, lags)))

    whole = Fitted(
        Profiles(np.empty((CELLS, size, KNOTS), np.uint16)),
        np.empty((PERIODS, size), np.uint16),
        np.empty(size, np.float32),
        np.empty((size, 4), np.float32),
        np.empty((len(pairs), 4), np.float32),
    )
    for done, (part, rows, fitted) in enumerate(zip(parts, owned, history.run(jobs), strict=True)):
        whole.profiles.table[:, part] = fitted.profiles.table[:, : len(part)]
        whole.means[:, part] = fitted.means[:, : len(part)]
        whole.free_flow[part] = fitted.free_flow[: len(part)]
        whole.own_moments[part] = fitted.own_moments[: len(part)]
        whole.pair_moments[rows] = fitted.pair_moments
        progress("Fitting profiles and correlations", (done + 1) / len(parts))
    return whole


def _fit_part(
    profiler: Profiler, pairs: Ints, days: Days, lags: int, observations: Observations
) -> Fitted:
    folded, size = Folded.of(observations, days), len(profiler.priors.free_flow)
    scores = normal_scores(Encoded.of(folded.readings, folded.knots(profiler)))
    own, between = (
        correlation.moments(folded.readings, scores, some, size, lags)[0]
        for some in (correlation.self_pairs(size), pairs)
    )
    profiles = folded.profiles(profiler)
    return Fitted(
        profiles, _means(folded, profiles), free_flow(profiler.priors, profiles), own, between
    )


def _means(folded: Folded, profiles: Profiles) -> Ints:
    """The profile's mean, times a ratio for what it leaves out: its tail, and the day's type."""
    segments, readings = np.arange(profiles.table.shape[1]), folded.readings
    day_type, of_day = np.divmod(np.arange(PERIODS), DAY_PERIODS)
    middle = ((of_day + 0.5 + 2 * DAY_STARTS_H) * PHASES_PER_CELL).astype(int) % DAY_PHASES
    phases, of_period = np.unique(
        middle + DAY_PHASES * (day_type >= FIRST_DAY_OFF), return_inverse=True
    )
    table = np.array([mean_of(profiles.knots(segments, phase)) for phase in phases])[of_period].T
    cell = readings.segment * PERIODS + folded.days.calendar.periods(readings.slot).astype(np.int32)
    ratio = np.minimum(np.exp(readings.log_time) / table.ravel()[cell], _MOST_RATIO)
    seen, due = (1.0 * np.bincount(cell, x, table.size).reshape(table.shape) for x in (ratio, None))
    return packed(np.log(table * period_ratios(seen, due, _BY_READINGS)).T)


def free_flow(priors: SegmentPriors, profiles: Profiles) -> Floats:
    """The network's own figure, or else a fast vehicle's time (10%) at a quiet hour (25%)."""
    measured = np.quantile(profiles.log_times(LOW), 0.25, axis=0)
    return np.where(priors.free_flow_given, priors.free_flow, measured).astype(np.float32)
