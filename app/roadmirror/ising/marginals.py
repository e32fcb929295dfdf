"""The distribution of one variable, as its sorted sample."""

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats
from roadmirror.ising.encoding import Encoding, encode

# A variable that never leaves one side of its median still gets a finite field.
_LEAST_PRIOR = 1e-3


class Marginal:
    """An empirical cdf, and the two laws ``F⁰`` and ``F¹`` into which an encoding splits it."""

    def __init__(self, values: Floats, encoding: Encoding) -> None:
        self._sorted = np.sort(values)
        beliefs = encode(self.rank(self._sorted), encoding)
        self.prior = float(np.clip(beliefs.mean(), _LEAST_PRIOR, 1 - _LEAST_PRIOR))
        self._state_means = [
            np.average(self._sorted, weights=weights if weights.any() else None)
            for weights in (1 - beliefs, beliefs)
        ]

    def rank(self, values: Floats) -> Floats:
        """``F(x)``, with ties at the middle of their run so that ranks average 1/2."""
        below = np.searchsorted(self._sorted, values, "left")
        up_to = np.searchsorted(self._sorted, values, "right")
        return np.where(np.isnan(values), np.nan, (below + up_to) / (2 * len(self._sorted)))

    def quantile(self, rank: ArrayLike) -> Floats:
        """``F⁻¹``, linear between the values of the sample."""
        count = len(self._sorted)
        position = np.asarray(rank, np.float64) * count - 0.5
        return np.asarray(np.interp(position, np.arange(count), self._sorted))

    def posterior_mean(self, belief: Floats) -> Floats:
        """The Bayesian decoder under L2 loss: ``b E[X | σ = 1] + (1 - b) E[X | σ = 0]``."""
        low, high = self._state_means
        return np.asarray(low + belief * (high - low))
