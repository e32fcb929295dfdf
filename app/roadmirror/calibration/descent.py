"""Trains a perceptron by AdamW, with a learning rate that falls to zero.

The caller puts a batch in ``inputs``, calls ``forward``, puts the slope of its loss at the outputs
in ``output_slopes``, and calls ``descend``. All of these can be called from a kernel.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roadmirror.arrays import Floats, Ints
from roadmirror.compiled import borrowing, kernel
from roadmirror.model.perceptron import Perceptron

_LEARNING_RATE = 0.006


class Descent(NamedTuple):
    """A layer's parameters are a row of weights for each of its inputs, and a row of biases."""

    sizes: Ints
    parameters: Floats
    gradient: Floats
    moments: Floats  # (2, parameters): the running means of the gradient and of its square
    units: Floats  # (inputs and every layer's units, batch)
    slopes: Floats  # of the loss, at each of those
    inputs: Floats  # the first rows of ``units``
    outputs: Floats  # the last
    output_slopes: Floats

    @classmethod
    def starting_at(cls, perceptron: Perceptron, batch: int) -> "Descent":
        sizes = np.array([len(perceptron.weights[0]), *map(len, perceptron.biases)])
        layers = zip(perceptron.weights, perceptron.biases, strict=True)
        parameters = np.concatenate([np.vstack(layer).ravel() for layer in layers], dtype="f4")
        units, slopes = np.zeros((2, sizes.sum(), batch), np.float32)
        ends = units[: sizes[0]], units[-sizes[-1] :], slopes[-sizes[-1] :]
        moments = np.zeros((2, len(parameters)), np.float32)
        return cls(sizes, parameters, np.zeros_like(parameters), moments, units, slopes, *ends)

    def perceptron(self) -> Perceptron:
        layers, rest = [], self.parameters.copy()
        for inputs, outputs in pairwise(self.sizes):
            layer, rest = np.split(rest, [(inputs + 1) * outputs])
            layers.append(layer.reshape(-1, outputs))
        return Perceptron(tuple(rows[:-1] for rows in layers), tuple(rows[-1] for rows in layers))


@kernel
def forward(descent: Descent) -> None:
    sizes, parameters, units = descent.sizes, descent.parameters, descent.units
    first = at = 0
    for depth in range(1, len(sizes)):
        inputs, outputs = sizes[depth - 1], sizes[depth]
        for output in range(outputs):
            unit = first + inputs + output
            units[unit] = parameters[at + inputs * outputs + output]
            _add_rows(units, unit, first, inputs, parameters, at + output, outputs)
            for row in range(units.shape[1] if depth + 1 < len(sizes) else 0):
                units[unit, row] = max(units[unit, row], np.float32(0))
        first, at = first + inputs, at + (inputs + 1) * outputs


@kernel
def descend(descent: Descent, step: int, steps: int, weight_decay: float) -> None:
    """Backpropagate, and take that step. They count from 1."""
    sizes, parameters, gradient, moments, units, slopes, _, _, _ = descent
    rate = _LEARNING_RATE * min(step / 50, 1 - step / (steps + 1))
    unbias, kept = np.float32(1 / (1 - 0.99**step)), np.float32(1 - rate * weight_decay)
    after, end = len(units) - sizes[-1], len(parameters)
    for depth in range(len(sizes) - 1, 0, -1):
        inputs, outputs = sizes[depth - 1], sizes[depth]
        first, at = after - inputs, end - (inputs + 1) * outputs
        for unit in range(first, after):
            own = at + (unit - first) * outputs
            for output in range(outputs):
                gradient[own + output] = _dot(units, unit, slopes, after + output)
            if depth > 1:
                slopes[unit] = 0
                _add_rows(slopes, unit, after, outputs, parameters, own, 1)
                for row in range(units.shape[1]):
                    slopes[unit, row] *= np.float32(units[unit, row] > 0)
        for output in range(outputs):
            gradient[end - outputs + output] = slopes[after + output].sum()
        for each in range(at, end):
            moments[0, each] += np.float32(0.1) * (gradient[each] - moments[0, each])
            moments[1, each] += np.float32(0.01) * (gradient[each] ** 2 - moments[1, each])
            size = np.sqrt(moments[1, each] * unbias) + np.float32(1e-9)
            parameters[each] -= np.float32(rate) * moments[0, each] / size
        parameters[at : end - outputs] *= kept
        after, end = first, at


@borrowing
def _add_rows(
    table: Floats, to: int, first: int, count: int, weights: Floats, at: int, stride: int
) -> None:
    """Add ``count`` weighted rows to another. Four at a time spare loads and stores."""
    out = table[to]
    for k in range(0, count - 3, 4):
        a, b = table[first + k], table[first + k + 1]
        c, d = table[first + k + 2], table[first + k + 3]
        wa, wb = weights[at + k * stride], weights[at + (k + 1) * stride]
        wc, wd = weights[at + (k + 2) * stride], weights[at + (k + 3) * stride]
        for row in range(len(out)):
            out[row] += wa * a[row] + wb * b[row] + wc * c[row] + wd * d[row]
    for k in range(count - count % 4, count):
        a, wa = table[first + k], weights[at + k * stride]
        for row in range(len(out)):
            out[row] += wa * a[row]


@borrowing
def _dot(one: Floats, of_one: int, other: Floats, of_other: int) -> np.float32:
    a, b, total = one[of_one], other[of_other], np.float32(0)
    for row in range(len(a)):
        total += a[row] * b[row]
    return total
