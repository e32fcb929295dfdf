"""The demo: the real service, on a simulated city and a fast clock."""

import signal
import tempfile
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from roadmirror.api.logs import configure_logging
from roadmirror.api.server import run
from roadmirror.api.settings import ServerSettings
from roadmirror.calibration.calibrate import calibrate
from roadmirror.calibration.history import History
from roadmirror.demo.feed import Feed
from roadmirror.model.model import Model
from roadmirror.model.store import ModelStore
from roadmirror.network.osm import read_osm
from roadmirror.service.clock import FastClock
from roadmirror.service.service import Service
from roadmirror.simulation.city import grid_city
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import STEP_MS, Traffic

SPEED = 30  # simulated seconds in a real one

_SEGMENTS = 2_000
_START_MS = round(datetime(2026, 3, 2, 7, 30, tzinfo=UTC).timestamp()) * 1000  # a Monday
_HISTORY_DAYS = 14
_HISTORY_COVERAGE = 0.1
_MAX_HISTORY_ROWS = 4_000_000
_DAY_MS = 86_400_000


def run_demo(settings: ServerSettings, osm: Path | None, say: Callable[[str], None]) -> None:
    """Serve until a signal. Of ``settings``, the store and the state are left untouched."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the folder is removed
    network = grid_city(_SEGMENTS) if osm is None else read_osm(osm)
    say(f"Calibrating {len(network):,} road segments on {_HISTORY_DAYS} days of simulated history.")
    traffic = Traffic(network)
    model = _calibrated(traffic)

    with tempfile.TemporaryDirectory(prefix="roadmirror-demo-") as folder:
        store, state = Path(folder, "models"), Path(folder, "state")
        ModelStore(store).save(model)
        own = {"store": store, "state": str(state), "clock": "wall", "retention_days": 1.0}
        settings = settings.model_copy(update=own)
        configure_logging(settings)
        service = Service(settings, FastClock(_START_MS, SPEED))
        feed = Feed(service, traffic, as_fixes=osm is not None)

        def on_ready(url: str) -> None:
            feed.start()
            say(f"{feed.vehicles} simulated vehicles are driving, at {SPEED} times real time.")
            say(f"Open {url} for the map, or {url}/docs for the API. Ctrl-C stops the demo.")

        try:
            run(settings, service, on_ready)
        finally:
            feed.stop()


def _calibrated(traffic: Traffic) -> Model:
    cells = len(traffic.network) * _HISTORY_DAYS * _DAY_MS / STEP_MS
    coverage = min(_HISTORY_COVERAGE, _MAX_HISTORY_ROWS / cells)
    start_ms = (_START_MS // _DAY_MS - _HISTORY_DAYS) * _DAY_MS
    history = History.of(sample_history(traffic, start_ms, _HISTORY_DAYS, coverage))
    return calibrate(traffic.network, history, "UTC")
