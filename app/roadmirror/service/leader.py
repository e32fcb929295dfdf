"""The server that holds the lease: it matches fixes, runs the cycles and tidies the log."""

import logging
import math
import time

from roadmirror.errors import StateError
from roadmirror.log import batches, cache
from roadmirror.log.database import Lease
from roadmirror.log.head import Head, read_head, transaction
from roadmirror.model.model import Model
from roadmirror.service.clock import ManualClock, iso
from roadmirror.service.parts import Parts
from roadmirror.service.probes import Probes
from roadmirror.service.publication import Publication
from roadmirror.service.replay import Replay

logger = logging.getLogger(__name__)

# Time stands still through a step back of up to this, such as NTP or another leader's clock makes.
_SMALL_STEP_MS = 60_000
# Cycles are never further apart than a slot, so a longer gap is downtime or a wrong clock.
_JUMP_MS = 3_600_000


class Leader:
    """One tenure of the lease. It keeps nothing that the log cannot give a successor."""

    def __init__(self, parts: Parts, lease: Lease) -> None:
        self.lease = lease
        self._parts = parts
        self._probes = Probes(parts.database, lease, parts.metrics)
        self._replay: Replay | None = None
        self._trust_checkpoint = True
        self._provisional = False  # the last cycle ran on a manual clock that was not set yet
        self._news_at_s = -math.inf
        self._saved_slot_ms: int | None = None
        self._prunable = False

    def step(self) -> None:
        """Run a cycle if one is due: at once for a request, a new slot or model; else for news."""
        head = self._parts.read_head()
        parts, latest, now_ms = self._parts, self._parts.board.latest, self._now_ms(head)
        offered = parts.models.offer()
        urgent = not (self._replay and latest) or offered or latest.is_overtaken(head, now_ms)
        if urgent or time.monotonic() >= self._news_at_s:
            self._news_at_s = time.monotonic() + parts.settings.cycle_s
            self._match(head, now_ms)
            if urgent or self._has_news(now_ms):
                with parts.metrics.cycle_s.time():
                    self._cycle(now_ms, head.requests, offered)
        parts.health.confirm_current()
        self._tidy()

    def _now_ms(self, head: Head) -> int:
        clock = self._parts.clock
        now_ms = clock.now_ms()
        if isinstance(clock, ManualClock) or head.cycle_ms is None:
            return now_ms
        return head.cycle_ms if 0 < head.cycle_ms - now_ms <= _SMALL_STEP_MS else now_ms

    @property
    def _clock_is_unset(self) -> bool:
        clock = self._parts.clock
        return isinstance(clock, ManualClock) and clock.set_ms is None

    def _has_news(self, now_ms: int) -> bool:
        latest = self._parts.board.latest
        if self._replay and self._replay.has_waiting(now_ms):
            return True
        return latest is None or latest.lacks_news(read_head(self._parts.database))

    def _match(self, head: Head, now_ms: int) -> None:
        """If the matcher fails, the fixes stay in the log and the cycles go on."""
        parts, latest = self._parts, self._parts.board.latest
        asked = latest and head.requests > latest.announcement.requests
        if self._clock_is_unset and not asked:
            return  # past traces are still being posted, and would be cut short
        try:
            self._probes.match(parts.models.current.network, head.last_fix, now_ms)
        except Exception as error:
            parts.health.report("matching", error)
        else:
            parts.health.clear("matching")

    def _cycle(self, now_ms: int, requests: int, offered: Model | None) -> None:
        parts = self._parts
        head = self._begin(now_ms)
        replay = (offered and self._try_model(offered, head, now_ms)) or self._advance(head, now_ms)
        publication = self._announce(replay, head, requests)
        if replay.model is offered:
            parts.models.adopt(replay.model)
            self._saved_slot_ms = None
        self._replay = replay
        converged = publication.snapshot.at(0).converged
        parts.metrics.cycles.labels("converged" if converged else "unconverged").inc()
        parts.publish(publication)

    def _announce(self, replay: Replay, head: Head, requests: int) -> Publication:
        """This fails if the lease is lost, so not even our own readers see such a snapshot."""
        snapshot = replay.snapshot
        assert snapshot
        announcement = cache.Announcement(
            head.cycle, replay.model.version, head.last_row, requests, replay.score.to_json()
        )
        data = snapshot.to_bytes() if self._parts.database.shared else b""
        with self.lease.write() as session:
            cache.announce(session, announcement, data)
        return Publication(snapshot, announcement)

    def _begin(self, now_ms: int) -> Head:
        """Number the cycle and move the late line. All that was acknowledged is before the head."""
        unset = self._clock_is_unset
        late_window_ms = self._parts.settings.late_window_ms
        open_from_ms = batches.BEGINNING_MS if unset else now_ms - late_window_ms
        with transaction(self.lease) as (session, head):
            step_ms = 0 if head.cycle_ms is None else now_ms - head.cycle_ms
            reopened = open_from_ms < head.open_from_ms
            head.cycle, head.open_from_ms = head.cycle + 1, open_from_ms
            if not unset:
                head.cycle_ms = now_ms
                head.running_ms += min(max(step_ms, 0), _JUMP_MS)
            if reopened:  # slots that the checkpoint has sealed can get news again
                cache.drop_checkpoint(session)
            if reopened or unset != self._provisional:
                self._replay = None
        self._provisional = unset
        self._note_jump(step_ms, now_ms)
        return head

    def _note_jump(self, step_ms: int, now_ms: int) -> None:
        jumped = step_ms < 0 or (step_ms > _JUMP_MS and self._replay)
        if jumped and not isinstance(self._parts.clock, ManualClock):
            direction = "back" if step_ms < 0 else "forward"
            self._parts.metrics.clock_jumps.labels(direction).inc()
            logger.warning(
                f"The clock jumped {direction} from {iso(now_ms - step_ms)} to {iso(now_ms)}. "
                "Predictions follow it, and the log is kept. If it is wrong, set it right.",
                extra={"code": "clock_jump"},
            )

    def _advance(self, head: Head, now_ms: int) -> Replay:
        """An engine that raised may be half updated, and its checkpoint may be the cause."""
        replay, self._replay = self._replay, None
        trusted, self._trust_checkpoint = self._trust_checkpoint, False
        replay = replay or self._start(self._parts.models.current, now_ms, trusted)
        replay.cycle(head.last_row, now_ms)
        self._trust_checkpoint = True
        return replay

    def _try_model(self, model: Model, head: Head, now_ms: int) -> Replay | None:
        """A model enters service only once it has run a cycle on all that the log holds."""
        try:
            replay = self._start(model, now_ms, self._trust_checkpoint)
            replay.cycle(head.last_row, now_ms)
        except StateError:
            raise
        except Exception as error:
            self._parts.models.refuse(model.version, error)
            return None
        return replay

    def _start(self, model: Model, now_ms: int, use_checkpoint: bool) -> Replay:
        replay = Replay(self._parts.database, model, self._parts.settings.late_window_ms)
        replay.resume(now_ms, use_checkpoint)
        return replay

    def _tidy(self) -> None:
        """Once a slot, save the engine and begin to prune, a little at each step."""
        replay = self._replay
        if replay is None or replay.snapshot is None or self._provisional:
            return
        try:
            if replay.snapshot.slot_ms != self._saved_slot_ms:
                self._saved_slot_ms, self._prunable = replay.snapshot.slot_ms, True
                self.save()
                self._parts.health.clear("housekeeping")
            if self._prunable:
                keep_ms = max(self._parts.settings.retention_ms, replay.engine.memory_ms)
                with transaction(self.lease) as (session, head):
                    self._prunable = batches.prune(session, head, replay.snapshot.time_ms, keep_ms)
        except Exception as error:
            self._parts.health.report("housekeeping", error)

    def save(self) -> None:
        """Leave a checkpoint, from which the next leader starts warm."""
        replay = self._replay
        if replay and replay.snapshot and not self._provisional:
            data = replay.engine.checkpoint()
            with self.lease.write() as session:
                cache.save_checkpoint(session, replay.model.version, replay.snapshot.time_ms, data)
