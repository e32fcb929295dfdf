"""The road network: one row for each direction of each piece of road."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import orjson
import polars as pl
import shapely
from numpy.typing import NDArray

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.network.driving_side import Side, side_of_rings
from roadmirror.network.lines import Lines
from roadmirror.network.schedules import SEPARATOR

if TYPE_CHECKING:
    from roadmirror.network.streets import Streets

SCHEMA = pl.Schema(
    {
        "segment_id": pl.String(),
        "length_m": pl.Float64(),
        "geometry": pl.Binary(),  # WKB, lon lat: a line or a point
        "from_node": pl.String(),
        "to_node": pl.String(),
        "name": pl.String(),
        "free_flow_kmh": pl.Float64(),
        "road_class": pl.String(),
        "osm_nodes": pl.List(pl.Int64()),  # in driving order
    }
)

# How many of each a vehicle meets along a segment or at its end.
CONTROLS = ("signals", "stop_signs", "crossings", "calming")

# A network has these only if it has a value for them.
OPTIONAL = pl.Schema(
    {
        "surface": pl.String(),
        "preference": pl.Float64(),
        "blocked": pl.Boolean(),
        "forbidden_next": pl.String(),  # JSON: the runs of ids that may not be driven next
        "bus_roads": pl.String(),  # WKT: bus roads, railways and reversible lanes nearby
        "timezone": pl.String(),
        **dict.fromkeys(CONTROLS, pl.Int16()),  # null for none
        "lanes": pl.Int16(),  # in the segment's direction
        "tunnel": pl.Boolean(),
        "timed_access": pl.String(),  # the schedules by which the segment is closed
        "timed_turns": pl.String(),  # JSON: runs of ids that may be driven next, with schedules
        "driving_side": pl.String(),  # "left" or "right"
    }
)

# Below this many ids, the index beats a join with the whole network.
_FEW_IDS = 20_000


class TimedRule(NamedTuple):
    """A segment, or a run of segments, that a car may drive only when a schedule allows it."""

    path: tuple[int, ...]
    schedule: str


@dataclass(frozen=True, eq=False)
class Network:
    """Segments in ``SCHEMA`` and ``OPTIONAL``. Ids are unique and lengths positive.

    The rest may be null. Everywhere else a segment is its row number here.
    """

    segments: pl.DataFrame

    @classmethod
    def from_columns(cls, table: pl.DataFrame) -> "Network":
        """Make a network of trusted columns, with nulls for those of ``SCHEMA`` that are absent."""
        given = {
            name: kind
            for name, kind in OPTIONAL.items()
            if name in table.columns and table[name].null_count() < table.height
        }
        return cls(
            table.select(
                (pl.col(name) if name in table.columns else pl.lit(None)).cast(kind).alias(name)
                for name, kind in (SCHEMA | given).items()
            )
        )

    def __len__(self) -> int:
        return self.segments.height

    def __reduce__(self) -> tuple[type["Network"], tuple[pl.DataFrame]]:
        """Send the table alone to a worker, without what was derived from it."""
        return Network, (self.segments,)

    @cached_property
    def ids(self) -> pl.Series:
        return self.segments["segment_id"]

    def ids_of(self, rows: Ints) -> list[str]:
        """The ids of a few rows. This is quicker than Polars' ``gather``, which uses threads."""
        ids: list[str] = self._id_objects[rows].tolist()
        return ids

    @cached_property
    def _id_objects(self) -> NDArray[np.object_]:
        return self.ids.to_numpy()

    @cached_property
    def key(self) -> int:
        """What the log knows it by: a digest of its ids, lengths, shapes and OSM nodes."""
        digest = hashlib.blake2b(digest_size=8)
        for part in self.segments.iter_slices(50_000):
            nodes = part["osm_nodes"].cast(pl.List(pl.String)).list.join(" ").fill_null("")
            digest.update("\0".join([*part["segment_id"], *nodes]).encode())
            digest.update(np.asarray(part["length_m"], "<f8").tobytes())
            digest.update(b"\0".join(part["geometry"].fill_null(b"")))
        return int.from_bytes(digest.digest(), signed=True)

    @cached_property
    def names(self) -> pl.Series:
        return self.segments["name"]

    def name_of(self, row: int) -> str | None:
        """A segment's name. This is several times quicker than asking Polars."""
        number, distinct = self._numbered_names
        return distinct[int(number[row])]

    @cached_property
    def _numbered_names(self) -> tuple[Ints, list[str | None]]:
        distinct = self.names.drop_nulls().unique().sort().to_list()
        return self.names.rank("dense").fill_null(0).to_numpy(), [None, *distinct]

    @cached_property
    def streets(self) -> "Streets":
        """The segments chained into streets, with the names and directions that people use."""
        from roadmirror.network.streets import Streets  # That module imports this one.

        return Streets.from_network(self)

    @cached_property
    def length_m(self) -> Floats:
        return self.segments["length_m"].to_numpy()

    def optional(self, name: str) -> pl.Series:
        """A column of ``OPTIONAL``, all null if the network lacks it."""
        if name in self.segments.columns:
            return self.segments[name]
        return pl.Series(name, dtype=OPTIONAL[name]).clear(len(self))

    @cached_property
    def preference(self) -> Floats:
        """1, or less for a road that drivers avoid. A path's search divides its time by this."""
        return self.optional("preference").fill_null(1.0).to_numpy()

    @cached_property
    def blocked(self) -> Bools:
        """Whether a barrier lies inside each segment, so that no car drives it from end to end."""
        return self.optional("blocked").fill_null(False).to_numpy()

    @cached_property
    def forbidden_turns(self) -> Ints:
        """The pairs (a, b) where a car may not go from a on to b, as ``(F, 2)``."""
        pairs = [path for path in self._forbidden if len(path) == 2]
        return np.array(pairs, np.int32).reshape(-1, 2)

    @cached_property
    def forbidden_paths(self) -> list[tuple[int, ...]]:
        """The runs of three or more segments that a car may not drive one after the other."""
        return [path for path in self._forbidden if len(path) > 2]

    @cached_property
    def _forbidden(self) -> list[tuple[int, ...]]:
        """The paths of ``forbidden_next``, but for those with a segment that the network lacks."""
        paths = {
            (row, *self.rows(following).tolist())
            for row, text in self._given("forbidden_next")
            for following in orjson.loads(text)
        }
        return sorted(path for path in paths if min(path) >= 0)

    @cached_property
    def timed_rules(self) -> list[TimedRule]:
        """The rules of ``timed_access``, whose paths are one segment, and of ``timed_turns``."""
        rules = [
            TimedRule((row,), schedule)
            for row, text in self._given("timed_access")
            for schedule in text.split(SEPARATOR)
        ]
        rules += [
            TimedRule((row, *self.rows(turn["next"]).tolist()), turn["access"])
            for row, text in self._given("timed_turns")
            for turn in orjson.loads(text)
        ]
        return [rule for rule in rules if min(rule.path) >= 0]

    def _given(self, name: str) -> list[tuple[int, str]]:
        """The rows that have a value in an optional column of text, and their values."""
        column = self.optional(name)
        return list(zip(column.is_not_null().arg_true(), column.drop_nulls(), strict=True))

    @cached_property
    def driving_side(self) -> Side:
        """The side that the column of that name gives, else that of the roundabouts, else right."""
        if len(given := self.optional("driving_side").drop_nulls()):
            return "left" if 2 * (given == "left").sum() > len(given) else "right"
        return side_of_rings(self.junctions, self.length_m, self.lines) or "right"

    @cached_property
    def _index(self) -> tuple[Ints, Ints]:
        """The ids' hashes, sorted, and their rows. This takes a tenth of a dictionary's memory.

        The hashes have 64 bits and a salt. Among 10⁶ ids, an unknown id is mistaken for a known
        one once in 10¹³ tries.
        """
        hashes = np.fromiter(map(hash, self.ids), np.int64, len(self))
        order = np.argsort(hashes)
        return hashes[order], order.astype(np.int32)

    def rows(self, ids: pl.Series | list[str]) -> Ints:
        """The row of each id, or -1 for an id that the network lacks."""
        if isinstance(ids, list) or len(ids) < _FEW_IDS:
            hashes, rows = self._index
            names = ids if isinstance(ids, list) else ids.to_list()
            sought = np.fromiter(map(hash, names), np.int64, len(names))
            at = np.searchsorted(hashes[:-1], sought)
            return np.where(hashes[at] == sought, rows[at], np.int32(-1))
        known = self.ids.to_frame().with_row_index("row")
        wanted = ids.cast(pl.String).to_frame("segment_id")
        found = wanted.join(known, on="segment_id", how="left", maintain_order="left")
        return found["row"].cast(pl.Int32).fill_null(-1).to_numpy()

    def geometries(self) -> NDArray[Any]:
        """Shapely geometries, None where there is none. Large, so not kept."""
        return np.asarray(shapely.from_wkb(self.segments["geometry"].to_numpy()))

    @cached_property
    def lines(self) -> Lines:
        return Lines.from_wkb(self.segments["geometry"])

    @cached_property
    def bounds(self) -> Floats:
        """West, south, east and north of each segment, ``(N, 4)``; NaN without a geometry."""
        parts = self.segments["geometry"].to_frame().iter_slices(100_000)
        return np.vstack(
            [shapely.bounds(shapely.from_wkb(p.to_series().to_numpy())) for p in parts]
        )

    @cached_property
    def area(self) -> tuple[float, float, float, float] | None:
        """West, south, east and north of the whole network, if any of it has a geometry."""
        placed = self.bounds[~np.isnan(self.bounds[:, 0])]
        if not len(placed):
            return None
        (west, south), (east, north) = placed[:, :2].min(axis=0), placed[:, 2:].max(axis=0)
        return west, south, east, north

    @cached_property
    def junctions(self) -> Ints:
        """The junction where each segment starts and ends, ``(N, 2)``; -1 where unknown.

        Junctions are numbered from ``from_node`` and ``to_node`` or, where those are missing,
        from the ends of the line, to about ten centimetres.
        """
        ends = []
        named = not any(self.segments[name].has_nulls() for name in ("from_node", "to_node"))
        lines = None if named else self.geometries()
        for name, position in (("from_node", 0), ("to_node", -1)):
            nodes = self.segments[name]
            if lines is not None:
                points = shapely.get_point(lines, position)
                lon, lat = (
                    pl.Series(np.rint(axis(points) * 1e6)).cast(pl.Int64, strict=False)
                    for axis in (shapely.get_x, shapely.get_y)
                )
                nodes = nodes.fill_null("@" + lon.cast(pl.String) + " " + lat.cast(pl.String))
            ends.append(nodes)
        numbers = pl.concat(ends).rank("dense").cast(pl.Int32).fill_null(0).to_numpy() - 1
        return np.ascontiguousarray(numbers.reshape(2, -1).T)
