"""The model's errors on the held-out days."""

from typing import Any

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.calibration.geography import CandidatePairs
from roadmirror.calibration.sensors import correlation
from roadmirror.calibration.sensors.folds import HELD_OUT
from roadmirror.calibration.sensors.masking import FoldFits, MaskedSlots
from roadmirror.model.model import UNMEASURED_ERROR_CORRELATION
from roadmirror.model.profiles import MEDIAN

Quantiles = tuple[Floats, Floats, Floats]


def score(fits: FoldFits, trial: MaskedSlots, quantiles: Quantiles) -> dict[str, Any] | None:
    """Mean absolute errors on the hidden readings, beside the time-of-day median's."""
    if not len(trial.truth):
        return None
    low, estimate, high = quantiles
    days = fits.folded.days

    def mean_error_s(log_time: Floats) -> float:
        return round(float(np.abs(np.exp(log_time) - np.exp(trial.truth)).mean()), 3)

    return {
        "days": len(days.dates[HELD_OUT :: days.folds]),
        "readings": len(trial.truth),
        "coverage": round(trial.coverage, 4),
        "mae_s": mean_error_s(estimate),
        "typical_mae_s": mean_error_s(fits.knots[trial.scored, MEDIAN]),
        "within_interval": round(float(((low <= trial.truth) & (trial.truth <= high)).mean()), 3),
    }


def error_correlation(
    fits: FoldFits, trial: MaskedSlots, quantiles: Quantiles, candidates: CandidatePairs
) -> tuple[float, float]:
    """How errors in one slot go together: on consecutive segments, and on any two."""
    low, estimate, high = quantiles
    error = trial.truth - estimate
    in_reaches = (error / np.where(error > 0, high - estimate, estimate - low)).clip(-2, 2)
    order = np.argsort(trial.scored)
    readings = fits.folded.readings.take(trial.scored[order])
    anywhere = np.random.default_rng(0).integers(fits.size, size=(2000, 2))
    samples = (candidates.pairs[candidates.adjacent], anywhere[np.diff(anywhere)[:, 0] != 0])
    adjacent, distant = (
        correlation.pooled(
            correlation.moments(readings, in_reaches[order], pairs, fits.size, lags=0)[0], guess
        )
        for pairs, guess in zip(samples, UNMEASURED_ERROR_CORRELATION, strict=True)
    )
    return round(max(adjacent, distant, 0), 3), round(max(distant, 0), 3)
