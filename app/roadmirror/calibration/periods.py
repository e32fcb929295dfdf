"""How each period of the week runs against what was expected of it."""

from functools import cache
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.model.calendar import DAY_PERIODS


class PeriodSmoothing(NamedTuple):
    """How much a period borrows from the others."""

    prior: float  # the seconds of driving at which a period's own ratio counts half
    width: float  # of a Gaussian in the time of day, in periods
    kindred_day: float  # the weight of Friday for the other working days, and Saturday for Sunday
    any_day: float = 0.03  # the weight of a day of the other kind

    @cache  # noqa: B019 (there are only a few, and they are constants)
    def weights(self) -> Floats:
        """``(PERIODS, PERIODS)``: what the rows of one period count for in another."""
        apart = abs(np.subtract.outer(np.arange(DAY_PERIODS), np.arange(DAY_PERIODS)))
        near = np.exp(-0.5 * (np.minimum(apart, DAY_PERIODS - apart) / self.width) ** 2)
        days = np.kron(np.eye(2), [[1, self.kindred_day], [self.kindred_day, 1]]) + self.any_day
        return np.kron(days, np.where(near > 1e-6, near, 0)).astype(np.float32)


def period_ratios(seen: Floats, expected: Floats, smoothing: PeriodSmoothing) -> Floats:
    """Ratios of sums ``(groups, PERIODS)``, each borrowing from nearby periods and shrunk to 1."""
    weights = smoothing.weights()
    seen, expected = (np.ascontiguousarray(s) @ weights + smoothing.prior for s in (seen, expected))
    return np.asarray(seen / expected)


def swing_ratios(seen: Floats, expected: Floats, city: Floats, prior: float) -> Floats:
    """Ratios for how much more or less than the city each group swings with the rush hours.

    That is one number a group, which far fewer readings can tell than its every period.
    """
    total = expected.sum(axis=1, keepdims=True) + 1e-6
    swing = np.log(city) - (expected @ np.log(city))[:, None] / total
    excess = seen - expected * (seen.sum(axis=1, keepdims=True) + 1e-6) / total
    slope = (excess * swing).sum(axis=1) / ((expected * swing**2).sum(axis=1) + prior)
    return np.asarray(np.maximum(1 + slope[:, None] * swing, 0.3))
