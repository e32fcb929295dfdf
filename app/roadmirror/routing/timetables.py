"""What steers the searches of a snapshot: the usual means ahead, and the delays of the present.

No forecast is made for this, so a snapshot's first route waits for none. The path that is found is
then timed with the forecasts of its own segments.
"""

import weakref

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.snapshot import MAX_HORIZON_MIN, Snapshot
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.model import Model
from roadmirror.routing.search import graph_of
from roadmirror.routing.turn_graph import EXTRA, LEVEL, RATE, Timetable
from roadmirror.vector_math import exp

_FADE_MIN = 60.0  # The search takes the present delays to fall by a factor of e in this time.
_SPARE_SLOTS = 4
_Traffic = tuple[Floats, Ints, Floats, Floats]  # the first fields of a ``Timetable``


def last_forecast(snapshot: Snapshot) -> int:
    """The last slot that the snapshot forecasts."""
    return (snapshot.time_ms + MAX_HORIZON_MIN * MINUTE_MS) // snapshot.model.slot_ms


class Timetables:
    """Makes the timetables of one model, and keeps what successive requests can share.

    Threads that race here only do the same work twice.
    """

    def __init__(self, model: Model) -> None:
        self._graph = graph_of(model)
        # A ring of the coming slots. A row is used again only some slots after its own has ended.
        rows = MAX_HORIZON_MIN * MINUTE_MS // model.slot_ms + 2 + _SPARE_SLOTS
        self._usual_s = np.empty((rows, len(model.network)), np.float32)
        self._slot_in_row: list[int | None] = [None] * rows
        self._last_far: tuple[int, Floats] | None = None  # a slot beyond those, and its means
        self._last_live: tuple[weakref.ref[Snapshot], Floats] | None = None
        self._last: tuple[weakref.ref[Snapshot], int, _Traffic] | None = None  # with its slot

    def of(self, snapshot: Snapshot, slot: int, depart_s: float, limits: np.ndarray) -> Timetable:
        """For a departure some seconds into a slot. After the last forecast, only that counts."""
        if (kept := self._last) is None or kept[0]() is not snapshot or kept[1] != slot:
            kept = self._last = weakref.ref(snapshot), slot, self._from_slot(snapshot, slot)
        return Timetable(*kept[2], snapshot.model.slot_ms / 1000, depart_s, limits)

    def _from_slot(self, snapshot: Snapshot, slot: int) -> _Traffic:
        model, last = snapshot.model, last_forecast(snapshot)
        slots = np.arange(slot, max(slot, last) + 1)
        if slot > last:
            usual_s, rows = self._far_means(model, slot), np.zeros(1, np.int64)
        else:
            usual_s, rows = self._usual_s, slots % len(self._usual_s)
            for each, row in enumerate(rows.tolist(), slot):
                if self._slot_in_row[row] != each:
                    usual_s[row] = model.mean_s(each * model.slot_ms)
                    self._slot_in_row[row] = each
        left = np.exp((snapshot.slot - slots) * (model.calendar.slot_min / _FADE_MIN))
        return usual_s, rows, left.astype(np.float32), self._live(snapshot)

    def _far_means(self, model: Model, slot: int) -> Floats:
        """``(1, N)``: the usual means of a slot that lies beyond the forecasts."""
        if (far := self._last_far) is None or far[0] != slot:
            far = self._last_far = slot, model.mean_s(slot * model.slot_ms)[None]
        return far[1]

    def _live(self, snapshot: Snapshot) -> Floats:
        """``Timetable.live`` for a snapshot. The last one is kept, but not its snapshot."""
        if (last := self._last_live) is None or last[0]() is not snapshot:
            rate = self._graph.rates(snapshot.evidence.votes)
            live = _live_columns(snapshot.evidence.level, snapshot.present.factor, rate)
            last = self._last_live = weakref.ref(snapshot), live
        return last[1]


@kernel
def _live_columns(log_level: Floats, factor: Floats, rate: Floats) -> Floats:
    """``(N, 3)``, from each segment's lasting level, its present factor on that, and its rate."""
    live = np.empty((len(rate), 3), np.float32)
    for at in range(len(rate)):
        level = exp(log_level[at])
        live[at, LEVEL], live[at, EXTRA] = level, level * (factor[at] - np.float32(1))
        live[at, RATE] = rate[at]
    return live
