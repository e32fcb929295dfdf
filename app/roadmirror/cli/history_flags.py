"""The flags and the loading that ``calibrate``, ``evaluate`` and ``report`` share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from roadmirror.cli.terminal import console, print_report, progress_bars
from roadmirror.errors import InputError
from roadmirror.tables.options import ReadOptions
from roadmirror.tables.read_report import ReadReport

if TYPE_CHECKING:
    from roadmirror.calibration.spooling import SpooledHistory
    from roadmirror.network.segments import Network
    from roadmirror.observations.batch import Observations

NetworkFile = Annotated[Path, typer.Option(metavar="FILE", help="The road segments.")]
HistoryFiles = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE...", help="Files or folders of past observations or GPS fixes."),
]
# An option takes one value, so the rest of `--history a.csv b.csv` arrives as arguments.
MoreHistory = Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="")]
LogState = Annotated[
    str | None, typer.Option(metavar="DIR|URL", help="Also learn from this service's log.")
]
SlotMin = Annotated[
    int | None,
    typer.Option(min=1, max=60, help="The minutes in a slot. Default: 5, or the history's."),
]
Since = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out older observations.")]
Weekend = Annotated[
    str | None,
    typer.Option(metavar="DAYS", help="The days with weekend traffic.", show_default="sat,sun"),
]
Holidays = Annotated[
    str | None,
    typer.Option(
        metavar="CODE|FILE", help="Days off: a country such as US-CA, a file of dates, or none."
    ),
]

_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def history_paths(history: list[Path] | None, more: list[Path] | None) -> list[Path]:
    if more and not history:
        raise InputError(f"What is {more[0]}? Put --history before the history's files.")
    return [*(history or []), *(more or [])]


def weekend_days(weekend: str | None) -> tuple[int, ...]:
    weekend = "sat,sun" if weekend is None else weekend
    days = [day.strip().lower()[:3] for day in weekend.split(",")]
    if not set(days) <= set(_WEEKDAYS):
        raise InputError(f"--weekend takes days as in fri,sat, not {weekend!r}.")
    return tuple(map(_WEEKDAYS.index, days))


def holiday_dates(named: str | None) -> frozenset[int]:
    from roadmirror.calibration.holiday_dates import read_holidays

    return frozenset() if named is None or named.lower() == "none" else read_holidays(named)


def load_network(
    path: Path, options: ReadOptions, usual_zone: str | None = None
) -> tuple["Network", ReadOptions]:
    """Read the network, and give the options a time zone if they have none.

    The zone is ``usual_zone``, that of the model in use, or else the one in the network's file.
    A usual zone of UTC is passed over, since it may only have been the default.
    """
    from roadmirror.network.segment_files import network_timezone, read_network

    report = ReadReport()
    network = read_network(path, options, report)
    print_report(report)
    options = options.or_timezone(None if usual_zone == "UTC" else usual_zone)
    options = options.or_timezone(network_timezone(path, options))
    if options.timezone is None:
        console(stderr=True).print(
            "Warning: without --timezone, rush hours follow UTC, and miss daylight saving.",
            style="yellow",
        )
    return network, options


def require_html_name(out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page. Give --out a name in .html, not {out.name}.")


class Span(NamedTuple):
    """The part of a history that ``--since`` and ``--until`` choose."""

    from_ms: int
    before_ms: int
    words: str  # as in "since 2024-03-01". It is empty for the whole history.

    @classmethod
    def parse(cls, timezone: str | None, since: str | None, until: str | None = None) -> "Span":
        from roadmirror.log.batches import BEGINNING_MS
        from roadmirror.tables.times import parse_time_ms

        from_ms, before_ms = (
            open_ms if text is None else parse_time_ms(text, timezone or "UTC")
            for text, open_ms in ((since, BEGINNING_MS), (until, -BEGINNING_MS))
        )
        if before_ms <= from_ms:
            raise InputError(f"--until {until} is not after --since {since}. Give a later time.")
        words = [f"{word} {text}" for word, text in (("since", since), ("until", until)) if text]
        return cls(from_ms, before_ms, " and ".join(words))

    def of(self, rows: "Observations") -> "Observations":
        return rows[(rows.time_ms >= self.from_ms) & (rows.time_ms < self.before_ms)]


@contextmanager
def load_history(
    paths: list[Path],
    state: str | None,
    network: "Network",
    options: ReadOptions,
    span: Span,
    served: "Network | None" = None,
) -> Iterator["SpooledHistory"]:
    """Read the files and the log, matching any GPS fixes, and keep the span's rows on disk.

    A log that has recorded no network of its own is taken to be of the network ``served``.
    """
    from roadmirror.api.settings import load_settings
    from roadmirror.calibration import spooling
    from roadmirror.calibration.history import MOST_ROWS
    from roadmirror.log.carrying import CarryReport
    from roadmirror.log.past_observations import read_history, read_vehicle_key

    # The files' vehicle ids are hashed with the log's key, so that a vehicle is the same in both.
    key = load_settings().hashing_key(read_vehicle_key(state)) if state and paths else b""
    report, carried = ReadReport(), CarryReport()
    with ExitStack() as stack:
        with progress_bars() as bars:
            bars.add_task("Reading the history", total=None)
            files = _read_or_match(paths, network, options, report, key)
            logged = read_history(state, network, span.from_ms, carried, served) if state else ()
            chunks = _until_now(chain(files, logged), report)
            history = stack.enter_context(spooling.spooled(map(span.of, chunks)))
        print_report(report)
        for line in carried.describe():
            console(stderr=True).print(line)
        if span.words and not len(history):
            raise InputError(f"The history holds no observation {span.words}. Give a wider span.")
        yield history
    if history.cut_at_ms is not None:
        cut = datetime.fromtimestamp(history.cut_at_ms / 1000, UTC)
        console(stderr=True).print(
            f"To bound memory, only the newest {MOST_ROWS:,} observations were used, "
            f"from {cut:%Y-%m-%dT%H:%MZ} on."
        )


def _until_now(chunks: Iterator["Observations"], report: ReadReport) -> Iterator["Observations"]:
    """Drop rows dated in the future, which would otherwise be taken for the history's last day."""
    latest_ms, later = 1000 * (datetime.now(UTC) + timedelta(days=1)).timestamp(), 0
    for rows in chunks:
        is_later = rows.time_ms > latest_ms
        later += int(is_later.sum())
        yield rows[~is_later]
    if later:
        report.warn(f"Left out {later:,} rows dated after the present. Check their sender's clock.")


def _read_or_match(
    paths: list[Path], network: "Network", options: ReadOptions, report: ReadReport, key: bytes
) -> Iterator["Observations"]:
    from roadmirror.matching.whole_files import traversals_in
    from roadmirror.observations.inspection import find_kind
    from roadmirror.observations.parsing import read_observations

    of_fixes = []
    for path in paths:
        with suppress(InputError):  # Reading it as observations will then report the fault.
            if find_kind(path, options, network) == "fixes":
                of_fixes.append(path)
    if others := [path for path in paths if path not in of_fixes]:
        yield from read_observations(others, network, options, report, vehicle_key=key)
    if of_fixes:
        yield from traversals_in(of_fixes, network, options, report, key)
