"""From the evidence to a median, a mean and an interval.

An estimate is the typical log time, plus the area's base, plus a weighted sum of terms. Each term
fades to zero with silence, so no weight can keep a silent road from its typical time. A perceptron
corrects the weights and the interval. Without one, or far from what it has seen, the default
weights stand.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.cores import on_cores, runs_of
from roadmirror.engine.terms import (
    BASE,
    DOUBT,
    JAM_TIME,
    JAM_TRUST,
    LEAST_SHIFT,
    LOG_ODDS,
    LOG_ODDS_90,
    LOWER,
    MOST_SHIFT,
    REACH_DOWN,
    REACH_UP,
    READING,
    SEEN,
    TYPICAL_TIME,
    USUAL_MEAN,
    WIDER,
    Asked,
    Inputs,
    Known,
    describe,
)
from roadmirror.model.model import Model
from roadmirror.model.perceptron import NO_LAYERS, Layers, forward, in_blocks
from roadmirror.model.readout_layout import DEFAULT_WEIGHTS, MOST_WEIGHT, TERMS
from roadmirror.vector_math import aligned_rows, exp

SOURCES = ("observed", "inferred", "typical")
OBSERVED, INFERRED, TYPICAL = range(3)

_f32 = np.float32
_Z_90 = _f32(1.28)
_HALF_TRUSTED_BASE = _f32(0.25)  # At this base, the perceptron's outputs count half.
_MOST_STRETCH = _f32(4)  # the log of the factor by which the perceptron can scale an interval
_MOST_WIDENING = _f32(1.5)  # of each half of an interval, in log time
# A segment is typical while evidence moves neither its log-odds nor its log time by this much.
_FELT_LOG_ODDS, _FELT_LOG_TIME = _f32(0.02), _f32(0.005)
_FLOAT_COLUMNS = 8  # of ``Estimates``
_BLOCK = 496  # The temporaries of so many segments stay in the cache.
_ON_ONE_CORE = 9_000  # segments


class Estimates(NamedTuple):
    """float32 columns for some segments."""

    low_s: Floats
    travel_time_s: Floats
    high_s: Floats
    typical_s: Floats
    mean_s: Floats
    factor: Floats  # ``mean_s`` over the usual mean
    belief: Floats  # the chance of being slower than usual
    doubt: Floats  # in log time: the error that comes of an unknown road or an unusual day
    source: Ints  # int8, into SOURCES


def estimate(model: Model, known: Known, segments: Ints, slots: ArrayLike) -> Estimates:
    """Estimate any number of segments, all in one slot or each in a slot of its own."""
    asked, size = Asked.of(model, segments, slots), len(segments)
    columns, source = np.empty((_FLOAT_COLUMNS, size), np.float32), np.empty(size, np.int8)

    def fill(run: slice) -> None:
        if model.paper:
            inputs = Inputs(*describe(known, asked, run.start, run.stop))
            *floats, source[run] = read_out(model, inputs, asked.segment[run])
            columns[:, run] = floats
        else:
            _estimate(known, _layers(model), asked, run.start, run.stop, columns, source)

    if size > _ON_ONE_CORE:
        on_cores(fill, runs_of(size, _ON_ONE_CORE))
    else:
        fill(slice(0, size))
    return Estimates._make([*columns, source])


def read_out(model: Model, inputs: Inputs, segments: Ints) -> Estimates:
    """Decode the inputs of some segments. A model of the paper's method uses the paper's rule."""
    if model.paper:
        facts = inputs.facts
        low, median, high = model.paper.points(model.knots(segments, 0), facts[LOG_ODDS])
        shift = median - facts[TYPICAL_TIME]
        moves = np.array([shift, shift, median - low, high - median]).clip([[-99], [-99], [0], [0]])
        parts = [_publish(facts, moves.astype(np.float32))]
    else:
        blocks = map(Inputs, *map(in_blocks, inputs))
        parts = [_publish(each.facts, _learnt_moves(_layers(model), each)) for each in blocks]
    columns, source = map(np.hstack, zip(*parts, strict=True))
    return Estimates._make([*columns, source])


def _layers(model: Model) -> Layers:
    return model.readout.layers if model.readout else NO_LAYERS


@kernel
def _estimate(
    known: Known, layers: Layers, asked: Asked, start: int, stop: int, columns: Floats, source: Ints
) -> None:
    """Estimate the rows of ``asked`` from ``start`` up to ``stop``, a block at a time.

    It writes the floats of ``Estimates`` to ``columns``, ``(8, asked)``, and fills ``source``.
    """
    for first in range(start, stop, _BLOCK):
        end = min(first + _BLOCK, stop)
        terms, context, facts = describe(known, asked, first, end)
        floats, sources = _publish(facts, _learnt_moves(layers, Inputs(terms, context, facts)))
        for column in range(_FLOAT_COLUMNS):
            _copy(floats[column], columns[column, first:end])
        _copy(sources, source[first:end])


@borrowing
def _copy(values: np.ndarray, out: np.ndarray) -> None:
    """Copy ``values`` to ``out``, much faster than Numba's assignment to a slice would."""
    for at in range(len(values)):
        out[at] = values[at]


