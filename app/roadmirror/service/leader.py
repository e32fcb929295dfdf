"""The server that holds the lease: it matches fixes, runs the cycles and tidies the log."""

import logging
import math
import time
from collections.abc import Callable

from roadmirror.closures import Closures
from roadmirror.errors import StateError
from roadmirror.log import batches, cache, networks
from roadmirror.log.counters import Counters, read_counters, transaction
from roadmirror.log.database import Lease
from roadmirror.service.clock import ManualClock, iso
from roadmirror.service.fix_matching import FixMatching
from roadmirror.service.jam_watch import JamWatch
from roadmirror.service.log_engine import LogEngine
from roadmirror.service.next_model import NextModel
from roadmirror.service.publisher import Publication
from roadmirror.service.replica import Replica
from roadmirror.service.settings import SHORTEST_LATE_WINDOW_MIN

logger = logging.getLogger(__name__)

# If the clock steps back by up to this much, as NTP or a change of leader can make it, the cycles
# keep their last time until it has caught up.
_SMALL_STEP_MS = 60_000
# Cycles are never further apart than a slot, so a longer gap is downtime or a wrong clock.
_JUMP_MS = 3_600_000
# The leader waits this long for a new model to catch up, so that a quick one serves at once.
_NEXT_MODEL_WAIT_S = 1.0
# After a cycle the leader leaves the GIL alone for this long, to those who waited for the snapshot.
_ANSWERING_S = 0.002


