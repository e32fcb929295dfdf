"""The live service: request threads add to the log, and one thread turns it into snapshots.

Every server is a replica. The one that holds the lease runs the cycles and the others copy its
snapshots; on SQLite there is one server, and it always holds the lease.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Self

from roadmirror.errors import InputError, StateError
from roadmirror.log import cache, schema
from roadmirror.log.address import open_database
from roadmirror.log.counters import transaction
from roadmirror.log.writer import Writer
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore
from roadmirror.service.clock import Clock, ManualClock, WallClock, iso
from roadmirror.service.closure_list import ClosureList
from roadmirror.service.feed_readers import Feeds, checked_feed_urls
from roadmirror.service.health import Health, Status
from roadmirror.service.intake import Intake, Receipt
from roadmirror.service.leader import Leader
from roadmirror.service.leader_notices import NoticeBoard, Notices
from roadmirror.service.learner import Learner, prepare_store
from roadmirror.service.metrics import Metrics
from roadmirror.service.past import Past
from roadmirror.service.publisher import Publication, Publisher, Subscriber
from roadmirror.service.replica import Replica
from roadmirror.service.serving_model import ServingModel
from roadmirror.service.settings import Settings
from roadmirror.service.view import View
from roadmirror.service.webhook import check_webhook_url
from roadmirror.tables.options import ReadOptions

logger = logging.getLogger(__name__)

_POLL_S = 0.2
_RETRY_S = 1.0
_OVERDUE_S = 20.0  # The snapshot is stale once a cycle is this late.
# A leader whose cycles fail for this long leaves the lead to the others for a while.
_RESIGN_AFTER_S = 10.0
_ABSTAIN_S = 5.0
_CYCLE_TIMEOUT_S = 120.0
_START_TIMEOUT_S = 900.0
_CLOCK_SKEW_MS = 5_000  # A client's clock may be this far ahead of ours when it asks for now.


class Service:
    """Thread-safe. ``start``, ``stop``, ``cycle``, ``view_at`` and the ``add`` methods block."""

    def __init__(self, settings: Settings, clock: Clock | None = None) -> None:
        self.settings = settings
        self.clock = clock or (ManualClock() if settings.clock == "manual" else WallClock())
        self._publisher = Publisher()
        self._health = Health(_OVERDUE_S + settings.cycle_s)
        self._leader: Leader | None = None
        self._led_well_at_s = self._abstain_until_s = -math.inf
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="cycles", daemon=True)
        feed_urls = checked_feed_urls(settings)
        if settings.jam_webhook:
            check_webhook_url(settings.jam_webhook)
        self.metrics = Metrics(self._publisher, self.clock, self.status)

        store = ModelStore(settings.store)
        prepare_store(store, settings)
        if not store.versions():
            store.load()  # This raises with advice, before an empty state folder is created.
        with ExitStack() as on_failure:
            database = on_failure.enter_context(closing(open_database(settings.state)))
            with database.read() as session:
                last, key = cache.read_announcement(session), schema.vehicle_key(session)
            models = ServingModel(store, self._health, last.model if last else None)
            models.record_networks(database, last.model if last else None)
            on_failure.pop_all()
        self._writer = Writer(database, settings.max_open_observations, settings.max_pending_fixes)
        self._intake = Intake(
            self._writer,
            settings.hashing_key(key),
            settings.future_window_s * 1000,
            self.clock,
            self._health,
            self.metrics,
        )
        self._replica = Replica(
            settings, self.clock, database, models, self._publisher, self._health, self.metrics
        )
        self.closures = ClosureList(self._replica)
        self._past = Past(self._replica)
        self._learner = Learner(self._replica) if settings.learn or settings.osm else None
        self.feeds = Feeds(feed_urls, self._replica, self._intake)
        self._notices = NoticeBoard(database)
        self._leaders_warnings: dict[str, str] = {}

    def start(self) -> None:
        """Wait for the first snapshot. If none can be made, stop the service and raise."""
        try:
            self._publisher.wait(0, _START_TIMEOUT_S, self._thread.start)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        """Finish the cycle in hand, leave a checkpoint and give up the lease."""
        self._health.stopped = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join()
        self.feeds.stop()
        if self._learner:
            self._learner.stop()
        leader, self._leader = self._leader, None
        # A checkpoint that cannot be saved is no loss, since the log can rebuild it.
        with closing(self._replica.database), suppress(StateError):
            if leader:
                leader.stop(wait=True)
                leader.save()
        self._publisher.fail(StateError("The service has stopped."))

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def model(self) -> Model:
        return self._replica.models.current

    @property
    def latest(self) -> Publication:
        if self._publisher.latest is None:
            raise StateError("The first cycle has not finished yet. Try again shortly.", "starting")
        return self._publisher.latest

    def view(self) -> View:
        """The present: the newest snapshot, with its jams and the closures."""
        latest, closures, stale = self.latest, self.closures.current, self.status().stale
        snapshot, now_ms = latest.snapshot, self.clock.now_ms()
        version = snapshot.model.version, latest.cycle, stale, closures.revision
        return View(snapshot, closures, now_ms, latest.cycle, stale, version, latest.bulletin.jams)

    def view_at(self, at_ms: int, *, with_jams: bool = False) -> View:
        """The view at a past time, worked out from the log. Its jams take longer to find."""
        present = self.view()
        if at_ms > max(present.time_ms, present.snapshot.time_ms) + _CLOCK_SKEW_MS:
            raise InputError(
                f"`at` is in the future: the server's time is {iso(present.time_ms)}. "
                "For a forecast of travel times, use `horizon_min`.",
                "outside_log",
            )
        if at_ms >= present.snapshot.time_ms:
            return present
        return self._past.view(present, at_ms, with_jams)

    def status(self) -> Status:
        status = self._health.status(leader=self._leader is not None)
        return replace(status, problems=status.problems | self.feeds.problems() | self._warnings())

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        """Have the cycle thread call it with each publication. Returns a function to stop that."""
        return self._publisher.subscribe(subscriber)

    def add_observations(
        self, body: bytes, content_type: str, options: ReadOptions | None = None, *, max_rows: int
    ) -> Receipt:
        """Check a request's rows, and return once the good ones are on disk."""
        options = options or ReadOptions()
        return self._intake.add_observations(self.model, body, content_type, options, max_rows)

    def add_fixes(
        self, body: bytes, content_type: str, options: ReadOptions | None = None, *, max_rows: int
    ) -> Receipt:
        """Check and store GPS fixes, which the leader matches before its next cycle."""
        options = options or ReadOptions()
        return self._intake.add_fixes(self.model, body, content_type, options, max_rows)

    def cycle(self, at_ms: int | None = None) -> Publication:
        """Run a cycle, and return a snapshot that holds every row acknowledged so far.

        ``at_ms`` moves a manual clock first. The request goes through the log, so it reaches the
        leader from any replica.
        """
        if at_ms is not None and not isinstance(self.clock, ManualClock):
            raise InputError(
                'This server follows its own clock. Leave "at" out, or serve with --clock manual.',
                "clock_not_manual",
            )
        # The cycle's announcement takes this to the disk, before the client is answered.
        with transaction(self._replica.database, durable=False) as (_, counters):
            if at_ms is not None:
                if counters.manual_ms is not None and at_ms < counters.manual_ms:
                    raise InputError(
                        f"The clock is at {iso(counters.manual_ms)} and does not go back. "
                        "To replay an earlier time, serve with a new --state.",
                        "clock_backwards",
                    )
                counters.manual_ms = at_ms
            counters.requests += 1
        return self._publisher.wait(counters.requests, _CYCLE_TIMEOUT_S, self._wake.set)

    def _run(self) -> None:
        while not self._health.stopped:
            pause_s = min(_POLL_S, self.settings.cycle_s)
            abstaining = time.monotonic() < self._abstain_until_s
            try:
                self._step(abstaining)
            except Exception as error:
                self._note_failure(error)
                pause_s = _RETRY_S
            else:
                self._led_well_at_s = time.monotonic()
                # After resigning, the fault stands until another server publishes a snapshot.
                if not abstaining:
                    self._health.clear("cycles")
            self._wake.wait(pause_s)
            self._wake.clear()

    def _note_failure(self, error: Exception) -> None:
        self.metrics.cycles.labels("failed").inc()
        known = self._health.report("cycles", error)
        # When the lead is lost, the next leader answers the requests that wait for a cycle.
        if known.code != "lead_lost":
            self._publisher.fail(known)
        failing_s = time.monotonic() - self._led_well_at_s
        if self._leader and self._replica.database.shared and failing_s > _RESIGN_AFTER_S:
            self._leader.lease.end()
            self._abstain_until_s = time.monotonic() + _ABSTAIN_S

    def _step(self, abstaining: bool) -> None:
        self._take_role(abstaining)
        self._writer.catch_up()
        self.closures.refresh()
        if self._learner:
            self._learner.step(leading=self._leader is not None)
        self.feeds.step(self._leader.lease if self._leader else None)
        self._exchange_notices()
        self._health.log_warnings(self._warnings())
        if self._leader:
            self._leader.step(self._writer.full_from_ms)
        else:
            self._replica.follow()
        if self._health.is_failing("writing"):
            with suppress(StateError):
                self._writer.check_writable()
                self._health.clear("writing")

    def _exchange_notices(self) -> None:
        if leader := self._leader:
            self._notices.post(leader.lease, Notices(self.feeds.statuses, leader.problems()))
        else:
            self.feeds.statuses, self._leaders_warnings = self._notices.read()

    def _warnings(self) -> dict[str, str]:
        """Problems that stop no cycle, such as rejected rows or a failing webhook, by code."""
        leader = self._leader
        of_leader = leader.problems() if leader else self._leaders_warnings
        return of_leader | self._intake.rejections.problems() | self.closures.problems()

    def _take_role(self, abstaining: bool) -> None:
        """Lead if the lease is ours or free, and follow if not. An abstaining server follows."""
        lease = None
        try:
            lease = None if abstaining else self._replica.database.lead()
        finally:
            if self._leader and self._leader.lease is not lease:
                self._leader.stop()
                self._leader = None
                self.feeds.stop()
                self._health.forget("model", "matching", "jams", "housekeeping")
                logger.warning("Lost the lead.", extra={"code": "lead_lost"})
        if lease and not self._leader:
            self._leader = Leader(self._replica, lease, lambda: self.closures.current)
            self._led_well_at_s = time.monotonic()
            if self._replica.database.shared:
                logger.info("Took the lead.", extra={"code": "lead_taken"})
