"""Runs in the peers' environment: ``python fastmm_side.py JOB.json RESULT.json``."""

import itertools
import json
import sys
import tempfile
import time
from pathlib import Path

import fastmm


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text())
    started = time.perf_counter()
    network = fastmm.Network()
    for number, (source, target, line, speed) in enumerate(job.pop("edges")):
        network.add_edge(
            number, source=source, target=target, geom=list(map(tuple, line)), speed=speed
        )
    network.finalize()
    with tempfile.TemporaryDirectory(dir=".") as cache:
        matcher = fastmm.FastMapMatch(
            network, fastmm.TransitionMode.SHORTEST, job["reach_m"], cache_dir=Path(cache)
        )
    ready = time.perf_counter()
    traces = [
        (vehicle, fastmm.Trajectory.from_xyt_tuples([tuple(fix) for fix in fixes]))
        for vehicle, fixes in job["traces"]
    ]
    loaded = time.perf_counter()
    results = [(vehicle, matcher.match(trace, **job["options"])) for vehicle, trace in traces]
    matching_s = time.perf_counter() - loaded
    peak_kb = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    segments = [(vehicle, edge) for vehicle, result in results for edge in _whole_edges(result)]
    timings = {"setup_s": ready - started, "matching_s": matching_s}
    answer = {"segments": segments, "peak_mb": peak_kb / 1024, **timings}
    Path(sys.argv[2]).write_text(json.dumps(answer))


def _whole_edges(result: fastmm.SplitMatchResult) -> list[int]:
    """Without the first and last edge of each part, which roadmirror does not report either."""
    whole = []
    for part in result.subtrajectories:
        edges = (edge.edge_id for segment in part.segments for edge in segment.edges)
        whole += [edge for edge, _ in itertools.groupby(edges)][1:-1]
    return whole


if __name__ == "__main__":
    main()
