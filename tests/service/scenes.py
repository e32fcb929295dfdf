"""A simulated morning in the town, and short ways to tell a service about it."""

import numpy as np
import orjson

from benchmarks.feed import START_MS, observations_json
from roadmirror.engine.engine import Engine
from roadmirror.observations.batch import Observations
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic

MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS


class HandClock:
    """To the service, a wall clock. The test turns its hands."""

    def __init__(self, time_ms=START_MS):
        self.time_ms = time_ms

    def now_ms(self):
        return self.time_ms


def traffic_until(network, end_ms, hours):
    traffic = Traffic(network, 1, "UTC")
    chunks = sample_history(traffic, end_ms - hours * HOUR_MS, hours / 24, coverage=0.1)
    return Observations.concat(list(chunks))


def post(service, observations):
    body = observations_json(observations, service.model.network)
    return service.add_observations(body, "application/json", max_rows=10**6)


def post_rows(service, *rows):
    return service.add_observations(orjson.dumps(rows), "application/json", max_rows=100)


def jam(time_ms=None, segment_id="s1"):
    row = {"segment_id": segment_id, "travel_time_s": 300}
    return row if time_ms is None else row | {"timestamp": time_ms}


def shows_jam(publication, row=0):
    return publication.snapshot.at(0).travel_time_s[row] > 299


def assert_as_if_uninterrupted(publication, observations):
    """The snapshot is what one fresh engine makes of those observations."""
    snapshot = publication.snapshot
    engine = Engine(snapshot.model)
    engine.add(observations)
    expected = engine.cycle(snapshot.time_ms).at(0)
    assert not np.allclose(expected.travel_time_s, expected.typical_s, rtol=0.01)
    np.testing.assert_allclose(snapshot.at(0).travel_time_s, expected.travel_time_s, rtol=1e-3)


def metric(service, name, **labels):
    return service.metrics.registry.get_sample_value(f"roadmirror_{name}", labels)
