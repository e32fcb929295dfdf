"""Networks from and to files. A faulty segment is an error, since every answer must cover it."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import polars as pl
import shapely

from roadmirror.arrays import Floats
from roadmirror.errors import InputError
from roadmirror.network.compound_ids import segment_ids
from roadmirror.network.geojson import feature_collection
from roadmirror.network.geometry import Shapes, lengths_m, read_shapes
from roadmirror.network.osm_speeds import parse_limit_kmh
from roadmirror.network.rule_columns import read_rules
from roadmirror.network.segments import Network
from roadmirror.network.topology import as_directed, open_directions
from roadmirror.tables.files import read_files
from roadmirror.tables.kinds import METRES, METRES_PER_SECOND, NETWORK, ROUNDED_ID, header_key
from roadmirror.tables.numbers import read_numbers
from roadmirror.tables.options import ReadOptions, check_timezone
from roadmirror.tables.read_report import ReadReport
from roadmirror.tables.rows import Rows, quote
from roadmirror.tables.sources import ending, naming_faults
from roadmirror.tables.writing import replacing, write_table

_TEXT_COLUMNS = ("from_node", "to_node", "name", "road_class", "timezone", "active_from")
_GEOPARQUET = {
    "version": "1.1.0",
    "primary_column": "geom",
    "columns": {"geom": {"encoding": "WKB", "geometry_types": []}},
}
_LENGTH_RANGE_M = (0.001, 1_000_000)
_PLAUSIBLE_LENGTH_M = 100_000
_FREE_FLOW_RANGE_KMH = (1, 300)
_COMPARED_LINES = 2000  # So many are measured to check the unit of the stated lengths.
_USUAL_LENGTH_RATIO = (0.7, 2.5)  # of a stated length to that of its line, which may cut corners


def read_network(
    path: Path, options: ReadOptions | None = None, report: ReadReport | None = None
) -> Network:
    """Read a table or a GIS file of segments. Only columns and warnings go into ``report``."""
    own = ReadReport()
    if report:
        own.columns = report.columns
    parts = list(read_files([path], NETWORK, options or ReadOptions(), own, _check_segments))
    if own.dropped:
        faults = [line for examples in own.examples.values() for line in examples]
        summary = (
            f"{own.rows_read - own.rows_kept:,} of the network's rows must be mended or removed."
        )
        raise InputError("\n".join([summary, *faults]), next(iter(own.dropped)))
    if not own.rows_read:
        raise InputError(f"{path} holds no segments.", "empty_file")
    with naming_faults(str(path)):
        segments = _with_one_spelling(_one_row_each(pl.concat(parts), own))
        segments = _one_row_each(as_directed(_with_zones(segments, own), own), own)
    for warning in own.warnings:
        (report or own).warn(warning)
    return Network.from_columns(segments)


def network_timezone(path: Path, options: ReadOptions) -> str | None:
    """The user's zone, or else the one that a network file names most, as NPMRDS exports do."""
    if options.timezone:
        return options.timezone
    zones = Counter[str]()
    for rows in read_files([path], NETWORK, options, ReadReport(), check=lambda rows: rows):
        if "timezone" not in rows.cells:
            return None
        zones.update(rows.trimmed("timezone").drop_nulls())
    if not zones:
        return None
    [(zone, _)] = zones.most_common(1)
    with naming_faults(str(path)):
        check_timezone(zone)
    return zone


def write_network(network: Network, path: Path) -> None:
    """Write a table, with its geometry as WKT, or GeoJSON, by the path's ending.

    Parquet also has it as WKB, in ``geom``, which makes the file GeoParquet.
    """
    if ending(path) == ".geojson":
        with replacing(path) as file:
            file.write(feature_collection(network))
    elif path.suffix.lower() == ".parquet":
        parts = network.segments.with_columns(geom="geometry").iter_slices(100_000)
        write_table(map(_with_wkt, parts), path, metadata={"geo": json.dumps(_GEOPARQUET)})
    else:
        write_table(map(_with_wkt, network.segments.iter_slices(100_000)), path)


def _with_wkt(segments: pl.DataFrame) -> pl.DataFrame:
    shapes = shapely.from_wkb(segments["geometry"].to_numpy())
    text = np.asarray(shapely.to_wkt(shapes, rounding_precision=-1)).tolist()
    return segments.with_columns(geometry=pl.Series(text, dtype=pl.String))


