"""How each period of the week runs against what was expected of it."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.model.calendar import DAY_PERIODS

_ANY_DAY = 0.03  # the weight of a reading on a day of the other kind


class PeriodSmoothing(NamedTuple):
    prior: float  # in the unit of the sums
    width: float  # of a Gaussian in the time of day, in periods
    kindred_day: float  # the weight of Friday for the other working days, and Saturday for Sunday

    def weights(self) -> Floats:
        """``(PERIODS, PERIODS)``."""
        apart = abs(np.subtract.outer(np.arange(DAY_PERIODS), np.arange(DAY_PERIODS)))
        near = np.exp(-0.5 * (np.minimum(apart, DAY_PERIODS - apart) / self.width) ** 2)
        days = np.kron(np.eye(2), [[1, self.kindred_day], [self.kindred_day, 1]]) + _ANY_DAY
        return np.kron(days, np.where(near > 1e-6, near, 0)).astype(np.float32)


def period_ratios(seen: Floats, due: Floats, smoothing: PeriodSmoothing) -> Floats:
    """Ratios of sums ``(groups, PERIODS)``, each borrowing from nearby periods and shrunk to 1."""
    weights = smoothing.weights()
    seen, due = (np.ascontiguousarray(s) @ weights + smoothing.prior for s in (seen, due))
    return np.asarray(seen / due)
