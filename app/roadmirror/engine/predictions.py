"""Travel times for every segment in one slot."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.engine.readout import SOURCES
from roadmirror.model.model import Model


@dataclass(frozen=True, eq=False)
class Predictions:
    """The columns of ``Estimates`` for the whole network, in its order."""

    model: Model
    time_ms: int  # the start of the slot
    converged: bool
    sweeps: int
    votes: Ints  # how many witnesses' votes each segment holds
    observed_age_s: Floats  # NaN without an observation that may be told of
    low_s: Floats
    travel_time_s: Floats
    high_s: Floats
    typical_s: Floats
    mean_s: Floats
    factor: Floats
    belief: Floats
    doubt: Floats
    source: Ints

    def is_quiet(self, min_vehicles: int) -> Bools:
        """The segments on which neither the history nor the live data has that many witnesses."""
        witnesses = np.maximum(self.model.means.witnesses, self.votes)
        return np.asarray((witnesses < min_vehicles) & np.isnan(self.observed_age_s))

    def table(self, rows: Ints | slice | None = None) -> pl.DataFrame:
        """The predictions table, for all segments or for ``rows``.

        New columns go last, for readers that count them. A server fills in ``closed``.
        """
        rows = slice(None) if rows is None else rows
        numbers = [pl.Series(*column, nan_to_null=True) for column in self._numbers(rows).items()]
        times = pl.Series("timestamp", np.full(len(numbers[0]), self.time_ms), pl.Int64)
        return pl.DataFrame(
            [
                self.model.network.ids[rows],
                times.cast(pl.Datetime("ms", "UTC")),
                *numbers[:-3],
                pl.Series("source", SOURCES).gather(self.source[rows]),
                *numbers[-3:-1],
                pl.Series("closed", np.zeros(len(times), np.bool_)),
                numbers[-1],
            ]
        )

    def row(self, row: int) -> dict[str, object]:
        """One row of the table, made without Polars.

        Each call to Polars gives up the GIL, and a busy server takes milliseconds to get it back.
        """
        numbers = self._numbers(slice(row, row + 1))
        return {
            "segment_id": self.model.network.ids[row],
            "timestamp": datetime.fromtimestamp(self.time_ms / 1000, UTC),
            "source": SOURCES[self.source[row]],
            **{
                name: None if np.isnan(value) else float(value)
                for name, (value,) in numbers.items()
            },
        }

    def _numbers(self, rows: Ints | slice) -> dict[str, Floats]:
        def rounded(values: Floats, decimals: int = 3) -> Floats:
            return values.astype(np.float64).round(decimals)

        seconds = self.travel_time_s[rows]
        return {
            "travel_time_s": rounded(seconds),
            "travel_time_low_s": rounded(self.low_s[rows]),
            "travel_time_high_s": rounded(self.high_s[rows]),
            "speed_kmh": rounded(3.6 * self.model.network.length_m[rows] / seconds),
            "typical_travel_time_s": rounded(self.typical_s[rows]),
            "free_flow_travel_time_s": rounded(self.model.free_flow_s[rows]),
            "belief": rounded(self.belief[rows], decimals=4),
            "observed_age_s": rounded(self.observed_age_s[rows]),
            "mean_travel_time_s": rounded(self.mean_s[rows]),
            "typical_mean_travel_time_s": rounded(self.mean_s[rows] / self.factor[rows]),
        }
