"""A corridor: the path between some points, and the time that it took."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from roadmirror.arrays import Floats, Ints
from roadmirror.closures import Closures
from roadmirror.engine.engine import Engine
from roadmirror.errors import InputError
from roadmirror.model.calendar import DAY_MS
from roadmirror.model.model import Model
from roadmirror.reports.passages import DAYS, READINGS, VEHICLES, mean_of
from roadmirror.routing.journeys import Dispatcher
from roadmirror.routing.snapping import Point, Stop

# A corridor has no time unless this share of it was observed, and a thin one below the second.
LEAST_COVERAGE, FULL_COVERAGE = 0.25, 0.8
# A time is thin with fewer vehicles on its average segment. A sensor's reading counts as enough.
FULL_DEPTH = 5

_EXAMPLE = 'as in --corridor "Main Street=-122.41,37.78;-122.40,37.79"'
_NOON_PHASE = 144  # of a working day


class CorridorRequest(NamedTuple):
    """A corridor as the user names it: by two or more points, or by its segments' ids."""

    name: str
    points: list[Point]
    segment_ids: list[str]

    @classmethod
    def parse(cls, text: str) -> "CorridorRequest":
        """Read ``NAME=LON,LAT;LON,LAT`` or ``NAME=ID;ID``. The name may itself hold a ``=``."""
        name, _, path = (part.strip() for part in text.rpartition("="))
        parts = [part.strip() for part in path.split(";") if part.strip()]
        if not name or not parts:
            raise InputError(f"The corridor {text!r} needs a name and a path, {_EXAMPLE}.")
        if "," not in path:
            return cls(name, [], parts)
        if len(parts) < 2:
            raise InputError(
                f"The corridor {name!r} needs two points. Put it in quotes, {_EXAMPLE}."
            )
        return cls(name, [_point(name, part) for part in parts], [])


def _point(corridor: str, text: str) -> Point:
    try:
        lon, lat = map(float, text.split(","))
    except ValueError:
        lon = lat = math.nan
    if not (abs(lon) <= 180 and abs(lat) <= 90):
        raise InputError(
            f"The corridor {corridor!r} has the point {text!r}. "
            f"Give the longitude and then the latitude, {_EXAMPLE}."
        )
    return lon, lat


@dataclass(frozen=True, eq=False)
class Corridor:
    """A fixed path, timed on the same scale as ``/v1/routes``.

    Attributes:
        segment: ``(hops,)``, in driving order.
        factor: ``(hops,)``, what turns each segment's mean into its part of the route's time. It
            holds the share of the segment that is driven, the turns at its ends, and the step
            from a sum of means to the route's ``travel_time_s``.
        line: Longitudes and latitudes, or None if the network has no lines.
    """

    name: str
    segment: Ints
    factor: Floats
    length_m: float
    line: list[list[float]] | None

    def usual_s(self, model: Model, slots: Ints) -> Floats:
        """The corridor's time in usual traffic, in each of some slots."""
        hops = len(self.segment)
        means_s = model.mean_at(np.tile(self.segment, len(slots)), np.repeat(slots, hops))
        return np.asarray(means_s.reshape(-1, hops) @ self.factor)

    def passages(self, model: Model, everywhere: pl.DataFrame) -> pl.DataFrame:
        """The passages on the corridor, with two more columns.

        ``corridor_s`` is the whole corridor's usual time in the passage's slot, and ``share`` is
        the part of that which is spent on the passage's segment.
        """
        hops = pl.DataFrame({"segment": self.segment.astype(np.int32), "factor": self.factor})
        own = everywhere.join(hops.group_by("segment").sum(), on="segment")
        slots, of_row = np.unique(own["slot"].to_numpy(), return_inverse=True)
        return own.with_columns(corridor_s=self.usual_s(model, slots)[of_row]).with_columns(
            share=pl.col("factor") * pl.col("usual_s") / pl.col("corridor_s")
        )


def find_corridors(model: Model, requests: Sequence[CorridorRequest]) -> list[Corridor]:
    """Each corridor follows the best route in the usual traffic of a working day's noon."""
    names = [request.name for request in requests]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two corridors are called {repeated[0]!r}. Give each its own name.")
    if not requests:
        return []
    slots = np.arange(14 * DAY_MS // model.slot_ms)
    noon = int(slots[abs(model.calendar.phases(slots) - _NOON_PHASE).argmin()])
    dispatcher = Dispatcher(Engine(model).cycle(noon * model.slot_ms), Closures())
    return [_find(model, dispatcher, request, noon) for request in requests]


def _find(model: Model, dispatcher: Dispatcher, request: CorridorRequest, slot: int) -> Corridor:
    stops = [Stop(point, f"point {number}") for number, point in enumerate(request.points, 1)]
    try:
        if stops:
            route = dispatcher.through(stops, slot * model.slot_ms).whole
        else:
            route = dispatcher.along(request.segment_ids, slot * model.slot_ms).whole
    except InputError as error:
        cause = str(error).replace("`segment_ids`", "its segments, as NAME=ID;ID,")
        raise InputError(f"The corridor {request.name!r}: {cause}", error.code) from None
    length_m, hops_s = route.hops["length_m"], route.hops["mean_travel_time_s"]
    if length_m.sum() < 1:
        raise InputError(
            f"The corridor {request.name!r} ends where it starts. Give points further apart."
        )
    factor = hops_s / model.mean_at(route.segment, slot) * route.travel_time_s / hops_s.sum()
    driven = length_m > 0
    return Corridor(
        request.name, route.segment[driven], factor[driven], float(length_m.sum()), route.line
    )


def corridor_times(passages: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """A corridor's time in each group of its passages, with what stands behind it.

    Each segment counts by its share of the corridor, however many vehicles drove it. Segments
    that nobody drove are taken to be as much slower than usual as the rest. ``coverage`` is the
    share that was observed, ``segment_vehicles`` the number of vehicles on the average segment,
    and ``depth`` that number with the readings counted in.
    """
    share = pl.col("share")

    def along(of_segment: pl.Expr) -> pl.Expr:
        return (share * of_segment).sum() / share.sum()

    of_segments = passages.group_by(*by, "segment").agg(
        share.mean(), VEHICLES, READINGS, ratio=mean_of("ratio")
    )
    of_groups = of_segments.group_by(by).agg(
        ratio=along(pl.col("ratio")),
        coverage=share.sum().clip(upper_bound=1),
        segment_vehicles=along(pl.col("vehicles")),
        depth=along(pl.col("vehicles") + FULL_DEPTH * pl.col("readings")),
    )
    witnesses = passages.group_by(by).agg(pl.col("corridor_s").mean(), VEHICLES, READINGS, DAYS)
    return (
        of_groups.join(witnesses, on=by)
        .filter(pl.col("coverage") >= LEAST_COVERAGE)
        .with_columns(
            travel_time_s=pl.col("ratio") * pl.col("corridor_s"),
            thin=(pl.col("depth").round(1) < FULL_DEPTH) | (pl.col("coverage") < FULL_COVERAGE),
        )
        .sort(by)
    )
