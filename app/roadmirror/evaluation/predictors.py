"""The model and its simple rival, each predicting the scored readings from those shown."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.engine.engine import Engine
from roadmirror.evaluation.holdout import typical_log_time
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations
from roadmirror.observations.slots import Readings

_GAINS = (0.2, 0.4, 0.6, 0.8, 1.0)
_FADES_MIN = (10, 20, 40, 80, 160, 480)


def replay(
    model: Model,
    shown: Readings,
    scored: Readings,
    leads: Sequence[int],
    progress: Callable[[float], None],
) -> Floats:
    """The service's 10%, 50% and 90% points in seconds, ``(leads, 3, scored readings)``.

    A lead is a horizon in slots. Both sets of readings are sorted by slot.
    """
    engine, fed = Engine(model, late_window_ms=0), 0
    news = Observations.of(shown.segment, shown.newest_ms, np.exp(shown.log_time), shown.vehicles)
    points = np.empty((len(leads), 3, len(scored.slot)), np.float32)
    origins = np.unique(np.subtract.outer(np.unique(scored.slot), leads)).tolist()
    for done, slot in enumerate(origins, 1):
        due = int(np.searchsorted(shown.slot, np.int32(slot), "right"))
        engine.add(news[fed:due])
        snapshot, fed = engine.cycle((slot + 1) * model.slot_ms - 1), due
        for number, lead in enumerate(leads):
            first, end = np.searchsorted(scored.slot, np.array([0, 1], np.int32) + slot + lead)
            if first < end:
                result = snapshot.at(lead * model.slot_ms // MINUTE_MS)
                columns = (result.low_s, result.travel_time_s, result.high_s)
                points[number, :, first:end] = [c[scored.segment[first:end]] for c in columns]
        progress(done / len(origins))
    return points


def fading_last_reading(model: Model, shown: Readings, scored: Readings, lead: int) -> Floats:
    """Seconds: the time-of-day median, times a fading power of the last reading's ratio to it.

    Its gain and its fading time are the best on the scored readings themselves, which flatters it.
    """
    typical, truth_s = typical_log_time(model, scored.segment, scored.slot), np.exp(scored.log_time)
    if not len(shown.slot):
        return np.exp(typical)
    keys = (shown.segment.astype(np.int64) << 32) + shown.slot
    order = np.argsort(keys)
    wanted = (scored.segment.astype(np.int64) << 32) + scored.slot - lead
    before = np.searchsorted(keys[order], wanted, "right") - 1
    last = shown.take(order[before])
    known = (before >= 0) & (last.segment == scored.segment)
    excess = last.log_time - typical_log_time(model, last.segment, last.slot)
    age_min = np.where(known, (scored.slot - last.slot) * model.calendar.slot_min, np.inf)
    guesses = (
        np.exp(typical + gain * excess * np.exp(-age_min / fade_min))
        for gain, fade_min in product(_GAINS, _FADES_MIN)
    )
    return np.asarray(min(guesses, key=lambda guess_s: np.abs(guess_s - truth_s).mean()))
