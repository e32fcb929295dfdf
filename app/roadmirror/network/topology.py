"""A GIS layer's lines as directed segments that meet: ends joined, and a row for each direction."""

import numpy as np
import polars as pl
import pyproj
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.network.geometry import METRES_PER_DEGREE, Shapes
from roadmirror.tables.flags import read_flags
from roadmirror.tables.numbers import read_numbers
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.rows import Rows

SNAP_M = 1.5
REVERSE_SUFFIX = ":reverse"
# Beside yes and no: what OpenStreetMap, Geofabrik, ArcGIS and osm2pgrouting write for a direction.
_FORWARD_ONLY = ["ft", "f", "forward"]
_BACKWARD_ONLY = ["-1", "tf", "t", "reverse", "reversed", "backward"]
_BOTH_WAYS = ["b", "both", "2", "3", "unknown", "alternating", "reversible"]
_CLOSED_COST = 1_000_000  # osm2po's mark, where pgRouting's own is a negative cost


def open_directions(rows: Rows) -> dict[str, Bools]:
    """Whether each row may be driven ``forward`` and ``backward``. Without a word, only forward."""
    forward, backward = np.ones(len(rows), bool), np.zeros(len(rows), bool)
    if "reverse_cost" in rows.cells:
        cost, reverse = (read_numbers(rows, name, 1e9).values for name in ("cost", "reverse_cost"))
        backward = (reverse >= 0) & (reverse != _CLOSED_COST)
        forward = ~(((cost < 0) | (cost == _CLOSED_COST)) & backward)
    elif "oneway" in rows.cells:
        forward, backward = _from_oneway(rows)
    return {"forward": forward, "backward": backward}


def _from_oneway(rows: Rows) -> tuple[Bools, Bools]:
    flags = read_flags(rows, "oneway")
    words = rows.trimmed("oneway").str.to_lowercase().str.strip_suffix(".0").fill_null("")
    along, against, both = (
        words.is_in(known).to_numpy() for known in (_FORWARD_ONLY, _BACKWARD_ONLY, _BOTH_WAYS)
    )
    unknown = flags.garbled & ~(along | against | both)
    if unknown.any():
        example = rows.show("oneway", int(unknown.argmax()))
        rows.context.warn(f"values such as {example} were read as one-way. Write yes, no or -1.")
    implied = ((words == "") & (rows.trimmed("road_class") == "motorway")).fill_null(False)
    return ~against, against | ~(flags.yes | along | unknown | implied.to_numpy())


