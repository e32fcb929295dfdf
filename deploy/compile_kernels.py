"""Fill Numba's cache while the image is built, by doing each job once on simulated data."""

import importlib
import pkgutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import roadmirror
from roadmirror.api.osrm import polylines
from roadmirror.calibration.history import History
from roadmirror.calibration.pipeline import calibrate
from roadmirror.engine.engine import Engine
from roadmirror.exports.tile_grid import Tile, to_world
from roadmirror.exports.tiles import TrafficLayer
from roadmirror.matching.road_index import RoadIndex
from roadmirror.matching.standstills import STANDSTILL
from roadmirror.matching.stops import during
from roadmirror.model.calendar import DAY_MS, MINUTE_MS
from roadmirror.model.store import ModelStore
from roadmirror.network.segments import Network
from roadmirror.observations.parsing import parse_observations
from roadmirror.routing.isochrones import isochrones
from roadmirror.routing.matrices import Matrix
from roadmirror.routing.routes import Planner
from roadmirror.routing.snapping import Stop
from roadmirror.service.service import Service
from roadmirror.service.settings import Settings
from roadmirror.simulation.city import grid_city
from roadmirror.simulation.fleet import sample_history
from roadmirror.simulation.traffic import Traffic
from roadmirror.simulation.vehicles import Fleet
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.writing import json_bytes

START_MS = 1_772_438_400_000
LARGE_CITY = 40_000  # segments: enough for the solver to use its threads


def sensors_and_trips(traffic: Traffic) -> History:
    """Three working days of both, so that each way of learning is compiled."""
    first_ms = START_MS - 7 * DAY_MS
    parts = list(sample_history(traffic, first_ms, 3, 0.2))
    for day in range(3):
        start_ms = first_ms + day * DAY_MS
        fleet = Fleet(traffic, 20, start_ms, seed=day)
        for step in range(1, 37):
            body = json_bytes(fleet.observations(start_ms + 5 * step * MINUTE_MS))
            rules = {"now_ms": START_MS, "vehicle_key": bytes([day]), "max_rows": len(body)}
            checked = parse_observations(body, "", traffic.network, ReadOptions(), **rules)
            parts.append(checked.observations)
    return History.of(parts)


def calibrate_and_serve(folder: Path, traffic: Traffic, history: History | None) -> None:
    model = calibrate(traffic.network, history, "UTC", effort=0.05)
    if history is not None and model.trips is None:
        raise SystemExit("The simulated fleet taught no trip model, so its kernels are missing.")
    ModelStore(folder / "store").save(model)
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
    for depart_in_min in (15, 120):
        planner = Planner(snapshot, depart_in_min)
        ids = traffic.network.ids_of(planner.between(*map(tuple, corners)).segment)
        for path in (ids, ids[:1]):
            planner.along(path)
        stops = [Stop(tuple(corner), "corner") for corner in corners]
        matrix = Matrix(planner, stops, stops)
        matrix.rows(0, len(stops))
        matrix.snaps()
        polylines.encode(polylines.simplified(np.array(planner.along(ids).line)), 5)
        isochrones(planner, stops[0], [120], inbound=True)
    ((x, y),) = (to_world(model.network.bounds[:1, :2]) * 2**12).astype(int).tolist()
    TrafficLayer.from_model(model).tile(Tile(12, x, y), snapshot.at(0), model.network.blocked)


def solve_a_large_city() -> None:
    traffic = Traffic(grid_city(LARGE_CITY))
    engine = Engine(calibrate(traffic.network, None, "UTC"))
    (readings,) = sample_history(traffic, START_MS, days=0.003, coverage=0.05)
    for part in (readings[1:], readings[:1]):  # a whole solve, then a small update
        engine.add(part)
        engine.cycle(START_MS + 4 * MINUTE_MS).at(0)


def find_stops_and_stretches(town: Traffic) -> None:
    """The simulated fleet meets no delivery, no tunnel and maybe no jam, so these are called."""
    none = np.empty(0, np.int64)
    during(np.empty(0, STANDSTILL), none, none, np.empty(0, np.float32))
    RoadIndex(Network.from_columns(town.network.segments.with_columns(tunnel=True)))
    town.network.streets.stretches(np.ones(len(town.network), bool))


def import_everything() -> None:
    """Leave the bytecode of what the commands import. The image's user cannot write it."""
    for module in pkgutil.walk_packages(roadmirror.__path__, "roadmirror."):
        if module.name != "roadmirror.__main__":
            with suppress(ModuleNotFoundError):  # of an extra that was left out
                importlib.import_module(module.name)


if __name__ == "__main__":
    town = Traffic(grid_city(200))
    for past in (None, sensors_and_trips(town)):
        with tempfile.TemporaryDirectory() as name:
            calibrate_and_serve(Path(name), town, past)
    solve_a_large_city()
    find_stops_and_stretches(town)
    import_everything()
