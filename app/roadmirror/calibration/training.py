"""Trains the readout on rehearsed readings, by the pinball loss of its three quantiles."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.model.readout import CONTEXT, SIGNALS, Inputs, Readout, split_outputs

_HIDDEN = (32, 16)
_BATCH = 512
_MOST_STEPS = 4000
_MOST_PASSES = 4
_LEARNING_RATE = 0.006
_WEIGHT_DECAY = 0.1
_GATE_COST = 0.002  # keeps a weight near zero where the history says nothing of it


def untrained(rng: np.random.Generator) -> Readout:
    """Random hidden layers and a last layer of zeros: no correction to begin with."""
    sizes = (CONTEXT, *_HIDDEN, SIGNALS + 2)
    weights = [
        rng.normal(0, inputs**-0.5, (inputs, outputs)) for inputs, outputs in pairwise(sizes)
    ]
    weights[-1][:] = 0
    return Readout(
        tuple(layer.astype(np.float32) for layer in weights),
        tuple(np.zeros(size, np.float32) for size in sizes[1:]),
    )


def train(
    inputs: Inputs, truth: Floats, rng: np.random.Generator, progress: Callable[[float], None]
) -> Readout:
    """AdamW, with a learning rate that falls to zero."""
    readout = untrained(rng)
    arrays = (*readout.weights, *readout.biases)
    means, squares = ([np.zeros_like(array) for array in arrays] for _ in range(2))
    steps = min(_MOST_STEPS, _MOST_PASSES * len(truth) // _BATCH)
    for step in range(1, steps + 1):
        rows = rng.integers(len(truth), size=_BATCH)
        slopes = gradients(readout, inputs.take(rows), truth[rows])
        rate = _LEARNING_RATE * min(step / 50, 1 - step / (steps + 1))
        for array, slope, mean, square in zip(arrays, slopes, means, squares, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            array -= rate * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
        for weights in readout.weights:
            weights *= 1 - rate * _WEIGHT_DECAY
        if step % 100 == 0:
            progress(step / steps)
    progress(1)
    return readout


def gradients(readout: Readout, inputs: Inputs, truth: Floats) -> list[Floats]:
    """The loss's gradient for the weights and then the biases, by backpropagation.

    The loss is |error| plus the pinball losses at 10% and 90%. The ends follow the estimate
    without pulling on it, and their loss is taken relative to the interval's own size.
    """
    *layers, outputs = readout.activations(inputs.context)
    gates, reach = split_outputs(outputs, inputs)
    error = inputs.decoded + np.einsum("ij,ij->i", gates, inputs.signals) - truth
    slope = np.empty_like(outputs)
    pull = np.sign(error)[:, None] * inputs.signals + _GATE_COST * gates
    slope[:, :SIGNALS] = pull * (1 - gates**2)
    slope[:, SIGNALS] = 0.1 * (0.1 - (error > reach[:, 0]))
    slope[:, SIGNALS + 1] = 0.1 * (0.1 - (-error > reach[:, 1]))
    of_weights, of_biases = [], []
    for layer, weights in zip(layers[::-1], readout.weights[::-1], strict=True):
        of_weights.append(layer.T @ slope)
        of_biases.append(slope.sum(axis=0))
        slope = (slope @ weights.T) * (layer > 0)
    return of_weights[::-1] + of_biases[::-1]
