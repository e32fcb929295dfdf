"""The decimation curves as figures."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.decimation import Curves

_STYLES = {
    "Median": ("#999999", ":", ""),
    "50-NN": ("#e69f00", "-", "v"),
    "(F, Bayes)": ("#cc79a7", "-", "^"),
    "Λ_MI": ("#009e73", "-", "s"),
    "(F, F⁻¹)": ("#0072b2", "-", "o"),
    "Exact": ("black", "--", ""),
}


def plot(panels: Mapping[str, Curves], columns: int, path: Path) -> None:
    """One panel for each experiment, with errors relative to the median predictor's."""
    rows = len(panels) // columns
    figure = Figure(figsize=(3 + 3.6 * columns, 1.4 + 2.8 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for axes, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        _draw(axes, title, curves)
    figure.supxlabel("Variables revealed (%)", fontsize="medium")
    figure.supylabel("L1 error ÷ the median's", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def _draw(axes: Axes, title: str, curves: Curves) -> None:
    revealed = 100 * np.array(curves.shares)
    for name, (colour, line, marker) in _STYLES.items():
        relative = np.divide(curves.errors[name], curves.errors["Median"])
        axes.plot(revealed, relative, line, color=colour, marker=marker, ms=4, label=name)
    axes.set_title(title, fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
