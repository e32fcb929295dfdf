"""How far a live step has got with each vehicle: what is final, and what must be kept.

Vehicles are numbered by their place in the step's sorted list of them.
"""

from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.matching.cleaning import PARKED_MS, USELESS, Outcome
from roadmirror.matching.matcher import Matching
from roadmirror.matching.silences import LONGEST_GAP_MS

REORDER_MS = 15_000  # A fix that is less late than this changes nothing by being late.
REMEMBER_MS = 3 * 3_600_000  # how long re-sent fixes are recognised
_UNDECIDED_MS = 600_000  # Between two parallel roads, the likelier is taken after this long.
_LONGEST_KEPT_MS = 3_600_000  # Vehicles that share an id can seem never to reach a junction.
_MARGIN_M = 50.0  # Fixes this near a junction have a say in when it was passed.


class Spans(NamedTuple):
    """The intervals of time whose traversals have been given out, for each vehicle.

    Vehicle ``v`` has the rows of ``time_ms`` from ``first[v]`` up to ``first[v + 1]``.
    """

    first: Ints
    time_ms: Ints  # (spans, 2): from and until. A vehicle's are sorted, and do not overlap.


class Progress(NamedTuple):
    """What a step has settled."""

    done: Bools  # by fix: it is needed no more
    resume_on: Ints  # by fix: the limb that the next step's trace starts on, or 0
    final: Bools  # by traversal: it is to be given out now
    spans: Spans


class _Fixes(NamedTuple):
    """The step's fixes, sorted by vehicle and time. ``Matching`` explains the last five columns."""

    first: Ints  # (vehicles + 1,): where each vehicle's rows start
    time_ms: Ints  # (F,), as are the rest
    useless: Bools  # It says nothing of where its vehicle was.
    judged: Bools  # Its outcome is known, and it is neither useless nor an outlier.
    trace: Ints
    along_m: Floats
    settled: Bools
    resume_on: Ints
    waiting: Bools


class _Junctions(NamedTuple):
    """The junctions that the traces passed, in order along the line, as in ``Matching``."""

    along_m: Floats
    passed_ms: Ints
    passed_by: Ints


class _Traversals(NamedTuple):
    first: Ints  # (vehicles + 1,): where each vehicle's rows start
    middle_ms: Floats  # A traversal was given out before if a span covers this time.
    end_ms: Ints


def bounds(owner: Ints, vehicles: Ints) -> Ints:
    """Where each vehicle's rows start in the sorted column ``owner``, and where the last's end."""
    return np.append(owner.searchsorted(vehicles), len(owner))


def seen_before(arrived: np.ndarray, held: np.ndarray, vehicles: Ints, spans: Spans) -> Bools:
    """Whether each arrived fix is a repeat.

    It is if a ``held`` fix of its vehicle has the same time, or if it is older than all of those
    and a span covers it.
    """
    vehicle, first = vehicles.searchsorted(arrived["vehicle"]), bounds(held["vehicle"], vehicles)
    return _seen(vehicle, arrived["time_ms"].copy(), first, held["time_ms"].copy(), spans)


@kernel
def _seen(vehicle: Ints, time_ms: Ints, first: Ints, held_ms: Ints, spans: Spans) -> Bools:
    """The loop of ``seen_before``. ``vehicle`` and ``time_ms`` have a row for each arrived fix.

    The times of vehicle ``v``'s held fixes are ``held_ms[first[v] : first[v + 1]]``.
    """
    seen = np.empty(len(vehicle), np.bool_)
    for fix, v in enumerate(vehicle):
        start, stop = first[v], first[v + 1]
        row = _first_from(held_ms, start, stop, time_ms[fix])
        is_held = row < stop and held_ms[row] == time_ms[fix]
        seen[fix] = is_held or (row == start and _covers(spans, v, time_ms[fix]))
    return seen


