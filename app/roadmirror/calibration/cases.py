"""Chooses the cases of a backtest: what is predicted, when it is asked, and from which evidence."""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Ints
from roadmirror.calibration.backtest import asked_at
from roadmirror.calibration.scores import LEAST_SCORED
from roadmirror.calibration.traversals import Traversals, Trips
from roadmirror.engine.terms import MAX_HORIZON_MIN
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

LEAST_TRIPS = 200  # with fewer whole trips, a fleet teaches by single segments
# The shares of all segments that sensors are shown on in a slot, as far as the history has them.
COVERAGES = (0.1, 0.03, 0.2, 0.5)
_MOST_SHOWN = 0.8  # of the readings: some must be left to predict
_HOUR_MS = 3_600_000
# Each moment that is played costs a solve of the whole network.
_LEAST_MOMENTS, _MOST_MOMENTS, _MOST_SEGMENT_MOMENTS = 200, 4000, 100_000_000
_ENOUGH_HOPS = 2_400_000
_FORECAST_SHARES = 0.1, 0.5  # the shares of the vehicles' and the sensors' cases that are forecasts


class Round(NamedTuple):
    """One run through the history."""

    evidence: Observations  # in time order
    cases: Trips
    asked_ms: Ints  # by case: when it is predicted
    slots_ahead: Ints  # by case: how far ahead that forecast looks
    coverage: float | None = None  # set if the cases are sensors' readings

    def take(self, cases: Bools) -> "Round":
        chosen = self.cases.take(cases), self.asked_ms[cases], self.slots_ahead[cases]
        return Round(self.evidence, *chosen, self.coverage)


def plan_rounds(model: Model, trips: Trips, usable: Bools, effort: float) -> list[Round]:
    """The vehicles' cases with all the evidence, and the sensors' at several coverages.

    Each kind gets a share of the work by its share of the rows. The first round with enough
    cases is scored, so the kind with more rows comes first, and whole trips before their pieces.
    """
    traversals, rng = trips.traversals, np.random.default_rng(0)
    is_read, rounds = traversals.rows.vehicle == 0, []
    if (usable & ~is_read).any():
        cases = trips if len(trips) >= LEAST_TRIPS else traversals.singly(usable & ~is_read)
        ahead = _slots_ahead(model, len(cases), _FORECAST_SHARES[0], rng)
        whole = Round(traversals.in_time_order, cases, asked_at(cases, model.slot_ms, ahead), ahead)
        rounds.append(affordable(model, whole, effort * max(1 - is_read.mean(), 0.7), rng))
    for coverage in COVERAGES if is_read.any() else ():
        shown, reached = shown_readings(model, traversals, coverage, rng)
        cases = traversals.singly(usable & is_read)
        ahead = _slots_ahead(model, len(cases), _FORECAST_SHARES[1], rng)
        evidence = traversals.rows[shown | ~is_read]
        evidence = evidence[np.argsort(evidence.time_ms, kind="stable")]
        whole = Round(evidence, cases, asked_at(cases, model.slot_ms, ahead), ahead, reached)
        whole = whole.take(~shown[cases.first_row] | (ahead > 0))
        rounds.append(affordable(model, whole, effort * is_read.mean() / 3, rng))
    if len(trips) < LEAST_TRIPS and is_read.mean() > 0.5:
        rounds.sort(key=lambda each: each.coverage is None)
    return rounds


def shown_readings(
    model: Model, traversals: Traversals, coverage: float, rng: np.random.Generator
) -> tuple[Bools, float]:
    """Draw readings to cover that share of the sensors. Also returns the network's coverage."""
    is_read = traversals.rows.vehicle == 0
    slots, segments = (
        len(np.unique(by[is_read])) for by in (traversals.slot, traversals.rows.segment)
    )
    density = is_read.sum() / (slots * segments)
    share = min(coverage / density, _MOST_SHOWN)
    reached = share * density * segments / len(model.network)
    return is_read & (rng.random(len(is_read)) < share), round(float(reached), 4)


def affordable(model: Model, whole: Round, effort: float, rng: np.random.Generator) -> Round:
    """Thin a round to the cases that there is time to play.

    Whole hours are kept or left out, so that each solve starts warm from the one before.
    """
    most = np.clip(_MOST_SEGMENT_MOMENTS / len(model.network), _LEAST_MOMENTS, _MOST_MOMENTS)
    share = effort * min(
        most / max(len(np.unique(whole.asked_ms)), 1),
        _ENOUGH_HOPS / max(whole.cases.sizes.sum(), 1),
    )
    _, hour = np.unique(whole.asked_ms // _HOUR_MS, return_inverse=True)
    golden = (5**0.5 - 1) / 2  # spreads the hours evenly over days and times of day
    return whole.take((hour * golden + rng.random()) % 1 < share)


def _slots_ahead(model: Model, cases: int, share: float, rng: np.random.Generator) -> Ints:
    """Make that share of the cases forecasts, with more near horizons than far ones."""
    furthest = max(int(MAX_HORIZON_MIN / model.calendar.slot_min), 1)
    ahead = np.ceil(furthest * rng.random(cases) ** 1.5).astype(np.int64)
    return np.asarray(ahead * (rng.random(cases) < share))


def scored_cases(model: Model, rows: Observations) -> Trips:
    """The whole trips among some rows, without long stops. If they are too few, each row alone."""
    traversals = Traversals.of(rows, model)
    usual_s = model.mean_at(traversals.rows.segment, traversals.slot)
    usable = ~traversals.stops(usual_s)
    trips = traversals.trips(model, usable, usual_s)
    trips = trips.take(trips.uncut())
    return trips if len(trips) >= LEAST_SCORED else traversals.singly(usable)
