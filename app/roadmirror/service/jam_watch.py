"""The leader's watch for jams: it follows them from cycle to cycle, and feeds the webhook."""

from collections.abc import Callable
from dataclasses import replace

from roadmirror.closures import Closures
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.votes import Votes
from roadmirror.jams.bulletin import Bulletin
from roadmirror.jams.tracking import next_jams
from roadmirror.log import cache
from roadmirror.log.database import Lease
from roadmirror.service.publisher import Publication
from roadmirror.service.replica import Replica
from roadmirror.service.webhook import Webhook


class JamWatch:
    """It lasts for one tenure of the lease, and goes on from the last leader's bulletin.

    An event exists only once its cycle is announced in the log, which needs the lease. So two
    leaders never tell of the same change. Only the cycle thread may call this class.
    """

    def __init__(self, replica: Replica, lease: Lease, closures: Callable[[], Closures]) -> None:
        self._replica, self._lease, self._closures = replica, lease, closures
        with replica.database.read() as session:
            last = cache.read_announcement(session)
        # PostgreSQL empties the announcement's table after a crash. Our own copy then stands in.
        if last is None and replica.publisher.latest:
            last = replica.publisher.latest.announcement
        self._announcement = last
        self._bulletin = Bulletin.from_json(last.jams if last else "")
        url = replica.settings.jam_webhook
        self._webhook = Webhook(url, self._bulletin.delivered, replica.metrics) if url else None

    def next_bulletin(self, snapshot: Snapshot, votes: Votes, cycle: int) -> Bulletin:
        """If the search for jams fails, the last jams stay listed and the cycle goes on."""
        replica, last = self._replica, self._with_deliveries()
        try:
            jams = next_jams(
                last.jams, snapshot, votes, self._closures(), replica.settings.min_vehicles
            )
        except Exception as error:
            replica.health.report("jams", error)
            return last
        replica.health.clear("jams")
        return last.with_jams(jams, cycle, snapshot.time_ms)

    def note_announced(self, publication: Publication, bulletin: Bulletin) -> None:
        """Take up a bulletin that is now in the log, and pass its events on."""
        for event in bulletin.events:
            if event.number > self._bulletin.last_event:
                self._replica.metrics.jam_events.labels(event.name).inc()
        self._announcement, self._bulletin = publication.announcement, bulletin
        if self._webhook:
            self._webhook.offer(bulletin.events, publication.snapshot.model.network)

    def save_deliveries(self) -> None:
        """Record how far the webhook has got, so that the next leader repeats no event."""
        if self._webhook and self._announcement:
            bulletin = self._with_deliveries()
            if bulletin.delivered != self._bulletin.delivered:
                with self._lease.write() as session:
                    cache.amend(session, self._announcement._replace(jams=bulletin.to_json()))
                self._bulletin = bulletin

    def problems(self) -> dict[str, str]:
        if not (failure := self._webhook and self._webhook.failure):
            return {}
        return {
            "webhook_failing": f"Jam alerts do not reach --jam-webhook. {failure} They are kept "
            "and tried again. Check the URL and its receiver."
        }

    def stop(self, wait: bool) -> None:
        if self._webhook:
            self._webhook.stop(wait)

    def _with_deliveries(self) -> Bulletin:
        """Without a webhook nothing is owed, so one that is set later gets no old events."""
        delivered = self._webhook.delivered if self._webhook else self._bulletin.last_event
        return replace(self._bulletin, delivered=delivered)
