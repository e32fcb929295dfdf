"""The whole network at one cycle, and the forecasts that follow from it."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.predictions import Predictions, at_rest, from_readings, with_votes
from roadmirror.engine.spreading import FleetState
from roadmirror.engine.votes import Sightings
from roadmirror.errors import InputError
from roadmirror.ising.solver import Convergence
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.delays import Delays
from roadmirror.model.memory import MEMORY_MS, NEVER, Evidence, ages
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


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Immutable, and safe to share between threads. Each slot is decoded once, on first use."""

    model: Model
    time_ms: int
    memory: np.ndarray
    incoming: Floats
    convergence: Convergence
    fleet: FleetState | None = None
    _decoded: dict[int, Predictions] = field(default_factory=dict, init=False)
    _decoding: threading.Lock = field(default_factory=threading.Lock, init=False)

    @property
    def slot(self) -> int:
        return self.time_ms // self.model.slot_ms

    @property
    def slot_start_ms(self) -> int:
        return self.slot * self.model.slot_ms

    @property
    def coverage(self) -> float:
        """The share of the segments that have any observation in this slot."""
        seen = self.memory["slot"] == self.slot
        if self.fleet:
            seen |= self.fleet.sightings.newest_slot == self.slot
        return float(seen.mean())

    @cached_property
    def newest_ms(self) -> int | None:
        """The time of the newest observation, if any is remembered."""
        newest = int(self.memory["newest_ms"].max())
        if self.fleet:
            return max(newest, self.fleet.newest_ms)
        return newest if self.time_ms - newest < MEMORY_MS and self._has_readings else None

    @cached_property
    def _has_readings(self) -> bool:
        return bool(self.memory["slot"].max() > NEVER)

    def with_fleet(self, fleet: FleetState | None) -> "Snapshot":
        return replace(self, fleet=fleet)

    def at(self, horizon_min: int = 0) -> Predictions:
        """The predictions for the slot in which ``horizon_min`` minutes from now falls."""
        if not 0 <= horizon_min <= MAX_HORIZON_MIN:
            raise InputError(
                f"Cannot forecast {horizon_min} minutes ahead. Use 0 to {MAX_HORIZON_MIN}.",
                "bad_horizon",
            )
        return self.in_slot((self.time_ms + horizon_min * MINUTE_MS) // self.model.slot_ms)

    def in_slot(self, slot: int) -> Predictions:
        if slot not in self._decoded:
            with self._decoding:
                if slot not in self._decoded:
                    self._decoded[slot] = self._decode(slot)
        return self._decoded[slot]

    def _decode(self, slot: int) -> Predictions:
        model = self.model
        if not self._has_readings and model.method.rests_on_profile:
            predictions = at_rest(model, slot)
        else:
            evidence = evidence_at(model, self.memory, slot)
            incoming, convergence = self.incoming, self.convergence
            if slot > self.slot:
                # From cold, so that every replica gives the same forecast without the messages.
                solver = model.new_solver()
                convergence = solver.solve(*evidence)
                incoming = solver.incoming
            predictions = from_readings(
                model, self.time_ms, slot, self.memory, evidence, incoming, convergence
            )
        return with_votes(predictions, self.fleet, self.slot) if self.fleet else predictions

    def to_bytes(self) -> bytes:
        arrays = {"memory": self.memory, "incoming": self.incoming}
        if self.fleet:
            delays, sightings, convergence, newest_ms = self.fleet
            arrays |= delays._asdict() | sightings._asdict()
            arrays |= {"fleet_convergence": np.array(convergence), "newest_ms": np.array(newest_ms)}
        return pack(self.model, time_ms=self.time_ms, convergence=self.convergence, **arrays)

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> "Snapshot":
        saved, fleet = unpack(model, data), None
        if "newest_ms" in saved:
            fleet = FleetState(
                Delays(*(saved[name] for name in Delays._fields)),
                Sightings(*(saved[name] for name in Sightings._fields)),
                _convergence(*saved["fleet_convergence"]),
                int(saved["newest_ms"]),
            )
        convergence = _convergence(*saved["convergence"])
        return cls(
            model, int(saved["time_ms"]), saved["memory"], saved["incoming"], convergence, fleet
        )


def _convergence(converged: float, sweeps: float, residual: float) -> Convergence:
    return Convergence(bool(converged), int(sweeps), float(residual))
