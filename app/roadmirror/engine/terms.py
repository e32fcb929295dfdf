"""Turns the evidence into the readout's inputs, for some segments now or in a later slot.

``model/readout_layout.py`` names the terms and the context. The *facts* are the further numbers
that the readout needs, and that no perceptron reads.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel, prefetch
from roadmirror.engine.spreading import Evidence
from roadmirror.engine.tallies import HOURS_FADE_MIN, JAM_FADE_MIN, own_base, widening
from roadmirror.model import readout_layout as row
from roadmirror.model.means import log_means_at
from roadmirror.model.model import Model
from roadmirror.model.profiles import (
    FASTEST,
    HIGH,
    LOW,
    MEDIAN,
    SLOWEST,
    knots_at,
    quantile_of,
    read_only,
    score_of,
)
from roadmirror.model.variation import CITY, DISTRICT, SENSOR, VEHICLE
from roadmirror.vector_math import exp, log

MAX_HORIZON_MIN = 60
LOG_ODDS_90 = np.float32(np.log(9))

# The rows of ``Inputs.facts``. Times are logs, with the level and without the base.
(
    TYPICAL_TIME,  # the profile's median
    USUAL_MEAN,
    BASE,  # the log factor of an unusual day
    WIDER,  # the factor by which the base widens the profile
    LOWER,  # how far that puts the median below where the base alone would
    REACH_DOWN,  # from the profile's median to its 10% point
    REACH_UP,  # and to its 90% point
    LEAST_SHIFT,  # the weighted terms stay between these two
    MOST_SHIFT,
    LOG_ODDS,  # of the spin
    JAM_TIME,  # the time that several vehicles agree on
    JAM_TRUST,  # how far that time counts, from 0 to 1
    READING,  # as read, so with the base; NaN unless a sensor's reading stands in this slot
    DOUBT,  # the standard error that ignorance and an unusual day add
    SEEN,  # 1 if enough vehicles were seen in this slot to tell of them
) = range(15)
FACTS = SEEN + 1

_f32 = np.float32
_LEAST_REACH = _f32(0.01)  # of an interval, in log time
_LEAST_RATIO = _f32(0.01)
_REACH_A_VEHICLE = _f32(np.log(1.2))  # how far each vehicle off the usual time can move a road
_BASE_FADE_MIN, _AREA_FADE_MIN, _LAST_FADE_MIN = _f32(180), _f32(80), _f32(30)
_EDGES_AHEAD = 32  # Neighbours lie anywhere in memory, so their tallies are prefetched.
_BASE_DOUBT = _f32(0.3)  # the standard error of a base, as a share of it


class Inputs(NamedTuple):
    """Each array has a column for each segment."""

    terms: Floats  # (TERMS, segments)
    context: Floats  # (CONTEXT, segments)
    facts: Floats  # (FACTS, segments)


class Known(NamedTuple):
    """The model's and the evidence's arrays, as a kernel takes them.

    ``Evidence``, ``Nest`` and the tallies' ``Setting`` give the shapes of those of the same names.
    """

    slot: int
    slot_min: float
    tallies: np.ndarray
    incoming: Floats
    level: Floats
    votes: Ints
    base: Floats
    scatter: Floats
    ordinary: Floats
    district: Ints
    first: Ints  # the neighbours of segment s are the rows from first[s] to first[s + 1]
    neighbour: Ints
    coupling: Floats
    shape: Floats
    timed_row: Ints
    spread: Floats
    noise: Floats
    fade_min: float
    free_flow_s: Floats
    visits: Ints
    ignorance: float
    mean_table: Ints  # ``Means.table``
    knot_table: Ints  # ``Profiles.table``

    @classmethod
    def of(cls, model: Model, evidence: Evidence) -> "Known":
        graph, variation = model.neighbours, model.variation
        return cls(
            slot=evidence.slot,
            slot_min=model.calendar.slot_min,
            tallies=evidence.tallies,
            incoming=evidence.incoming,
            level=evidence.level,
            votes=evidence.votes,
            base=evidence.nest.base,
            scatter=evidence.nest.scatter,
            ordinary=evidence.nest.ordinary,
            district=model.areas.district,
            first=graph.indptr,
            neighbour=graph.indices,
            coupling=graph.data,
            shape=model.profiles.shape,
            spread=model.profiles.spread,
            timed_row=model.profiles.row,
            noise=variation.noise,
            fade_min=variation.fade_min,
            free_flow_s=model.free_flow_s,
            visits=model.visits,
            ignorance=model.means.ignorance,
            mean_table=read_only(model.means.table),
            knot_table=read_only(model.profiles.table),
        )


class Asked(NamedTuple):
    """Some segments, and the slot in which each is wanted. Each column is ``(segments,)``."""

    segment: Ints  # int32
    slot: Ints  # int32
    phase: Ints  # This and the period are the calendar's, for that slot.
    period: Floats

    @classmethod
    def of(cls, model: Model, segments: Ints, slots: ArrayLike) -> "Asked":
        """``slots`` is one slot, or one for each segment."""
        size, calendar = len(segments), model.calendar
        return cls(
            np.array(segments, np.int32),
            np.full(size, slots, np.int32),
            np.full(size, calendar.phases(slots), np.int32),
            np.full(size, calendar.periods(slots), np.float32),
        )


def inputs_at(model: Model, evidence: Evidence, segments: Ints, slots: ArrayLike) -> Inputs:
    """What the evidence says of segments in one slot, or in one for each, from its own on."""
    asked = Asked.of(model, segments, slots)
    return Inputs(*describe(Known.of(model, evidence), asked, 0, len(segments)))


@kernel
def describe(known: Known, asked: Asked, start: int, stop: int) -> tuple[Floats, Floats, Floats]:
    """Make the three arrays of ``Inputs``, for the rows of ``asked`` from ``start`` up to ``stop``.

    A forecast is made as the present is, with all the evidence faded further.
    """
    segments, slots = asked.segment[start:stop], asked.slot[start:stop]
    log_means = log_means_at(known.mean_table, segments, asked.period[start:stop])
    phases = asked.phase[start:stop]
    knots = knots_at(known.shape, known.timed_row, known.knot_table, segments, phases, log_means)
    size = len(segments)
    context, facts = np.empty((row.CONTEXT, size), np.float32), np.empty((FACTS, size), np.float32)
    heard = np.empty((size, 4), np.float32)
    _hear_neighbours(known, segments, heard)
    _fill(known, segments, slots, knots, log_means, heard, context, facts)
    terms = context[: row.TERMS].copy()
    for name in range(row.OVER_FREE_FLOW + 1):  # linear up to about 7%, and logarithmic beyond
        values = context[name]
        for at in range(size):
            compressed = log(_f32(1) + _f32(15) * abs(values[at]))
            values[at] = compressed if values[at] > 0 else -compressed
    for name in range(row.LOG_DOWN, row.CONTEXT):
        values = context[name]
        for at in range(size):
            values[at] = log(values[at])
    return terms, context, facts


@borrowing
def _fill(
    known: Known,
    segments: Ints,
    slots: Ints,
    knots: Floats,
    log_means: Floats,
    heard: Floats,
    out: Floats,
    facts: Floats,
) -> None:
    """Fill ``facts``, and fill ``out`` with the context before any of it is compressed.

    Those two have a column for each of ``segments``, and the other arrays have a row for each.
    ``knots`` and ``log_means`` are in log seconds, and ``heard`` is from ``_hear_neighbours``.
    """
    one, zero = _f32(1), _f32(0)
    slot, lead_min = -1, zero
    left = hours_left = base_left = area_left = jam_left = one
    for at in range(len(segments)):
        segment = np.uint32(segments[at])  # Unsigned indices spare the check for negative ones.
        if slots[at] != slot:  # Work out what share of each kind of evidence is left by then.
            slot, lead_min = slots[at], _f32((slots[at] - known.slot) * known.slot_min)
            left = _faded(lead_min / _f32(known.fade_min))
            hours_left, jam_left = (
                _faded(lead_min / HOURS_FADE_MIN),
                _faded(lead_min / JAM_FADE_MIN),
            )
            base_left, area_left = (
                _faded((lead_min / _BASE_FADE_MIN) ** 2),
                _faded(lead_min / _AREA_FADE_MIN),
            )
        own, district = known.tallies[segment], known.district[segment]
        support, nearby = heard[at, 0] * left, heard[at, 1] * left
        nearby_hours, unusual = heard[at, 2], heard[at, 3]

        # The profile's reach from its median, the spin's log-odds, and the newest witness.
        typical, log_mean = knots[at, MEDIAN], log_means[at]
        fastest, slowest = knots[at, FASTEST] - typical, knots[at, SLOWEST] - typical
        down, up = typical - knots[at, LOW] + _LEAST_REACH, knots[at, HIGH] - typical + _LEAST_REACH
        pin, incoming = own["pin"] * left, known.incoming[segment] * left
        log_odds = pin * own["score"] + (one - own["pin"]) * (incoming + own["drift"] * hours_left)
        recency = last = last_score = zero
        if own["last_slot"] > known.slot - known.base.shape[1]:
            recency = _faded(_f32((slot - own["last_slot"]) * known.slot_min) / _LAST_FADE_MIN)
            last = own["last_log_time"] - typical
            last_score = score_of(knots, at, own["last_log_time"])
        believed = quantile_of(knots, at, log_odds) - typical
        noise = known.noise[segment, SENSOR if known.timed_row[segment] >= 0 else VEHICLE]

        out[row.BELIEF, at] = believed
        out[row.BELIEF_SCALED, at] = log_odds * (down + up) / (LOG_ODDS_90 + LOG_ODDS_90)
        out[row.BELIEF_DOUBLED, at] = (
            quantile_of(knots, at, log_odds + log_odds) - typical - believed
        )
        out[row.MESSAGES, at] = quantile_of(knots, at, incoming) - typical
        out[row.OWN_TIME, at] = pin * (own["log_time"] - typical)
        out[row.OWN_DELAY, at] = own_delay = log(max(one + pin * own["delay"], _LEAST_RATIO))
        out[row.HOURS_DELAY, at] = own["hours_pin"] * hours_left * own["hours_delay"]
        out[row.LAST_TIME, at] = recency * last
        out[row.LAST_EXCESS, at] = recency * own["last_excess"]
        out[row.NEARBY_EXCESS, at], out[row.NEARBY_HOURS, at] = nearby, nearby_hours * hours_left
        out[row.BEYOND, at] = _beyond(
            recency * (last - slowest), nearby - slowest * support, support
        )
        out[row.SETTLED, at] = pin * (typical - log_mean) / (one + noise)
        out[row.CITY_DELAY, at] = known.ordinary[district, CITY] * area_left
        out[row.DISTRICT_DELAY, at] = known.ordinary[district, DISTRICT] * area_left
        out[row.OVER_FREE_FLOW, at] = typical - log(_f32(known.free_flow_s[segment]))
        out[row.PIN, at], out[row.HOURS_PIN, at] = pin, own["hours_pin"] * hours_left
        out[row.RECENCY, at], out[row.LAST_SCORE, at] = recency, recency * last_score
        out[row.OWN_SCORE, at], out[row.LOG_ODDS, at] = pin * own["score"], log_odds
        out[row.INCOMING, at], out[row.SUPPORT, at] = incoming, support
        out[row.ROOT_LEAD_MIN, at] = np.sqrt(min(lead_min, _f32(MAX_HORIZON_MIN)))
        out[row.LOG_DOWN, at], out[row.LOG_UP, at] = down, up
        out[row.LOG_FASTEST, at] = _LEAST_REACH - fastest
        out[row.LOG_SLOWEST, at], out[row.LOG_NOISE, at] = _LEAST_REACH + slowest, noise

        level = known.level[segment]
        base = own_base(known.base[district, 0], known.timed_row[segment]) * base_left
        facts[TYPICAL_TIME, at], facts[USUAL_MEAN, at] = typical + level, log_mean + level
        facts[BASE, at], facts[REACH_DOWN, at], facts[REACH_UP, at] = base, down, up
        facts[WIDER, at], facts[LOWER, at] = widening(
            known.scatter[district, 0] * base_left, known.spread[segment]
        )
        # The terms reach no further than the profile and the readings do, nor than the number of
        # vehicles allows.
        limit, felt = _REACH_A_VEHICLE * unusual, nearby / max(support, _f32(0.2))
        last *= min(_f32(5) * recency, one)
        facts[LEAST_SHIFT, at] = max(min(fastest, typical - log_mean, last, felt), -limit)
        facts[MOST_SHIFT, at] = min(max(slowest, last, felt, own_delay), limit)
        facts[LOG_ODDS, at], facts[JAM_TRUST, at] = log_odds, own["jam_trust"] * jam_left
        facts[JAM_TIME, at] = typical - known.shape[segment, MEDIAN] + level + own["jam"]
        facts[READING, at] = own["reading"] if slot == known.slot else np.nan
        ignorance = _f32(known.ignorance**2 * 2) / _f32(
            2 + known.visits[segment] + known.votes[segment]
        )
        facts[DOUBT, at] = np.sqrt(ignorance + (_BASE_DOUBT * base) ** 2)
        facts[SEEN, at] = own["shared_slot"] == slot


@borrowing
def _faded(exponent: np.float32) -> np.float32:
    """exp(-exponent), stopped short of the denormal numbers, which are slow to compute with."""
    return exp(-min(exponent, _f32(20)))


@borrowing
def _hear_neighbours(known: Known, segments: Ints, heard: Floats) -> None:
    """Write a row of ``heard`` for each segment, from the tallies of its neighbours in the graph.

    The first three columns are sums with the couplings as weights: of the neighbours' pins, of
    their newest witnesses' excess, and of their delays over hours. The fourth is the greatest
    number of unusual witnesses on the segment or on any neighbour, and at least 1.
    """
    last_edge = len(known.neighbour) - 1
    for at, segment in enumerate(segments):
        support = excess = hours = _f32(0)
        unusual = max(known.tallies[segment]["unusual"], _f32(1))
        for edge in range(known.first[segment], known.first[segment + 1]):
            prefetch(known.tallies, known.neighbour[min(edge + _EDGES_AHEAD, last_edge)])
            other, coupling = known.tallies[known.neighbour[edge]], known.coupling[edge]
            support += coupling * other["pin"]
            excess += coupling * other["pin"] * other["last_excess"]
            hours += coupling * other["hours_pin"] * other["hours_delay"]
            unusual = max(unusual, other["unusual"])
        heard[at, 0], heard[at, 1], heard[at, 2], heard[at, 3] = support, excess, hours, unusual


@borrowing
def _beyond(own: np.float32, nearby: np.float32, support: np.float32) -> np.float32:
    """The log time by which witnesses show a segment to be slower than its slowest knot, or 0.

    ``own`` is how far its newest witness lay beyond that knot. ``nearby`` is the same of its
    neighbours, as a weighted sum whose weights add up to ``support``.

    This counts before any learning, since a history without jams can teach nothing about them. A
    lone witness may be a vehicle that stopped, so it counts in full only if neighbours agree.
    """
    own, nearby = max(own, _f32(0)), max(nearby, _f32(0))
    agreed = min(own, nearby / max(support, _f32(0.05)))
    return _f32(
        max(_f32(0.25) * own + _f32(0.75) * agreed, nearby / max(_f32(1), support + support))
    )
