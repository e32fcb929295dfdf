"""A segment's id, which may be a key of several columns."""

import polars as pl

from roadmirror.tables.rows import Rows


def segment_ids(rows: Rows) -> pl.Series:
    """Without a column of ids they are ``(u, v, key)``, as OSMnx writes them in GeoJSON."""
    has_ends = {"from_node", "to_node"} <= rows.cells.keys()
    if "segment_id" in rows.cells or not (has_ends or "feature_id" in rows.cells):
        return rows.text("segment_id")
    if "feature_id" in rows.cells and not (has_ends and "edge_key" in rows.cells):
        return rows.text("feature_id")
    parts = [name for name in ("from_node", "to_node", "edge_key") if name in rows.cells]
    table = pl.DataFrame({name: rows.trimmed(name) for name in parts})
    joined = pl.concat_str(pl.all().str.strip_suffix(".0"), separator=", ")
    return table.select("(" + joined + ")").to_series()
