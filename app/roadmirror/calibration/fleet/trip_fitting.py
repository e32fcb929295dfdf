"""Fits what all trips share to the trips of a backtest: the delays' weights, and the trip model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtri

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.fleet.backtest import Backtest
from roadmirror.calibration.fleet.traversals import Trips
from roadmirror.calibration.training import descend
from roadmirror.model.delays import ASSUMED_WEIGHTS
from roadmirror.model.model import Model
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.trips import TripFactors, TripModel, standardised, trip_points
from roadmirror.routing.legs import Legs, Paths, describe
from roadmirror.routing.search import RoadGraph, Timetable
from roadmirror.routing.snapping import Nearby

_HIDDEN, _MEMBERS = (32, 16), 4
_BATCH, _PASSES, _LEAST_STEPS, _MOST_STEPS = 256, 20, 300, 6000
_DECAY_TRIPS = 30_000  # With this many trips the weight decay is 1, and with fewer it is more.
_PRIOR_TRIPS = 0.3  # what a weight's assumed value is worth, in trips that are delayed by 100%
_DETOUR_TRIPS = 1500


class Examples(NamedTuple):
    """Trips as the trip model sees them, with the time that each took."""

    sum_s: Floats
    features: Floats
    duration_s: Floats

    @classmethod
    def of(cls, played: Backtest, factors: TripFactors, weights: Floats | None) -> "Examples":
        trips, legs = played.trips, played.legs(weights)
        return cls(
            *describe(played.model, factors, trips.paths, legs, played.slot), trips.duration_s
        )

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
    design, ratio, size = (
        (table[:-1] / table[0]).T,
        table[-1] / table[0],
        table[0] / table[0].mean(),
    )
    fitted = prior = np.append(1.0, ASSUMED_WEIGHTS)
    for _ in range(12):  # least squares, reweighted
        error = np.maximum(abs(ratio - design @ fitted), 0.02)
        root = np.sqrt(size * np.median(error) / error)
        fitted = nnls(
            np.vstack([design * root[:, None], _PRIOR_TRIPS**0.5 * np.eye(len(prior))]),
            np.append(ratio * root, _PRIOR_TRIPS**0.5 * prior),
        )[0]
    return np.asarray(np.minimum(fitted[1:] / fitted[0], 1.5), np.float32)


def train(examples: Examples, factors: TripFactors, rng: np.random.Generator) -> TripModel:
    """A few small perceptrons, each from its own random start, joined to give their mean."""
    limits = np.quantile(examples.features, [0.002, 0.998], axis=0).astype(np.float32)
    inputs, size = standardised(examples.features, limits), examples.sum_s / examples.sum_s.mean()
    steps = int(np.clip(_PASSES * len(inputs) / _BATCH, _LEAST_STEPS, _MOST_STEPS))

    def member() -> Perceptron:
        perceptron = Perceptron.untrained((inputs.shape[1], *_HIDDEN, 3), rng)

        def gradients() -> list[Floats]:
            """Of the error in seconds, rounded off near zero, and of the ends' pinball losses."""
            rows = rng.integers(len(inputs), size=_BATCH)
            *layers, outputs = perceptron.activations(inputs[rows])
            low, median, high = trip_points(examples.sum_s[rows], outputs)
            truth, slope = examples.duration_s[rows], np.empty_like(outputs)
            pull = np.clip((median - truth) / (0.15 * (high - low)), -1, 1) * size[rows]
            slope[:, 0] = pull * (1 - np.tanh(outputs[:, 0]) ** 2)
            slope[:, 1], slope[:, 2] = (0.5 * (0.1 - out) for out in (truth < low, truth > high))
            return perceptron.gradients(layers, slope)

        descend(perceptron, gradients, steps, min(_DECAY_TRIPS / len(inputs), 10), lambda _: None)
        return perceptron

    mean = Perceptron.mean_of([member() for _ in range(_MEMBERS)])
    return TripModel(factors, limits, mean, detour=np.ones(3, np.float32))


def measure_detour(model: Model, trips: Trips, rng: np.random.Generator) -> Floats:
    """How the trips' times lay against those of the paths that the search finds between their ends.

    Both are the model's own times, so that the trips' luck has no part in the median's factor.
    """
    assert model.trips
    trips = trips.take(np.sort(rng.permutation(len(trips))[:_DETOUR_TRIPS]))
    graph, slots, driven = RoadGraph(model), trips.depart_ms // model.slot_ms, trips.paths
    hours, found = slots * model.slot_ms // 3_600_000, [driven.segment[:0]] * len(trips)
    for hour in np.unique(hours).tolist():
        times = Timetable.steady(model.mean_s(hour * 3_600_000 + 1_800_000))
        for trip in np.flatnonzero(hours == hour):
            own = driven.segment[driven.first[trip] : driven.last[trip] + 1]
            path = graph.best(Nearby(own[:1], np.zeros(1)), Nearby(own[-1:], np.ones(1)), times)
            found[trip] = own if path is None else path.segment
    sizes = np.array([len(path) for path in found])
    planned = Paths.of(np.concatenate(found), np.cumsum(sizes) - sizes, model.turns)
    ours, theirs = (_usual_points(model, paths, slots) for paths in (planned, driven))
    # A trip's own luck is drawn from its interval, and comes on top of its way's length.
    luck = ndtri((np.arange(20) + 0.5) / 20)[:, None] / (2 * ndtri(0.9))
    taken_s = theirs[1] * (theirs[2] / theirs[0]) ** luck
    levels = zip(ours, (0.1, 0.5, 0.9), strict=True)
    return np.array([np.quantile(taken_s / point, level) for point, level in levels], np.float32)


def _usual_points(model: Model, paths: Paths, slots: Ints) -> Floats:
    assert model.trips
    usual_s = model.mean_at(paths.segment, paths.spread(slots)) * paths.turn_factors(model.turns)
    legs = Legs.usual(model.network.length_m[paths.segment], usual_s)
    return model.trips(*describe(model, model.trips.factors, paths, legs, slots))