def _check_segments(rows: Rows) -> pl.DataFrame:
    if {"connectors", "connector_ids"} & {cell.partition("[")[0] for cell in rows.context.header}:
        raise InputError(
            "These are Overture segments, which are not cut at their junctions and include paths "
            "and railways. Import an OpenStreetMap extract with `roadmirror network` instead.",
            "unknown_format",
        )
    if ("from_node" in rows.cells) != ("to_node" in rows.cells):
        # Alone, a column such as "source" or "to" names something else.
        rows.cells.pop("from_node" if "from_node" in rows.cells else "to_node")
    text = {name: rows.trimmed(name) for name in _TEXT_COLUMNS}
    text["segment_id"] = segment_ids(rows).str.strip_chars().replace("", None)
    _check_ids(rows, text["segment_id"])
    shapes = read_shapes(rows)
    return pl.DataFrame(
        {
            **text,
            "length_m": _lengths_m(rows, shapes),
            "geometry": pl.Series(shapely.to_wkb(shapes).tolist(), dtype=pl.Binary),
            "free_flow_kmh": pl.Series(_free_flow_kmh(rows), nan_to_null=True),
            "osm_nodes": _osm_nodes(rows),
            **read_rules(rows),
            **open_directions(rows),
            "row": rows.index + 1,
        }
    )


def _check_ids(rows: Rows, ids: pl.Series) -> None:
    rows.reject(ids.is_null().to_numpy(), "missing_segment", lambda _: "segment_id is missing.")
    rows.reject(
        ids.str.contains(ROUNDED_ID).fill_null(False).to_numpy(),
        "rounded_id",
        lambda row: (
            f"segment_id {quote(ids[row])} was rounded by a spreadsheet. "
            "Export the table again with its ids as text."
        ),
    )
    is_total = ids.str.contains(r"(?i)^(?:grand )?(?:totals?|sum):?$").fill_null(False).to_numpy()
    is_last = np.arange(len(rows)) == len(rows) - 1
    rows.reject(is_total & is_last, "bad_row", lambda _: "The last row is a total, not a segment.")


