"""What a search reads: the turns that a car may take, and the traffic on each segment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing
from roadmirror.routing.limits import NO_LIMITS, in_force

TURN = np.dtype(
    [
        ("target", "u4"),  # the segment that the turn enters, or N if it is never allowed
        ("junction", "u4"),  # at the target's end, as in ``SEGMENT``
        ("cost_s", "f4"),  # It steers the search without taking any time, and holds the deposit.
        ("longer", "f4"),  # the share by which the turn lengthens the time of the segment before
        ("after", "f4"),  # its factor on the time of the target
        # The search chooses the turn into a segment before it looks up that segment's time. So a
        # turn is charged what its factor usually costs, and gets this back when the time is known.
        ("deposit_s", "f4"),
    ]
)
SEGMENT = np.dtype(
    [
        ("first_turn", "i4"),  # Its turns are the rows from this up to the next segment's.
        ("junction", "u4"),  # at its end, or ``RULED``
        ("most_cost_s", "f4"),  # the greatest ``cost_s`` and ``longer`` of its turns, but a U-turn
        ("most_longer", "f4"),
        ("least_longer", "f4"),  # of any of its turns, and at most 0
    ]
)
RULED = 0  # stands for every junction where some turn is forbidden, so that any arrival may count
USUAL_TURNS = 4  # Few segments have more turns than this.
AT_ALL_HOURS = -1  # in ``TurnGraph.ban_subject``
LEVEL, EXTRA, RATE = range(3)  # the columns of ``Timetable.live``

_f32, _u32 = np.float32, np.uint32


class Ban(NamedTuple):
    """A run of segments that a car may not drive one after the other."""

    path: tuple[int, ...]
    subject: int = AT_ALL_HOURS  # or that of the limits which say when the ban holds


class TurnGraph(NamedTuple):
    """The segments, and the turns that lead from each to the next."""

    segments: np.ndarray  # (N + 1,) of ``SEGMENT``. The last only marks the end of the turns.
    turns: np.ndarray  # of ``TURN``, with ``USUAL_TURNS`` forbidden ones added at the end
    starts_at: Ints  # (N,): the junction at each segment's start, as in ``SEGMENT``
    ban_path: Ints  # (B, longest): the bans' paths backwards, sorted, and filled up with -1
    ban_subject: Ints  # (B,)

    @classmethod
    def of(
        cls,
        pairs: Ints,
        terms: Floats,
        turns_back: Bools,
        usual_cost: Floats,
        junctions: Ints,
        bans: Sequence[Ban],
    ) -> "TurnGraph":
        """Pack a graph for the search.

        Args:
            pairs: ``(2, T)``, each turn's source and target, sorted by source.
            terms: ``(3, T)``, its own cost and its factors on the two segments' times.
            turns_back: ``(T,)``, whether it leads back along the same road.
            usual_cost: ``(N,)``, what it usually costs to drive each segment.
            junctions: ``(N, 2)``, where each starts and ends, numbered as in ``SEGMENT``.
        """
        (source, target), (cost_s, before, after), size = pairs, terms, len(usual_cost)
        least_after = np.full(size + 1, np.inf, after.dtype)
        np.minimum.at(least_after, target, after)
        deposit_s = (after - least_after[target]) * np.append(usual_cost, 0)[target]
        turns = np.zeros(len(source) + USUAL_TURNS, TURN)
        real, turns["target"] = turns[: len(source)], size
        real["target"], real["cost_s"], real["deposit_s"] = target, cost_s + deposit_s, deposit_s
        real["longer"], real["after"] = before - 1, after
        segments, onward = np.zeros(size + 1, SEGMENT), ~turns_back
        segments["first_turn"] = np.searchsorted(source, np.arange(size + 1))
        segments["junction"][:size] = junctions[:, 1]
        real["junction"] = segments["junction"][target]
        for name in ("cost_s", "longer"):
            np.maximum.at(segments[f"most_{name}"], source[onward], real[name][onward])
        np.minimum.at(segments["least_longer"], source, real["longer"])

        bans = sorted(bans, key=lambda ban: ban.path[-1])
        longest = max((len(ban.path) for ban in bans), default=2)
        ban_path = np.full((len(bans), longest), -1, np.int32)
        for row, ban in zip(ban_path, bans, strict=True):
            row[: len(ban.path)] = ban.path[::-1]
        subjects = np.array([ban.subject for ban in bans], np.int32)
        return cls(segments, turns, junctions[:, 0].astype(np.uint32), ban_path, subjects)


class Timetable(NamedTuple):
    """What the search is told of the traffic. Times count from the start of the first slot.

    In slot k, segment s takes ``usual_s[row[k], s] * (level[s] + left[k] * extra[s])`` seconds.
    """

    usual_s: Floats  # (rows, N), float32
    row: Ints  # (slots,). The last slot holds for ever.
    left: Floats  # (slots,), float32: the share that is left of the present delays
    live: Floats  # (N, 3), float32: the level, the extra, and the rate from ``RoadGraph.rates``
    slot_s: float
    depart_s: float
    limits: np.ndarray  # of ``LIMIT``

    @classmethod
    def steady(cls, mean_s: Floats, rate: Floats) -> "Timetable":
        """Means that never change, and no limits."""
        live = np.zeros((len(rate), 3), np.float32)
        live[:, LEVEL], live[:, RATE] = 1, rate
        slots = np.zeros(1, np.int64), np.zeros(1, np.float32)
        return cls(np.array(mean_s[None], np.float32), *slots, live, 1.0, 0.0, NO_LIMITS)

    def frozen(self) -> "Timetable":
        """The traffic and the limits at departure, for ever."""
        limits = in_force(self.limits, self.depart_s)
        limits["until_s"] = np.inf
        return self._replace(row=self.row[:1], left=self.left[:1], limits=limits)


@borrowing
def mean_s_at(times: Timetable, time_s: np.float32, segment: np.uint32) -> np.float32:
    """The mean time of a segment that is entered then."""
    slot = _u32(min(time_s * _f32(1 / times.slot_s), _f32(len(times.row) - 1)))
    factor = times.live[segment, LEVEL] + times.left[slot] * times.live[segment, EXTRA]
    return _f32(times.usual_s[_u32(times.row[slot]), segment] * factor)


@borrowing
def penalty_at(
    times: Timetable, subject: int | np.uint32, time_s: float | np.float32
) -> np.float32:
    """The greatest penalty of the limits that are in force on a subject, or 1 if none is."""
    limits, row, above, penalty = times.limits, 0, len(times.limits), _f32(1)
    while row < above:
        middle = (row + above) >> 1
        row, above = (middle + 1, above) if limits[middle]["subject"] < subject else (row, middle)
    while row < len(limits) and limits[row]["subject"] == subject:
        if limits[row]["from_s"] <= time_s < limits[row]["until_s"]:
            penalty = max(penalty, limits[row]["penalty"])
        row += 1
    return penalty
