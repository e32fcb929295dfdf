"""The encodings and decoders, against the paper's formulas and against their definitions."""

import numpy as np
import pytest

from roadmirror.errors import InputError
from roadmirror.ising import Decoding, Encoding, Thresholds
from roadmirror.ising.encoding import decode, encode, posterior_rank
from roadmirror.ising.latent import Marginal

BELIEFS = np.linspace(0, 1, 21)
RANKS = (np.arange(20_000) + 0.5) / 20_000


def jeffrey_weights(belief, encoding):
    """The weight of each of RANKS in b F¹ + (1 - b) F⁰, straight from Bayes' theorem."""
    one = encode(RANKS, encoding)
    return belief * one / one.sum() + (1 - belief) * (1 - one) / (1 - one).sum()


def test_the_step_is_one_from_the_median_on_and_keeps_gaps():
    np.testing.assert_array_equal(encode([0.49, 0.5, np.nan], Encoding.MEDIAN), [0, 1, np.nan])


def test_bayes_decoder_of_the_cdf_is_the_papers_and_is_finite_at_one_half():
    b = BELIEFS[BELIEFS != 0.5]
    printed = (2 * (b - 1) + np.sqrt((2 * b - 1) ** 2 + 1)) / (4 * b - 2)
    np.testing.assert_allclose(decode(b, Encoding.CDF, Decoding.BAYES), printed)
    assert decode(0.5, Encoding.CDF, Decoding.BAYES) == 0.5


@pytest.mark.parametrize("encoding", Encoding)
@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_posterior_rank_is_a_quantile_of_jeffreys_update(encoding, level):
    expected = [np.interp(level, jeffrey_weights(b, encoding).cumsum(), RANKS) for b in BELIEFS]
    np.testing.assert_allclose(posterior_rank(BELIEFS, level, encoding), expected, atol=3e-4)


@pytest.mark.parametrize("encoding", Encoding)
def test_l2_decoder_is_the_mean_of_jeffreys_update(encoding):
    values = -np.log(1 - RANKS)
    expected = [jeffrey_weights(b, encoding) @ values for b in BELIEFS]
    np.testing.assert_allclose(Marginal(values, encoding).posterior_mean(BELIEFS), expected)


def test_the_step_has_no_inverse():
    with pytest.raises(InputError, match="no inverse"):
        decode(0.3, Encoding.MEDIAN, Decoding.INVERSE)


def test_quantile_undoes_rank_even_with_ties():
    values = np.array([1.0, 2, 2, 2, 5, 9])
    marginal = Marginal(values, Encoding.CDF)
    np.testing.assert_allclose(marginal.quantile(marginal.rank(values)), values)
    assert marginal.prior == 0.5


def test_with_ties_at_the_median_the_prior_still_decodes_to_the_median():
    prior = Marginal(np.array([1.0, 2, 2, 2, 5]), Encoding.MEDIAN).prior
    assert prior == 0.8
    assert decode(prior, Encoding.MEDIAN, Decoding.BAYES, prior) == pytest.approx(0.5)


@pytest.mark.parametrize("encoding", Encoding)
def test_one_threshold_gives_the_binary_encodings(encoding):
    binary = Thresholds(2, encoding)
    np.testing.assert_allclose(binary.encode(RANKS)[:, 1], encode(RANKS, encoding))
    decoded = [binary.decode([1 - b, b], Decoding.BAYES) for b in BELIEFS]
    np.testing.assert_allclose(decoded, decode(BELIEFS, encoding, Decoding.BAYES), atol=1e-6)


@pytest.mark.parametrize("encoding", Encoding)
def test_several_thresholds_make_equally_likely_states(encoding):
    thresholds = Thresholds(5, encoding)
    np.testing.assert_allclose(thresholds.encode(RANKS).mean(axis=0), 0.2, atol=1e-6)
    assert thresholds.decode(np.full(5, 0.2), Decoding.BAYES) == pytest.approx(0.5)


def test_inverse_decoding_undoes_several_thresholds():
    assert Thresholds(5).decode(Thresholds(5).encode(0.83)) == pytest.approx(0.83)
