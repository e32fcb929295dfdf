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
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.memory import Evidence, faded
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.profiles import HIGH, KNOTS, LOW, MEDIAN, decode, encode
from roadmirror.vector_math import exp, log

TERMS = 9
CONTEXT = 22
LEAST_REACH = 0.01  # of an interval, in log time
_MOST_LOG_STRETCH = 4
_f32 = np.float32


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
        knots, log_odds = seen.knots, seen.log_odds()
        ranks = log_odds, seen.evidence.field + seen.incoming, 2 * log_odds
        quantiles = np.array([decode(knots, each) for each in ranks])
        recent = faded(seen.age_min, 1 / 30) * (seen.evidence.pin > 1e-9)
        terms, reach, limits = _terms(seen, quantiles, recent, faded(seen.age_min, 1 / 240))
        last_log_odds = encode(knots, seen.memory["last_log_time"])
        context = _context(seen, terms, reach, log_odds, recent, last_log_odds)
        return cls(quantiles[0] + terms[-1], terms.T, context.T, reach.T, limits.T)

    @classmethod
    def concat(cls, parts: Sequence["Inputs"]) -> "Inputs":
        """Row by row in memory, as drawing rows needs."""
        return cls(*(np.ascontiguousarray(np.concatenate(c)) for c in zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Inputs":
        return Inputs(*(column.take(rows, axis=0) for column in self))


@kernel
def _terms(
    seen: Situation, quantiles: Floats, recent: Floats, lasting: Floats
) -> tuple[Floats, Floats, Floats]:
    """The terms, the reach and the limits, with a column for each segment."""
    knots, memory, pins, size = seen.knots, seen.memory, seen.evidence.pin, len(recent)
    supports, nearby_excess = seen.support, seen.nearby_excess
    terms = np.empty((TERMS, size), np.float32)
    reach, limits = np.empty((2, size), np.float32), np.empty((2, size), np.float32)
    for at in range(size):
        typical, slowest, own = knots[at, MEDIAN], knots[at, KNOTS - 1], memory[at]
        pin, support, nearby = pins[at], supports[at], nearby_excess[at]
        remembered = pin * (own["log_time"] - typical)
        last = recent[at] * (own["last_log_time"] - typical)
        terms[0, at], terms[1, at], terms[2, at] = quantiles[0, at] - typical, remembered, last
        terms[3, at] = recent[at] * own["last_excess"]
        terms[4, at] = lasting[at] * own["drift_excess"]
        terms[5, at], terms[6, at] = quantiles[1, at] - typical, nearby
        terms[7, at] = quantiles[2, at] - quantiles[0, at]
        terms[8, at] = _beyond_the_profile(
            recent[at] * (own["last_log_time"] - slowest),
            nearby - (slowest - typical) * support,
            support,
        )
        reach[0, at] = typical - knots[at, LOW] + LEAST_REACH
        reach[1, at] = knots[at, HIGH] - typical + LEAST_REACH
        # Without a reading, 0 stands in: the limits are then the profile's own.
        felt = remembered / max(pin, 0.2), last / max(recent[at], 0.2), nearby / max(support, 0.2)
        limits[0, at] = min(knots[at, 0], typical + min(felt[0], felt[1], felt[2]))
        limits[1, at] = max(slowest, typical + max(felt[0], felt[1], felt[2]))
    return terms, reach, limits


@borrowing
def _beyond_the_profile(own: float, nearby: float, support: float) -> float:
    """How far the readings say that a segment is slower than its profile's slowest knot.

    This counts before any learning, since a history without jams can teach nothing about them. A
    lone slow vehicle may just have stopped, so it counts in full only if the neighbours agree.
    """
    own, nearby = max(own, 0), max(nearby, 0)
    agreed = min(own, nearby / max(support, 0.05))
    return max(own / 4 + agreed * 3 / 4, nearby / max(1, 2 * support))


@kernel
def _context(
    seen: Situation,
    terms: Floats,
    reach: Floats,
    log_odds: Floats,
    recent: Floats,
    last_log_odds: Floats,
) -> Floats:
    knots, (drift, pin, target) = seen.knots, seen.evidence
    context = np.empty((CONTEXT, len(recent)), np.float32)
    for term in range(7):
        _compress(terms[term], 0.5, 0, context[term])
    _squash(log_odds, 1 / 3, context[9])
    _squash(seen.incoming, 1 / 2, context[11])
    _squash(drift, 1, context[12])
    _squash(seen.support, 1, context[14])
    persistence, horizon_min, free_flow = seen.persistence, seen.horizon_min, seen.free_flow
    plain = np.empty((3, len(recent)), np.float32)
    for at in range(len(recent)):
        context[7, at], context[8, at] = pin[at] * 3, recent[at] * 2
        context[10, at], context[13, at] = pin[at] * target[at], recent[at] * last_log_odds[at] / 2
        context[15, at], context[16, at] = persistence[at] * 4 - 1.5, np.sqrt(horizon_min[at] / 30)
        plain[0, at] = knots[at, KNOTS - 1] - knots[at, MEDIAN] + LEAST_REACH
        plain[1, at] = knots[at, MEDIAN] - knots[at, 0] + LEAST_REACH
        plain[2, at] = knots[at, MEDIAN] - free_flow[at]
    _log(reach[0], 2, context[17])
    _log(reach[1], 2, context[18])
    _log(plain[0], 1, context[19])
    _log(plain[1], 2, context[20])
    _compress(plain[2], 1, -1, context[21])
    return context


@borrowing
def _compress(log_ratio: Floats, scale: float, shift: float, out: Floats) -> None:
    """Linear up to about 7%, and logarithmic beyond."""
    for at in range(len(out)):
        size = log(_f32(1) + _f32(15) * abs(log_ratio[at]))
        out[at] = _f32(scale) * (size if log_ratio[at] > 0 else -size) + _f32(shift)


@borrowing
def _squash(values: Floats, scale: float, out: Floats) -> None:
    """3 tanh(scale · value)."""
    for at in range(len(out)):
        odds = exp(min(max(_f32(2 * scale) * values[at], _f32(-40)), _f32(40)))
        out[at] = _f32(3) * (odds - _f32(1)) / (odds + _f32(1))


@borrowing
def _log(values: Floats, shift: float, out: Floats) -> None:
    for at in range(len(out)):
        out[at] = log(values[at]) + _f32(shift)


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
