"""How slow the city and each district are, slot by slot.

A witness's *delay* in an area and slot is tanh of the log of its seconds over its usual seconds.
The area's delay is artanh of the mean of those. So one witness moves it little however slow it
is, and many that agree move it all the way.

In the shapes of arrays, *ages* counts slots back from the present one, whose age is 0. The city is
two areas: its streets and its motorways.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.engine.votes import LIVE_MS, Vehicles, VoteChange, is_among
from roadmirror.hash_table import EMPTY, cell_of, mixed
from roadmirror.model.model import Model
from roadmirror.model.variation import CITY, DISTRICT
from roadmirror.vector_math import exp

_FADES_MIN = 15.0, 40.0  # by tier: a witness's weight falls by a factor of e in this time
_PRIORS = 3.0, 3.0  # by tier: the witnesses' worth of belief that an area is like its parent
_HALF_HEARD = 1.5  # an unusual delay counts half when this many witnesses saw it in one slot
_HALF_WITNESS_S = 60.0  # a vehicle that drove this long in an area and slot counts half
_READING_VEHICLES = 3  # a sensor's reading counts as this many vehicles' driving
# The share of an unusual day's extra variance that is added to the log mean. For a lognormal it
# would be a half, but a witness averages several segments, which hides part of the variance.
_UNUSUAL_SHARE = 0.9
_MOST_VARIANCE = 0.4  # of the log ratios, as far as it is allowed for
# One street's jam is no news of a district, however many vehicles wait in it. So a slot's witnesses
# count for no more than one in every so many segments that they were on.
_ROADS_A_WITNESS = 2.5
_BASE_SCATTER = 0.6  # in an unusual slowdown, log times scatter by up to this share of it
# The base goes on by a share of its change in the last minutes, up to a limit in log time. A rise
# gets more, since the slowest vehicles are the last to report.
_TREND_MIN = 20
_RISE_SHARE, _MOST_RISE, _FALL_SHARE, _MOST_FALL = 1.3, 0.1, 0.7, 0.06
_SPARE_SLOTS = 24  # The sums have room for this many more slots, and are then made anew.
# An area's sums in a slot: of its witnesses' weights, of their weighted delays, of their weighted
# squared delays, and the number of its segments that have a vote.
_WEIGHT, _DELAYS, _SQUARES, _ROADS = range(4)

# What one witness drove in one area and slot. The sums are exact enough to be taken out again.
_CELL = np.dtype(
    [
        ("vehicle", "i8"),  # or 0 for a sensor
        ("area", "i4"),
        ("column", "i2"),  # its slot, counted from the first of the sums
        ("is_counted", "?"),  # It is in the sums.
        ("taken_s", "f8"),
        ("usual_s", "f8"),
    ],
    align=True,
)
_ENTRY = np.dtype([("key", "u8"), ("cell", "i8")])  # of the hash table that finds a cell


class Nest(NamedTuple):
    """The areas' delays in log time, split into an unusual part and an ordinary one.

    Attributes:
        base: ``(districts, ages)``, the part that lies beyond ordinary days, by age in slots. It
            scales the district's typical times, with no learnt weight to hold it back.
        scatter: ``(districts, ages)``, the variance in log time that comes with the base.
        ordinary: ``(districts, 2)``, the rest of the city's and of the district's delay now.
    """

    base: Floats
    scatter: Floats
    ordinary: Floats

    def differs_from(self, other: "Nest", tolerance: float) -> Ints:
        """The districts in which any number differs by more than the tolerance."""
        gaps = (abs(ours - theirs).max(axis=1) for ours, theirs in zip(self, other, strict=True))
        return np.flatnonzero(np.max(list(gaps), axis=0) > tolerance)


class Tier(NamedTuple):
    """The areas of one size. Each array is ``(districts, ages)``."""

    delay: Floats  # in log time
    common: Floats  # the same with no allowance for the few witnesses that are far slower
    scatter: Floats  # the variance of the witnesses' delays
    heard: Floats  # from 0 for a lone witness to 1 for several in one slot
    unusual_variance: Floats  # of their log ratios, beyond that of ordinary days


class AreaDelays:
    """Keeps the witnesses' sums by area and slot, in two *tiers*: the city and its districts.

    Votes can be added and taken out again, so that a cycle need only go over its news.
    """

    def __init__(self, model: Model, votes: np.ndarray, level: Floats, slot: int) -> None:
        self._model, self._level, areas = model, level, model.areas
        self._ages = LIVE_MS // model.slot_ms + 1
        self._first_slot, slots = slot + 1 - self._ages, self._ages + _SPARE_SLOTS
        self._areas = areas.city, areas.district
        self._sums = [np.zeros((lent.shape[0], slots, 4)) for lent in areas.lending]
        # Each vote fills at most one cell of a tier.
        self._room = int(1.3 * np.count_nonzero(votes["slot"] >= self._first_slot)) + 4096
        self._cells = [np.empty(self._room, _CELL) for _ in self._areas]
        self._tables = [np.zeros(self._room * 3 // 2, _ENTRY) for _ in self._areas]
        self._on_road = np.zeros((slots, len(level)), np.int16)  # the votes by slot and segment
        self._filled = [0, 0]  # each tier's cells in use
        self.add(votes)

    def take_in(self, change: VoteChange, slot: int) -> bool:
        """Follow a change of the votes, if there is room. If not, the caller must start afresh."""
        has_cells = max(self._filled) + len(change.came) <= self._room
        if has_room := has_cells and slot < self._first_slot + len(self._on_road):
            self.add(change.came)
            self.add(change.went, -1.0)
        return has_room

    def add(self, votes: np.ndarray, sign: float = 1.0) -> None:
        """Add an array of ``VOTE`` to the sums. A sign of -1 takes the votes out again."""
        self._add_roads(votes, int(sign))
        for tier, area in enumerate(self._areas):
            kept = self._tables[tier], self._cells[tier], self._filled[tier], self._sums[tier]
            self._filled[tier] = _add(*kept, area, votes, self._level, self._first_slot, sign)

    def nest_without(self, slot: int, vehicles: Vehicles, votes: np.ndarray) -> Nest:
        """The nest as it would be without some vehicles, whose ``votes`` are given."""
        others = copy.copy(self)
        others._sums = [sums.copy() for sums in self._sums]
        for cells, filled, sums in zip(self._cells, self._filled, others._sums, strict=True):
            _take_out(cells[:filled], vehicles, sums)
        others._add_roads(votes, -1)
        nest = others.nest(slot)
        others._add_roads(votes, 1)  # The two share the counts by segment, so those are put back.
        return nest

    def _add_roads(self, votes: np.ndarray, sign: int) -> None:
        sums = self._sums[CITY], self._sums[DISTRICT]
        _count_roads(self._on_road, *sums, *self._areas, votes, self._first_slot, sign)

    def seal(self) -> None:
        """Free the large tables that only a change of the votes needs. None can follow."""
        del self._cells, self._tables, self._on_road

    def totals(self) -> Floats:
        """The weight of all witnesses, and the weighted sum of their delays."""
        return np.asarray(self._sums[CITY].sum(axis=(0, 1))[:2])

    def tiers(self, slot: int, centre: float) -> tuple[Tier, Tier]:
        """The city's tier and the districts', each with a row for every district."""
        model, now = self._model, slot - self._first_slot
        tiers, parent = [], np.zeros((2, self._ages), np.float32)
        for tier, rows in ((CITY, model.areas.district_city), (DISTRICT, slice(None))):
            lent, sums = model.areas.lending[tier], self._sums[tier]
            kept = np.exp(-model.calendar.slot_min / _FADES_MIN[tier])
            lenders = lent.indptr, lent.indices, lent.data
            followed = _follow(sums, now, *lenders, parent, centre, kept, _PRIORS[tier])
            mean, scatter, heard = followed
            parent = mean[rows]
            tiers.append(Tier._make(each[rows] for each in _tier(mean, scatter, heard, centre)))
        return tiers[CITY], tiers[DISTRICT]

    def nest(self, slot: int) -> Nest:
        """Split the areas' delays into the base and the ordinary rest."""
        variation = self._model.variation
        city, district = tiers = self.tiers(slot, variation.centre)
        base = np.zeros_like(city.delay)
        for tier, usual in zip(tiers, variation.usual_range, strict=True):
            _add_unusual(tier, np.float32(usual), np.float32(variation.least_consensus), base)
        # The city's part of the base is never more than the city's delay.
        of_city = np.clip(base[:, 0], *np.sort([city.delay[:, 0], 0 * base[:, 0]], axis=0))
        rest = city.delay[:, 0] - of_city, (district.delay - city.delay - base)[:, 0] + of_city
        limits = np.array(variation.usual_range, np.float32)
        # The faded means lag behind a slowdown that builds or clears, so the base goes on a little.
        trend = base[:, 0] - base[:, round(_TREND_MIN / self._model.calendar.slot_min)]
        least, most = (np.minimum(abs(base[:, 0]) / 2, cap) for cap in (_MOST_FALL, _MOST_RISE))
        base[:, 0] += (trend * np.where(trend > 0, _RISE_SHARE, _FALL_SHARE)).clip(-least, most)
        scatter = np.minimum((_BASE_SCATTER * base.clip(0)) ** 2, 2 * district.unusual_variance)
        return Nest(base, scatter, np.column_stack(rest).clip(-limits, limits))


