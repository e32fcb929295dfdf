"""Fill Numba's cache while the image is built, by doing each job once on simulated data."""

import importlib
import pkgutil
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

import roadmirror
from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine.engine import Engine
from roadmirror.model.store import ModelStore
from roadmirror.observations.batch import Observations
from roadmirror.routing.routes import Planner
from roadmirror.service.service import Service
from roadmirror.service.settings import Settings
from roadmirror.simulation.city import grid_city
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from roadmirror.simulation.vehicles import Fleet
from roadmirror.tables.writing import json_bytes

START_MS = 1_772_438_400_000
MINUTE_MS = 60_000
LARGE_CITY = 40_000  # segments: enough for the solver to use its threads


def calibrate_and_serve(folder: Path) -> None:
    traffic = Traffic(grid_city(60))
    past = Observations.concat(list(sample_history(traffic, START_MS - 4_320 * MINUTE_MS, 3, 0.2)))
    # Half of the readings name a vehicle, so that both ways of learning are compiled.
    vehicle = np.maximum(np.arange(len(past)) % 40 - 19, 0)
    history = History.of([replace(past, vehicle=vehicle)])
    ModelStore(folder / "store").save(calibrate(traffic.network, history, "UTC", effort=0.05))
    fleet = Fleet(traffic, 10, START_MS)
    settings = Settings(store=folder / "store", state=str(folder / "state"), clock="manual")
    for now_ms in (START_MS + 10 * MINUTE_MS, START_MS + 30 * MINUTE_MS):
        with Service(settings) as service:  # the second start resumes from the log
            readings, fixes = (
                fleet.observations(now_ms - 4 * MINUTE_MS),
                fleet.fixes(now_ms, 10_000),
            )
            service.add_observations(json_bytes(readings), "", max_rows=len(readings))
            service.add_fixes(json_bytes(fixes), "", max_rows=len(fixes))
            snapshot = service.cycle(now_ms).snapshot
    corners = traffic.network.bounds[[0, -1], :2].tolist()
    Planner(snapshot, depart_in_min=15).between(*map(tuple, corners))


def solve_a_large_city() -> None:
    traffic = Traffic(grid_city(LARGE_CITY))
    engine = Engine(calibrate(traffic.network, None, "UTC"))
    (readings,) = sample_history(traffic, START_MS, days=0.003, coverage=0.05)
    for part in (readings[1:], readings[:1]):  # a whole solve, then a small update
        engine.add(part)
        engine.cycle(START_MS + 4 * MINUTE_MS).at(0)


def import_everything() -> None:
    """Leave the bytecode of what the commands import. The image's user cannot write it."""
    for module in pkgutil.walk_packages(roadmirror.__path__, "roadmirror."):
        if module.name != "roadmirror.__main__":
            with suppress(ModuleNotFoundError):  # of an extra that was left out
                importlib.import_module(module.name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        calibrate_and_serve(Path(name))
    solve_a_large_city()
    import_everything()
