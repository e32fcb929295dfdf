"""Typical times as a product of ratios, each shrunk to 1: coarse groups first, then finer ones.

A ratio is (Σ seconds + prior) / (Σ expected + prior), with the prior in seconds. So a seldom-driven
segment keeps what the road prior, its class and its block say, and a busy one says its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.periods import PeriodSmoothing, period_ratios, swing_ratios
from roadmirror.calibration.traversals import Traversals
from roadmirror.compiled import borrowing, kernel
from roadmirror.cores import runs_of
from roadmirror.model.calendar import PERIODS
from roadmirror.model.model import Model
from roadmirror.model.profiles import packed

# Each prior is the seconds of driving at which a group's own ratio counts half.
_CITY_PRIOR_S, CLASS_PRIOR_S, _BLOCK_PRIOR_S, _SEGMENT_PRIOR_S = 100, 1000, 300, 60
_RESCALED_PRIOR_S = 100  # of a segment, once the times of day are fitted
_TURN_KIND_PRIOR_S, _BEFORE_TURN_PRIOR_S, _AFTER_TURN_PRIOR_S = 1000, 50, 80

# How each group's times of day are smoothed, and the prior of its swing with the rush hours.
_CITY_PERIODS = PeriodSmoothing(prior=200, width=0.7, kindred_day=0.2), None
_DISTRICT_PERIODS = PeriodSmoothing(prior=1800, width=1.2, kindred_day=0.4, any_day=0.08), 30
_BLOCK_PERIODS = PeriodSmoothing(prior=1300, width=1.5, kindred_day=0.5, any_day=0.08), 30
_SEGMENT_PERIODS = PeriodSmoothing(prior=260, width=2, kindred_day=0.7, any_day=0.08), 10
_SENSOR_PERIODS = PeriodSmoothing(prior=1500, width=0.7, kindred_day=0.3), None
_LEAST_SENSOR_ROWS = 100

# In a first, rough fit, a time counts up to so many times the expected one, plus some seconds.
_ROUGH_RATIO, _ROUGH_EXTRA_S = np.float32(5), np.float32(60)
_MOST_EXACT_SUMS = 1_000_000  # Few groups have long sums, which need float64. Many need the memory.
_GROUPS_AT_A_TIME = 1000

_Groupings = Sequence[tuple[Ints, float]]  # each segment's or turn's group, and the prior


class _Groups(NamedTuple):
    """Row r of a history is in the group ``group[key[r - lag]]``. A key of -1 is the last."""

    key: Ints  # (rows,): a segment or a turn
    group: Ints  # by key, int32
    lag: int = 0
    periods: int = 1  # or ``PERIODS``, if each period of a group has a ratio of its own


class _Rows(NamedTuple):
    """A history's rows. Each is expected to take its segment's level, times its own factor."""

    segment: Ints
    period: Ints
    factor: Floats
    level: Floats  # (N,)


class Product:
    """The ratios that have been fitted so far to the ``used`` rows of a history."""

    def __init__(self, model: Model, traversals: Traversals, used: Bools, start_s: Floats) -> None:
        self._areas, self._traversals, self._used = model.areas, traversals, used
        self.level, self.turns = start_s.astype(np.float32), model.turns
        self._by_period: list[tuple[Ints, Floats]] = []  # groups, and their ``(PERIODS, groups)``
        self._without_turns = np.ones(len(used), np.float32)  # the rows' factors before those came
        self._rows = _Rows(
            traversals.rows.segment, traversals.period, self._without_turns, self.level
        )

    def fit(self, seconds: Floats, *, cap: bool) -> None:
        """Fit the all-day ratios, then the times of day, then the turns, each on top of the last.

        With ``cap``, a time counts only up to a few times what is expected so far.
        """
        areas, own = self._areas, np.arange(len(self.level))
        all_day = [
            (areas.city, _CITY_PRIOR_S),
            (areas.road_class, CLASS_PRIOR_S),
            (areas.block, _BLOCK_PRIOR_S),
            (own, _SEGMENT_PRIOR_S),
        ]
        # A cap follows what is expected, so it is then set anew for each of the groupings.
        for groupings in [[each] for each in all_day] if cap else [all_day]:
            self.scale(seconds, groupings, cap=cap)
        self._fit_periods(seconds, cap)
        self.scale(seconds, [(own, _RESCALED_PRIOR_S)], cap=cap)
        self._fit_turns(seconds, cap)

    def scale(
        self, seconds: Floats, groupings: _Groupings, among: Bools | None = None, cap: bool = False
    ) -> None:
        """Scale groups of segments to the seconds taken in all the used rows, or in some."""
        each = _Groups(self._rows.segment, np.arange(len(self.level), dtype=np.int32))
        self.level *= _nested_ratios(self._sums(each, seconds, cap, among)[0], groupings)

    def _fit_periods(self, seconds: Floats, cap: bool) -> None:
        areas, segment, size = self._areas, self._rows.segment, len(self.level)
        # Only the segments that were driven get a row of ratios of their own.
        # Those that a sensor reads all day get a second row, which follows their sharp peaks.
        is_read = self._used & (self._traversals.rows.vehicle == 0)
        driven, busy = (
            np.cumsum(some) * some
            for some in (
                count_rows(segment, self._used, size) > 0,
                count_rows(segment, is_read, size) > _LEAST_SENSOR_ROWS,
            )
        )
        for group, (smoothing, swing_prior_s) in (
            (areas.city, _CITY_PERIODS),
            (areas.district, _DISTRICT_PERIODS),
            (areas.block, _BLOCK_PERIODS),
            (driven, _SEGMENT_PERIODS),
            (busy, _SENSOR_PERIODS),
        ):
            if group is busy and not busy.any():
                continue
            groups = _Groups(segment, group.astype(np.int32), periods=PERIODS)
            sums = self._sums(groups, seconds, cap)
            ratios: Floats = np.empty(sums.shape[:2], np.float32)
            for run in runs_of(ratios.shape[1], _GROUPS_AT_A_TIME):
                seen, expected = np.ascontiguousarray(sums[:, run].T)
                swing: Floats = np.ones(1, np.float32)
                if swing_prior_s:
                    swing = swing_ratios(seen, expected, self._by_period[0][1][:, 0], swing_prior_s)
                ratios[:, run] = (swing * period_ratios(seen, expected * swing, smoothing)).T
            if group is busy:  # Its first group holds all the other segments.
                ratios[:, 0] = 1
            _multiply(self._rows, groups, ratios)
            self._by_period.append((groups.group, ratios))

    def _fit_turns(self, seconds: Floats, cap: bool) -> None:
        """An unknown turn, -1, lands on a last row that keeps the factor 1."""
        turn, count, factors = self._traversals.turn, len(self.turns.pairs), []
        kind = np.append(self.turns.kind + 4 * self._areas.city[self.turns.pairs[:, 0]], 8)
        each = np.arange(count + 1, dtype=np.int32)
        self._rows = self._rows._replace(factor=self._without_turns.copy())
        for lag, prior_s in enumerate((_BEFORE_TURN_PRIOR_S, _AFTER_TURN_PRIOR_S)):
            groups = _Groups(turn, each, lag)
            sums = self._sums(groups, seconds, cap)[0]
            sums[-1] = 0
            factor = _nested_ratios(sums, [(kind, _TURN_KIND_PRIOR_S), (each, prior_s)])
            _multiply(self._rows, groups, factor[None])
            factors.append(factor[:-1])
        visits = count_rows(turn, self._used, count + 1)[:-1]
        self.turns = replace(self.turns, before=factors[0], after=factors[1], visits=visits)

    def _sums(
        self, groups: _Groups, seconds: Floats, cap: bool, among: Bools | None = None
    ) -> Floats:
        """``(periods, groups, 2)``: the seconds that the rows took, and those expected of them."""
        shape = groups.periods, groups.group.max() + 1, 2
        is_large = shape[0] * shape[1] > _MOST_EXACT_SUMS
        sums: Floats = np.zeros(shape, np.float32) if is_large else np.zeros(shape)
        used = self._used if among is None else self._used & among
        _add_up(self._rows, groups, used, seconds, cap, sums)
        return sums.astype(np.float32, copy=False)

    def usual_s(self, rows: Ints) -> Floats:
        """The mean seconds of some rows' segments in their periods, without the turns."""
        return _seconds_of(self._rows._replace(factor=self._without_turns), rows)

    def expected_s(self) -> Floats:
        """The seconds expected of every row, with the turns at both ends of its segment."""
        return _seconds_of(self._rows, np.arange(len(self._used), dtype=np.int32))

    def table(self) -> Ints:
        """``(PERIODS, N)``: the packed log means."""
        table = np.empty((PERIODS, len(self.level)), np.uint16)
        for period in range(PERIODS):
            ratios = [ratios[period].take(group) for group, ratios in self._by_period]
            table[period] = packed(np.log(self.level * np.prod(ratios, axis=0)))
        return table


