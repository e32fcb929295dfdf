"""A simulated city slows down as it never did in its history, and recovers."""

import numpy as np
import pytest

from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine.engine import Engine
from roadmirror.observations.batch import Observations
from roadmirror.routing.routes import Planner
from roadmirror.simulation.city import grid_city
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, drive, limits_s, some_paths

CITY, VEHICLES = grid_city(1500), 80
NOON_MS = MONDAY_MS + 8 * DAY_MS + 12 * HOUR_MS
USUAL_S = 1.3 * limits_s(CITY)


def slowed(factor):
    """``factor(hours since noon)`` is one number, or one for each segment."""

    def seconds(path, time_ms, rng):
        luck = rng.lognormal(-0.02, 0.2, len(path))
        return (USUAL_S * factor((time_ms - NOON_MS) / HOUR_MS))[path] * luck

    return seconds


@pytest.fixture(scope="module")
def city_model():
    rows = drive(CITY, MONDAY_MS, 3, 20, slowed(lambda _: 1))
    return calibrate(CITY, History.of([rows]), "UTC", effort=0.2)


def watching(model, factor):
    engine = Engine(model)
    engine.add(drive(CITY, NOON_MS - HOUR_MS, 7 / 24, VEHICLES, slowed(factor), seed=1))
    return lambda hours: engine.cycle(NOON_MS + round(hours * HOUR_MS))


def routes(snapshot):
    """The three points of some trips, as multiples of their usual time."""
    paths = some_paths(CITY, 30, np.random.default_rng(0))
    said = [Planner(snapshot).along(CITY.ids_of(path)) for path in paths]
    points = np.array([(route.low_s, route.travel_time_s, route.high_s) for route in said])
    return (points / [[USUAL_S[path].sum()] for path in paths]).mean(axis=0)


@pytest.mark.parametrize("peak", [1.3, 2, 3])
def test_trips_follow_a_slowdown_of_the_city_as_it_builds_and_clears(city_model, peak):
    def factor(hours):
        return np.interp(hours, [0, 2, 3, 4], [1, peak, peak, 1])

    at = watching(city_model, factor)
    before, building, height, after = (routes(at(hours)) for hours in (0, 1.5, 3, 5))
    assert building[1] == pytest.approx(factor(1.5), rel=0.13)
    assert height[1] == pytest.approx(peak, rel=0.06)
    assert (before[1], after[1]) == pytest.approx((1, 1), abs=0.06)
    assert np.log(height[2] / height[0]) > 1.1 * np.log(before[2] / before[0])


def test_one_slow_morning_in_a_short_history_does_not_make_the_next_one_ordinary():
    def snowy_tuesday_morning(hours):
        return 1.25 if -7 * 24 - 6 < hours < -7 * 24 + 2 else 1

    rows = drive(CITY, MONDAY_MS, 4, 20, slowed(snowy_tuesday_morning))
    model = calibrate(CITY, History.of([rows]), "UTC", effort=0.05)
    assert model.variation.usual_range[0] < np.log(1.25) / 3


def test_a_slow_district_shows_on_its_quiet_roads_too_and_leaves_the_far_side_alone(city_model):
    east_m = city_model.areas.position_m[:, 0]
    said = watching(city_model, lambda _: np.where(east_m > 0, 2, 1))(2).at()
    far = abs(east_m) > 0.75 * east_m.max()
    slow, calm = (np.median(said.factor[far & side]) for side in (east_m > 0, east_m < 0))
    assert slow > 1.7
    assert calm < 1.2


def test_a_jam_is_counted_once_however_many_kinds_of_witness_tell_of_it(city_model):
    """The city, the district, the messages, the vehicles and the sensors all see one slowdown."""
    engine, sensed = Engine(city_model), np.arange(0, len(CITY), 5)
    engine.add(drive(CITY, NOON_MS, 2 / 24, 3 * VEHICLES, slowed(lambda _: 2), seed=1))
    for minute in range(0, 115, 5):
        engine.add(Observations.of(sensed, NOON_MS + 60_000 * minute, 2 * USUAL_S[sensed]))
    said = engine.cycle(NOON_MS + 115 * 60_000).at()
    ratio = (said.mean_s / USUAL_S)[city_model.visits > 20]
    assert np.median(ratio) == pytest.approx(2, rel=0.05)
    assert np.quantile(ratio, 0.98) < 2.4
