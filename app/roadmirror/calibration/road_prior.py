"""What a road's mean is likely to be, from what the road is and from the roads around it.

It is learnt with whole districts hidden, since that is how the roads that nobody drove lie.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.calibration.training import train
from roadmirror.compiled import kernel
from roadmirror.model.means import ASSUMED_IGNORANCE
from roadmirror.model.model import Model
from roadmirror.model.perceptron import Perceptron

_CLASSES = (
    "service living_street residential unclassified tertiary secondary primary trunk motorway"
)
_RANK = {name: float(rank) for rank, name in enumerate(_CLASSES.split())}
_TAGS = ("signals", "stop_signs", "crossings", "calming", "lanes")
_SMOOTH_SURFACES = ("asphalt", "concrete", "paved")
_AROUND_M = (300, 900, 2000)  # the widths of the Gaussians by which other roads count
_HIDDEN_M = (600, 1500, 1500, 2500)  # the squares of the chessboards that hide districts
_LEAST_VISITS, _FULL_VISITS = 3, 30
_LEAST_SEGMENTS = 300  # with fewer known ones, a road's class and its block say all that there is
_MEMBERS = 6  # perceptrons that are averaged, since each depends much on its random start
_MOST_CELLS = 400  # along a side of the grid on which surroundings are summed


@dataclass(frozen=True, eq=False)
class RoadPrior:
    """Its perceptron gives the log of a road's mean over its free-flow time, less the city's."""

    model: Model
    roads: "_Roads | None" = None
    perceptron: Perceptron | None = None
    ignorance: float = ASSUMED_IGNORANCE  # its standard error in hidden districts

    @classmethod
    def learn(cls, model: Model, segment: Ints, seconds: Floats, used: Bools) -> "RoadPrior":
        """Train on each driven road several times: with all others known, and in hidden squares."""
        slowness, weight = _slowness(model, segment, seconds, used)
        known, rng = weight > 0, np.random.default_rng(0)
        if known.sum() < _LEAST_SEGMENTS:
            return cls(model)
        roads, tables, taught = _Roads(model), [], []
        boards = [model.areas.chessboard(square_m, rng) for square_m in _HIDDEN_M]
        for hidden in (np.zeros_like(known), *boards, *(~dark for dark in boards)):
            taught.append(np.flatnonzero(known & hidden if hidden.any() else known))
            tables.append(roads.features(slowness, weight * ~hidden, taught[-1]))
        inputs, rows = np.hstack(tables), np.concatenate(taught)
        # Long and busy roads count for more, as they do in trips.
        truth, size = slowness[rows], np.sqrt(weight[rows] * model.free_flow_s[rows])
        size /= size.mean()
        perceptron = train(
            np.array(inputs.T, np.float32, order="C"),
            (32, 16, 1),
            lambda cases, outputs: size[cases] * np.clip(outputs - truth[cases], -0.5, 0.5),
            steps=int(np.clip(len(rows) / 30, 300, 2000)),
            batch=256,
            weight_decay=min(20_000 / known.sum(), 5.0) / 4,
            members=_MEMBERS,
        )
        error = np.average((perceptron(inputs)[0] - truth) ** 2, weights=size) ** 0.5
        return cls(model, roads, perceptron, round(float(error), 4))

    def seconds(self, segment: Ints, seconds: Floats, used: Bools) -> Floats:
        """Each segment's likely mean up to one factor, from the other segments' used rows."""
        free_flow_s = self.model.free_flow_s
        if self.roads is None or self.perceptron is None:
            return free_flow_s.copy()
        known = _slowness(self.model, segment, seconds, used)
        features = self.roads.features(*known, slice(None))
        return np.asarray(free_flow_s * np.exp(self.perceptron(features)[0]), np.float32)


def _slowness(model: Model, segment: Ints, seconds: Floats, used: Bools) -> tuple[Floats, Floats]:
    """Each segment's log ratio to its free-flow time less the city's, and how much that counts."""
    visits, total_s = _totals(segment, seconds, used, len(model.network))
    weight = np.minimum(visits, _FULL_VISITS) * (visits >= _LEAST_VISITS) * model.free_flow_s
    slowness = np.log(np.maximum(total_s, 1e-3) / np.maximum(visits, 1) / model.free_flow_s)
    return slowness - slowness @ weight / max(weight.sum(), 1e-9), weight


@kernel
def _totals(segment: Ints, seconds: Floats, used: Bools, size: int) -> tuple[Ints, Floats]:
    """Each segment's number of used rows, and their seconds."""
    visits, total_s = np.zeros(size, np.int64), np.zeros(size)
    for row, at in enumerate(segment):
        visits[at] += used[row]
        total_s[at] += used[row] * seconds[row]
    return visits, total_s


