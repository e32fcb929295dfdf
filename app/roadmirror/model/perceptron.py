"""A small learnt correction that fades to nothing away from the cases that it was trained on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel, subroutine
from roadmirror.vector_math import aligned_rows

# The correction halves when an input lies this share of its trained range outside that range.
_HALF_TRUST_BEYOND = np.float32(0.3)
_TILE = 8  # Weights are multiplied in squares of this side.
_CASES_A_BLOCK = 2000


class Layers(NamedTuple):
    """A ``Perceptron`` as a kernel takes it, with one type for any number of layers."""

    limits: Floats
    widths: Ints  # of each layer
    weights: Floats  # all layers' rows end to end, each layer filled up with zeros to whole tiles
    biases: Floats  # likewise


_NONE = np.empty(0, np.float32)
NO_LAYERS = Layers(_NONE.reshape(2, 0), np.empty(0, np.int64), _NONE, _NONE)


@dataclass(frozen=True, eq=False)
class Perceptron:
    """Rectified hidden layers and a linear last one. A case is a column of the inputs.

    Attributes:
        limits: ``(2, inputs)``, the least and the greatest value of each input in training.
        weights: ``(outputs, inputs)`` for each layer.
        biases: ``(outputs, 1)`` for each layer.
    """

    limits: Floats
    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]

    @cached_property
    def layers(self) -> Layers:
        """A packed copy. It freezes the arrays, since it would miss any later change to them."""
        for array in (*self.weights, *self.biases):
            array.flags.writeable = False
        widths = np.array(list(map(len, self.weights)), np.int64)
        weights, biases = (
            np.concatenate([_tiled(layer).ravel() for layer in part], dtype=np.float32)
            for part in (self.weights, [each[:, 0] for each in self.biases])
        )
        return Layers(np.array(self.limits, np.float32, order="C"), widths, weights, biases)

    def __call__(self, inputs: Floats) -> Floats:
        """From ``(inputs, cases)`` to ``(outputs, cases)``."""
        return np.hstack([forward(self.layers, block) for block in in_blocks(inputs)])


def in_blocks(table: Floats) -> Iterator[Floats]:
    """A ``(rows, cases)`` table a few cases at a time, so that the work on each stays in cache."""
    for first in range(0, max(table.shape[1], 1), _CASES_A_BLOCK):
        yield np.array(table[:, first : first + _CASES_A_BLOCK], np.float32, order="C")


@kernel
def forward(layers: Layers, inputs: Floats) -> Floats:
    """Run a perceptron from ``(inputs, cases)`` to ``(outputs, cases)``.

    The outputs fade for a case outside the trained ranges. ``NO_LAYERS`` gives no outputs.
    """
    limits, widths, weights, biases = layers
    if not len(widths):
        return np.empty((0, inputs.shape[1]), np.float32)
    units, trust = standardised(inputs, limits)
    for layer, width in enumerate(widths):
        sums = aligned_rows(_whole_tiles(width), len(trust))
        size = len(sums) * len(units)
        _multiply(weights[:size].reshape(len(sums), len(units)), units, biases, sums)
        if layer < len(widths) - 1:
            _rectify(sums.reshape(-1))
        units, weights, biases = sums, weights[size:], biases[len(sums) :]
    _fade(units[: widths[-1]], trust)
    return units[: widths[-1]]


def _tiled(array: Floats) -> Floats:
    return np.pad(array, [(0, -size % _TILE) for size in array.shape])


@borrowing
def _whole_tiles(size: int) -> int:
    """Round a size up to a multiple of ``_TILE``."""
    return size + -size % _TILE


@kernel
def _multiply(weights: Floats, units: Floats, biases: Floats, sums: Floats) -> None:
    """Write ``weights @ units`` plus each row's bias to ``sums``.

    ``weights`` is ``(outputs, inputs)``, both in whole tiles, and ``units`` is ``(inputs, cases)``.
    Four rows of a tile's weights stay in registers while the cases go by. With BLAS, which is slow
    on matrices this small, a cycle takes a sixth longer.
    """
    for row in range(0, len(sums), 4):
        a, b, c, d = sums[row], sums[row + 1], sums[row + 2], sums[row + 3]
        for step in range(4):
            sums[row + step].fill(biases[row + step])
        for first in range(0, len(units), _TILE):
            of_a, of_b = _tile(weights[row], first), _tile(weights[row + 1], first)
            of_c, of_d = _tile(weights[row + 2], first), _tile(weights[row + 3], first)
            if _dot(of_a, of_a) + _dot(of_b, of_b) + _dot(of_c, of_c) + _dot(of_d, of_d) == 0:
                continue  # The members of an ensemble do not read each other's units.
            x = _tile(units, first)
            for at in range(len(a)):
                own = x[0][at], x[1][at], x[2][at], x[3][at], x[4][at], x[5][at], x[6][at], x[7][at]
                a[at] += _dot(of_a, own)
                b[at] += _dot(of_b, own)
                c[at] += _dot(of_c, own)
                d[at] += _dot(of_d, own)


@subroutine
def _tile(array: Floats, first: int) -> tuple[Any, ...]:
    """The eight rows or numbers from ``first`` on, as a tuple that can stay in registers."""
    a = array[first:]
    return a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7]


@borrowing
def _dot(a: tuple[Any, ...], b: tuple[Any, ...]) -> Any:
    first_half = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
    return first_half + a[4] * b[4] + a[5] * b[5] + a[6] * b[6] + a[7] * b[7]


@borrowing
def _rectify(values: Floats) -> None:
    """Cut off what is negative, in place."""
    for at in range(len(values)):
        values[at] = max(values[at], np.float32(0))


@borrowing
def _fade(sums: Floats, trust: Floats) -> None:
    """Fade each case's outputs by its trust, in place.

    Outputs can be huge far from the training cases, so a factor alone would not do. As the trust
    nears 0, no output is much larger than the trust. Near 1, the trust is just a factor.
    """
    one = np.float32(1)
    for row in range(len(sums)):
        values = sums[row]
        for case in range(len(values)):
            output, doubt = values[case], (one - trust[case]) * (one - trust[case])
            values[case] = trust[case] * output / (one + doubt * doubt * abs(output))


@kernel
def standardised(inputs: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Scale ``(inputs, cases)`` so that each input's ``limits`` become -2 and 2, and clip it.

    Returns that array, with rows of zeros added up to a whole tile, and the trust in each case,
    ``(cases,)``. The trust is 1 within all the limits, and falls towards 0 outside them.
    """
    scaled = aligned_rows(_whole_tiles(len(inputs)), inputs.shape[1])
    scaled[len(inputs) :].fill(0)
    beyond = np.zeros(inputs.shape[1], np.float32)
    two = np.float32(2)
    for row in range(len(inputs)):
        middle, extent = (limits[0, row] + limits[1, row]) / two, limits[1, row] - limits[0, row]
        scale = np.float32(4 / extent if extent > 1e-6 else 0)  # a constant input taught nothing
        given, out = inputs[row], scaled[row]
        for case in range(len(given)):
            value = (given[case] - middle) * scale
            out[case] = min(max(value, -two), two)
            beyond[case] = max(beyond[case], abs(value) - two)
    beyond /= 4 * _HALF_TRUST_BEYOND
    return scaled, np.float32(1) / (np.float32(1) + beyond * beyond)