def as_directed(segments: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Join the ends of lines, turn round those drawn backwards, and add missing directions.

    ``segments`` also has the columns of ``open_directions``.
    """
    shapes = np.asarray(shapely.from_wkb(segments["geometry"].to_numpy()))
    lines = np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING)
    place = np.full((len(shapes), 2), -1)
    if len(lines):
        named = segments["from_node"].is_not_null() & segments["to_node"].is_not_null()
        loose = lines[~named.to_numpy()[lines]]
        nodes = pl.concat([segments["from_node"][lines], segments["to_node"][lines]])
        place[lines], meeting = _places(shapes[lines], 0 if len(loose) else nodes.n_unique())
        moved = _snap(shapes, loose, meeting[place[loose]])
        against = _drawn_backwards(segments, place) & named.to_numpy()
        shapes[against] = shapely.reverse(shapes[against])
        if moved:
            report.warn(f"Joined the ends of {moved:,} lines to others within {SNAP_M} m.")
        if against.any():
            report.warn(f"Turned round {against.sum():,} lines that ran from to_node to from_node.")
        if moved or against.any():
            segments = segments.with_columns(geometry=_as_wkb(shapes))
    return _with_both_directions(segments, place, report)


def _places(lines: Shapes, nodes: int) -> tuple[Ints, Floats]:
    """The number of the place at each end of each line, ``(L, 2)``, and where those lie.

    ``nodes`` is how many different nodes the lines name, or 0 if some line names none.
    """
    points, owner = shapely.get_coordinates(lines, return_index=True)
    first = np.searchsorted(owner, np.arange(len(lines) + 1))
    ends = points[np.column_stack([first[:-1], first[1:] - 1]).ravel()]
    distinct, end = np.unique(ends[:, 0] + 1j * ends[:, 1], return_inverse=True)
    lon_lat, end = np.column_stack([distinct.real, distinct.imag]), end.reshape(-1, 2)
    if len(lon_lat) <= nodes:  # The lines of each node already end on one spot.
        return end, lon_lat
    from scipy.spatial import KDTree  # It takes a tenth of a short command's time to import.

    to_space = pyproj.Transformer.from_pipeline("+proj=cart +ellps=WGS84")
    heights = np.zeros(len(lon_lat))
    in_space = np.column_stack(to_space.transform(lon_lat[:, 0], lon_lat[:, 1], heights))
    near = KDTree(in_space).query_pairs(SNAP_M, output_type="ndarray")
    pairs = coo_array((np.ones(len(near), bool), tuple(near.T)), shape=(len(lon_lat),) * 2)
    _, group = connected_components(pairs, directed=False)
    # Where a line is itself that short, its ends are meant to be apart.
    is_tiny = shapely.length(lines) * METRES_PER_DEGREE < 3 * SNAP_M
    short = (group[end[:, 0]] == group[end[:, 1]]) & is_tiny
    leader = np.unique(group, return_index=True)[1][group]
    apart = np.isin(group, group[end[short, 0]])
    return np.where(apart, np.arange(len(group)), leader)[end], lon_lat


def _snap(shapes: Shapes, rows: Ints, ends: Floats) -> int:
    """Move the ends of some lines, and say how many lines that changed."""
    points, owner = shapely.get_coordinates(shapes[rows], return_index=True)
    first = np.searchsorted(owner, np.arange(len(rows) + 1))
    at = np.column_stack([first[:-1], first[1:] - 1])
    moved = int((points[at] != ends).any(axis=(1, 2)).sum())
    if moved:
        points[at] = ends
        shapes[rows] = shapely.linestrings(points, indices=owner)
    return moved


def _drawn_backwards(segments: pl.DataFrame, place: Ints) -> Bools:
    """Whether each line runs from its ``to_node`` to its ``from_node``.

    A node is taken to lie at the place where most of its lines have an end.
    """
    table = segments.select("from_node", "to_node", start=place[:, 0], end=place[:, 1])
    votes = pl.concat(
        table.select(node=node, place=side)
        for node in ("from_node", "to_node")
        for side in ("start", "end")
    ).select(pl.len().over("node", "place"))
    from_start, from_end, to_start, to_end = votes.to_series().to_numpy().reshape(4, -1)
    return np.asarray(from_end + to_start > from_start + to_end)


def _with_both_directions(segments: pl.DataFrame, place: Ints, report: ReadReport) -> pl.DataFrame:
    """Add the other direction of each two-way row, unless the table has it, as OSMnx's do."""
    if not segments["backward"].any():
        return segments
    shared = (pl.col("lanes") // 2).clip(1)
    segments = segments.with_columns(
        lanes=pl.when("forward", "backward").then(shared).otherwise("lanes")
    )
    named = not (segments["from_node"].has_nulls() or segments["to_node"].has_nulls())
    start, end = segments["from_node", "to_node"] if named else map(pl.Series, place.T)
    table = segments.with_columns(start=start, end=end, number=pl.int_range(pl.len()))
    opposite = table.select("length_m", "number", start="end", end="start")
    has_opposite = table.join(opposite, on=["start", "end"]).filter(
        pl.col("number") != pl.col("number_right"),
        (pl.col("length_m") - pl.col("length_m_right")).abs() <= 0.001 * pl.col("length_m") + 0.1,
    )["number"]
    placed = pl.lit(True) if named else pl.col("start") >= 0
    lacking = ~pl.col("number").is_in(has_opposite.implode()) | ~pl.col("forward")
    turned = table.filter("backward", placed, lacking)
    if turned.is_empty():
        return segments
    turned = turned.with_columns(
        segment_id=pl.col("segment_id")
        + pl.when("forward").then(pl.lit(REVERSE_SUFFIX)).otherwise(pl.lit("")),
        geometry=_as_wkb(shapely.reverse(shapely.from_wkb(turned["geometry"].to_numpy()))),
        from_node="to_node",
        to_node="from_node",
        osm_nodes=pl.col("osm_nodes").list.reverse(),
        forbidden_next=None,
        timed_turns=None,
    )
    if added := turned["forward"].sum():
        report.warn(
            f"{added:,} rows are two-way streets. The other direction of each is a segment whose "
            f"id ends in {REVERSE_SUFFIX!r}."
        )
    kept = table.filter(pl.col("forward") | ~placed)
    return pl.concat([kept, turned], how="vertical_relaxed").sort("number", maintain_order=True)


def _as_wkb(shapes: Shapes) -> pl.Series:
    return pl.Series(shapely.to_wkb(shapes).tolist(), dtype=pl.Binary)
