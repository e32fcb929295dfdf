"""Whether a new model is clearly worse than the one in use, and so should not replace it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.calibration.comparison import compare
from roadmirror.calibration.geography import PART_SEGMENTS
from roadmirror.calibration.history import HistoryBetween, HistorySource, Job
from roadmirror.calibration.spooling import rows_by_minute, start_of_newest
from roadmirror.model.model import Model
from roadmirror.observations.batch import Observations

# Shares of the readings that the model in use rests on.
_SMALLER, _TINY = 0.5, 0.1
_ENOUGH_DAYS = 7
# The newest observations are scored, after some hours of evidence.
_SCORED_SHARE, _MOST_SCORED = 0.25, 1_000_000
_EVIDENCE_MS = 3 * 3_600_000
# Clearly worse is worse by this ratio, and by this many standard errors.
_WORSE, _DOUBTS = 1.05, 3


def objection(
    new: Model, serving: Model, history: HistorySource | None, fit: Callable[[HistorySource], Model]
) -> str | None:
    """Why ``new``, which ``fit`` made of ``history``, is clearly worse; None if it is not.

    A model knows its own history, and the smaller that is, the more it flatters the model. So one
    from a much smaller history is fitted once more, without the observations that are scored.
    """
    ours, theirs = new.summary.get("history"), serving.summary.get("history")
    if theirs is None:
        return None
    if ours is None or history is None:
        return f"It has no history, and the one in use rests on {theirs['readings']:,} readings."
    share = ours["readings"] / max(theirs["readings"], 1)
    sizes = (
        f"It rests on {ours['readings']:,} readings, and the one in use on {theirs['readings']:,}."
    )
    if share < _TINY and ours["days"] < _ENOUGH_DAYS:
        return sizes
    known, knew = (
        len(m.network) - m.summary["history"]["segments_without"] for m in (new, serving)
    )
    if share < _SMALLER and known < _SMALLER * min(knew, len(new.network)):
        return f"Its history covers {known:,} segments, and that of the one in use {knew:,}."

    rows, from_ms = _newest(history, len(new.network))
    if share < _SMALLER and len(rows):
        new = fit(HistoryBetween(history, before_ms=from_ms))
    scores = compare(new, serving, rows, from_ms)
    if scores is None:
        return sizes if share < _TINY else None
    if scores.first_s <= max(_WORSE * scores.second_s, scores.second_s + _DOUBTS * scores.doubt_s):
        return None
    return (
        f"On {scores.cases:,} {'trips' if scores.whole_trips else 'readings'} from the end of its "
        f"history it errs by {scores.first_s:.1f} s, and the one in use by {scores.second_s:.1f} s."
    )


def _newest(history: HistorySource, segments: int) -> tuple[Observations, int]:
    """The rows to score with their evidence, and the time from which they are scored."""
    parts = np.array_split(np.arange(segments, dtype=np.int32), -(-segments // PART_SEGMENTS))
    by_minute = list(history.run([Job(part, rows_by_minute) for part in parts]))
    total = sum(int(counts.sum()) for _, counts in by_minute)
    from_ms = start_of_newest(by_minute, min(int(_SCORED_SHARE * total), _MOST_SCORED))
    recent = HistoryBetween(history, from_ms - _EVIDENCE_MS)
    rows = recent.run([Job(part, partial(_on_network, part)) for part in parts])
    return Observations.concat(list(rows)), from_ms


def _on_network(part: Ints, rows: Observations) -> Observations:
    return replace(rows, segment=part[rows.segment])
