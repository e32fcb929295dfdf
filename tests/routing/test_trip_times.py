"""From hops to a trip: the sums beside their slow twin, and what the correction may not do."""

from dataclasses import replace

import numpy as np
import pytest

from roadmirror.engine.engine import Engine
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.turns import LEFT
from roadmirror.routing import trip_features as columns
from roadmirror.routing.hops import Hops, Paths
from roadmirror.routing.trip_features import FEATURES, TripSums, trip_features
from roadmirror.routing.trip_times import MOST_CORRECTION, time_trips
from tests.conftest import MONDAY_MS
from tests.fleets import some_paths

NOON = MONDAY_MS // 300_000 + 144


def as_paths(model, driven):
    sizes = np.array([len(path) for path in driven])
    return Paths.of(np.concatenate(driven), sizes.cumsum() - sizes, model.turns)


@pytest.fixture
def trips(fleet_model, town):
    paths = as_paths(fleet_model, some_paths(town, 40, np.random.default_rng(0)))
    said = Engine(fleet_model).cycle(MONDAY_MS).estimate(paths.segment, NOON)
    return paths, Hops.of(fleet_model, paths, said)


def test_the_compiled_sums_are_the_plain_ones(fleet_model, trips):
    paths, hops = trips
    hops = hops._replace(factor=np.random.default_rng(0).uniform(0.5, 2, len(hops[0])).astype("f4"))
    sums, apart_m = TripSums.of(fleet_model, paths, hops)
    by_hop = {
        columns.LENGTH_M: hops.length_m,
        columns.LEFTS: 1.0 * ((paths.turn >= 0) & (fleet_model.turns.kind[paths.turn] == LEFT)),
        columns.USUAL_S: hops.mean_s / hops.factor,
        columns.FACTORED_S: hops.mean_s * paths.trip_factors(fleet_model.trips.factors),
        columns.SKEW_S: hops.mean_s - hops.median_s,
        columns.WIDTH_S2: (hops.high_s - hops.low_s) ** 2,
        columns.RARE_TURNS_S: np.append(columns.rare_turn_s(fleet_model), 0)[paths.turn],
        columns.FREE_FLOW_S: fleet_model.free_flow_s[paths.segment],
        columns.MOST_S: fleet_model.means.through_the_week[paths.segment, 2],
        columns.DOUBT_S: hops.mean_s * hops.doubt,
    }
    for column, values in by_hop.items():
        np.testing.assert_allclose(sums[:, column], paths.total(values), rtol=1e-4, atol=1e-3)
    origin, goal = (
        fleet_model.areas.position_m[paths.segment[e]] for e in (paths.first, paths.last)
    )
    np.testing.assert_allclose(apart_m, np.hypot(*(goal - origin).T), rtol=1e-5)


def summed(model, hops_s, correlation):
    """The three points of one trip whose hops have these samples, ``(samples, hops)``."""
    size, variation = hops_s.shape[1], replace(model.variation, error_correlation=correlation)
    model = model.varied(trips=None, variation=variation)
    given = np.ones(size), *np.quantile(hops_s, [0.1, 0.5, 0.9], axis=0), hops_s.mean(axis=0)
    hops = Hops._make(np.array([*given, np.ones(size), np.zeros(size)], np.float32))
    sums = TripSums.of(model, as_paths(model, [np.arange(size)]), hops)
    return time_trips(model, sums, np.array([NOON]))[:, 0]


@pytest.mark.parametrize(("hops", "shared"), [(1, 0), (4, 0), (30, 0), (30, 0.3)])
def test_with_no_trips_learnt_the_sum_is_near_the_true_median_and_interval(
    town_model, hops, shared
):
    rng = np.random.default_rng(0)
    luck = shared**0.5 * rng.normal(size=(20_000, 1))
    hops_s = np.exp(3 + 0.5 * (luck + (1 - shared) ** 0.5 * rng.normal(size=(20_000, hops))))
    truth = np.quantile(hops_s.sum(axis=1), [0.1, 0.5, 0.9])
    np.testing.assert_allclose(summed(town_model, hops_s, (shared, shared)), truth, rtol=0.07)


def test_even_a_wild_correction_fades_at_a_new_length_and_on_unknown_roads(fleet_model, trips):
    paths, hops = trips
    slots, sums = np.full(len(paths), NOON), TripSums.of(fleet_model, paths, hops)
    features = trip_features(sums, fleet_model.calendar.periods(slots))
    limits = np.array([features.min(axis=1), features.max(axis=1)])
    wild = Perceptron(limits, (np.zeros((3, FEATURES), "f4"),), (np.full((3, 1), -2, "f4"),))

    def moved(hops):
        sums = TripSums.of(fleet_model, paths, hops)
        medians = [
            time_trips(
                fleet_model.varied(trips=replace(fleet_model.trips, correction=c)), sums, slots
            )[1]
            for c in (wild, None)
        ]
        return abs(np.log(medians[0] / medians[1])).max()

    assert MOST_CORRECTION / 2 < moved(hops) <= MOST_CORRECTION
    assert moved(Hops(*(20 * column for column in hops[:5]), *hops[5:])) < 0.02
    assert moved(hops._replace(doubt=hops.doubt + 0.3)) < 0.02
