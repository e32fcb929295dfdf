"""From a request's body to rows on disk, with an account of every row."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from roadmirror.arrays import Bools, Ints
from roadmirror.errors import InputError, StateError
from roadmirror.log.batches import Batch
from roadmirror.log.writer import Stored, Writer
from roadmirror.matching.road_index import can_match
from roadmirror.model.model import Model
from roadmirror.network.segments import Network
from roadmirror.observations.fixes import parse_fixes
from roadmirror.observations.parsing import parse_observations
from roadmirror.service.clock import Clock, ManualClock, iso
from roadmirror.service.health import Health
from roadmirror.service.losses import Rejections
from roadmirror.service.metrics import Metrics
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import Rejection


@dataclass(frozen=True)
class Receipt:
    accepted: int
    duplicates: int
    rejected: list[Rejection]
    newest_ms: int | None = field(default=None, compare=False)  # of the rows that were taken


@dataclass
class Intake:
    writer: Writer
    vehicle_key: bytes
    future_window_ms: int
    clock: Clock
    health: Health
    metrics: Metrics
    rejections: Rejections = field(default_factory=Rejections)
    _known_to_have_lines: Network | None = None

    def add_observations(
        self, model: Model, body: bytes, content_type: str, options: ReadOptions, max_rows: int
    ) -> Receipt:
        checked = parse_observations(
            body,
            content_type,
            model.network,
            options.or_timezone(model.timezone),
            now_ms=self.clock.now_ms(),
            vehicle_key=self._key_of(options.fleet),
            max_rows=max_rows,
        )
        batch = Batch.of(checked.observations, model.network)
        due, ahead = self._refuse_future(batch.time_ms, checked.index)
        rejected = checked.rejected + ahead
        return self._store("observation", batch.where(due), checked.index[due], rejected)

    def add_fixes(
        self, model: Model, body: bytes, content_type: str, options: ReadOptions, max_rows: int
    ) -> Receipt:
        self._require_lines(model.network)
        fixes, rejected = parse_fixes(
            body,
            content_type,
            options.or_timezone(model.timezone),
            now_ms=self.clock.now_ms(),
            vehicle_key=self._key_of(options.fleet),
            max_rows=max_rows,
            area=model.network.area,
        )
        index = fixes["index"].to_numpy()
        due, ahead = self._refuse_future(fixes["time_ms"].to_numpy(), index)
        return self._store("fix", fixes.filter(due), index[due], rejected + ahead)

    def _key_of(self, fleet: str) -> bytes:
        """Each fleet's ids are hashed under a key of its own, so they never meet another's."""
        return self.vehicle_key + fleet.encode(errors="replace")

    def _require_lines(self, network: Network) -> None:
        if network is not self._known_to_have_lines and not can_match(network):
            raise InputError(
                "Fixes cannot be matched, since this model's network has no line geometries. "
                "Post travel times to /v1/observations, or calibrate on a network with lines.",
                "no_geometry",
            )
        self._known_to_have_lines = network

    def _refuse_future(self, time_ms: Ints, index: Ints) -> tuple[Bools, list[Rejection]]:
        """Return a mask of the rows to keep, and a rejection for each that is too far ahead.

        A row that is a little ahead is kept, and waits for its time. A manual clock keeps all.
        """
        now_ms = self.clock.now_ms()
        due = (time_ms <= now_ms + self.future_window_ms) | isinstance(self.clock, ManualClock)
        if due.all():
            return due, []
        message = (
            f"The timestamp is over {self.future_window_ms // 1000} s ahead of the server's time, "
            f"{iso(now_ms)}. Check the time zone and both clocks."
        )
        return due, [Rejection(row, "future_time", message) for row in index[~due].tolist()]

    def _store(
        self, kind: str, rows: Batch | pl.DataFrame, index: Ints, rejected: list[Rejection]
    ) -> Receipt:
        new, duplicates, newest_ms = 0, 0, None
        if len(rows):
            stored = self._commit(rows)
            late = _refuse_late(stored, index)
            new, duplicates = stored.new, len(rows) - stored.new - len(late)
            rejected = rejected + late
            time_ms = rows.time_ms if isinstance(rows, Batch) else rows["time_ms"].to_numpy()
            newest_ms = int(time_ms.max()) if new or duplicates else None
        self.metrics.accepted.labels(kind).inc(new)
        self.metrics.duplicates.labels(kind).inc(duplicates)
        codes = Counter(rejection.code for rejection in rejected)
        self.rejections.note(kind, new + duplicates, codes)
        for code, count in codes.items():
            self.metrics.rejected.labels(kind, code).inc(count)
        return Receipt(
            new, duplicates, sorted(rejected, key=lambda rejection: rejection.index), newest_ms
        )

    def _commit(self, rows: Batch | pl.DataFrame) -> Stored:
        try:
            return self.writer.store(rows)
        except StateError as error:
            if error.code != "overloaded":  # to turn unready would only move the load elsewhere
                self.health.report("writing", error)
            raise


def _refuse_late(stored: Stored, index: Ints) -> list[Rejection]:
    if not stored.late.any():
        return []
    message = (
        f"The timestamp is before {iso(stored.open_from_ms)}, where the late window begins. "
        "Give older data to calibrate, or replay it to a server with --clock manual."
    )
    return [Rejection(row, "too_late", message) for row in index[stored.late].tolist()]
