"""A server that does not lead: it serves the leader's snapshots."""

from roadmirror.engine.snapshot import Snapshot
from roadmirror.log import cache
from roadmirror.service.parts import Parts
from roadmirror.service.publication import Publication


def follow(parts: Parts) -> None:
    latest = parts.board.latest
    with parts.database.read() as session:
        found = cache.read_snapshot(session, latest.cycle if latest else 0)
    head = parts.read_head()  # second, so that a manual clock is never behind the snapshot
    if found:
        announcement, data = found
        model = parts.models.load(announcement.model)
        snapshot = Snapshot.from_bytes(model, data)
        snapshot.at(0)  # decode now, so that no reader waits
        parts.models.adopt(model)
        parts.publish(Publication(snapshot, announcement))
    elif latest and not (
        latest.lacks_news(head) or latest.is_overtaken(head, parts.clock.now_ms())
    ):
        parts.health.confirm_current()
