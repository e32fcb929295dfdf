"""Tables and trips by their ends, on a model that has learnt turns and whole trips."""

import numpy as np
import pytest

from roadmirror.engine.engine import Engine
from roadmirror.routing.matrices import Matrix
from roadmirror.routing.routes import Planner
from roadmirror.routing.snapping import Stop
from tests.api.places import places
from tests.conftest import MONDAY_MS
from tests.fleets import DAY_MS, HOUR_MS, drive, in_traffic

MORNING_MS = MONDAY_MS + 7 * DAY_MS + 7 * HOUR_MS


@pytest.fixture(scope="module")
def snapshot(town, fleet_model):
    assert fleet_model.trips
    engine = Engine(fleet_model)
    engine.add(drive(town, MORNING_MS, 1 / 24, 20, in_traffic(town), seed=1))
    return engine.cycle(MORNING_MS + HOUR_MS + 200_000)


@pytest.mark.parametrize("depart_in_min", [0, 59, 3000])
def test_every_cell_is_the_route_of_its_pair(town, snapshot, depart_in_min):
    junctions = [line.coords[0] for line in town.geometries()[::30]]
    points = [*map(tuple, places(town, 12)), *junctions]
    planner, stops = Planner(snapshot, depart_in_min), [Stop(point, "it") for point in points]
    routes = [[planner.between(origin, goal) for goal in points] for origin in points]
    expected = [
        [(r.travel_time_s, r.high_s, r.hops["length_m"].sum()) for r in row] for row in routes
    ]
    cells = Matrix(planner, stops, stops).rows(0, len(stops))
    np.testing.assert_allclose(np.stack(cells, axis=-1), expected, rtol=1e-5, atol=1e-3)


def test_the_mean_of_a_trip_by_its_ends_is_that_of_its_own_three_points(town, snapshot):
    points, random = [*map(tuple, places(town, 40))], np.random.default_rng(0)
    routes = [*map(Planner(snapshot).between, points[:20], points[20:])]
    luck = random.normal(size=100_000) / 1.2816
    for route in routes:
        reach = np.where(luck > 0, route.high_s, route.low_s) / route.travel_time_s
        drawn_s = route.travel_time_s * reach ** abs(luck)
        on_the_path_s = route.hops["mean_travel_time_s"].sum()
        expected_s = max(drawn_s.mean(), on_the_path_s, route.travel_time_s)
        assert route.mean_s == pytest.approx(expected_s, rel=0.005)
    assert min(route.mean_s / route.travel_time_s for route in routes) >= 1


def test_a_way_through_a_third_stop_is_seldom_a_short_cut(town, snapshot):
    points, planner = [*map(tuple, places(town, 12))], Planner(snapshot)
    times_s = np.array([[planner.between(a, b).travel_time_s for b in points] for a in points])
    through_s = (times_s[:, :, None] + times_s[None]).min(axis=1)
    assert (through_s < times_s - 10).mean() < 0.05
