"""Telling a bus on a road of its own from a car on the street beside it."""

import numpy as np

from roadmirror.arrays import Bools, Floats
from roadmirror.matching.candidates import least_cost
from roadmirror.matching.cleaning import fix_error_m
from roadmirror.matching.road_index import COST_UNIT, RoadIndex

_MOST_COST = 4 * COST_UNIT  # that one fix can count for or against a bus road
_CONVINCING_COST = 2 * COST_UNIT
_FAR_COST = 0.75 * COST_UNIT  # that a fix with no bus road near it counts against one
_MOST_NEIGHBOURS, _NEIGHBOURS_MS = 4, 5000  # on each side; the next fix counts however late


def on_bus_road(roads: RoadIndex, fixes: np.ndarray, position: Floats) -> Bools:
    """Whether each fix is on a bus road, a railway or reversible lanes, which are not timed.

    It is if it fits one better than any street, and together with its neighbours clearly so.
    """
    if not len(roads.bus_pieces.cell):
        return np.zeros(len(fixes), bool)
    error_m = fix_error_m(fixes)
    bus_cost = least_cost(roads.bus_pieces, position, error_m)
    near = np.isfinite(bus_cost)
    lead = np.full(len(fixes), -_FAR_COST)
    lead[near] = least_cost(roads.pieces, position[near], error_m[near]) - bus_cost[near]
    lead = lead.clip(-_MOST_COST, _MOST_COST)
    vehicle, time_ms, total = fixes["vehicle"], fixes["time_ms"], lead.copy()
    for apart in range(1, _MOST_NEIGHBOURS + 1):
        counts = vehicle[apart:] == vehicle[:-apart]
        if apart > 1:
            counts &= time_ms[apart:] - time_ms[:-apart] <= _NEIGHBOURS_MS
        total[apart:] += lead[:-apart] * counts
        total[:-apart] += lead[apart:] * counts
    return (lead > 0) & (total > _CONVINCING_COST)
