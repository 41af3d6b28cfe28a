"""The choice among rivals, against Bayes's rule and against how often it is right."""

import numpy as np

from markleak.search.rivals import CREDIBLE, Rivals


def test_the_prior_counts_in_full_and_the_likelihood_as_far_as_it_is_trusted():
    log_likelihoods, prior = 1e6 + np.log([1, 100, 4]), np.log([20, 1, 1])
    trusted = Rivals.weigh(log_likelihoods, prior)
    tempered = Rivals.weigh(log_likelihoods, prior, overdispersion=2)
    np.testing.assert_allclose(trusted.probabilities, np.array([20, 100, 4]) / 124)
    np.testing.assert_allclose(tempered.probabilities, np.array([20, 10, 2]) / 32)
    assert (trusted.best, tempered.best) == (1, 0)


def test_a_choice_that_is_not_in_doubt_is_seldom_wrong():
    # The first of eight signals, of amplitude 2.5, in white noise.
    seen = np.random.default_rng(0).standard_normal((2000, 8)) + 2.5 * np.eye(8)[0]
    choices = [Rivals.weigh(2.5 * row) for row in seen]
    right = np.array([each.best == 0 for each in choices])
    doubted = np.array([each.in_doubt for each in choices])
    assert 0.2 < doubted.mean() < 0.8
    assert right[~doubted].mean() > CREDIBLE > right[doubted].mean()
