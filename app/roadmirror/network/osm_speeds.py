"""How fast a car may and can drive on an OpenStreetMap way. The figures agree with OSRM's."""

import re

from roadmirror.network.osm_tags import CLASS_SPEED_KMH, Direction, Tags, directed, metres

_MPH = 1.609344
_KMH_PER_UNIT = {
    **dict.fromkeys(("", "km/h", "kmh", "kph"), 1.0),
    **dict.fromkeys(("mph", "mp/h"), _MPH),
    "knots": 1.852,
}
_MPH_COUNTRIES = {"gb", "uk", "us"}
_LIMIT_KEYS = (
    *("maxspeed:advisory", "maxspeed", "zone:maxspeed"),
    *("maxspeed:type", "source:maxspeed", "zone:traffic"),
)
_NUMBER = re.compile(r"(\d+(?:\.\d+)?)\s*([a-z/]*)")
_NUMBERED_ZONE = re.compile(r"([a-z]{2})[a-z-]*:(?:zone:?)?(\d+)")
# For each kind of zone: the usual limit, and the countries and regions that have another.
_ZONES: dict[str, tuple[float, dict[float, str]]] = {
    "walk": (7, {}),
    "living_street": (10, {7: "de", 20: "lv ru"}),
    "bicycle_road": (30, {}),
    "urban": (50, {30: "be-bru", 40: "ar ph", 30 * _MPH: "gb uk", 60: "by ru za"}),
    "rural": (
        90,
        {70: "be-bru be-vlg", 80: "ca-on ch dk fi fr nl no ph", 100: "at de pl za", 110: "ar"},
    ),
    "trunk": (110, {90: "es", 100: "at ch nl ro"}),
    "expressway": (120, {}),
    "motorway": (
        130,
        {100: "ph", 110: "by no ru se", 70 * _MPH: "gb uk", 120: "be ch es fi pt", 140: "bg pl"},
    ),
    "nsl_restricted": (30 * _MPH, {}),
    "nsl_single": (60 * _MPH, {}),
    "nsl_dual": (70 * _MPH, {}),
    "none": (130, {}),
}
# For each tag on the state of the road: the most that it allows, and the values that allow that.
_SURFACES = {
    "surface": {
        80: "cement compacted fine_gravel",
        60: "bricks metal paving_stones",
        40: "dirt grass grass_paver gravel ground pebblestone sett tartan unpaved wood",
        30: "clay cobblestone snow",
        20: "earth ice rocky sand stone",
        15: "laterite",
        10: "mud",
    },
    "tracktype": {60: "grade1", 40: "grade2", 30: "grade3", 25: "grade4", 20: "grade5"},
    "smoothness": {
        80: "intermediate",
        40: "bad",
        20: "very_bad",
        10: "horrible",
        5: "very_horrible",
    },
}
_SURFACE_KMH = {
    (key, value): float(kmh)
    for key, speeds in _SURFACES.items()
    for kmh, values in speeds.items()
    for value in values.split()
}

_LOCAL_ACCESS = 0.1
_ROUGH = 0.5  # the least preference for a surface, which lowers the speed as well
_PREFERENCE = {
    ("service", "alley"): 0.5,
    ("service", "parking"): 0.5,
    ("service", "drive-thru"): 0.5,
    ("oneway", "alternating"): 0.4,
    ("side_road", "yes"): 0.8,
    ("side_road", "rotary"): 0.8,
    ("hov", "designated"): _LOCAL_ACCESS,
}
_TWO_WAY_PREFERENCE = {("lanes", "1"): 0.5, ("lane_markings", "no"): 0.75}
_NARROW = ((3.01, 0.5), (4, 0.6), (5, 0.75), (6, 0.8))  # a two-way road under so many metres wide
_GIVING_WAY = 0.7


def free_flow_kmh(tags: Tags, direction: Direction) -> float:
    """The speed limit, or less where the surface allows no more."""
    return min(speed_limit_kmh(tags, direction), _surface_kmh(tags))


def preference(tags: Tags, direction: Direction, *, two_way: bool, local_only: bool) -> float:
    """1, or less where drivers keep off a road that they need not take."""
    table = _PREFERENCE | _TWO_WAY_PREFERENCE if two_way else _PREFERENCE
    shares = [1.0, *(table[tag] for tag in tags.items() if tag in table)]
    shares.append(max(_surface_kmh(tags) / speed_limit_kmh(tags, direction), _ROUGH))
    if two_way and (width_m := metres(tags.get("width"))):
        shares += [share for under_m, share in _NARROW if width_m < under_m]
    if tags.get("priority") in {"forward", "backward"} - {direction}:
        shares.append(_GIVING_WAY)
    if local_only:
        shares.append(_LOCAL_ACCESS)
    return round(min(shares), 2)


def speed_limit_kmh(tags: Tags, direction: Direction) -> float:
    """The tagged limit, else that of the tagged zone, else the usual speed of the class."""
    for key in _LIMIT_KEYS:
        if text := directed(tags, (key,), direction):
            values = re.split(r"[;|]", text.lower())
            if limits := [limit for value in values if (limit := parse_limit_kmh(value.strip()))]:
                return min(limits)
    return CLASS_SPEED_KMH[tags["highway"]]


def parse_limit_kmh(value: str) -> float | None:
    """Read ``50``, ``30 mph``, ``de:zone30`` or ``at:urban``. None for anything else."""
    if number := _NUMBER.fullmatch(value):
        limit = float(number[1]) * _KMH_PER_UNIT.get(number[2], 0.0)
    elif zone := _NUMBERED_ZONE.fullmatch(value):
        limit = float(zone[2]) * (_MPH if zone[1] in _MPH_COUNTRIES else 1.0)
    else:
        limit = _zone_kmh(value)
    return limit if 1 <= limit <= 200 else None


def _zone_kmh(value: str) -> float:
    region, _, kind = value.rpartition(":")
    usual, others = _ZONES.get(kind, (0, {}))
    limits = {place: kmh for kmh, places in others.items() for place in places.split()}
    return float(limits.get(region) or limits.get(region[:2], usual))


def _surface_kmh(tags: Tags) -> float:
    return min(_SURFACE_KMH.get((key, tags.get(key, "")), float("inf")) for key in _SURFACES)
