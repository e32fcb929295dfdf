"""The whole network at one cycle, and the forecasts that follow from it."""

import threading

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.predictions import Predictions, predict
from roadmirror.errors import InputError
from roadmirror.ising.solver import Convergence
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.memory import Evidence, ages
from roadmirror.model.model import Model

MAX_HORIZON_MIN = 60


def evidence_at(
    model: Model, memory: np.ndarray, slot: int, rows: Ints | slice = slice(None)
) -> Evidence:
    """What the memory of ``rows`` has faded to by a slot."""
    records, rates = memory[rows], model.rates
    return model.method.evidence(
        records, ages(records, slot), rates._replace(fade=rates.fade[rows])
    )


class Snapshot:
    """Immutable, and safe to share between threads. Each slot is decoded once, on first use."""

    def __init__(
        self,
        model: Model,
        time_ms: int,
        memory: np.ndarray,
        incoming: Floats,
        convergence: Convergence,
    ) -> None:
        self.model, self.time_ms = model, time_ms
        self._slot = time_ms // model.slot_ms
        self.memory, self._incoming, self._convergence = memory, incoming, convergence
        self._decoded: dict[int, Predictions] = {}
        self._decoding = threading.Lock()

    @property
    def slot_ms(self) -> int:
        """The start of the snapshot's slot."""
        return self._slot * self.model.slot_ms

    @property
    def coverage(self) -> float:
        """The share of the segments that were observed in this slot."""
        return float(np.mean(self.memory["slot"] == self._slot))

    def at(self, horizon_min: int = 0) -> Predictions:
        """The predictions for the slot in which ``horizon_min`` minutes from now falls."""
        if not 0 <= horizon_min <= MAX_HORIZON_MIN:
            raise InputError(
                f"Cannot forecast {horizon_min} minutes ahead. Use 0 to {MAX_HORIZON_MIN}.",
                "bad_horizon",
            )
        slot = (self.time_ms + horizon_min * MINUTE_MS) // self.model.slot_ms
        if slot not in self._decoded:
            with self._decoding:
                if slot not in self._decoded:
                    self._decoded[slot] = self._decode(slot)
        return self._decoded[slot]

    def _decode(self, slot: int) -> Predictions:
        evidence = evidence_at(self.model, self.memory, slot)
        incoming, convergence = self._incoming, self._convergence
        if slot > self._slot:
            # From cold, so that every replica gives the same forecast without the messages.
            solver = self.model.new_solver()
            convergence = solver.solve(*evidence)
            incoming = solver.incoming
        return predict(self.model, self.time_ms, slot, self.memory, evidence, incoming, convergence)

    def to_bytes(self) -> bytes:
        return pack(
            self.model,
            time_ms=self.time_ms,
            memory=self.memory,
            incoming=self._incoming,
            convergence=self._convergence,
        )

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> "Snapshot":
        time_ms, memory, incoming, (converged, sweeps, residual) = unpack(
            model, data, "time_ms", "memory", "incoming", "convergence"
        )
        convergence = Convergence(bool(converged), int(sweeps), float(residual))
        return cls(model, int(time_ms), memory, incoming, convergence)
