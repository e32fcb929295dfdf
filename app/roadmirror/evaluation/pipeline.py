"""Measures the model on the last days of sensors' readings, by coverage and horizon."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from roadmirror.arrays import Floats
from roadmirror.calibration.history import History, Progress, no_progress
from roadmirror.calibration.pipeline import calibrate
from roadmirror.evaluation.holdout import HeldOut, split_days, typical_log_time
from roadmirror.evaluation.predictors import fading_last_reading, replay
from roadmirror.model.calendar import WEEKEND, Calendar
from roadmirror.model.model import Model
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

HORIZONS_MIN = (0, 15, 30, 60)
_DETAILED_COVERAGE = 0.2  # the report looks closer at the coverage nearest to this


@dataclass(frozen=True)
class Trial:
    """Mean absolute errors on the scored readings, at one coverage and horizon."""

    coverage: float
    horizon_min: int
    model_s: float
    median_s: float
    fading_s: float
    within_interval: float

    @property
    def gain_on_median(self) -> float:
        return _gain(self.model_s, self.median_s)

    @property
    def gain_on_fading(self) -> float:
        return _gain(self.model_s, self.fading_s)


@dataclass(frozen=True, eq=False)
class Evaluation:
    model: Model  # calibrated without the held-out days
    trials: list[Trial]  # by coverage, then by horizon
    detailed_coverage: float
    # Each scored reading and its nowcast at that coverage:
    # segment, time (local), truth_s, median_s, low_s, model_s, high_s
    details: pl.DataFrame

    @property
    def nowcasts(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.horizon_min == 0]

    def vehicles(self, coverage: float) -> tuple[float, float]:
        """How many must be driving at once, spread evenly over the network: two estimates.

        The lower counts every segment that a vehicle passes. But those lie in a row and tell much
        the same, so the higher counts one segment for each vehicle and slot.
        """
        passages = -np.log1p(-coverage) * len(self.model.network)  # in one slot
        typical_s = self.details["median_s"].to_numpy().mean()
        slots_a_passage = typical_s / (self.model.slot_ms / 1000)
        return float(passages * slots_a_passage), float(passages * max(slots_a_passage, 1))


def evaluate(
    network: Network,
    observations: Observations,
    timezone: str,
    slot_ms: int | None = None,
    progress: Progress = no_progress,
    weekend: tuple[int, ...] = WEEKEND,
    holidays: frozenset[int] = frozenset(),
    *,
    days: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Calibrate without the last ``days``, then replay them through the service's engine."""
    earlier, later = split_days(observations[observations.vehicle == 0], Calendar(timezone), days)
    model = calibrate(
        network, History.of([earlier]), timezone, slot_ms, progress, weekend, holidays
    )
    return assess(model, HeldOut.of(later, model, seed), progress)


def assess(model: Model, held_out: HeldOut, progress: Progress = no_progress) -> Evaluation:
    scored, coverages, slot_min = held_out.scored, held_out.coverages(), model.calendar.slot_min
    leads = sorted({int(np.ceil(horizon / slot_min)) for horizon in HORIZONS_MIN})
    detailed = min(coverages, key=lambda coverage: abs(coverage - _DETAILED_COVERAGE))
    truth_s = np.exp(scored.log_time)
    median_s = np.exp(typical_log_time(model, scored.segment, scored.slot))

    def error_s(predicted_s: Floats) -> float:
        return float(np.abs(predicted_s - truth_s).mean(dtype=np.float64))

    trials = []
    for coverage in coverages:
        shown = held_out.shown(coverage)
        stage = partial(progress, f"Backtesting at {100 * coverage:.2g}% coverage")
        points = replay(model, shown, scored, leads, stage)
        if coverage == detailed:
            nowcast = dict(zip(("low_s", "model_s", "high_s"), points[0], strict=True))
        for lead, (low_s, model_s, high_s) in zip(leads, points, strict=True):
            fading_s = fading_last_reading(model, shown, scored, lead)
            within = float(np.mean((low_s <= truth_s) & (truth_s <= high_s)))
            errors = error_s(model_s), error_s(median_s), error_s(fading_s)
            trials.append(Trial(coverage, round(lead * slot_min), *errors, within))

    utc = pl.Series(scored.slot.astype(np.int64) * model.slot_ms).cast(pl.Datetime("ms", "UTC"))
    columns = {"segment": scored.segment, "time": utc.dt.convert_time_zone(model.timezone)}
    details = pl.DataFrame(columns | {"truth_s": truth_s, "median_s": median_s} | nowcast)
    return Evaluation(model, trials, detailed, details)


def _gain(error: float, rival_error: float) -> float:
    """The share of the rival's error that is gone. None of it, if the rival has none."""
    return 1 - error / rival_error if rival_error else 0.0
