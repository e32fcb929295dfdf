"""Turning stored fixes into observations."""

from roadmirror.log import batches, fix_queue
from roadmirror.log.batches import Batch
from roadmirror.log.counters import transaction
from roadmirror.log.database import Database, Lease
from roadmirror.matching.live import LiveMatcher, Track
from roadmirror.network.segments import Network
from roadmirror.service.metrics import Metrics

_FIXES_A_STEP = 50_000


class FixMatching:
    def __init__(self, database: Database, lease: Lease, metrics: Metrics) -> None:
        self._database, self._lease, self._metrics = database, lease, metrics
        self._matcher: tuple[Network, LiveMatcher] | None = None

    def match(self, network: Network, last_fix: int, now_ms: int) -> None:
        """Match the fixes that were stored up to ``last_fix`` and made up to ``now_ms``."""
        while True:
            with self._database.read() as session:
                pending = fix_queue.read_pending(session, last_fix, now_ms, _FIXES_A_STEP)
            if pending is None:
                return
            self._step(network, pending)
            self._lease.renew()
            if pending.until_ms == now_ms:
                return

    def _step(self, network: Network, pending: fix_queue.Pending) -> None:
        """One transaction swaps fixes for observations, so a crash loses and repeats nothing."""
        if self._matcher is None or self._matcher[0] is not network:
            self._matcher = network, LiveMatcher(network)
        tracks = {vehicle: Track(*track) for vehicle, track in pending.tracks.items()}
        step = self._matcher[1].step(pending.fixes, tracks, pending.until_ms)
        batch = Batch.of(step.observations, network)
        with transaction(self._lease) as (session, counters):
            timely = batch.where(batch.time_ms >= counters.open_from_ms)
            batches.append(session, counters, timely)
            fix_queue.settle(session, counters, pending, step.tracks)
        for outcome, count in step.counts.items():
            self._metrics.matched.labels(outcome).inc(count)
        self._metrics.accepted.labels("traversal").inc(len(timely))
        if late := len(batch) - len(timely):
            self._metrics.rejected.labels("traversal", "too_late").inc(late)
