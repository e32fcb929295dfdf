"""Files of several tables: a workbook's sheets as CSV, and a GIS file's layers as Parquet."""

import importlib
import io
import json
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import polars as pl

from roadmirror.errors import InputError

_DAY_OF_A_BARE_CLOCK = r"^1899-12-3[01] "


def sheets(data: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and cells of each visible sheet of an Excel or OpenDocument workbook."""
    fastexcel = _library("fastexcel", "excel", "A workbook")
    try:
        workbook = fastexcel.read_excel(data)
        for name in workbook.sheet_names:
            sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            if sheet.visible == "visible" and sheet.height:
                cells = sheet.to_polars().select(pl.all().str.replace(_DAY_OF_A_BARE_CLOCK, ""))
                yield name, cells.write_csv(include_header=False).encode()
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"The workbook cannot be read: {str(error).splitlines()[0]}. Save the sheet as CSV.",
            "unreadable_file",
        ) from error


def layers(path: str) -> Iterator[tuple[str, bytes]]:
    """The name and features of each layer of a GIS file; only those of lines, if it has any."""
    pyogrio = _library("pyogrio", "gis", "A GeoPackage or shapefile")
    try:
        found = pyogrio.list_layers(path)
        lines = [name for name, kind in found if "LineString" in (kind or "")]
        for name in lines or found[:, 0]:
            layer = pyogrio.raw.read(path, layer=name, return_fids=True, datetime_as_string=True)
            yield name, _as_geoparquet(*layer)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(
            f"The layers cannot be read: {str(error).rstrip('.')}. "
            "A shapefile needs its .shx and .dbf beside it.",
            "unreadable_file",
        ) from error


def _as_geoparquet(meta: dict[str, Any], fids: Any, geometry: Any, fields: list[Any]) -> bytes:
    columns = {
        name: pl.Series(values.tolist() if values.dtype == object else values, nan_to_null=True)
        for name, values in zip(meta["fields"], fields, strict=True)
    }
    columns.setdefault("fid", pl.Series(fids))
    if geometry is not None:
        columns["geometry"] = pl.Series(geometry.tolist(), dtype=pl.Binary)
    geo = {"primary_column": "geometry", "columns": {"geometry": {"crs": meta["crs"]}}}
    buffer = io.BytesIO()
    pl.DataFrame(columns).write_parquet(buffer, metadata={"geo": json.dumps(geo)})
    return buffer.getvalue()


def _library(name: str, extra: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{kind} needs the extra roadmirror[{extra}]. Save the table as CSV, or run this in "
            f"roadmirror's folder: pip install '.[{extra}]'",
            "missing_extra",
        ) from error