def _nested_ratios(sums: Floats, groupings: _Groupings) -> Floats:
    """For rows of seconds taken and expected: the product of their groups' ratios, each in turn."""
    (seen, expected), product = sums.T, np.ones(len(sums), np.float32)
    for group, prior_s in groupings:
        taken_s, expected_s = (np.bincount(group, each) for each in (seen, product * expected))
        product *= ((taken_s + prior_s) / (expected_s + prior_s))[group]
    return product


@kernel
def count_rows(key: Ints, used: Bools, size: int) -> Ints:
    """How many of the used rows have each key, ``(size,)``. A key of -1 is the last."""
    counts = np.zeros(size, np.int32)
    for row, at in enumerate(key):
        counts[at] += used[row]
    return counts


@kernel
def _add_up(
    rows: _Rows, groups: _Groups, used: Bools, seconds: Floats, cap: bool, sums: Floats
) -> None:
    """The loop of ``Product._sums``."""
    for row in range(len(used)):
        if used[row]:
            expected_s = rows.level[np.uint32(rows.segment[row])] * rows.factor[row]
            most_s = _ROUGH_RATIO * expected_s + _ROUGH_EXTRA_S
            period, group = _cell(rows, groups, row)
            sums[period, group, 0] += min(seconds[row], most_s) if cap else seconds[row]
            sums[period, group, 1] += expected_s


@kernel
def _multiply(rows: _Rows, groups: _Groups, ratios: Floats) -> None:
    """Multiply each row's factor by its ratio among ``(periods, groups)``."""
    for row in range(len(rows.factor)):
        rows.factor[row] *= ratios[_cell(rows, groups, row)]


@borrowing
def _cell(rows: _Rows, groups: _Groups, row: int) -> tuple[np.uint32, np.uint32]:
    """A row's period, or 0 if periods are not told apart, and its group."""
    period = rows.period[row] if groups.periods > 1 else 0
    return np.uint32(period), np.uint32(groups.group[groups.key[row - groups.lag]])


@kernel
def _seconds_of(rows: _Rows, some: Ints) -> Floats:
    """The seconds that are expected of the rows numbered in ``some``."""
    seconds = np.empty(len(some), np.float32)
    for at, row in enumerate(some):
        seconds[at] = rows.level[rows.segment[row]] * rows.factor[row]
    return seconds
