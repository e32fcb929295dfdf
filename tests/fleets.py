"""A simulated fleet that drives whole trips, in traffic that the test dictates."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from roadmirror.observations.batch import Observations
from roadmirror.simulation.traffic import STEP_MS, Traffic

HOUR_MS, DAY_MS = 3_600_000, 86_400_000


def limits_s(town):
    return 3.6 * town.length_m / town.segments["free_flow_kmh"].to_numpy()


def some_paths(town, count, rng):
    """The quickest ways between random junctions, of six segments or more."""
    start, end = town.junctions.T
    before = dijkstra(csr_array((limits_s(town), (start, end))), return_predecessors=True)[1]
    segment_of = {pair: row for row, pair in enumerate(zip(start, end, strict=True))}
    paths = []
    while len(paths) < count:
        origin, goal = rng.integers(len(before), size=2)
        nodes = [goal]
        while before[origin, nodes[-1]] >= 0:
            nodes.append(before[origin, nodes[-1]])
        if len(nodes) > 6:
            paths.append(np.array([segment_of[pair] for pair in pairwise(nodes[::-1])]))
    return paths


def drive(town, start_ms, days, vehicles, seconds, seed=0, pace=0.05):
    """Each vehicle sets out twice an hour. ``seconds(path, time_ms, rng)`` times its segments.

    On top of that, each trip has a pace of its own.
    """
    rng = np.random.default_rng(seed)
    paths, trips = some_paths(town, 300, np.random.default_rng(0)), []
    for half_hour_ms in range(start_ms, start_ms + round(days * DAY_MS), HOUR_MS // 2):
        waits_ms = np.sort(rng.integers(HOUR_MS // 3, size=vehicles))
        for vehicle, wait_ms in zip(rng.permutation(vehicles), waits_ms, strict=True):
            path, depart_ms = paths[rng.integers(len(paths))], half_hour_ms + int(wait_ms)
            taken_s = seconds(path, depart_ms, rng) * rng.lognormal(0, pace)
            leave_ms = depart_ms + np.rint(1000 * taken_s.cumsum())
            trips.append(Observations.of(path, leave_ms, taken_s, vehicle=vehicle + 1))
    return Observations.concat(trips)


def in_traffic(town, seed=0):
    """Rush hours, busy districts and jams, and a little luck on each segment."""
    traffic, steps = Traffic(town, seed), {}

    def seconds(path, time_ms, rng):
        step = time_ms // STEP_MS
        if step not in steps:
            steps[step] = traffic.travel_times(step * STEP_MS)
        return steps[step][path] * rng.lognormal(0, 0.15, len(path))

    return seconds


def at_signals(town):
    """Traffic never changes, but three times in ten a vehicle waits 40 s at a segment's end."""
    free_s = limits_s(town)
    return lambda path, time_ms, rng: free_s[path] + 40 * (rng.random(len(path)) < 0.3)
