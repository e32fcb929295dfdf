"""From observations, in any order, to what each segment remembers."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Ints
from roadmirror.model.memory import Encoded, remember
from roadmirror.model.model import Model
from roadmirror.model.profiles import MEDIAN
from roadmirror.observations.batch import Observations
from roadmirror.observations.slots import combine, distinct


class _OpenSlot(NamedTuple):
    observations: Observations
    encoded: Encoded


class Window:
    """The recent slots, which late observations can still change, over the sealed older ones.

    Memory is a recursion over a segment's readings in time order. Late news therefore goes over the
    segment's open slots again from its sealed record, and the order of arrival cannot matter.
    """

    def __init__(self, model: Model, sealed: np.ndarray) -> None:
        self._model = model
        self.sealed = sealed
        self.memory = sealed.copy()
        self._open: dict[int, _OpenSlot] = {}

    def advance(self, news: Observations, first_open_slot: int) -> Ints:
        """Take in ``news`` and seal the slots before the given one. Returns the segments told."""
        slots = news.time_ms // self._model.slot_ms
        by_slot = np.argsort(slots, kind="stable")
        for rows in np.split(by_slot, np.flatnonzero(np.diff(slots[by_slot])) + 1):
            if len(rows):
                self._merge(int(slots[rows[0]]), news[rows])
        for slot in sorted(slot for slot in self._open if slot < first_open_slot):
            self._remember(self.sealed, self._open.pop(slot).encoded)

        # News that follows all that a segment remembers is simply added to it.
        overtaken = (slots <= self.memory["slot"][news.segment]) | (slots < first_open_slot)
        redone = np.flatnonzero(self._marks(news.segment[overtaken]))
        self.memory[redone] = self.sealed[redone]
        first_slot = first_open_slot if len(redone) else slots.min(initial=2**62)
        told = self._marks(news.segment)
        for slot in sorted(slot for slot in self._open if slot >= first_slot):
            encoded = self._open[slot].encoded
            theirs = _marked(told, encoded)
            unknown = self.memory["slot"][encoded.readings.segment[theirs]] < slot
            self._remember(self.memory, encoded.take(theirs[unknown]))
        return np.flatnonzero(told)

    def _merge(self, slot: int, news: Observations) -> None:
        """Combine anew the segments that have news in this slot, and keep the others."""
        held = self._open.get(slot)
        if held is None:
            self._open[slot] = self._combine(slot, news)
            return
        told = self._marks(news.segment)
        again = told[held.observations.segment]
        fresh = self._combine(slot, Observations.concat([held.observations[again], news]))
        self._open[slot] = _OpenSlot(
            Observations.concat([held.observations[~again], fresh.observations]),
            held.encoded.take(_marked(~told, held.encoded)).joined(fresh.encoded),
        )

    def _combine(self, slot: int, observations: Observations) -> _OpenSlot:
        model = self._model
        rows = distinct(observations, model.slot_ms)
        segments, of_row = np.unique(rows.segment, return_inverse=True)
        knots = model.knots(segments, slot)
        readings = combine(rows, model.slot_ms, typical=knots[of_row, MEDIAN])
        return _OpenSlot(rows, Encoded.of(readings, knots))

    def _remember(self, memory: np.ndarray, encoded: Encoded) -> None:
        segments = encoded.readings.segment
        remember(memory, encoded, self._model.rates, segments, segments)

    def _marks(self, segments: Ints) -> Bools:
        marks = np.zeros(len(self.memory), np.bool_)
        marks[segments] = True
        return marks


def _marked(marks: Bools, encoded: Encoded) -> Ints:
    return np.flatnonzero(marks.take(encoded.readings.segment))
