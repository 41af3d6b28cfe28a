"""The adaptive method's steps against closed forms, SciPy and simulation."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats

from markleak.inference.bare import evidence
from markleak.inference.bare.host import Assignment, Host, assign, distances, fit_host
from markleak.inference.bare.information import observed_information
from markleak.inference.bare.keys import States, mean_fits, solve_keys
from markleak.inference.bare.survey import Survey
from markleak.inference.loadings import LOADINGS

D = 4


def random_host(rng):
    axes = stats.ortho_group.rvs(D, random_state=rng)
    host = Host(axes, rng.uniform(0.5, 3, D), np.zeros(D))
    return host, axes * host.spread**2 @ axes.T


def seen_states(host, centres, counts, host_mean):
    return States(centres, np.diag(np.repeat(counts, D)), host, host_mean)


@pytest.mark.parametrize("host_mean", ["zero", "level", "free"])
def test_the_keys_are_those_of_gaussian_conditioning(host_mean):
    rng, counts, scale = np.random.default_rng(0), np.array([7.0, 19.0]), 1.7
    host, covariance = random_host(rng)
    centres = rng.standard_normal((2, D))
    # A flat prior is the limit of a wide one.
    shared = (
        1e7 * {"zero": np.zeros((D, D)), "level": np.ones((D, D)), "free": np.eye(D)}[host_mean]
    )
    noise = linalg.block_diag(*(covariance / count for count in counts)) + np.tile(shared, (2, 2))
    offsets = []
    for scheme, design in LOADINGS.items():
        keys = solve_keys(seen_states(host, centres, counts, host_mean), scheme, scale)
        patterns = scale * np.kron(design @ design.T, np.eye(D))
        gain = patterns @ inv(patterns + noise)
        assert_allclose(keys.patterns.ravel(), gain @ centres.ravel(), atol=1e-5)
        assert_allclose(keys.sd**2, (patterns - gain @ patterns).diagonal()[D:], atol=1e-5)
        marginal = stats.multivariate_normal.logpdf(centres.ravel(), cov=patterns + noise)
        offsets.append(keys.log_evidence - marginal)
    assert np.ptp(offsets) < 1e-4


def test_the_hosts_covariance_is_the_weighted_scatter_about_both_centres():
    rng = np.random.default_rng(1)
    y, weights, centres = rng.standard_normal((30, D)), rng.random((30, 2)), rng.random((2, D))
    scatter = sum(
        weights[i, k] * np.outer(*[y[i] - centres[k]] * 2) for i in range(30) for k in range(2)
    )
    host = fit_host(y, weights, centres, 0.1)
    expected = scatter / weights.sum() + 0.1 * np.eye(D)
    assert_allclose(host.axes * host.spread**2 @ host.axes.T, expected)


@pytest.mark.parametrize("tails", [3, 8])
def test_the_bits_follow_from_student_densities_with_the_tails_learned(tails):
    rng = np.random.default_rng(2)
    host, covariance = random_host(rng)
    centres, bits = 6 * rng.standard_normal((2, D)), rng.random(4000) < 0.3
    law = stats.multivariate_t(shape=covariance, df=tails)
    y = law.rvs(4000, random_state=rng) + centres[bits.astype(int)]
    zero, one = 0.7 * law.pdf(y - centres[0]), 0.3 * law.pdf(y - centres[1])
    assert_allclose(assign(distances(y, host, centres)[0], D, 0.3, None).chance, one / (zero + one))


def test_the_information_is_the_inverse_of_the_curvature_with_nuisances():
    """Against the scores of the whole Gaussian mixture, taken by finite differences."""
    rng, n, upper = np.random.default_rng(3), 40000, np.triu_indices(2)
    centres = np.array([[0.0, 0.0], [2.0, 1.5]])
    y = rng.standard_normal((n, 2)) + centres[(rng.random(n) < 0.35).astype(int)]

    def states(theta):
        covariance = np.zeros((2, 2))
        covariance[upper] = covariance.T[upper] = theta[4:7]
        law = stats.multivariate_normal(cov=covariance)
        return np.array(
            [(1 - theta[7]) * law.pdf(y - theta[:2]), theta[7] * law.pdf(y - theta[2:4])]
        )

    theta = np.array([*centres.ravel(), 1, 0, 1, 0.35])
    base = states(theta).sum(axis=0)
    scores = (
        np.array([np.log(states(theta + h).sum(axis=0) / base) for h in 1e-6 * np.eye(8)]) / 1e-6
    )
    expected = inv(scores @ scores.T)[:4, :4]
    chance = states(theta)[1] / base
    assignment = Assignment(chance, np.column_stack([1 - chance, chance]))
    host = Host(np.eye(2), np.ones(2), np.zeros(2))
    ours = inv(observed_information(y, host, centres, assignment))
    assert_allclose(ours.diagonal(), expected.diagonal(), rtol=0.15)
    as_if_seen = np.repeat(1 / assignment.weights.sum(axis=0), 2)
    assert np.all(as_if_seen < 0.7 * expected.diagonal())


@pytest.mark.parametrize(("scheme", "zero"), [("on-off", 0), ("antipodal", -1)])
def test_a_host_with_one_level_is_seldom_taken_for_one_without(scheme, zero):
    rng, counts = np.random.default_rng(4), np.array([50.0, 200.0])
    host, covariance = random_host(rng)

    def alarms(slope):
        noise = (
            rng.multivariate_normal(np.zeros(D), covariance, (1000, 2)) / np.sqrt(counts)[:, None]
        )
        means = 9 + slope * np.arange(D) + np.outer([zero, 1], rng.standard_normal(D))
        states = (seen_states(host, each, counts, "level") for each in means + noise)
        return np.mean([not mean_fits(each, scheme, counts) for each in states])

    assert alarms(0) < 0.03
    assert alarms(1.5) > 0.95


def test_the_survey_holds_hotellings_statistic_without_the_level():
    y = np.random.default_rng(5).standard_normal((80, D)) + np.arange(D) / 3
    steps = np.diff(y, axis=1)
    expected = 80 * steps.mean(axis=0) @ inv(np.cov(steps.T, bias=True)) @ steps.mean(axis=0)
    assert Survey.of(y + 100 * y[:, :1], keep_level=False).t_squared == pytest.approx(expected)


def test_the_bayes_factor_averages_one_where_there_is_no_effect():
    n, size = 30, 3
    unexplained = stats.beta((n - size) / 2, size / 2)
    odds = np.linspace(-400, 15, 8000)
    shares = 1 / (1 + np.exp(-odds))
    factors = np.log(10) * np.array([evidence._regression_factor(each, n, size) for each in shares])
    density = np.exp(factors + unexplained.logpdf(shares)) * shares * (1 - shares)
    assert np.trapezoid(density, odds) == pytest.approx(1, abs=0.01)
