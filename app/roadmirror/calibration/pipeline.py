"""From a network and its history to a model, and to an honest score.

1. Fit the typical times to all days, and again without each fold of days.
2. Measure what witnesses share, each against the typical times that lack its day.
3. Play the history back, and learn the corrections from what that got wrong.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from roadmirror.arrays import Bools
from roadmirror.calibration.backtest import Backtest, backtest
from roadmirror.calibration.blank import blank_model, describe, slot_ms_of
from roadmirror.calibration.cases import LEAST_TRIPS, Round, plan_rounds
from roadmirror.calibration.corrections import error_correlation, fit_readout, fit_trip_correction
from roadmirror.calibration.days_off import unnamed_days_off
from roadmirror.calibration.detours import fit_detour, is_small_town, plan_again
from roadmirror.calibration.folds import Folds
from roadmirror.calibration.history import HistorySource, Progress, no_progress
from roadmirror.calibration.quantiles import TimedFitter, fit_shapes, measured_free_flow
from roadmirror.calibration.scores import LEAST_SCORED, Answers
from roadmirror.calibration.sharing import Sharing, usual_areas
from roadmirror.calibration.threads import in_threads, side_by_side
from roadmirror.calibration.traversals import Traversals, Trips
from roadmirror.calibration.typical import TypicalFitter
from roadmirror.engine.votes import as_votes
from roadmirror.ising.graph import IsingGraph
from roadmirror.model.calendar import DEFAULT_SLOT_MS, WEEKEND, Calendar
from roadmirror.model.model import Model
from roadmirror.model.trips import Detour, TripModel
from roadmirror.model.variation import Variation
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

_MOST_PLANNED = 5000  # trips whose best way is searched for, to learn the drivers' detours
_ROWS_AT_A_TIME = 50_000


def calibrate(
    network: Network,
    history: HistorySource | None,
    timezone: str,
    slot_ms: int | None = None,
    progress: Progress | None = None,
    weekend: tuple[int, ...] = WEEKEND,
    holidays: frozenset[int] = frozenset(),
    *,
    effort: float = 1.0,
) -> Model:
    """With no history, the model rests on speed limits and adjacency.

    The slot length is inferred from the history unless it is given. An ``effort`` below 1 plays
    that share of the usual backtest, for a quick start.
    """
    calendar = Calendar(timezone, slot_ms or DEFAULT_SLOT_MS, weekend, holidays)
    if history is None:
        return blank_model(network, calendar)
    progress = progress if progress and history.in_this_process else no_progress
    model = history.run(_Calibration(network, calendar, not slot_ms, effort, progress).run)
    return replace(model, network=network)


@dataclass(frozen=True, eq=False)
class _Calibration:
    """The work of ``calibrate``, which runs wherever the history lies.

    A history of millions of rows takes gigabytes, so each step lets go of what the next ones do not
    need. ``functools.partial`` in place of this class would hold on to the rows until the end.
    """

    network: Network
    calendar: Calendar
    infer_slot: bool
    effort: float
    progress: Progress

    def run(self, rows: Observations) -> Model:
        network, calendar, progress = self.network, self.calendar, self.progress
        if not len(rows):
            return blank_model(network, calendar)
        progress("Fitting typical times", 0)
        calendar = replace(calendar, slot_ms=slot_ms_of(rows)) if self.infer_slot else calendar
        # A day that ran like a day off is learnt as one, but does not join the model's holidays.
        days_off = unnamed_days_off(rows, calendar)
        blank = blank_model(network, replace(calendar, holidays=calendar.holidays | {*days_off}))
        traversals = Traversals.of(rows, blank)
        del rows
        folds = Folds.of(traversals)
        fitter = TypicalFitter.of(blank, traversals, ~folds.held_out)
        trips, usable = fitter.trips, ~fitter.stops
        history = describe(traversals, len(network)) | {
            "trips": len(trips),
            "stops": int(fitter.stops.sum()),
            "days_off": [date.fromordinal(day).isoformat() for day in days_off],
        }
        blank = replace(blank, summary=blank.summary | {"history": history})
        models = _fit_typical(blank, fitter, folds, progress)
        del fitter

        model, *by_fold = _with_sharing(models, traversals, usable, folds)
        score = None
        if folds.count and not model.learns_live:
            rounds = plan_rounds(model, trips, usable, self.effort)
            played, scored = _backtests(by_fold, rounds, folds, progress)
            del rounds
            traversals.forget_orders()
            progress("Learning the corrections", 0)
            model, score = self._corrected(model, by_fold, played, scored, trips, folds)
            progress("Learning the corrections", 1)
        parameters = {
            "ignorance": model.means.ignorance,
            "usual_range": model.variation.usual_range,
            "error_correlation": model.variation.error_correlation,
        }
        found = {"edges": len(model.graph.edges), "held_out": score, "parameters": parameters}
        return replace(model, calendar=calendar, summary=model.summary | found)

    def _corrected(
        self,
        model: Model,
        by_fold: list[Model],
        played: list["_Played"],
        scored: "_Scored | None",
        trips: Trips,
        folds: Folds,
    ) -> tuple[Model, dict[str, Any] | None]:
        """The model with what the backtests teach, and its score on the held-out days."""
        lessons = [played, [each for each in played if not each.held_out]]
        learnt, blind = in_threads(partial(_learn, model), lessons)
        score = None
        if scored:
            score = Answers.of(replace(scored.backtest, model=blind(by_fold[-1]))).summary()
            score |= {} if scored.coverage is None else {"coverage": scored.coverage}
        model = learnt(model)
        if model.trips and model.trips.correction:
            detour = _detour(list(map(learnt, by_fold)), trips, folds, self.effort)
            model = model.varied(trips=replace(model.trips, detour=detour))
        return model, score


def _fit_typical(
    blank: Model, fitter: TypicalFitter, folds: Folds, progress: Progress
) -> list[Model]:
    """A model of all the rows, and then one without each fold."""
    timed, has_trips = TimedFitter(blank, fitter.traversals), len(fitter.trips) >= LEAST_TRIPS
    has_fleet = has_trips or (fitter.traversals.rows.vehicle != 0).mean() > 0.1

    def fit(without: int) -> Model:
        rows = folds.fold != without
        means, turns, factors = fitter.fit(rows)
        trips = TripModel(factors) if has_trips else None
        learnt_turns = turns if has_fleet else None
        return blank.varied(
            means=means, profiles=timed.fit(rows), learnt_turns=learnt_turns, trips=trips
        )

    models = []
    for model in in_threads(fit, range(-1, folds.count)):
        models.append(model)
        progress("Fitting typical times", len(models) / (1 + folds.count))
    return models


def _with_sharing(
    models: list[Model], traversals: Traversals, usable: Bools, folds: Folds
) -> list[Model]:
    """Give those models their shapes, their variation and their graphs."""
    whole = models[0]
    used = (traversals.counts & folds.fair & usable)[traversals.by_segment]
    order = traversals.by_segment[used]
    by_row: list[np.ndarray] = [*vars(traversals.rows).values(), folds.fold]
    *columns, fold = in_threads(methodcaller("take", order), by_row)
    rows = Observations(*columns)
    del order
    traversals.forget_orders()

    def out_of_fold(column: str) -> np.ndarray:
        values = np.empty(len(rows), np.float32)

        def fill(job: tuple[int, Model]) -> None:
            own = np.flatnonzero(fold == job[0])
            for some in np.array_split(own, 1 + len(own) // _ROWS_AT_A_TIME):
                values[some] = as_votes(job[1], rows[some])[column]

        list(in_threads(fill, list(enumerate(models[1:] or models))))
        return values

    # A timed segment starts from a shape of zeros, so that its ratios are to its median.
    shape = np.where(whole.profiles.row[:, None] < 0, whole.profiles.shape, 0)
    models = [model.varied(profiles=replace(model.profiles, shape=shape)) for model in models]
    shape = fit_shapes(whole, rows.segment, np.log(rows.travel_time_s) - out_of_fold("log_usual"))
    models = [model.varied(profiles=replace(model.profiles, shape=shape)) for model in models]
    sharing = Sharing(whole, rows, out_of_fold("score"), fold)

    def measure_variation() -> Variation:
        if whole.learns_live:
            return sharing.variation()
        unseen = [(model, fold == number) for number, model in enumerate(models[1:] or models)]
        return usual_areas(sharing.variation(), unseen, rows)

    def build_graphs() -> list[IsingGraph]:
        _ = folds.count and traversals.in_time_order  # The backtest needs it, and a core is free.
        return [sharing.graph(without) for without in range(-1, folds.count)]

    variation, graphs = side_by_side(measure_variation, build_graphs)
    free_flow_s = measured_free_flow(models[0])
    return [
        model.varied(variation=variation, graph=graph, free_flow_s=free_flow_s)
        for model, graph in zip(models, graphs, strict=True)
    ]


class _Job(NamedTuple):
    """Some cases to play back, on a model that was fitted without their days."""

    model: Model
    round: Round
    teaches_trips: bool = False
    held_out: bool = False


class _Played(NamedTuple):
    """A backtest of one fold, and what it may be used for."""

    backtest: Backtest
    teaches_trips: bool
    held_out: bool


class _Scored(NamedTuple):
    """The backtest of the held-out cases, and the sensors' coverage if the cases are readings."""

    backtest: Backtest
    coverage: float | None


