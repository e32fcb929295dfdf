"""``roadmirror predict``."""

from pathlib import Path
from typing import Annotated

import typer

from roadmirror.cli.models import DEFAULT_STORE, Store
from roadmirror.cli.privacy_flag import MinVehicles
from roadmirror.cli.read_flags import with_read_options
from roadmirror.cli.terminal import console, print_report, progress_bars
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport


@with_read_options
def predict(
    observations: Annotated[list[Path], typer.Option(help="Files or folders of observations.")],
    start: Annotated[str, typer.Option(metavar="TIME", help="The first slot.")],
    end: Annotated[str, typer.Option(metavar="TIME", help="Slots from here on are left out.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Ends in .csv, .csv.gz, .parquet, .json or .jsonl.")
    ],
    options: ReadOptions,
    horizon_min: Annotated[
        int, typer.Option(min=0, max=60, help="Predict each slot from this long before its end.")
    ] = 0,
    min_vehicles: MinVehicles = 3,
    store: Store = DEFAULT_STORE,
) -> None:
    """Run the service's engine over a file: a row for every segment and slot."""
    from roadmirror.engine.playback import play, slots_between, tables
    from roadmirror.model.store import ModelStore
    from roadmirror.observations.batch import Observations
    from roadmirror.observations.parsing import read_observations
    from roadmirror.tables.times import parse_time_ms
    from roadmirror.tables.writing import write_table

    model, report = ModelStore(store).load(), ReadReport()
    options = options.or_timezone(model.timezone)
    start_ms, end_ms = (parse_time_ms(time, options.timezone) for time in (start, end))
    slots = len(slots_between(model, start_ms, end_ms))
    rows = Observations.concat(
        list(read_observations(observations, model.network, options, report))
    )
    with progress_bars() as bars:
        played = play(model, rows, start_ms, end_ms, horizon_min, min_vehicles)
        write_table(tables(bars.track(played, slots, description="Predicting"), report), out)
    print_report(report)
    console().print(f"Wrote {slots:,} slots of {len(model.network):,} segments to {out}.")
