"""Profiles from readings: kernel-weighted quantiles, backed by the segment's class."""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.geography import SegmentPriors
from roadmirror.calibration.sensors.overview import DELAY_EDGES
from roadmirror.compiled import kernel
from roadmirror.model.calendar import DAY_PHASES, PHASE_MIN, PHASES
from roadmirror.model.profiles import (
    CELLS,
    KNOT_LEVELS,
    KNOTS,
    MEDIAN,
    PHASES_PER_CELL,
    Profiles,
)

# With no history at all, a road is taken to run a little under its limit, with a long slow tail.
_UNSEEN_DELAYS = np.interp(
    KNOT_LEVELS, [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98], np.log([0.9, 1, 1.07, 1.2, 1.5, 2, 4])
)
_READINGS_FOR_A_CLASS = 100  # at this many, a class's own delays count half
_READINGS_FOR_A_SEGMENT = 12  # a segment leans on its class by exp(-readings / this)


@dataclass(frozen=True)
class Smoothing:
    """The weight of a reading in a cell's quantiles."""

    width_min: float = 35.0  # of a Gaussian in the time of day
    other_day: float = 0.03  # the factor for the other type of day
    whole_day: float = 0.001  # added at any hour, so that a thin hour borrows from the rest

    @classmethod
    def for_density(cls, readings_a_minute: float) -> "Smoothing":
        """25 minutes when a segment's days, laid over each other, have a reading a minute."""
        return cls(float(np.clip(25 * readings_a_minute ** (-1 / 3), 20, 50)))

    def weights(self) -> Floats:
        """``(CELLS, PHASES)``."""
        cell_type, middle = np.divmod((np.arange(CELLS) + 0.5) * PHASES_PER_CELL, DAY_PHASES)
        day_type, phase = np.divmod(np.arange(PHASES) + 0.5, DAY_PHASES)
        apart = np.abs(middle[:, None] - phase)
        apart_min = np.minimum(apart, DAY_PHASES - apart) * PHASE_MIN
        near = np.exp(-0.5 * (apart_min / self.width_min) ** 2)
        same = np.where(cell_type[:, None] == day_type, 1, self.other_day)
        return np.asarray(near * same + self.whole_day, np.float32)


def class_delays(counts: Floats) -> Floats:
    """Knots of the log ratio to the free-flow time, ``(classes, CELLS, KNOTS)``, from counts.

    A class with few readings borrows from all classes, and those from a fixed guess.
    """
    between_cells = Smoothing().weights()[:, PHASES_PER_CELL // 2 :: PHASES_PER_CELL]

    def knots(histogram: Floats, fallback: Floats) -> Floats:
        total = float(histogram.sum())
        if not total:
            return np.broadcast_to(fallback, (CELLS, KNOTS))
        cumulative = np.cumsum(np.einsum("ij,jk->ik", between_cells, histogram), axis=1)
        own = [
            np.interp(KNOT_LEVELS * row[-1], np.append(0, row), DELAY_EDGES) for row in cumulative
        ]
        trust = total / (total + _READINGS_FOR_A_CLASS)
        return np.asarray(fallback + trust * (np.array(own) - fallback))

    city = knots(counts.sum(axis=0), _UNSEEN_DELAYS)
    return np.array([knots(histogram, city) for histogram in counts], np.float32)


@dataclass(frozen=True, eq=False)
class Profiler:
    """Fits the profiles of some segments to any subset of their readings."""

    priors: SegmentPriors
    delays: Floats  # from ``class_delays``
    smoothing: Smoothing

    def fit(self, segment: Ints, phase: Ints, log_time: Floats) -> Profiles:
        """The readings must be sorted by segment and then by travel time."""
        size = len(self.priors.free_flow)
        starts = np.searchsorted(segment, np.arange(size + 1))
        knots = _quantiles(starts, phase, log_time, self.smoothing.weights(), KNOT_LEVELS)

        counts = np.diff(starts)
        thin = np.flatnonzero(counts < 8 * _READINGS_FOR_A_SEGMENT)
        prior = self.delays[self.priors.road_class[thin]].transpose(1, 0, 2)
        prior = prior + self.priors.free_flow[thin, None]
        # The class gives the day's shape. Even one reading says much about the level.
        own, seen = knots[:, thin], counts[thin, None].astype(np.float32)
        gap = np.median(own[..., MEDIAN] - prior[..., MEDIAN], axis=0)[:, None]
        prior += gap * seen / (seen + 1)
        knots[:, thin] = own + (prior - own) * np.exp(-seen / _READINGS_FOR_A_SEGMENT)
        return Profiles.of(knots)


@kernel
def _quantiles(starts: Ints, phase: Ints, value: Floats, weights: Floats, levels: Floats) -> Floats:
    """Weighted quantiles, ``(cells, segments, levels)``. A reading sits at its weight's middle."""
    knots = np.zeros((len(weights), len(starts) - 1, len(levels)), np.float32)
    for segment in range(len(starts) - 1):
        rows = slice(starts[segment], starts[segment + 1])
        values, phases = value[rows], phase[rows].astype(np.uint32)
        rank = np.empty(len(values))
        for cell in range(len(weights) if len(values) else 0):
            total = 0.0
            for row in range(len(values)):
                weight = weights[cell, phases[row]]
                rank[row] = total + weight / 2
                total += weight
            for knot, level in enumerate(levels):
                above = np.searchsorted(rank, level * total)
                left, right = max(above - 1, 0), min(above, len(values) - 1)
                share = (level * total - rank[left]) / max(rank[right] - rank[left], 1e-12)
                knots[cell, segment, knot] = values[left] + share * (values[right] - values[left])
    return knots
