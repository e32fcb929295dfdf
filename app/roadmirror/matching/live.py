"""Matching fixes as they arrive, with the result that matching them all at once would give.

Each step matches a vehicle's new fixes together with its last few, and gives out the traversals
that no later fix can change. Which those are depends only on the step's arguments, so whoever
stores its result in one transaction loses nothing and repeats nothing, whenever it crashes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import polars as pl

from roadmirror.arrays import Floats, Ints
from roadmirror.cores import usable_cores
from roadmirror.matching.cleaning import FIX, Outcome, count_outcomes
from roadmirror.matching.live_fleet import LiveFleet
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.progress import REMEMBER_MS, REORDER_MS, bounds, seen_before, settle
from roadmirror.matching.silences import LONGEST_GAP_MS, MAX_GAP_MS
from roadmirror.matching.tracks import Track, pack_tracks, unpack_tracks
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

__all__ = [
    "LONGEST_SILENCE_MS",
    "REMEMBER_MS",
    "REORDER_MS",
    "SILENCE_MS",
    "LiveMatcher",
    "Step",
    "Track",
]

SILENCE_MS = MAX_GAP_MS + REORDER_MS  # After this long, no fix can continue a usual trace.
LONGEST_SILENCE_MS = LONGEST_GAP_MS + REORDER_MS  # the same for a slow tracker, or in a tunnel


@dataclass(frozen=True, eq=False)
class Step:
    observations: Observations
    tracks: dict[int, Track | None]  # by vehicle; None to delete
    counts: dict[str, int]  # the fixes that are done with, by outcome


class LiveMatcher:
    def __init__(self, network: Network) -> None:
        self._matcher = Matcher(network, usable_cores())
        self._fleet = LiveFleet()

    def use_means(self, mean_s: Floats, visits: Ints | int = 0) -> None:
        """From now on, choose the way over a long step by usual times, and not by speed limits.

        Both arrays are ``(N,)``: each segment's mean seconds, and how often the fleet drove it.
        """
        self._matcher = self._matcher.with_means(mean_s, visits)

    def step(self, fixes: pl.DataFrame, tracks: Mapping[int, Track], now_ms: int) -> Step:
        """Match newly arrived fixes, and end the traces whose vehicles have fallen silent.

        ``tracks`` must hold the tracks of those fixes' vehicles, and all tracks that are due.
        """
        arrived = sorted_fixes(fixes)
        due = {vehicle for vehicle, track in tracks.items() if track.due_ms <= now_ms}
        vehicles = np.array(sorted(due.union(arrived["vehicle"].tolist())), np.int64)
        held, spans = unpack_tracks(map(tracks.get, vehicles.tolist()))
        seen = seen_before(arrived, held, vehicles, spans)
        new = arrived.compress(~seen)
        known = _joined([new, held])
        known = known.take(np.lexsort((known["time_ms"], known["vehicle"])))
        matching = self._matcher.match(known, now_ms - SILENCE_MS, now_ms - REORDER_MS)

        heard = np.isin(vehicles, new["vehicle"])
        over = np.isin(vehicles, np.fromiter(due, np.int64)) & ~heard
        progress = settle(known, matching, vehicles, spans, heard, over, now_ms)
        resumed = progress.resume_on > 0
        known["resume_on"][resumed] = progress.resume_on[resumed]
        kept = known.compress(~progress.done)
        patience_ms = np.append(0, matching.patience_ms)[bounds(known["vehicle"], vehicles)[1:]]
        packed = pack_tracks(vehicles, kept, progress.spans, now_ms + patience_ms + REORDER_MS)
        changed = dict(compress(zip(vehicles.tolist(), packed, strict=True), heard | over))
        outcomes = np.append(matching.outcome[progress.done], np.full(seen.sum(), Outcome.REPEATED))
        final = matching.traversals[progress.final]
        traffic = self._fleet.traffic_among(
            final, matching, known["vehicle"], progress.done, now_ms
        )
        return Step(traffic, changed, count_outcomes(outcomes))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    # Joining bytes is many times quicker than concatenating structured arrays.
    return np.frombuffer(b"".join([part.tobytes() for part in parts]), FIX)