@kernel
def _learnt_moves(layers: Layers, inputs: Inputs) -> Floats:
    """Run the perceptron, fade its outputs on an unusual day, and return what ``weigh`` gives."""
    outputs, base = forward(layers, inputs.context), inputs.facts[BASE]
    trust = _f32(1) / (_f32(1) + base * base / (_HALF_TRUSTED_BASE * _HALF_TRUSTED_BASE))
    for row in range(len(outputs)):
        values = outputs[row]
        for at in range(len(values)):
            values[at] *= trust[at]
    return weigh(inputs, outputs)


@kernel
def weigh(inputs: Inputs, outputs: Floats) -> Floats:
    """Sum the weighted terms into the *moves*, ``(4, segments)`` in log time.

    Their rows are the median's shift, the mean's shift, and the interval's reach down and up.
    ``outputs`` are the perceptron's, ``(OUTPUTS, segments)``, or empty if there is none. Each loop
    is short and runs along a row, so that it uses vector instructions.
    """
    terms, _, facts = inputs
    moves = np.zeros((4, terms.shape[1]), np.float32)
    for head in range(2):  # the median with the reach down, and then the mean with the reach up
        shift, reach, own_reach = moves[head], moves[2 + head], facts[REACH_DOWN + head]
        for term in range(TERMS):
            default, values = DEFAULT_WEIGHTS[head, term], terms[term]
            for at in range(len(shift)):
                shift[at] += default * values[at]
            if len(outputs):
                learnt = outputs[head * TERMS + term]
                for at in range(len(shift)):
                    shift[at] += MOST_WEIGHT * learnt[at] / (_f32(1) + abs(learnt[at])) * values[at]
        least, most = facts[LEAST_SHIFT], facts[MOST_SHIFT]
        for at in range(len(shift)):
            shift[at], reach[at] = min(max(shift[at], least[at]), most[at]), own_reach[at]
        if len(outputs):
            stretch = outputs[2 * TERMS + head]
            for at in range(len(shift)):
                stretched = reach[at] * exp(min(max(stretch[at], -_MOST_STRETCH), _MOST_STRETCH))
                reach[at] = min(stretched, reach[at] + _MOST_WIDENING)
        doubt, wider, lower = facts[DOUBT], facts[WIDER], facts[LOWER]
        for at in range(len(shift)):
            shift[at] = wider[at] * shift[at] - (lower[at] if head == 0 else _f32(0))
            reach[at] = np.sqrt((wider[at] * reach[at]) ** 2 + (_Z_90 * doubt[at]) ** 2)
    return moves


@kernel
def _publish(facts: Floats, moves: Floats) -> tuple[Floats, Ints]:
    """Turn the facts and ``weigh``'s moves into ``Estimates``: ``(8, segments)``, and sources.

    A sensor's reading, or a jam that several vehicles agree on, overrides the weighted terms.
    """
    size, zero = facts.shape[1], _f32(0)
    columns, source = aligned_rows(_FLOAT_COLUMNS, size), np.empty(size, np.int8)
    low, median, high, typical = columns[0], columns[1], columns[2], columns[3]
    mean, factor, belief, doubt = columns[4], columns[5], columns[6], columns[7]
    base, trust, jam, reading = facts[BASE], facts[JAM_TRUST], facts[JAM_TIME], facts[READING]
    usual_median, usual_mean, log_odds = facts[TYPICAL_TIME], facts[USUAL_MEAN], facts[LOG_ODDS]
    middle, pushed = np.empty(size, np.float32), np.empty(size, np.float32)
    # The time that several vehicles agree on is both the median and the mean. Each loop writes
    # few rows, since only such a loop is compiled to vector instructions.
    for at in range(size):
        weighed = usual_median[at] + moves[0, at]
        pushed[at] = base[at] + trust[at] * max(jam[at] - weighed, zero)
        middle[at] = weighed + pushed[at]
    for at in range(size):
        weighed = usual_mean[at] + moves[1, at]
        average = base[at] + weighed + trust[at] * max(jam[at] - weighed, zero)
        average = average if np.isnan(reading[at]) else reading[at]
        mean[at], factor[at] = exp(average), exp(average - usual_mean[at])
    for at in range(size):
        median[at] = exp(middle[at] if np.isnan(reading[at]) else reading[at])
        typical[at] = exp(usual_median[at])
    for at in range(size):
        low[at] = min(exp(middle[at] - moves[2, at]), median[at])
        high[at] = max(exp(middle[at] + moves[3, at]), median[at])
    for at in range(size):
        pushed[at] = log_odds[at] + LOG_ODDS_90 * pushed[at] / facts[REACH_UP, at]
        belief[at] = _f32(1) / (_f32(1) + exp(-min(max(pushed[at], _f32(-60)), _f32(60))))
    for at in range(size):
        is_seen = (not np.isnan(reading[at])) | (facts[SEEN, at] > 0)
        is_felt = abs(pushed[at]) > _FELT_LOG_ODDS
        is_felt |= abs(middle[at] - usual_median[at]) > _FELT_LOG_TIME
        source[at] = OBSERVED if is_seen else INFERRED if is_felt else TYPICAL
    _copy(facts[DOUBT], doubt)
    return columns, source
