"""The figures come from the service's own engine, and from a fair rival."""

from itertools import product

import numpy as np
import pytest

from roadmirror.engine.playback import play
from roadmirror.evaluation import predictors
from roadmirror.evaluation.holdout import typical_log_time
from roadmirror.observations.batch import Observations


@pytest.mark.parametrize("horizon_min", [0, 30])
def test_the_errors_are_those_of_predict(evaluation, held_out, town_model, horizon_min):
    shown, scored, slot_ms = held_out.shown(0.1), held_out.scored, town_model.slot_ms
    news = Observations.of(shown.segment, shown.newest_ms, np.exp(shown.log_time), shown.vehicles)
    first, end = int(scored.slot[0]), int(scored.slot[-1]) + 1
    slots = list(play(town_model, news, first * slot_ms, end * slot_ms, horizon_min))
    low, estimate, high, typical = (
        np.array([getattr(slot, name) for slot in slots])[scored.slot - first, scored.segment]
        for name in ("low_s", "travel_time_s", "high_s", "typical_s")
    )
    truth = np.exp(scored.log_time)
    (trial,) = (t for t in evaluation.trials if (t.coverage, t.horizon_min) == (0.1, horizon_min))
    assert trial.model_s == pytest.approx(np.abs(estimate - truth).mean(), rel=1e-3)
    assert trial.median_s == pytest.approx(np.abs(typical - truth).mean(), rel=1e-5)
    within = np.mean((low <= truth) & (truth <= high))
    assert trial.within_interval == pytest.approx(within, abs=0.003)


@pytest.mark.parametrize("lead", [0, 3])
def test_the_fading_rival_equals_a_plain_loop(held_out, town_model, lead):
    shown, scored = held_out.shown(0.05), held_out.scored
    excess = shown.log_time - typical_log_time(town_model, shown.segment, shown.slot)
    last_excess, age_min = np.zeros((2, len(scored.slot)))
    for row, (segment, slot) in enumerate(zip(scored.segment, scored.slot, strict=True)):
        for known in np.flatnonzero((shown.segment == segment) & (shown.slot <= slot - lead)):
            last_excess[row], age_min[row] = excess[known], 5 * (slot - shown.slot[known])
    typical, truth = typical_log_time(town_model, scored.segment, scored.slot), scored.log_time
    least = min(
        np.abs(np.exp(typical + gain * last_excess / np.exp(age_min / fade)) - np.exp(truth)).mean()
        for gain, fade in product(predictors._GAINS, predictors._FADES_MIN)
    )
    predicted = predictors.fading_last_reading(town_model, shown, scored, lead)
    assert np.abs(predicted - np.exp(truth)).mean() == pytest.approx(least, rel=1e-5)


def test_more_coverage_and_a_shorter_horizon_help(evaluation):
    errors = np.reshape([trial.model_s for trial in evaluation.trials], (6, 4))
    assert errors[-1, 0] < errors[0, 0]
    assert errors[-1, 0] < errors[-1, -1]