def _tier(mean: Floats, scatter: Floats, heard: Floats, centre: float) -> Tier:
    """Find the log of the witnesses' mean ratio, from the mean and the variance of their delays.

    In a slowdown, some witnesses are far slower than others, and artanh of the mean delay misses
    that. Log ratios of mean μ and variance σ² have a mean delay of about tanh(μ - σ² tanh μ), and a
    mean ratio of exp(μ + σ²/2). The centre has already allowed for the σ² of ordinary days.
    """
    mean = mean.clip(-0.99, 0.99)
    variance = np.minimum(scatter / (1 - mean**2) ** 2, _MOST_VARIANCE)
    unusual = np.maximum(variance + np.float32(2 * centre), 0)
    common = np.arctanh(mean)
    delay = common + variance * mean + _UNUSUAL_SHARE * unusual * (4 * mean).clip(0, 1)
    return Tier(delay, common, scatter, heard, unusual)


@kernel
def _add_unusual(tier: Tier, usual: np.float32, least_consensus: np.float32, base: Floats) -> None:
    """Add the unusual part of the gap between a tier's delay and ``base`` to ``base``, in place.

    ``base`` is ``(districts, ages)`` in log time. A gap within ±``usual`` adds nothing, and one far
    beyond it is added nearly whole. The witnesses must also have a *consensus*, so that a few long
    queues on a freeway do not slow a district. The gap counts from ``least_consensus`` on, and in
    full at twice that.
    """
    delay, common, scatter, heard, _ = tier
    one = np.float32(1)
    for district in range(len(base)):
        for age in range(base.shape[1]):
            gap = delay[district, age] - base[district, age]
            if abs(gap) > usual:
                shared = max((common[district, age] - base[district, age]) * np.sign(gap), 0) ** 2
                consensus = shared / (shared + scatter[district, age] + np.float32(1e-9))
                agreed = min(max(consensus / max(least_consensus, np.float32(1e-9)) - one, 0), one)
                base[district, age] += (
                    heard[district, age] * agreed * gap * (one - (usual / gap) ** 4)
                )


