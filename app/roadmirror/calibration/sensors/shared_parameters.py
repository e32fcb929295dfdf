"""Learns what all segments share, on a sample of them, and scores it on held-out days."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.calibration.couplings import Coupling, spanning_forests
from roadmirror.calibration.geography import CandidatePairs
from roadmirror.calibration.history import Progress
from roadmirror.calibration.sensors import correlation
from roadmirror.calibration.sensors.folds import HELD_OUT, Days, Folded, normal_scores
from roadmirror.calibration.sensors.masking import FoldFits, MaskedSlots, fold_couplings
from roadmirror.calibration.sensors.quantiles import Profiler
from roadmirror.calibration.sensors.readout_fitting import train
from roadmirror.calibration.sensors.scores import error_correlation, score
from roadmirror.calibration.sensors.segment_fits import free_flow
from roadmirror.calibration.sensors.tuning import tune
from roadmirror.calibration.threads import in_threads
from roadmirror.model.memory import Encoded
from roadmirror.model.methods import FadingMirror
from roadmirror.model.model import UNMEASURED_ERROR_CORRELATION
from roadmirror.model.readout import Inputs
from roadmirror.observations.batch import Observations

_TUNING_COVERAGES = (0.05, 0.2)
_TRAINING_COVERAGES = (0.02, 0.05, 0.1, 0.2, 0.2, 0.4)
_SCORING_COVERAGE = 0.1
_TUNING_SPINS, _TRAINING_SPINS = 80_000, 300_000  # in one set of masked slots
_LEAST_READINGS = 2000  # to tune on, and a tenth of it to score on


@dataclass(frozen=True, eq=False)
class SharedParameters:
    """The defaults stand when the history is too short to learn from."""

    coupling: Coupling = field(default_factory=Coupling)
    method: FadingMirror = field(default_factory=FadingMirror)
    error_correlation: tuple[float, float] = UNMEASURED_ERROR_CORRELATION
    held_out: dict[str, Any] | None = None


def learn(
    profiler: Profiler,
    candidates: CandidatePairs,
    days: Days,
    lags: int,
    effort: float,
    progress: Progress,
    observations: Observations,
) -> SharedParameters:
    folded, rng = Folded.of(observations, days), np.random.default_rng(0)
    held_out = int((folded.fold == HELD_OUT).sum())
    if len(folded.fold) - held_out < _LEAST_READINGS:
        return SharedParameters()
    progress("Ranking each day against the others", 0)
    fits = _fit_folds(folded, profiler, candidates, lags)
    progress("Ranking each day against the others", 1)
    slots, folds = fits.slots()

    def mask(coverage: float, among: Ints, spins: int, forecasts: bool = False) -> MaskedSlots:
        # Sparse history has fewer readings to score in each slot.
        count = 1 + int(effort * spins / fits.size * np.clip(0.4 / fits.density, 1, 3))
        chosen = rng.choice(among, min(count, len(among)), replace=False)
        ahead = rng.integers(int(60 // days.calendar.slot_min), size=len(chosen)) + 1
        ahead *= forecasts & (rng.random(len(chosen)) < 0.4)
        return MaskedSlots(fits, coverage, chosen, ahead, rng)

    fading, coupling = tune(
        fits,
        [mask(share, slots[folds != HELD_OUT], _TUNING_SPINS) for share in _TUNING_COVERAGES],
        partial(progress, "Tuning memory and couplings"),
    )
    couplings = fold_couplings(fits, coupling)
    masked = [mask(share, slots, _TRAINING_SPINS, True) for share in _TRAINING_COVERAGES]
    examples = []
    for example in in_threads(lambda r: Inputs.of(r.situation(fading, couplings)), masked):
        examples.append(example)
        progress("Backtesting on the history", len(examples) / len(masked))
    inputs, scored = Inputs.concat(examples), np.concatenate([r.scored for r in masked])
    del masked, examples
    truth = folded.readings.log_time[scored]

    readout = train(inputs, truth, rng, partial(progress, "Training the readout"))
    shared = SharedParameters(coupling, FadingMirror(fading, readout))
    if held_out < _LEAST_READINGS / 10:
        return shared
    # The score comes from a second readout, which has not seen the held-out days.
    others = np.flatnonzero(folded.fold[scored] != HELD_OUT)
    blind = train(inputs.take(others), truth[others], rng, partial(progress, "Scoring"))
    trial = mask(_SCORING_COVERAGE, slots[folds == HELD_OUT], _TRAINING_SPINS)
    quantiles = blind(Inputs.of(trial.situation(fading, couplings)))
    return replace(
        shared,
        held_out=score(fits, trial, quantiles),
        error_correlation=error_correlation(fits, trial, quantiles, candidates),
    )


def _fit_folds(
    folded: Folded, profiler: Profiler, candidates: CandidatePairs, lags: int
) -> FoldFits:
    readings, size = folded.readings, len(profiler.priors.free_flow)
    knots = folded.knots(profiler)
    encoded = Encoded.of(readings, knots)
    scores = normal_scores(encoded)
    by_fold = correlation.moments(readings, scores, candidates.pairs, size, lags, folded.fold)
    skeletons = []
    for fold in range(folded.days.folds):
        others = by_fold[np.arange(len(by_fold)) != fold].sum(axis=0)
        correlations = correlation.pair_correlations(others, candidates.adjacent)
        skeletons.append(spanning_forests(size, candidates.pairs, correlations))
    (own,) = correlation.moments(readings, scores, correlation.self_pairs(size), size, lags)
    return FoldFits(
        folded,
        knots,
        encoded,
        skeletons,
        correlation.persistences(own),
        free_flow(profiler.priors, folded.profiles(profiler)),
        density=len(readings.slot) / (size * len(np.unique(readings.slot))),
    )
