"""Turning stored fixes into observations, for a moment at a time so that cycles go on."""

import time
from typing import NamedTuple

from roadmirror.log import batches, fix_queue
from roadmirror.log.batches import Batch
from roadmirror.log.counters import Counters, transaction
from roadmirror.log.database import Database, Lease
from roadmirror.matching.live import LiveMatcher, Track
from roadmirror.model.means import Means
from roadmirror.network.segments import Network
from roadmirror.service.losses import MatchingLosses
from roadmirror.service.metrics import Metrics

# A step cannot be interrupted, and fixes that fit no path cost many times more than others.
_FIXES_A_STEP = 4_000
_TURN_S = 2.0  # After this long, matching gives way to a cycle.
_LONG_BEHIND_S = 30.0


class Goal(NamedTuple):
    """The work that was there at one moment. It is finished before any later work is begun."""

    last_fix: int
    now_ms: int
    requests: int  # clients' requests for a cycle, which may be answered once the goal is reached
    set_at_s: float


class FixMatching:
    def __init__(self, database: Database, lease: Lease, metrics: Metrics) -> None:
        self._database, self._lease, self._metrics = database, lease, metrics
        self._matcher: tuple[Network, LiveMatcher] | None = None
        self._means: Means | None = None  # those that the matcher has been given
        self._losses: MatchingLosses | None = None
        self._goal: Goal | None = None

    @property
    def is_behind(self) -> bool:
        """Whether the last turn ended before its work did."""
        return self._goal is not None

    def match(
        self, network: Network, counters: Counters, now_ms: int, means: Means | None = None
    ) -> Goal | None:
        """Match the stored fixes that were made up to ``now_ms``, for about ``_TURN_S`` at most.

        The model's ``means`` choose the way between the fixes of slow trackers. Returns the goal
        that was reached, which an earlier call may have set, or None if work is left.
        """
        started_s = time.monotonic()
        goal, unfinished = self._goal, None
        if goal is None or goal.now_ms > now_ms:
            goal = Goal(counters.last_fix, now_ms, counters.requests, started_s)
        try:
            while self._advance(network, means, goal):
                if time.monotonic() - started_s >= _TURN_S:
                    unfinished = goal
                    return None
            return goal
        finally:
            self._goal = unfinished  # A matcher that raises must not hold the late window open.

    def problems(self) -> dict[str, str]:
        """The matcher's problems, as messages by code. Any thread may call this."""
        found, goal = self._losses.problems() if self._losses else {}, self._goal
        if goal and time.monotonic() - goal.set_at_s >= _LONG_BEHIND_S:
            found["matching_behind"] = (
                f"Fixes have waited over {_LONG_BEHIND_S:.0f} s to be matched, so predictions lack "
                "the newest. Very many came at once, or their vehicle ids are mixed up."
            )
        return found

    def _advance(self, network: Network, means: Means | None, goal: Goal) -> bool:
        """Take one step, and say whether more may be needed."""
        with self._database.read() as session:
            pending = fix_queue.read_pending(session, goal.last_fix, goal.now_ms, _FIXES_A_STEP)
        if pending is None:
            return False
        self._step(network, means, pending)
        self._lease.renew()
        return not pending.is_last

    def _step(self, network: Network, means: Means | None, pending: fix_queue.Pending) -> None:
        """One transaction swaps fixes for observations, so a crash loses and repeats nothing."""
        if not (self._matcher and self._losses and self._matcher[0] is network):
            self._matcher, self._losses = (network, LiveMatcher(network)), MatchingLosses(network)
            self._means = None
        if means is not None and means is not self._means:
            _, middle_s, _ = means.through_the_week.T
            self._matcher[1].use_means(middle_s, means.visits)
            self._means = means
        tracks = {vehicle: Track(*track) for vehicle, track in pending.tracks.items()}
        step = self._matcher[1].step(pending.fixes, tracks, pending.until_ms)
        batch = Batch.of(step.observations, network)
        with transaction(self._lease, durable=False) as (session, counters):
            timely = batch.where(batch.time_ms >= counters.open_from_ms)
            batches.append(session, counters, timely)
            fix_queue.settle(session, counters, pending, step.tracks)
        self._losses.note(pending.fixes, step.counts)
        for outcome, count in step.counts.items():
            self._metrics.matched.labels(outcome).inc(count)
        self._metrics.accepted.labels("traversal").inc(len(timely))
        if late := len(batch) - len(timely):
            self._metrics.rejected.labels("traversal", "too_late").inc(late)
