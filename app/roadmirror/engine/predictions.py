"""Travel times for every segment in one slot, decoded from the beliefs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl
from scipy.special import expit

from roadmirror.arrays import Floats, Ints
from roadmirror.ising.solver import Convergence
from roadmirror.model.memory import MEMORY_MS, Evidence, ages
from roadmirror.model.model import Model
from roadmirror.model.profiles import MEDIAN
from roadmirror.model.readout import Situation, neighbourhood

SOURCES = ("observed", "inferred", "typical")
OBSERVED, INFERRED, TYPICAL = range(3)

# A segment is typical while evidence moves neither its log-odds nor its log time by this much.
_FELT_LOG_ODDS, _FELT_LOG_TIME = 0.02, 0.005
_CHUNK = 8192  # segments decoded at a time: their temporaries stay in the cache
_THREADS = 2  # more would mostly wait for the GIL


@dataclass(frozen=True, eq=False)
class Predictions:
    """float32 columns in the network's order."""

    model: Model
    time_ms: int  # the start of the slot
    converged: bool
    sweeps: int
    low_s: Floats
    travel_time_s: Floats
    high_s: Floats
    typical_s: Floats
    belief: Floats
    observed_age_s: Floats  # NaN without a reading in memory
    source: Ints  # int8, into SOURCES

    def table(self, rows: Ints | slice | None = None) -> pl.DataFrame:
        """The predictions table, for all segments or for ``rows``."""
        rows = slice(None) if rows is None else rows
        numbers = [pl.Series(*column, nan_to_null=True) for column in self._numbers(rows).items()]
        times = pl.Series("timestamp", np.full(len(numbers[0]), self.time_ms), pl.Int64)
        return pl.DataFrame(
            [
                self.model.network.ids[rows],
                times.cast(pl.Datetime("ms", "UTC")),
                *numbers[:-1],
                pl.Series("source", SOURCES).gather(self.source[rows]),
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
        }


def predict(
    model: Model,
    now_ms: int,
    slot: int,
    memory: np.ndarray,
    evidence: Evidence,
    incoming: Floats,
    convergence: Convergence,
) -> Predictions:
    """Decode a solve for ``slot``, made from what was known at ``now_ms``."""
    size, slot_min, phase = len(memory), model.calendar.slot_min, model.calendar.phase(slot)
    horizon_min = (slot - now_ms // model.slot_ms) * slot_min
    support, nearby_excess = neighbourhood(model.neighbours, memory, evidence)
    columns, source = np.empty((6, size), np.float32), np.empty(size, np.int8)

    def decode(start: int) -> None:
        rows = slice(start, start + _CHUNK)
        records = memory[rows]
        seen = Situation(
            knots=model.profiles.knots(np.arange(start, start + len(records)), phase),
            memory=records,
            age_min=ages(records, slot) * slot_min,
            horizon_min=np.full(len(records), horizon_min, np.float32),
            evidence=Evidence(*(column[rows] for column in evidence)),
            incoming=incoming[rows],
            support=support[rows],
            nearby_excess=nearby_excess[rows],
            persistence=model.persistence[rows],
            free_flow=np.log(model.free_flow_s[rows]),
        )
        columns[:, rows], source[rows] = _columns(model, seen, now_ms)

    if size <= _CHUNK:
        decode(0)
    else:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(decode, range(0, size, _CHUNK)))
    converged, sweeps, _ = convergence
    low, estimate, high, typical, belief, age_s = columns
    return Predictions(
        model,
        slot * model.slot_ms,
        converged,
        sweeps,
        low,
        estimate,
        high,
        typical,
        belief,
        age_s,
        source,
    )


def _columns(model: Model, seen: Situation, now_ms: int) -> tuple[list[Floats], Ints]:
    low, estimate, high = model.method.estimate(seen)
    typical, log_odds = seen.knots[:, MEDIAN], seen.log_odds()
    felt = (abs(log_odds) > _FELT_LOG_ODDS) | (abs(estimate - typical) > _FELT_LOG_TIME)
    # In its own slot a reading is published as it is. The interval still spans the model's view.
    observed = seen.age_min == 0
    estimate = np.where(observed, seen.memory["last_log_time"], estimate)
    log_times = (np.minimum(low, estimate), estimate, np.maximum(high, estimate), typical)
    age_ms = now_ms - seen.memory["newest_ms"]
    age_s = np.where(age_ms < MEMORY_MS, age_ms / 1000, np.nan)
    source = np.where(observed, OBSERVED, np.where(felt, INFERRED, TYPICAL))
    return [*map(np.exp, log_times), expit(log_odds), age_s], source
