"""Measures a fleet's model on the trips of vehicles that it never saw, by the size of the fleet."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.calibration.fleet.backtest import Backtest, backtest
from roadmirror.calibration.fleet.scores import LEAST_SCORED, TripEstimates
from roadmirror.calibration.fleet.traversals import Traversals, Trips
from roadmirror.calibration.history import History, Progress
from roadmirror.calibration.pipeline import calibrate
from roadmirror.errors import InputError
from roadmirror.evaluation.holdout import split_days
from roadmirror.model.calendar import Calendar
from roadmirror.model.model import Model
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

UNUSUAL_SHARE = 0.05
_HIDDEN_SHARE = 0.2  # of the vehicles
_SIZES, _SMALLER_BY = 4, 3
_SMALLER_EFFORT = 0.5
_MOST_TRIPS = 20_000


@dataclass(frozen=True, eq=False)
class FleetTrial:
    """One fleet, learnt from and listened to, and its answers for the hidden vehicles' trips."""

    vehicles: int
    driving: float  # at once, on average
    answers: TripEstimates
    table_s: Floats  # the sum of its time-of-day means, scaled to the median trip

    @property
    def model_s(self) -> float:
        return self.answers.error_s(self.answers.median_s)

    @property
    def typical_s(self) -> float:
        return self.answers.error_s(self.answers.typical_s)

    @property
    def means_s(self) -> float:
        return self.answers.error_s(self.table_s)

    def live_gain(self, share: float = 1.0) -> tuple[float, float]:
        """The share of the typical times' error that live data removes, and its standard error.

        ``share`` keeps the trips on which live data says most.
        """
        truth_s, _, live_s, _, typical_s, _ = self.answers
        rows = np.argsort(-abs(np.log(live_s / typical_s)))[: max(round(share * len(live_s)), 1)]
        before_s, after_s = (abs(said_s - truth_s)[rows] for said_s in (typical_s, live_s))
        saved = (before_s - after_s) / max(float(before_s.mean()), 1e-9)
        return float(saved.mean()), float(saved.std() / np.sqrt(len(rows)))


@dataclass(frozen=True, eq=False)
class FleetEvaluation:
    model: Model  # of the largest fleet, calibrated without the held-out days
    trials: list[FleetTrial]  # the smallest fleet first
    hidden_vehicles: int
    span_ms: tuple[int, int]  # of the scored trips
    limits_s: float  # the error of the speed limits, scaled to the median trip


def evaluate_fleet(
    network: Network,
    observations: Observations,
    calendar: Calendar,
    progress: Progress,
    *,
    days: int | None = None,
    seed: int = 0,
) -> FleetEvaluation:
    """Hide some vehicles for good, and time their last trips from ever fewer of the others."""
    observations = observations[observations.vehicle != 0]
    observations = observations[np.argsort(observations.time_ms, kind="stable")]
    earlier, later = split_days(observations, calendar, days)
    vehicles = np.random.default_rng(seed).permutation(np.unique(observations.vehicle))
    hidden, fleet = np.split(vehicles, [max(round(_HIDDEN_SHARE * len(vehicles)), 1)])
    scored = later[np.isin(later.vehicle, hidden)]
    if not np.isin(earlier.vehicle, fleet).any() or not len(scored):
        raise InputError(
            "A fair score needs vehicles to learn from, and others that drive in the last days. "
            f"This history has {len(vehicles):,} in all. Give more of them, or try another --seed."
        )

    trials: list[FleetTrial] = []
    for size in sorted({len(fleet) // _SMALLER_BY**n for n in range(_SIZES)} - {0}, reverse=True):
        heard = observations[np.isin(observations.vehicle, fleet[:size])]
        history = heard[heard.time_ms < later.time_ms[0]]
        if not len(history):
            break
        stage = partial(_of_size, progress, size)
        model = calibrate(
            network,
            History.of([history]),
            *(calendar.timezone, calendar.slot_ms, stage, calendar.weekend, calendar.holidays),
            effort=_SMALLER_EFFORT if trials else 1.0,
        )
        if not trials:
            largest, trips = model, _scored_trips(model, scored)
        stage("Timing the hidden trips", 0)
        played = backtest(model, heard, trips)
        driving = 1000 * heard.travel_time_s.sum(dtype=float) / max(np.ptp(heard.time_ms), 1)
        trials.append(FleetTrial(size, driving, TripEstimates.of(played), _table_s(played)))
        stage("Timing the hidden trips", 1)

    trips = played.trips
    limits_s = _scaled(trips.paths.total(largest.free_flow_s[trips.paths.segment]), trips)
    span_ms = int(scored.time_ms[0]), int(scored.time_ms[-1])
    return FleetEvaluation(
        largest, trials[::-1], len(hidden), span_ms, trials[0].answers.error_s(limits_s)
    )


def _of_size(progress: Progress, size: int, stage: str, done: float) -> None:
    progress(f"{size:,} vehicles: {stage.lower()}", done)


def _scored_trips(model: Model, rows: Observations) -> Trips:
    traversals = Traversals.of(rows, model)
    usual_s = model.mean_at(traversals.rows.segment, traversals.slot)
    usable = ~traversals.stops(usual_s)
    trips = traversals.trips(model, usable, usual_s)
    trips = trips.take(trips.uncut())
    if len(trips) < LEAST_SCORED:
        trips = traversals.singly(usable)
    if len(trips) < LEAST_SCORED:
        raise InputError(
            f"The hidden vehicles leave {len(trips)} readings to score, and a fair result needs "
            f"{LEAST_SCORED}. Hold out more with --days, or give more history."
        )
    return trips.take(slice(None, None, 1 + len(trips) // _MOST_TRIPS))


def _table_s(played: Backtest) -> Floats:
    paths = played.trips.paths
    means_s = played.model.mean_at(paths.segment, paths.spread(played.slot))
    return _scaled(paths.total(means_s), played.trips)


def _scaled(sum_s: Floats, trips: Trips) -> Floats:
    """By the factor that is best on the scored trips themselves, which flatters a rival."""
    ratio = trips.duration_s / sum_s
    return np.asarray(sum_s * np.quantile(ratio, 0.5, weights=sum_s, method="inverted_cdf"))
