"""Routes on small drawn maps, with forecasts that the test dictates."""

import gc
import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
import shapely
import shapely.ops

from roadmirror.calibration.pipeline import calibrate
from roadmirror.closures import Closure
from roadmirror.engine.readout import Estimates
from roadmirror.errors import InputError
from roadmirror.model.turns import Turns
from roadmirror.network.geometry import metres_per_degree
from roadmirror.network.segments import Network
from roadmirror.routing.courses import course
from roadmirror.routing.matrices import Matrix
from roadmirror.routing.routes import Planner
from roadmirror.routing.search import TURN_COSTS_S, graph_of
from roadmirror.routing.snapping import Stop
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


def drawn(*dropped, **columns):
    lines = [shapely.LineString([PLACES[a], PLACES[b]]).wkb for a, b in ROADS]
    table = pl.DataFrame({"segment_id": ROADS, "length_m": 1000.0, "geometry": lines})
    return Network.from_columns(table.drop(dropped).with_columns(**columns))


class Forecasts(SimpleNamespace):
    """Stands in for a snapshot."""


def snapshot_of(network, times_s, into_slot_s=0, visits=0, **members):
    """``times_s`` has a row for each five-minute slot; the last holds from then on."""

    table = np.asarray(times_s, np.float32)

    def estimate(segments, slots):
        seconds = table[np.minimum(slots, len(table) - 1), segments]
        none = np.zeros_like(seconds)
        points = 0.8 * seconds, seconds, 1.5 * seconds
        return Estimates(*points, seconds, seconds, none + 1, none + 0.5, none, none)

    model, rows = calibrate(network, None, "UTC"), np.arange(len(network))
    variation = replace(model.variation, error_correlation=(0.4, 0.1))
    means = replace(model.means, visits=np.full(len(rows), visits, np.int32))
    model = replace(model, summary={"history": {}}, variation=variation, means=means, **members)
    vars(model)["mean_s"] = lambda time_ms: estimate(rows, time_ms // model.slot_ms).mean_s
    evidence = SimpleNamespace(level=np.zeros(len(rows), np.float32), votes=0)
    known = {"estimate": estimate, "present": estimate(rows, 0), "evidence": evidence}
    return Forecasts(model=model, slot=0, time_ms=1000 * into_slot_s, **known)


def planner(*slots, network=None, into_slot_s=0, depart_in_min=0, closures=(), **members):
    """Each slot names the roads that do not take 100 s."""
    times_s = [[slot.get(road, 100) for road in ROADS] for slot in slots or [{}]]
    snapshot = snapshot_of(network or drawn(), times_s, into_slot_s, **members)
    return Planner(snapshot, depart_in_min, closures)


def ids(route):
    return [ROADS[segment] for segment in route.segment]


def of_road(road, value):
    return pl.when(pl.col("segment_id") == road).then(pl.lit(value))


def test_each_segment_is_taken_at_the_forecast_for_when_it_is_reached():
    later_jam = {}, {"AB": 500, "BC": 700}
    assert planner(*later_jam).along(["AB", "BC"]).mean_s == 200
    assert planner(*later_jam, into_slot_s=250).along(["AB", "BC"]).mean_s == 800
    assert planner(*later_jam, depart_in_min=5).along(["AB", "BC"]).mean_s == 1200


def test_a_route_says_when_it_runs_past_the_last_forecast():
    assert not planner(depart_in_min=60).along(["AB", "BC"]).beyond_forecast
    assert planner({"AB": 400}, depart_in_min=60).along(["AB", "BC"]).beyond_forecast


WEST_TO_EAST, NORTH = (PLACES["A"], PLACES["C"]), ["AD", "DE", "EC"]


def test_a_slow_turn_is_paid_for_and_avoided():
    turns = Turns.of(drawn())
    at_b = (turns.pairs == [ROADS.index("AB"), ROADS.index("BC")]).all(axis=1)
    slow = planner(learnt_turns=replace(turns, before=turns.before + 3 * at_b.astype(np.float32)))
    assert slow.along(["AB", "BC"]).mean_s == 500
    assert ids(slow.between(*WEST_TO_EAST)) == NORTH


@pytest.mark.parametrize(
    "columns",
    [
        {"forbidden_next": of_road("AB", '[["BC"]]')},
        {"blocked": of_road("BC", True)},
        {"preference": of_road("BC", 0.3)},
    ],
)
def test_the_search_keeps_to_the_rules_of_the_road(columns):
    assert ids(planner().between(*WEST_TO_EAST)) == ["AB", "BC"]
    assert ids(planner(network=drawn(**columns)).between(*WEST_TO_EAST)) == NORTH


def test_a_path_that_costs_hours_is_still_the_cheapest():
    assert ids(planner({"AB": 9_000, "DE": 8_000}).between(*WEST_TO_EAST)) == NORTH
    assert ids(planner({"AB": 8_000, "DE": 9_000}).between(*WEST_TO_EAST)) == ["AB", "BC"]


def test_a_cell_falls_back_on_other_roads_or_has_no_way_just_as_a_route_does():
    timer = planner({}, {"BC": 700}, closures=[Closure("c", ("BA",), 0, 50_000)])
    points = [*PLACES.values(), (10.005, 50.0), (10.003, 50.0), (10.0225, 50.01)]
    stops = [Stop(point, "it") for point in points]
    matrix = Matrix(timer, stops, stops)
    seconds = matrix.rows(0, len(stops)).travel_time_s
    assert 0 < np.isnan(seconds).mean() < 0.5
    for (row, column), cell_s in np.ndenumerate(seconds):
        if np.isnan(cell_s):
            with pytest.raises(InputError, match="No open road"):
                timer.between(points[row], points[column])
        else:
            route = timer.between(points[row], points[column])
            assert cell_s == pytest.approx(route.travel_time_s, abs=1e-3)
    in_the_yard = matrix.snaps()[1][-1]
    assert in_the_yard.distance_m == pytest.approx(179, abs=1)


def test_a_run_of_segments_that_is_forbidden_as_a_whole_is_not_driven():
    network = drawn(forbidden_next=of_road("AD", '[["DE", "EC"]]'))
    assert ids(planner({"BC": 900}).between(*WEST_TO_EAST)) == NORTH
    assert ids(planner({"BC": 900}, network=network).between(*WEST_TO_EAST)) == ["AB", "BC"]


def test_a_road_is_avoided_only_if_it_is_closed_when_it_is_reached():
    def closed(from_s, until_s):
        return planner(closures=[Closure("c", ("BC",), 1000 * from_s, 1000 * until_s)])

    assert ids(closed(0, 200).between(*WEST_TO_EAST)) == NORTH
    assert closed(0, 200).along(["AB", "BC"]).closed
    for open_by_then in (closed(0, 90), closed(110, 900)):
        route = open_by_then.between(*WEST_TO_EAST)
        assert (ids(route), route.closed) == (["AB", "BC"], False)


def test_a_short_cut_that_nobody_drives_must_save_much():
    def way(short_cut_s):
        visits = np.array([0 if road in ("AB", "BC") else 500 for road in ROADS])
        fleet = {"learnt_turns": Turns.of(drawn()), "visits": visits}
        return ids(planner({"AB": short_cut_s, "BC": short_cut_s}, **fleet).between(*WEST_TO_EAST))

    assert (way(120), way(60)) == (NORTH, ["AB", "BC"])


def test_the_fastest_route_avoids_a_jam_that_has_yet_to_form():
    ends = PLACES["A"], PLACES["C"]
    assert ids(planner({}, {"BC": 700}).between(*ends)) == ["AB", "BC"]
    assert ids(planner({}, {"BC": 700}, into_slot_s=250).between(*ends)) == ["AD", "DE", "EC"]


def test_only_the_driven_part_of_an_end_segment_counts():
    route = planner().between((10.0175, 50.0003), (10.005, 49.9999))
    assert ids(route) == ["CB", "BA"]
    assert route.hops["length_m"].tolist() == pytest.approx([750, 500], abs=0.05)
    assert route.travel_time_s == pytest.approx(125, abs=0.01)
    assert route.line == [[10.0175, 50.0], [10.01, 50.0], [10.005, 50.0]]


def test_a_one_way_street_is_driven_one_way():
    west, east = (10.005, 50.01), (10.015, 50.01)
    assert ids(planner().between(west, east)) == ["DE"]
    assert ids(planner().between(east, west)) == ["DE", "EC", "CB", "BA", "AD", "DE"]


def test_a_route_to_where_one_stands_takes_no_time():
    route = planner().between((10.005, 50.0), (10.005, 50.0))
    assert (route.travel_time_s, route.low_s, route.high_s) == pytest.approx((0, 0, 0), abs=1e-6)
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
        (lambda p: p.between(PLACES["A"], PLACES["z"]), "no_route", "No open road"),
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


def test_the_search_agrees_with_relaxing_every_turn_until_nothing_changes(monkeypatch):
    monkeypatch.setitem(TURN_COSTS_S, "right", dict.fromkeys(range(4), 0.0))
    town = grid_city(301)
    rng = np.random.default_rng(0)
    # Times that only grow, so that leaving later never means arriving sooner.
    times_s = rng.exponential(40, (13, len(town))).cumsum(axis=0).astype(np.float32)
    snapshot, lines = snapshot_of(town, times_s, into_slot_s=200), town.geometries()
    (start, end), (before, after) = town.junctions.T, snapshot.model.turns.pairs.T
    pairs = rng.integers(len(town), size=(15, 2))
    for first, last in pairs[start[pairs[:, 0]] != end[pairs[:, 1]]]:
        leave_s, known = np.where(start == start[first], 200 + times_s[0], np.inf), None
        while not np.array_equal(leave_s, known):
            known = leave_s.copy()
            slot = np.minimum(known[before], 3600).astype(int) // 300
            np.minimum.at(leave_s, after, known[before] + times_s[slot, after])

        route = Planner(snapshot).between(lines[first].coords[0], lines[last].coords[-1])
        assert route.mean_s == pytest.approx(leave_s[end == end[last]].min() - 200, rel=1e-4)


def test_the_interval_lies_between_independent_and_wholly_shared_errors():
    one = planner().along(["AB"])
    assert (one.low_s, one.high_s) == pytest.approx((80, 150))
    three = planner().along(["AD", "DE", "EC"])
    assert 70 * 3**0.5 < three.high_s - three.low_s < 70 * 3


@pytest.mark.parametrize("seed", range(10))
def test_the_line_of_a_path_is_the_part_that_shapely_cuts_from_its_segments(seed):
    town, rng = grid_city(61), np.random.default_rng(seed)
    (start, end), path = town.junctions.T, [seed]
    for _ in range(seed % 5):
        path.append(rng.choice(np.flatnonzero(start == end[path[-1]])))
    joins, leaves = np.zeros(len(path)), np.ones(len(path))
    joins[0], leaves[-1] = np.sort(rng.random(2)) if seed < 8 else (0, 1)
    lines = town.geometries()[path]
    scale = np.array(metres_per_degree(lines[0].coords[0][1]))
    parts = [
        shapely.ops.substring(line, first, last, normalized=True)
        for line, first, last in zip(
            shapely.transform(lines, lambda points: points * scale), joins, leaves, strict=True
        )
    ]
    points = np.vstack([parts[0].coords, *(part.coords[1:] for part in parts[1:])]) / scale
    np.testing.assert_allclose(course(town, np.array(path), joins, leaves), points, 0, 1e-6)


def test_routes_from_one_snapshot_do_not_depend_on_those_asked_before():
    town, rng = grid_city(301), np.random.default_rng(0)
    times_s, corners = rng.exponential(60, (13, len(town))), town.bounds[:, :2].tolist()
    shared = snapshot_of(town, times_s)
    for wait_min in (40, 0, 55, 12, 0):
        ends = [tuple(corners[row]) for row in rng.integers(len(town), size=2)]
        first, later = (
            Planner(snapshot, wait_min).between(*ends).segment.tolist()
            for snapshot in (Forecasts(**vars(shared)), shared)
        )
        assert first == later


@pytest.mark.parametrize(("side", "way"), [("left", ["AB", "BC", "CE"]), ("right", ["AD", "DE"])])
def test_a_turn_across_the_oncoming_lanes_costs_more_than_one_to_the_kerb(side, way):
    """Of two ways that take as long, one turns left and the other right."""
    roads = ["AB", "BC", "CE", "AD", "DE"]
    lines = [shapely.LineString([PLACES[a], PLACES[b]]).wkb for a, b in roads]
    columns = {"segment_id": roads, "length_m": 1e3, "geometry": lines, "driving_side": side}
    snapshot = snapshot_of(Network.from_columns(pl.DataFrame(columns)), [[50, 50, 100, 100, 100]])
    route = Planner(snapshot).between(PLACES["A"], PLACES["E"])
    assert [roads[row] for row in route.segment] == way


def test_a_route_crosses_the_antimeridian():
    line = shapely.LineString([(179.995, -16.8), (-179.995, -16.8)]).wkb
    table = pl.DataFrame({"segment_id": ["bridge"], "length_m": 1000.0, "geometry": [line]})
    route = Planner(snapshot_of(Network.from_columns(table), [[100]])).between(
        (179.9975, -16.8), (-179.9975, -16.8)
    )
    assert route.hops["length_m"].tolist() == pytest.approx([500], abs=0.1)
    assert route.line == [[179.9975, -16.8], [-179.9975, -16.8]]


def test_what_routing_derives_is_freed_with_its_model():
    snapshot = snapshot_of(drawn(), [[100] * len(ROADS)])
    Planner(snapshot).between(*WEST_TO_EAST)
    graph = weakref.ref(graph_of(snapshot.model))
    assert graph() is graph_of(snapshot.model)
    del snapshot
    gc.collect()
    assert graph() is None
