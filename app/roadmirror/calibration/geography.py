"""What calibration takes from the network: its parts, its priors, and the pairs worth testing."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import csr_array, triu
from scipy.spatial import KDTree

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.network.adjacency import as_matrix, positions_m, successions
from roadmirror.network.segments import Network

CLASSES = 24  # the rarest road classes share the last number
PART_SEGMENTS = 8192
_URBAN_KMH = 40.0  # where neither a segment nor its class has a speed
_CANDIDATE_PAIRS = 250_000  # a small network can afford to test every pair
_LEAST_NEAREST = 12


class CandidatePairs(NamedTuple):
    """Pairs (i, j) with i < j, sorted."""

    pairs: Ints
    adjacent: Bools  # whether one segment follows the other

    def within(self, segments: Ints, size: int) -> "CandidatePairs":
        """The pairs with both ends among ``segments``, numbered by their places in it."""
        place = np.full(size, -1, np.int32)
        place[segments] = np.arange(len(segments))
        renumbered = place[self.pairs]
        inside = (renumbered >= 0).all(axis=1)
        return CandidatePairs(renumbered[inside], self.adjacent[inside])


class SegmentPriors(NamedTuple):
    """Columns by segment."""

    road_class: Ints
    free_flow: Floats  # in log time: as given, or else a guess
    free_flow_given: Bools

    @classmethod
    def of(cls, network: Network) -> "SegmentPriors":
        speed, name = pl.col("free_flow_kmh"), pl.col("road_class").fill_null("")
        table = network.segments.select(
            road_class=pl.struct(-pl.len().over(name).cast(pl.Int64), name).rank("dense") - 1,
            kmh=pl.coalesce(speed, speed.median().over(name), speed.median(), _URBAN_KMH),
            given=speed.is_not_null(),
        )
        return cls(
            np.minimum(table["road_class"].to_numpy(), CLASSES - 1).astype(np.int32),
            np.log(3.6 * network.length_m / table["kmh"].to_numpy()).astype(np.float32),
            table["given"].to_numpy(),
        )

    def take(self, segments: Ints) -> "SegmentPriors":
        return SegmentPriors(
            self.road_class[segments], self.free_flow[segments], self.free_flow_given[segments]
        )


class Geography(NamedTuple):
    order: Ints  # all segments, such that any stretch of the order is a compact district
    candidates: CandidatePairs

    @classmethod
    def of(cls, network: Network, with_nearest: bool) -> "Geography":
        """Candidates are one or two junctions apart or, if asked, among each other's nearest."""
        size, tree = len(network), KDTree(positions_m(network))
        follows = successions(network)
        adjacent = near = as_matrix(size, follows)
        if with_nearest:
            ahead = csr_array((np.ones(len(follows), np.bool_), follows.T), shape=(size, size))
            nearest = min(size, max(_LEAST_NEAREST, _CANDIDATE_PAIRS // size))
            _, found = tree.query(tree.data, k=np.arange(nearest) + 1)
            close = np.column_stack([np.repeat(np.arange(size), nearest), np.ravel(found)])
            two_on = np.column_stack((ahead @ ahead).nonzero())
            near = adjacent + as_matrix(size, np.concatenate([close, two_on]))
        kinds = csr_array(triu(near.astype(np.int8) + adjacent.astype(np.int8), k=1))
        kinds.sort_indices()
        pairs = np.column_stack(kinds.nonzero()).astype(np.int32)
        return cls(tree.indices.astype(np.int32), CandidatePairs(pairs, kinds.data == 2))

    def districts(self, most_segments: int) -> list[Ints]:
        count = -(-len(self.order) // most_segments)
        return [np.sort(part) for part in np.array_split(self.order, count)]
