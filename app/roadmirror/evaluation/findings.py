"""An evaluation in words and as a table, for the terminal and the report alike."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import NamedTuple

from roadmirror.evaluation.holdout import COVERAGES
from roadmirror.evaluation.pipeline import Evaluation, Trial
from roadmirror.model.model import Model

WORTHWHILE_GAIN = 0.10  # on the time-of-day median
FEW_VEHICLES_COVERAGE = 0.10
_CLEAR_GAIN = 0.02  # on the fading last reading
_SOUND_INTERVAL = (0.75, 0.85)
_FAIR_HISTORY_DAYS = 5

HEADER = (
    "Coverage",
    "Vehicles",
    "Horizon (min)",
    "Model (s)",
    "Median (s)",
    "Fading (s)",
    "Gain on median",
    "Gain on fading",
    "In interval",
)
LEGEND = (
    "Errors are mean absolute errors of hidden readings. Median: the time-of-day median. Fading: "
    "the segment's last reading, fading to that median. In interval: the share within the 10-90% "
    "interval. Vehicles: driving at once, spread evenly; the lower figure counts every segment "
    "that a vehicle passes, the higher one segment a slot."
)


class Verdict(NamedTuple):
    worthwhile: bool
    headline: str
    remarks: list[str]


class Findings(NamedTuple):
    """What the terminal prints of any evaluation, and what its report begins with."""

    scope: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    legend: str
    verdict: Verdict


def sensor_findings(evaluation: Evaluation) -> Findings:
    return Findings(
        scope(evaluation), HEADER, [*table_rows(evaluation)], LEGEND, verdict(evaluation)
    )


def percent(coverage: float) -> str:
    return f"{100 * coverage:.2g}%"


def table_rows(evaluation: Evaluation) -> Iterator[tuple[str, ...]]:
    for trial in evaluation.trials:
        yield (
            percent(trial.coverage),
            "" if trial.horizon_min else _vehicles(evaluation, trial),
            str(trial.horizon_min),
            *(f"{error:.2f}" for error in (trial.model_s, trial.median_s, trial.fading_s)),
            *(f"{gain:z.1%}" for gain in (trial.gain_on_median, trial.gain_on_fading)),
            f"{trial.within_interval:.0%}",
        )


def scope(evaluation: Evaluation) -> str:
    history, times = evaluation.model.summary["history"], evaluation.details["time"]
    return (
        f"{len(evaluation.model.network):,} segments. Calibrated on {history['readings']:,} "
        f"readings from {history['first_day']} to {history['last_day']}, and scored on "
        f"{len(times):,} hidden ones from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}."
    )


def verdict(evaluation: Evaluation) -> Verdict:
    """Whether the model is worth running with few vehicles, and how many it takes."""
    nowcasts = evaluation.nowcasts
    sparse = [trial for trial in nowcasts if trial.coverage <= FEW_VEHICLES_COVERAGE]
    enough = next((trial for trial in nowcasts if trial.gain_on_median >= WORTHWHILE_GAIN), None)
    if enough is None:
        answer, trial = "The model gains little here.", nowcasts[-1]
        more = ["On an ordinary day, a table of medians by time of day would do nearly as well."]
    elif enough not in sparse:
        answer, trial = "The model gains little here from a few vehicles.", sparse[-1]
        more = [f"It takes dense coverage to pay. {_finding(evaluation, enough)}"]
    else:
        answer, trial = "The model is worth running here.", enough
        more = [_finding(evaluation, nowcasts[-1])] if enough != nowcasts[-1] else []
    remarks = [*more, *_comparisons(evaluation, trial), *_cautions(evaluation)]
    return Verdict(enough in sparse, f"{answer} {_finding(evaluation, trial)}", remarks)


def _finding(evaluation: Evaluation, trial: Trial) -> str:
    return (
        f"With {percent(trial.coverage)} of the segments observed in each slot (vehicles on the "
        f"road: {_vehicles(evaluation, trial)}), its error is {_against(trial.gain_on_median)} the "
        "time-of-day median's."
    )


def _comparisons(evaluation: Evaluation, trial: Trial) -> Iterator[str]:
    where = f"At {percent(trial.coverage)} coverage"
    rival = "fading each segment's own last reading"
    if trial.gain_on_fading >= _CLEAR_GAIN:
        yield f"{where} its error is {_against(trial.gain_on_fading)} that of {rival}."
    else:
        yield f"{where} it has no clear lead on a simpler method: {rival}."
    paying = [t for t in evaluation.trials if t.horizon_min and t.gain_on_median >= WORTHWHILE_GAIN]
    if paying:
        furthest = max(paying, key=lambda forecast: forecast.horizon_min)
        yield (
            f"Forecasts gain {WORTHWHILE_GAIN:.0%} or more up to {furthest.horizon_min} minutes "
            f"ahead, from {percent(furthest.coverage)} coverage."
        )
    else:
        yield f"Forecasts gain under {WORTHWHILE_GAIN:.0%} on the median at every coverage tested."


def _cautions(evaluation: Evaluation) -> Iterator[str]:
    yield from cautions(evaluation.model, [trial.within_interval for trial in evaluation.trials])
    reached = evaluation.nowcasts[-1].coverage
    if reached < COVERAGES[-1]:
        yield f"This history is too sparse to test more than {percent(reached)} coverage."


def cautions(model: Model, within_interval: Sequence[float]) -> Iterator[str]:
    least, most = min(within_interval), max(within_interval)
    if least < _SOUND_INTERVAL[0] or most > _SOUND_INTERVAL[1]:
        held = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (least, most)))
        yield f"Trust the intervals less: they hold {held} of what was hidden, and should hold 80%."
    if model.summary["history"]["days"] < _FAIR_HISTORY_DAYS:
        yield f"With under {_FAIR_HISTORY_DAYS} days to learn from, take all this as a first look."


def _against(gain: float) -> str:
    return f"{abs(gain):.1%} {'below' if gain >= 0 else 'above'}"


def _vehicles(evaluation: Evaluation, trial: Trial) -> str:
    """Two significant digits are all that the estimate deserves."""
    ends = {float(f"{ceil(count):.2g}") for count in evaluation.vehicles(trial.coverage)}
    return " to ".join(f"{count:,.0f}" for count in sorted(ends))
