import pytest

from roadmirror.evaluation.holdout import HeldOut
from roadmirror.evaluation.pipeline import assess
from roadmirror.observations.batch import Observations
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from tests.conftest import MONDAY_MS

HOUR_MS = 3_600_000


@pytest.fixture(scope="session")
def morning(town):
    """Six simulated hours, a week after the start of the town's history."""
    traffic = Traffic(town, seed=1, timezone="Europe/Copenhagen")
    start_ms = MONDAY_MS + (7 * 24 + 4) * HOUR_MS
    return Observations.concat(list(sample_history(traffic, start_ms, 0.25, 0.9, seed=2)))


@pytest.fixture(scope="session")
def held_out(morning, town_model):
    return HeldOut.of(morning, town_model, seed=0)


@pytest.fixture(scope="session")
def evaluation(town_model, held_out):
    return assess(town_model, held_out)
