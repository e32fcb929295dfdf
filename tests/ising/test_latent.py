"""The method from end to end, as a researcher calls it."""

import re
from pathlib import Path

import numpy as np
import pytest

from benchmarks.paper import graphs, pair
from benchmarks.paper.decimation import decimate
from roadmirror.errors import InputError
from roadmirror.ising import LatentIsing

CHAIN = [(0, 1), (1, 2)]
NAN = np.nan


@pytest.fixture(scope="module")
def history():
    """Three skewed variables: the second rises with the first, the third falls with the second."""
    correlation = [[1, 0.8, -0.64], [0.8, 1, -0.8], [-0.64, -0.8, 1]]
    return np.exp(np.random.default_rng(0).multivariate_normal([0, 1, 2], correlation, 3000))


@pytest.mark.parametrize("printed", pair.PRINTED, ids=lambda row: f"{row.a}-{row.b}-{row.rho}")
def test_table_1_is_reproduced(printed):
    ours = pair.reproduce(printed, seed=0, predictors=["inverse, l1", "step, em"])
    assert ours.exact == pytest.approx(printed.exact, rel=0.04)
    step = ours.scores["step, em"].excess_pct
    assert step == pytest.approx(printed.scores["step"].excess_pct, abs=3)
    assert ours.scores["inverse, l1"].excess_pct <= 1.5


def test_on_a_tree_the_cdf_comes_between_the_exact_predictor_and_the_others():
    rng = np.random.default_rng(0)
    curves = decimate(graphs.tree(3, (2, 3), rng), 100, rng)
    errors = {name: np.mean(curve) for name, curve in curves.errors.items()}
    assert sorted(errors, key=errors.get)[:2] == ["Exact", "(F, F⁻¹)"]


def test_pairs_never_seen_together_are_linked_through_the_graph(history):
    model = LatentIsing.fit({(0, 1): history[:1500, :2], (1, 2): history[1500:, 1:]})
    result = model.predict([np.e, NAN, NAN])
    assert result.convergence.converged
    np.testing.assert_allclose(np.log(result.values), [1, 1.8, 1.36], atol=0.15)


def test_a_table_with_gaps_is_the_same_as_its_pairs(history):
    table = history.copy()
    table[:1500, 2] = table[1500:, 0] = NAN
    from_pairs = LatentIsing.fit({(0, 1): history[:1500, :2], (1, 2): history[1500:, 1:]})
    np.testing.assert_allclose(LatentIsing.fit(table, CHAIN).bethe.p11, from_pairs.bethe.p11)


@pytest.mark.parametrize("encoding", ["cdf", "median"])
@pytest.mark.parametrize(("loss", "centre"), [("l1", np.median), ("l2", np.mean)])
def test_with_no_observation_it_predicts_the_centre(history, encoding, loss, centre):
    model = LatentIsing.fit(history, CHAIN, encoding=encoding, decoding="bayes")
    predicted = model.predict([NAN] * 3, loss=loss).values
    np.testing.assert_allclose(predicted, centre(history, axis=0), rtol=1e-4)


def test_many_cases_at_once_equal_each_alone(history):
    model = LatentIsing.fit(history, CHAIN)
    cases = np.where(np.random.default_rng(1).random(history.shape) < 0.5, history, NAN)
    together = model.predict(cases).values
    for row in (0, 1700, 2999):
        np.testing.assert_allclose(together[row], model.predict(cases[row]).values, rtol=1e-3)


@pytest.mark.parametrize("encoding", ["cdf", "median"])
def test_constants_lone_variables_and_values_beyond_the_history_are_fine(history, encoding):
    table = np.column_stack([history, np.full(len(history), 7.0)])
    result = LatentIsing.fit(table, [(0, 1), (1, 3)], encoding=encoding).predict([1e9, *[NAN] * 3])
    assert result.values[1] > np.median(history[:, 1])
    np.testing.assert_allclose(result.values[[0, 2, 3]], [1e9, np.median(history[:, 2]), 7])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: LatentIsing.fit(h), "with its edges"),
        (lambda h: LatentIsing.fit(h, [(0, 3)]), r"edge \(0, 3\)"),
        (lambda h: LatentIsing.fit(h, [(0, 1), (1, 0)]), "twice"),
        (lambda h: LatentIsing.fit(h, [0, 1]), "pairs of whole numbers"),
        (lambda h: LatentIsing.fit(h * [1, NAN, 1], CHAIN), "Variable 1 is never observed"),
        (lambda h: LatentIsing.fit(h * [1, np.inf, 1], CHAIN), "column 1 is infinite"),
        (lambda h: LatentIsing.fit({(0, 1): h}), "2 columns"),
        (lambda h: LatentIsing.fit(h, CHAIN, encoding="step"), "cdf, median"),
        (lambda h: LatentIsing.fit(h, CHAIN, alpha=2), "between 0 and 1"),
        (lambda h: LatentIsing.fit(h, CHAIN).predict([1, NAN]), "3 values a case"),
        (lambda h: LatentIsing.fit(h, CHAIN).predict(h[0], loss="l2"), "decoding='bayes'"),
    ],
)
def test_bad_input_is_explained(history, call, message):
    with pytest.raises(InputError, match=message):
        call(history)


def test_the_examples_in_the_manual_print_what_it_says(capsys):
    manual = (Path(__file__).parents[2] / "docs" / "python-api.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", manual, re.DOTALL))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
