"""What an OpenStreetMap way's tags mean for a car: may it drive there, which way, how fast."""

import re
from collections.abc import Mapping
from typing import Literal, TypeAlias

Direction: TypeAlias = Literal["forward", "backward"]
Tags: TypeAlias = Mapping[str, str]

# The drivable values of ``highway``, with the speed taken where no limit is tagged.
CLASS_SPEED_KMH = {
    "motorway": 110.0,
    "motorway_link": 60.0,
    "trunk": 80.0,
    "trunk_link": 50.0,
    "primary": 60.0,
    "primary_link": 40.0,
    "secondary": 50.0,
    "secondary_link": 40.0,
    "tertiary": 50.0,
    "tertiary_link": 30.0,
    "unclassified": 40.0,
    "road": 30.0,
    "residential": 30.0,
    "service": 20.0,
    "living_street": 10.0,
}

_OFF_STREET = {"parking_aisle", "driveway", "drive-through", "emergency_access"}
_ACCESS_KEYS = ("motorcar", "motor_vehicle", "vehicle", "access")  # the most specific first
_CLOSED = {
    *("no", "private", "permit", "delivery", "agricultural", "forestry", "military"),
    *("emergency", "psv", "bus", "taxi"),
}

_MPH = 1.609344
_KMH_PER_UNIT = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": _MPH, "knots": 1.852}
_MPH_COUNTRIES = {"gb", "uk", "us"}
_LIMIT_KEYS = ("maxspeed", "zone:maxspeed", "maxspeed:type", "source:maxspeed", "zone:traffic")
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)\s*([a-z/]*)")
_NUMBERED_ZONE = re.compile(r"([a-z]{2})[a-z-]*:(?:zone:?)?(\d+)")
# A kind of zone, and the countries whose limit there is not the usual one.
_ZONE_KMH = {
    "walk": 7.0,
    "living_street": 10.0,
    "bicycle_road": 30.0,
    "urban": 50.0,
    **{f"{country}:urban": 60.0 for country in ("by", "ru")},
    **{f"{country}:urban": 30 * _MPH for country in ("gb", "uk")},
    "rural": 90.0,
    **{f"{country}:rural": 80.0 for country in ("ch", "dk", "fi", "fr", "nl", "no")},
    **{f"{country}:rural": 100.0 for country in ("at", "de")},
    "trunk": 100.0,
    "motorway": 130.0,
    **{f"{country}:motorway": 120.0 for country in ("be", "ch", "es", "fi", "pt")},
    **{f"{country}:motorway": 110.0 for country in ("by", "ru", "se")},
    **{f"{country}:motorway": 70 * _MPH for country in ("gb", "uk")},
    "nsl_restricted": 30 * _MPH,
    "nsl_single": 60 * _MPH,
    "nsl_dual": 70 * _MPH,
    "none": 130.0,
}


def directions(tags: Tags) -> list[Direction]:
    """The directions in which any car may drive the way; none if it is not a public road."""
    if tags.get("highway") not in CLASS_SPEED_KMH:
        return []
    if tags.get("area") == "yes" or tags.get("service") in _OFF_STREET:
        return []
    return [direction for direction in _oneway(tags) if _is_open(tags, direction)]


def _oneway(tags: Tags) -> list[Direction]:
    keys = ("oneway:motorcar", "oneway:motor_vehicle", "oneway:vehicle", "oneway")
    value = next((tags[key] for key in keys if key in tags), None)
    if value in ("yes", "true", "1"):
        return ["forward"]
    if value in ("-1", "reverse"):
        return ["backward"]
    if value == "reversible":  # Its direction at a given hour is not in the data.
        return []
    implied = tags["highway"] == "motorway" or tags.get("junction") in ("roundabout", "circular")
    return ["forward"] if implied and value is None else ["forward", "backward"]


def _is_open(tags: Tags, direction: Direction) -> bool:
    for key in _ACCESS_KEYS:
        if value := tags.get(f"{key}:{direction}") or tags.get(key):
            return any(part.strip() not in _CLOSED for part in value.split(";"))
    return True


def speed_limit_kmh(tags: Tags, direction: Direction) -> float:
    """The tagged limit, else that of the tagged zone, else the usual speed of the class."""
    for key in (f"maxspeed:{direction}", *_LIMIT_KEYS):
        values = re.split(r"[;|]", tags.get(key, "").lower())
        if limits := [limit for value in values if (limit := _parse_limit(value.strip()))]:
            return min(limits)
    return CLASS_SPEED_KMH[tags["highway"]]


def _parse_limit(value: str) -> float | None:
    """Read ``50``, ``30 mph``, ``de:zone30`` or ``at:urban``. None for anything else."""
    if number := _NUMBER.fullmatch(value):
        limit = float(number[1]) * _KMH_PER_UNIT.get(number[2], 0.0)
    elif zone := _NUMBERED_ZONE.fullmatch(value):
        limit = float(zone[2]) * (_MPH if zone[1] in _MPH_COUNTRIES else 1.0)
    else:
        limit = _ZONE_KMH.get(value) or _ZONE_KMH.get(value.rpartition(":")[2], 0.0)
    return limit if 1 <= limit <= 200 else None
