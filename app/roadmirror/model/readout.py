"""The learned correction of F⁻¹, and the interval around it.

A belief is a rank, and ranks lose two things: how far a jam lies beyond anything in the history,
and that a queue outlasts the rush hour that it began in. So the estimate is F⁻¹(belief) plus a
weighted sum of *terms*, which are differences from the typical time. A small network sets the
weights, and the interval, from the *context*. Every term fades to zero with silence, so no
learned weight can keep a silent road from its typical time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadmirror.arrays import Floats
from roadmirror.model.memory import Evidence, faded
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.profiles import HIGH, KNOTS, LOW, MEDIAN, decode, encode

TERMS = 9
CONTEXT = 22
LEAST_REACH = 0.01  # of an interval, in log time
_MOST_LOG_STRETCH = 4


class Situation(NamedTuple):
    """What is known of some segments at one moment, after mirror BP."""

    knots: Floats
    memory: np.ndarray
    age_min: Floats
    horizon_min: Floats
    evidence: Evidence
    incoming: Floats  # the sum of the incoming messages
    support: Floats  # the neighbours' pins, summed with the couplings as weights
    nearby_excess: Floats  # their pinned excesses, summed likewise
    persistence: Floats
    free_flow: Floats  # in log time

    def log_odds(self) -> Floats:
        field, pin, target = self.evidence
        return pin * target + (1 - pin) * (field + self.incoming)


def neighbourhood(
    couplings: "csr_array[np.float32]", memory: np.ndarray, evidence: Evidence
) -> tuple[Floats, Floats]:
    """``support`` and ``nearby_excess`` for every spin of a graph."""
    return couplings @ evidence.pin, couplings @ (evidence.pin * memory["last_excess"])


class Inputs(NamedTuple):
    """The readout's view of a ``Situation``. Times are logs; rows are segments."""

    decoded: Floats  # the estimate before any learned correction
    terms: Floats  # (rows, TERMS)
    context: Floats  # (rows, CONTEXT)
    reach: Floats  # (rows, 2): from the profile's median down to 10% and up to 90%
    limits: Floats  # (rows, 2): an estimate stays between these

    @classmethod
    def of(cls, seen: Situation) -> "Inputs":
        knots, memory, (drift, pin, target) = seen.knots, seen.memory, seen.evidence
        typical, log_odds = knots[:, MEDIAN], seen.log_odds()
        decoded = decode(knots, log_odds)
        recent = np.where(pin > 1e-9, faded(seen.age_min, 1 / 30), 0)
        last = memory["last_log_time"]
        reach = np.stack([typical - knots[:, LOW], knots[:, HIGH] - typical]) + LEAST_REACH
        beyond = _beyond_the_profile(seen, recent)
        terms = np.stack(
            [
                decoded - typical,
                pin * (memory["log_time"] - typical),
                recent * (last - typical),
                recent * memory["last_excess"],
                memory["drift_excess"] * faded(seen.age_min, 1 / 240),
                decode(knots, drift + seen.incoming) - typical,
                seen.nearby_excess,
                decode(knots, 2 * log_odds) - decoded,
                beyond,
            ]
        )
        context = np.stack(
            [
                *_compressed(terms[:7]) / 2,
                pin * 3,
                recent * 2,
                np.tanh(log_odds / 3) * 3,
                pin * target,
                np.tanh(seen.incoming / 2) * 3,
                np.tanh(drift) * 3,
                recent * encode(knots, last) / 2,
                np.tanh(seen.support) * 3,
                seen.persistence * 4 - 1.5,
                np.sqrt(seen.horizon_min / 30),
                *np.log(reach) + 2,
                np.log(knots[:, KNOTS - 1] - typical + LEAST_REACH) + 1,
                np.log(typical - knots[:, 0] + LEAST_REACH) + 2,
                _compressed(typical - seen.free_flow) - 1,
            ]
        )
        # Without a reading, 0 stands in: the limits are then the profile's own.
        felt = terms[[1, 2, 6]] / np.maximum(np.stack([pin, recent, seen.support]), 0.2)
        limits = np.stack(
            [
                np.minimum(knots[:, 0], typical + felt.min(axis=0)),
                np.maximum(knots[:, KNOTS - 1], typical + felt.max(axis=0)),
            ]
        )
        return cls(decoded + beyond, terms.T, context.T, reach.T, limits.T)

    @classmethod
    def concat(cls, parts: Sequence["Inputs"]) -> "Inputs":
        """Row by row in memory, as drawing rows needs."""
        return cls(*(np.ascontiguousarray(np.concatenate(c)) for c in zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Inputs":
        return Inputs(*(column.take(rows, axis=0) for column in self))


def _beyond_the_profile(seen: Situation, recent: Floats) -> Floats:
    """How far the readings say that a segment is slower than its profile's slowest knot.

    This counts before any learning, since a history without jams can teach nothing about them. A
    lone slow vehicle may just have stopped, so it counts in full only if the neighbours agree.
    """
    room = seen.knots[:, KNOTS - 1] - seen.knots[:, MEDIAN]
    own = np.maximum(seen.memory["last_log_time"] - seen.knots[:, KNOTS - 1], 0) * recent
    nearby = np.maximum(seen.nearby_excess - room * seen.support, 0)
    agreed = np.minimum(own, nearby / np.maximum(seen.support, 0.05))
    lent = nearby / np.maximum(1, 2 * seen.support)
    return np.asarray(np.maximum(own / 4 + agreed * 3 / 4, lent))


def _compressed(log_ratio: Floats) -> Floats:
    """Linear up to about 7%, and logarithmic beyond."""
    return np.asarray(np.copysign(np.log(1 + 15 * np.abs(log_ratio)), log_ratio))


@dataclass(frozen=True, eq=False)
class Readout:
    """The perceptron's outputs are a weight for each term, then the log of how far each end of
    the interval is stretched. All zero, it corrects nothing.
    """

    perceptron: Perceptron

    @classmethod
    def plain(cls) -> "Readout":
        return cls(Perceptron.untrained((CONTEXT, TERMS + 2), np.random.default_rng(0)))

    @property
    def is_plain(self) -> bool:
        return len(self.perceptron.weights) == 1

    def __call__(self, inputs: Inputs) -> tuple[Floats, Floats, Floats]:
        """The 10%, 50% and 90% points, as log travel times."""
        term_weights, reach = split_outputs(self.perceptron(inputs.context), inputs)
        estimate = inputs.decoded + np.einsum("ij,ij->i", term_weights, inputs.terms)
        estimate = np.clip(estimate, inputs.limits[:, 0], inputs.limits[:, 1])
        return estimate - reach[:, 0], estimate, estimate + reach[:, 1]


def split_outputs(outputs: Floats, inputs: Inputs) -> tuple[Floats, Floats]:
    """The terms' weights, between -1 and 1, and the interval's reach down and up."""
    stretch = np.exp(np.clip(outputs[:, TERMS:], -_MOST_LOG_STRETCH, _MOST_LOG_STRETCH))
    return np.tanh(outputs[:, :TERMS]), inputs.reach * stretch
