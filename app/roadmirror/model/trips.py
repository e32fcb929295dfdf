"""What a history of whole trips teaches about a trip, beyond the sum of its segments."""

from dataclasses import dataclass
from typing import NamedTuple

from roadmirror.arrays import Floats
from roadmirror.model.perceptron import Perceptron

MIDDLE, FIRST, LAST = range(3)


@dataclass(frozen=True, eq=False)
class TripFactors:
    """What turns a hop's mean into its share of a trip's median.

    A mean holds the rare long waits that most trips escape. Besides, the time between two fixes
    was shared out by speed limits, and only whole trips show where it was really spent.
    """

    segment: Floats  # (N, 3): for any hop, and further for a trip's first and for its last
    turn: Floats  # by row of the model's turns, on the hop before the turn


class Detour(NamedTuple):
    """For a trip that is known by its ends only, since drivers take other ways than the best."""

    scale: float  # Its median is this times the best path's mean,
    extra_s: float  # plus this.
    down: float  # what each half of the interval gains, in log time
    up: float


@dataclass(frozen=True, eq=False)
class TripModel:
    """The correction's outputs move a trip's median, and stretch its interval down and up."""

    factors: TripFactors
    correction: Perceptron | None = None
    detour: Detour | None = None
