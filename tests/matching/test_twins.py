"""The kernels against slow and obvious versions of themselves."""

import numba
import numpy as np
import polars as pl
import pytest
import shapely
from scipy.optimize import isotonic_regression
from scipy.sparse import csgraph

from roadmirror.matching import cleaning, matched_paths, viterbi
from roadmirror.matching.candidates import find_candidates
from roadmirror.matching.cleaning import Outcome, find_waypoints, screen
from roadmirror.matching.live import REMEMBER_MS, LiveMatcher
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.road_index import COST_UNIT, RoadIndex
from roadmirror.matching.timing import never_falling
from roadmirror.matching.viterbi import find_paths
from roadmirror.network.bucket_queue import BucketQueue
from tests.matching.plain_live import PlainMatcher
from tests.matching.streets import ladder, roam


def scene(period_s, seed, steps=12):
    network = ladder()
    roads, fixes = RoadIndex(network), sorted_fixes(roam(network, 1, steps, period_s, 8, seed))
    return network, roads, fixes, roads.to_metres(np.column_stack([fixes["lon"], fixes["lat"]]))


def test_waypoints_are_runs_of_fixes_near_their_running_mean():
    _, _, fixes, position = scene(period_s=1, seed=0)
    runs = [[position[0]]]
    for point in position[1:]:
        if np.linalg.norm(point - np.mean(runs[-1], axis=0)) > 20:
            runs.append([])
        runs[-1].append(point)
    waypoints, _ = find_waypoints(fixes, position, np.zeros(len(fixes), int))
    np.testing.assert_allclose(waypoints.position, [np.mean(run, axis=0) for run in runs])