def settle(
    fixes: np.ndarray,
    matching: Matching,
    vehicles: Ints,
    spans: Spans,
    heard: Bools,
    over: Bools,
    now_ms: int,
) -> Progress:
    """Decide which traversals are final, and which fixes the next step still needs.

    ``heard`` and ``over`` have a row for each of ``vehicles``. A vehicle was heard if it sent new
    fixes. Its trace is over if it has been silent for too long, and then everything is final. Until
    then its last fixes are kept even if they are old, since a feed may lag by minutes.
    """
    outcome, driven = matching.outcome, matching.traversals
    useless = np.isin(outcome, USELESS)
    columns = _Fixes(
        bounds(fixes["vehicle"], vehicles),
        fixes["time_ms"].copy(),
        useless,
        ~(useless | matching.waiting | (outcome == Outcome.JUMP)),
        matching.trace,
        matching.along_m,
        matching.settled,
        matching.resume_on,
        matching.waiting,
    )
    junctions = _Junctions(matching.junction_m, matching.passed_ms, matching.passed_by)
    middle_ms = driven.time_ms - 500 * driven.travel_time_s.astype(float)
    traversals = _Traversals(bounds(driven.vehicle, vehicles), middle_ms, driven.time_ms)
    most = len(spans.time_ms) + len(fixes) + len(vehicles)
    progress = Progress(
        np.zeros(len(fixes), bool),
        np.zeros(len(fixes), np.int64),
        np.zeros(len(driven), bool),
        Spans(np.zeros_like(spans.first), np.empty((most, 2), np.int64)),
    )
    _settle(columns, junctions, traversals, spans, heard, over, now_ms, progress)
    return progress


@kernel
def _settle(
    fixes: _Fixes,
    junctions: _Junctions,
    traversals: _Traversals,
    spans: Spans,
    heard: Bools,
    over: Bools,
    now_ms: int,
    progress: Progress,
) -> None:
    """Fill ``progress``, one vehicle at a time, as ``settle`` describes."""
    for v in range(len(heard)):
        progress.spans.first[v + 1] = progress.spans.first[v]
        if not (heard[v] or over[v]):
            continue
        start, stop = fixes.first[v], fixes.first[v + 1]
        newest_ms = max(fixes.time_ms[stop - 1], 0) if stop > start else 0
        decided_ms, keep_from, resume_on = newest_ms, stop, 0
        if heard[v]:
            decided_ms, keep_from, resume_on = _cutoff(fixes, junctions, start, stop, now_ms)
        recent = _first_from(fixes.time_ms, start, stop, newest_ms - _LONGEST_KEPT_MS)
        if keep_from < recent:
            keep_from, resume_on = recent, 0
        for row in range(traversals.first[v], traversals.first[v + 1]):
            is_new = not _covers(spans, v, traversals.middle_ms[row])
            progress.final[row] = is_new and traversals.end_ms[row] <= decided_ms
        oldest_ms = now_ms - REMEMBER_MS
        for fix in range(start, stop):
            progress.done[fix] = fix < keep_from or fixes.useless[fix]
            if not progress.done[fix]:
                progress.resume_on[fix], resume_on = resume_on, 0
                oldest_ms = min(oldest_ms, fixes.time_ms[fix])
        _extend_spans(fixes, spans, v, decided_ms, oldest_ms, progress.spans)


@borrowing
def _cutoff(
    fixes: _Fixes, junctions: _Junctions, start: int, stop: int, now_ms: int
) -> tuple[int, int, int]:
    """Divide one vehicle's fixes, the rows from ``start`` up to ``stop``, into done and needed.

    Returns the time up to which its traversals are final, the first fix to keep, and the limb
    that the trace resumes on from that fix, or 0 if it must be matched afresh.
    """
    last = stop - 1
    while last >= start and not fixes.judged[last]:
        last -= 1
    if last < start:
        return 0, start, 0
    # ``first`` is the current trace's first fix, and ``ended`` the last fix of any earlier trace.
    trace, first, ended = fixes.trace[last], last, -1
    for fix in range(start, last):
        if fixes.judged[fix] and fixes.trace[fix] == trace >= 0:
            first = min(first, fix)
        elif fixes.judged[fix] and fixes.trace[fix] >= 0:
            ended = fix
    # Without a place to resume from, keep enough to tell again that the vehicle was parked.
    start_ms = fixes.time_ms[first]
    keep_from = _first_from(fixes.time_ms, start, stop, start_ms - PARKED_MS - LONGEST_GAP_MS)
    keep_from = max(keep_from, ended + 1)
    if trace < 0:
        return start_ms, keep_from, 0

    certain_m = fixes.along_m[last]
    for fix in range(start, stop):
        if fixes.waiting[fix]:
            certain_m = _settled_m(fixes, first, last, now_ms) - _MARGIN_M
            break
    junction = _first_from(junctions.along_m, 0, len(junctions.along_m), certain_m) - 1
    if junction < 0 or junctions.passed_by[junction] != trace:
        return start_ms, keep_from, 0
    decided_ms, before_m = junctions.passed_ms[junction], junctions.along_m[junction] - _MARGIN_M
    for fix in range(last, first, -1):
        is_current = fixes.judged[fix] and fixes.trace[fix] == trace
        if is_current and fixes.along_m[fix] <= before_m and fixes.resume_on[fix] > 0:
            return decided_ms, fix, fixes.resume_on[fix]
    return decided_ms, keep_from, 0


