"""A first model from an extract, and each attempt to learn a better one from the log."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Bools
from roadmirror.calibration.comparison import Comparison, compare
from roadmirror.calibration.history import HistorySource
from roadmirror.calibration.pipeline import calibrate
from roadmirror.calibration.spooling import spooled
from roadmirror.errors import InputError
from roadmirror.learning.jobs import LearningJob, LearningResult
from roadmirror.learning.versions import learnt_at, prune, save_as_learnt
from roadmirror.log.past_observations import read_history
from roadmirror.model.calendar import DAY_MS
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore
from roadmirror.network.osm import read_osm
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations

_HOUR_MS = 3_600_000
_HELD_OUT_ONE_IN = 10
_SCORED_MS = 7 * DAY_MS
_LEAST_CARRIED = 0.8  # of the observations, or the new extract is cut short or of another place


def start_from_speed_limits(store: ModelStore, extract: Path, timezone: str | None) -> str:
    if timezone is None:
        raise InputError(
            "An extract does not say its time zone. Add one, as in --timezone Europe/Copenhagen."
        )
    model = calibrate(read_osm(extract), None, timezone)
    return save_as_learnt(store, model, 0, 0)


def held_out(rows: Observations) -> Bools:
    """One in ten of each vehicle's hours, and for rows with no vehicle one in ten of all hours.

    The choice never changes, so no learnt model has seen these rows, and any two compare fairly.
    """
    mixed = rows.vehicle.astype(np.uint64) + (rows.time_ms // _HOUR_MS).astype(np.uint64)
    mixed *= np.uint64(0x9E37_79B9_7F4A_7C15)  # 2⁶⁴ over the golden ratio, which spreads evenly
    return np.asarray(mixed < np.uint64(2**64 // _HELD_OUT_ONE_IN))


def attempt(job: LearningJob) -> LearningResult:
    """Calibrate on the log, and put the result in use if it is no worse than the incumbent."""
    store = ModelStore(job.store)
    incumbent = store.load(job.incumbent)
    network, timezone = _network(job, incumbent), job.timezone or incumbent.timezone
    new_roads = network is not incumbent.network or timezone != incumbent.timezone
    if job.only_for_new_roads and not new_roads:
        return LearningResult("unchanged", "The model already has the extract's roads.")

    log, comparison = _look_over(job, incumbent.network), None
    with spooled(_training_rows(job, network, log.rows)) as history:
        if len(history) and len(log.scored) and _is_long_enough(log, incumbent):
            candidate = _calibrate(network, timezone, history, incumbent)
            comparison = compare(incumbent, candidate, log.scored, log.last_ms - _SCORED_MS)

    stays = "The model stays, without the new roads" if new_roads else "The model stays"
    if comparison is not None:
        reason = _describe(comparison)
        # New roads are worth having even where the errors differ only by chance.
        if comparison.second_s > comparison.first_s + 2 * comparison.doubt_s * new_roads:
            return LearningResult("worse", f"{stays}. {reason}")
        score = {"mae_s": comparison.second_s, "previous_mae_s": comparison.first_s}
    elif new_roads and not incumbent.has_history:
        candidate, score = _calibrate(network, timezone, None, incumbent), {}
        reason = "It has the new roads and their speed limits."
    else:
        return LearningResult("too_little", f"{stays}. The log is too short to test another.")

    if store.current() != job.incumbent:
        return LearningResult("unchanged", "Another model was chosen meanwhile.")
    version = save_as_learnt(store, candidate, job.now_ms, job.last_row, **score)
    prune(store, job.incumbent)
    return LearningResult("better", f"Learnt the model {version}. {reason}")


def _network(job: LearningJob, incumbent: Model) -> Network:
    """The extract's, or the incumbent's own if that is the same."""
    imported = read_osm(Path(job.osm)) if job.osm else incumbent.network
    return incumbent.network if imported.segments.equals(incumbent.network.segments) else imported


class _Log(NamedTuple):
    rows: int
    first_ms: int
    last_ms: int
    scored: Observations  # the held-out rows


def _look_over(job: LearningJob, network: Network) -> _Log:
    rows, ends_ms, scored = 0, [], []
    for chunk in filter(len, read_history(job.state, network)):
        rows += len(chunk)
        ends_ms += [int(chunk.time_ms.min()), int(chunk.time_ms.max())]
        scored.append(chunk[held_out(chunk)])
    return _Log(rows, min(ends_ms, default=0), max(ends_ms, default=0), Observations.concat(scored))


def _training_rows(job: LearningJob, network: Network, logged: int) -> Iterator[Observations]:
    carried = 0
    for chunk in read_history(job.state, network):
        carried += len(chunk)
        yield chunk[~held_out(chunk)]
    if carried < _LEAST_CARRIED * logged:
        raise InputError(
            f"{job.osm} has roads for only {carried:,} of the log's {logged:,} observations. "
            "Give a whole extract of the same place, or a new --store and --state."
        )


def _is_long_enough(log: _Log, incumbent: Model) -> bool:
    """A few good hours do not outweigh a history that somebody gave."""
    was_given = incumbent.has_history and learnt_at(incumbent) is None
    return not was_given or log.last_ms - log.first_ms >= DAY_MS


def _calibrate(
    network: Network, timezone: str, history: HistorySource | None, like: Model
) -> Model:
    calendar = like.calendar
    return calibrate(
        network,
        history,
        timezone,
        calendar.slot_ms if like.has_history else None,
        weekend=calendar.weekend,
        holidays=calendar.holidays,
    )


def _describe(comparison: Comparison) -> str:
    cases = f"{comparison.cases:,} held-out {'trips' if comparison.whole_trips else 'readings'}"
    return (
        f"On {cases} the new one errs by {comparison.second_s:.1f} s, "
        f"and the one in use by {comparison.first_s:.1f} s."
    )
