"""Routes on small drawn maps, with forecasts that the test dictates."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import shapely

from roadmirror.errors import InputError
from roadmirror.network.segments import Network
from roadmirror.routing.interval import combined_spread
from roadmirror.routing.routes import Planner
from roadmirror.simulation.city import grid_city

#   D ------- E         y -- z   (a yard, joined to nothing)
#   |         |
#   A -- B -- C
PLACES = {
    "A": (10.00, 50.00),
    "B": (10.01, 50.00),
    "C": (10.02, 50.00),
    "D": (10.00, 50.01),
    "E": (10.02, 50.01),
    "y": (10.022, 50.01),
    "z": (10.04, 50.01),
}
ROADS = ["AB", "BA", "BC", "CB", "AD", "DE", "EC", "yz"]


def drawn(*dropped):
    lines = [shapely.LineString([PLACES[a], PLACES[b]]).wkb for a, b in ROADS]
    table = pl.DataFrame({"segment_id": ROADS, "length_m": 1000.0, "geometry": lines})
    return Network.from_columns(table.drop(dropped))


def snapshot_of(network, times_s, into_slot_s=0):
    """``times_s`` has a row for each five-minute slot; the last holds from then on."""

    def at(horizon_min):
        assert 0 <= horizon_min <= 60
        slot = min((into_slot_s + 60 * horizon_min) // 300, len(times_s) - 1)
        row = np.asarray(times_s[slot], np.float32)
        return SimpleNamespace(travel_time_s=row, low_s=0.8 * row, high_s=1.5 * row, typical_s=row)

    model = SimpleNamespace(network=network, slot_ms=300_000, error_correlation=(0.4, 0.1))
    return SimpleNamespace(model=model, slot_ms=0, time_ms=1000 * into_slot_s, at=at)


def planner(*slots, network=None, into_slot_s=0, depart_in_min=0):
    """Each slot names the roads that do not take 100 s."""
    times_s = [[slot.get(road, 100) for road in ROADS] for slot in slots or [{}]]
    return Planner(snapshot_of(network or drawn(), times_s, into_slot_s), depart_in_min)


def ids(route):
    return route.legs["segment_id"].to_list()


def test_each_segment_is_taken_at_the_forecast_for_when_it_is_reached():
    later_jam = {}, {"AB": 500, "BC": 700}
    assert planner(*later_jam).along(["AB", "BC"]).travel_time_s == 200
    assert planner(*later_jam, into_slot_s=250).along(["AB", "BC"]).travel_time_s == 800
    assert planner(*later_jam, depart_in_min=5).along(["AB", "BC"]).travel_time_s == 1200


def test_the_last_forecast_stands_in_after_an_hour_and_the_route_says_so():
    assert not planner(depart_in_min=60).along(["AB", "BC"]).beyond_forecast
    route = planner({"AB": 400}, depart_in_min=60).along(["AB", "BC"])
    assert (route.travel_time_s, route.beyond_forecast) == (500, True)


def test_the_fastest_route_avoids_a_jam_that_has_yet_to_form():
    ends = PLACES["A"], PLACES["C"]
    assert ids(planner({}, {"BC": 700}).between(*ends)) == ["AB", "BC"]
    assert ids(planner({}, {"BC": 700}, into_slot_s=250).between(*ends)) == ["AD", "DE", "EC"]


def test_only_the_driven_part_of_an_end_segment_counts():
    route = planner().between((10.0175, 50.0003), (10.005, 49.9999))
    assert ids(route) == ["CB", "BA"]
    assert route.legs["length_m"].to_list() == [750, 500]
    assert route.travel_time_s == pytest.approx(125)
    assert route.line == [[10.0175, 50.0], [10.01, 50.0], [10.005, 50.0]]


def test_a_one_way_street_is_driven_one_way():
    west, east = (10.005, 50.01), (10.015, 50.01)
    assert ids(planner().between(west, east)) == ["DE"]
    assert ids(planner().between(east, west)) == ["DE", "EC", "CB", "BA", "AD", "DE"]


def test_a_route_to_where_one_stands_takes_no_time():
    route = planner().between((10.005, 50.0), (10.005, 50.0))
    assert (route.travel_time_s, route.low_s, route.high_s) == (0, 0, 0)
    assert len(route.line) == 2


def test_a_point_beside_a_cut_off_road_uses_the_next_nearest():
    assert ids(planner().between(PLACES["y"], PLACES["C"])) == ["EC"]


@pytest.mark.parametrize(
    ("ask", "code", "words"),
    [
        (lambda p: p.along(["AB", "XY"]), "unknown_segment", "segment_ids[1] is 'XY'"),
        (lambda p: p.along(["AB", "BC", "DE"]), "broken_path", "'DE', does not start where 'BC'"),
        (lambda p: p.between(PLACES["A"], (10.01, 50.005)), "far_from_road", "`to`"),
        (lambda p: p.between((50.0, 10.0), PLACES["C"]), "far_from_road", "longitude first"),
        (lambda p: p.between((-180.0, 90.0), PLACES["C"]), "far_from_road", "`from`"),
        (lambda p: p.between(PLACES["A"], PLACES["z"]), "no_route", "No road"),
    ],
)
def test_what_cannot_be_routed_says_why(ask, code, words):
    with pytest.raises(InputError) as caught:
        ask(planner())
    assert caught.value.code == code
    assert words in str(caught.value)


def test_without_geometry_a_given_path_is_believed_and_points_are_refused():
    bare = planner(network=drawn("geometry"))
    route = bare.along(["AB", "DE"])
    assert (route.travel_time_s, route.line) == (200, None)
    with pytest.raises(InputError, match="segment_ids"):
        bare.between(PLACES["A"], PLACES["C"])


def test_the_search_agrees_with_relaxing_every_segment_until_nothing_changes():
    town = grid_city(301)
    rng = np.random.default_rng(0)
    # Times that only grow, so that leaving later never means arriving sooner.
    times_s = rng.exponential(40, (13, len(town))).cumsum(axis=0).astype(np.float32)
    lines, (start, end) = town.geometries(), town.junctions.T
    for first, last in rng.integers(len(town), size=(15, 2)):
        arrival_s, before = np.full(end.max() + 1, np.inf), None
        arrival_s[start[first]] = 200
        while not np.array_equal(arrival_s, before):
            before = arrival_s.copy()
            slot = np.minimum(before[start], 3600).astype(int) // 300
            np.minimum.at(arrival_s, end, before[start] + times_s[slot, np.arange(len(town))])

        routes = Planner(snapshot_of(town, times_s, into_slot_s=200))
        route = routes.between(lines[first].coords[0], lines[last].coords[-1])
        assert route.travel_time_s == pytest.approx(arrival_s[end[last]] - 200, abs=0.01)


def test_the_interval_lies_between_independent_and_wholly_shared_errors():
    one = planner().along(["AB"])
    assert (one.low_s, one.high_s) == pytest.approx((80, 150))
    three = planner().along(["AD", "DE", "EC"])
    assert 50 * 3**0.5 < three.high_s - 300 < 50 * 3


def test_the_combined_spread_agrees_with_the_full_correlation_matrix():
    spread_s = np.random.default_rng(0).uniform(1, 30, 12)
    apart = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    correlation = np.where(apart == 0, 1, 0.1 + 0.3 * 0.8 ** (apart - 1.0))
    assert correlation[0, 1] == pytest.approx(0.4)
    expected = np.sqrt(spread_s @ correlation @ spread_s)
    assert combined_spread(spread_s, 0.4, 0.1) == pytest.approx(expected)
