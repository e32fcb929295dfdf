"""Splits a history into the days that calibrate the model and the last days, which test it."""

from dataclasses import dataclass

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.engine.snapshot import MAX_HORIZON_MIN
from roadmirror.errors import InputError
from roadmirror.model.calendar import MINUTE_MS, Calendar
from roadmirror.model.model import Model
from roadmirror.model.profiles import MEDIAN
from roadmirror.observations.batch import Observations
from roadmirror.observations.slots import Readings, combine, distinct

COVERAGES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_MOST_DAYS = 5
_SCORED_SHARE = 0.2
_LEAST_SCORED = 200
# Every scored slot costs a decoding of the whole network, so a large one is scored in fewer.
_MOST_DECODED, _LEAST_SCORED_SLOTS = 2_000_000, 100


def split_days(
    observations: Observations, calendar: Calendar, days: int | None
) -> tuple[Observations, Observations]:
    """Before and from a local midnight. Only days that have observations count.

    By default a quarter of them is held out, and at most five.
    """
    date_of = calendar.days(observations.time_ms // calendar.slot_ms)
    dates, counts = np.unique(date_of, return_counts=True)
    if len(dates) < 2:
        raise InputError(
            "Evaluation needs observations on at least 2 days, to learn from one and test on the "
            f"next, and this history has {len(dates)}. A week or more gives a fairer answer."
        )
    if days is None:
        # An export that ends at midnight UTC leaves a sliver of a last day, which goes uncounted.
        sliver = len(dates) > 2 and counts[-1] < 0.25 * np.median(counts)
        days = min(max(round(len(dates) / 4), 1), _MOST_DAYS) + int(sliver)
    if not 0 < days < len(dates):
        raise InputError(
            f"Cannot hold out {days} of the history's {len(dates)} days. "
            f"Give --days from 1 to {len(dates) - 1}."
        )
    held_out = date_of >= dates[-days]
    return observations[~held_out], observations[held_out]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The readings of the last days, sorted by slot, in two sets that never mix.

    Every trial is scored on the same readings, so trials differ only by what they are shown.
    """

    scored: Readings
    spare: Readings  # those that a trial may be shown
    turn: Floats  # for each spare reading, the coverage from which it is shown
    most_coverage: float  # with every spare reading shown

    @classmethod
    def of(cls, observations: Observations, model: Model, seed: int) -> "HeldOut":
        readings = combine(distinct(observations, model.slot_ms), model.slot_ms)
        readings = readings.take(np.argsort(readings.slot, kind="stable"))
        slots, size = np.unique(readings.slot), len(model.network)
        # The first hour is only shown: the longest forecast starts there.
        later = slots[slots >= slots[0] + MAX_HORIZON_MIN * MINUTE_MS // model.slot_ms]
        stride = 1 + len(later) // max(_MOST_DECODED // size, _LEAST_SCORED_SLOTS)
        rng = np.random.default_rng(seed)
        hidden = rng.random(len(readings.slot)) < _SCORED_SHARE
        scored = readings.take(hidden & np.isin(readings.slot, later[::stride]))
        if len(scored.slot) < _LEAST_SCORED:
            raise InputError(
                f"The held-out days leave {len(scored.slot)} readings to score, and a fair result "
                f"needs {_LEAST_SCORED}. Hold out more with --days, or give more history."
            )
        spare = readings.take(~hidden)
        most_coverage = len(spare.slot) / (size * len(slots))
        return cls(scored, spare, rng.random(len(spare.slot)) * most_coverage, most_coverage)

    def coverages(self) -> list[float]:
        """The standard shares of the segments, as far as the readings reach."""
        reached = [share for share in COVERAGES if share < 0.9 * self.most_coverage]
        return reached if reached == list(COVERAGES) else [*reached, min(self.most_coverage, 0.5)]

    def shown(self, coverage: float) -> Readings:
        """Enough readings to observe this share of the segments in an average slot."""
        return self.spare.take(self.turn < coverage)


def typical_log_time(model: Model, segment: Ints, slot: Ints) -> Floats:
    """The time-of-day median for each pair of a segment and a slot."""
    return model.knots(segment, slot)[:, MEDIAN].copy()
