"""Following jams from one cycle to the next, so that each keeps its id and none flickers."""

import hashlib
from collections.abc import Sequence

import numpy as np

from roadmirror.arrays import Bools
from roadmirror.closures import Closures, closed_segments
from roadmirror.engine.snapshot import Snapshot
from roadmirror.engine.votes import Votes
from roadmirror.jams.detection import Finding, find_slow_stretches
from roadmirror.jams.jam import Jam
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.network.segments import Network

# A jam that the evidence no longer bears out stays listed for this long, in case it comes back.
GRACE_MS = 2 * MINUTE_MS
# After a longer time without cycles, a slow stretch is taken for a new jam.
_LONGEST_PAUSE_MS = 120 * MINUTE_MS


def next_jams(
    previous: Sequence[Jam], snapshot: Snapshot, votes: Votes, closures: Closures, min_vehicles: int
) -> tuple[Jam, ...]:
    """The jams of a snapshot that was made from ``votes``, given those of the cycle before."""
    network, now_ms = snapshot.model.network, snapshot.time_ms
    closed = closed_segments(network, closures.during(now_ms, now_ms + 1))
    ids = [each for jam in previous if jam.kind == "street" for each in jam.segment_ids]
    rows, jammed = network.rows(ids), np.zeros(len(network), bool)
    jammed[rows[rows >= 0]] = True
    findings = find_slow_stretches(snapshot, votes, closed, jammed, min_vehicles)
    return follow(previous, findings, snapshot, closed)


def follow(
    previous: Sequence[Jam], findings: Sequence[Finding], snapshot: Snapshot, closed: Bools
) -> tuple[Jam, ...]:
    """Match a snapshot's findings with the jams before it. Return its jams, worst first.

    A finding continues a jam that it overlaps or adjoins. When two jams merge, the older keeps
    its id and the other ends. When a jam splits, its worst part keeps the id. Any other finding
    begins a jam only if it is strong.
    """
    network, now_ms = snapshot.model.network, snapshot.time_ms
    findings = sorted(findings, key=lambda finding: -finding.delay_s)
    finding_at = {
        segment_id: number
        for number, finding in enumerate(findings)
        if finding.kind == "street"
        for segment_id in network.ids_of(finding.rows)
    }
    continued: dict[int, Jam] = {}
    lingering = []
    for jam in sorted(previous, key=lambda jam: (jam.since_ms, jam.id)):
        unconfirmed_ms = now_ms - jam.found_ms
        if not 0 <= unconfirmed_ms <= _LONGEST_PAUSE_MS:
            continue
        if jam.kind == "city":
            met = [number for number, finding in enumerate(findings) if finding.kind == "city"]
        else:
            met = _findings_met(jam, network, finding_at)
        if free := [number for number in met if number not in continued]:
            continued[free[0]] = jam
        elif not met and unconfirmed_ms < GRACE_MS and not closed[jam.rows(network)].any():
            lingering.append(jam)
    jams = [
        _as_jam(finding, continued.get(number), snapshot)
        for number, finding in enumerate(findings)
        if finding.is_strong or number in continued
    ]
    return tuple(sorted(jams + lingering, key=lambda jam: (jam.kind != "city", -jam.delay_s)))


def _findings_met(jam: Jam, network: Network, finding_at: dict[str, int]) -> list[int]:
    """The numbers of the findings that overlap the jam or, failing that, that adjoin it."""
    met = finding_at.keys() & jam.segment_ids
    if finding_at and not met and len(rows := jam.rows(network)):
        adjoining = np.array([network.streets.onward[rows[-1]], network.streets.backward[rows[0]]])
        met = finding_at.keys() & network.ids_of(adjoining[adjoining >= 0])
    return sorted({finding_at[segment_id] for segment_id in met})


def _as_jam(finding: Finding, earlier: Jam | None, snapshot: Snapshot) -> Jam:
    network = snapshot.model.network
    segment_ids = tuple(network.ids_of(finding.rows))
    if finding.kind == "city":
        place = f"roads take {finding.time_ratio - 1:.0%} longer than usual"
        words = {"name": "The whole city", "place": place}
    elif earlier and earlier.segment_ids == segment_ids:
        words = {"name": earlier.name, "place": earlier.place}
    else:
        words = network.streets.describe(finding.rows)
    return Jam(
        id=earlier.id if earlier else _new_id(finding.kind, segment_ids[0], snapshot),
        kind=finding.kind,
        name=words["name"],
        place=words["place"],
        segment_ids=segment_ids,
        length_m=float(network.length_m[finding.rows].sum()),
        travel_time_s=finding.travel_time_s,
        delay_s=finding.delay_s,
        time_ratio=finding.time_ratio,
        since_ms=earlier.since_ms if earlier else snapshot.time_ms,
        evidence_ms=finding.evidence_ms,
        found_ms=snapshot.time_ms,
    )


def _new_id(kind: str, first_segment_id: str, snapshot: Snapshot) -> str:
    """A digest of where and when a jam began, so that any server would give it the same id."""
    birth = f"{kind} {snapshot.time_ms} {first_segment_id}"
    return hashlib.blake2b(birth.encode(), digest_size=8).hexdigest()
