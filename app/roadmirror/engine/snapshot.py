"""The whole network at one cycle, and the forecasts that follow from it."""

import threading
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.area_delays import Nest
from roadmirror.engine.packing import pack, unpack
from roadmirror.engine.predictions import Predictions
from roadmirror.engine.readout import Estimates, estimate
from roadmirror.engine.spreading import Evidence
from roadmirror.engine.tallies import NEVER, Tallies
from roadmirror.engine.terms import MAX_HORIZON_MIN, Known
from roadmirror.engine.votes import AGE_MS
from roadmirror.errors import InputError
from roadmirror.ising.solver import Convergence
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.model import Model

__all__ = ["MAX_HORIZON_MIN", "Snapshot"]
_FORMAT_VERSION = 4


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A cycle's result. It is immutable and thread-safe, and decodes each slot on first use.

    Attributes:
        sightings: ``(3, N)``, made by ``sightings_in``.
        present: The estimates for the snapshot's own slot.
    """

    model: Model
    time_ms: int
    evidence: Evidence
    sightings: Ints
    present: Estimates
    _known: Known
    _decoded: dict[int, Predictions] = field(default_factory=dict, init=False)
    _decoding: threading.Lock = field(default_factory=threading.Lock, init=False)

    @classmethod
    def of(cls, model: Model, time_ms: int, evidence: Evidence) -> "Snapshot":
        everywhere = np.arange(len(model.network), dtype=np.int32)
        known = Known.of(model, evidence)
        present = estimate(model, known, everywhere, evidence.slot)
        sightings = sightings_in(*evidence.tallies, evidence.slot * model.slot_ms)
        return cls(model, time_ms, evidence, sightings, present, known)

    def with_news(self, time_ms: int, evidence: Evidence, moved: Ints) -> "Snapshot":
        """The next snapshot of this slot. It decodes only the segments that the news moved."""
        present, sightings = Estimates._make(map(np.copy, self.present)), self.sightings.copy()
        known = Known.of(self.model, evidence)
        changed = estimate(self.model, known, moved, self.slot)
        for column, news in zip(present, changed, strict=True):
            column[moved] = news
        pool, row = evidence.tallies
        sightings[:, moved] = sightings_in(pool, row[moved], self.slot_start_ms)
        return Snapshot(self.model, time_ms, evidence, sightings, present, known)

    @property
    def slot(self) -> int:
        return self.evidence.slot

    @property
    def slot_start_ms(self) -> int:
        return self.slot * self.model.slot_ms

    @cached_property
    def coverage(self) -> float:
        """The share of the segments that have any observation in this slot."""
        return np.count_nonzero(self.sightings[_NEWEST] == self.slot) / len(self.model.network)

    @property
    def newest_ms(self) -> int | None:
        """The time of the newest observation, if any is remembered."""
        return self.evidence.newest_ms or None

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

    def estimate(self, segments: Ints, slots: ArrayLike) -> Estimates:
        """Estimate some segments from now on, all in one slot or each in a slot of its own."""
        return estimate(self.model, self._known, segments, slots)

    @cached_property
    def _ages_s(self) -> Floats:
        return _ages_s(self.sightings, self.time_ms, self.model.slot_ms)

    def _decode(self, slot: int) -> Predictions:
        model, (converged, sweeps, _) = self.model, self.evidence.convergence
        columns = self.present
        if slot != self.slot:
            columns = self.estimate(np.arange(len(model.network), dtype=np.int32), slot)
        time_ms, votes = slot * model.slot_ms, self.evidence.votes
        return Predictions(model, time_ms, converged, sweeps, votes, self._ages_s, *columns)

    def to_bytes(self) -> bytes:
        names = "level", "incoming", "votes", "convergence", "newest_ms"
        pool, row = self.evidence.tallies
        arrays = {name: np.asarray(getattr(self.evidence, name)) for name in names}
        arrays |= self.evidence.nest._asdict() | {"pool": pool[: row.max() + 1], "row": row}
        return pack(self.model, _FORMAT_VERSION, time_ms=self.time_ms, **arrays)

    @classmethod
    def from_bytes(cls, model: Model, data: bytes) -> "Snapshot":
        saved = unpack(model, _FORMAT_VERSION, data)
        time_ms, (converged, sweeps, residual) = int(saved["time_ms"]), saved["convergence"]
        evidence = Evidence(
            time_ms // model.slot_ms,
            saved["level"],
            Nest._make(saved[name] for name in Nest._fields),
            saved["incoming"],
            saved["votes"],
            Convergence(bool(converged), int(sweeps), float(residual)),
            int(saved["newest_ms"]),
            Tallies(saved["pool"], saved["row"]),
        )
        return cls.of(model, time_ms, evidence)


_READING_MS, _SHARED, _NEWEST = range(3)


@kernel
def sightings_in(pool: np.ndarray, rows: Ints, slot_start_ms: int) -> Ints:
    """Return ``(3, segments)``: when the segments of some rows of tallies were last observed.

    Row 0 is its newest reading, in milliseconds from the start of the slot. Row 1 is the latest
    slot since which enough vehicles were seen, and row 2 the slot of its newest witness. Each may
    be ``NEVER``.
    """
    sightings = np.empty((3, len(rows)), np.int32)
    for at, row in enumerate(rows):
        own = pool[np.uint32(row)]
        sightings[_READING_MS, at] = max(own["reading_ms"] - slot_start_ms, NEVER)
        sightings[_SHARED, at], sightings[_NEWEST, at] = own["shared_slot"], own["last_slot"]
    return sightings


@kernel
def _ages_s(sightings: Ints, now_ms: int, slot_ms: int) -> Floats:
    """Each segment's ``observed_age_s``, or NaN.

    A reading's age is exact. The vehicles' age is in whole slots, so that no vehicle can be traced.
    """
    ages_s, slot = np.empty(sightings.shape[1], np.float32), now_ms // slot_ms
    read_ms, shared = sightings[_READING_MS], sightings[_SHARED]
    for at in range(len(ages_s)):
        age_ms = now_ms - slot * slot_ms - read_ms[at]
        age_ms = min(age_ms, (slot - shared[at]) * slot_ms)
        ages_s[at] = age_ms / 1000 if age_ms < AGE_MS else np.nan
    return ages_s
