"""The engine: observations in, a snapshot a cycle out. It has no clock, disk or socket."""

import numpy as np

from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.snapshot import Snapshot, evidence_at
from roadmirror.engine.window import Window
from roadmirror.errors import InputError
from roadmirror.model.memory import MEMORY_MS, RECORD, blank_memory
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

LATE_WINDOW_MS = 3 * 3_600_000


class Engine:
    """Its answers depend on the set of observations added: not on order, batching or repeats.

    One thread at a time may use it. The snapshots that it returns are free to share.
    """

    memory_ms = MEMORY_MS  # older observations no longer matter

    def __init__(self, model: Model, late_window_ms: int = LATE_WINDOW_MS) -> None:
        self.model = model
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
        told = self._window.advance(waiting[due], first_open)
        self._waiting = [waiting[~due]]
        self._last_cycle_ms, self.open_from_ms = now_ms, first_open * slot_ms

        memory = self._window.memory.view(np.uint8).copy().view(RECORD)  # not field by field
        if last_ms is not None and last_ms // slot_ms == slot:
            evidence = evidence_at(self.model, memory, slot, told)
            convergence = self._solver.update(told, *evidence)
        else:
            self.model.profiles.release()
            convergence = self._solver.solve(*evidence_at(self.model, memory, slot))
        return Snapshot(self.model, now_ms, memory, self._solver.incoming, convergence)

    def checkpoint(self) -> bytes:
        """The sealed memory and the messages: all but the observations from ``open_from_ms``."""
        return pack(
            self.model,
            open_from_ms=[] if self.open_from_ms is None else [self.open_from_ms],
            sealed=self._window.sealed,
            messages=self._solver.messages,
        )

    @classmethod
    def restore(cls, model: Model, data: bytes, late_window_ms: int = LATE_WINDOW_MS) -> "Engine":
        """Resume from a checkpoint. The caller then adds the observations from ``open_from_ms``."""
        open_from_ms, sealed, messages = unpack(model, data, "open_from_ms", "sealed", "messages")
        engine = cls(model, late_window_ms)
        engine.open_from_ms = int(open_from_ms[0]) if len(open_from_ms) else None
        engine._window = Window(model, sealed)
        engine._solver.messages = messages
        return engine
