"""Estimating the law of a pair of spins."""

from itertools import islice, product

import numpy as np
import pytest
from scipy.special import ndtr

from roadmirror.ising import Decoding, Encoding, PairFit, Thresholds
from roadmirror.ising.encoding import decode, encode
from roadmirror.ising.pairs import PairSamples, em_steps, fit_pairs, pair_tables


def gaussian_pairs(rhos, count, rng, priors=0.5):
    edge = np.repeat(np.arange(len(rhos)), count)
    rho, (first, noise) = np.asarray(rhos)[edge], rng.normal(size=(2, len(edge)))
    ranks = ndtr([first, rho * first + np.sqrt(1 - rho**2) * noise])
    return PairSamples(edge, ranks, np.broadcast_to(priors, (2, len(rhos))))


def log_likelihood(samples, encoding, p11):
    """The paper's L, less the marginal densities, which do not depend on p11."""
    (l_i, l_j), (p_i, p_j) = encode(samples.ranks, encoding), samples.priors[:, samples.edge]
    table = pair_tables(p11, samples.priors)[..., samples.edge]
    f_i, f_j = [(1 - l_i) / (1 - p_i), l_i / p_i], [(1 - l_j) / (1 - p_j), l_j / p_j]
    density = sum(table[s, t] * f_i[s] * f_j[t] for s, t in product((0, 1), repeat=2))
    return samples.total(np.log(density))


@pytest.mark.parametrize("encoding", Encoding)
@pytest.mark.parametrize("count", [3, 30, 300])
def test_em_never_lowers_the_likelihood(encoding, count):
    rng = np.random.default_rng(count)
    samples = gaussian_pairs(rng.uniform(-1, 1, 60), count, rng, rng.uniform(0.1, 0.9, (2, 60)))
    steps = list(islice(em_steps(samples, encoding), 40))
    gains = np.diff([log_likelihood(samples, encoding, p11) for p11 in steps], axis=0)
    assert gains.min() > -1e-7
    assert gains.sum() > 1
    assert min(pair_tables(p11, samples.priors).min() for p11 in steps) > 0


@pytest.mark.parametrize("encoding", Encoding)
def test_em_ends_at_the_greatest_likelihood(encoding):
    samples = gaussian_pairs([-0.2, 0, 0.15], 500, np.random.default_rng(1))
    grid = np.linspace(0.0025, 0.4975, 496)
    likelihoods = [log_likelihood(samples, encoding, np.full(3, p11)) for p11 in grid]
    fitted = fit_pairs(samples, encoding, Decoding.BAYES, PairFit.EM)
    np.testing.assert_allclose(fitted, grid[np.argmax(likelihoods, axis=0)], atol=1e-3)


def test_em_saturates_under_the_cdf_but_stays_off_the_bound():
    samples = gaussian_pairs([0.5, -0.5], 3000, np.random.default_rng(2))
    fitted = fit_pairs(samples, Encoding.CDF, Decoding.INVERSE, PairFit.EM)
    np.testing.assert_allclose(fitted, [0.4975, 0.0025], atol=1e-5)


@pytest.mark.parametrize("decoding", Decoding)
def test_l1_fit_has_the_least_error_of_the_predicted_rank(decoding):
    samples = gaussian_pairs([-0.6, 0.1, 0.4, 0.9], 500, np.random.default_rng(3))

    def error(p11):
        agree = 2 * p11[samples.edge]
        beliefs = agree * samples.ranks + (1 - agree) * (1 - samples.ranks)
        predicted = decode(beliefs, Encoding.CDF, decoding)[::-1]
        return samples.total(np.abs(predicted - samples.ranks).sum(axis=0))

    least = np.min([error(np.full(4, p11)) for p11 in np.linspace(0.0025, 0.4975, 200)], axis=0)
    assert (error(fit_pairs(samples, Encoding.CDF, decoding, PairFit.L1)) < least * 1.0001).all()


@pytest.mark.parametrize("method", PairFit)
def test_an_edge_without_samples_is_independent(method):
    samples = gaussian_pairs([0.8, 0.8], [0, 50], np.random.default_rng(4))
    unseen, seen = fit_pairs(samples, Encoding.CDF, Decoding.INVERSE, method)
    assert unseen == 0.25 < seen


def test_em_recovers_a_joint_law_of_three_states():
    rng = np.random.default_rng(5)
    joint = np.array([[5, 1, 2], [2, 5, 1], [1, 2, 5]]) / 24
    states = np.array(np.unravel_index(rng.choice(9, 40_000, p=joint.ravel()), (3, 3))).T
    ranks = rng.beta(states + 1, 3 - states)  # above `state` of its two random thresholds
    np.testing.assert_allclose(Thresholds(3).fit_joint(ranks, steps=500), joint, atol=0.025)
