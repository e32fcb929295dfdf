"""What ``calibrate`` and ``evaluate`` share: the flags and the files that a model is made from."""

from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadmirror.cli.options import console, print_report, progress_bars
from roadmirror.errors import InputError
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.report import ReadReport

if TYPE_CHECKING:
    from roadmirror.calibration.history import History
    from roadmirror.network.segments import Network

NetworkFile = Annotated[Path, typer.Option(help="The road segments.")]
HistoryFiles = Annotated[
    list[Path] | None, typer.Option(help="Files or folders of past observations.")
]
# An option takes one value, so the rest of `--history a.csv b.csv` arrives as arguments.
MoreHistory = Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")]
LogState = Annotated[
    str | None, typer.Option(metavar="DIR|URL", help="Also learn from this service's log.")
]
SlotMin = Annotated[
    int | None, typer.Option(min=1, max=60, help="The time step. Default: 5, or the history's.")
]
Weekend = Annotated[str, typer.Option(help="The days with weekend traffic.")]
Holidays = Annotated[
    str | None,
    typer.Option(
        metavar="CODE|FILE", help="Days off: a country such as US-CA, or a file of dates."
    ),
]

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def history_paths(history: list[Path] | None, more: list[Path] | None) -> list[Path]:
    if more and not history:
        raise InputError(f"What is {more[0]}? Put --history before the history's files.")
    return [*(history or []), *(more or [])]


def weekend_days(weekend: str) -> tuple[int, ...]:
    days = [day.strip().lower()[:3] for day in weekend.split(",")]
    if not set(days) <= set(_WEEKDAYS):
        raise InputError(f"--weekend takes days as in fri,sat, not {weekend!r}.")
    return tuple(map(_WEEKDAYS.index, days))


def holiday_dates(named: str | None) -> frozenset[int]:
    from roadmirror.calibration.holiday_dates import read_holidays

    return frozenset() if named is None else read_holidays(named)


def load_network(path: Path, options: ReadOptions) -> tuple["Network", ReadOptions]:
    """The network, and the options with the file's own time zone if they had none."""
    from roadmirror.network.reading import network_timezone, read_network

    report = ReadReport()
    network = read_network(path, options, report)
    print_report(report)
    options = options.or_timezone(network_timezone(path, options))
    if options.timezone is None:
        console(stderr=True).print(
            "Warning: without --timezone, rush hours follow UTC, and miss daylight saving.",
            style="yellow",
        )
    return network, options


def load_history(
    paths: list[Path], state: str | None, network: "Network", options: ReadOptions
) -> "History":
    from roadmirror.api.settings import load_settings
    from roadmirror.calibration.history import History
    from roadmirror.log.history import read_history, read_vehicle_key
    from roadmirror.observations.reading import read_observations

    # Under the log's key, a vehicle in the files is the same one as in the log.
    key = load_settings().hashing_key(read_vehicle_key(state)) if state and paths else b""
    report = ReadReport()
    with progress_bars() as bars:
        bars.add_task("Reading the history", total=None)
        files = read_observations(paths, network, options, report, vehicle_key=key) if paths else ()
        history = History.of(chain(files, read_history(state, network) if state else ()))
    print_report(report)
    return history
