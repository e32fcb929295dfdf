"""The decimation experiment: reveal the variables in a random order, and predict the rest."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from benchmarks.paper.copula import Copula
from roadmirror.arrays import Bools, Floats
from roadmirror.ising import LatentIsing

HISTORY = 5_000
NEIGHBOURS = 50
SHARES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)

MODELS = {
    "(F, F⁻¹)": {"decoding": "inverse", "pairs": "l1"},
    "(F, Bayes)": {"decoding": "bayes", "pairs": "l1"},
    "Λ_MI": {"encoding": "median", "pairs": "em"},
}


@dataclass(frozen=True)
class Curves:
    """For each predictor, one value at each share of revealed variables."""

    shares: list[float]
    errors: dict[str, list[float]]  # mean absolute error of the hidden variables
    sweeps: dict[str, int]  # the most that any case needed
    converged: dict[str, bool]  # in every case
    alphas: dict[str, float]


def decimate(
    copula: Copula, trials: int, rng: np.random.Generator, always_observed: int = 0
) -> Curves:
    """``always_observed`` is the number of leading variables that are revealed first."""
    history = copula.from_score(copula.scores(HISTORY, rng))
    models = {name: LatentIsing.fit(history, copula.edges, **how) for name, how in MODELS.items()}
    scores = copula.scores(trials, rng)
    truth, size = copula.from_score(scores), scores.shape[1]
    priority = rng.random(scores.shape) - (np.arange(size) < always_observed)
    turn = priority.argsort(axis=1).argsort(axis=1)
    counts = [always_observed, *(round(share * size) for share in SHARES)]
    errors, endings = defaultdict(list), defaultdict(list)
    for count in counts:
        observed = turn < count
        predictions = {
            "Median": np.median(history, axis=0),
            "50-NN": nearest_neighbours(history, truth, observed),
            "Exact": copula.exact(scores, observed),
        }
        for name, model in models.items():
            result = model.predict(np.where(observed, truth, np.nan))
            predictions[name] = result.values
            endings[name].append(result.convergence)
        for name, predicted in predictions.items():
            errors[name].append(float(np.abs(predicted - truth)[~observed].mean()))
    return Curves(
        [count / size for count in counts],
        dict(errors),
        {name: max(end.sweeps for end in ends) for name, ends in endings.items()},
        {name: all(end.converged for end in ends) for name, ends in endings.items()},
        {name: model.alpha for name, model in models.items()},
    )


def nearest_neighbours(history: Floats, values: Floats, observed: Bools) -> Floats:
    """The median of the 50 past outcomes that are closest on the observed variables."""
    # The squared distance, less the term that is the same for every past outcome.
    distances = observed @ (history**2).T - 2 * (values * observed) @ history.T
    nearest = np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
    return np.median(history[nearest], axis=1)
