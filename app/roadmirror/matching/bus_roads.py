"""Telling a bus on a road of its own from a car on the street beside it."""

import numpy as np

from roadmirror.arrays import Bools, Floats
from roadmirror.matching.candidates import find_candidates
from roadmirror.matching.cleaning import Waypoints, fix_error_m
from roadmirror.matching.road_index import COST_UNIT, Pieces, RoadIndex

_MOST_COST = 4 * COST_UNIT  # that one fix can count for or against a bus road
_CONVINCING_COST = 2 * COST_UNIT


def on_bus_road(roads: RoadIndex, fixes: np.ndarray, position: Floats) -> Bools:
    """The fixes that fit a bus road better than any street, clearly so with their neighbours."""
    if not len(roads.bus_pieces.cell):
        return np.zeros(len(fixes), bool)
    bus_cost = _least_cost(roads.bus_pieces, fixes, position)
    near = np.isfinite(bus_cost)
    lead = np.zeros(len(fixes))
    lead[near] = _least_cost(roads.pieces, fixes[near], position[near]) - bus_cost[near]
    lead = lead.clip(-_MOST_COST, _MOST_COST)
    same, total = np.diff(fixes["vehicle"]) == 0, lead.copy()
    total[1:] += lead[:-1] * same
    total[:-1] += lead[1:] * same
    return (lead > 0) & (total > _CONVINCING_COST)


def _least_cost(pieces: Pieces, fixes: np.ndarray, position: Floats) -> Floats:
    none = np.zeros(len(fixes))
    alone = Waypoints(
        position, fix_error_m(fixes), np.zeros_like(position), none, none > 0, none.astype(np.int64)
    )
    return find_candidates(pieces, alone).cost[:, 0]
