"""Fits what all trips share to the trips of a backtest: the delays' weights, and the trip model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.descent import Descent, descend, forward
from roadmirror.calibration.fleet.backtest import Backtest
from roadmirror.calibration.threads import in_threads
from roadmirror.compiled import kernel
from roadmirror.model.delays import ASSUMED_WEIGHTS
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.trips import TripFactors, TripModel, standardised, trip_points
from roadmirror.routing.trip_features import trip_features

_HIDDEN, _MEMBERS = (32, 16), 4
_BATCH, _PASSES, _LEAST_STEPS, _MOST_STEPS = 256, 20, 300, 6000
_DECAY_TRIPS = 30_000  # With this many trips the weight decay is 1, and with fewer it is more.
# What the assumed weights are worth, in trips that are delayed by 100%: for their overall size,
# and for their proportions, which a few unusual days would otherwise decide.
_SIZE_PRIOR, _PROPORTION_PRIOR = 0.3, 10.0


class Examples(NamedTuple):
    """Trips as the trip model sees them, with the time that each took."""

    sum_s: Floats
    features: Floats
    duration_s: Floats
    uncut: Bools

    @classmethod
    def of(cls, played: Backtest, factors: TripFactors, weights: Floats | None) -> "Examples":
        trips, legs = played.trips, played.legs(weights)
        sum_s, features = trip_features(played.model, factors, trips.paths, legs, played.slot)
        return cls(sum_s, features, trips.duration_s, trips.uncut())

    def take(self, trips: Bools) -> "Examples":
        return Examples._make(column[trips] for column in self)

    @classmethod
    def concat(cls, parts: Sequence["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def fit_weights(backtests: Sequence[tuple[Backtest, TripFactors]]) -> Floats:
    """The weights of the delay's parts that give the least absolute error, none below zero."""
    columns = []
    for played, factors in backtests:
        paths = played.trips.paths
        legs_s = played.usual_s * paths.trip_factors(factors)
        added_s = [paths.total(legs_s * part) for part in played.delays.parts.T]
        columns.append([paths.total(legs_s), *added_s, played.trips.duration_s])
    table = np.hstack(columns).astype(np.float64)
    if not table.size:
        return ASSUMED_WEIGHTS
    design, ratio, size = (
        (table[:-1] / table[0]).T,
        table[-1] / table[0],
        table[0] / table[0].mean(),
    )
    together = np.column_stack([design[:, 0], design[:, 1:] @ ASSUMED_WEIGHTS])
    scale, overall = least_absolute(together, ratio, size, np.ones(2), _SIZE_PRIOR, 0)
    prior = np.append(scale, overall * ASSUMED_WEIGHTS)
    fitted = least_absolute(design, ratio, size, prior, _PROPORTION_PRIOR, 0)
    return np.asarray(np.minimum(fitted[1:] / fitted[0], 1.5), np.float32)


def least_absolute(
    design: Floats, truth: Floats, size: Floats, prior: Floats, prior_weight: float, least: float
) -> Floats:
    """Weights, none below ``least``, for the least absolute error: least squares, reweighted."""
    fitted = prior
    for _ in range(12):
        error = np.maximum(abs(truth - design @ fitted), 0.02)
        weighted = design.T * (size * np.median(error) / error)
        root = np.linalg.cholesky(weighted @ design + prior_weight * np.eye(len(prior)))
        target = np.linalg.solve(root, weighted @ truth + prior_weight * prior)
        fitted = lsq_linear(root.T, target, (least, np.inf), "bvls").x
    return fitted


def train(examples: Examples, factors: TripFactors, rng: np.random.Generator) -> TripModel:
    """A few small perceptrons, each from its own random start, joined to give their mean."""
    features = np.column_stack([examples.features[:, :-1], ~examples.uncut])
    limits = np.quantile(features, [0.002, 0.998], axis=0).astype(np.float32)
    inputs = standardised(features, limits)
    steps = int(np.clip(_PASSES * len(inputs) / _BATCH, _LEAST_STEPS, _MOST_STEPS))

    def member(start: tuple[Perceptron, Ints]) -> Perceptron:
        descent, decay = (
            Descent.starting_at(start[0], _BATCH),
            min(_DECAY_TRIPS / len(inputs), 10.0),
        )
        _learn(descent, inputs, examples, start[1], decay)
        return descent.perceptron()

    starts = [
        (
            Perceptron.untrained((inputs.shape[1], *_HIDDEN, 3), rng),
            rng.integers(len(inputs), size=(steps, _BATCH)),
        )
        for _ in range(_MEMBERS)
    ]
    mean = Perceptron.mean_of(list(in_threads(member, starts)))
    return TripModel(factors, limits, mean, detour=np.zeros(inputs.shape[1] + 3, np.float32))


@kernel
def _learn(
    descent: Descent, inputs: Floats, examples: Examples, batches: Ints, weight_decay: float
) -> None:
    """The loss is the error in seconds, rounded off near zero, and the ends' pinball losses."""
    (sum_s, _, duration_s, uncut), slopes = examples, descent.output_slopes
    mean_s, given, outputs = sum_s.mean(), descent.inputs, descent.outputs
    for step, trips in enumerate(batches):
        for row, trip in enumerate(trips):
            for column in range(len(given)):
                given[column, row] = inputs[trip, column]
        forward(descent)
        points = trip_points(sum_s[trips], outputs.T)
        for row, trip in enumerate(trips):
            (low, median, high), truth = points[:, row], duration_s[trip]
            pull = min(max((median - truth) / (0.3 * (high - low)), -1), 1) * sum_s[trip] / mean_s
            slopes[0, row] = pull * (1 - np.tanh(outputs[0, row]) ** 2)
            slopes[1, row] = 0.6 * (0.1 - (truth < low)) * uncut[trip]
            slopes[2, row] = 0.6 * (0.1 - (truth > high)) * uncut[trip]
        descend(descent, step + 1, len(batches), weight_decay)
