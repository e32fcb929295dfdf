"""An evaluation in words and as a table, for the terminal and the report alike."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

from roadmirror.evaluation.evaluate import Evaluation, Trial
from roadmirror.evaluation.holdout import COVERAGES

WORTHWHILE_GAIN = 0.10  # on the time-of-day median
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


def percent(coverage: float) -> str:
    return f"{100 * coverage:.2g}%"


def table_rows(evaluation: Evaluation) -> Iterator[tuple[str, ...]]:
    for trial in evaluation.trials:
        yield (
            percent(trial.coverage),
            _vehicles(evaluation, trial),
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
    """Whether the model is worth running, and from how many vehicles."""
    nowcasts = evaluation.nowcasts
    enough = next((trial for trial in nowcasts if trial.gain_on_median >= WORTHWHILE_GAIN), None)
    trial = enough or nowcasts[-1]
    finding = (
        f"{percent(trial.coverage)} of the segments observed in each slot (vehicles on the road: "
        f"{_vehicles(evaluation, trial)}), its error is "
        f"{_against(trial.gain_on_median)} the time-of-day median's."
    )
    if enough:
        headline = f"The model is worth running here. With {finding}"
    else:
        headline = f"The model gains little here. With {finding}"
    return Verdict(bool(enough), headline, list(_remarks(evaluation, trial, bool(enough))))


def _remarks(evaluation: Evaluation, trial: Trial, worthwhile: bool) -> Iterator[str]:
    densest = evaluation.nowcasts[-1]
    if not worthwhile:
        yield "On an ordinary day, a table of medians by time of day would do nearly as well."
    elif trial != densest:
        yield f"At {percent(densest.coverage)} coverage the gain is {densest.gain_on_median:.1%}."
    if trial.gain_on_fading >= _CLEAR_GAIN:
        yield (
            f"At {percent(trial.coverage)} coverage its error is {_against(trial.gain_on_fading)} "
            "that of fading each segment's own last reading."
        )
    else:
        yield (
            f"At {percent(trial.coverage)} coverage it has no clear lead on a simpler method: "
            "fading each segment's own last reading."
        )
    yield from _cautions(evaluation)


def _cautions(evaluation: Evaluation) -> Iterator[str]:
    within = [trial.within_interval for trial in evaluation.trials]
    if min(within) < _SOUND_INTERVAL[0] or max(within) > _SOUND_INTERVAL[1]:
        yield (
            f"Trust the intervals less: they hold {min(within):.0%} to {max(within):.0%} of the "
            "hidden readings, and should hold 80%."
        )
    reached = evaluation.nowcasts[-1].coverage
    if reached < COVERAGES[-1]:
        yield f"This history is too sparse to test more than {percent(reached)} coverage."
    if evaluation.model.summary["history"]["days"] < _FAIR_HISTORY_DAYS:
        yield f"With under {_FAIR_HISTORY_DAYS} days to learn from, take all this as a first look."


def _against(gain: float) -> str:
    return f"{abs(gain):.1%} {'below' if gain >= 0 else 'above'}"


def _vehicles(evaluation: Evaluation, trial: Trial) -> str:
    """Two significant digits are all that the estimate deserves."""
    ends = {float(f"{ceil(count):.2g}") for count in evaluation.vehicles(trial.coverage)}
    return " to ".join(f"{count:,.0f}" for count in sorted(ends))