class _Roads:
    """The features of a network's segments. None of them tells where in the city one lies."""

    def __init__(self, model: Model) -> None:
        network, areas = model.network, model.areas
        position_m = areas.position_m.clip(*np.quantile(areas.position_m, [0.001, 0.999], axis=0))
        self._cell_m = max(100.0, float(np.ptp(position_m, axis=0).max()) / _MOST_CELLS)
        east, north = ((position_m - position_m.min(axis=0)) // self._cell_m).astype(int).T
        self._grid = 2, east.max() + 1, north.max() + 1
        self._cell = np.ravel_multi_index((areas.city, east, north), self._grid)
        street = network.names.rank("dense").fill_null(0).to_numpy().astype(np.int64)
        unnamed = street.max() + 1 + np.arange(len(street))
        self._street = 2 * np.where(street > 0, street, unnamed) + areas.city

        kmh = 3.6 * network.length_m / model.free_flow_s
        name = network.segments["road_class"].fill_null("")
        rank = name.str.strip_suffix("_link").replace_strict(_RANK, default=np.nan).to_numpy()
        rank = np.where(np.isnan(rank), kmh / 12, rank)  # a class that is not OpenStreetMap's
        start, end = network.junctions.T
        one_way = ~np.isin(end.astype(np.int64) << 32 | start, start.astype(np.int64) << 32 | end)
        ends = [_at_junctions(junction, start, end, street, rank) for junction in (start, end)]
        rough = ~network.optional("surface").is_in(_SMOOTH_SURFACES).fill_null(True).to_numpy()
        tags = [network.optional(tag).fill_null(0).to_numpy() for tag in _TAGS]
        density = [
            np.sqrt(self._around(network.length_m * kind, width_m) / width_m**2)
            for width_m in (200, 600)
            for kind in (1, one_way, rank >= _RANK["tertiary"], tags[0] > 0)
        ]
        street_m = np.bincount(self._street, network.length_m)[self._street]
        own = [rank, name.str.ends_with("_link").to_numpy(), areas.motorway, one_way, rough, *tags]
        sizes = np.log([network.length_m, kmh, street_m])
        self._fixed = np.vstack([own, sizes, *ends, ends[1][0] - rank, density], dtype=np.float32)

    def features(self, slowness: Floats, weight: Floats, rows: Ints | slice) -> Floats:
        """``(features, rows)``: what each is, and how slow the others around and along it are."""
        columns = []
        for width_m in (*_AROUND_M, None):
            total, amount = (self._around(by, width_m) - by for by in (weight * slowness, weight))
            amount = np.maximum(amount, 0)
            columns += [total[rows] / (amount[rows] + 200), np.log(amount[rows] + 200)]
        return np.vstack([self._fixed[:, rows], columns], dtype=np.float32)

    def _around(self, values: Floats | Bools, width_m: float | None) -> Floats:
        """Sums over the roads of each one's kind: by a Gaussian, or else along its street."""
        if width_m is None:
            return np.asarray(np.bincount(self._street, values)[self._street], float)
        grid = np.bincount(self._cell, values, np.prod(self._grid)).reshape(self._grid)
        sigma, impulse = width_m / self._cell_m, np.ones(1)
        peak = gaussian_filter(impulse, sigma, mode="constant", truncate=3)[0] ** 2
        blurred = gaussian_filter(grid * 1.0, (0, sigma, sigma), mode="constant", truncate=3)
        return np.asarray(blurred.ravel()[self._cell] / peak)


def _at_junctions(junction: Ints, start: Ints, end: Ints, street: Ints, rank: Floats) -> Floats:
    """``(2, N)``: the highest rank of another street at each junction, and the segments there."""
    meeting = pl.DataFrame(
        {"junction": np.r_[start, end], "other": np.tile(street, 2), "rank": np.tile(rank, 2)}
    ).filter(pl.col("junction") >= 0)
    found = (
        pl.DataFrame({"junction": junction, "street": street})
        .with_row_index()
        .join(meeting, on="junction", how="left")
        .group_by("index")
        .agg(
            pl.when(pl.col("other") != pl.col("street")).then("rank").max().fill_null(-1), pl.len()
        )
        .sort("index")
    )
    return found.select("rank", "len").to_numpy().T