@borrowing
def _settled_m(fixes: _Fixes, first: int, last: int, now_ms: int) -> float:
    """The metres along the line up to which no later fix can change a trace, or -inf.

    ``first`` and ``last`` are the rows of the trace's first and last fix.
    """
    settled_m = -np.inf
    for fix in range(first, last + 1):
        time_ms = fixes.time_ms[fix]
        is_current = fixes.judged[fix] and fixes.trace[fix] == fixes.trace[last]
        is_settled = fixes.settled[fix] or time_ms < fixes.time_ms[last] - _UNDECIDED_MS
        if is_current and is_settled and time_ms <= now_ms - REORDER_MS:
            settled_m = max(settled_m, fixes.along_m[fix])
    return settled_m


@borrowing
def _extend_spans(
    fixes: _Fixes, old: Spans, v: int, decided_ms: int, oldest_ms: int, new: Spans
) -> None:
    """Write vehicle ``v``'s spans to ``new``: the old ones, and its fixes up to ``decided_ms``.

    Spans that overlap are merged, and those that end before ``oldest_ms`` are forgotten.
    """
    start, span = fixes.first[v], old.first[v]
    stop = _first_from(fixes.time_ms, start, fixes.first[v + 1], decided_ms)
    from_ms = until_ms = fixes.time_ms[start] if start < stop else decided_ms
    for fix in range(start, stop + 2):
        time_ms = fixes.time_ms[fix] if fix < stop else decided_ms
        if fix > stop or time_ms - until_ms > LONGEST_GAP_MS:
            while span < old.first[v + 1] and old.time_ms[span, 0] <= from_ms:
                _append(new, v, old.time_ms[span, 0], old.time_ms[span, 1])
                span += 1
            _append(new, v, from_ms, until_ms)
            from_ms = time_ms
        until_ms = time_ms
    for later in range(span, old.first[v + 1]):
        _append(new, v, old.time_ms[later, 0], old.time_ms[later, 1])
    kept = new.first[v]
    for row in range(new.first[v], new.first[v + 1]):
        if new.time_ms[row, 1] >= oldest_ms:
            new.time_ms[kept, 0], new.time_ms[kept, 1] = new.time_ms[row, 0], new.time_ms[row, 1]
            kept += 1
    new.first[v + 1] = kept


@borrowing
def _append(spans: Spans, v: int, from_ms: int, until_ms: int) -> None:
    """Add a span after vehicle ``v``'s last one, or lengthen that if the two overlap."""
    end = spans.first[v + 1]
    if end > spans.first[v] and from_ms <= spans.time_ms[end - 1, 1]:
        spans.time_ms[end - 1, 1] = max(spans.time_ms[end - 1, 1], until_ms)
    else:
        spans.time_ms[end, 0], spans.time_ms[end, 1] = from_ms, until_ms
        spans.first[v + 1] += 1


@borrowing
def _covers(spans: Spans, v: int, time_ms: float) -> bool:
    """Whether the time lies in one of vehicle ``v``'s spans."""
    span = _first_from(spans.time_ms[:, 1], spans.first[v], spans.first[v + 1], time_ms)
    return bool(span < spans.first[v + 1] and spans.time_ms[span, 0] <= time_ms)


@borrowing
def _first_from(values: Ints | Floats, start: int, stop: int, least: float) -> int:
    """Search the sorted ``values[start:stop]`` for the first row ≥ ``least``, or give ``stop``."""
    while start < stop:
        middle = (start + stop) >> 1
        start, stop = (middle + 1, stop) if values[middle] < least else (start, middle)
    return start
