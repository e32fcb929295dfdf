"""``roadmirror export``: travel times for other routers."""

import os
import signal
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadmirror.cli.models import DEFAULT_STORE, Store
from roadmirror.cli.plain_help import PlainCommand, PlainGroup
from roadmirror.cli.privacy_flag import MinVehicles
from roadmirror.cli.terminal import console
from roadmirror.errors import InputError, StateError

if TYPE_CHECKING:
    from roadmirror.closures import Closures
    from roadmirror.exports.live_speeds import LiveSpeeds
    from roadmirror.exports.valhalla import ValhallaGraph
    from roadmirror.exports.valhalla_tiles import TileSet
    from roadmirror.network.segments import Network

app = typer.Typer(
    help="Give travel times to OSRM, Valhalla or another router.",
    cls=PlainGroup,
    no_args_is_help=True,
)

_DEFAULT_STATE = "state"

ClosureState = Annotated[
    str | None,
    typer.Option(
        "--state",
        envvar="ROADMIRROR_STATE",
        metavar="DIR|URL",
        help="The service's log, for its closures.",
        show_default=f"{_DEFAULT_STATE}, if there is one",
    ),
]


@app.command(cls=PlainCommand)
def osrm(
    out: Annotated[Path, typer.Option(metavar="FILE", help="For --segment-speed-file.")],
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="With no offset, in the model's zone.", show_default="now"
        ),
    ] = None,
    store: Store = DEFAULT_STORE,
    state: ClosureState = None,
    min_vehicles: MinVehicles = 3,
) -> None:
    """Write the typical speeds and the closures of one time, as OSRM's speed file.

    For live speeds, fetch /v1/predictions?format=osrm-rates from the server.
    """
    from roadmirror.exports.osrm import rate_file
    from roadmirror.model.store import ModelStore
    from roadmirror.service.clock import WallClock, iso
    from roadmirror.tables.times import parse_time_ms
    from roadmirror.tables.writing import replacing

    model = ModelStore(store).load()
    time_ms = WallClock().now_ms() if at is None else parse_time_ms(at, model.timezone)
    closures = _closures(state, model.network)
    text = rate_file(model, model.mean_s(time_ms), closures, time_ms, min_vehicles=min_vehicles)
    with replacing(out) as file:
        file.write(text)
    pairs = text.count(b"\n")
    console().print(f"Wrote the speeds of {pairs:,} pairs of nodes at {iso(time_ms)} to {out}.")
    if not pairs:
        console().print("No road has enough history, so OSRM keeps its own speeds.")


@app.command(cls=PlainCommand)
def week(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The table: .parquet, .csv, ...")],
    store: Store = DEFAULT_STORE,
    state: ClosureState = None,
    min_vehicles: MinVehicles = 3,
) -> None:
    """Write every segment's typical time and speed for each half hour of the week."""
    from roadmirror.exports.week import week_table
    from roadmirror.model.store import ModelStore
    from roadmirror.service.clock import WallClock
    from roadmirror.tables.writing import write_table

    model = ModelStore(store).load()
    closures = _closures(state, model.network)
    write_table(week_table(model, closures, WallClock().now_ms(), min_vehicles), out)
    console().print(f"Wrote the week of {len(model.network):,} segments to {out}.")


@app.command(cls=PlainCommand)
def valhalla(
    config: Annotated[Path, typer.Option(metavar="FILE", help="Valhalla's configuration.")],
    url: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Write this server's live speeds and closures instead."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Write them again at each snapshot, until stopped.")
    ] = False,
    store: Store = DEFAULT_STORE,
    min_vehicles: MinVehicles = 3,
) -> None:
    """Write the typical week into Valhalla's tiles, or live speeds into its traffic.tar."""
    from roadmirror.exports.valhalla import ValhallaGraph
    from roadmirror.exports.valhalla_tiles import TileSet
    from roadmirror.model.store import ModelStore
    from roadmirror.service.clock import WallClock

    if follow and url is None:
        raise InputError("--follow needs a server to follow. Add --url.")
    tile_set = TileSet.of(config)
    if url is not None:
        _write_live(tile_set, url, follow)
        return
    model = ModelStore(store).load()
    graph = _described(ValhallaGraph(tile_set, model.network))
    edges = graph.write_week(model, WallClock().now_ms(), min_vehicles)
    console().print(
        f"Wrote the week of {edges:,} edges into {tile_set.tar or tile_set.folder}. "
        "Valhalla reads it at its next start."
    )


def _write_live(tile_set: "TileSet", url: str, follow: bool) -> None:
    """Valhalla keeps a live speed for ever, so the speeds are withdrawn once they stop coming."""
    from roadmirror.exports.live_speeds import SpeedClient

    key = os.environ.get("ROADMIRROR_READ_KEY") or os.environ.get("ROADMIRROR_API_KEY")
    with closing(SpeedClient(url, key)) as client:
        if not follow:
            try:
                _write_each(tile_set, [client.fetch()])
            except StateError:
                _withdraw(tile_set)
                raise
            return
        for name in ("SIGTERM", "SIGHUP"):
            stop = getattr(signal, name, None)
            if stop and signal.getsignal(stop) == signal.SIG_DFL:  # nohup ignores SIGHUP.
                signal.signal(stop, signal.default_int_handler)
        try:
            with suppress(KeyboardInterrupt):
                _withdraw(tile_set)  # An earlier run may have been killed, and left its speeds.
                _write_each(tile_set, client.follow(console().print))
        finally:
            _withdraw(tile_set)
    console().print("Stopped. The live speeds are withdrawn; closures stay.")


def _write_each(tile_set: "TileSet", snapshots: "Iterable[LiveSpeeds | None]") -> None:
    from roadmirror.exports.valhalla import ValhallaGraph
    from roadmirror.service.clock import WallClock

    graph, was_stale = None, None
    for live in snapshots:
        if live is None:
            _withdraw(tile_set)
            was_stale = None
            continue
        if graph is None or graph.network is not live.network:
            graph, was_stale = _described(ValhallaGraph(tile_set, live.network)), None
        edges = graph.write_live(live.speed_kmh, WallClock().now_ms())
        if live.is_stale != was_stale:
            console().print(
                "The server is stale, so its speeds are withdrawn; closures stay. See its /readyz."
                if live.is_stale
                else f"Wrote the live speeds of {edges:,} edges to {tile_set.traffic_tar}."
            )
        was_stale = live.is_stale


def _withdraw(tile_set: "TileSet") -> None:
    from roadmirror.exports.valhalla_tiles import withdraw_speeds

    if tile_set.traffic_tar and tile_set.traffic_tar.exists():
        withdraw_speeds(tile_set.traffic_tar)


def _described(graph: "ValhallaGraph") -> "ValhallaGraph":
    console().print(f"The tiles have {graph.found.sum():,} of our {len(graph.found):,} segments.")
    return graph


def _closures(state: str | None, network: "Network") -> "Closures":
    from roadmirror.closures import Closures
    from roadmirror.log.closure_table import read_closures
    from roadmirror.log.sqlite import LOG_FILE

    if state is None and not Path(_DEFAULT_STATE, LOG_FILE).exists():
        return Closures()
    return read_closures(state or _DEFAULT_STATE, network)
