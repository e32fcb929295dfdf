"""The engine: observations in, a snapshot a cycle out. It has no clock, disk or socket."""

from dataclasses import replace

from roadmirror.arrays import Ints
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.spreading import DEFAULT_MIN_VEHICLES, Spreader
from roadmirror.engine.votes import AGE_MS, Vehicles, Votes, vote_memory_ms
from roadmirror.errors import InputError
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

LATE_WINDOW_MS = 3 * 3_600_000
_CHECKPOINT_VERSION = 4


class Engine:
    """Runs the cycles. Its answers do not depend on the observations' order, batching or repeats.

    One thread at a time may use it. The snapshots that it returns are free to share.
    """

    def __init__(
        self,
        model: Model,
        late_window_ms: int = LATE_WINDOW_MS,
        min_vehicles: int = DEFAULT_MIN_VEHICLES,
        retention_ms: int | None = None,
    ) -> None:
        self.model = model
        # Older observations no longer matter. No vote is held for longer than the log holds it.
        kept_ms = vote_memory_ms(model)
        self.memory_ms = max(AGE_MS, min(kept_ms, retention_ms or kept_ms))
        self._vote_memory_ms = min(kept_ms, self.memory_ms)
        self.votes = Votes(model)
        self.open_from_ms: int | None = None  # observations before this are too late to count
        self._late_window_ms = late_window_ms
        self._spreader = Spreader(model, min_vehicles)
        self._waiting: list[Observations] = []
        self._last: Snapshot | None = None

    def add(self, observations: Observations) -> None:
        """Queue observations for the first cycle at or after their time."""
        if self.open_from_ms is not None:
            observations = observations[observations.time_ms >= self.open_from_ms]
        self._waiting.append(observations)

    def cycle(self, now_ms: int, open_from_ms: int | None = None) -> Snapshot:
        """Take in what has arrived and solve, starting from the last cycle's messages.

        ``open_from_ms`` makes the late window shorter than usual.
        """
        last, slot_ms = self._last, self.model.slot_ms
        if last and now_ms < last.time_ms:
            raise InputError("A cycle cannot run at a time before the last.", "clock_backwards")
        slot = now_ms // slot_ms
        lines_ms = now_ms - self._late_window_ms, self.open_from_ms, open_from_ms
        self.open_from_ms = max(ms for ms in lines_ms if ms is not None) // slot_ms * slot_ms

        waiting = Observations.concat(self._waiting)
        arrived = waiting.time_ms <= now_ms
        self._waiting = [waiting[~arrived]]
        if last is None or last.slot != slot:
            self.model.release_pages()
            self.votes.forget(slot, self._vote_memory_ms)
        elif not arrived.any():
            self._last = replace(last, time_ms=now_ms)
            return self._last

        evidence, moved = self._spreader.update(self.votes, slot, self.votes.add(waiting[arrived]))
        if last is None or moved is None:
            self._last = Snapshot.of(self.model, now_ms, evidence)
        else:
            self._last = last.with_news(now_ms, evidence, moved)
        return self._last

    def without(self, vehicles: Ints, snapshot: Snapshot) -> Snapshot:
        """The last cycle's snapshot as it would be without the votes of some vehicles."""
        evidence = self._spreader.twin().without(Vehicles.of(vehicles), self.votes, snapshot.slot)
        return Snapshot.of(self.model, snapshot.time_ms, evidence)

    def checkpoint(self) -> bytes:
        """Save the votes and the messages. An observation may safely be added again afterwards."""
        return pack(
            self.model,
            _CHECKPOINT_VERSION,
            open_from_ms=[] if self.open_from_ms is None else [self.open_from_ms],
            messages=self._spreader.solver.messages,
            votes=self.votes.rows(),
        )

    @classmethod
    def restore(
        cls,
        model: Model,
        data: bytes,
        late_window_ms: int = LATE_WINDOW_MS,
        min_vehicles: int = DEFAULT_MIN_VEHICLES,
        retention_ms: int | None = None,
    ) -> "Engine":
        """Resume from a checkpoint. The caller then adds the observations from ``open_from_ms``."""
        saved = unpack(model, _CHECKPOINT_VERSION, data)
        engine = cls(model, late_window_ms, min_vehicles, retention_ms)
        engine.open_from_ms = int(saved["open_from_ms"][0]) if len(saved["open_from_ms"]) else None
        engine._spreader.solver.messages = saved["messages"]
        engine.votes = Votes(model, saved["votes"])
        return engine
