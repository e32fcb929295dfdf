import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads

from pathlib import Path

import pytest

from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.model.store import ModelStore
from roadmirror.simulation.city import grid_city
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from tests.fleets import drive, in_traffic

MONDAY_MS = 1_709_510_400_000  # 2024-03-04, 00:00 UTC


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def real_data():
    """The folder of real public data, which is not part of the project."""
    folder = os.environ.get("ROADMIRROR_TEST_DATA")
    if not folder:
        pytest.skip("set ROADMIRROR_TEST_DATA to the folder of real data")
    return Path(folder)


@pytest.fixture(scope="session")
def town():
    return grid_city(120)


@pytest.fixture(scope="session")
def town_store(tmp_path_factory, town):
    """A store with one model of the town, from five simulated days. Copy it before changing it."""
    traffic = Traffic(town, seed=1, timezone="Europe/Copenhagen")
    history = History.of(sample_history(traffic, MONDAY_MS, days=5, coverage=0.1, seed=1))
    store = ModelStore(tmp_path_factory.mktemp("town") / "store")
    store.save(calibrate(town, history, "Europe/Copenhagen", effort=0.1))
    return store.path


@pytest.fixture(scope="session")
def town_model(town_store):
    return ModelStore(town_store).load()


@pytest.fixture(scope="session")
def fleet_model(town):
    """A model of the town, from a week of 20 simulated vehicles' trips."""
    history = History.of([drive(town, MONDAY_MS, 7, 20, in_traffic(town))])
    return calibrate(town, history, "UTC", effort=0.5)
