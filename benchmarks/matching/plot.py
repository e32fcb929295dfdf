"""``python -m benchmarks.matching.plot FILE``: Chicago's fixes, matched paths and speeds."""

import os
import sys
from pathlib import Path

import numpy as np
import polars as pl
import shapely
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from benchmarks.matching.chicago import read_chicago
from roadmirror.matching.matcher import Matcher, sorted_fixes


def main() -> None:
    network, fixes = read_chicago(Path(os.environ["ROADMIRROR_TEST_DATA"]))
    driven = Matcher(network).match(sorted_fixes(fixes)).traversals
    length_m = network.length_m[driven.segment]
    speed_kmh = 3.6 * length_m / driven.travel_time_s
    table = pl.DataFrame({"segment": driven.segment, "kmh": speed_kmh})
    segments, medians = table.group_by("segment").median().sort("segment").get_columns()
    lines = [shapely.get_coordinates(line) for line in network.geometries()]

    figure = Figure(figsize=(13, 5), layout="constrained")
    plan, histogram = figure.subplots(1, 2, width_ratios=(3, 1))
    plan.add_collection(LineCollection(lines, colors="0.9", linewidths=0.4))
    plan.plot(fixes["lon"], fixes["lat"], ",", color="0.45", zorder=2)
    paths = LineCollection([lines[row] for row in segments], linewidths=2, clim=(0, 60), zorder=3)
    paths.set_array(medians.to_numpy())
    figure.colorbar(plan.add_collection(paths), label="median km/h", shrink=0.7)
    plan.set_xlim(fixes["lon"].min(), fixes["lon"].max())
    plan.set_ylim(fixes["lat"].min(), fixes["lat"].max())
    plan.set_aspect(1 / np.cos(np.radians(fixes["lat"].median())))
    plan.set_title("Fixes (grey) and matched segments. Map © OpenStreetMap contributors")
    plan.set_axis_off()
    histogram.hist(speed_kmh, np.arange(0, 202, 2), weights=length_m / 1000)
    histogram.set(xlabel="km/h of each traversal", ylabel="km driven")
    figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
