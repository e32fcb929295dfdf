"""A live step done one vehicle at a time, in plain NumPy: the twin of matching/progress.py."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.matching import tracks
from roadmirror.matching.cleaning import FIX, PARKED_MS, Outcome, count_outcomes
from roadmirror.matching.live import SILENCE_MS, Step
from roadmirror.matching.live_fleet import LiveFleet
from roadmirror.matching.matcher import Matcher, Matching, sorted_fixes
from roadmirror.matching.progress import (
    _LONGEST_KEPT_MS,
    _MARGIN_M,
    _UNDECIDED_MS,
    REMEMBER_MS,
    REORDER_MS,
)
from roadmirror.matching.silences import LONGEST_GAP_MS
from roadmirror.matching.tracks import Track
from roadmirror.network.segments import Network


@dataclass
class TrackState:
    fixes: np.ndarray
    spans_ms: Ints

    @classmethod
    def load(cls, track: Track | None) -> "TrackState":
        fixes, spans = tracks.unpack_tracks([track])
        return cls(fixes, spans.time_ms)

    def to_bytes(self) -> bytes:
        header = np.array([3, len(self.spans_ms)], "<u4")
        return header.tobytes() + self.spans_ms.tobytes() + self.fixes.tobytes()

    def covers(self, time_ms: Ints | Floats) -> Bools:
        starts, ends = self.spans_ms.T
        inside: Bools = starts.searchsorted(time_ms, "right") > ends.searchsorted(time_ms)
        return inside

    def has_seen(self, time_ms: Ints) -> Bools:
        """Whether fixes of these times are held already, or come from a part that is done."""
        held_ms = self.fixes["time_ms"]
        if not len(held_ms):
            return self.covers(time_ms)
        held = held_ms.take(held_ms.searchsorted(time_ms), mode="clip") == time_ms
        seen: Bools = held | (self.covers(time_ms) & (time_ms < held_ms[0]))
        return seen

    def spans_with(self, time_ms: Ints, forget_before_ms: int) -> Ints:
        """The spans, and the runs of the sorted ``time_ms``, merged where they overlap."""
        runs: list[list[int]] = []
        for moment in time_ms.tolist():
            if runs and moment - runs[-1][1] <= LONGEST_GAP_MS:
                runs[-1][1] = moment
            else:
                runs.append([moment, moment])
        spans: list[list[int]] = []
        for start, end in sorted(self.spans_ms.tolist() + runs):
            if spans and start <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], end)
            else:
                spans.append([start, end])
        return np.array([s for s in spans if s[1] >= forget_before_ms], np.int64).reshape(-1, 2)


@dataclass(frozen=True)
class _Cutoff:
    """Where one vehicle's fixes divide into the done and the still needed."""

    decided_ms: int  # Traversals that end by then are final.
    keep_from: int  # a row of the step's fixes
    resume_on: int = 0


class PlainMatcher:
    def __init__(self, network: Network) -> None:
        self._matcher = Matcher(network)
        self._fleet = LiveFleet()

    def step(self, fixes: pl.DataFrame, tracks: Mapping[int, Track], now_ms: int) -> Step:
        """Take all of ``fixes``. ``tracks`` must hold their vehicles', and those that are due."""
        arrived = sorted_fixes(fixes)
        due = {vehicle for vehicle, track in tracks.items() if track.due_ms <= now_ms}
        vehicles = np.array(sorted(due.union(arrived["vehicle"].tolist())), np.int64)
        states = [TrackState.load(tracks.get(vehicle)) for vehicle in vehicles.tolist()]
        seen = np.zeros(len(arrived), bool)
        for state, rows in zip(states, _slices(arrived["vehicle"], vehicles), strict=True):
            seen[rows] = state.has_seen(arrived["time_ms"][rows])
        known = _merge(arrived[~seen], states)
        matching = self._matcher.match(known, now_ms - SILENCE_MS, now_ms - REORDER_MS)

        heard = set(arrived["vehicle"][~seen].tolist())
        progress = _Progress(known, matching, now_ms)
        changed: dict[int, Track | None] = {}
        for vehicle, state, rows, traversals in zip(
            vehicles.tolist(),
            states,
            _slices(known["vehicle"], vehicles),
            _slices(matching.traversals.vehicle, vehicles),
            strict=True,
        ):
            if vehicle in heard or vehicle in due:
                changed[vehicle] = progress.settle(
                    state, rows, traversals, over=vehicle not in heard
                )
        outcomes = np.append(matching.outcome[progress.done], np.full(seen.sum(), Outcome.REPEATED))
        final = matching.traversals[progress.final]
        traffic = self._fleet.traffic_among(
            final, matching, known["vehicle"], progress.done, now_ms
        )
        return Step(traffic, changed, count_outcomes(outcomes))


