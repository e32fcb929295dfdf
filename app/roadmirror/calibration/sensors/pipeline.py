"""From readings that name no vehicle, as those of fixed sensors, to a model.

Nothing here is N x N or slots x segments. Three passes read the history, each as jobs on parts
of the network, so that one machine and a cluster run the same code: an overview, the learning of
the shared parameters on a sample, and the fit of every segment.
"""

from dataclasses import asdict, replace
from datetime import UTC, date, datetime
from functools import partial
from typing import Any

import numpy as np

from roadmirror.arrays import Ints
from roadmirror.calibration.couplings import spanning_forests
from roadmirror.calibration.geography import PART_SEGMENTS, Geography, SegmentPriors
from roadmirror.calibration.history import History, HistorySource, Job, Progress, no_progress
from roadmirror.calibration.sensors.correlation import pair_correlations, persistences
from roadmirror.calibration.sensors.folds import Days
from roadmirror.calibration.sensors.overview import HistoryOverview, overview
from roadmirror.calibration.sensors.quantiles import Profiler, Smoothing, class_delays
from roadmirror.calibration.sensors.segment_fits import fit_segments
from roadmirror.calibration.sensors.shared_parameters import learn
from roadmirror.model.calendar import DAY_PHASES, PHASE_MIN, Calendar
from roadmirror.model.means import Means
from roadmirror.model.model import Model
from roadmirror.network.segments import Network

_SAMPLE_SEGMENTS, _SAMPLE_READINGS, _SAMPLE_DISTRICT = 1024, 3_000_000, 256


def calibrate_sensors(
    network: Network,
    history: HistorySource | None,
    calendar: Calendar,
    slot_ms: int | None,
    effort: float,
    progress: Progress,
) -> Model:
    priors, geography = (
        SegmentPriors.of(network),
        Geography.of(network, with_nearest=history is not None),
    )
    history, parts = history or History.of([]), geography.districts(PART_SEGMENTS)
    candidates = geography.candidates

    found = overview(history, parts, priors, calendar, progress)
    calendar = replace(calendar, slot_ms=slot_ms or found.slot_ms())
    slots = found.slots_of(calendar)
    days = Days(calendar, np.unique(calendar.days(slots)))
    # The sparser the history, the further apart in time two readings may be and still be pooled.
    a_segment = max(found.readings.sum() / max(np.count_nonzero(found.readings), 1), 1)
    lags = int(np.clip(round(len(slots) / a_segment), 2, 5))
    minutes_seen = len(np.unique(calendar.phases(slots) % DAY_PHASES)) * max(
        calendar.slot_min, PHASE_MIN
    )
    smoothing = Smoothing.for_density(a_segment / max(minutes_seen, 1))

    sample = _sample(geography, found.readings)
    profiler = Profiler(priors, class_delays(found.delays), smoothing)
    fit = partial(
        learn,
        replace(profiler, priors=priors.take(sample)),
        candidates.within(sample, len(network)),
        days,
        lags,
        effort,
        progress if history.in_this_process else no_progress,
    )
    (shared,) = history.run([Job(sample, fit)])

    fitted = fit_segments(history, parts, profiler, candidates.pairs, days, lags, progress)
    correlations = pair_correlations(fitted.pair_moments, candidates.adjacent)
    graph = shared.coupling.graph(spanning_forests(len(network), candidates.pairs, correlations))
    parameters = (profiler.smoothing, shared.method.fading, shared.coupling)
    means = Means(fitted.means, found.readings.astype(np.int32), np.zeros(len(network), np.bool_))
    return Model(
        network,
        calendar,
        fitted.profiles,
        np.exp(fitted.free_flow),
        persistences(fitted.own_moments),
        graph,
        shared.method,
        shared.error_correlation,
        summary={
            "method": shared.method.name,
            **describe(found, days),
            "edges": len(graph.edges),
            "held_out": shared.held_out,
            "parameters": {
                k: round(v, 4) for group in parameters for k, v in asdict(group).items()
            },
        },
        means=means if found.readings.any() else None,
    )


def describe(found: HistoryOverview, days: Days) -> dict[str, Any]:
    """The part of a model's summary that says when it was made, and from what."""
    history = None
    if len(days.dates):
        history = {
            "readings": int(found.readings.sum()),
            "first_day": date.fromordinal(days.dates[0]).isoformat(),
            "last_day": date.fromordinal(days.dates[-1]).isoformat(),
            "days": len(days.dates),
            "segments_without": int((found.readings == 0).sum()),
        }
    return {"calibrated_at": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", "history": history}


def _sample(geography: Geography, readings: Ints) -> Ints:
    """All of a small network. Of a large one, a few districts, drawn by how much they were seen."""
    if len(readings) <= _SAMPLE_SEGMENTS and readings.sum() <= _SAMPLE_READINGS:
        return np.arange(len(readings), dtype=np.int32)
    districts = geography.districts(_SAMPLE_DISTRICT)
    seen = np.array([readings[district].sum() for district in districts])
    order = np.argsort(np.random.default_rng(0).exponential(size=len(seen)) / (seen + 1e-9))
    fits = np.cumsum([len(districts[number]) for number in order]) <= _SAMPLE_SEGMENTS
    fits &= np.cumsum(seen[order]) <= _SAMPLE_READINGS
    return np.sort(np.concatenate([districts[number] for number in order[: max(fits.sum(), 1)]]))
