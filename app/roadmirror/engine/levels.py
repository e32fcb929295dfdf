"""All-day means that a model with next to no history learns from its votes, as it serves."""

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.votes import VoteLists, Votes
from roadmirror.model.model import Model
from roadmirror.vector_math import exp

# A vote counts in full once it is this old. Until then, it may tell of a passing jam.
_SETTLED_MIN = 45.0
# Votes that follow each other more closely than this share one weight, as they met one traffic.
_APART_MS = 8 * 60_000
_REACH = 0.12  # in log time: how far each independent vote can move its segment's level

# The seconds of driving at which a group's own ratio counts half, from the widest group on.
_PRIORS_S = {"city": 100.0, "road_class": 1000.0, "district": 1000.0, "block": 300.0}
_SEGMENT_PRIOR_S = 25.0
_MOST_RATIO, _MOST_EXTRA_S = 6, 20  # A vote counts up to this many times the usual, plus this.


def learn_levels(model: Model, votes: Votes, slot: int) -> Floats:
    """The log of the factor on each segment's typical times, ``(N,)``.

    It is a product of ratios, each shrunk to 1 by some seconds of prior: for the city, the road
    class, the district, the block and the segment.
    """
    size, areas = len(model.network), model.areas
    if not model.learns_live or not len(votes):
        return np.zeros(size, np.float32)
    sums = _sums(votes.lists, slot, model.calendar.slot_min)
    seen = np.flatnonzero(sums[:, 0]).astype(np.int32)
    level = np.zeros(size, np.float32)
    for name, prior_s in _PRIORS_S.items():
        group = getattr(areas, name)
        level += _steps(sums, seen, level, group, prior_s)[group]
    own = _steps(sums, seen, level, np.arange(size, dtype=np.int32), _SEGMENT_PRIOR_S)
    level += own.clip(-_REACH * sums[:, 0], _REACH * sums[:, 0])
    # One vehicle or one jam may be all that is known, so the best-known segment limits all levels.
    reach = np.float32(_REACH / 2 * sums[:, 0].max() ** 2)
    return np.asarray(level.clip(-reach, reach))


@kernel
def _sums(lists: VoteLists, slot: int, slot_min: float) -> Floats:
    """Return ``(N, 3)`` weighted sums of each segment's votes: of 1, seconds and usual seconds."""
    pool, first, held = lists
    sums = np.zeros((len(held), 3), np.float32)
    for segment in range(len(held)):
        before_ms = 0
        for vote in pool[first[segment] : first[segment] + held[segment]]:
            settled = min((slot - vote["slot"]) * slot_min / _SETTLED_MIN, 1)
            weight = settled * min((vote["time_ms"] - before_ms) / _APART_MS, 1)
            usual_s, before_ms = exp(vote["log_usual"]), vote["time_ms"]
            sums[segment, 0] += weight
            sums[segment, 1] += weight * min(
                exp(vote["log_time"]), _MOST_RATIO * usual_s + _MOST_EXTRA_S
            )
            sums[segment, 2] += weight * usual_s
    return sums


@kernel
def _steps(sums: Floats, seen: Ints, level: Floats, group: Ints, prior_s: float) -> Floats:
    """Return ``(groups,)``: the log ratio of each group's seconds to what ``level`` expects.

    ``sums`` comes from ``_sums``, and ``seen`` lists the segments that have any weight in it.
    ``level`` and ``group`` are ``(N,)``. ``prior_s`` seconds on both sides shrink the ratio to 1.
    A segment with few votes counts as little over twice its expected time at most.
    """
    totals = np.full((group.max() + 1, 2), prior_s, np.float32)
    for segment in seen:
        weight, taken_s, usual_s = sums[segment, 0], sums[segment, 1], sums[segment, 2]
        expected_s = usual_s * exp(level[segment])
        totals[group[segment], 0] += min(taken_s, expected_s * (2 + weight / 2))
        totals[group[segment], 1] += expected_s
    return np.log(totals[:, 0] / totals[:, 1])