@kernel
def _count_roads(
    on_road: Ints,
    of_city: Floats,
    of_district: Floats,
    city: Ints,
    district: Ints,
    votes: np.ndarray,
    first_slot: int,
    sign: int,
) -> None:
    """Update each area's count of the segments that have a vote in a slot.

    Args:
        on_road: ``(slots, N)``, the number of votes. Slots count from ``first_slot``.
        of_city, of_district: ``(areas, slots, 4)``, each tier's sums.
        city, district: ``(N,)``, each segment's area in that tier.
        sign: 1 to add the votes, or -1 to take them out.
    """
    for vote in votes:
        column, segment = vote["slot"] - first_slot, vote["segment"]
        if column >= 0:
            before = on_road[column, segment]
            on_road[column, segment] += sign
            if before == 0 or before + sign == 0:
                of_city[city[segment], column, _ROADS] += sign
                of_district[district[segment], column, _ROADS] += sign


@kernel
def _add(
    table: np.ndarray,
    cells: np.ndarray,
    filled: int,
    sums: Floats,
    area: Ints,
    votes: np.ndarray,
    level: Floats,
    first_slot: int,
    sign: float,
) -> int:
    """Add votes to one tier's ``(areas, slots, 4)`` sums, and return how many cells are in use.

    ``table`` finds the ``filled`` ones of ``cells``, and ``area`` and ``level`` are ``(N,)``. A
    witness's delay depends on all that it drove in the area and slot. So its old delay is taken out
    of the sums, its cell is updated, and its new delay is put in.
    """
    keys, touched, count = table["key"], np.empty(len(votes), np.int64), 0
    for vote in votes:
        column, segment = vote["slot"] - first_slot, vote["segment"]
        if column < 0:
            continue
        # All readings of one sensor are one witness of an area.
        witness, times = (-segment, _READING_VEHICLES) if vote["count"] else (vote["witness"], 1)
        place = np.uint64(area[segment] * sums.shape[1] + column + 1)
        key = mixed(mixed(EMPTY, place), np.uint64(witness))
        entry = table[cell_of(keys, key)]
        if entry["key"] == EMPTY:
            cell, entry["key"], entry["cell"], filled = cells[filled], key, filled, filled + 1
            cell["vehicle"], cell["area"] = 0 if vote["count"] else witness, area[segment]
            cell["column"], cell["taken_s"], cell["usual_s"] = column, 0, 0
            cell["is_counted"] = True
        cell = cells[entry["cell"]]
        if cell["is_counted"]:
            _count(cell, -1.0, sums)
            cell["is_counted"], touched[count], count = False, entry["cell"], count + 1
        cell["taken_s"] += sign * times * exp(vote["log_time"])
        cell["usual_s"] += sign * times * exp(vote["log_usual"] + level[segment])
    for row in touched[:count]:
        _count(cells[row], 1.0, sums)
        cells[row]["is_counted"] = True
    return filled


