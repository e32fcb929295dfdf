"""What a model would have answered for the cases of a backtest, and how wrong that was."""

from typing import Any, NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.backtest import Backtest
from roadmirror.routing.trip_times import time_trips

LEAST_SCORED = 50


class Answers(NamedTuple):
    """For each case: the seconds that it took, those that were predicted, and its hops."""

    duration_s: Floats
    low_s: Floats
    median_s: Floats
    high_s: Floats
    typical_s: Floats  # with no live evidence
    hops: Ints

    @classmethod
    def of(cls, played: Backtest) -> "Answers":
        live, calm = (time_trips(played.model, sums, played.slot) for sums in played.sums())
        return cls._make([played.trips.duration_s, *live, calm[1], played.trips.sizes])

    def take(self, cases: Bools | Ints) -> "Answers":
        return Answers._make(column[cases] for column in self)

    @property
    def noun(self) -> str:
        return "trips" if self.hops.mean() > 1.5 else "readings"

    def error_s(self, said_s: Floats) -> float:
        return float(np.abs(said_s - self.duration_s).mean(dtype=np.float64))

    @property
    def model_s(self) -> float:
        return self.error_s(self.median_s)

    def live_gain(self, share: float = 1.0) -> tuple[float, float]:
        """The share of the typical times' error that live data removes, and its standard error.

        ``share`` keeps the cases on which live data says most.
        """
        order = np.argsort(-abs(np.log(self.median_s / self.typical_s)))
        some = self.take(order[: max(round(share * len(order)), 1)])
        before_s, after_s = (abs(s - some.duration_s) for s in (some.typical_s, some.median_s))
        saved = (before_s - after_s) / max(before_s.mean(), some.duration_s.mean() / 100)
        return float(saved.mean()), float(saved.std() / np.sqrt(len(saved)))

    @property
    def within_interval(self) -> float:
        return float(np.mean((self.low_s <= self.duration_s) & (self.duration_s <= self.high_s)))

    def summary(self) -> dict[str, Any]:
        return {
            self.noun: len(self.duration_s),
            "mean_s": round(float(self.duration_s.mean()), 3),
            "mae_s": round(self.error_s(self.median_s), 3),
            "typical_mae_s": round(self.error_s(self.typical_s), 3),
            "within_interval": round(self.within_interval, 3),
        }
