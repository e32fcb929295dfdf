"""From the sum of a path's legs to the median and the interval of the whole trip."""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.compiled import kernel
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
            _add_detour(points, inputs, self.detour)
        return points


@kernel
def _add_detour(points: Floats, inputs: Floats, detour: Floats) -> None:
    for trip in range(len(inputs)):
        longer, down, up = detour[-3], detour[-2], detour[-1]
        for column in range(inputs.shape[1]):
            longer += inputs[trip, column] * detour[column]
        longer = min(max(longer, 0), MOST_CORRECTION)
        points[0, trip] *= np.exp(longer - down)
        points[1, trip] *= np.exp(longer)
        points[2, trip] *= np.exp(longer + up)


@kernel
def standardised(features: Floats, limits: Floats) -> Floats:
    inputs = np.empty(features.shape, np.float32)
    for trip in range(len(features)):
        for column in range(features.shape[1]):
            low, high = limits[0, column], limits[1, column]
            held = min(max(features[trip, column], low), high)
            inputs[trip, column] = 4 * (held - (low + high) / 2) / max(high - low, 1e-6)
    return inputs


@kernel
def trip_points(sum_s: Floats, outputs: Floats) -> Floats:
    """With all outputs zero, the interval is that of taxis in a city with traffic lights."""
    points = np.empty((3, len(sum_s)))
    for trip, seconds in enumerate(sum_s):
        median_s = seconds * np.exp(MOST_CORRECTION * np.tanh(outputs[trip, 0]))
        reach = min(3.3 * np.sqrt(1 / max(seconds, 1) + 1 / 1300), 0.7)
        down, up = min(max(outputs[trip, 1], -4), 2), min(max(outputs[trip, 2], -4), 2)
        points[0, trip], points[1, trip] = median_s * np.exp(-reach * np.exp(down)), median_s
        points[2, trip] = median_s * np.exp(reach * np.exp(up))
    return points