@kernel
def _take_out(cells: np.ndarray, vehicles: Vehicles, sums: Floats) -> None:
    """Take some vehicles' cells out of a tier's sums."""
    for cell in cells:
        if is_among(cell["vehicle"], vehicles):
            _count(cell, -1.0, sums)


@borrowing
def _count(cell: Any, sign: float, sums: Floats) -> None:
    """Add one witness's weight, weighted delay and weighted square to its area's sums."""
    taken_s, usual_s = cell["taken_s"], cell["usual_s"]
    if usual_s > 1e-6:
        weight = sign * usual_s / (usual_s + _HALF_WITNESS_S)
        delay = (taken_s**2 - usual_s**2) / (taken_s**2 + usual_s**2)
        for power in range(3):
            sums[cell["area"], cell["column"], power] += weight
            weight *= delay


@kernel
def _follow(
    sums: Floats,
    now: int,
    first: Ints,
    lender: Ints,
    share: Floats,
    parent: Floats,
    centre: float,
    kept: float,
    prior: float,
) -> Floats:
    """Average each area's witnesses over the slots, with weights that fade with age.

    Each witness counts by how it differed from the parent area in its own slot.

    Args:
        sums: ``(areas, slots, 4)``, in which ``now`` is the present slot's column.
        first, lender, share: A CSR matrix of how much each area's witnesses count for another.
        parent: ``(areas, ages)``, the city's mean delay for a district, and 0 for the city.
        centre: The witnesses' mean delay in usual traffic, which is taken out.
        kept: The share of a witness's weight that is left after one slot.
        prior: The weight, in witnesses, that holds an area to its parent.

    Returns:
        ``(3, areas, ages)``: the mean delay before artanh, and ``Tier.scatter`` and ``Tier.heard``.
    """
    out = np.empty((3, *parent.shape), np.float32)
    flat, pooled = sums.reshape(len(sums), -1), np.empty(sums.shape[1:])
    pooled_flat = pooled.reshape(-1)
    for area in range(len(parent)):
        pooled[:] = 0
        for row in range(first[area], first[area + 1]):
            lent, lent_share = flat[lender[row]], share[row]
            for at in range(len(lent)):
                pooled_flat[at] += lent_share * lent[at]
        weight = excess = square = most = 0.0
        for age in range(parent.shape[1] - 1, -1, -1):
            column = now - age
            witnesses, total = pooled[column, _WEIGHT], pooled[column, _DELAYS]
            squares, roads = pooled[column, _SQUARES], pooled[column, _ROADS]
            if witnesses * _ROADS_A_WITNESS > roads:
                part = roads / (witnesses * _ROADS_A_WITNESS)
                witnesses, total, squares = part * witnesses, part * total, part * squares
            expected = centre + parent[area, age]
            weight = kept * weight + witnesses
            excess = kept * excess + total - witnesses * expected
            square = kept * square + squares - expected * (2 * total - witnesses * expected)
            most = max((1 + kept) / 2 * most, witnesses)
            out[0, area, age] = parent[area, age] + excess / (weight + prior)
            out[1, area, age] = max(square - excess**2 / (weight + 1e-6), 0) / (weight + 1e-6)
            out[2, area, age] = most**4 / (most**4 + _HALF_HEARD**4)
    return out
