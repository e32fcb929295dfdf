"""The simulated city of the speed benchmarks, with a model as costly as a calibrated one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from roadmirror.calibration.couplings import Coupling, spanning_forests
from roadmirror.calibration.geography import Geography
from roadmirror.calibration.pipeline import calibrate
from roadmirror.calibration.sensors.readout_fitting import untrained
from roadmirror.model.methods import FadingMirror
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore
from roadmirror.observations.batch import Observations
from roadmirror.simulation.city import grid_city

START_MS = 1_750_053_600_000  # a Monday, 06:00 UTC
COVERAGE = 0.05
# As calibrated on Los Angeles, whose couplings have a mean of 0.17.
_LOS_ANGELES = Coupling(alpha=1.9, power=0.38, degree_power=1.0, later_forest=0.77)


def city_store(segments: int) -> ModelStore:
    """Made once, under ``build/``: a million segments take 3 GB and a few minutes."""
    store = ModelStore(Path(__file__).parents[1] / "build" / f"city-{segments}")
    if store.current() is None:
        network, rng = grid_city(segments), np.random.default_rng(0)
        pairs, adjacent = Geography.of(network, with_nearest=True).candidates
        correlation = rng.uniform(0.1, 0.6, len(pairs)) + 0.3 * adjacent
        graph = _LOS_ANGELES.graph(spanning_forests(segments, pairs, correlation))
        method = FadingMirror(readout=untrained(rng))  # the size of a trained one
        store.save(replace(calibrate(network, None, "UTC"), graph=graph, method=method))
    return store


def readings(model: Model, time_ms: int, count: int, rng: np.random.Generator) -> Observations:
    """One vehicle on each of ``count`` segments, from free flow to a jam."""
    segments = rng.choice(len(model.network), count, replace=False)
    delay = rng.lognormal(0.2, 0.35, count)
    return Observations.of(segments, time_ms, model.free_flow_s[segments] * delay)
