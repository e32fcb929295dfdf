"""Table 1: observe one of two variables and predict the other."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from benchmarks.paper.copula import Copula, beta
from roadmirror.ising import LatentIsing

HISTORY = 20_000
TRIALS = 2**17


class Score(NamedTuple):
    excess_pct: float  # the L1 error above the exact predictor's
    bias: float  # ×100, against the exact predictor


@dataclass(frozen=True)
class Row:
    """A row of Table 1: β(a, b) marginals, a correlation, and the scores of the predictors."""

    a: float
    b: float
    rho: float
    exact: float  # the L1 error, ×100
    scores: Mapping[str, Score]


def _printed(a, b, rho, exact, inverse, bayes, step) -> Row:
    scores = {"inverse": Score(*inverse), "bayes": Score(*bayes), "step": Score(*step)}
    return Row(a, b, rho, exact, scores)


PRINTED = [
    _printed(0.1, 0.1, 0.5, 32.04, (0.2, -0.34), (3.1, -0.79), (3.3, 0.01)),
    _printed(0.1, 0.1, 0.9, 13.62, (0.1, -0.15), (22, -0.72), (9.5, -0.06)),
    _printed(2, 3, 0.5, 14.22, (1.4, -0.26), (4.4, 0.47), (6.7, 0.44)),
    _printed(2, 3, 0.9, 6.89, (1.3, 0.1), (68.8, 1.25), (61.7, 0.92)),
    _printed(1, 1, 0.5, 20.96, (0.1, 0.02), (4.6, 0.01), (7.3, -0.03)),
    _printed(1, 1, 0.9, 9.83, (0.4, 0.02), (66.2, -0.09), (58.6, 0)),
    _printed(0.5, 0.2, 0.5, 23, (2.7, 6.77), (4.4, -5.14), (7.5, -4.11)),
    _printed(0.5, 0.2, -0.7, 18.21, (4.1, 5.74), (16.9, -8.8), (20.8, -5.16)),
]

PREDICTORS = {
    "inverse, l1": {"decoding": "inverse", "pairs": "l1"},
    "inverse, em": {"decoding": "inverse", "pairs": "em"},
    "bayes, l1": {"decoding": "bayes", "pairs": "l1"},
    "bayes, em": {"decoding": "bayes", "pairs": "em"},
    "step, em": {"encoding": "median", "pairs": "em"},
}


def reproduce(printed: Row, seed: int, predictors: Iterable[str] = PREDICTORS) -> Row:
    """Measure one row afresh."""
    rng = np.random.default_rng([seed, PRINTED.index(printed)])
    correlation = np.array([[1, printed.rho], [printed.rho, 1]])
    copula = Copula(np.array([[0, 1]]), correlation, beta(printed.a, printed.b))
    history = copula.from_score(copula.scores(HISTORY, rng))
    # Sobol points: with as many random ones, the exact error itself is uncertain by about 0.6%.
    scores = qmc.MultivariateNormalQMC([0, 0], correlation, rng=rng).random(TRIALS)
    known, truth = copula.from_score(scores.T)
    observed = np.column_stack([known, np.full(TRIALS, np.nan)])
    exact = copula.from_score(printed.rho * scores[:, 0])
    least_error = np.abs(exact - truth).mean()

    def score(name: str) -> Score:
        model = LatentIsing.fit(history, copula.edges, alpha=1.0, **PREDICTORS[name])
        predicted = model.predict(observed).values[:, 1]
        excess = np.abs(predicted - truth).mean() / least_error - 1
        return Score(100 * excess, 100 * (predicted - exact).mean())

    measured = {name: score(name) for name in predictors}
    return Row(printed.a, printed.b, printed.rho, 100 * least_error, measured)
