"""Ids that report the very same fixes are one vehicle, and give the very same traversals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from roadmirror.arrays import Bools
from roadmirror.observations.batch import Observations

_REMEMBERED_MS = 300_000
# Multiplying by a large odd number mixes the bits, and loses none.
_ODD = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)


def fingerprints(traversals: Observations) -> NDArray[np.uint64]:
    """Equal for traversals of one segment that began and ended in the same milliseconds."""
    duration_ms = np.rint(1000 * traversals.travel_time_s.astype(float)).astype(np.uint64)
    mixed = traversals.time_ms.astype(np.uint64) * _ODD[0] + duration_ms
    return np.asarray(mixed * _ODD[1] + traversals.segment.astype(np.uint64))


class TwinsInFiles:
    """Tells the traversals that were seen before. Only the few that recur need watching."""

    def __init__(self, every: Sequence[NDArray[np.uint64]]) -> None:
        """``every`` has all the fingerprints that will be asked about, in parts."""
        prints = np.concatenate(every)
        prints.sort()
        self._recurring = np.unique(prints[1:][prints[1:] == prints[:-1]])
        self._seen = np.zeros(len(self._recurring), bool)

    def are_copies(self, prints: NDArray[np.uint64]) -> Bools:
        copies = np.zeros(len(prints), bool)
        if len(self._recurring):
            at = self._recurring[:-1].searchsorted(prints)
            copies = self._recurring[at] == prints
            rows = np.flatnonzero(copies)
            distinct, first = np.unique(at[rows], return_index=True)
            copies[rows[first]], self._seen[distinct] = self._seen[distinct], True
        return copies


class LiveTwins:
    """Tells the traversals that another id gave first, in the last five to ten minutes."""

    def __init__(self) -> None:
        self._older: dict[int, int] = {}
        self._newer: dict[int, int] = {}
        self._since_ms = 0

    def are_copies(self, traversals: Observations, now_ms: int) -> Bools:
        if now_ms - self._since_ms >= _REMEMBERED_MS:
            self._older, self._newer, self._since_ms = self._newer, {}, now_ms
        keys = fingerprints(traversals).tolist()
        earlier: Iterator[Any] = map(self._older.get, keys, traversals.vehicle.tolist())
        first_by = np.fromiter(map(self._newer.setdefault, keys, earlier), np.int64, len(keys))
        return np.asarray(first_by != traversals.vehicle)