def _backtests(
    by_fold: list[Model], rounds: Sequence[Round], folds: Folds, progress: Progress
) -> tuple[list[_Played], _Scored | None]:
    """Play each round's cases on the models that were fitted without their days."""
    jobs: list[_Job] = []
    for each in rounds:
        for number, unseen in enumerate(by_fold):
            own, is_last = each.cases.lie_in(folds.fold == number), number == folds.count - 1
            exact = folds.exact[each.cases.first_row] & (each.cases.sizes > 1)
            for cases, teaches_trips in (
                (exact, True),
                (folds.fair[each.cases.first_row] & ~exact, False),
            ):
                if (own & cases).any():
                    held_out = is_last and bool(folds.held_out.any())
                    jobs.append(_Job(unseen, each.take(own & cases), teaches_trips, held_out))
    scored = _scored_round(rounds, folds.held_out)
    every = [*jobs, _Job(by_fold[-1], scored)] if scored else jobs
    tests = _play(every, progress)
    played = [
        _Played(test, job.teaches_trips, job.held_out)
        for job, test in zip(jobs, tests, strict=False)
    ]
    return played, scored and _Scored(tests[-1], scored.coverage)


def _play(jobs: Sequence[_Job], progress: Progress) -> list[Backtest]:
    """Each job's backtest. Those with most solves go first, so that the threads end together."""
    hops = sum(int(job.round.cases.sizes.sum()) for job in jobs)
    advance = _counter(progress, "Backtesting on the history", hops)

    def play(job: _Job) -> Backtest:
        return backtest(job.model, job.round.evidence, job.round.cases, job.round.asked_ms, advance)

    order = np.argsort([len(np.unique(job.round.asked_ms)) for job in jobs])[::-1]
    tests = list(in_threads(play, [jobs[at] for at in order]))
    return [tests[at] for at in np.argsort(order)]


