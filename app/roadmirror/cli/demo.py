"""``roadmirror demo``."""

from pathlib import Path
from typing import Annotated

import typer

from roadmirror.cli.serve import AllowKeyless, Host, Port
from roadmirror.cli.terminal import progress_bars, stage_bars


def demo(
    osm: Annotated[
        Path | None,
        typer.Option(
            help="An OpenStreetMap extract. The fleet drives there, and sends GPS fixes.",
            metavar="FILE",
        ),
    ] = None,
    host: Host = None,
    port: Port = None,
    allow_keyless: AllowKeyless = False,
) -> None:
    """Watch the service work on a simulated city. Needs no data, and keeps none."""
    from roadmirror.api.settings import load_settings
    from roadmirror.demo.show import Demo

    settings = load_settings(host=host, port=port, allow_keyless=allow_keyless or None)
    show = Demo(osm, typer.echo)
    with progress_bars() as bars:
        model = show.calibrate(stage_bars(bars))
    show.serve(model, settings)
