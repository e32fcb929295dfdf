"""Deals a history's days into folds, so that each day meets typical times that lack it.

Against typical times that hold it, a day looks more usual than a live one will. Live evidence
would then look useless, and the intervals would come out narrow.
"""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Bools, Ints
from roadmirror.calibration.traversals import Traversals
from roadmirror.model.calendar import DAY_PERIODS, PERIODS

_MOST_FOLDS = 4  # besides the held-out days
_HELD_OUT_SHARE = 0.08  # of the rows, at least
_MOST_IN_A_DAY = 0.6  # of the rows, if the other days are to stand in for that day
_LEAST_KNOWN_SHARE, _LEAST_FAIR_SHARE = 0.15, 0.3


@dataclass(frozen=True, eq=False)
class Folds:
    """The arrays have an item for each row. A history too short or too uneven has no folds."""

    count: int
    fold: Ints
    held_out: Bools  # the last days, which are the last fold, and on which the model is scored
    fair: Bools  # the other folds know this hour, on working days or on days off as this day is
    exact: Bools  # they know it on this very type of day

    @classmethod
    def of(cls, traversals: Traversals) -> "Folds":
        day = traversals.day - traversals.day.min()
        rows_by_day = np.bincount(day)
        cut = np.flatnonzero(rows_by_day[::-1].cumsum()[::-1] >= _HELD_OUT_SHARE * len(day))[-1]
        held_out = (day >= cut) & _can_be_folded(rows_by_day[:cut])
        number = np.cumsum(rows_by_day > 0)[day] - 1
        count = min(int(number[~held_out].max()) + 1, _MOST_FOLDS)
        fold = np.where(held_out, count, number % count).astype(np.int8)

        day_type, hour = np.divmod(traversals.period // 2, DAY_PERIODS // 2)
        exact = _known_elsewhere(traversals.period // 2, fold)
        fair = _known_elsewhere(day_type // 2 * DAY_PERIODS // 2 + hour, fold)
        if not _can_be_folded(rows_by_day) or fair.mean() < _LEAST_FAIR_SHARE:
            return cls(0, 0 * fold, held_out & False, fair | True, fair | True)
        return cls(count + int(held_out.any()), fold, held_out, fair, exact)


def _can_be_folded(rows_by_day: Ints) -> bool:
    """Whether no day holds most of the rows.

    If one did, it would meet typical times of only a few hours, and the corrections would learn
    to make up for errors that the final model does not have.
    """
    return bool(0 < rows_by_day.max(initial=0) <= _MOST_IN_A_DAY * rows_by_day.sum())


def _known_elsewhere(hour: Ints, fold: Ints) -> Bools:
    """Whether the other folds have enough rows in each row's hour of the week.

    The only Saturday of a history meets typical times that know no Saturday. Its trips would
    teach a correction that the final typical times, which do know it, have already made.
    """
    cell = fold.astype(np.int16) * PERIODS + hour
    rows = np.bincount(cell, minlength=(int(fold.max()) + 1) * PERIODS).reshape(-1, PERIODS)
    return np.asarray((rows <= (1 - _LEAST_KNOWN_SHARE) * rows.sum(axis=0)).ravel()[cell])