class _Progress:
    """Goes through the vehicles of a step, marking fixes ``done`` and traversals ``final``."""

    def __init__(self, fixes: np.ndarray, matching: Matching, now_ms: int) -> None:
        self._fixes, self._matching, self._now_ms = fixes, matching, now_ms
        self._time_ms = np.ascontiguousarray(fixes["time_ms"])
        outcome, traversals = matching.outcome, matching.traversals
        self._useless = np.isin(outcome, (Outcome.REPEATED, Outcome.INACCURATE, Outcome.UNMOVED))
        self._judged = ~(self._useless | matching.waiting | (outcome == Outcome.JUMP))
        self._middle_ms = traversals.time_ms - 500 * traversals.travel_time_s.astype(float)
        self.done = np.zeros(len(fixes), bool)
        self.final = np.zeros(len(traversals), bool)

    def settle(
        self, state: TrackState, rows: slice, traversals: slice, *, over: bool
    ) -> Track | None:
        """A vehicle's next track. It is ``over`` once nothing has come for ``SILENCE_MS``.

        Until then its last fixes are kept even if they are old, for a feed may lag by minutes.
        """
        time_ms = self._time_ms[rows]
        cutoff = _Cutoff(int(time_ms.max(initial=0)), rows.stop) if over else self._cutoff(rows)
        recent = rows.start + int(time_ms.searchsorted(time_ms.max(initial=0) - _LONGEST_KEPT_MS))
        if cutoff.keep_from < recent:
            cutoff = _Cutoff(cutoff.decided_ms, recent)
        self.final[traversals] = self._matching.traversals.time_ms[traversals] <= cutoff.decided_ms
        self.final[traversals] &= ~state.covers(self._middle_ms[traversals])
        self.done[rows] = self._useless[rows]
        self.done[rows.start : cutoff.keep_from] = True

        kept = self._fixes[rows][~self.done[rows]]
        if cutoff.resume_on:
            kept["resume_on"][0] = cutoff.resume_on
        decided_ms = np.append(time_ms[time_ms < cutoff.decided_ms], cutoff.decided_ms)
        oldest_ms = int(kept["time_ms"].min(initial=self._now_ms - REMEMBER_MS))
        spans_ms = state.spans_with(decided_ms, oldest_ms)
        if len(kept):
            silence_ms = int(self._matching.patience_ms[rows][-1]) + REORDER_MS
            return Track(self._now_ms + silence_ms, TrackState(kept, spans_ms).to_bytes())
        if len(spans_ms):
            return Track(
                int(spans_ms[-1, 1]) + REMEMBER_MS + 1, TrackState(kept, spans_ms).to_bytes()
            )
        return None

    def _cutoff(self, rows: slice) -> _Cutoff:
        judged = rows.start + np.flatnonzero(self._judged[rows])
        if not len(judged):
            return _Cutoff(0, rows.start)
        trace = self._matching.trace[judged]
        current = judged[trace == trace[-1]] if trace[-1] >= 0 else judged[-1:]
        # Without a place to resume from, keep enough to tell again that the vehicle was parked.
        start_ms = int(self._time_ms[current[0]])
        keep_from = rows.start + self._time_ms[rows].searchsorted(
            start_ms - PARKED_MS - LONGEST_GAP_MS
        )
        ended = judged[(trace >= 0) & (trace != trace[-1])]
        keep_from = int(ended.max(initial=keep_from - 1)) + 1
        if trace[-1] < 0:
            return _Cutoff(start_ms, keep_from)

        along_m, junction_m = self._matching.along_m[current], self._matching.junction_m
        junction = junction_m.searchsorted(self._certain_m(rows, current)) - 1
        if junction < 0 or self._matching.passed_by[junction] != trace[-1]:
            return _Cutoff(start_ms, keep_from)
        decided_ms = int(self._matching.passed_ms[junction])
        resume_on = self._matching.resume_on
        anchors = current[(along_m <= junction_m[junction] - _MARGIN_M) & (resume_on[current] > 0)]
        if not len(anchors) or anchors[-1] == current[0]:
            return _Cutoff(decided_ms, keep_from)
        return _Cutoff(decided_ms, int(anchors[-1]), int(resume_on[anchors[-1]]))

    def _certain_m(self, rows: slice, current: Ints) -> float:
        """How far along the line the current trace's passing times can no longer change."""
        along_m, time_ms = self._matching.along_m[current], self._time_ms[current]
        if not self._matching.waiting[rows].any():
            return float(along_m[-1])
        settled = self._matching.settled[current] | (time_ms < time_ms[-1] - _UNDECIDED_MS)
        settled &= time_ms <= self._now_ms - REORDER_MS
        return float(along_m[settled].max(initial=-np.inf)) - _MARGIN_M


def _merge(new: np.ndarray, states: list[TrackState]) -> np.ndarray:
    # Joining bytes is many times quicker than concatenating thousands of structured arrays.
    fixes = np.frombuffer(b"".join([new.tobytes(), *(one.fixes.tobytes() for one in states)]), FIX)
    return fixes[np.lexsort((fixes["time_ms"], fixes["vehicle"]))]


def _slices(owner: Ints, vehicles: Ints) -> list[slice]:
    """The rows of each of ``vehicles`` in the sorted column ``owner``."""
    starts, stops = (owner.searchsorted(vehicles, side).tolist() for side in ("left", "right"))
    return list(map(slice, starts, stops))
