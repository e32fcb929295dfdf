"""An evaluation as one HTML page that needs no script and no network."""

from collections.abc import Sequence
from dataclasses import replace

import jinja2
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from roadmirror import __version__
from roadmirror.evaluation import findings
from roadmirror.evaluation.charts import Chart, Series
from roadmirror.evaluation.fleet_findings import fleet_charts, fleet_findings
from roadmirror.evaluation.fleet_sizes import FleetEvaluation
from roadmirror.evaluation.pipeline import Evaluation, Trial

_WORST_SEGMENTS = 15
_SEGMENTS_DRAWN = 2
_LEAST_READINGS = 10  # fewer say little about a segment


def render(evaluation: Evaluation | FleetEvaluation) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("roadmirror.evaluation", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    if isinstance(evaluation, FleetEvaluation):
        return templates.get_template("fleet.html").render(
            version=__version__, found=fleet_findings(evaluation), charts=fleet_charts(evaluation)
        )
    ranked = worst_segments(evaluation)
    drawn = ranked.filter(pl.col("readings") >= pl.col("readings").median()).head(_SEGMENTS_DRAWN)
    return templates.get_template("sensors.html").render(
        version=__version__,
        found=findings.sensor_findings(evaluation),
        charts=_overview(evaluation),
        findings=findings,
        evaluation=evaluation,
        worst=ranked.head(_WORST_SEGMENTS).to_dicts(),
        days=[_day(evaluation, *row) for row in drawn.select("segment", "id").rows()],
    )


def worst_segments(evaluation: Evaluation) -> pl.DataFrame:
    """Ranked by error as a share of the travel time, so that long ones do not crowd the top."""
    truth, network = pl.col("truth_s"), evaluation.model.network
    errors = evaluation.details.group_by("segment").agg(
        readings=pl.len(),
        mean_s=truth.mean(),
        model_s=(pl.col("model_s") - truth).abs().mean(),
        median_s=(pl.col("median_s") - truth).abs().mean(),
        within=truth.is_between("low_s", "high_s").mean(),
    )
    readings = pl.col("readings")
    worst = (
        errors.filter(readings >= readings.median().clip(upper_bound=_LEAST_READINGS))
        .with_columns(relative=pl.col("model_s") / pl.col("mean_s"))
        .sort("relative", "segment", descending=True)
    )
    rows = worst["segment"]
    return worst.with_columns(id=network.ids[rows], name=network.segments["name"][rows])


def _overview(evaluation: Evaluation) -> list[Chart]:
    nowcasts, trials = evaluation.nowcasts, evaluation.trials
    x = np.log([trial.coverage for trial in nowcasts])
    labels = [findings.percent(trial.coverage) for trial in nowcasts]
    by_coverage = Chart(
        "Error now, by coverage (s)",
        "Segments observed in each slot",
        dict(zip(x, labels, strict=True)),
        _errors(x, nowcasts),
    )
    ahead = [trial for trial in trials if trial.coverage == evaluation.detailed_coverage]
    horizons = [trial.horizon_min for trial in ahead]
    by_horizon = Chart(
        f"Error by horizon, at {findings.percent(evaluation.detailed_coverage)} coverage (s)",
        "Minutes ahead",
        {horizon: str(horizon) for horizon in horizons},
        _errors(horizons, ahead),
    )

    def shares(title: str, field: str, goal: float, goal_label: str) -> Chart:
        table = 100 * np.reshape([getattr(trial, field) for trial in trials], (len(x), -1))
        lines = [
            Series(f"{horizon} min" if horizon else "Now", f"ahead{number}", x, table[:, number])
            for number, horizon in enumerate(horizons)
        ]
        mark = Series(goal_label, "goal", x, np.full(len(x), 100 * goal))
        return replace(by_coverage, title=title, series=[*lines, mark])

    gain = findings.WORTHWHILE_GAIN
    within = shares("Readings within the 10–90% interval (%)", "within_interval", 0.8, "Ideal")
    return [
        by_coverage,
        by_horizon,
        shares("Gain on the time-of-day median (%)", "gain_on_median", gain, "Worthwhile"),
        replace(within, y_shown=(70, 90)),
    ]


def _errors(x: ArrayLike, trials: Sequence[Trial]) -> list[Series]:
    return [
        Series("Model", "model", x, [trial.model_s for trial in trials]),
        Series("Fading last reading", "fading", x, [trial.fading_s for trial in trials]),
        Series("Time-of-day median", "median", x, [trial.median_s for trial in trials]),
    ]


def _day(evaluation: Evaluation, segment: int, segment_id: str) -> Chart:
    """A segment's scored readings, on the day when the model missed them by most."""
    time = pl.col("time").dt
    missed = (pl.col("model_s") - pl.col("truth_s")).abs().sum().over(time.date())
    day = evaluation.details.filter(segment=segment).filter(missed == missed.max())
    day = day.filter(time.date() == time.date().first())
    hour = day.select(time.hour() + time.minute() / 60).to_series().to_numpy()
    outline = np.append(hour, hour[::-1]), np.append(day["low_s"], day["high_s"].reverse())
    return Chart(
        f"Segment {segment_id} on its worst day (s)",
        f"{day['time'][0]:%a %Y-%m-%d}, local time",
        {mark: f"{mark:02}:00" for mark in range(0, 25, 3)},
        [
            Series("10–90% interval", "band", *outline, shape="area"),
            Series("Time-of-day median", "median", hour, day["median_s"]),
            Series("Model", "model", hour, day["model_s"]),
            Series("Hidden readings", "truth", hour, day["truth_s"], shape="dots"),
        ],
    )
