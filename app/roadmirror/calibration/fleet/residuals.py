"""What the readings' ratios to their means say: their spread, and what different vehicles share.

A vehicle's readings on consecutive segments are often one measurement shared out, so they say
nothing of the road. Every product here is between two different vehicles.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.couplings import Coupling, spanning_forests
from roadmirror.calibration.fleet.traversals import Traversals
from roadmirror.compiled import kernel
from roadmirror.ising.graph import IsingGraph
from roadmirror.model.delays import (
    ASSUMED_NOISE,
    ASSUMED_SIGNAL,
    ASSUMED_WEIGHTS,
    DelayModel,
    capped,
)
from roadmirror.model.model import Model
from roadmirror.model.profiles import KNOT_LEVELS, Profiles
from roadmirror.network.adjacency import as_matrix

_TOGETHER_MS = 20 * 60_000
_MOST_PARTNERS = 8  # of one reading: more would add time, and hardly any knowledge
_PAIRS_FOR_HALF_TRUST = 500
_READINGS_FOR_HALF_TRUST = 10
_LEAST_SIGNAL = 0.02
_ASSUMED_CORRELATION = 0.8
_COUPLING = Coupling(alpha=2.2, power=1.0)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The votes of some days, sorted by segment and time, each beside a mean that lacks its day."""

    model: Model
    segment: Ints
    time_ms: Ints
    vehicle: Ints
    seconds: Floats
    due_s: Floats

    @classmethod
    def of(cls, model: Model, traversals: Traversals, due_s: Floats, used: Bools) -> "Residuals":
        order = traversals.by_segment[used[traversals.by_segment]]
        rows = traversals.rows
        keys = rows.segment[order], rows.time_ms[order], rows.vehicle[order]
        return cls(model, *keys, rows.travel_time_s[order], due_s[order])

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.segment, np.arange(len(self.model.network) + 1, dtype=np.int32))

    def shapes(self) -> Profiles:
        """The quantiles of each segment's ratio to its mean. A thin one borrows from its class."""
        log_ratio, counts = np.log(self.seconds / self.due_s), np.diff(self._starts)
        knots = self.model.knots(np.zeros(1, np.int32), 0)
        knots -= np.log(self.model.mean_at(np.zeros(1, np.int32), 0))
        knots = np.repeat(knots, len(counts), axis=0)
        some = slice(None, None, 1 + len(log_ratio) // 500_000)
        for group in (self.model.areas.city, self.model.areas.road_class):
            order = np.argsort(group[self.segment[some]], kind="stable")
            starts = np.searchsorted(group[self.segment[some]][order], np.arange(group.max() + 2))
            trust = np.diff(starts) / (np.diff(starts) + 10 * _READINGS_FOR_HALF_TRUST)
            own = _quantiles(starts, log_ratio[some][order], KNOT_LEVELS)
            knots += trust[group, None] * (own[group] - knots)
        trust = counts / (counts + _READINGS_FOR_HALF_TRUST)
        knots += trust[:, None] * (_quantiles(self._starts, log_ratio, KNOT_LEVELS) - knots)
        return Profiles.of(knots[None])

    def sharing(self, pairs: Ints) -> tuple[DelayModel, IsingGraph]:
        """Each segment's signal and noise, and a graph out of the candidate ``pairs``."""
        size, delay = len(self.model.network), capped(self.seconds, self.due_s)
        centre = float(delay.sum(dtype=np.float64) / (len(delay) + 100))
        delay -= centre

        def products(of: Ints) -> Floats:
            return _products(self._starts, self.time_ms, self.vehicle, delay, of)

        counts, squares = np.diff(self._starts), np.bincount(self.segment, delay**2, size)
        noise = np.full(size, ASSUMED_NOISE**2)
        for count, total in ((counts.sum(), squares.sum()), (counts, squares)):
            noise = (total + _READINGS_FOR_HALF_TRUST * noise) / (count + _READINGS_FOR_HALF_TRUST)

        own = products(np.repeat(np.arange(size, dtype=np.int32), 2).reshape(size, 2))
        city = _shrunk(own.sum(axis=0), ASSUMED_SIGNAL**2)
        nearby = _shrunk(as_matrix(size, pairs).astype(np.float64) @ own / 2, city)
        signal = np.sqrt(np.maximum(_shrunk(own, nearby), max(float(city) / 4, _LEAST_SIGNAL**2)))

        between = products(pairs)
        between[:, 1] /= signal[pairs].prod(axis=1)
        correlation = _shrunk(between / 4, _ASSUMED_CORRELATION).clip(0.1, 1)
        graph = _COUPLING.graph(spanning_forests(size, pairs, correlation))
        noise = np.sqrt(np.maximum(noise, signal**2))
        spreads = signal.astype(np.float32), noise.astype(np.float32)
        return DelayModel(*spreads, ASSUMED_WEIGHTS, centre), graph


def _shrunk(sums: Floats, prior: Floats | float) -> Floats:
    """The mean product, from its count and sum."""
    count, total = sums.T
    return np.asarray((total + _PAIRS_FOR_HALF_TRUST * prior) / (count + _PAIRS_FOR_HALF_TRUST))


@kernel
def _products(starts: Ints, time_ms: Ints, vehicle: Ints, delay: Floats, pairs: Ints) -> Floats:
    """The count and the sum of the products of two vehicles' delays at about the same time."""
    sums = np.zeros((len(pairs), 2))
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        begin, near, end = starts[second], starts[second], starts[second + 1]
        for row in range(starts[first], starts[first + 1]):
            while near < end and time_ms[near] < time_ms[row]:
                near += 1
            reach = _MOST_PARTNERS // 2
            for other in range(max(near - reach, begin), min(near + reach, end)):
                close = abs(time_ms[other] - time_ms[row]) <= _TOGETHER_MS
                if close and vehicle[other] != vehicle[row]:
                    sums[pair, 0] += 1
                    sums[pair, 1] += delay[row] * delay[other]
    return sums


def _quantiles(starts: Ints, values: Floats, levels: Floats) -> Floats:
    """``(groups, levels)`` for runs of values, and zeros for an empty run."""
    counts = np.diff(starts)
    if not len(values):
        return np.zeros((len(counts), len(levels)))
    offset = 64.0 * np.repeat(np.arange(len(counts)), counts)  # wider than any run of logs
    ordered = np.sort(values + offset) - offset
    rank = np.clip(levels * counts[:, None] - 0.5, 0, np.maximum(counts[:, None] - 1, 0))
    return np.asarray(np.interp(starts[:-1, None] + rank, np.arange(len(values)), ordered))
