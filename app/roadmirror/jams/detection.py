"""Finding the stretches that are slower than usual in one snapshot.

The predicted times say where a stretch runs. It is a jam if its worst segment is far slower than
usual, the more readily if BP's messages tell of slow roads around it, and if its own witnesses
bear that out. The constants were chosen on held-out days of a taxi fleet's history, by what other
taxis met in the next quarter of an hour.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.votes import Votes
from roadmirror.jams.jam import Kind
from roadmirror.jams.witnesses import hear_witnesses
from roadmirror.model.calendar import MINUTE_MS


class _Bar(NamedTuple):
    """What a finding must reach. A jam needs less to go on than to begin, so it cannot flicker."""

    to_begin: float
    to_go_on: float


# A ratio is a mean time over the usual one.
_SEGMENT_RATIO = _Bar(1.15, 1.13)  # to be part of a stretch
_LASTING_MS = 15 * MINUTE_MS  # A sensor's forecast this far ahead must be slow too.
# A stretch's severity is the ratio of its slowest segment, times e to the power of a share of the
# log-odds that BP's messages bring it.
_SEVERITY, _INCOMING_SHARE, _MOST_INCOMING = _Bar(2.2, 1.9), 0.36, 2.0
_DELAY_S = _Bar(30.0, 24.0)  # Less is worth nobody's attention, however severe.
# A long queue is a jam at any severity, if it has this delay and its slowest segment this ratio.
_LONG_DELAY_S, _LONG_RATIO = _Bar(120.0, 100.0), _Bar(1.4, 1.3)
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
        sample = slice(None, None, len(network) // _MEDIAN_SAMPLE + 1)
        city_ratio = max(float(np.median(now.factor[sample])), 1.0)

    rows = np.flatnonzero((now.factor >= _SEGMENT_RATIO.to_go_on * city_ratio) & ~closed)
    lasting = _lasting_ratios(snapshot, votes, rows)
    least = city_ratio * np.where(jammed[rows], _SEGMENT_RATIO.to_go_on, _SEGMENT_RATIO.to_begin)
    slow = np.zeros(len(network), bool)
    slow[rows[lasting[rows] >= least]] = True

    findings = []
    if slow.any():
        slow = network.streets.with_short_gaps(slow) & ~closed
        findings += _street_findings(snapshot, votes, slow, lasting, city_ratio, min_vehicles)
    if city_ratio >= _CITY_RATIO.to_go_on:
        findings += _city_finding(snapshot, votes, closed, city_ratio, min_vehicles)
    return findings


def _lasting_ratios(snapshot: Snapshot, votes: Votes, rows: Ints) -> Floats:
    """Each segment's time over the usual, ``(N,)``, less the noise of any reading on ``rows``.

    A sensor's reading is served as it is in its own slot. The forecast weighs it against
    the sensor's noise and its earlier readings, and so tells what is likely to last.
    """
    ratios, (pool, first, held) = snapshot.at(0).factor.copy(), votes.lists
    rows = rows[held[rows] > 0]
    rows = rows[pool["count"][first[rows] + held[rows] - 1] > 0]  # Their newest vote is a reading.
    if len(rows):
        slot = snapshot.slot + max(_LASTING_MS // snapshot.model.slot_ms, 1)
        ratios[rows] = np.minimum(ratios[rows], snapshot.estimate(rows, slot).factor)
    return ratios


def _street_findings(
    snapshot: Snapshot,
    votes: Votes,
    slow: Bools,
    lasting: Floats,
    city_ratio: float,
    min_vehicles: int,
) -> list[Finding]:
    """Those stretches of the ``slow`` segments that are bad enough, and have enough witnesses."""
    now, (rows, bounds) = snapshot.at(0), snapshot.model.network.streets.chained(slow)
    mean_s, ratios = now.mean_s[rows].astype(float), lasting[rows]
    usual_s = mean_s / now.factor[rows]
    by_segment = mean_s, usual_s, usual_s * ratios, usual_s * snapshot.evidence.incoming[rows]
    time_s, usual_s, lasting_s, told_s = np.add.reduceat(by_segment, bounds[:-1], axis=1)
    worst = np.maximum.reduceat(ratios, bounds[:-1])
    worst /= city_ratio * max(city_ratio / _ORDINARY_CITY_RATIO, 1)
    incoming = (told_s / usual_s).clip(-_MOST_INCOMING, _MOST_INCOMING)
    severity, delay_s = worst * np.exp(_INCOMING_SHARE * incoming), lasting_s - city_ratio * usual_s
    begins, goes_on = (
        ((severity >= least_severity) & (delay_s >= least_s))
        | ((worst >= long_ratio) & (delay_s >= long_s))
        for least_severity, least_s, long_ratio, long_s in zip(
            _SEVERITY, _DELAY_S, _LONG_RATIO, _LONG_DELAY_S, strict=True
        )
    )
    if not len(bad := np.flatnonzero(goes_on)):
        return []
    stretches = [rows[bounds[number] : bounds[number + 1]] for number in bad]
    heard = hear_witnesses(snapshot, votes, stretches, city_ratio, min_vehicles)
    return [
        Finding(
            kind="street",
            rows=stretch,
            travel_time_s=float(time_s[number]),
            delay_s=float(time_s[number] - usual_s[number]),
            time_ratio=float(time_s[number] / usual_s[number]),
            evidence_ms=int(evidence_ms),
            is_strong=bool(begins[number]),
        )
        for number, stretch, is_enough, evidence_ms in zip(bad, stretches, *heard, strict=True)
        if is_enough
    ]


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
    heard = hear_witnesses(snapshot, votes, [rows], 1.0, min_vehicles)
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
