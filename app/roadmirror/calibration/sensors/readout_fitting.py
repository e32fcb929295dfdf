"""Trains the readout, by the pinball loss of its three quantiles."""

from collections.abc import Callable

import numpy as np

from roadmirror.arrays import Floats
from roadmirror.calibration.descent import Descent, descend, forward
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.readout import CONTEXT, TERMS, Inputs, Readout, split_outputs

_HIDDEN = (32, 16)
_BATCH = 512
_MOST_STEPS = 4000
_MOST_PASSES = 4
_WEIGHT_DECAY = 0.1
_TERM_WEIGHT_COST = 0.002  # keeps a weight near zero where the history says nothing of it


def untrained(rng: np.random.Generator) -> Readout:
    return Readout(Perceptron.untrained((CONTEXT, *_HIDDEN, TERMS + 2), rng))


def train(
    inputs: Inputs, truth: Floats, rng: np.random.Generator, progress: Callable[[float], None]
) -> Readout:
    descent = Descent.starting_at(untrained(rng).perceptron, _BATCH)
    steps = min(_MOST_STEPS, _MOST_PASSES * len(truth) // _BATCH)
    for step in range(1, steps + 1):
        rows = rng.integers(len(truth), size=_BATCH)
        set_slopes(descent, inputs.take(rows), truth[rows])
        descend(descent, step, steps, _WEIGHT_DECAY)
        if step % 100 == 0:
            progress(step / steps)
    progress(1)
    return Readout(descent.perceptron())


def set_slopes(descent: Descent, inputs: Inputs, truth: Floats) -> None:
    """The loss is |error| plus the pinball losses at 10% and 90%. The ends follow the estimate
    without pulling on it, and their loss is taken relative to the interval's own size.
    """
    descent.inputs[:] = inputs.context.T
    forward(descent)
    term_weights, reach = split_outputs(descent.outputs.T.copy(), inputs)
    error = inputs.decoded + np.einsum("ij,ij->i", term_weights, inputs.terms) - truth
    slope = descent.output_slopes.T
    pull = np.sign(error)[:, None] * inputs.terms + _TERM_WEIGHT_COST * term_weights
    slope[:, :TERMS] = pull * (1 - term_weights**2)
    slope[:, TERMS] = 0.1 * (0.1 - (error > reach[:, 0]))
    slope[:, TERMS + 1] = 0.1 * (0.1 - (-error > reach[:, 1]))
