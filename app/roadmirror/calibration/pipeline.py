"""From a network and its history to a model.

Readings that name no vehicle teach it as fixed sensors do, and the others as a fleet does. In a
history that has both, each segment follows the kind that it has more of.
"""

from dataclasses import replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.calibration.fleet.pipeline import calibrate_fleet
from roadmirror.calibration.geography import PART_SEGMENTS, Geography
from roadmirror.calibration.history import HistorySource, Job, Progress, SensorHistory, no_progress
from roadmirror.calibration.sensors.pipeline import calibrate_sensors
from roadmirror.model.calendar import WEEKEND, Calendar
from roadmirror.model.means import Means
from roadmirror.model.model import Model
from roadmirror.model.profiles import Profiles
from roadmirror.network.adjacency import successions
from roadmirror.network.segments import Network
from roadmirror.observations.batch import Observations


def calibrate(
    network: Network,
    history: HistorySource | None,
    timezone: str,
    slot_ms: int | None = None,
    progress: Progress | None = None,
    weekend: tuple[int, ...] = WEEKEND,
    holidays: frozenset[int] = frozenset(),
    *,
    effort: float = 1.0,
) -> Model:
    """With no history, the model rests on speed limits, road classes and adjacency.

    The slot length is inferred from the history unless it is given. An ``effort`` below 1 plays
    that share of the usual history when tuning, for a quick start.
    """
    calendar = Calendar(timezone, weekend=weekend, holidays=holidays)
    progress, size = progress or no_progress, len(network)
    count = None if history is None else _count(history, size, calendar)
    if history is None or count is None or not count.by_vehicles.any():
        return calibrate_sensors(network, history, calendar, slot_ms, effort, progress)

    sensors = None
    if count.by_sensors.any():
        sensors = calibrate_sensors(
            network, SensorHistory(history), calendar, slot_ms, effort, progress
        )
    slot_ms = sensors.slot_ms if sensors else slot_ms
    blank = calibrate_sensors(network, None, calendar, slot_ms, effort, no_progress)
    mostly_sensors = count.by_sensors.sum() > count.by_vehicles.sum()
    pairs = np.unique(np.sort(successions(network), axis=1), axis=0)
    if not len(pairs):
        pairs = Geography.of(network, with_nearest=True).candidates.pairs
    fit = partial(
        calibrate_fleet,
        blank,
        pairs,
        sensors.graph if sensors and mostly_sensors else None,
        effort,
        progress if history.in_this_process else no_progress,
    )
    (model,) = history.run([Job(np.arange(size, dtype=np.int32), fit)])

    readings = count.by_sensors + count.by_vehicles
    summary = (sensors or blank).summary | {"edges": len(model.graph.edges)}
    summary["history"] = model.summary["history"] | {
        "readings": int(readings.sum()),
        "first_day": date.fromordinal(count.days[0]).isoformat(),
        "last_day": date.fromordinal(count.days[-1]).isoformat(),
        "days": len(count.days),
        "segments_without": int((readings == 0).sum()),
    }
    if not mostly_sensors:
        summary["held_out"] = model.summary["held_out"]
    if sensors:
        sensed = np.where(readings > 0, count.by_sensors > count.by_vehicles, mostly_sensors)
        model = _joined(model, sensors, sensed)
    return replace(model, network=network, summary=summary)


class _Count(NamedTuple):
    by_sensors: Ints  # rows, by segment
    by_vehicles: Ints
    days: Ints


def _count(history: HistorySource, size: int, calendar: Calendar) -> _Count:
    parts = np.array_split(np.arange(size, dtype=np.int32), -(-size // PART_SEGMENTS))
    counts = history.run([Job(part, partial(_count_part, len(part), calendar)) for part in parts])
    by_sensors, by_vehicles, days = map(np.concatenate, zip(*counts, strict=True))
    return _Count(by_sensors, by_vehicles, np.unique(days))


def _count_part(size: int, calendar: Calendar, rows: Observations) -> _Count:
    counts = np.bincount(2 * rows.segment + (rows.vehicle != 0), minlength=2 * size)
    days = calendar.days(np.unique(rows.time_ms // calendar.slot_ms))
    return _Count(counts[::2], counts[1::2], np.unique(days))


def _joined(fleet: Model, sensors: Model, sensed: np.ndarray) -> Model:
    """The fleet's model, but for the sensors' own segments and how their readings are read."""
    assert fleet.means
    assert sensors.means
    if trips := fleet.trips:
        factors = replace(
            trips.factors, segment=np.where(sensed[:, None], 1, trips.factors.segment)
        )
        trips = replace(trips, factors=factors)
    return replace(
        sensors,
        calendar=fleet.calendar,
        graph=fleet.graph,
        profiles=Profiles(np.where(sensed[:, None], sensors.profiles.table, fleet.profiles.table)),
        means=Means(
            np.where(sensed, sensors.means.table, fleet.means.table),
            sensors.means.visits + fleet.means.visits,
            ~sensed,
        ),
        learnt_turns=fleet.learnt_turns,
        learnt_delays=fleet.learnt_delays,
        trips=trips,
    )
