"""Travel times for every segment in one slot, decoded from the beliefs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import polars as pl
from scipy.special import expit, logit

from roadmirror.arrays import Floats, Ints
from roadmirror.engine.spreading import FleetState
from roadmirror.ising.solver import Convergence
from roadmirror.model.memory import MEMORY_MS, NEVER, Evidence, ages
from roadmirror.model.model import Model
from roadmirror.model.profiles import HIGH, LOW, MEDIAN, mean_of
from roadmirror.model.readout import LEAST_REACH, Situation, neighbourhood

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
    mean_s: Floats
    factor: Floats  # what the evidence makes of the usual mean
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
                *numbers[:-2],
                pl.Series("source", SOURCES).gather(self.source[rows]),
                *numbers[-2:],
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
        }


def at_rest(model: Model, slot: int) -> Predictions:
    """Usual traffic."""
    size = len(model.network)
    segments = np.arange(size, dtype=np.int32)
    knots = model.knots(segments, slot)
    median_s = np.exp(knots[:, MEDIAN])
    return Predictions(
        model,
        slot * model.slot_ms,
        converged=True,
        sweeps=0,
        low_s=np.exp(knots[:, LOW] - LEAST_REACH),
        travel_time_s=median_s,
        high_s=np.exp(knots[:, HIGH] + LEAST_REACH),
        typical_s=median_s,
        mean_s=mean_of(knots) if model.means is None else model.mean_at(segments, slot),
        factor=np.ones(size, np.float32),
        belief=np.full(size, 0.5, np.float32),
        observed_age_s=np.full(size, np.nan, np.float32),
        source=np.full(size, TYPICAL, np.int8),
    )


def from_readings(
    model: Model,
    now_ms: int,
    slot: int,
    memory: np.ndarray,
    evidence: Evidence,
    incoming: Floats,
    convergence: Convergence,
) -> Predictions:
    """Decode a solve for ``slot``, made from what was known at ``now_ms``."""
    size, slot_min = len(memory), model.calendar.slot_min
    horizon_min = (slot - now_ms // model.slot_ms) * slot_min
    support, nearby_excess = neighbourhood(model.neighbours, memory, evidence)
    columns, source = np.empty((8, size), np.float32), np.empty(size, np.int8)

    def decode(start: int) -> None:
        rows = slice(start, start + _CHUNK)
        records = memory[rows]
        segments = np.arange(start, start + len(records))
        seen = Situation(
            knots=model.knots(segments, slot),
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
        usual_s = mean_of(seen.knots) if model.means is None else model.mean_at(segments, slot)
        columns[:, rows], source[rows] = _columns(model, seen, usual_s, now_ms)

    if size <= _CHUNK:
        decode(0)
    else:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(decode, range(0, size, _CHUNK)))
    converged, sweeps, _ = convergence
    low, estimate, high, typical, mean, factor, belief, age_s = columns
    times = low, estimate, high, typical, mean
    return Predictions(
        model, slot * model.slot_ms, converged, sweeps, *times, factor, belief, age_s, source
    )


def _columns(
    model: Model, seen: Situation, usual_s: Floats, now_ms: int
) -> tuple[list[Floats], Ints]:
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
    # The usual mean lies above the median for the jams that may be. Readings settle that doubt.
    doubt = np.where(observed, 0, 1 - seen.evidence.pin)
    mean_s = np.exp(estimate + doubt * (np.log(usual_s) - typical))
    return [*map(np.exp, log_times), mean_s, mean_s / usual_s, expit(log_odds), age_s], source


def with_votes(said: Predictions, fleet: FleetState, now_slot: int) -> Predictions:
    """Add what the vehicles say to what the readings with no vehicle have said."""
    model, slot = said.model, said.time_ms // said.model.slot_ms
    delays = fleet.delays.ahead((slot - now_slot) * model.calendar.slot_min)
    voted, read = delays.log_factor(model.delays.weights), np.log(said.factor)
    # Where both tell of one jam, it counts once. A sensor's own reading stands, as does its level.
    more = np.where(voted * read > 0, np.where(abs(voted) > abs(read), voted - read, 0), voted)
    unread = said.source != OBSERVED
    shift = np.where(unread, more, 0)
    level = delays.level ** np.where(abs(read) < _FELT_LOG_TIME, unread, 0).astype(np.float32)
    factor = level * np.exp(shift)
    # The time that several vehicles agree on is both the mean and the median.
    skew = (said.mean_s / said.travel_time_s) ** (delays.jam_trust * unread)

    seen_slot, reach = fleet.sightings.slot, np.log(said.high_s / said.travel_time_s) + LEAST_REACH
    age_s = np.where(seen_slot > NEVER, (now_slot - seen_slot) * (model.slot_ms / 1000), np.nan)
    felt = np.where(abs(shift) > _FELT_LOG_TIME, INFERRED, TYPICAL)
    median_s = said.travel_time_s * factor * skew
    return replace(
        said,
        converged=said.converged and fleet.convergence.converged,
        sweeps=max(said.sweeps, fleet.convergence.sweeps),
        low_s=np.minimum(said.low_s * factor, median_s),
        travel_time_s=median_s,
        high_s=said.high_s * factor * skew,
        typical_s=said.typical_s * delays.level,
        mean_s=said.mean_s * factor,
        factor=said.factor * factor / delays.level,
        belief=expit(logit(said.belief) + np.float32(np.log(9)) * shift / reach),
        observed_age_s=np.fmin(said.observed_age_s, age_s.astype(np.float32)),
        source=np.minimum(said.source, np.where(seen_slot == slot, OBSERVED, felt).astype(np.int8)),
    )
