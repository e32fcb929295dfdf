"""Run the paper's experiments, print their tables and draw their figures."""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.paper import graphs, pair
from benchmarks.paper.decimation import MODELS, Curves, decimate
from benchmarks.paper.plots import plot
from benchmarks.report import print_table

_TREE_MARGINALS = [(0.1, 0.1), (2, 3)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trials", type=int, default=1000, help="outcomes for each curve")
    parser.add_argument("--figures", type=Path, help="the folder to draw the curves in")
    options = parser.parse_args()

    print_pairs([pair.reproduce(row, options.seed) for row in pair.PRINTED])
    trees = {}
    for connectivity in (3, 5, 10):
        for a, b in _TREE_MARGINALS:
            rng = np.random.default_rng([options.seed, connectivity])
            copula = graphs.tree(connectivity, (a, b), rng)
            trees[f"Tree, n = {connectivity}, β({a}, {b})"] = decimate(copula, options.trials, rng)
    rng = np.random.default_rng(options.seed)
    city = {"Grid city": decimate(graphs.city(rng), options.trials, rng, graphs.RING_SEGMENTS)}
    print_curves(trees | city)
    if options.figures:
        plot(trees, len(_TREE_MARGINALS), options.figures / "paper-trees.png")
        plot(city, 1, options.figures / "paper-city.png")


def print_pairs(measured: list[pair.Row]) -> None:
    """Each of our columns follows the paper's column of the same decoder."""
    decoders = list(pair.PRINTED[0].scores)
    columns = [n for d in decoders for n in (d, *(p for p in pair.PREDICTORS if p.startswith(d)))]
    names = [f"{name}, paper" if name in decoders else name for name in columns]
    errors, biases = [], []
    for theirs, ours in zip(pair.PRINTED, measured, strict=True):
        case, scores = [f"β({ours.a}, {ours.b})", ours.rho], {**theirs.scores, **ours.scores}
        exact = [f"{theirs.exact:.2f}", f"{ours.exact:.2f}"]
        errors.append([*case, *exact, *(f"{scores[name].excess_pct:z.1f}" for name in columns)])
        biases.append([*case, *(f"{scores[name].bias:z.2f}" for name in columns)])
    print_table(
        "Table 1: the exact L1 error (×100), and each predictor's % above it",
        ["Marginal", "ρ", "exact, paper", "exact", *names],
        errors,
    )
    print_table("Table 1: bias (×100)", ["Marginal", "ρ", *names], biases)


def print_curves(experiments: Mapping[str, Curves]) -> None:
    predictors = ["50-NN", *MODELS, "Exact"]
    print_table(
        "Decimation: L1 error ÷ the median's, at 20% / 50% / 90% revealed",
        ["Graph", *predictors],
        [
            [title, *(_ratios(curves, name) for name in predictors)]
            for title, curves in experiments.items()
        ],
    )
    print_table(
        "Decimation: α, and the sweeps of the slowest case",
        ["Graph", *MODELS],
        [
            [title, *(_effort(curves, name) for name in MODELS)]
            for title, curves in experiments.items()
        ],
    )


def _ratios(curves: Curves, name: str) -> str:
    ratios = np.divide(curves.errors[name], curves.errors["Median"])
    return " / ".join(f"{r:.3f}" for r in np.interp([0.2, 0.5, 0.9], curves.shares, ratios))


def _effort(curves: Curves, name: str) -> str:
    ending = "" if curves.converged[name] else " (not converged)"
    return f"{curves.alphas[name]:.2f}, {curves.sweeps[name]}{ending}"


if __name__ == "__main__":
    main()
