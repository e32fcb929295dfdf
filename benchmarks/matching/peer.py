"""fastmm on the same network and fixes, projected for it, in a process of its own."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import shapely

from benchmarks import peers
from roadmirror.matching.road_index import RoadIndex
from roadmirror.network.segments import Network


@dataclass(frozen=True)
class FastmmRun:
    matched: pl.DataFrame  # vehicle, segment
    setup_s: float  # making its table of all routes up to ``reach_m``
    matching_s: float  # in its ``match`` calls alone
    peak_mb: float


def run_fastmm(
    network: Network, fixes: pl.DataFrame, reach_m: float, **options: float
) -> FastmmRun:
    roads = RoadIndex(network)
    lines = shapely.transform(network.geometries(), roads.to_metres)
    edges = [
        (*ends, shapely.get_coordinates(line).tolist(), speed)
        for ends, line, speed in zip(
            network.junctions.tolist(), lines, roads.free_flow_mps.tolist(), strict=True
        )
    ]
    traces = []
    for (vehicle,), trace in fixes.sort("time_ms").partition_by("vehicle", as_dict=True).items():
        position = roads.to_metres(trace.select("lon", "lat").to_numpy())
        traces.append((vehicle, np.column_stack([position, trace["time_ms"] / 1000]).tolist()))
    usual = {"max_candidates": 8, "candidate_search_radius": 50, "gps_error": 20}
    job = {"edges": edges, "traces": traces, "reach_m": reach_m, "options": usual | options}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(job))
        script = Path(__file__).with_name("fastmm_side.py")
        peers.run("python", script, "job.json", "result.json", folder=folder)
        result = json.loads((folder / "result.json").read_text())
    schema = {"vehicle": pl.Int64, "segment": pl.Int32}
    return FastmmRun(pl.DataFrame(result.pop("segments"), schema, orient="row"), **result)
