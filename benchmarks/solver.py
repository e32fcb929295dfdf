"""The solver beside PGMax, on the same graph and evidence.

PGMax has no mirror, so the evidence is fields on 5% of the spins. Our kernel does the same work
for a field as for a mirror.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from benchmarks.report import median_seconds, print_table
from benchmarks.simulated_city import COVERAGE, city_store
from roadmirror.ising.graph import IsingGraph
from roadmirror.ising.solver import MirrorSolver

PGMAX_PYTHON = Path(__file__).parents[1] / ".pgmax" / "bin" / "python"
TOLERANCE = 1e-4


class Run(NamedTuple):
    seconds: float
    sweeps: int
    beliefs: np.ndarray

    @property
    def sweep_s(self) -> float:
        return self.seconds / self.sweeps


def fields(graph: IsingGraph) -> np.ndarray:
    rng = np.random.default_rng(1)
    return (rng.logistic(size=graph.size) * (rng.random(graph.size) < COVERAGE)).astype(np.float32)


def run_pgmax(graph: IsingGraph) -> Run:
    if not PGMAX_PYTHON.exists():
        raise SystemExit("PGMax is missing. `make bench` installs it.")
    with tempfile.TemporaryDirectory() as folder:
        problem, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(
            problem,
            edges=graph.edges,
            couplings=graph.couplings,
            field=fields(graph),
            tolerance=TOLERANCE,
        )
        script = Path(__file__).with_name("pgmax_peer.py")
        subprocess.run([PGMAX_PYTHON, "-P", script, problem, result], check=True)
        with np.load(result) as found:
            return Run(float(found["seconds"]), int(found["sweeps"]), found["beliefs"])


def run_ours(graph: IsingGraph) -> Run:
    field, solver = fields(graph), MirrorSolver(graph, tolerance=TOLERANCE)
    convergence = solver.solve(field)
    assert convergence.converged
    seconds = median_seconds(
        lambda: MirrorSolver(graph, tolerance=TOLERANCE).solve(field), repeats=21
    )
    return Run(seconds, convergence.sweeps, solver.beliefs)


@numba.njit(parallel=True)
def _scale(values: np.ndarray) -> None:
    for index in numba.prange(len(values)):
        values[index] *= np.float32(1.0001)


def memory_bytes_a_second() -> float:
    """Reading and writing back 1 GB on all cores."""
    values = np.ones(250_000_000, np.float32)
    return 2 * values.nbytes / median_seconds(lambda: _scale(values), repeats=5)


def sweep_bytes(graph: IsingGraph) -> int:
    """A message is read and written, with its weight and an index. A spin has four such moves."""
    return 16 * 2 * len(graph.edges) + 16 * graph.size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=int, default=100_000)
    graph = city_store(parser.parse_args().segments).load().graph
    peer = run_pgmax(graph)
    run_ours(graph)  # compiles
    wall, cpu = time.perf_counter(), time.process_time()
    both = run_ours(graph)
    cores_busy = (time.process_time() - cpu) / (time.perf_counter() - wall)
    bandwidth = memory_bytes_a_second()
    numba.set_num_threads(1)
    one = run_ours(graph)
    print_table(
        f"{graph.size:,} spins, {len(graph.edges):,} edges, mean J {graph.couplings.mean():.2f}",
        ["Solver", "A sweep, ms", "Faster", "Sweeps", "To tolerance, ms", "Faster", "Belief gap"],
        [
            [
                name,
                f"{1000 * run.sweep_s:.2f}",
                f"{peer.sweep_s / run.sweep_s:.1f} x",
                run.sweeps,
                f"{1000 * run.seconds:.1f}",
                f"{peer.seconds / run.seconds:.1f} x",
                f"{np.abs(run.beliefs - peer.beliefs).max():.0e}",
            ]
            for name, run in (("PGMax", peer), ("Ours, one thread", one), ("Ours", both))
        ],
    )
    moved = sweep_bytes(graph) / both.sweep_s
    print(
        f"\n{cores_busy:.1f} cores busy. A sweep moves {moved / 1e9:.1f} GB/s: "
        f"{moved / bandwidth:.0%} of the {bandwidth / 1e9:.1f} GB/s that memory delivers."
    )


if __name__ == "__main__":
    main()
