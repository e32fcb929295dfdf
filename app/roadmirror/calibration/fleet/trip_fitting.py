"""Fits what all trips share to the trips of a backtest: the delays' weights, and the trip model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from roadmirror.arrays import Bools, Floats
from roadmirror.calibration.fleet.backtest import Backtest
from roadmirror.calibration.training import descend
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
    inputs, size = standardised(features, limits), examples.sum_s / examples.sum_s.mean()
    steps = int(np.clip(_PASSES * len(inputs) / _BATCH, _LEAST_STEPS, _MOST_STEPS))

    def member() -> Perceptron:
        perceptron = Perceptron.untrained((inputs.shape[1], *_HIDDEN, 3), rng)

        def gradients() -> list[Floats]:
            """Of the error in seconds, rounded off near zero, and of the ends' pinball losses."""
            rows = rng.integers(len(inputs), size=_BATCH)
            *layers, outputs = perceptron.activations(inputs[rows])
            low, median, high = trip_points(examples.sum_s[rows], outputs)
            truth, slope = examples.duration_s[rows], np.empty_like(outputs)
            pull = np.clip((median - truth) / (0.3 * (high - low)), -1, 1) * size[rows]
            slope[:, 0] = pull * (1 - np.tanh(outputs[:, 0]) ** 2)
            for end, beyond in ((1, truth < low), (2, truth > high)):
                slope[:, end] = 0.6 * (0.1 - beyond) * examples.uncut[rows]
            return perceptron.gradients(layers, slope)

        descend(perceptron, gradients, steps, min(_DECAY_TRIPS / len(inputs), 10), lambda _: None)
        return perceptron

    mean = Perceptron.mean_of([member() for _ in range(_MEMBERS)])
    return TripModel(factors, limits, mean, detour=np.zeros(inputs.shape[1] + 3, np.float32))
