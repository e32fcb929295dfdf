"""The speeds to give a router that has speeds and turn times of its own."""

from functools import cached_property
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import shapely
from scipy.special import expit

from roadmirror.arrays import Bools, Floats, Ints
from roadmirror.engine.predictions import Predictions
from roadmirror.model.model import Model
from roadmirror.network.adjacency import successions
from roadmirror.network.segments import Network

# A router closes a road whose speed is 0, and Valhalla stores no more than 252 km/h.
MIN_KMH, MAX_KMH = 1.0, 250.0

# The car profiles of OSRM and Valhalla charge up to this for a turn, by a sigmoid of its angle.
_TURN_S = 7.5
_STRAIGHT_ON_DEG = 35.0
_STRAIGHT_ON_ODDS = 8.0  # against one turn into a road that is driven as much
_LEAST_SHARE = 0.5  # of a segment's time, that is left to it however short it is


def mean_s(model: Model, source: Predictions | int) -> Floats:
    return source.mean_s if isinstance(source, Predictions) else model.mean_s(source)


def visits(model: Model) -> Floats:
    """Format 1 did not count them. Its history then stands for all its segments."""
    return model.visits + 100.0 * (model.has_history and model.means is None)


class RouterSpeeds:
    """What does not change from one export of a model to the next."""

    _of_model: ClassVar[WeakKeyDictionary[Model, "RouterSpeeds"]] = WeakKeyDictionary()

    def __init__(self, network: Network, visits: Floats) -> None:
        self._network, self._visits = network, visits

    @classmethod
    def of(cls, model: Model) -> "RouterSpeeds":
        if model not in cls._of_model:
            cls._of_model[model] = cls(model.network, visits(model))
        return cls._of_model[model]

    @cached_property
    def learnt(self) -> Bools:
        """Where the history has taught us better than a router's own speed."""
        return self._visits > 0

    def kmh(self, mean_s: Floats, known: Bools) -> Floats:
        """NaN where the router should keep its own speed.

        Our times hold the delay of the turns that follow, and the router will add its own time
        for them. So that time is taken off.
        """
        driving_s = np.maximum(mean_s - self._turn_s, _LEAST_SHARE * mean_s)
        speed_kmh: Floats = (3.6 * self._network.length_m / driving_s).clip(MIN_KMH, MAX_KMH)
        speed_kmh[~known] = np.nan
        return speed_kmh

    @cached_property
    def _turn_s(self) -> Floats:
        """What a router charges, on average, at the end of each segment."""
        size = len(self._network)
        first, second = successions(self._network).T
        leaving_deg, arriving_deg = _bearings_deg(self._network)
        angle_deg = np.nan_to_num(
            abs((leaving_deg[second] - arriving_deg[first] + 180) % 360 - 180)
        )
        at_junction = _roads_at_end(self._network)[first] > 2
        seconds = at_junction * _TURN_S * expit(13 * angle_deg / 180 - 6.5)
        odds = np.where(angle_deg < _STRAIGHT_ON_DEG, _STRAIGHT_ON_ODDS, 1.0)
        odds *= 1 + self._visits[second]
        total = np.bincount(first, odds, size)
        return np.bincount(first, odds * seconds, size) / np.maximum(total, 1)


def _bearings_deg(network: Network) -> tuple[Floats, Floats]:
    """The direction of each segment where it starts, and where it ends."""
    lines = network.geometries()

    def bearing_deg(start: int) -> Floats:
        here, there = (shapely.get_point(lines, place) for place in (start, start + 1))
        lat = shapely.get_y(here)
        east = (shapely.get_x(there) - shapely.get_x(here)) * np.cos(np.radians(lat))
        return np.asarray(np.degrees(np.arctan2(east, shapely.get_y(there) - lat)))

    return bearing_deg(0), bearing_deg(-2)


def _roads_at_end(network: Network) -> Ints:
    """How many roads meet at the end of each segment. A two-way road is one."""
    junctions = network.junctions + 1  # so that an unknown one has a number too
    roads = np.unique(np.sort(junctions, axis=1), axis=0)
    return np.bincount(roads.ravel())[junctions[:, 1]]