def _lengths_m(rows: Rows, shapes: Shapes) -> Floats:
    """The stated length, or where there is none that of the line."""
    units = {f"length_{unit}": metres for unit, metres in METRES.items()} | {"length": 1.0}
    name = next(iter(rows.among(units)), "length_m")
    rows.context.not_used(units.keys() - {name})
    stated, garbled = read_numbers(rows, name, _PLAUSIBLE_LENGTH_M / units[name])
    rows.reject(garbled, "bad_length", lambda row: f"{rows.show(name, row)} is not a number.")
    stated = stated.clip(-1e12, 1e12) * units[name]
    is_missing, drawn_m = np.isnan(stated) | (stated == 0), np.zeros(len(rows))
    compared = np.flatnonzero((stated > 0) & (shapely.length(shapes) > 0))
    compared = compared[:: 1 + len(compared) // _COMPARED_LINES]
    wanted = np.append(np.flatnonzero(is_missing), compared)
    drawn_m[wanted] = lengths_m(shapes[wanted])
    length_m = np.where(is_missing, drawn_m, stated)
    shortest, longest = _LENGTH_RANGE_M
    rows.reject(
        (length_m < shortest) | (length_m > longest),
        "bad_length",
        lambda row: (
            f"The length is {'missing' if length_m[row] == 0 else f'{length_m[row]:g} m'}. "
            "Give a length_m above 0 and up to 1,000 km, or a line geometry."
        ),
    )
    if name in rows.cells and (measured := rows.good & ~(stated > 0)).any():
        rows.context.warn(f"{measured.sum():,} missing lengths were measured on the geometry.")
    both = (stated > 0) & (drawn_m > 0)
    if both.any():
        ratio = np.median(stated[both] / drawn_m[both])
        if not _USUAL_LENGTH_RATIO[0] <= ratio <= _USUAL_LENGTH_RATIO[1]:
            rows.context.warn(
                f"the lengths are {ratio:.3g} times those of the lines. If they are in another "
                "unit, give --column length_km=HEADER, length_mi=HEADER or length_ft=HEADER."
            )
    elif name == "length":
        rows.context.warn("the lengths name no unit and were read as metres.")
    return length_m


def _free_flow_kmh(rows: Rows) -> Floats:
    """Each row's free-flow speed or NaN. It is only a prior, so a doubtful one is left out."""
    context = rows.context
    names = [*(f"free_flow_{unit}" for unit in METRES_PER_SECOND), "free_flow"]
    name = next(iter(rows.among(names)), None)
    unit = context.options.speed_unit if name == "free_flow" else name and name.rpartition("_")[2]
    if name and not unit and _has_osm_tags(rows):
        return _osm_limits_kmh(rows.trimmed(name))
    if name and not unit:
        context.warn(
            f"{quote(context.headers[name])} names no unit and was not used. "
            "Give --column free_flow_kmh=HEADER or free_flow_mph=HEADER."
        )
    if not name or not unit:
        return np.full(len(rows), np.nan)
    slowest, fastest = _FREE_FLOW_RANGE_KMH
    speed, garbled = read_numbers(rows, name, ceiling=fastest)
    speed_kmh = speed.clip(-1e6, 1e6) * (METRES_PER_SECOND[unit] / METRES_PER_SECOND["kmh"])
    doubtful = garbled | (speed_kmh < slowest) | (speed_kmh > fastest)
    if doubtful.any():
        first = int(doubtful.argmax())
        context.warn(
            f"{doubtful.sum():,} free-flow speeds were not used, such as "
            f"{rows.show(name, first)} in row {rows.index[first] + 1}."
        )
    return np.where(doubtful, np.nan, speed_kmh)


def _has_osm_tags(rows: Rows) -> bool:
    headers = (rows.context.headers.get(name, "") for name in ("free_flow", "road_class"))
    return list(map(header_key, headers)) == ["maxspeed", "highway"]


def _osm_limits_kmh(tags: pl.Series) -> Floats:
    """Read ``maxspeed`` tags. Of a list, which OSMnx writes for merged ways, take the lowest."""

    def lowest(text: str) -> float:
        limits = (parse_limit_kmh(part.strip(" []'\"")) for part in re.split("[,;|]", text.lower()))
        return min(filter(None, limits), default=np.nan)

    speeds = {text: lowest(text or "") for text in tags.unique()}
    return np.array([speeds[text] for text in tags], float)


def _osm_nodes(rows: Rows) -> pl.Series:
    column = rows.cells.get("osm_nodes")
    if column is not None and column.dtype == pl.List:
        return column.cast(pl.List(pl.Int64))
    text = rows.trimmed("osm_nodes")
    well_formed = text.str.contains(r"^\[?\s*(?:-?[0-9]{1,18}(?:[\s,;]+-?[0-9]{1,18})*)?\s*\]?$")
    rows.reject(
        ~well_formed.fill_null(True).to_numpy(),
        "bad_osm_nodes",
        lambda row: f"{rows.show('osm_nodes', row)} is not a list of whole numbers.",
    )
    return text.str.extract_all("-?[0-9]+").cast(pl.List(pl.Int64), strict=False)


def _with_zones(segments: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Keep the column of time zones only if the segments differ in theirs."""
    zones = segments["timezone"].drop_nulls().unique().sort().to_list()
    if len(zones) < 2:
        return segments.drop("timezone")
    for zone in zones:
        check_timezone(zone)
    report.warn(
        f"The network spans the time zones {' and '.join(zones)}. An observation's time without "
        "an offset is read in its segment's zone, unless --timezone names none of these."
    )
    return segments


def _with_one_spelling(segments: pl.DataFrame) -> pl.DataFrame:
    """Nodes and classes group segments, so ``12.0`` must be ``12`` and ``Primary`` ``primary``."""
    road_class = pl.col("road_class").str.normalize("NFKC")
    return segments.with_columns(
        pl.col("from_node", "to_node").str.replace(r"^(-?[0-9]+)\.0$", "${1}"),
        pl.col("name").str.normalize("NFC"),
        road_class.mode().max().over(road_class.str.to_lowercase()),
    )


def _one_row_each(segments: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    """Drop rows that only repeat another, and all but the newest of a segment's dated versions."""
    if segments["segment_id"].is_unique().all():
        return segments
    version = pl.col("active_from").fill_null("")
    kept = segments.filter(version == version.max().over("segment_id"))
    kept = kept.unique(pl.exclude("row"), keep="first", maintain_order=True)
    clashes = kept.filter(pl.col("segment_id").is_duplicated())
    if clashes.height:
        name = clashes["segment_id"][0]
        first, second = clashes.filter(segment_id=name)["row"].head(2)
        raise InputError(
            f"Rows {first} and {second} give different segments the id {quote(name)}. "
            "Each direction of each piece of road needs an id of its own.",
            "duplicate_segment",
        )
    report.warn(
        f"Left out {segments.height - kept.height:,} repeated or older rows of the network."
    )
    return kept
