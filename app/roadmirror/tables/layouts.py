"""The tables that we read: their columns, the other names these go by, and their units."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from roadmirror.errors import InputError

# For each of our names, the positions of the headers that fit it, the best first.
Binding: TypeAlias = dict[str, list[int]]
Renames: TypeAlias = Iterable[tuple[str, str]]

METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344, "ft": 0.3048}
SECONDS = {"s": 1.0, "min": 60.0, "ms": 0.001}
METRES_PER_SECOND = {"kmh": 1 / 3.6, "mph": 0.44704, "mps": 1.0}
MEASURES = (
    *(f"travel_time_{unit}" for unit in SECONDS),
    *(f"speed_{unit}" for unit in METRES_PER_SECOND),
)

_UNIT_SPELLINGS = {
    "m": "m meters metres meter metre",
    "km": "km kilometers kilometres",
    "mi": "mi miles",
    "ft": "ft feet",
    "s": "s sec secs seconds",
    "min": "min mins minutes",
    "ms": "ms millis milliseconds",
    "kmh": "kmh kph kmph kmhr kmperhour",
    "mph": "mph mih milesperhour",
    "mps": "mps ms meterspersecond metrespersecond",
}


def header_key(header: str) -> str:
    """A header without its case, spacing and punctuation: ``Speed (km/h)`` is ``speedkmh``."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


@dataclass(frozen=True, eq=False)
class Layout:
    """One kind of table."""

    name: str
    synonyms: dict[str, str]  # our name -> other names, the likeliest first
    required: tuple[tuple[str, ...], ...]  # a file needs one column of each group

    @cached_property
    def _known(self) -> dict[str, tuple[str, int]]:
        return {
            header_key(spelling): (ours, rank)
            for ours, others in self.synonyms.items()
            for rank, spelling in enumerate([ours, *others.split()])
        }

    def _vocabulary(self, renames: Renames) -> dict[str, tuple[str, int]]:
        stated = {
            header_key(yours) or yours: (ours, -1)
            for ours, yours in renames
            if ours in self.synonyms
        }
        return self._known | stated if stated else self._known

    def bind(self, header: Sequence[str], renames: Renames) -> Binding:
        """Find our columns among a table's headers. What the user stated comes first."""
        vocabulary = self._vocabulary(renames)
        found = [
            (*vocabulary[key], position)
            for position, cell in enumerate(header)
            if (key := header_key(cell) or cell) in vocabulary
        ]
        binding: Binding = {}
        for ours, _, position in sorted(found):
            binding.setdefault(ours, []).append(position)
        return binding

    def recognised(self, header: Sequence[str], renames: Renames) -> int:
        """How many of our columns a row names, which is how a header is told from a title."""
        return len(Layout.bind(self, header, renames))

    def require(self, binding: Binding, header: Sequence[str]) -> None:
        for group in self.required:
            if not any(name in binding for name in group):
                shown = ", ".join(repr(cell[:40]) for cell in header[:12])
                raise InputError(
                    f"There is no {group[0]} column among {shown or 'the headers'}"
                    f"{' and more' * (len(header) > 12)}. "
                    f"Rename the column that holds it, or give --column {group[0]}=HEADER."
                    + _ALTERNATIVES.get(group[0], ""),
                    "missing_column",
                )


def _in_units(ours: str, stems: str, units: Iterable[str]) -> dict[str, str]:
    """A quantity as one column for each unit, and one more whose name gives no unit."""
    return {ours: stems} | {
        f"{ours}_{unit}": " ".join(
            f"{stem}{joint}{spelling}"
            for stem in [ours, *stems.split()]
            for joint in ("", "in")
            for spelling in _UNIT_SPELLINGS[unit].split()
        )
        for unit in units
    }


_SEGMENT = (
    "segment link_id edge_id tmc_code tmc xd_id link edge sensor_id detector_id station_id id"
)
_VEHICLE = "vehicle veh_id probe_id device_id taxi_id bus_id trip_id track_id trace_id"
_LAT, _LON = "latitude lat_deg latitude_deg", "longitude lng long lon_deg longitude_deg"
_TIMES = {
    "timestamp": "measurement_tstamp date_time timestamp_local local_time timestamp_ms timestamp_s "
    "time_ms unix_time epoch_ms epoch_s observed_at measured_at recorded_at time tstamp ts",
    "timestamp_utc": "date_time_utc time_utc utc_timestamp utc_date_time utc_time time_gmt utc",
    "date": "day",
}
TIME_COLUMNS = tuple(_TIMES)
_LENGTHS = _in_units("length", "segment_length link_length len distance", METRES)
_ALTERNATIVES = {
    "travel_time_s": " A speed_kmh, speed_mph or speed_mps column also does.",
    "length_m": " A line geometry also does.",
}

OBSERVATIONS = Layout(
    "observations",
    {
        "segment_id": _SEGMENT,
        **_TIMES,
        **_in_units(
            "travel_time", "avg_travel_time mean_travel_time journey_time duration tt", SECONDS
        ),
        **_in_units("speed", "avg_speed mean_speed velocity average_speed", METRES_PER_SECOND),
        "vehicle_id": _VEHICLE,
        "count": "vehicle_count vehicles n_vehicles num_vehicles sample_size sample_count samples",
    },
    (("segment_id",), TIME_COLUMNS, (*MEASURES, "travel_time", "speed")),
)

FIXES = Layout(
    "fixes",
    {
        "vehicle_id": f"{_VEHICLE} id",
        **_TIMES,
        "lat": _LAT,
        "lon": _LON,
        "heading_deg": "heading bearing bearing_deg course course_deg",
        "accuracy_m": "accuracy horizontal_accuracy horizontal_accuracy_m",
        "in_traffic": "",
        "own_time": "",
    },
    (("vehicle_id",), TIME_COLUMNS, ("lat",), ("lon",)),
)

NETWORK = Layout(
    "segments",
    {
        "segment_id": _SEGMENT,
        **_LENGTHS,
        "length_mi": f"{_LENGTHS['length_mi']} miles",
        "geometry": "geom wkt geometry_wkt wkt_geom the_geom wkb_geometry",
        "from_node": "from_node_id start_node from source u",
        "to_node": "to_node_id end_node to target v",
        "name": "road_name street_name street road",
        **_in_units("free_flow", "free_flow_speed speed_limit max_speed", METRES_PER_SECOND),
        "road_class": "highway functional_class frc f_system road_type class",
        "osm_nodes": "",
        **dict.fromkeys(("surface", "preference", "blocked", "forbidden_next", "bus_roads"), ""),
        "lat": _LAT,
        "lon": _LON,
        "start_lat": "start_latitude from_lat",
        "start_lon": "start_longitude start_lng start_long from_lon",
        "end_lat": "end_latitude to_lat",
        "end_lon": "end_longitude end_lng end_long to_lon",
        "timezone": "timezone_name",
        "active_from": "active_start_date",
    },
    (("segment_id",), ("length_m", *_LENGTHS, "geometry", "end_lat")),
)


def check_column_name(ours: str) -> None:
    names = {name for layout in (NETWORK, OBSERVATIONS, FIXES) for name in layout.synonyms}
    if ours not in names:
        raise InputError(
            f"--column takes our name first, as in segment_id=Link, and {ours!r} is none of "
            f"{', '.join(sorted(names))}."
        )
