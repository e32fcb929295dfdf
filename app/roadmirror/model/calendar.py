"""From slots to local time: the type of day and the time of day."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats, Ints
from roadmirror.errors import InputError

MINUTE_MS = 60_000
DAY_MS = 1440 * MINUTE_MS
DEFAULT_SLOT_MS = 5 * MINUTE_MS
WEEKEND = (5, 6)  # Monday is 0

# A *phase* is a five-minute step of the local clock: a working day's first, then a weekend day's.
PHASE_MIN = 5
DAY_PHASES = 1440 // PHASE_MIN
PHASES = 2 * DAY_PHASES

# Means tell four types of day apart, and their day runs from 04:00, so that a night belongs to
# the evening before it. A *period* is a half hour of such a day.
DAY_TYPES = 4
WORKDAY, LAST_WORKDAY, FIRST_DAY_OFF, LAST_DAY_OFF = range(DAY_TYPES)
DAY_PERIODS = 48
PERIODS = DAY_TYPES * DAY_PERIODS
DAY_STARTS_H = 4
_PAGE_SLOTS = 32  # The local times of so many slots are worked out and cached together.


@dataclass(frozen=True)
class Calendar:
    """Slots count from 1970 in UTC, so none is skipped or repeated when the clocks change."""

    timezone: str
    slot_ms: int = DEFAULT_SLOT_MS
    weekend: tuple[int, ...] = WEEKEND
    holidays: frozenset[int] = frozenset()  # local dates, as ordinals

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"{self.timezone!r} is not a time zone. Use a name such as Europe/Copenhagen."
            ) from None
        if not MINUTE_MS <= self.slot_ms <= 60 * MINUTE_MS or 60 * MINUTE_MS % self.slot_ms:
            raise InputError(
                f"A slot cannot last {self.slot_min:g} minutes. "
                "Use 1 to 60 minutes that divide an hour, such as 5 or 15."
            )

    @property
    def slot_min(self) -> float:
        return self.slot_ms / MINUTE_MS

    def phase(self, slot: int) -> int:
        """The phase at the middle of a slot. A holiday is a weekend day."""
        return int(_local(self, slot)[0])

    def phases(self, slots: ArrayLike) -> Ints:
        return self._column(slots, 0).astype(np.int32)

    def days(self, slots: ArrayLike) -> Ints:
        """The local date of each slot, as an ordinal."""
        return self._column(slots, 1).astype(np.int32)

    def periods(self, slots: ArrayLike) -> Floats:
        """The period at the middle of each slot, with the share of it that has passed."""
        return self._column(slots, 2)

    def run(self, first: int, last: int) -> tuple[Ints, Floats]:
        """The phases and the periods of the slots from one to another. Do not change them."""
        return _run(self, first, last)

    def _column(self, slots: ArrayLike, column: int) -> Floats:
        given = np.asarray(slots, np.int64)
        if not given.ndim:
            return np.array(_local(self, int(given))[column], np.float32)
        if given.shape == (1,):
            return np.array([_local(self, int(given[0]))[column]], np.float32)
        first, last = (int(given.min()), int(given.max())) if given.size else (0, 0)
        if last - first < given.size:  # no sorting for the millions of rows of a history
            pages = range(first // _PAGE_SLOTS, last // _PAGE_SLOTS + 1)
            table = np.concatenate([_page(self, page)[column] for page in pages])
            return np.asarray(table[given - pages.start * _PAGE_SLOTS])
        distinct, rows = np.unique(given, return_inverse=True)
        values = [_local(self, slot)[column] for slot in distinct.tolist()]
        return np.asarray(np.array(values, np.float32)[rows])


@lru_cache(maxsize=256)
def _run(calendar: Calendar, first: int, last: int) -> tuple[Ints, Floats]:
    slots = np.arange(first, last + 1)
    return calendar.phases(slots), calendar.periods(slots)


@lru_cache(maxsize=1024)
def _page(calendar: Calendar, page: int) -> Floats:
    """``(3, _PAGE_SLOTS)``: what ``_local`` gives for each slot from ``page * _PAGE_SLOTS`` on."""
    slots = range(page * _PAGE_SLOTS, (page + 1) * _PAGE_SLOTS)
    return np.array([_local(calendar, slot) for slot in slots], np.float32).T


@lru_cache(maxsize=32_768)
def _local(calendar: Calendar, slot: int) -> tuple[int, int, float]:
    """The phase, the date and the period at the middle of a slot."""
    zone, weekend = ZoneInfo(calendar.timezone), calendar.weekend
    clock = datetime.fromtimestamp((slot + 0.5) * calendar.slot_ms / 1000, zone)
    day_off = clock.weekday() in weekend or clock.toordinal() in calendar.holidays
    phase = (clock.hour * 60 + clock.minute) // PHASE_MIN + DAY_PHASES * day_off

    shifted = clock - timedelta(hours=DAY_STARTS_H)
    before_day_off = (shifted.weekday() + 1) % 7 in weekend
    if shifted.toordinal() in calendar.holidays:
        day_type = LAST_DAY_OFF
    elif shifted.weekday() in weekend:
        day_type = FIRST_DAY_OFF if before_day_off else LAST_DAY_OFF
    else:
        day_type = LAST_WORKDAY if before_day_off else WORKDAY
    of_day = 2 * shifted.hour + (shifted.minute + shifted.second / 60) / 30
    return phase, clock.toordinal(), day_type * DAY_PERIODS + of_day
