"""What a segment remembers of its own readings, and how that fades.

Memory holds readings only, never beliefs: fed its own beliefs, the network locks into all
jammed or all free.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.model.profiles import MEDIAN, encode
from roadmirror.observations.slots import Readings

# A record as it stood after the segment's last reading. It is faded when read, not each slot.
RECORD = np.dtype(
    [
        ("newest_ms", "<i8"),
        ("slot", "<i4"),
        ("weight", "<f4"),  # W
        ("log_odds", "<f4"),  # S / W: the weighted mean of the readings' log-odds
        ("log_time", "<f4"),  # the same mean of their log travel times
        ("drift", "<f4"),  # D, in log-odds
        ("drift_excess", "<f4"),  # the same drift, as a log ratio to the typical time
        ("last_log_time", "<f4"),
        ("last_excess", "<f4"),
    ]
)
NEVER = -(2**30)  # the slot of a segment with no reading
MEMORY_MS = 48 * 3_600_000  # after this, the slowest drift allowed has faded 10,000-fold
_TYPICAL_PERSISTENCE = 0.4


def blank_memory(size: int) -> np.ndarray:
    memory = np.zeros(size, RECORD)
    memory["slot"] = NEVER
    return memory


class Encoded(NamedTuple):
    """Readings, each placed in its segment's profile of that slot."""

    readings: Readings
    log_odds: Floats
    excess: Floats  # the log ratio to the typical time

    @classmethod
    def of(cls, readings: Readings, knots: Floats) -> "Encoded":
        return cls(readings, encode(knots, readings.log_time), readings.log_time - knots[:, MEDIAN])

    def take(self, rows: np.ndarray) -> "Encoded":
        return Encoded(self.readings.take(rows), self.log_odds[rows], self.excess[rows])

    def joined(self, other: "Encoded") -> "Encoded":
        both: list[np.ndarray] = [
            np.concatenate(pair)
            for pair in zip((*self.readings, *self[1:]), (*other.readings, *other[1:]), strict=True)
        ]
        return Encoded(Readings(*both[:-2]), *both[-2:])


class Evidence(NamedTuple):
    """The solver's input for each spin."""

    field: Floats
    pin: Floats
    target: Floats


@dataclass(frozen=True)
class Fading:
    """The shared parameters of memory. The defaults serve until there is history to tune on.

    A *slope* scales its parameter by exp(slope · (persistence - 0.4)), where persistence is the
    autocorrelation of the segment's own readings.
    """

    fade_min: float = 18.0  # W falls by e in this time
    fade_slope: float = 1.5
    gain: float = 1.4  # what a reading adds to W
    gain_slope: float = 2.5
    forget: float = 0.3  # the share of W that a new reading leaves
    vehicles_power: float = 0.5  # the gain grows as this power of the vehicles seen
    drift_min: float = 180.0
    drift_gain: float = 0.06
    drift_slope: float = 1.0
    drift_forget: float = 0.85

    def rates(self, persistence: Floats, slot_min: float) -> "Rates":
        """The parameters of each segment."""
        above = (persistence - _TYPICAL_PERSISTENCE).astype(np.float32)
        return Rates(
            slot_min / self.fade_min * np.exp(-self.fade_slope * above),
            self.gain * np.exp(self.gain_slope * above),
            self.drift_gain * np.exp(self.drift_slope * above),
            slot_min / self.drift_min,
            self.forget,
            self.drift_forget,
            self.vehicles_power,
        )


class Rates(NamedTuple):
    """``Fading`` for given segments. Rates are per slot."""

    fade: Floats
    gain: Floats
    drift_gain: Floats
    drift_fade: float
    forget: float
    drift_forget: float
    vehicles_power: float


def remember(memory: np.ndarray, new: Encoded, rates: Rates, before: Ints, after: Ints) -> None:
    """Add each reading, in order, to the record in row ``before``, and store it in row ``after``.

    The engine names the segment's row twice. Calibration keeps a row for every reading.
    """
    _remember(memory, new, rates, before.astype(np.int32), after.astype(np.int32))


@kernel
def _remember(memory: np.ndarray, new: Encoded, rates: Rates, before: Ints, after: Ints) -> None:
    readings = new.readings
    for row, segment in enumerate(readings.segment):
        old, record = memory[before[row]], memory[after[row]]
        age = readings.slot[row] - old["slot"]
        kept = old["weight"] * np.exp(-age * rates.fade[segment]) * rates.forget
        gain = rates.gain[segment]
        if readings.vehicles[row] > 1:
            gain *= min(readings.vehicles[row], 100) ** rates.vehicles_power
        share = gain / (kept + gain)
        record["weight"] = kept + gain
        record["log_odds"] = old["log_odds"] + share * (new.log_odds[row] - old["log_odds"])
        record["log_time"] = old["log_time"] + share * (readings.log_time[row] - old["log_time"])

        drift_kept = np.exp(-age * rates.drift_fade) * rates.drift_forget
        drift_gain = rates.drift_gain[segment]
        record["drift"] = drift_kept * old["drift"] + drift_gain * new.log_odds[row]
        record["drift_excess"] = drift_kept * old["drift_excess"] + drift_gain * new.excess[row]

        record["slot"], record["newest_ms"] = readings.slot[row], readings.newest_ms[row]
        record["last_log_time"], record["last_excess"] = readings.log_time[row], new.excess[row]


def ages(memory: np.ndarray, slot: ArrayLike) -> Floats:
    """Whole slots since each record's last reading. Within a slot, only news changes a spin."""
    return np.asarray(np.subtract(slot, memory["slot"], dtype=np.int32), np.float32)


def faded(age: Floats, rate: Floats | float) -> Floats:
    """exp(-age · rate), stopped short of the denormal numbers that are slow to compute with."""
    return np.asarray(np.exp(-np.minimum(age * rate, 30)))


def recall(memory: np.ndarray, age: Floats, fade: Floats, drift_fade: float) -> Evidence:
    """The evidence left after ``age`` slots: a mirror of strength W / (1 + W), and the drift."""
    weight = memory["weight"] * faded(age, fade)
    drift = memory["drift"] * faded(age, drift_fade)
    return Evidence(drift, weight / (1 + weight), np.ascontiguousarray(memory["log_odds"]))
