"""From slots to local time: the type of day and the time of day."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Ints
from roadmirror.errors import InputError

MINUTE_MS = 60_000
DAY_MS = 1440 * MINUTE_MS
DEFAULT_SLOT_MS = 5 * MINUTE_MS
WEEKEND = (5, 6)  # Monday is 0

# A *phase* is a five-minute step of the local clock: a working day's first, then a weekend day's.
PHASE_MIN = 5
DAY_PHASES = 1440 // PHASE_MIN
PHASES = 2 * DAY_PHASES


@dataclass(frozen=True)
class Calendar:
    """Slots count from 1970 in UTC, so none is skipped or repeated when the clocks change."""

    timezone: str
    slot_ms: int = DEFAULT_SLOT_MS
    weekend: tuple[int, ...] = WEEKEND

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
        """The phase at the middle of a slot."""
        local = self._middle(slot)
        of_day = (local.hour * 60 + local.minute) // PHASE_MIN
        return of_day + DAY_PHASES * (local.weekday() in self.weekend)

    def phases(self, slots: ArrayLike) -> Ints:
        distinct, rows = np.unique(np.asarray(slots), return_inverse=True)
        return np.array([self.phase(slot) for slot in distinct.tolist()], np.int32)[rows]

    def days(self, slots: ArrayLike) -> Ints:
        """The local date of each slot, as an ordinal."""
        distinct, rows = np.unique(np.asarray(slots), return_inverse=True)
        dates = [self._middle(slot).toordinal() for slot in distinct.tolist()]
        return np.array(dates, np.int32)[rows]

    def _middle(self, slot: int) -> datetime:
        return datetime.fromtimestamp((slot + 0.5) * self.slot_ms / 1000, ZoneInfo(self.timezone))
