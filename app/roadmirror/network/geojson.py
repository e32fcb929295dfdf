"""Segments as GeoJSON features."""

import numpy as np
import polars as pl
import shapely

from roadmirror.arrays import Ints
from roadmirror.network.segments import Network
from roadmirror.tables.writing import with_text_times


def feature_collection(
    network: Network, properties: pl.DataFrame | None = None, rows: Ints | None = None
) -> bytes:
    return b'{"type":"FeatureCollection","features":[%b]}' % features(network, properties, rows)


def features(
    network: Network, properties: pl.DataFrame | None = None, rows: Ints | None = None
) -> bytes:
    """The features of the network's ``rows``, joined by commas, for a collection sent in parts.

    ``properties`` has a row for each feature. By default they are the network's own columns.
    """
    segments = network.segments if rows is None else network.segments[np.asarray(rows)]
    if properties is None:
        properties = segments.drop("geometry")
    shapes = shapely.to_geojson(shapely.from_wkb(segments["geometry"].to_numpy()))
    geometry = pl.Series(np.asarray(shapes).tolist(), dtype=pl.String).fill_null("null")
    encoded = with_text_times(properties).to_struct().struct.json_encode()
    lines = '{"type":"Feature","geometry":' + geometry + ',"properties":' + encoded + "}"
    return str(lines.str.join(",").item()).encode()
