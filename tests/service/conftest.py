from contextlib import ExitStack

import pytest

from roadmirror.calibration.pipeline import calibrate
from roadmirror.model.store import ModelStore
from roadmirror.service.service import Service
from roadmirror.service.settings import Settings
from tests.databases import postgres, state
from tests.service.scenes import START_MS, HandClock, traffic_until

__all__ = ["postgres", "state"]


@pytest.fixture
def store(town, tmp_path):
    ModelStore(tmp_path / "models").save(calibrate(town, None, "UTC"))
    return tmp_path / "models"


@pytest.fixture
def clock():
    return HandClock()


@pytest.fixture
def serve(store, clock, tmp_path):
    """Starts a service on ``clock``, or on a manual one. Called again, it finds the same state."""

    def start(manual=False, **settings):
        defaults = {"store": store, "state": str(tmp_path / "state"), "cycle_s": 0.02}
        chosen = Settings(clock="manual" if manual else "wall", **defaults | settings)
        return services.enter_context(Service(chosen, None if manual else clock))

    with ExitStack() as services:
        yield start


@pytest.fixture(scope="session")
def recent(town):
    """The two hours before the clock's start."""
    return traffic_until(town, START_MS, hours=2)
