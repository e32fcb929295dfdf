"""The simulated city of the speed benchmarks, with a model as costly as a calibrated one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from roadmirror.calibration.couplings import ising_graph, spanning_forests
from roadmirror.calibration.geography import CandidatePairs
from roadmirror.calibration.pipeline import calibrate
from roadmirror.calibration.training import train
from roadmirror.model.format import FORMAT_VERSION
from roadmirror.model.model import Model
from roadmirror.model.readout_layout import CONTEXT, OUTPUTS
from roadmirror.model.store import ModelStore
from roadmirror.observations.batch import Observations
from roadmirror.simulation.city import grid_city

START_MS = 1_750_053_600_000  # a Monday, 06:00 UTC
COVERAGE = 0.05


def city_store(segments: int) -> ModelStore:
    """Made once, under ``build/``: a million segments take a few minutes."""
    store = ModelStore(
        Path(__file__).parents[1] / "build" / f"city-{segments}-format-{FORMAT_VERSION}"
    )
    if store.current() is None:
        network, rng = grid_city(segments), np.random.default_rng(0)
        pairs, adjacent = CandidatePairs.of(network, np.arange(segments))
        # The couplings then have a mean of 0.17, as those calibrated on Los Angeles do.
        correlation = rng.uniform(0.1, 0.6, len(pairs)) + 0.3 * adjacent
        graph = ising_graph(spanning_forests(segments, pairs, correlation))
        inputs, sizes = rng.normal(size=(99, CONTEXT)).astype(np.float32), (32, 16, OUTPUTS)
        readout = train(inputs, sizes, lambda _, outputs: outputs, steps=1, batch=1, weight_decay=0)
        store.save(replace(calibrate(network, None, "UTC"), graph=graph, readout=readout))
    return store


def readings(model: Model, time_ms: int, count: int, rng: np.random.Generator) -> Observations:
    """One vehicle on each of ``count`` segments, from free flow to a jam."""
    segments = rng.choice(len(model.network), count, replace=False)
    delay = rng.lognormal(0.2, 0.35, count)
    return Observations.of(segments, time_ms, model.free_flow_s[segments] * delay)
