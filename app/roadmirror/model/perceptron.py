"""A small learnt correction that fades to nothing away from the cases that it was trained on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel

# The correction halves when an input lies this share of its trained range outside that range.
_HALF_TRUST_BEYOND = np.float32(0.3)


class Layers(NamedTuple):
    """A ``Perceptron`` as a kernel takes it, with one type for any number of layers."""

    limits: Floats
    widths: Ints  # of the inputs, and then of each layer
    weights: Floats  # all layers' rows, end to end
    biases: Floats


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
        widths = np.array([self.limits.shape[1], *map(len, self.weights)], np.int64)
        weights, biases = (
            np.concatenate([layer.ravel() for layer in part], dtype=np.float32)
            for part in (self.weights, self.biases)
        )
        return Layers(np.array(self.limits, np.float32, order="C"), widths, weights, biases)

    def __call__(self, inputs: Floats) -> Floats:
        """From ``(inputs, cases)`` to ``(outputs, cases)``."""
        return forward(self.layers, np.ascontiguousarray(inputs, np.float32))


@kernel
def forward(layers: Layers, inputs: Floats) -> Floats:
    """A perceptron's ``(outputs, cases)`` for ``(inputs, cases)``. ``NO_LAYERS`` gives no rows."""
    limits, widths, weights, biases = layers
    if not len(widths):
        return np.empty((0, inputs.shape[1]), np.float32)
    units, trust = standardised(inputs, limits)
    for layer, width in enumerate(widths[1:], 1):
        size = width * len(units)
        units = weights[:size].reshape(width, len(units)) @ units
        if layer < len(widths) - 1:
            _rectify(units, biases)
        else:
            _fade(units, biases, trust)
        weights, biases = weights[size:], biases[width:]
    return units


@borrowing
def _rectify(sums: Floats, biases: Floats) -> None:
    """Add each row's bias and cut off what is negative, in place."""
    for row in range(len(sums)):
        values, bias = sums[row], biases[row]
        for case in range(len(values)):
            values[case] = max(values[case] + bias, np.float32(0))


@borrowing
def _fade(sums: Floats, biases: Floats, trust: Floats) -> None:
    """Add each row's bias, and fade each case's outputs by its trust, in place.

    Outputs can be huge far from the training cases, so a factor alone would not do. As the trust
    nears 0, no output is much larger than the trust. Near 1, the trust is just a factor.
    """
    one = np.float32(1)
    for row in range(len(sums)):
        values, bias = sums[row], biases[row]
        for case in range(len(values)):
            output, doubt = values[case] + bias, (one - trust[case]) * (one - trust[case])
            values[case] = trust[case] * output / (one + doubt * doubt * abs(output))


@kernel
def standardised(inputs: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Map each input's trained range to -2..2, and hold it there.

    Also returns the trust in each case: 1 within all the ranges, and less the further outside.
    """
    scaled, beyond = np.empty_like(inputs), np.zeros(inputs.shape[1], np.float32)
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
