"""A first pass over the history: its extent, its slot length, and how each class of road runs."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.geography import CLASSES, SegmentPriors
from roadmirror.calibration.history import HistorySource, Job, Progress
from roadmirror.model.calendar import DEFAULT_SLOT_MS, MINUTE_MS, Calendar
from roadmirror.model.profiles import CELLS, PHASES_PER_CELL
from roadmirror.observations.batch import Observations
from roadmirror.observations.slots import combine, distinct

# The bins of the log ratio of a travel time to the free-flow time.
DELAY_EDGES = np.linspace(-2, 4, 301)
_LEAST_SLOTS_TO_INFER = 12


@dataclass(frozen=True, eq=False)
class HistoryOverview:
    readings: Ints  # by segment
    slots: Ints  # the five-minute slots with any reading, sorted
    on_the_minute: bool  # whether every time is a whole minute
    delays: Floats  # counts, (CLASSES, CELLS, bins)

    def slot_ms(self) -> int:
        """Five minutes, unless the history keeps to a longer step that divides an hour."""
        if not self.on_the_minute or len(self.slots) < _LEAST_SLOTS_TO_INFER:
            return DEFAULT_SLOT_MS
        step = int(np.gcd.reduce(np.diff(self.slots))) * DEFAULT_SLOT_MS
        return math.gcd(step, 60 * MINUTE_MS)

    def slots_of(self, calendar: Calendar) -> Ints:
        """The calendar's slots that the history touches."""
        offsets = np.arange(0, DEFAULT_SLOT_MS, min(calendar.slot_ms, DEFAULT_SLOT_MS))
        times_ms = self.slots.astype(np.int64)[:, None] * DEFAULT_SLOT_MS + offsets
        return np.unique(times_ms // calendar.slot_ms)


def overview(
    history: HistorySource,
    parts: list[Ints],
    priors: SegmentPriors,
    calendar: Calendar,
    progress: Progress,
) -> HistoryOverview:
    five_minutes = replace(calendar, slot_ms=DEFAULT_SLOT_MS)
    jobs = [Job(part, partial(_overview_part, priors.take(part), five_minutes)) for part in parts]
    readings, slots = np.zeros(len(priors.free_flow), np.int64), np.empty(0, np.int32)
    on_the_minute, delays = True, np.zeros((CLASSES, CELLS, len(DELAY_EDGES) - 1))
    for done, (part, found) in enumerate(zip(parts, history.run(jobs), strict=True), 1):
        readings[part], slots = found.readings, np.union1d(slots, found.slots)
        on_the_minute &= found.on_the_minute
        delays += found.delays
        progress("Looking over the history", done / len(parts))
    return HistoryOverview(readings, slots, on_the_minute, delays)


def _overview_part(
    priors: SegmentPriors, calendar: Calendar, observations: Observations
) -> HistoryOverview:
    readings = combine(distinct(observations, calendar.slot_ms), calendar.slot_ms)
    delay = readings.log_time - priors.free_flow[readings.segment]
    shape = (CLASSES, CELLS, len(DELAY_EDGES) - 1)
    bins = (
        priors.road_class[readings.segment],
        calendar.phases(readings.slot) // PHASES_PER_CELL,
        np.searchsorted(DELAY_EDGES[1:-1], delay),
    )
    counts = np.bincount(np.ravel_multi_index(bins, shape), minlength=math.prod(shape))
    return HistoryOverview(
        np.bincount(readings.segment, minlength=len(priors.free_flow)),
        np.unique(readings.slot),
        not (observations.time_ms % MINUTE_MS).any(),
        counts.reshape(shape).astype(np.float32),
    )
