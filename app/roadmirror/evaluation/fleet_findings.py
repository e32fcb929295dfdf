"""A fleet's evaluation in words, as a table and as charts."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from roadmirror.evaluation.charts import Chart, Series
from roadmirror.evaluation.findings import Findings, Verdict, cautions
from roadmirror.evaluation.fleet_sizes import UNUSUAL_SHARE, FleetEvaluation, FleetTrial

_LEAST_GAIN = 0.01
_NEAR_ENOUGH = 1.03  # times the largest fleet's error

_HEADER = (
    "Vehicles",
    "Driving at once",
    "Model (s)",
    "Typical (s)",
    "Means (s)",
    "Live gain",
    "When unusual",
    "In interval",
)
_LEGEND = (
    "Errors are mean absolute errors. Typical: the model with no live data. Means: a table of "
    "time-of-day means. Live gain: the share of the typical error that live data removes. When "
    f"unusual: the same on the {UNUSUAL_SHARE:.0%} where live data says most. In interval: the "
    "share within the 10-90% interval."
)


def fleet_findings(evaluation: FleetEvaluation) -> Findings:
    rows = [
        (
            f"{trial.vehicles:,}",
            f"{trial.driving:,.1f}",
            *(f"{error:.1f}" for error in (trial.model_s, trial.typical_s, trial.means_s)),
            *(f"{trial.live_gain(share)[0]:z.1%}" for share in (1, UNUSUAL_SHARE)),
            f"{trial.answers.within_interval:.0%}",
        )
        for trial in evaluation.trials
    ]
    return Findings(_scope(evaluation), _HEADER, rows, _LEGEND, _verdict(evaluation))


def _cases(trial: FleetTrial) -> str:
    return "trips" if trial.answers.whole_trips else "readings"


def _scope(evaluation: FleetEvaluation) -> str:
    model, whole = evaluation.model, evaluation.trials[-1]
    history, truth_s = model.summary["history"], whole.answers.duration_s
    first, last = (
        datetime.fromtimestamp(time_ms / 1000, ZoneInfo(model.timezone)).date()
        for time_ms in evaluation.span_ms
    )
    return (
        f"{len(model.network):,} segments. Calibrated on {history['first_day']} to "
        f"{history['last_day']}, and scored on {len(truth_s):,} {_cases(whole)} of "
        f"{evaluation.hidden_vehicles:,} other vehicles from {first} to {last}, which take "
        f"{truth_s.mean():.0f} s on average."
    )


def _verdict(evaluation: FleetEvaluation) -> Verdict:
    whole = evaluation.trials[-1]
    gain, doubt = whole.live_gain()
    worthwhile = gain >= max(_LEAST_GAIN, 2 * doubt)
    error = (
        f"With {whole.vehicles:,} vehicles, the mean error on other vehicles' {_cases(whole)} is "
        f"{whole.model_s:.1f} s."
    )
    if worthwhile:
        live = (
            f"Live data gains {gain:.1%} on typical times, and "
            f"{whole.live_gain(UNUSUAL_SHARE)[0]:z.0%} where it says most."
        )
    else:
        live = f"Live data gains nothing clear here ({gain:z.1%}): typical times do as well."
    within = [trial.answers.within_interval for trial in evaluation.trials[-1:]]
    remarks = [*_comparisons(evaluation), *cautions(evaluation.model, within)]
    return Verdict(worthwhile, f"{error} {live}", remarks)


def _comparisons(evaluation: FleetEvaluation) -> Iterator[str]:
    *smaller, whole = evaluation.trials
    yield (
        f"A table of time-of-day means errs by {whole.means_s:.1f} s, and scaled speed limits by "
        f"{evaluation.limits_s:.1f} s."
    )
    enough = [trial for trial in smaller if trial.model_s <= _NEAR_ENOUGH * whole.model_s]
    if enough:
        yield (
            f"{enough[0].vehicles:,} vehicles would be enough: they come within "
            f"{_NEAR_ENOUGH - 1:.0%} of that error."
        )
    elif smaller:
        yield (
            f"More vehicles would still help: with {smaller[-1].vehicles:,}, the error is "
            f"{smaller[-1].model_s / whole.model_s - 1:.0%} higher."
        )


def fleet_charts(evaluation: FleetEvaluation) -> list[Chart]:
    trials = evaluation.trials
    x = np.log([trial.vehicles for trial in trials])
    errors = Chart(
        "Error by the size of the fleet (s)",
        "Vehicles",
        {at: f"{trial.vehicles:,}" for at, trial in zip(x, trials, strict=True)},
        [
            Series("Model", "model", x, [trial.model_s for trial in trials]),
            Series("With no live data", "fading", x, [trial.typical_s for trial in trials]),
            Series("Time-of-day means", "median", x, [trial.means_s for trial in trials]),
        ],
        y_shown=[0.85 * trials[-1].model_s],
    )
    gains = [
        Series(label, style, x, [100 * trial.live_gain(share)[0] for trial in trials])
        for label, style, share in (
            (f"All {_cases(trials[0])}", "model", 1.0),
            (f"The {UNUSUAL_SHARE:.0%} where it says most", "ahead3", UNUSUAL_SHARE),
        )
    ]
    return [errors, replace(errors, title="What live data gains (%)", series=gains, y_shown=[0])]
