"""What a cycle leaves for readers."""

from dataclasses import dataclass
from functools import cached_property

from roadmirror.engine.snapshot import Snapshot
from roadmirror.log.cache import Announcement
from roadmirror.log.counters import Counters
from roadmirror.service.score import LiveScore


@dataclass(frozen=True, eq=False)
class Publication:
    """A snapshot and its place in the log. It is the same on every replica."""

    snapshot: Snapshot
    announcement: Announcement

    @property
    def cycle(self) -> int:
        return self.announcement.cycle

    @cached_property
    def score(self) -> LiveScore:
        return LiveScore.from_json(self.announcement.score)

    def lacks_news(self, counters: Counters) -> bool:
        return counters.last_row != self.announcement.last_row

    def is_overtaken(self, counters: Counters, now_ms: int) -> bool:
        """Whether a cycle is due at once: a client asked for one, or this is another slot."""
        in_slot = 0 <= now_ms - self.snapshot.slot_start_ms < self.snapshot.model.slot_ms
        return counters.requests > self.announcement.requests or not in_slot
