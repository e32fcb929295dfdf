"""What a server has, whether it leads or follows."""

from dataclasses import dataclass

from roadmirror.log.database import Database
from roadmirror.service.board import Board
from roadmirror.service.clock import Clock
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

    def publish(self, publication: Publication) -> None:
        """Health comes first, so that whoever the snapshot wakes finds the server ready."""
        self.health.confirm_current()
        self.health.clear("cycles")
        self.board.publish(publication)
