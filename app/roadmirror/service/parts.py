"""What a server has, whether it leads or follows."""

from dataclasses import dataclass

from roadmirror.log.database import Database
from roadmirror.log.head import Head, read_head
from roadmirror.service.board import Board
from roadmirror.service.clock import Clock, ManualClock
from roadmirror.service.health import Health
from roadmirror.service.metrics import Metrics
from roadmirror.service.models import Models
from roadmirror.service.publication import Publication
from roadmirror.service.settings import Settings


@dataclass(frozen=True, eq=False)
class Parts:
    settings: Settings
    clock: Clock
    database: Database
    models: Models
    board: Board
    health: Health
    metrics: Metrics

    def read_head(self) -> Head:
        """Also brings a manual clock up to date, so only the cycle thread may call it."""
        head = read_head(self.database)
        self.metrics.pending_fixes.set(head.pending_fixes)
        if isinstance(self.clock, ManualClock):
            self.clock.set_ms = head.manual_ms
        return head

    def publish(self, publication: Publication) -> None:
        """Health comes first, so that whoever the snapshot wakes finds the server ready."""
        self.health.confirm_current()
        self.health.clear("cycles")
        self.board.publish(publication)
