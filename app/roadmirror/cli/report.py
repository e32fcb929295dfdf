"""``roadmirror report``."""

from pathlib import Path
from typing import Annotated

import typer

from roadmirror.cli.history_flags import (
    HistoryFiles,
    MoreHistory,
    Since,
    Span,
    history_paths,
    load_history,
    require_html_name,
)
from roadmirror.cli.models import DEFAULT_STORE, Store
from roadmirror.cli.privacy_flag import MinVehicles
from roadmirror.cli.read_flags import with_read_options
from roadmirror.cli.terminal import console, progress_bars
from roadmirror.errors import InputError
from roadmirror.tables.options import ReadOptions


@with_read_options
def report(
    out: Annotated[
        Path, typer.Option(metavar="FILE.html", help="The report. Its CSV tables go beside it.")
    ],
    options: ReadOptions,
    state: Annotated[
        str | None,
        typer.Option(metavar="DIR|URL", help="Read this service's log. The server may be running."),
    ] = None,
    history: HistoryFiles = None,
    more_history: MoreHistory = None,
    since: Since = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Leave out observations from this time on.")
    ] = None,
    corridor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=PATH",
            help='A corridor to time, as "Main Street=LON,LAT;LON,LAT" or "Main Street=ID;ID". '
            "More points steer its path. Repeat it for more corridors.",
        ),
    ] = None,
    change: Annotated[
        str | None, typer.Option(metavar="TIME", help="Compare before and after this time.")
    ] = None,
    min_vehicles: MinVehicles = 3,
    store: Store = DEFAULT_STORE,
) -> None:
    """Report the worst bottlenecks, corridors' times and reliability, and whether a change helped.

    A TIME without an offset is in the model's zone.
    """
    from roadmirror.model.store import ModelStore
    from roadmirror.reports import wording
    from roadmirror.reports.corridors import CorridorRequest, find_corridors
    from roadmirror.reports.page import render
    from roadmirror.reports.study import study
    from roadmirror.reports.tables import csv_tables
    from roadmirror.tables.times import parse_time_ms
    from roadmirror.tables.writing import replacing

    paths = history_paths(history, more_history)
    if not paths and not state:
        raise InputError("There is nothing to report on. Give --state or --history.")
    require_html_name(out)
    requests = [CorridorRequest.parse(text) for text in corridor or []]
    model = ModelStore(store).load()
    span = Span.parse(model.timezone, since, until)
    change_ms = None if change is None else parse_time_ms(change, model.timezone)
    corridors = find_corridors(model, requests)

    # The page is opened first, so that a wrong path is refused before the long work.
    with replacing(out) as page:
        network, options = model.network, options.or_timezone(model.timezone)
        with load_history(paths, state, network, options, span, served=network) as past:
            rows = past.rows()
        if not len(rows):
            raise InputError(
                "The history holds no observation of the model's network. Check --store, and "
                "--state or --history."
            )
        with progress_bars() as bars:
            bars.add_task("Making the report", total=None)
            found = study(model, rows, corridors, change_ms, min_vehicles)
            tables = {f"{out.stem}-{name}.csv": data for name, data in csv_tables(found).items()}
            page.write(render(found, tables).encode())
        for name, data in tables.items():
            with replacing(out.with_name(name)) as file:
                file.write(data)
    console().print(wording.scope(found))
    for heading, findings in wording.summary(found):
        console().print(heading, style="bold")
        console().print(*(f"  {road}: {said}" for road, said in findings), sep="\n")
    console().print(f"Wrote {out}, and beside it {', '.join(tables)}.")
