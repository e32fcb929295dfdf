"""``roadmirror network``."""

from pathlib import Path
from typing import Annotated

import typer

from roadmirror.cli.terminal import console


def network(
    extract: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="An extract: .osm.pbf, .osm, .osm.gz or .osm.bz2, or Overpass's answer.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The network: .parquet, .csv, .geojson, ...")
    ],
) -> None:
    """Turn an OpenStreetMap extract into directed, drivable segments."""
    from roadmirror.network.osm import read_osm
    from roadmirror.network.segment_files import write_network

    roads = read_osm(extract)
    write_network(roads, out)
    console().print(
        f"Wrote {len(roads):,} segments, {roads.length_m.sum() / 1000:,.1f} km, to {out}."
    )
