"""The engine: observations in, a snapshot a cycle out. It has no clock, disk or socket."""

import numpy as np

from roadmirror.arrays import Bools
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.snapshot import Snapshot, evidence_at
from roadmirror.engine.spreading import DEFAULT_MIN_VEHICLES, FleetState, Spreader
from roadmirror.engine.votes import Votes, vote_memory_ms
from roadmirror.engine.window import Window
from roadmirror.errors import InputError
from roadmirror.model.memory import MEMORY_MS, RECORD, blank_memory
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

LATE_WINDOW_MS = 3 * 3_600_000


class Engine:
    """Its answers depend on the set of observations added: not on order, batching or repeats.

    Readings with no vehicle are a sensor's word, and go to each segment's memory. Those of a
    vehicle are its votes. Each kind is spread by mirror BP, and a snapshot joins the two.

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
        self.memory_ms = max(MEMORY_MS, min(kept_ms, retention_ms or kept_ms))
        self._vote_memory_ms = min(kept_ms, self.memory_ms)
        self.votes = Votes.of(model, Observations.concat([]))
        self._spreader = Spreader(model, min_vehicles)
        self._fleet: FleetState | None = None
        self.open_from_ms: int | None = None  # observations before this are too late to count
        self._late_window_ms = late_window_ms
        self._window = Window(model, blank_memory(len(model.network)))
        self._solver = model.new_solver()
        self._waiting: list[Observations] = []
        self._last_cycle_ms: int | None = None

    def add(self, observations: Observations) -> None:
        """Queue observations for the first cycle at or after their time."""
        if self.open_from_ms is not None:
            observations = observations[observations.time_ms >= self.open_from_ms]
        self._waiting.append(observations)

    def cycle(self, now_ms: int) -> Snapshot:
        """Take in what is due and solve, starting from the last cycle's messages."""
        last_ms, slot_ms = self._last_cycle_ms, self.model.slot_ms
        if last_ms is not None and now_ms < last_ms:
            raise InputError("A cycle cannot run at a time before the last.", "clock_backwards")
        slot = now_ms // slot_ms
        first_open = (now_ms - self._late_window_ms) // slot_ms
        if self.open_from_ms is not None:
            first_open = max(first_open, self.open_from_ms // slot_ms)

        waiting = Observations.concat(self._waiting)
        due = waiting.time_ms <= now_ms
        voted = waiting.vehicle != 0
        told = self._window.advance(waiting[due & ~voted], first_open)
        self._waiting = [waiting[~due]]
        self._last_cycle_ms, self.open_from_ms = now_ms, first_open * slot_ms

        memory = self._window.memory.view(np.uint8).copy().view(RECORD)  # not field by field
        same_slot = last_ms is not None and last_ms // slot_ms == slot
        if same_slot:
            evidence = evidence_at(self.model, memory, slot, told)
            convergence = self._solver.update(told, *evidence)
        else:
            self.model.release_pages()
            convergence = self._solver.solve(*evidence_at(self.model, memory, slot))
        if (due & voted).any() or not same_slot:
            from_ms = slot * slot_ms - self._vote_memory_ms
            self.votes = self.votes.joined(Votes.of(self.model, waiting[due & voted]), from_ms)
            self._fleet = self._spreader.state(self.votes, slot)
        return Snapshot(self.model, now_ms, memory, self._solver.incoming, convergence, self._fleet)

    def without(self, hidden: Bools, snapshot: Snapshot) -> Snapshot:
        """The last cycle's snapshot as it would be without some of the ``votes``."""
        spreader = Spreader(self.model, self._spreader.min_vehicles)
        return snapshot.with_fleet(spreader.state(self.votes.take(~hidden), snapshot.slot))

    def checkpoint(self) -> bytes:
        """The sealed memory, votes and messages: all but the observations from ``open_from_ms``."""
        return pack(
            self.model,
            open_from_ms=[] if self.open_from_ms is None else [self.open_from_ms],
            sealed=self._window.sealed,
            messages=self._solver.messages,
            **self.votes._asdict(),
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
        saved, engine = unpack(model, data), cls(model, late_window_ms, min_vehicles, retention_ms)
        engine.open_from_ms = int(saved["open_from_ms"][0]) if len(saved["open_from_ms"]) else None
        engine._window = Window(model, saved["sealed"])
        engine._solver.messages = saved["messages"]
        engine.votes = Votes(*(saved[name] for name in Votes._fields))
        return engine