def test_parked_fixes_are_those_of_windows_that_neither_stray_nor_creep():
    _, _, fixes, position = scene(period_s=10, seed=1, steps=60)
    size, expected = cleaning.PARKED_MS // 10_000 + 1, np.zeros(len(fixes), bool)
    for start in range(len(fixes) - size + 1):
        window = position[start : start + size]
        early, late = window[: size // 2].mean(axis=0), window[size // 2 :].mean(axis=0)
        near = np.flatnonzero(np.linalg.norm(window - (early + late) / 2, axis=1) < 25)
        still = np.linalg.norm(late - early) <= 10 + 50 / np.sqrt(size)
        if still and len(near) >= 0.75 * size and np.linalg.norm(window[-1] - window[0]) < 50:
            expected[start + near[0] : start + near[-1] + 1] = True
    assert expected.any()
    np.testing.assert_array_equal(screen(fixes, position) == Outcome.PARKED, expected)


def test_candidates_are_the_nearest_points_of_all_segments_in_range():
    network, roads, fixes, position = scene(period_s=3, seed=2)
    waypoints, _ = find_waypoints(fixes, position, np.zeros(len(fixes), int))
    found = find_candidates(roads.pieces, waypoints)
    lines = shapely.transform(network.geometries(), roads.to_metres)
    for w, point in enumerate(shapely.points(waypoints.position)):
        away_m, offset_m = shapely.distance(lines, point), shapely.line_locate_point(lines, point)
        segments = roads.pieces.segment[found.piece[w][found.piece[w] >= 0]]
        assert sorted(segments) == np.flatnonzero(away_m <= 50).tolist()
        count = len(segments)
        np.testing.assert_allclose(found.offset_m[w, :count], offset_m[segments], atol=0.5)
        costs = COST_UNIT * away_m[segments] ** 2 / 200
        np.testing.assert_allclose(found.cost[w, :count], costs, atol=1)
        assert (np.diff(found.cost[w, :count]) >= 0).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_path_is_the_one_that_plain_viterbi_finds_with_a_table_of_all_routes(seed):
    _, roads, fixes, position = scene(period_s=15, seed=seed)
    # Fixes far apart, since the plain version knows nothing of standing still.
    apart = np.append(True, np.linalg.norm(np.diff(position, axis=0), axis=1) > 70)
    fixes, position = fixes[apart], position[apart]
    fixes["time_ms"] = 30_000 * np.arange(len(fixes))
    waypoints, _ = find_waypoints(fixes, position, np.zeros(len(fixes), int))
    found = find_candidates(roads.pieces, waypoints)
    _, paths = find_paths(roads, roads.turns, waypoints, found)

    graph, size = roads.turns, len(roads.turns.length_m)
    direct = np.full((size, size), np.inf)  # from a segment's start to the next one's
    source = np.repeat(np.arange(size), np.diff(graph.first_turn))
    whole = graph.length_m * graph.cost_per_m
    direct[source, graph.turn["segment"]] = whole[source] + graph.turn["cost"]
    table = csgraph.floyd_warshall(direct)
    segment = roads.pieces.segment[found.piece]
    inside = found.offset_m * graph.cost_per_m[segment]
    best, chosen = found.cost[0], found.cost[0, paths.candidate[0]]
    for w in range(1, len(segment)):
        moves = table[np.ix_(segment[w - 1], segment[w])] - inside[w - 1, :, None] + inside[w]
        moves = np.where(moves < 0, np.inf, moves) + found.cost[w]
        best = (best[:, None] + moves).min(axis=0)
        chosen += moves[paths.candidate[w - 1], paths.candidate[w]]
    assert paths.starts_trace.sum() == 1
    assert chosen == pytest.approx(best.min(), abs=2 * len(segment))


@pytest.mark.parametrize("period_s", [3, 15, 60])
def test_giving_up_routes_that_cannot_arrive_cheaply_changes_no_path(period_s):
    _, roads, fixes, position = scene(period_s, seed=period_s, steps=60)
    waypoints, _ = find_waypoints(fixes, position, np.zeros(len(fixes), int))
    found = find_candidates(roads.pieces, waypoints)
    assert roads.turns.least_cost_per_m > 10
    bounded = find_paths(roads, roads.turns, waypoints, found)
    roads.turns = roads.turns._replace(least_cost_per_m=0.0)
    np.testing.assert_equal(bounded, find_paths(roads, roads.turns, waypoints, found))


def test_several_cores_find_the_paths_that_one_does(monkeypatch):
    monkeypatch.setattr(matched_paths, "_LEAST_FOR_A_CORE", 5)
    network = ladder()
    fixes = sorted_fixes(roam(network, vehicles=7, steps=10, period_s=20, noise_m=25, seed=0))
    alone, shared = (Matcher(network, cores).match(fixes) for cores in (1, 4))
    assert len(alone.traversals) > 20
    assert alone.traversals.table(network).equals(shared.traversals.table(network))
    np.testing.assert_equal((alone.along_m, alone.settled), (shared.along_m, shared.settled))


def test_the_queue_holds_routes_in_sorted_order_whatever_their_ties_and_range():
    @numba.njit
    def fill(queue, routes):
        for row, (cost, length_m, origin) in enumerate(routes):
            viterbi._add(queue, row, 100.0, cost, length_m, int(origin))

    rng, size = np.random.default_rng(0), 300
    costs = rng.choice([0, 99, 100, 101, 227, 228, 5000, 1e6, 2e6], size)
    routes = np.column_stack([costs, rng.integers(3, size=size), rng.permutation(size) - 16])
    first, later = buckets = BucketQueue.empty(viterbi._BUCKETS, size)
    fill(viterbi._Queue(buckets, np.empty(size), np.empty(size), later.copy()), routes)
    taken = []
    for head in first:
        row = head
        while row >= 0:
            taken.append(routes[row].tolist())
            row = later[row]
    assert taken == sorted(routes.tolist())


@pytest.mark.parametrize("size", [1, 2, 1000])
def test_distances_are_steadied_as_scipy_would(size):
    along_m = np.random.default_rng(size).normal(1, 10, size).round().cumsum()
    steady_m = never_falling(along_m)
    np.testing.assert_allclose(steady_m, isotonic_regression(along_m).x, atol=1e-9)
    assert (np.diff(steady_m) >= 0).all()


@pytest.mark.parametrize(("period_s", "cycle_s"), [(2, 40), (30, 70), (60, 300)])
def test_a_live_step_is_the_one_made_a_vehicle_at_a_time(period_s, cycle_s):
    network, rng = ladder(), np.random.default_rng(period_s)
    trips = roam(network, vehicles=8, steps=10, period_s=period_s, noise_m=15, seed=period_s)
    fixes = pl.concat([trips, trips.with_columns(pl.col("time_ms") + 1_500_000)])
    lost = np.where(rng.random(fixes.height) < 0.03, 0.002, 0)
    fixes = fixes.with_columns(pl.col("lat") + lost, in_traffic=rng.random(fixes.height) > 0.01)
    sent = pl.concat([fixes, fixes.sample(fraction=0.3, seed=0)])
    late_ms = rng.choice([0, 10_000, 200_000, 2_000_000], sent.height, p=[0.6, 0.3, 0.05, 0.05])
    cycle = (sent["time_ms"].to_numpy() + late_ms) // (1000 * cycle_s) + 1
    end = cycle.max() + REMEMBER_MS // (1000 * cycle_s) + 1
    matchers, tracks, given_out = (LiveMatcher(network), PlainMatcher(network)), {}, 0
    for number in [*np.unique(cycle).tolist(), int(end), int(end) + 10]:
        arrived, now_ms = sent.filter(cycle == number), 1000 * cycle_s * number
        step, plain = (matcher.step(arrived, tracks, now_ms) for matcher in matchers)
        assert (step.tracks, step.counts) == (plain.tracks, plain.counts)
        assert step.observations.table(network).equals(plain.observations.table(network))
        tracks = {vehicle: track for vehicle, track in (tracks | step.tracks).items() if track}
        given_out += len(step.observations)
    assert given_out > 20
    assert not tracks
