"""PGMax on a graph and its fields. This script runs in PGMax's own environment.

usage: pgmax_peer.py PROBLEM.npz RESULT.npz
"""

import sys
import time
from functools import partial

import jax
import numpy as np
from pgmax import fgraph, fgroup, infer, vgroup

MOST_SWEEPS = 120


def main(problem_path: str, result_path: str) -> None:
    problem = np.load(problem_path)
    field, tolerance = problem["field"], problem["tolerance"]
    spins = vgroup.NDVarArray(num_states=2, shape=(len(field),))
    graph = fgraph.FactorGraph(variable_groups=spins)
    names = spins[:]
    graph.add_factors(
        fgroup.PairwiseFactorGroup(
            variables_for_factors=[[names[i], names[j]] for i, j in problem["edges"].tolist()],
            log_potential_matrix=problem["couplings"][:, None, None] * np.array([[1, -1], [-1, 1]]),
        )
    )
    bp = infer.build_inferer(graph.bp_state, backend="bp")
    start = bp.init(evidence_updates={spins: np.column_stack([np.zeros_like(field), field])})

    # No damping is its fastest here. It cannot stop by itself, so it is told how long to run.
    _, changes = bp.run_with_diffs(start, num_iters=MOST_SWEEPS, damping=0.0, temperature=1.0)
    sweeps = int(np.flatnonzero(np.asarray(changes) <= tolerance)[0]) + 1
    solve = jax.jit(partial(bp.run, num_iters=sweeps, damping=0.0, temperature=1.0))
    seconds = []
    for _ in range(4):  # the first compiles, and is left out
        started = time.perf_counter()
        end = jax.block_until_ready(solve(start))
        seconds.append(time.perf_counter() - started)
    beliefs = infer.get_marginals(bp.get_beliefs(end))[spins][:, 1]
    np.savez(result_path, seconds=np.median(seconds[1:]), sweeps=sweeps, beliefs=beliefs)


if __name__ == "__main__":
    main(*sys.argv[1:])
