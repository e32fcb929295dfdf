"""``--min-vehicles``, for each command that shows what vehicles drove."""

from typing import Annotated

import typer

MinVehicles = Annotated[
    int,
    typer.Option(
        min=1,
        max=64,
        envvar="ROADMIRROR_MIN_VEHICLES",
        help="Show no time or speed that rests on fewer vehicles.",
    ),
]
