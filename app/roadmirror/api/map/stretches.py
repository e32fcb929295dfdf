"""Jams and closures as stretches: runs of consecutive segments of one street, in one direction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from roadmirror.api.map.streets import Streets
from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.closures import Closure, closed_segments
from roadmirror.engine.predictions import Predictions
from roadmirror.network.adjacency import as_matrix
from roadmirror.network.segments import Network

LISTED = 7
_JAM_FACTOR = 1.1  # times the usual mean
_LEAST_DELAY_S = 10
_LONGEST_GAP_M = 100


def jams(predictions: Predictions, closed: Bools) -> list[dict[str, Any]]:
    """The stretches that add most to a vehicle's time. Means add up along them; medians do not."""
    network, mean_s = predictions.model.network, predictions.mean_s
    streets, usual_s = Streets.of(network), mean_s / predictions.factor
    slow = _with_short_gaps(network, (predictions.factor >= _JAM_FACTOR) & ~closed) & ~closed
    delay_s = mean_s - usual_s
    return [
        _describe(network, rows)
        | {
            "row": int(rows[delay_s[rows].argmax()]),
            "delay_s": float(delay_s[rows].sum()),
            "mean_s": float(mean_s[rows].sum()),
        }
        for rows in _heaviest(streets.onward, slow, delay_s)
        if delay_s[rows].sum() >= _LEAST_DELAY_S
    ]


def closed_roads(network: Network, closures: tuple[Closure, ...]) -> list[dict[str, Any]]:
    """The longest stretches of the closures, each with its closure's end and reason."""
    found = [
        (rows, closure)
        for closure in closures
        for rows in _heaviest(
            Streets.of(network).onward, closed_segments(network, (closure,)), network.length_m
        )
    ]
    found.sort(key=lambda pair: -network.length_m[pair[0]].sum())
    return [
        _describe(network, rows)
        | {"row": int(rows[0]), "until_ms": closure.until_ms, "reason": closure.reason}
        for rows, closure in found[:LISTED]
    ]


def _describe(network: Network, rows: Ints) -> dict[str, Any]:
    extent = {"rows": rows.tolist(), "length_m": float(network.length_m[rows].sum())}
    return {**Streets.of(network).describe(rows), **extent}


def _with_short_gaps(network: Network, slow: Bools) -> Bools:
    """One short segment between two slow ones, such as a crossing, does not end a queue."""
    onward = Streets.of(network).onward
    gaps = onward[slow & (onward >= 0)]
    gaps = gaps[(network.length_m[gaps] <= _LONGEST_GAP_M) & (onward[gaps] >= 0)]
    bridged = slow.copy()
    bridged[gaps[slow[onward[gaps]]]] = True
    return bridged


def _heaviest(onward: Ints, chosen: Bools, weight: Floats) -> Iterator[Ints]:
    """The ``LISTED`` stretches of the chosen segments that weigh most, each in driving order."""
    rows = np.flatnonzero(chosen)
    linked = np.flatnonzero((onward[rows] >= 0) & chosen[onward[rows]])
    pairs = np.column_stack([linked, rows.searchsorted(onward[rows[linked]])])
    links = as_matrix(len(rows), pairs).astype(np.int8)
    _, stretch = connected_components(links, directed=False)
    for number in np.argsort(-np.bincount(stretch, weight[rows]), kind="stable")[:LISTED]:
        members = rows[stretch == number]
        ordered = [members[np.isin(members, onward[members]).argmin()]]  # A ring starts anywhere.
        while len(ordered) < len(members):
            ordered.append(onward[ordered[-1]])
        yield np.array(ordered)
