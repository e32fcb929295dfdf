"""Wall-clock times to UTC, through the hour that spring skips and the hour that autumn repeats."""

from typing import Literal

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.tables.dates import DAY_MS


def both_instants(wall_ms: Floats, timezone: str) -> tuple[Floats, Floats]:
    """The earlier and the later instant of each wall-clock time; NaN if the clocks skipped it."""
    wall = pl.Series(wall_ms, nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("ms"))

    def instants(ambiguous: Literal["earliest", "latest"]) -> Floats:
        zoned = wall.dt.replace_time_zone(timezone, ambiguous=ambiguous, non_existent="null")
        return zoned.to_physical().cast(pl.Float64).to_numpy()

    return instants("earliest"), instants("latest")


def settle_by_order(earlier: Floats, later: Floats, series: Ints) -> Floats:
    """Choose between two instants where the order of the rows leaves no doubt, else give NaN.

    In rows that run forward in time, the clock steps back exactly once that night: the rows before
    the step are of the first pass, the rest of the second. That is tried for the table as a
    whole, and then for each series (a segment or a vehicle) alone.
    """
    whole = _settle(earlier, later, np.zeros_like(series))
    return np.where(np.isnan(whole), _settle(earlier, later, series), whole)


def _settle(earlier: Floats, later: Floats, series: Ints) -> Floats:
    repeated: Bools = earlier < later
    table = pl.DataFrame({"earlier": earlier, "later": later, "series": series, "twice": repeated})
    night = ("series", "twice", pl.col("earlier") // (30 * DAY_MS))
    steps_back = (pl.col("earlier").diff() < 0).fill_null(False)
    chosen = pl.when("passed").then("later").otherwise("earlier")
    table = (
        table.with_row_index()
        .filter(pl.col("earlier").is_not_nan())
        .with_columns(
            passed=steps_back.cum_sum().over(night) > 0, once=steps_back.sum().over(night) == 1
        )
        .with_columns(chosen=chosen)
        # Two rows alone step back as readily in a shuffled table: others must bear the order out.
        .filter(
            "once",
            (pl.col("chosen").diff() >= 0).all().over("series"),
            pl.len().over("series") >= 6,
        )
    )
    settled = np.where(repeated, np.nan, earlier)
    settled[table["index"].to_numpy()] = table["chosen"].to_numpy()
    return settled
