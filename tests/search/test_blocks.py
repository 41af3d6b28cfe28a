"""The tests on independent blocks, against closed forms."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import stats

from markleak.search.blocks import WhitenedBlocks, _regression_factor

D = 4


def test_whitened_blocks_hold_hotellings_statistic_without_the_level():
    y = np.random.default_rng(5).standard_normal((80, D)) + np.arange(D) / 3
    steps = np.diff(y, axis=1)
    expected = 80 * steps.mean(axis=0) @ inv(np.cov(steps.T, bias=True)) @ steps.mean(axis=0)
    assert WhitenedBlocks.of(y + 100 * y[:, :1], keep_level=False).t_squared == pytest.approx(
        expected
    )


def test_the_bayes_factor_averages_one_where_there_is_no_effect():
    n, size = 30, 3
    unexplained = stats.beta((n - size) / 2, size / 2)
    odds = np.linspace(-400, 15, 8000)
    shares = 1 / (1 + np.exp(-odds))
    factors = np.array([_regression_factor(each, n, size) for each in shares])
    density = np.exp(factors + unexplained.logpdf(shares)) * shares * (1 - shares)
    assert np.trapezoid(density, odds) == pytest.approx(1, abs=0.01)
