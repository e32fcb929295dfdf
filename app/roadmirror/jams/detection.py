"""Finding the stretches that are slower than usual in one snapshot.

The predicted times say where a stretch runs. It is a jam if the next vehicles are likely to find it
slow, and if enough witnesses have. That chance is a logistic regression, fitted on held-out days of
a taxi fleet's history to what other taxis met in the next quarter of an hour. A long queue is
listed at a lower chance than a mild delay, since more is lost by missing it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.votes import Votes
from roadmirror.jams.jam import Kind
from roadmirror.jams.witnesses import Witnesses
from roadmirror.model.calendar import MINUTE_MS


class _Bar(NamedTuple):
    """What a finding must reach. A jam needs less to go on than to begin, so it cannot flicker."""

    to_begin: float
    to_go_on: float


# A ratio is a mean time over the usual one.
_SEGMENT_RATIO = _Bar(1.15, 1.13)  # to be part of a stretch
# A queue's ends move, so a stretch takes in a few segments at each end that are only a little slow.
_END_RATIO, _END_SEGMENTS = 1.06, 3
_CORE_RATIO = 1.4  # to be part of a stretch's core
_LASTING_MS = 15 * MINUTE_MS  # A sensor's forecast this far ahead must be slow too.
_WORST_RATIO = _Bar(1.25, 1.15)  # of a stretch's slowest segment
_DELAY_S = _Bar(20.0, 16.0)  # Less is worth nobody's attention, however sure it is.
_CHANCE = _Bar(0.65, 0.6)  # that the next vehicles take a quarter longer than usual
# Each factor of e in ``1 + queue_s / _QUEUE_UNIT_S`` lowers the log-odds of that bar by this much.
_QUEUE_ALLOWANCE, _QUEUE_UNIT_S = 0.3, 10.0
# The log-odds of the chance are a constant, plus these weights on:
_LOG_ODDS_CONSTANT = -4.2
_OF_RATIO = 2.4  # the log of the stretch's predicted ratio,
_OF_MINUTES, _OF_HOUR = 0.65, 1.5  # the logs of the ratios that its own witnesses met,
_OF_USUAL_TIME = 0.55  # the log of its usual seconds, as a long stretch evens out luck at lights,
_OF_INCOMING, _MOST_INCOMING = 0.95, 2.0  # and the log-odds that BP's messages bring it.
_CITY_RATIO = _Bar(1.25, 1.15)  # of the median segment
# A slowdown is uneven, so that many streets are slower than the median one. A street must therefore
# stand out from the city by as much again as the city's ratio exceeds this.
_ORDINARY_CITY_RATIO = 1.1

_FEWEST_CITY_SEGMENTS = 20  # In a smaller network, one jam could move the median.
_MEDIAN_SAMPLE = 5_000  # segments; the median of more would hardly differ
_CITY_SAMPLE = 50  # how many segments stand for a slowdown of the whole city


class Finding(NamedTuple):
    """A stretch, or the whole city, that is slow enough to keep a jam going."""

    kind: Kind
    rows: Ints
    travel_time_s: float
    delay_s: float
    time_ratio: float
    evidence_ms: int
    is_strong: bool  # It is slow enough to begin a jam, too.


def find_slow_stretches(
    snapshot: Snapshot, votes: Votes, closed: Bools, jammed: Bools, min_vehicles: int
) -> list[Finding]:
    """The findings in a snapshot that was made from ``votes``.

    The masks ``(N,)`` mark the segments that are closed, and those that the last cycle's jams held.
    When the whole city is slow, that is one finding, and a street must stand out from the city.
    """
    now, network = snapshot.at(0), snapshot.model.network
    city_ratio = 1.0
    if len(network) >= _FEWEST_CITY_SEGMENTS:
        sample = np.sort(now.factor[:: len(network) // _MEDIAN_SAMPLE + 1])
        city_ratio = max(float(sample[len(sample) // 2]), 1.0)

    lasting = _lasting_ratios(snapshot, votes, _END_RATIO * city_ratio)
    lasting[closed] = 0  # A closed road is part of no stretch.
    slow = lasting >= _SEGMENT_RATIO.to_begin * city_ratio
    slow |= jammed & (lasting >= _SEGMENT_RATIO.to_go_on * city_ratio)

    findings = []
    if slow.any():
        streets = network.streets
        judge = partial(_street_findings, snapshot, votes, lasting, city_ratio, min_vehicles)
        ends = lasting >= _END_RATIO * city_ratio
        whole = streets.lengthened(streets.with_short_gaps(slow) & ~closed, ends, _END_SEGMENTS)
        findings = judge(whole)
        # A long stretch of mild delay must not hide a queue within it, so cores are judged alone.
        cores = lasting >= _CORE_RATIO * city_ratio
        for finding in findings:
            cores[finding.rows] &= not finding.is_strong
        if cores.any():
            findings = _without_overlaps(findings + judge(streets.with_short_gaps(cores) & ~closed))
    if city_ratio >= _CITY_RATIO.to_go_on:
        findings += _city_finding(snapshot, votes, closed, city_ratio, min_vehicles)
    return findings


def _lasting_ratios(snapshot: Snapshot, votes: Votes, least: float) -> Floats:
    """Each segment's time over the usual, ``(N,)``. Above ``least``, a reading's noise is removed.

    A sensor's reading is served as it is in its own slot. The forecast weighs it against
    the sensor's noise and its earlier readings, and so tells what is likely to last.
    """
    ratios, (pool, first, held) = snapshot.at(0).factor.copy(), votes.lists
    rows = np.flatnonzero((ratios >= least) & (held > 0))
    rows = rows[pool["count"][first[rows] + held[rows] - 1] > 0]  # Their newest vote is a reading.
    if len(rows):
        slot = snapshot.slot + max(_LASTING_MS // snapshot.model.slot_ms, 1)
        ratios[rows] = np.minimum(ratios[rows], snapshot.estimate(rows, slot).factor)
    return ratios


def _street_findings(
    snapshot: Snapshot,
    votes: Votes,
    lasting: Floats,
    city_ratio: float,
    min_vehicles: int,
    slow: Bools,
) -> list[Finding]:
    """Those stretches of the ``slow`` segments that are bad enough, and have enough witnesses."""
    now, (rows, bounds) = snapshot.at(0), snapshot.model.network.streets.chained(slow)
    mean_s, ratios = now.mean_s[rows].astype(float), lasting[rows]
    usual_s = mean_s / now.factor[rows]
    by_segment = mean_s, usual_s, usual_s * ratios, usual_s * snapshot.evidence.incoming[rows]
    time_s, usual_s, lasting_s, told_s = np.add.reduceat(by_segment, bounds[:-1], axis=1)
    standing_out = city_ratio * max(city_ratio / _ORDINARY_CITY_RATIO, 1)
    worst = np.maximum.reduceat(ratios, bounds[:-1]) / standing_out
    delay_s = lasting_s - city_ratio * usual_s
    bad = np.flatnonzero((worst >= _WORST_RATIO.to_go_on) & (delay_s >= _DELAY_S.to_go_on))
    if not len(bad):
        return []
    stretches = [rows[bounds[number] : bounds[number + 1]] for number in bad]
    met = Witnesses(snapshot, votes, stretches, city_ratio).delays()
    log_odds = (
        _LOG_ODDS_CONSTANT
        + _OF_RATIO * np.log(lasting_s[bad] / usual_s[bad] / standing_out)
        + _OF_MINUTES * met.minutes_log_ratio
        + _OF_HOUR * met.hour_log_ratio
        + _OF_USUAL_TIME * np.log(usual_s[bad])
        + _OF_INCOMING * (told_s[bad] / usual_s[bad]).clip(-_MOST_INCOMING, _MOST_INCOMING)
    )
    log_odds += _QUEUE_ALLOWANCE * np.log1p(met.queue_s / _QUEUE_UNIT_S)
    likely = np.flatnonzero(log_odds >= logit(_CHANCE.to_go_on))
    if not len(likely):
        return []
    bad, stretches = bad[likely], [stretches[at] for at in likely]
    heard = Witnesses(snapshot, votes, stretches, city_ratio).testimony(min_vehicles)
    is_strong = (worst[bad] >= _WORST_RATIO.to_begin) & (delay_s[bad] >= _DELAY_S.to_begin)
    is_strong &= log_odds[likely] >= logit(_CHANCE.to_begin)
    return [
        Finding(
            kind="street",
            rows=stretches[at],
            travel_time_s=float(time_s[number]),
            delay_s=float(time_s[number] - usual_s[number]),
            time_ratio=float(time_s[number] / usual_s[number]),
            evidence_ms=int(heard.evidence_ms[at]),
            is_strong=bool(is_strong[at]),
        )
        for at, number in enumerate(bad)
        if heard.is_enough[at]
    ]


def _without_overlaps(findings: list[Finding]) -> list[Finding]:
    """Of findings that share a segment, keep a strong one before a weak one, and else the first."""
    kept, taken = [], set[int]()
    for finding in sorted(findings, key=lambda finding: not finding.is_strong):
        if taken.isdisjoint(rows := finding.rows.tolist()):
            kept.append(finding)
            taken.update(rows)
    return kept


def _city_finding(
    snapshot: Snapshot, votes: Votes, closed: Bools, city_ratio: float, min_vehicles: int
) -> list[Finding]:
    """One finding, or none if too few fresh witnesses were slow."""
    now = snapshot.at(0)
    # The sample holds the roads that lose most time. Their votes stand for their traffic.
    rows = np.flatnonzero((votes.lists.held > 0) & (now.factor > 1) & ~closed)
    if not len(rows):
        return []
    delay_s = now.mean_s[rows] * (1 - 1 / now.factor[rows])
    loss_s, size = delay_s * votes.lists.held[rows], min(_CITY_SAMPLE, len(rows))
    worst = np.flatnonzero(loss_s >= np.partition(loss_s, -size)[-size])
    worst = worst[np.argsort(-loss_s[worst], kind="stable")[:size]]
    rows = rows[worst]
    heard = Witnesses(snapshot, votes, [rows], 1.0).testimony(min_vehicles)
    if not heard.is_enough[0]:
        return []
    finding = Finding(
        kind="city",
        rows=rows,
        travel_time_s=float(now.mean_s[rows].sum()),
        delay_s=float(delay_s[worst].sum()),
        time_ratio=city_ratio,
        evidence_ms=int(heard.evidence_ms[0]),
        is_strong=city_ratio >= _CITY_RATIO.to_begin,
    )
    return [finding]
