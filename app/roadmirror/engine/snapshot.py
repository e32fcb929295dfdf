"""The whole network at one cycle, and the forecasts that follow from it."""

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.predictions import OBSERVED, Predictions, with_votes
from roadmirror.engine.sensor_state import SensorState
from roadmirror.engine.spreading import FleetState, Sightings
from roadmirror.errors import InputError
from roadmirror.ising.solver import Convergence
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.delays import Delays
from roadmirror.model.memory import MEMORY_MS
from roadmirror.model.model import Model

MAX_HORIZON_MIN = 60
_FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Immutable, and safe to share between threads. Each slot is decoded once, on first use."""

    model: Model
    time_ms: int
    sensors: SensorState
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
        seen = self.sensors.in_slot(self.slot).source == OBSERVED
        if self.fleet:
            seen |= self.fleet.sightings.newest_slot == self.slot
        return np.count_nonzero(seen) / len(seen)

    @cached_property
    def newest_ms(self) -> int | None:
        """The time of the newest observation, if any is remembered."""
        read_ms = self.sensors.newest_ms
        newest = -MEMORY_MS if read_ms is None else int(read_ms.max())
        if self.fleet:
            return max(newest, self.fleet.newest_ms)
        return newest if self.time_ms - newest < MEMORY_MS else None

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

    @cached_property
    def _ages_s(self) -> Floats | None:
        return self.sensors.ages_s(self.time_ms)

    def _decode(self, slot: int) -> Predictions:
        predictions = self.sensors.in_slot(slot)
        if self._ages_s is not None:
            predictions = replace(predictions, observed_age_s=self._ages_s)
        return with_votes(predictions, self.fleet, self.slot) if self.fleet else predictions

    def to_bytes(self) -> bytes:
        arrays = {"memory": self.sensors.memory, "incoming": self.sensors.incoming}
        if self.fleet:
            delays, sightings, convergence, newest_ms = self.fleet
            arrays |= delays._asdict() | sightings._asdict()
            arrays |= {"fleet_convergence": np.array(convergence), "newest_ms": np.array(newest_ms)}
        arrays["convergence"] = np.array(self.sensors.convergence)
        return pack(self.model, _FORMAT_VERSION, time_ms=self.time_ms, **arrays)

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> "Snapshot":
        saved, fleet = unpack(model, _FORMAT_VERSION, data), None
        if "newest_ms" in saved:
            fleet = FleetState(
                Delays(*(saved[name] for name in Delays._fields)),
                Sightings(*(saved[name] for name in Sightings._fields)),
                _convergence(*saved["fleet_convergence"]),
                int(saved["newest_ms"]),
            )
        time_ms, convergence = int(saved["time_ms"]), _convergence(*saved["convergence"])
        sensors = SensorState.of(
            model, time_ms // model.slot_ms, saved["memory"], saved["incoming"], convergence
        )
        return cls(model, time_ms, sensors, fleet)


def _convergence(converged: float, sweeps: float, residual: float) -> Convergence:
    return Convergence(bool(converged), int(sweeps), float(residual))
