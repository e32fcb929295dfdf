"""How much of what a matcher reports was really driven, and how well it was timed."""

from dataclasses import dataclass

import polars as pl

from benchmarks.sumo.scenario import Morning, Town
from roadmirror.matching.matcher import Matcher, sorted_fixes
from roadmirror.matching.whole_files import sample_long_steps, with_learnt_times
from roadmirror.observations.batch import Observations


@dataclass(frozen=True)
class PathScore:
    on_true_path: float  # of the matched length
    found: float  # of the length that the probes drove from end to end


def match(town: Town, fixes: pl.DataFrame) -> Observations:
    """As ``roadmirror match`` does, with a first pass that learns from any slow trackers."""
    matcher = Matcher(town.network)
    matcher = with_learnt_times(matcher, [sample_long_steps(matcher, 1.0, fixes.lazy())])
    return matcher.match(sorted_fixes(fixes)).traversals


def as_table(traversals: Observations) -> pl.DataFrame:
    columns = ("vehicle", "segment", "time_ms", "travel_time_s")
    return pl.DataFrame({name: getattr(traversals, name) for name in columns})


def score_paths(town: Town, morning: Morning, matched: pl.DataFrame) -> PathScore:
    """``matched`` has a vehicle and a segment a row. A segment matched twice is right once."""
    keys = ["vehicle", "segment"]
    truth = morning.truth.join(morning.positions, on="vehicle", how="semi")
    whole = truth.drop_nulls("travel_time_s")

    def length_m(table: pl.DataFrame) -> float:
        return float(town.network.length_m[table["segment"].to_numpy()].sum())

    return PathScore(
        length_m(matched.unique(keys).join(truth, on=keys, how="semi")) / length_m(matched),
        length_m(whole.join(matched, on=keys, how="semi")) / length_m(whole),
    )


def timing_error_s(morning: Morning, matched: pl.DataFrame) -> float:
    """The mean absolute error of the travel times of rightly matched segments."""
    pairs = matched.join(morning.truth, on=["vehicle", "segment"], suffix="_true")
    return pairs.select(
        (pl.col("travel_time_s") - pl.col("travel_time_s_true")).abs().mean()
    ).item()
