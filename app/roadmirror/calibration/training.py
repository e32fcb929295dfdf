"""Trains the readout and the trip model, by the pinball loss of their three quantiles."""

from collections.abc import Callable
from functools import partial

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.readout import CONTEXT, TERMS, Inputs, Readout, split_outputs

_HIDDEN = (32, 16)
_BATCH = 512
_MOST_STEPS = 4000
_MOST_PASSES = 4
_LEARNING_RATE = 0.006
_WEIGHT_DECAY = 0.1
_TERM_WEIGHT_COST = 0.002  # keeps a weight near zero where the history says nothing of it


def untrained(rng: np.random.Generator) -> Readout:
    return Readout(Perceptron.untrained((CONTEXT, *_HIDDEN, TERMS + 2), rng))


def train(
    inputs: Inputs, truth: Floats, rng: np.random.Generator, progress: Callable[[float], None]
) -> Readout:
    def of_a_batch(readout: Readout) -> list[Floats]:
        rows = rng.integers(len(truth), size=_BATCH)
        return gradients(readout, inputs.take(rows), truth[rows])

    readout = untrained(rng)
    steps = min(_MOST_STEPS, _MOST_PASSES * len(truth) // _BATCH)
    descend(readout.perceptron, partial(of_a_batch, readout), steps, _WEIGHT_DECAY, progress)
    return readout


def descend(
    perceptron: Perceptron,
    next_gradients: Callable[[], list[Floats]],
    steps: int,
    weight_decay: float,
    progress: Callable[[float], None],
) -> None:
    """AdamW, in place, with a learning rate that falls to zero."""
    arrays = (*perceptron.weights, *perceptron.biases)
    means, squares = ([np.zeros_like(array) for array in arrays] for _ in range(2))
    for step in range(1, steps + 1):
        slopes = next_gradients()
        rate = _LEARNING_RATE * min(step / 50, 1 - step / (steps + 1))
        for array, slope, mean, square in zip(arrays, slopes, means, squares, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            array -= rate * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
        for weights in perceptron.weights:
            weights *= 1 - rate * weight_decay
        if step % 100 == 0:
            progress(step / steps)
    progress(1)


def gradients(readout: Readout, inputs: Inputs, truth: Floats) -> list[Floats]:
    """The loss is |error| plus the pinball losses at 10% and 90%. The ends follow the estimate
    without pulling on it, and their loss is taken relative to the interval's own size.
    """
    *layers, outputs = readout.perceptron.activations(inputs.context)
    term_weights, reach = split_outputs(outputs, inputs)
    error = inputs.decoded + np.einsum("ij,ij->i", term_weights, inputs.terms) - truth
    slope = np.empty_like(outputs)
    pull = np.sign(error)[:, None] * inputs.terms + _TERM_WEIGHT_COST * term_weights
    slope[:, :TERMS] = pull * (1 - term_weights**2)
    slope[:, TERMS] = 0.1 * (0.1 - (error > reach[:, 0]))
    slope[:, TERMS + 1] = 0.1 * (0.1 - (-error > reach[:, 1]))
    return readout.perceptron.gradients(layers, slope)
