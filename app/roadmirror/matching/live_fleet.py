"""What live matching knows of the whole fleet, to set aside stops and twins as ``match`` does.

It is kept in memory only. After a restart it is learnt again from the next few stops.
"""

import math

import numpy as np

from roadmirror.arrays import Bools, Ints
from roadmirror.matching import stops
from roadmirror.matching.matcher import Matching
from roadmirror.matching.standstills import STANDSTILL
from roadmirror.matching.twins import LiveTwins
from roadmirror.observations.batch import Observations

_HABIT_MS = 24 * 3_600_000  # A habit fades over a day, so that a bad afternoon does not make one.
_STANDSTILLS_KEPT_MS = 3 * stops.COMPANY_MS


class LiveFleet:
    def __init__(self) -> None:
        self._standstills = np.empty(0, STANDSTILL)
        self._habits = np.empty(0, stops.HABIT)
        self._heard_ms = np.empty(0, np.int64)  # when each of those vehicles was last heard
        self._faded_ms = 0
        self._twins = LiveTwins()

    def traffic_among(
        self, final: Observations, matching: Matching, vehicle: Ints, done: Bools, now_ms: int
    ) -> Observations:
        """Those of the ``final`` traversals that touch no stop, and are no copy of another's.

        ``vehicle`` and ``done`` are ``(F,)``. A fix is matched again in each step until it is done,
        so only then does it count towards its vehicle's habit.
        """
        standstills = matching.standstills
        self._remember(standstills, now_ms)
        lone = standstills[~stops.are_shared(standstills, self._standstills)]
        driving = stops.driving_times(vehicle, matching.driven_ms * done)
        self._learn(lone[done[lone["fix"]]], driving, now_ms)
        if len(found := stops.find_stops(lone, self._habits)):
            final = final[~stops.during(found, final.vehicle, final.time_ms, final.travel_time_s)]
        return final[~self._twins.are_copies(final, now_ms)]

    def _remember(self, standstills: np.ndarray, now_ms: int) -> None:
        """Keep the recent standstills that were seen to begin, each as it was last seen.

        A later step may see only the rest of a standstill, which must not count as another.
        """
        begun = standstills[standstills["from_ms"] < standstills["start_ms"]]
        kept = self._standstills[self._standstills["end_ms"] > now_ms - _STANDSTILLS_KEPT_MS]
        both = np.concatenate([begun, kept])
        both = both[np.lexsort((both["start_ms"], both["vehicle"]))]
        is_first = np.ones(len(both), bool)
        is_first[1:] = (np.diff(both["vehicle"]) != 0) | (np.diff(both["start_ms"]) != 0)
        self._standstills = both[is_first]

    def _learn(self, lone: np.ndarray, driving: np.ndarray, now_ms: int) -> None:
        """Fade the habits, and add a step's standstills and driving to them."""
        recent = self._heard_ms > now_ms - _HABIT_MS
        kept, heard_ms = self._habits[recent], self._heard_ms[recent]
        for name in ("lone", "driven_ms"):
            kept[name] *= math.exp(-max(now_ms - self._faded_ms, 0) / _HABIT_MS)
        self._habits = stops.count_habits(lone, np.concatenate([kept, driving]))
        vehicles = self._habits["vehicle"]
        self._heard_ms, self._faded_ms = np.empty(len(vehicles), np.int64), now_ms
        self._heard_ms[vehicles.searchsorted(kept["vehicle"])] = heard_ms
        self._heard_ms[vehicles.searchsorted(driving["vehicle"])] = now_ms
