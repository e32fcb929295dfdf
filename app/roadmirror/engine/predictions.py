"""Travel times for every segment in one slot, decoded from the beliefs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl
from scipy.sparse import csr_array
from scipy.special import expit

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import kernel
from roadmirror.engine.spreading import FleetState
from roadmirror.ising.solver import Convergence
from roadmirror.model.delays import Delays, forecast_fading, log_factor_of
from roadmirror.model.memory import NEVER, Evidence, ages
from roadmirror.model.model import Model
from roadmirror.model.profiles import HIGH, LOW, MEDIAN, mean_of
from roadmirror.model.readout import LEAST_REACH, Situation, neighbourhood
from roadmirror.vector_math import exp, log

SOURCES = ("observed", "inferred", "typical")
OBSERVED, INFERRED, TYPICAL = range(3)

# A segment is typical while evidence moves neither its log-odds nor its log time by this much.
_FELT_LOG_ODDS, _FELT_LOG_TIME = 0.02, np.float32(0.005)
_LOG_ODDS_AT_HIGH, _MOST_LOG_ODDS = np.float32(np.log(9)), np.float32(60)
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
    now_slot: int,
    slot: int,
    memory: np.ndarray,
    evidence: Evidence,
    incoming: Floats,
    convergence: Convergence,
    only: tuple[Ints, Ints] | None = None,
) -> Predictions:
    """Decode a solve for ``slot``, made from what was known in ``now_slot``. It gives no ages.

    ``only`` is the sorted segments to decode, and the same with their neighbours. The evidence is
    then that of the latter.
    """
    wanted: Ints = np.arange(len(memory))
    couplings, slot_min = model.neighbours, model.calendar.slot_min
    if only is None:
        support, nearby_excess = neighbourhood(couplings, memory, evidence)
    else:
        (wanted, near), some = only, couplings[only[0]]
        layout = some.data, np.searchsorted(near, some.indices), some.indptr
        among_near = csr_array(layout, (len(wanted), len(near)))
        support, nearby_excess = neighbourhood(among_near, memory.take(near), evidence)
        own = np.searchsorted(near, wanted)
        evidence = Evidence(*(column[own] for column in evidence))
        memory, incoming = memory.take(wanted), incoming[wanted]
    size, horizon_min = len(wanted), (slot - now_slot) * slot_min
    columns, source = np.empty((7, size), np.float32), np.empty(size, np.int8)

    def decode(start: int) -> None:
        rows = slice(start, start + _CHUNK)
        records, segments = memory[rows], wanted[rows]
        seen = Situation(
            knots=model.knots(segments, slot),
            memory=records,
            age_min=ages(records, slot) * slot_min,
            horizon_min=np.full(len(records), horizon_min, np.float32),
            evidence=Evidence(*(column[rows] for column in evidence)),
            incoming=incoming[rows],
            support=support[rows],
            nearby_excess=nearby_excess[rows],
            persistence=model.persistence[segments],
            free_flow=np.log(model.free_flow_s[segments]),
        )
        usual_s = mean_of(seen.knots) if model.means is None else model.mean_at(segments, slot)
        columns[:, rows], source[rows] = _columns(model, seen, usual_s)

    if size <= _CHUNK:
        decode(0)
    else:
        with ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(decode, range(0, size, _CHUNK)))
    converged, sweeps, _ = convergence
    low, estimate, high, typical, mean, factor, belief = columns
    times, age_s = (low, estimate, high, typical, mean), np.full(size, np.nan, np.float32)
    return Predictions(
        model, slot * model.slot_ms, converged, sweeps, *times, factor, belief, age_s, source
    )


def _columns(model: Model, seen: Situation, usual_s: Floats) -> tuple[list[Floats], Ints]:
    low, estimate, high = model.method.estimate(seen)
    typical, log_odds = seen.knots[:, MEDIAN], seen.log_odds()
    felt = (abs(log_odds) > _FELT_LOG_ODDS) | (abs(estimate - typical) > _FELT_LOG_TIME)
    # In its own slot a reading is published as it is. The interval still spans the model's view.
    observed = seen.age_min == 0
    estimate = np.where(observed, seen.memory["last_log_time"], estimate)
    log_times = (np.minimum(low, estimate), estimate, np.maximum(high, estimate), typical)
    source = np.where(observed, OBSERVED, np.where(felt, INFERRED, TYPICAL))
    # The usual mean lies above the median for the jams that may be. Readings settle that doubt.
    doubt = np.where(observed, 0, 1 - seen.evidence.pin)
    mean_s = np.exp(estimate + doubt * (np.log(usual_s) - typical))
    return [*map(np.exp, log_times), mean_s, mean_s / usual_s, expit(log_odds)], source


def with_votes(said: Predictions, fleet: FleetState, now_slot: int) -> Predictions:
    """Add what the vehicles say to what the readings with no vehicle have said."""
    model, slot = said.model, said.time_ms // said.model.slot_ms
    parts_left, trust_left = forecast_fading((slot - now_slot) * model.calendar.slot_min)
    jam_left = np.float32(trust_left)
    times = said.low_s, said.travel_time_s, said.high_s, said.typical_s, said.mean_s
    columns = np.empty((7, len(said.source)), np.float32)
    shift = _shifts(fleet.delays, model.delays.weights * parts_left, jam_left, said.factor)
    _apply(shift, fleet.delays, jam_left, *times, said.factor, said.belief, said.source, columns)
    age_s, source = _sources(
        shift, fleet.sightings.slot, now_slot, slot, model.slot_ms, said.observed_age_s, said.source
    )
    converged = said.converged and fleet.convergence.converged
    sweeps = max(said.sweeps, fleet.convergence.sweeps)
    low_s, median_s, high_s, typical_s, mean_s, factor, belief = columns
    times = low_s, median_s, high_s, typical_s, mean_s
    return Predictions(
        model, said.time_ms, converged, sweeps, *times, factor, belief, age_s, source
    )


@kernel
def _shifts(delays: Delays, weights: Floats, jam_left: np.float32, read_factor: Floats) -> Floats:
    """The log of the factor that the votes add. A jam that readings tell of too counts once."""
    _, parts, limit, jam, jam_trust, _, _ = delays
    shift, zero = np.empty(len(limit), np.float32), np.float32(0)
    flat, (minutes, hours, district, city) = parts.ravel(), weights
    for at in range(len(limit)):
        local = flat[4 * at] * minutes + flat[4 * at + 1] * hours
        wide = flat[4 * at + 2] * district + flat[4 * at + 3] * city
        voted = log_factor_of(local, wide, limit[at], jam[at], jam_trust[at] * jam_left)
        read = log(read_factor[at])
        beyond = voted - read if abs(voted) > abs(read) else zero
        shift[at] = beyond if voted * read > 0 else voted
    return shift


@kernel
def _apply(
    shift: Floats,
    delays: Delays,
    jam_left: np.float32,
    low_s: Floats,
    median_s: Floats,
    high_s: Floats,
    typical_s: Floats,
    mean_s: Floats,
    read_factor: Floats,
    belief: Floats,
    source: Ints,
    out: Floats,
) -> None:
    """``out`` gets those seven columns. Short loops let each use vector instructions."""
    level, jam_trust, one, size = delays.level, delays.jam_trust, np.float32(1), len(shift)
    low, median, high, typical = out[0], out[1], out[2], out[3]
    mean, factor, odds = out[4], out[5], out[6]
    for at in range(size):  # A sensor's own reading stands, as does its level.
        shift[at] = shift[at] if source[at] != OBSERVED else 0
    for at in range(size):
        unread = (source[at] != OBSERVED) & (abs(log(read_factor[at])) < _FELT_LOG_TIME)
        factor[at] = exp(shift[at]) * (level[at] if unread else one)
    # The time that several vehicles agree on is both the mean and the median.
    for at in range(size):
        trust = jam_trust[at] * jam_left * np.float32(source[at] != OBSERVED)
        high[at] = exp(trust * log(mean_s[at] / median_s[at]))
    for at in range(size):
        reach = log(high_s[at] / median_s[at]) + np.float32(LEAST_REACH)
        step = min(max(_LOG_ODDS_AT_HIGH * shift[at] / reach, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)
        slow = belief[at] * exp(step)
        odds[at] = slow / (slow + (one - belief[at]))
    for at in range(size):
        median[at] = median_s[at] * factor[at] * high[at]
        high[at] *= high_s[at] * factor[at]
    for at in range(size):
        low[at] = min(low_s[at] * factor[at], median[at])
        high[at] = max(high[at], median[at])
    for at in range(size):
        typical[at] = typical_s[at] * level[at]
    for at in range(size):
        mean[at] = mean_s[at] * factor[at]
        factor[at] *= read_factor[at] / level[at]


@kernel
def _sources(
    shift: Floats,
    seen_slot: Ints,
    now_slot: int,
    slot: int,
    slot_ms: int,
    read_age_s: Floats,
    read_source: Ints,
) -> tuple[Floats, Ints]:
    age_s, source = np.empty_like(read_age_s), np.empty_like(read_source)
    for at in range(len(shift)):
        seen_s = np.float32(now_slot - seen_slot[at]) * np.float32(slot_ms / 1000)
        is_newer = (seen_slot[at] > NEVER) & (not read_age_s[at] <= seen_s)
        age_s[at] = seen_s if is_newer else read_age_s[at]
    for at in range(len(shift)):
        felt = INFERRED if abs(shift[at]) > _FELT_LOG_TIME else TYPICAL
        source[at] = min(read_source[at], OBSERVED if seen_slot[at] == slot else felt)
    return age_s, source
