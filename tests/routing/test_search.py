"""The search against a plain one, in a town with learnt turns and their costs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csgraph, csr_array

from roadmirror.calibration.pipeline import calibrate
from roadmirror.routing.search import RoadGraph, _turn_costs_s, goals_of
from roadmirror.routing.snapping import Nearby
from roadmirror.routing.turn_graph import Timetable
from roadmirror.simulation.city import grid_city

SOURCES, GOALS = 12, 60


@pytest.fixture(scope="module")
def model():
    blank, rng = calibrate(grid_city(2000), None, "UTC"), np.random.default_rng(0)
    before, after = rng.lognormal(0, 0.15, (2, len(blank.turns.pairs))).astype(np.float32)
    visits = rng.geometric(0.05, len(before)).astype(np.int32)
    return blank.varied(
        learnt_turns=replace(blank.turns, before=before, after=after, visits=visits)
    )


def junctions(model, rng, count, side):
    """Some junctions, each as all the segments that start (side 0) or end (1) there."""
    at = model.network.junctions[:, side]
    rows = (np.flatnonzero(at == each).astype(np.int32) for each in rng.choice(at, count))
    return [Nearby(some, np.full(len(some), float(side))) for some in rows]


def steps_of(model, mean_s, rate):
    """What each turn costs, with the segment that it enters."""
    (source, target), turns = model.turns.pairs.T, model.turns
    queue_s = mean_s[source] * (turns.before - 1)
    return _turn_costs_s(model) + queue_s + mean_s[target] * turns.after * rate[target]


def test_paths_cost_next_to_nothing_more_than_the_cheapest(model):
    rng, graph, size = np.random.default_rng(1), RoadGraph(model), len(model.network)
    mean_s, rate = model.mean_s(0) * rng.lognormal(0, 0.3, size), graph.rates()
    steps, times = steps_of(model, mean_s, rate), Timetable.steady(mean_s, rate)
    matrix = csr_array((steps, tuple(model.turns.pairs.T)), (size, size))
    goals, losses = junctions(model, rng, GOALS, 1), []
    for origin in junctions(model, rng, SOURCES, 0):
        first = (mean_s * rate)[origin.segment, None]
        least = (first + csgraph.dijkstra(matrix, indices=origin.segment)).min(axis=0)
        for goal in goals:
            path = graph.best(origin, goal, times)
            cost = (mean_s * rate)[path.segment[0]] + steps[path.turn[1:]].sum()
            losses.append(cost / least[goal.segment].min() - 1)
    assert min(losses) > -1e-5
    assert np.mean(losses) < 0.001
    assert max(losses) < 0.03


def test_a_path_does_not_depend_on_the_other_goals(model):
    rng, graph, size = np.random.default_rng(2), RoadGraph(model), len(model.network)
    times = Timetable.steady(model.mean_s(0) * rng.lognormal(0, 1, size), graph.rates())
    places = [Nearby(np.array([row], np.int32), rng.random(1)) for row in rng.choice(size, 150)]
    for origin in places[:SOURCES]:
        tree = graph.tree(origin, goals_of(places), times)
        for goal, hop in zip(places, tree.last, strict=True):
            backwards = []
            while hop >= 0:
                backwards.append(tree.segment[hop])
                hop = tree.parent[hop]
            assert graph.best(origin, goal, times).segment.tolist() == backwards[::-1]
