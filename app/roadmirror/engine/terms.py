"""Turns the evidence into the readout's inputs, for some segments now or in a later slot.

``model/readout_layout.py`` names the terms and the context. The *facts* are the further numbers
that the readout needs, and that no perceptron reads.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.engine.spreading import Evidence
from roadmirror.engine.tallies import HOURS_FADE_MIN, JAM_FADE_MIN, Tallies, own_base, widening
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
from roadmirror.vector_math import aligned_rows, exp, log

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

_f32, _u32 = np.float32, np.uint32
_LEAST_REACH = _f32(0.01)  # of an interval, in log time
_HALF_OVER_LOG_ODDS_90 = _f32(0.5 / LOG_ODDS_90)
_LEAST_RATIO = _f32(0.01)
_REACH_A_VEHICLE = _f32(np.log(1.2))  # how far each vehicle off the usual time can move a road
_BASE_FADE_MIN, _AREA_FADE_MIN, _LAST_FADE_MIN = _f32(180), _f32(80), _f32(30)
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
    tallies: Tallies
    incoming: Floats
    level: Floats
    votes: Ints
    base: Floats
    scatter: Floats
    ordinary: Floats
    district: Ints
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
        variation = model.variation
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
    """Some segments, and the slot in which each is wanted."""

    segment: Ints  # (segments,), int32
    slot: Ints  # the same
    first_slot: int
    phase: Ints  # This and the period are the calendar's, for each slot from the first on.
    period: Floats

    @classmethod
    def of(cls, model: Model, segments: Ints, slots: ArrayLike) -> "Asked":
        """``slots`` is one slot, or one for each segment."""
        both = np.empty((2, len(segments)), np.int32)
        both[0], both[1] = segments, slots
        first, last = _span(both[1])
        return cls(both[0], both[1], first, *model.calendar.run(first, last))


@kernel
def _span(slots: Ints) -> tuple[int, int]:
    """The first and the last of some slots, or zeros if there are none."""
    return (int(slots.min()), int(slots.max())) if len(slots) else (0, 0)


class _Left(NamedTuple):
    """How far ahead a slot lies, and then the share of each kind of evidence that is left in it."""

    lead_min: np.float32
    root_lead_min: np.float32
    minutes: np.float32
    hours: np.float32
    base: np.float32
    area: np.float32
    jam: np.float32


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
    phases, periods = np.empty_like(slots), np.empty(len(slots), np.float32)
    for at, slot in enumerate(slots):
        step = _u32(slot - asked.first_slot)
        phases[at], periods[at] = asked.phase[step], asked.period[step]
    log_means = log_means_at(known.mean_table, segments, periods)
    knots = knots_at(known.shape, known.timed_row, known.knot_table, segments, phases, log_means)
    size = len(segments)
    context, facts = aligned_rows(row.CONTEXT, size), aligned_rows(FACTS, size)
    context.fill(0)
    facts.fill(0)
    facts[READING].fill(np.nan)
    _fill(known, segments, slots, knots, log_means, context, facts)
    over_free_flow, typical = context[row.OVER_FREE_FLOW], knots[:, MEDIAN]
    for at in range(size):  # So far it holds the free-flow seconds.
        over_free_flow[at] = typical[at] - log(over_free_flow[at])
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
    out: Floats,
    facts: Floats,
) -> None:
    """Fill ``facts``, and fill ``out`` with the context before any of it is compressed.

    Those two start blank, with a column for each of ``segments``. The other arrays have a row for
    each. ``knots`` and ``log_means`` are in log seconds.
    """
    slot, left = known.slot, _left_after(known, known.slot)
    for at in range(len(segments)):
        segment = _u32(segments[at])  # Unsigned indices spare the check for negative ones.
        if slots[at] != slot:
            slot, left = slots[at], _left_after(known, slots[at])

        # The profile's reach from its median.
        typical, log_mean = knots[at, MEDIAN], log_means[at]
        fastest, slowest = knots[at, FASTEST] - typical, knots[at, SLOWEST] - typical
        down, up = typical - knots[at, LOW] + _LEAST_REACH, knots[at, HIGH] - typical + _LEAST_REACH
        noise = known.noise[segment, SENSOR if known.timed_row[segment] >= 0 else VEHICLE]
        out[row.LOG_DOWN, at] = facts[REACH_DOWN, at] = down
        out[row.LOG_UP, at] = facts[REACH_UP, at] = up
        out[row.LOG_FASTEST, at] = _LEAST_REACH - fastest
        out[row.LOG_SLOWEST, at], out[row.LOG_NOISE, at] = _LEAST_REACH + slowest, noise
        out[row.OVER_FREE_FLOW, at] = known.free_flow_s[segment]
        out[row.ROOT_LEAD_MIN, at] = left.root_lead_min

        # The segment's level, and the delays of its district and city.
        level, district = known.level[segment], _u32(known.district[segment])
        base = own_base(known.base[district, 0], known.timed_row[segment]) * left.base
        out[row.CITY_DELAY, at] = known.ordinary[district, CITY] * left.area
        out[row.DISTRICT_DELAY, at] = known.ordinary[district, DISTRICT] * left.area
        facts[TYPICAL_TIME, at], facts[USUAL_MEAN, at] = typical + level, log_mean + level
        facts[WIDER, at], facts[LOWER, at] = widening(
            known.scatter[district, 0] * left.base, known.spread[segment]
        )
        witnesses = _f32(2 + known.visits[segment] + known.votes[segment])
        ignorance = _f32(known.ignorance**2 * 2) / witnesses
        facts[BASE, at], facts[DOUBT, at] = base, np.sqrt(ignorance + (_BASE_DOUBT * base) ** 2)

        # Its spin. Most segments have no votes on or beside them, and hear only the messages.
        out[row.INCOMING, at] = log_odds = known.incoming[segment] * left.minutes
        out[row.MESSAGES, at] = believed = quantile_of(knots, at, log_odds) - typical
        least, most, unusual = min(fastest, typical - log_mean, _f32(0)), slowest, _f32(1)
        if known.tallies.row[segment] > 0:
            own = known.tallies.pool[_u32(known.tallies.row[segment])]
            log_odds, quickest, worst = _fill_votes(known, own, left, knots, at, log_odds, out)
            believed = quantile_of(knots, at, log_odds) - typical
            least, most, unusual = min(least, quickest), max(most, worst), own["most_unusual"]
            out[row.SETTLED, at] = out[row.PIN, at] * (typical - log_mean) / (_f32(1) + noise)
            facts[JAM_TRUST, at] = own["jam_trust"] * left.jam
            facts[JAM_TIME, at] = typical - known.shape[segment, MEDIAN] + level + own["jam"]
            facts[READING, at] = own["reading"] if slot == known.slot else np.nan
            facts[SEEN, at] = own["shared_slot"] == slot
        out[row.LOG_ODDS, at] = facts[LOG_ODDS, at] = log_odds
        out[row.BELIEF, at], doubled = believed, quantile_of(knots, at, log_odds + log_odds)
        out[row.BELIEF_SCALED, at] = log_odds * (down + up) * _HALF_OVER_LOG_ODDS_90
        out[row.BELIEF_DOUBLED, at] = doubled - typical - believed
        # The terms reach no further than the profile and the readings do, nor than the number of
        # vehicles allows.
        facts[LEAST_SHIFT, at] = max(least, -_REACH_A_VEHICLE * unusual)
        facts[MOST_SHIFT, at] = min(most, _REACH_A_VEHICLE * unusual)


@borrowing
def _fill_votes(
    known: Known, own: Any, left: _Left, knots: Floats, at: int, incoming: np.float32, out: Floats
) -> tuple[np.float32, np.float32, np.float32]:
    """Write what a segment's ``TALLY`` says to column ``at`` of the context.

    Returns its spin's log-odds, and the least and the greatest shift that the votes bear out.
    """
    one, typical = _f32(1), knots[at, MEDIAN]
    pin, hours_pin = own["pin"] * left.minutes, own["hours_pin"] * left.hours
    support, nearby = own["support"] * left.minutes, own["nearby_excess"] * left.minutes
    recency = last = last_score = _f32(0)
    if own["last_slot"] > known.slot - known.base.shape[1]:
        age_min = left.lead_min + _f32((known.slot - own["last_slot"]) * known.slot_min)
        recency, last = _faded(age_min / _LAST_FADE_MIN), own["last_log_time"] - typical
        last_score = score_of(knots, at, own["last_log_time"])
    own_delay = log(max(one + pin * own["delay"], _LEAST_RATIO))
    slowest = knots[at, SLOWEST] - typical

    out[row.OWN_TIME, at], out[row.OWN_DELAY, at] = pin * (own["log_time"] - typical), own_delay
    out[row.HOURS_DELAY, at] = hours_pin * own["hours_delay"]
    out[row.LAST_TIME, at], out[row.LAST_EXCESS, at] = recency * last, recency * own["last_excess"]
    out[row.NEARBY_EXCESS, at], out[row.NEARBY_HOURS, at] = nearby, own["nearby_hours"] * left.hours
    out[row.BEYOND, at] = _beyond(recency * (last - slowest), nearby - slowest * support, support)
    out[row.PIN, at], out[row.HOURS_PIN, at] = pin, hours_pin
    out[row.RECENCY, at], out[row.LAST_SCORE, at] = recency, recency * last_score
    out[row.OWN_SCORE, at], out[row.SUPPORT, at] = pin * own["score"], support

    log_odds = pin * own["score"] + (one - own["pin"]) * (incoming + own["drift"] * left.hours)
    last, felt = last * min(_f32(5) * recency, one), nearby / max(support, _f32(0.2))
    return log_odds, min(last, felt), max(last, felt, own_delay)


@borrowing
def _left_after(known: Known, slot: int) -> _Left:
    """How much of each kind of the present evidence still counts in a later slot."""
    lead_min = _f32((slot - known.slot) * known.slot_min)
    return _Left(
        lead_min,
        np.sqrt(min(lead_min, _f32(MAX_HORIZON_MIN))),
        _faded(lead_min / _f32(known.fade_min)),
        _faded(lead_min / HOURS_FADE_MIN),
        _faded((lead_min / _BASE_FADE_MIN) ** 2),
        _faded(lead_min / _AREA_FADE_MIN),
        _faded(lead_min / JAM_FADE_MIN),
    )


@borrowing
def _faded(exponent: np.float32) -> np.float32:
    """exp(-exponent), stopped short of the denormal numbers, which are slow to compute with."""
    return exp(-min(exponent, _f32(20)))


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
