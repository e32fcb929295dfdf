"""The segments' usual times, which choose the way over a long step and share its time out.

Speed limits do both badly: a main street with lights takes twice its limit's time, and the side
street beside it does not. A server takes the usual times from its model. ``match`` has no model,
so it learns them from a first pass over some of the long steps themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from roadmirror.arrays import Floats, Ints
from roadmirror.matching.road_index import RoadIndex, TurnTable, with_costs

# The longer a step, the less its ends say of the way, so a metre of path costs this share of what
# it does in a short step. A turn costs this many times more beside it.
_PATH_WEIGHT, _TURN_WEIGHT = 0.3, 2.0
_UNDRIVEN_COST = 0.5  # A road costs this share more while none of the fleet has driven it.
_SLOWNESS_RANGE = (0.7, 6.0)  # of a usual time over the time at free flow
# Further rounds fit worse: a fix is likeliest where a vehicle waits, and they learn that chance.
_ROUNDS = 2
_BLOCK_M = 400.0  # the side of the squares whose roads share a ratio
# Each ratio is shrunk to 1 by so many seconds: for a speed limit, for a block and for a segment.
_LIMIT_PRIOR_S, _BLOCK_PRIOR_S, _SEGMENT_PRIOR_S = 1000.0, 300.0, 30.0
_MOST_DELAY = 3.0  # A step counts for at most this many times its usual time.


class LongSteps(NamedTuple):
    """Steps from one fix to the next, each with the segments that lie between them."""

    driven: sparse.csr_array  # (steps, N): the share of each segment's length that was driven
    seconds: Floats  # (steps,)

    @classmethod
    def concat(cls, parts: Sequence["LongSteps"]) -> "LongSteps":
        driven = sparse.vstack([part.driven for part in parts], format="csr")
        return cls(driven, np.concatenate([part.seconds for part in parts]))


@dataclass(frozen=True, eq=False)
class UsualTimes:
    """What the matcher assumes of the roads over a long step."""

    seconds: Floats  # (N,): to drive each segment's line
    turns: TurnTable  # with the costs of a long step

    @classmethod
    def of(
        cls, roads: RoadIndex, mean_s: Floats | None = None, visits: Floats | Ints | int = 0
    ) -> "UsualTimes":
        """Cost the roads by each segment's mean seconds and the fleet's visits, both ``(N,)``.

        Quick roads and often driven ones cost less. Without means, the free-flow times stand in.
        """
        slowness = np.ones(len(roads.free_flow_s))
        if mean_s is not None:
            slowness = (mean_s / np.maximum(roads.free_flow_s, 1e-3)).clip(*_SLOWNESS_RANGE)
        # As with speed limits, drivers prefer quick roads, but less than in proportion.
        dislike = np.sqrt(slowness / np.median(slowness))
        doubt = 1 + _UNDRIVEN_COST / np.sqrt(1 + np.asarray(visits, float))
        cost_per_m = _PATH_WEIGHT * roads.turns.cost_per_m * dislike * doubt / doubt.min()
        turn_cost = np.rint(_PATH_WEIGHT * _TURN_WEIGHT * roads.turns.turn["cost"])
        turns = with_costs(roads.turns, cost_per_m, turn_cost)
        return cls(slowness * roads.free_flow_s, turns)


def learn_means(roads: RoadIndex, steps: LongSteps) -> Floats:
    """The ``(N,)`` mean seconds that best add up to the steps' times.

    This is expectation-maximization. Each round shares every step's time out by the means so far,
    and fits the means to those shares. Steps that overlap in part thus show where time is lost.
    """
    free_flow_s, passes = roads.free_flow_s, steps.driven.sum(axis=0)
    limit = np.unique(np.rint(roads.free_flow_mps), return_inverse=True)[1]
    cell = np.column_stack([roads.turns.end // _BLOCK_M, limit])
    levels = (
        (limit, _LIMIT_PRIOR_S),
        (np.unique(cell, axis=0, return_inverse=True)[1], _BLOCK_PRIOR_S),
        (np.arange(len(limit)), _SEGMENT_PRIOR_S),
    )
    mean_s = free_flow_s
    for _ in range(_ROUNDS):
        delay = steps.seconds / np.maximum(steps.driven @ mean_s, 1e-3)
        taken_s = mean_s * (np.minimum(delay, _MOST_DELAY) @ steps.driven)
        mean_s = free_flow_s
        for group, prior_s in levels:
            mean_s = mean_s * _ratios(group, taken_s, passes * mean_s, prior_s)
    return mean_s


def _ratios(group: Ints, taken_s: Floats, expected_s: Floats, prior_s: float) -> Floats:
    """For each segment, its group's seconds taken over those expected, shrunk to 1."""
    taken, expected = (np.bincount(group, seconds) + prior_s for seconds in (taken_s, expected_s))
    return np.asarray((taken / expected)[group])
