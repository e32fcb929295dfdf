"""From the sum of a path's legs to the median and the interval of the whole trip."""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.model.perceptron import Perceptron

MOST_CORRECTION = 0.3  # in log time
MIDDLE, FIRST, LAST = range(3)


@dataclass(frozen=True, eq=False)
class TripFactors:
    """What turns a leg's mean into its share of a trip's median.

    A mean holds the rare long waits that most trips escape. Besides, the time between two fixes
    was shared out by speed limits, and only whole trips show where it was really spent.
    """

    segment: Floats  # (N, 3): for any leg, and further for a trip's first and for its last
    turn: Floats  # by row of the model's turns, on the leg before the turn
    week_s: Floats  # (N, 3): the segment's least, middle and most seconds through the week


@dataclass(frozen=True, eq=False)
class TripModel:
    """The perceptron's outputs are a correction of the sum, and the interval's reach either way."""

    factors: TripFactors
    limits: Floats  # (2, features): inputs are held within what training saw
    perceptron: Perceptron
    # For a trip that is known by its ends only, since drivers find other ways than the best: a
    # weight for each input and for 1 give the log of a factor; the last two widen the interval.
    detour: Floats

    def __call__(self, sum_s: Floats, features: Floats, *, by_ends: bool = False) -> Floats:
        """The 10%, 50% and 90% points in seconds, ``(3, trips)``."""
        inputs = standardised(features, self.limits)
        points = trip_points(sum_s, self.perceptron(inputs))
        if by_ends:
            constant, down, up = self.detour[-3:]
            longer = np.clip(inputs @ self.detour[:-3] + constant, 0, MOST_CORRECTION)
            points *= np.exp(longer + np.array([[-down], [0], [up]]))
        return points


def standardised(features: Floats, limits: Floats) -> Floats:
    low, high = limits
    share = (features.clip(low, high) - (low + high) / 2) / np.maximum(high - low, 1e-6)
    return np.asarray(4 * share, np.float32)


def trip_points(sum_s: Floats, outputs: Floats) -> Floats:
    """With all outputs zero, the interval is that of taxis in a city with traffic lights."""
    median_s = sum_s * np.exp(MOST_CORRECTION * np.tanh(outputs[:, 0]))
    reach = np.minimum(3.3 * np.sqrt(1 / np.maximum(sum_s, 1) + 1 / 1300), 0.7)
    down, up = reach * np.exp(outputs[:, 1:].T.clip(-4, 2))
    return np.array([median_s * np.exp(-down), median_s, median_s * np.exp(up)])
