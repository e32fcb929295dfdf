"""How the delays of single vehicles become the delay that the next vehicle should expect.

A *delay* is a ratio to the usual mean, less 1. It has four parts: what mirror BP makes of the last
minutes' votes, what it makes of the last hours', and the delays of the district and of the city.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import inline, kernel
from roadmirror.vector_math import log

PARTS = ("minutes", "hours", "district", "city")
FADES_MIN = np.array([20, 120, 40, 40], np.float32)  # a vote's weight falls by e in this time
_FORECAST_FADES_MIN = 2 * FADES_MIN  # A delay outlasts the weight of any one vote for it.
JAM_FADE_MIN = 30.0

# Where no history has measured them: about what taxis show in a city with traffic lights.
ASSUMED_SIGNAL, ASSUMED_NOISE = 0.15, 0.42
ASSUMED_WEIGHTS = np.array([0.8, 0.3, 0.25, 0.2], np.float32)
# With next to no history, the areas' delays must also stand for the time of day.
WEIGHTS_ALL_DAY = np.array([0.8, 0.3, 0.6, 0.7], np.float32)
_CENTRE_ALL_DAY = -0.02


@inline
def capped(seconds: Floats, due_s: Floats) -> Floats:
    """A vehicle's delay, as far as it counts. Beyond this, only agreement with others does."""
    most_s = np.float32(2.5) * due_s + np.float32(5)
    delay: Floats = np.minimum(seconds, most_s) / due_s - np.float32(1)
    return delay


def forecast_fading(lead_min: Floats | float) -> tuple[Floats, Floats]:
    """What is left of each part, and of the trust in a jam, at one lead or at one for each row."""
    lead_min = np.minimum(lead_min, 2880, dtype=np.float32)
    parts = np.exp(-lead_min[..., None] / _FORECAST_FADES_MIN)
    return parts, np.exp(-np.minimum(lead_min / JAM_FADE_MIN, 30))


@inline
def log_factor_of(
    local: np.float32, wide: np.float32, limit: np.float32, jam: np.float32, trust: np.float32
) -> np.float32:
    """From the weighted sums of a segment's first two parts, and of its last two."""
    one, least = np.float32(1), np.float32(0.25)
    spread = min(max(log(max(one + local, least)), -limit), limit) + log(max(one + wide, least))
    return np.float32(spread + trust * max(jam - spread, np.float32(0)))


@dataclass(frozen=True, eq=False)
class DelayModel:
    """Standard deviations by segment, and the weight of each part."""

    signal: Floats  # of the delay that different vehicles share
    noise: Floats  # of one vehicle's delay
    weights: Floats
    centre: float = 0.0  # the mean capped delay in usual traffic

    @classmethod
    def assumed(cls, size: int, *, has_history: bool) -> "DelayModel":
        signal, noise = (np.full(size, sd, np.float32) for sd in (ASSUMED_SIGNAL, ASSUMED_NOISE))
        if has_history:
            return cls(signal, noise, ASSUMED_WEIGHTS)
        return cls(signal, noise, WEIGHTS_ALL_DAY, _CENTRE_ALL_DAY)


class Delays(NamedTuple):
    """What the votes say of some segments at one moment."""

    level: Floats  # the factor that a model with no history has learnt; else 1
    parts: Floats  # (rows, PARTS)
    limit: Floats  # of the log of the factor that the first two parts make
    jam: Floats  # the log of a factor that several vehicles agree on
    jam_trust: Floats  # from 0 to 1
    pin: Floats  # of the last minutes' votes
    votes: Floats  # the vehicles that drove the segment, however long ago

    @classmethod
    def none(cls, size: int) -> "Delays":
        zeros = np.zeros(size, np.float32)
        return cls(zeros + 1, np.zeros((size, len(PARTS)), np.float32), *[zeros] * 5)

    def take(self, rows: Ints | slice) -> "Delays":
        return Delays(*(column[rows] for column in self))

    def ahead(self, lead_min: Floats | float) -> "Delays":
        """The forecast, at one lead or at one for each row."""
        parts, jam = forecast_fading(lead_min)
        return self._replace(parts=self.parts * parts, jam_trust=self.jam_trust * jam)

    def log_factor(self, weights: Floats) -> Floats:
        """How much longer than ``level`` times the usual mean the next vehicle takes."""
        local, wide = (self.parts[:, two] @ weights[two] for two in (slice(0, 2), slice(2, 4)))
        return _log_factors(local, wide, self.limit, self.jam, self.jam_trust)


@kernel
def _log_factors(local: Floats, wide: Floats, limit: Floats, jam: Floats, trust: Floats) -> Floats:
    out = np.empty(len(local), np.float32)
    for at in range(len(local)):
        out[at] = log_factor_of(local[at], wide[at], limit[at], jam[at], trust[at])
    return out