def _learn(model: Model, played: Sequence[_Played]) -> Callable[[Model], Model]:
    """Returns a function that gives any fold's model the corrections that these cases teach."""
    readout = fit_readout([each.backtest for each in played])
    tests = [
        replace(each.backtest, model=each.backtest.model.varied(readout=readout)) for each in played
    ]
    correlation = error_correlation(tests, model.variation.error_correlation)
    variation = replace(model.variation, error_correlation=correlation)
    of_trips = [test for test, each in zip(tests, played, strict=True) if each.teaches_trips]
    correction = None
    if sum(len(test.trips) for test in of_trips) >= LEAST_TRIPS:
        correction = fit_trip_correction(model.varied(variation=variation), of_trips)

    def taught(other: Model) -> Model:
        trips = other.trips and replace(other.trips, correction=correction)
        return other.varied(readout=readout, variation=variation, trips=trips)

    return taught


def _scored_round(rounds: Sequence[Round], held_out: Bools) -> Round | None:
    """The held-out cases of the first round that has enough of them to be scored.

    The pieces of a longer trace are not scored, since they vary more than a trip does.
    """
    for each in rounds:
        whole = each.cases.uncut() | (each.cases.sizes == 1)
        scored = each.take(each.cases.lie_in(held_out) & whole & (each.slots_ahead == 0))
        if len(scored.cases) >= LEAST_SCORED:
            return scored
    return None


def _detour(by_fold: list[Model], trips: Trips, folds: Folds, effort: float) -> Detour | None:
    """Learn how much longer drivers take than the best way between their trips' ends."""
    cruising = trips.from_cruising
    trips = trips.take(trips.direct(by_fold[0]) if cruising else trips.uncut())
    trips = trips.take(slice(None, None, 1 + int(len(trips) / (effort * _MOST_PLANNED))))
    jobs = [(model, trips.within(folds.fold == number)) for number, model in enumerate(by_fold)]
    planned = list(in_threads(lambda job: plan_again(*job), [job for job in jobs if len(job[1])]))
    if not planned:
        return None
    return fit_detour(planned, from_cruising=cruising, in_small_town=is_small_town(by_fold[0]))


def _counter(progress: Progress, stage: str, total: int) -> Callable[[int], None]:
    """A function that adds to the work done, and reports it as a share of the total."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress(stage, done / max(total, 1))

    return advance
