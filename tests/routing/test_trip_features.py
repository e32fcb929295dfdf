"""Stored models were trained on these very features, so they are also written out in NumPy."""

import numpy as np

from roadmirror.model.calendar import DAY_PERIODS, DAY_TYPES, MINUTE_MS
from roadmirror.model.delays import Delays
from roadmirror.model.trips import FIRST, LAST, MIDDLE
from roadmirror.model.turns import LEFT, RIGHT
from roadmirror.routing.legs import Legs, Paths
from roadmirror.routing.trip_features import trip_features
from tests.conftest import MONDAY_MS
from tests.fleets import some_paths


def plain_features(model, factors, paths, legs, depart_slot):
    by_leg = factors.segment[paths.segment, MIDDLE]
    by_leg *= np.where(paths.turn < 0, 1, factors.turn[paths.turn])
    for end, rows in ((FIRST, paths.first), (LAST, paths.last)):
        by_leg[rows] *= factors.segment[paths.segment[rows], end]
    segment, areas, total = paths.segment, model.areas, paths.total
    calm_s = legs.usual_s * by_leg + 1e-6
    live_s = calm_s * legs.factor
    sum_s, length_m = total(live_s), total(legs.length_m) + 1e-6

    def mean(values):
        return total(values * live_s) / sum_s

    free_s = legs.length_m * (model.free_flow_s[segment] / model.network.length_m[segment])
    start, end = (areas.position_m[segment[ends]] for ends in (paths.first, paths.last))
    kind, noise = (
        np.where(paths.turn < 0, 0, model.turns.kind[paths.turn]),
        model.delays.noise[segment],
    )
    day_type, of_day = np.divmod(model.calendar.periods(depart_slot), DAY_PERIODS)
    angles = np.outer([1, 2, 3], 2 * np.pi * of_day / DAY_PERIODS)
    slot, half_hour = paths.spread(depart_slot), max(30 * MINUTE_MS // model.slot_ms, 1)
    now_s, later_s = (total(model.mean_at(segment, slot + ahead)) for ahead in (0, half_hour))
    least_s, middle_s, most_s = total(factors.week_s[segment]).T
    features = [
        np.log(sum_s),
        np.log(length_m / sum_s),
        np.log(total(free_s) / sum_s + 1e-6),
        np.log(total(legs.usual_s) / total(calm_s) + 1e-6),
        np.log(paths.sizes / sum_s),
        *(np.sqrt(total(1.0 * (kind == side)) / sum_s) for side in (LEFT, RIGHT)),
        np.hypot(*(end - start).T) / length_m,
        mean(areas.motorway[segment]),
        mean(model.busyness[segment]),
        mean(noise),
        mean(model.delays.signal[segment]),
        np.sqrt(total((noise * live_s) ** 2)) / sum_s,
        *np.arcsinh(np.hstack([start, end]).T / 2000),
        *np.log([now_s / middle_s, later_s / now_s, most_s / least_s]),
        *np.sin(angles),
        *np.cos(angles),
        *(day_type == np.arange(DAY_TYPES)[:, None]),
        np.log(sum_s / total(calm_s)),
        mean(legs.delays.pin),
        *map(mean, legs.delays.parts.T),
        np.zeros(len(paths)),
    ]
    return sum_s, np.column_stack(features)


def test_the_compiled_features_are_the_plain_ones(fleet_model, town):
    rng, factors = np.random.default_rng(0), fleet_model.trips.factors
    driven = [*some_paths(town, 40, rng), np.array([3]), np.array([5, 90])]
    sizes = np.array([len(path) for path in driven])
    paths = Paths.of(np.concatenate(driven), sizes.cumsum() - sizes, fleet_model.turns)
    slots = MONDAY_MS // fleet_model.slot_ms + rng.integers(7 * 288, size=len(paths))
    usual_s, factor, pin, *parts = rng.uniform(0.5, 2, (7, sizes.sum())).astype(np.float32)
    delays = Delays.none(sizes.sum())._replace(pin=pin, parts=np.column_stack(parts))
    given = fleet_model, factors, paths, Legs(town.length_m[paths.segment], usual_s, factor, delays)
    for ours, plain in zip(
        trip_features(*given, slots), plain_features(*given, slots), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-4, atol=1e-5)
