import pytest

from benchmarks import peers
from roadmirror.calibration.pipeline import calibrate
from roadmirror.network.osm import read_osm


@pytest.fixture(scope="session")
def routers():
    if not peers.FOLDER.exists():
        pytest.skip(peers.MISSING)


@pytest.fixture(scope="session")
def monaco(real_data, routers):
    return real_data / "osm/monaco.osm.pbf"


@pytest.fixture(scope="session")
def bare_model(monaco):
    """Monaco with no history."""
    return calibrate(read_osm(monaco), None, "Europe/Monaco")
