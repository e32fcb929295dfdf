"""Scores two models on the same observations, to tell whether one should replace the other."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.fleet.backtest import backtest
from roadmirror.calibration.fleet.scores import LEAST_SCORED, TripEstimates
from roadmirror.calibration.fleet.traversals import Traversals, Trips
from roadmirror.engine.engine import Engine
from roadmirror.model.model import Model
from roadmirror.network.correspondence import counterparts
from roadmirror.observations.batch import Observations

_MOST_SLOTS = 200
_MOST_TRIPS = 4000
_SHOWN_SHARE = 0.2  # of the readings that name no vehicle


class Comparison(NamedTuple):
    """Mean absolute errors, on whole trips if the observations make up enough, else on readings."""

    first_s: float
    second_s: float
    doubt_s: float  # the standard error of their difference
    cases: int
    whole_trips: bool


def compare(first: Model, second: Model, rows: Observations, from_ms: int) -> Comparison | None:
    """Score on the rows from ``from_ms`` on; earlier ones are evidence only. None if too few.

    The rows are on the first model's network, and count only where the second has the same road.
    A model that was calibrated on the scored rows has an unfair lead.
    """
    in_second = counterparts(first.network, second.network)
    rows = rows[in_second[rows.segment] >= 0]
    rows = rows[np.argsort(rows.time_ms, kind="stable")]
    voted = rows.vehicle != 0
    if not (rows.time_ms >= from_ms).any():
        return None
    whole_trips = False
    if voted.mean() > 0.5:
        errors, whole_trips = _on_trips(first, second, in_second, rows[voted], from_ms)
    else:
        rows = rows[~voted]
        theirs = replace(rows, segment=in_second[rows.segment])
        slot_ms = max(first.slot_ms, second.slot_ms)
        errors = [
            _on_readings(*pair, from_ms, slot_ms) for pair in ((first, rows), (second, theirs))
        ]
    if (cases := len(errors[0])) < LEAST_SCORED:
        return None
    doubt_s = float(np.std(errors[0] - errors[1]) / np.sqrt(cases))
    return Comparison(float(errors[0].mean()), float(errors[1].mean()), doubt_s, cases, whole_trips)


def _on_trips(
    first: Model, second: Model, in_second: Ints, rows: Observations, from_ms: int
) -> tuple[list[Floats], bool]:
    ours = Traversals.of(rows, first)
    usual_s = first.mean_at(ours.rows.segment, ours.slot)
    usable = ~ours.stops(usual_s) & (ours.rows.time_ms >= from_ms)
    trips = ours.trips(first, usable, usual_s)
    trips = trips.take(trips.uncut())
    whole_trips = len(trips) >= LEAST_SCORED
    trips = trips if whole_trips else ours.singly(usable)
    trips = trips.take(_in_some_slots(trips.depart_ms // first.slot_ms))
    trips = trips.take(slice(None, None, 1 + len(trips) // _MOST_TRIPS))
    if len(trips) < LEAST_SCORED:
        return [np.empty(0)] * 2, whole_trips

    segment = in_second[ours.rows.segment]
    turn = np.where(ours.turn < 0, -1, second.turns.rows(segment, np.roll(segment, -1)))
    theirs = replace(ours, rows=replace(ours.rows, segment=segment), turn=turn)
    errors: list[Floats] = []
    for model, traversals, evidence in (
        (first, ours, rows),
        (second, theirs, replace(rows, segment=in_second[rows.segment])),
    ):
        same = Trips(traversals, trips.first_row, trips.sizes)
        answers = TripEstimates.of(backtest(model, evidence, same))
        errors.append(abs(answers.median_s - answers.duration_s))
    return errors, whole_trips


def _on_readings(model: Model, rows: Observations, from_ms: int, slot_ms: int) -> Floats:
    shown = np.random.default_rng(0).random(len(rows)) < _SHOWN_SHARE
    scored = rows[~shown & (rows.time_ms >= from_ms)]
    scored = scored[_in_some_slots(scored.time_ms // slot_ms)]
    engine, slot, errors = Engine(model, late_window_ms=0), scored.time_ms // slot_ms, [np.empty(0)]
    engine.add(rows[shown])
    for this in np.unique(slot).tolist():
        said_s, own = (
            engine.cycle((this + 1) * slot_ms - 1).at().travel_time_s,
            scored[slot == this],
        )
        errors.append(abs(said_s[own.segment] - own.travel_time_s))
    return np.concatenate(errors)


def _in_some_slots(slot: Ints) -> Ints:
    slots = np.unique(slot)
    return np.flatnonzero(np.isin(slot, slots[:: 1 + len(slots) // _MOST_SLOTS]))
