"""Learns from the cases of a backtest: the readout, how errors add up, and the trip correction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.calibration.backtest import Backtest, hop_seconds
from roadmirror.calibration.training import train
from roadmirror.compiled import kernel
from roadmirror.engine.readout import weigh
from roadmirror.engine.terms import BASE, TYPICAL_TIME, USUAL_MEAN, Inputs
from roadmirror.model.model import Model
from roadmirror.model.perceptron import Perceptron, in_blocks
from roadmirror.model.readout_layout import MOST_WEIGHT, OUTPUTS, PIN, SUPPORT, TERMS
from roadmirror.routing.trip_features import TripSums, trip_features
from roadmirror.routing.trip_times import trip_points

_LEAST_HOPS, _MOST_HOPS = 2000, 1_500_000
_LEAST_MOVED = 100  # hops on which a term was not about zero, for its weight to be learnt
_DECAY_CASES = 2000  # With this many cases the readout's weight decay is 1.
_DECAY_TRIPS = 15_000  # With this many trips the weight decay is 1, and with fewer it is more.
_DAYS_TO_TRUST = 7  # From fewer days, the correction of a trip's median counts only in proportion.
_TERM_WEIGHT_COST = np.float32(0.002)  # keeps a weight at its default where the history is silent
_LEAST_STEPS, _MOST_STEPS = 500, 4000
_PRIOR_PAIRS = 100  # what an assumed correlation is worth, in pairs of hops
# One hop in so many, and one trip in so many, is shown to the perceptrons with no live evidence.
_SILENT_ONE_IN, _CALM_ONE_IN = 16, 4
_HIDDEN_UNITS = 32, 16
_LEAST_REFITTED_TRIPS = 1000
_REFIT_RIDGE_S = 1500.0  # A step of 1 in an output must save about this much error in all.
_HUBER_S, _HUBER_ROUNDS = 20.0, 10


def fit_readout(played: Sequence[Backtest]) -> Perceptron | None:
    """Train the readout's perceptron, or return None if the cases are too few to teach it."""
    hops = sum(len(each.trips.rows) for each in played)
    if hops < _LEAST_HOPS:
        return None
    learnt = _train_on_hops(played, slice(None, None, 1 + hops // _MOST_HOPS))
    trips = [each for each in played if each.model.trips and (each.trips.sizes > 1).any()]
    if sum(len(each.trips) for each in trips) >= _LEAST_REFITTED_TRIPS:
        last = learnt.biases[-1].copy()
        last[TERMS : 2 * TERMS, 0] += _steps_for_trips(learnt, trips)
        return replace(learnt, biases=(*learnt.biases[:-1], last))
    return learnt


def _train_on_hops(played: Sequence[Backtest], some: slice) -> Perceptron:
    """Train the readout on what ``some`` of each backtest's hops took."""
    context = _by_case([[each.inputs.context] for each in played], some)
    by_case = _by_case([[each.inputs.terms, each.inputs.facts] for each in played], some)
    seconds = np.concatenate([hop_seconds(each)[some] for each in played])
    terms, facts = by_case[:, :TERMS].T, by_case[:, TERMS:].T
    # A backtest seldom meets total silence, which a quiet night or a trip of tomorrow does.
    terms[:, ::_SILENT_ONE_IN] = context[::_SILENT_ONE_IN, :TERMS] = 0
    context[::_SILENT_ONE_IN, PIN : SUPPORT + 1] = 0
    usual_s = np.exp(facts[USUAL_MEAN] + facts[BASE])
    # Most trips escape the rare long waits, so the mean is fitted to capped times, scaled back.
    capped_s = np.minimum(seconds, 3 * usual_s + 10)
    ratio = capped_s / usual_s * (usual_s.sum() / capped_s.sum())
    excess = np.log(seconds) - facts[TYPICAL_TIME] - facts[BASE]
    truth = np.column_stack([excess, ratio, np.sqrt(usual_s / usual_s.mean())]).astype(np.float32)

    def slopes(cases: Ints, outputs: Floats) -> Floats:
        table = np.ascontiguousarray(by_case.take(cases, axis=0).T)
        batch = Inputs(table[:TERMS], table[:0], table[TERMS:])
        return _readout_slopes(batch, outputs, weigh(batch, outputs), truth.take(cases, axis=0))

    batches = len(truth) // 512
    steps = int(np.clip(4 * batches, min(_LEAST_STEPS, 30 * batches), _MOST_STEPS))
    decay = float(np.clip(_DECAY_CASES / sum(len(each.trips) for each in played), 0.1, 4))
    sizes = (*_HIDDEN_UNITS, OUTPUTS)
    learnt = train(context, sizes, slopes, steps=steps, batch=512, weight_decay=decay)
    # A term that the history hardly ever moved keeps its default weight.
    moved = np.sum([(abs(block) > 0.02).sum(axis=1) for block in in_blocks(terms)], axis=0)
    unseen = np.flatnonzero(np.tile(moved < _LEAST_MOVED, 2))
    learnt.weights[-1][unseen] = learnt.biases[-1][unseen] = 0
    return learnt


def _by_case(groups: Sequence[Sequence[Floats]], some: slice) -> Floats:
    """One table with a row for ``some`` of the hops of each group in turn.

    A group's arrays are ``(columns, hops)``, and give their columns side by side.
    """
    size = sum(len(group[0].T[some]) for group in groups)
    table, first = np.empty((size, sum(map(len, groups[0]))), np.float32), 0
    for group in groups:
        for blocks in zip(*(in_blocks(array[:, some]) for array in group), strict=True):
            rows = np.vstack(blocks).T
            table[first : first + len(rows)], first = rows, first + len(rows)
    return table


def _steps_for_trips(readout: Perceptron, played: Sequence[Backtest]) -> Floats:
    """A Gauss-Newton step for each term's output in the mean, ``(TERMS,)``, fitted to whole trips.

    A hop's time is mostly noise, which cancels along a trip. So what is best for single hops gives
    too little weight to the terms that agree along a road. The loss is a Huber error in seconds.
    """
    slopes, errors_s = [], []
    for each in played:
        model, paths = each.model.varied(readout=readout), each.trips.paths
        assert model.trips
        hops_s = replace(each, model=model).estimates().mean_s
        hops_s *= paths.turn_factors(model.turns) * paths.trip_factors(model.trips.factors)
        outputs = (readout(block)[TERMS : 2 * TERMS] for block in in_blocks(each.inputs.context))
        by_hop = np.hstack([MOST_WEIGHT / (1 + abs(block)) ** 2 for block in outputs])
        by_hop *= each.inputs.terms
        by_hop *= hops_s
        # The last column is a scale for all trips, which the trip correction will see to.
        slopes.append(np.column_stack([paths.total(row) for row in (*by_hop, hops_s)]))
        errors_s.append(each.trips.duration_s - paths.total(hops_s))
    slope, error_s = np.vstack(slopes).astype(np.float64), np.concatenate(errors_s)
    steps: Floats = np.zeros(TERMS + 1)
    ridge = _REFIT_RIDGE_S * np.eye(TERMS + 1)
    for _ in range(_HUBER_ROUNDS):
        weighted = slope.T / np.maximum(abs(error_s - slope @ steps), _HUBER_S)
        steps = np.linalg.solve(weighted @ slope + ridge, weighted @ error_s)
    return steps[:TERMS].astype(np.float32)


@kernel
def _readout_slopes(inputs: Inputs, outputs: Floats, moves: Floats, truth: Floats) -> Floats:
    """The slope of the loss at each of the perceptron's outputs, ``(OUTPUTS, cases)``.

    The loss adds the median's absolute error, the mean's Poisson deviance and the pinball losses
    of the interval's ends. ``truth`` is ``(cases, 3)``: the log time less the typical one, the
    ratio to the usual mean, and the case's weight in the mean's loss.
    """
    slopes = np.empty_like(outputs)
    for case in range(len(truth)):
        excess, ratio, size = truth[case, 0], truth[case, 1], truth[case, 2]
        error = moves[0, case] - excess
        pulls = (
            float(np.sign(np.float64(error))),
            2 * size * min(max(np.exp(moves[1, case]) - ratio, -3), 3),
        )
        for head in range(2):
            for term in range(TERMS):
                output = outputs[head * TERMS + term, case]
                softness = 1 / (1 + abs(output))
                pull = (
                    pulls[head] * inputs.terms[term, case] + _TERM_WEIGHT_COST * output * softness
                )
                slopes[head * TERMS + term, case] = pull * MOST_WEIGHT * softness**2
        slopes[2 * TERMS, case] = 0.1 * (0.1 - (error > moves[2, case]))
        slopes[2 * TERMS + 1, case] = 0.1 * (0.1 - (-error > moves[3, case]))
    return slopes


def error_correlation(
    played: Sequence[Backtest], assumed: tuple[float, float]
) -> tuple[float, float]:
    """How the errors of two hops go together: of consecutive segments, and of distant ones.

    Two hops are compared if one vehicle drove them in one trip, or sensors read them in one slot.
    """
    sums = np.zeros((2, 3))
    for each in played:
        said, trips, paths = each.estimates(), each.trips, each.trips.paths
        error = ((hop_seconds(each) - said.mean_s) / (said.high_s - said.low_s + 1e-6)).clip(
            -1.5, 1.5
        )
        group = paths.spread(np.where(trips.vehicle, -1 - np.arange(len(trips)), each.slot))
        keys = (group.astype(np.int64) << 32) + paths.segment
        order, rng = np.argsort(keys), np.random.default_rng(0)
        hops = rng.integers(len(keys), size=min(len(keys), 100_000))
        # One partner is a segment that can follow, and the other is any of the group.
        following = each.model.turns.onward(paths.segment[hops], rng)
        next_hop = order[
            np.searchsorted(keys[order][:-1], keys[hops] - paths.segment[hops] + following)
        ]
        first, end = (
            np.searchsorted(group[order], group[hops], side) for side in ("left", "right")
        )
        any_hop = order[rng.integers(first, end)]
        is_next = (paths.segment[next_hop] == following) & (group[next_hop] == group[hops])
        is_far = abs(any_hop - hops) > np.where(group[hops] < 0, 10, 0)
        for row, (other, valid) in enumerate(((next_hop, is_next), (any_hop, is_far))):
            one, two = (error[rows[valid]] - error.mean() for rows in (hops, other))
            sums[row] += len(one), one @ two, (one @ one + two @ two) / 2
    count, products, squares = sums.T
    measured = products / np.maximum(squares, 1e-9)
    adjacent, distant = (count * measured + _PRIOR_PAIRS * np.array(assumed)) / (
        count + _PRIOR_PAIRS
    )
    return round(float(max(adjacent, distant, 0)), 3), round(float(max(distant, 0)), 3)


def fit_trip_correction(model: Model, played: Sequence[Backtest]) -> Perceptron:
    """Train the perceptron that corrects a whole trip's median and interval.

    The loss is the median's Huber error in seconds, plus the pinball losses of the interval's ends.
    """
    live, calm = (TripSums.concat(sums) for sums in zip(*(p.sums() for p in played), strict=True))
    # Some trips teach what a trip takes with no news, as when it is asked for days ahead.
    is_calm = np.arange(len(live.sums)) % _CALM_ONE_IN == 0
    trips = live._replace(sums=np.where(is_calm[:, None], calm.sums, live.sums))
    slot, duration_s, uncut = map(
        np.concatenate,
        zip(*((p.slot, p.trips.duration_s, p.trips.uncut()) for p in played), strict=True),
    )
    features = trip_features(trips, model.calendar.periods(slot))
    features[-1] = ~uncut
    mean_s, correlation = duration_s.mean(), model.variation.error_correlation

    def slopes(cases: Ints, outputs: Floats) -> Floats:
        sums, truth_s = trips.sums.take(cases, axis=0), duration_s[cases]
        low, median, high = trip_points(sums, correlation, True, outputs)
        pull = np.clip((median - truth_s) / (0.3 * (high - low) + 1e-6), -1, 1) * median / mean_s
        ends = 0.6 * (0.1 - np.array([truth_s < low, truth_s > high])) * uncut[cases]
        return np.vstack([pull * (1 - np.tanh(outputs[0]) ** 2), ends])

    steps, decay = np.clip(20 * len(slot) // 256, 200, 3000), min(_DECAY_TRIPS / len(slot), 10.0)
    by_case = np.array(features.T, np.float32, order="C")
    learnt = train(
        by_case, (*_HIDDEN_UNITS, 3), slopes, steps=steps, batch=256, weight_decay=decay, members=3
    )
    # However many trips a few days have, much of what they teach of the median is their own luck.
    share = min(len(np.unique(model.calendar.days(slot))) / _DAYS_TO_TRUST, 1)
    learnt.weights[-1][0] *= share
    learnt.biases[-1][0] *= share
    return learnt