class Leader:
    """It lives while this server holds the lease. A successor finds all it needs in the log."""

    def __init__(self, replica: Replica, lease: Lease, closures: Callable[[], Closures]) -> None:
        self.lease = lease
        self._replica = replica
        self._matching = FixMatching(replica.database, lease, replica.metrics)
        self._jams = JamWatch(replica, lease, closures)
        self._log_engine: LogEngine | None = None
        self._next_model: NextModel | None = None
        self._trust_checkpoint = True
        self._provisional = False  # the last cycle ran on a manual clock that was not set yet
        self._news_at_s = -math.inf
        self._answered = 0  # the last request for a cycle whose fixes are all matched
        self._saved_slot_ms: int | None = None
        self._prunable = self._shortened = False

    def step(self, full_from_ms: int | None) -> None:
        """Run a cycle if one is due, and then tidy the log.

        A client's request, a new slot and a new model each start a cycle at once. New rows start
        one at most every ``cycle_s``. ``full_from_ms`` is None unless the late window holds too
        many observations, and is then the time at which it would have to begin.
        """
        self.lease.renew()
        replica, latest = self._replica, self._replica.publisher.latest
        counters = replica.read_counters()
        now_ms = self._now_ms(counters)
        urgent = (
            self._has_new_model()
            or not (self._log_engine and latest)
            or latest.is_overtaken(counters, now_ms)
        )
        if urgent or time.monotonic() >= self._news_at_s:
            self._news_at_s = time.monotonic() + replica.settings.cycle_s
            matched_ms = self._match(counters, now_ms)
            if urgent or self._has_news(now_ms):
                line_ms = self._late_line(now_ms, full_from_ms)
                if matched_ms < now_ms:  # Hold the line back, or unmatched fixes would be too late.
                    held_ms = matched_ms - replica.settings.late_window_ms
                    line_ms = min(line_ms, max(held_ms, counters.open_from_ms))
                with replica.metrics.cycle_s.time():
                    self._cycle(now_ms, line_ms, self._answered)
        elif self._matching.is_behind:
            self._match(counters, now_ms)
        replica.health.confirm_current()
        self._tidy()

    def problems(self) -> dict[str, str]:
        return self._matching.problems() | self._jams.problems()

    def stop(self, wait: bool = False) -> None:
        """End the work that runs on other threads: a new model's catching up, and the webhook."""
        self._drop_next_model(wait)
        self._jams.stop(wait)

    def _has_new_model(self) -> bool:
        """Start loading any new model in the store. Return True once it is ready or has failed."""
        version, latest = self._replica.models.offer(), self._replica.publisher.latest
        if self._next_model and self._next_model.version != version:
            self._drop_next_model()
        if version and latest and self._log_engine and not self._next_model:
            open_from_ms = self._log_engine.engine.open_from_ms or batches.BEGINNING_MS
            self._next_model = NextModel(self._replica, version, latest, open_from_ms)
            return self._next_model.is_done(_NEXT_MODEL_WAIT_S)
        return bool(self._next_model and self._next_model.is_done())

    def _drop_next_model(self, wait: bool = False) -> None:
        next_model, self._next_model = self._next_model, None
        if next_model:
            next_model.cancel()
            next_model.is_done(None if wait else 0)

    def _now_ms(self, counters: Counters) -> int:
        clock = self._replica.clock
        now_ms = clock.now_ms()
        if isinstance(clock, ManualClock) or counters.cycle_ms is None:
            return now_ms
        return counters.cycle_ms if 0 < counters.cycle_ms - now_ms <= _SMALL_STEP_MS else now_ms

    @property
    def _clock_is_unset(self) -> bool:
        clock = self._replica.clock
        return isinstance(clock, ManualClock) and clock.set_ms is None

    def _has_news(self, now_ms: int) -> bool:
        latest = self._replica.publisher.latest
        if self._log_engine and self._log_engine.has_waiting(now_ms):
            return True
        return latest is None or latest.lacks_news(read_counters(self._replica.database))

    def _match(self, counters: Counters, now_ms: int) -> int:
        """Match some of the waiting fixes, and return the time up to which none is left.

        If the matcher fails, the fixes stay in the log and the cycles go on.
        """
        replica, latest = self._replica, self._replica.publisher.latest
        asked = latest and counters.requests > latest.announcement.requests
        if self._clock_is_unset and not asked:
            self._answered = counters.requests
            return now_ms  # Past traces may still be arriving, and matching would cut them short.
        try:
            model = replica.models.current
            reached = self._matching.match(model.network, counters, now_ms, model.means)
        except Exception as error:
            replica.health.report("matching", error)
            self._answered = counters.requests
            return now_ms
        replica.health.clear("matching")
        if reached is None:
            return batches.BEGINNING_MS
        self._answered = reached.requests
        return reached.now_ms

    def _late_line(self, now_ms: int, full_from_ms: int | None) -> int:
        """The start of the late window: observations before this time are refused as too late.

        A window that holds too many observations is shortened, which bounds memory at any rate
        of input. Its start then stays put until the window has its usual length again.
        """
        if self._clock_is_unset:
            return batches.BEGINNING_MS
        line_ms = usual_ms = now_ms - self._replica.settings.late_window_ms
        if full_from_ms is not None:
            line_ms = max(usual_ms, min(full_from_ms, now_ms - SHORTEST_LATE_WINDOW_MIN * 60_000))
        if line_ms > usual_ms and not self._shortened:
            logger.warning(
                f"The late window is full, so it now begins at {iso(line_ms)}. To take later "
                "rows than that, raise ROADMIRROR_MAX_OPEN_OBSERVATIONS.",
                extra={"code": "late_window_full"},
            )
        self._shortened = line_ms > usual_ms
        return line_ms

    def _cycle(self, now_ms: int, open_from_ms: int, requests: int) -> None:
        replica = self._replica
        counters = self._begin(now_ms, open_from_ms)
        log_engine = self._try_next_model(counters, now_ms) or self._advance(counters, now_ms)
        publication = self._announce(log_engine, counters, requests)
        if log_engine.model is not replica.models.current:
            replica.models.adopt(log_engine.model)
            self._saved_slot_ms = None
        self._log_engine = log_engine
        converged = publication.snapshot.at(0).converged
        replica.metrics.cycles.labels("converged" if converged else "unconverged").inc()
        replica.publish(publication)
        time.sleep(_ANSWERING_S)
        self.lease.reclaim("announcement")

    def _announce(self, log_engine: LogEngine, counters: Counters, requests: int) -> Publication:
        """Write the cycle to the log. If the lease is lost this raises, and nothing is served."""
        snapshot = log_engine.snapshot
        assert snapshot
        bulletin = self._jams.next_bulletin(snapshot, log_engine.engine.votes, counters.cycle)
        announcement = cache.Announcement(
            counters.cycle,
            log_engine.model.version,
            counters.last_row,
            requests,
            log_engine.score.to_json(),
            bulletin.to_json(),
        )
        data = snapshot.to_bytes() if self._replica.database.shared else b""
        with self.lease.write() as session:
            cache.announce(session, announcement, data)
        publication = Publication(snapshot, announcement)
        self._jams.note_announced(publication, bulletin)
        return publication

    def _begin(self, now_ms: int, open_from_ms: int) -> Counters:
        """Number the cycle and move the late window.

        The counters that it returns include every row that was acknowledged before the move.
        """
        unset = self._clock_is_unset
        # The announcement takes this to the disk, before anything of the cycle is served.
        with transaction(self.lease, durable=False) as (session, counters):
            step_ms = 0 if counters.cycle_ms is None else now_ms - counters.cycle_ms
            reopened = open_from_ms < counters.open_from_ms
            counters.cycle, counters.open_from_ms = counters.cycle + 1, open_from_ms
            if not unset:
                counters.cycle_ms = now_ms
                counters.running_ms += min(max(step_ms, 0), _JUMP_MS)
            if reopened:  # Slots that the checkpoint took as final can get new rows again.
                cache.drop_checkpoint(session)
            if reopened or unset != self._provisional:
                self._log_engine = None
                self._drop_next_model()
        self._provisional = unset
        self._note_jump(step_ms, now_ms)
        return counters

    def _note_jump(self, step_ms: int, now_ms: int) -> None:
        jumped = step_ms < 0 or (step_ms > _JUMP_MS and self._log_engine)
        if jumped and not isinstance(self._replica.clock, ManualClock):
            direction = "back" if step_ms < 0 else "forward"
            self._replica.metrics.clock_jumps.labels(direction).inc()
            logger.warning(
                f"The clock jumped {direction} from {iso(now_ms - step_ms)} to {iso(now_ms)}. "
                "Predictions follow it, and the log is kept. If it is wrong, set it right.",
                extra={"code": "clock_jump"},
            )

    def _advance(self, counters: Counters, now_ms: int) -> LogEngine:
        """Run the cycle on the current engine, or on a new one that is built from the log.

        An engine that raises may be half updated, so it is dropped. The next one is built without
        the checkpoint, which may have been the cause.
        """
        log_engine, self._log_engine = self._log_engine, None
        trusted, self._trust_checkpoint = self._trust_checkpoint, False
        if log_engine is None:
            replica = self._replica
            log_engine = LogEngine(replica.database, replica.models.current, replica.settings)
            log_engine.resume(now_ms, trusted)
            log_engine.catch_up(counters.last_row, now_ms, counters.open_from_ms, self.lease.renew)
        log_engine.cycle(counters.last_row, now_ms, counters.open_from_ms)
        self._trust_checkpoint = True
        return log_engine

    def _try_next_model(self, counters: Counters, now_ms: int) -> LogEngine | None:
        """Run the cycle with the new model, if one is ready. A model that fails is refused."""
        if not (self._next_model and self._next_model.is_done()):
            return None
        next_model, self._next_model = self._next_model, None
        try:
            log_engine = next_model.engine()
            log_engine.cycle(counters.last_row, now_ms, counters.open_from_ms)
        except StateError:
            raise
        except Exception as error:
            self._replica.models.refuse(next_model.version, error)
            return None
        return log_engine

    def _tidy(self) -> None:
        """Save a checkpoint once a slot. Then delete expired rows, a few at each step."""
        log_engine = self._log_engine
        if log_engine is None or log_engine.snapshot is None or self._provisional:
            return
        try:
            self._jams.save_deliveries()
            log_engine.prepare()
            if log_engine.snapshot.slot_start_ms != self._saved_slot_ms:
                self._saved_slot_ms, self._prunable = log_engine.snapshot.slot_start_ms, True
                self.save()
                self.lease.reclaim("checkpoint")
                self._replica.health.clear("housekeeping")
            if self._prunable:
                keep_ms = max(self._replica.settings.retention_ms, log_engine.engine.memory_ms)
                with transaction(self.lease) as (session, counters):
                    self._prunable = batches.prune(
                        session, counters, log_engine.snapshot.time_ms, keep_ms
                    )
                    if not self._prunable:
                        networks.prune(session, counters, log_engine.model.network, keep_ms)
        except Exception as error:
            self._replica.health.report("housekeeping", error)

    def save(self) -> None:
        """Save the webhook's progress, and a checkpoint that lets the next leader start quickly."""
        self._jams.save_deliveries()
        log_engine = self._log_engine
        if log_engine and log_engine.snapshot and not self._provisional:
            data = log_engine.engine.checkpoint()
            with self.lease.write() as session:
                cache.save_checkpoint(
                    session, log_engine.model.version, log_engine.snapshot.time_ms, data
                )
