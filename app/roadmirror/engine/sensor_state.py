"""What a snapshot holds of the readings that name no vehicle."""

import threading
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.predictions import Predictions, at_rest, from_readings
from roadmirror.ising.solver import Convergence
from roadmirror.model.memory import MEMORY_MS, NEVER, RECORD, Evidence, ages
from roadmirror.model.model import Model

_MOST_PATCHED = 0.25  # of the segments: beyond this, starting afresh is no slower
_ERROR_IN_TOLERANCES = 3  # about how far from its fixed point a solve ends


def evidence_at(
    model: Model, memory: np.ndarray, slot: int, rows: Ints | slice = slice(None)
) -> Evidence:
    """What the memory of ``rows`` has faded to by a slot."""
    records, rates = memory[rows], model.rates
    return model.method.evidence(
        records, ages(records, slot), rates._replace(fade=rates.fade[rows])
    )


@dataclass(frozen=True, eq=False)
class SensorState:
    """Immutable, and safe to share between threads. Each slot is decoded once, on first use.

    Within a slot, a state shares the memory of the one before, and holds only what was told since.
    """

    model: Model
    slot: int
    incoming: Floats
    convergence: Convergence
    newest_ms: Ints | None  # by segment; None if no segment ever had a reading
    _base: np.ndarray
    _told: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    _records: np.ndarray = field(default_factory=lambda: np.empty(0, RECORD))
    _decoded: dict[int, Predictions] = field(default_factory=dict)
    _decoding: threading.Lock = field(default_factory=threading.Lock, init=False)

    @classmethod
    def of(
        cls, model: Model, slot: int, memory: np.ndarray, incoming: Floats, convergence: Convergence
    ) -> "SensorState":
        newest_ms = memory["newest_ms"].copy() if memory["slot"].max() > NEVER else None
        return cls(model, slot, incoming, convergence, newest_ms, _copy(memory))

    @cached_property
    def memory(self) -> np.ndarray:
        if not len(self._told):
            return self._base
        memory = _copy(self._base)
        memory[self._told] = self._records
        return memory

    def still_silent_in(self, slot: int) -> "SensorState":
        """The state of a later slot, if there has been no reading. It has no evidence to fade."""
        with self._decoding:
            ahead = {later: said for later, said in self._decoded.items() if later >= slot}
        return replace(self, slot=slot, _decoded=ahead if self._is_at_rest else {})

    def prepare_next_slot(self) -> None:
        """Decode it now, if ``still_silent_in`` can hand that on."""
        if self._is_at_rest:
            self.in_slot(self.slot + 1)

    def told(
        self,
        segments: Ints,
        memory: np.ndarray,
        incoming: Floats,
        convergence: Convergence,
        tolerance: float,
    ) -> "SensorState":
        """The state after news of some segments in the same slot. It decodes only what they moved.

        A sum of messages that moved by less than the solver's own error stays as it was.
        """
        model, before = self.model, self._decoded.get(self.slot)
        moved = _keep_unmoved(incoming, self.incoming, _ERROR_IN_TOLERANCES * tolerance)
        told, most = np.union1d(self._told, segments), _MOST_PATCHED * len(memory)
        if before is None or self.newest_ms is None or max(len(moved), len(told)) > most:
            return SensorState.of(model, self.slot, memory, incoming, convergence)

        rows = np.union1d(moved, model.around(segments))
        near = model.around(rows)
        evidence = evidence_at(model, memory, self.slot, near)
        news = from_readings(
            model, self.slot, self.slot, memory, evidence, incoming, convergence, (rows, near)
        )
        newest_ms = self.newest_ms.copy()
        newest_ms[segments] = memory["newest_ms"][segments]
        decoded = {self.slot: _patched(before, rows, news)}
        state = model, self.slot, incoming, convergence, newest_ms, self._base
        return SensorState(*state, told, memory[told], decoded)

    def ages_s(self, now_ms: int) -> Floats | None:
        """Since each segment's newest reading, and NaN if none is remembered."""
        return None if self.newest_ms is None else _ages_s(self.newest_ms, now_ms)

    def in_slot(self, slot: int) -> Predictions:
        """With no ages, which are the snapshot's to give."""
        if slot not in self._decoded:
            with self._decoding:
                if slot not in self._decoded:
                    self._decoded[slot] = self._decode(slot)
        return self._decoded[slot]

    @property
    def _is_at_rest(self) -> bool:
        return self.newest_ms is None and self.model.method.rests_on_profile

    def _decode(self, slot: int) -> Predictions:
        model = self.model
        if self._is_at_rest:
            return at_rest(model, slot)
        evidence = evidence_at(model, self.memory, slot)
        incoming, convergence = self.incoming, self.convergence
        if slot > self.slot:
            # From cold, so that every replica gives the same forecast without the messages.
            solver = model.new_solver()
            convergence = solver.solve(*evidence)
            incoming = solver.incoming
        return from_readings(model, self.slot, slot, self.memory, evidence, incoming, convergence)


def _copy(memory: np.ndarray) -> np.ndarray:
    return memory.view(np.uint8).copy().view(RECORD)  # not field by field


def _patched(before: Predictions, rows: Ints, news: Predictions) -> Predictions:
    columns = {}
    for name in (column.name for column in fields(news)):
        if isinstance(values := getattr(news, name), np.ndarray) and name != "observed_age_s":
            columns[name] = getattr(before, name).copy()
            columns[name][rows] = values
    return replace(news, **columns, observed_age_s=before.observed_age_s)


@kernel
def _keep_unmoved(new: Floats, old: Floats, tolerance: float) -> Ints:
    """Returns the rows that moved."""
    moved, count = np.empty(len(new), np.int32), 0
    for row in range(len(new)):
        if abs(new[row] - old[row]) > tolerance:
            moved[count], count = row, count + 1
        else:
            new[row] = old[row]
    return moved[:count]


@kernel
def _ages_s(newest_ms: Ints, now_ms: int) -> Floats:
    ages_s = np.empty(len(newest_ms), np.float32)
    for row in range(len(newest_ms)):
        age_ms = now_ms - newest_ms[row]
        ages_s[row] = age_ms / 1000 if age_ms < MEMORY_MS else np.nan
    return ages_s
