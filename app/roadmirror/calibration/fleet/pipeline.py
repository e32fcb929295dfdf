"""From a fleet's history to all that a model knows of it, and to an honest score.

The last days are held out. The others are dealt into folds, and a day's trips meet typical times
that were fitted without its fold; otherwise live evidence would look useless, and intervals narrow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.fleet.backtest import Backtest, backtest
from roadmirror.calibration.fleet.days_off import unnamed_days_off
from roadmirror.calibration.fleet.detours import fit_detour, plan_again
from roadmirror.calibration.fleet.residuals import Residuals
from roadmirror.calibration.fleet.scores import LEAST_SCORED, TripEstimates
from roadmirror.calibration.fleet.traversals import Traversals, Trips
from roadmirror.calibration.fleet.trip_fitting import Examples, fit_weights, train
from roadmirror.calibration.fleet.typical import Typical, TypicalFitter
from roadmirror.calibration.history import Progress
from roadmirror.calibration.threads import in_threads
from roadmirror.ising.graph import IsingGraph
from roadmirror.model.calendar import PERIODS
from roadmirror.model.delays import WEIGHTS_ALL_DAY
from roadmirror.model.model import Model
from roadmirror.model.trips import TripFactors, TripModel
from roadmirror.observations.batch import Observations

_MOST_FOLDS = 4
_HELD_OUT_SHARE = 0.08  # of the rows, at least
_LEAST_KNOWN_SHARE, _LEAST_FAIR_SHARE = 0.15, 0.3
_MOST_IN_A_DAY = 0.6  # of the rows, if the other days are to stand in for that day
_LEAST_TRIPS = 200
_MOST_TRIPS, _MOST_PLANNED = 200_000, 5000
# Each slot that is played costs a solve of the whole network.
_MOST_SLOTS, _LEAST_SLOTS, _MOST_SEGMENT_SLOTS = 5000, 200, 180_000_000
_ENOUGH_PLAYED_TRIPS = 60_000


@dataclass(frozen=True, eq=False)
class _Fold:
    rows: Bools
    typical: Typical  # fitted without those rows


def calibrate_fleet(
    blank: Model,
    pairs: Ints,
    graph: IsingGraph | None,
    effort: float,
    progress: Progress,
    observations: Observations,
) -> Model:
    """Teach a model with no history. Its graph is chosen from ``pairs``, unless one is given."""
    progress("Fitting typical times", 0)
    observations = observations[observations.vehicle != 0]
    days_off, calendar = unnamed_days_off(observations, blank.calendar), blank.calendar
    blank = replace(blank, calendar=replace(calendar, holidays=calendar.holidays | {*days_off}))
    traversals = Traversals.of(observations, blank)
    del observations
    held_out = _held_out(traversals.day)
    fitter = TypicalFitter.of(blank, traversals, ~held_out)
    whole, folds = _fit_folds(fitter, held_out, progress)

    fair = _fairly_foretold(traversals, folds, held_out)
    can_backtest = fair[~held_out].mean() >= _LEAST_FAIR_SHARE
    if not can_backtest:  # The days are too few or too unlike to be timed from each other.
        folds, fair = [_Fold(np.ones_like(fair), whole)], np.ones_like(fair)

    due_s = np.empty(len(traversals), np.float32)
    for fold in folds:
        periods = blank.calendar.periods(traversals.slot[fold.rows])
        due_s[fold.rows] = fold.typical.means.at(traversals.rows.segment[fold.rows], periods)
    used = traversals.counts & fair & ~fitter.stops & ~held_out
    residuals = Residuals.of(blank, traversals, due_s, used)
    delays, learnt_graph = residuals.sharing(pairs)
    found = {
        **_count_vehicles(traversals.rows),
        "fleet_hours": round(int(np.ptp(traversals.rows.time_ms)) / 3_600_000, 1),
        "trips": len(fitter.trips),
        "stops": int(fitter.stops.sum()),
        "days_off": [date.fromordinal(day).isoformat() for day in days_off],
    }
    model = replace(
        blank,
        profiles=residuals.shapes(),
        graph=graph or learnt_graph,
        learnt_delays=delays,
        summary={"history": found, "held_out": None},
    )
    del residuals, due_s
    model = _with(model, whole)
    if model.learns_live:
        return replace(model, learnt_delays=replace(delays, weights=WEIGHTS_ALL_DAY))
    if not can_backtest:
        return model
    return _learn_from_trips(model, whole.factors, fitter, folds, held_out, effort, progress)


def _count_vehicles(rows: Observations) -> dict[str, int]:
    first = np.flatnonzero(np.diff(rows.vehicle, prepend=0))
    least, most = (end.reduceat(rows.segment, first) for end in (np.minimum, np.maximum))
    unmoving = (least == most) & (np.diff(first, append=len(rows)) >= 50)
    return {"vehicles": len(first), "unmoving_vehicles": int(unmoving.sum())}


def _held_out(day: Ints) -> Bools:
    """The rows of the last days, if enough are left to learn from."""
    first = day.min()
    counts = np.bincount(day - first)
    cut = np.flatnonzero(counts[::-1].cumsum()[::-1] >= _HELD_OUT_SHARE * len(day))[-1]
    return np.asarray((day >= first + cut) & _can_be_folded(counts[:cut]))


def _can_be_folded(rows_by_day: Ints) -> bool:
    """A few hours say little of a whole day, and trips would learn to make up for that."""
    return bool(0 < rows_by_day.max(initial=0) <= _MOST_IN_A_DAY * rows_by_day.sum())


def _fit_folds(
    fitter: TypicalFitter, held_out: Bools, progress: Progress
) -> tuple[Typical, list[_Fold]]:
    """The fit to all days, and the folds with the held-out days last. One day is its own fold."""
    day = fitter.traversals.day - fitter.traversals.day.min()
    rows_by_day = np.bincount(day[~held_out], minlength=day.max() + 1)
    number = np.cumsum(rows_by_day > 0) - 1
    count = min(number.max() + 1, _MOST_FOLDS) if _can_be_folded(rows_by_day) else 1
    rows = [(number[day] % count == fold) & ~held_out for fold in range(count)]
    rows += [held_out] if held_out.any() else []
    everything, fitted = np.ones(len(day), np.bool_), []
    wanted = [everything, *(~own & ~held_out for own in rows if count > 1)]
    for typical in in_threads(fitter.fit, wanted):
        fitted.append(typical)
        progress("Fitting typical times", len(fitted) / len(wanted))
    return fitted[0], list(map(_Fold, rows, fitted[1:] or fitted))


def _with(model: Model, typical: Typical) -> Model:
    return replace(model, means=typical.means, learnt_turns=typical.turns)


def _learn_from_trips(
    model: Model,
    factors: TripFactors,
    fitter: TypicalFitter,
    folds: list[_Fold],
    held_out: Bools,
    effort: float,
    progress: Progress,
) -> Model:
    rng, traversals = np.random.default_rng(0), fitter.traversals
    fair = _fairly_foretold(traversals, folds, held_out)
    has_trips = (fair & ~held_out)[fitter.trips.first_row].sum() >= _LEAST_TRIPS
    trips = fitter.trips if has_trips else traversals.singly(~fitter.stops)
    trips = trips.take((fair | held_out)[trips.first_row])
    trips = trips.take(np.sort(rng.permutation(len(trips))[:_MOST_TRIPS]))
    live = _in_played_slots(model, trips, effort, rng)
    evidence = traversals.rows[np.argsort(traversals.rows.time_ms)]
    live &= trips.uncut() | ~held_out[trips.first_row]  # the score is on whole trips
    advance = _counter(progress, "Backtesting on the history", int(live.sum()))

    def play(fold: _Fold) -> tuple[Backtest, TripFactors]:
        own = trips.take(live).within(fold.rows)
        return backtest(_with(model, fold.typical), evidence, own, advance), fold.typical.factors

    played = list(in_threads(play, folds))
    earlier = len(folds) - int(held_out.any())
    weights = fit_weights(played[:earlier])
    model = replace(model, learnt_delays=replace(model.delays, weights=weights))

    # The trips of the other slots teach what a trip takes when no vehicle has any news.
    examples = []
    for fold, (some, own) in zip(folds, played, strict=True) if has_trips else ():
        calm = Backtest.calm(some.model, trips.take(~live).within(fold.rows))
        for part, news in ((some, weights), (calm, None)):
            examples.append(Examples.of(part, own, news).take(fair[part.trips.first_row]))

    progress("Learning whole trips", 0)
    summary: dict[str, Any] = model.summary
    if held_out.any() and len(played[-1][0].trips) >= LEAST_SCORED:
        last, own = played[-1]
        blind = train(Examples.concat(examples[: 2 * earlier]), own, rng) if has_trips else None
        last = replace(last, model=replace(last.model, learnt_delays=model.delays, trips=blind))
        summary = summary | {"held_out": TripEstimates.of(last).summary()}
    if has_trips:
        progress("Learning whole trips", 0.5)
        learnt = train(Examples.concat(examples), factors, rng)
        model = replace(model, trips=_with_detour(model, learnt, trips, folds, effort))
    progress("Learning whole trips", 1)
    return replace(model, summary=summary)


def _fairly_foretold(traversals: Traversals, folds: list[_Fold], held_out: Bools) -> Bools:
    """The rows whose hour and type of day the other folds know too.

    The only Saturday of a history meets typical times that know no Saturday. Its trips would teach
    a correction that the final typical times, which do know it, have already made.
    """
    hour = traversals.period // 2
    in_all, learnt_from = (np.bincount(h, minlength=PERIODS // 2) for h in (hour, hour[~held_out]))
    fair = np.empty(len(hour), np.bool_)
    for fold in folds:
        own = np.bincount(hour[fold.rows & ~held_out], minlength=PERIODS // 2)
        fair[fold.rows] = (learnt_from - own >= _LEAST_KNOWN_SHARE * in_all)[hour[fold.rows]]
    return fair


def _with_detour(
    model: Model, learnt: TripModel, trips: Trips, folds: list[_Fold], effort: float
) -> TripModel:
    cruising = trips.from_cruising
    trips = trips.take(trips.direct(model) if cruising else trips.uncut())
    trips = trips.take(slice(None, None, 1 + int(len(trips) / (effort * _MOST_PLANNED))))

    def plan(fold: _Fold) -> Floats:
        unseen = replace(learnt, factors=fold.typical.factors)
        return plan_again(
            replace(_with(model, fold.typical), trips=unseen), trips.within(fold.rows)
        )

    folds = [fold for fold in folds if len(trips.within(fold.rows))]
    if not folds:
        return learnt
    return replace(learnt, detour=fit_detour([*in_threads(plan, folds)], from_cruising=cruising))


def _in_played_slots(model: Model, trips: Trips, effort: float, rng: np.random.Generator) -> Bools:
    """As many slots as can be afforded, in runs of an hour so that each solve starts warm."""
    slot = trips.depart_ms // model.slot_ms
    most = effort * np.clip(_MOST_SEGMENT_SLOTS / len(model.network), _LEAST_SLOTS, _MOST_SLOTS)
    share = min(
        most / max(len(np.unique(slot)), 1), effort * _ENOUGH_PLAYED_TRIPS / max(len(trips), 1)
    )
    _, hour = np.unique(trips.depart_ms // 3_600_000, return_inverse=True)
    golden = (5**0.5 - 1) / 2  # spreads the hours evenly over days and times of day
    return np.asarray((hour * golden + rng.random()) % 1 < share)


def _counter(progress: Progress, stage: str, total: int) -> Callable[[int], None]:
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(stage, done / max(total, 1))

    return advance
