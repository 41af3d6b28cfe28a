"""The model of independent blocks, against closed forms, SciPy and simulation."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats

from markleak.core.fit import BlockPosterior
from markleak.core.model import Mark
from markleak.core.posterior import MarkPosterior, MarkPrior
from markleak.hosts.student_t import StudentTHostModel

D = 4
STATES = np.array([[1.0, -1], [1, 1]])


def random_covariance(rng):
    axes = stats.ortho_group.rvs(D, random_state=rng)
    return axes * rng.uniform(0.5, 3, D) ** 2 @ axes.T


def covariance_of(host):
    return inv(host.whitener @ host.whitener.T)


def as_symbols(bits):
    return 2.0 * bits[:, None] - 1


@pytest.mark.parametrize("host_mean", ["zero", "level", "free"])
@pytest.mark.parametrize("prior", [(1, 0.7, 0), (0, 1.3, 0), (0, 1, 2)])
def test_the_keys_are_those_of_gaussian_conditioning(host_mean, prior):
    rng, bits = np.random.default_rng(0), np.repeat([0, 1], [17, 39])
    y = rng.multivariate_normal(np.zeros(D), random_covariance(rng), len(bits))
    y += rng.standard_normal((2, D))[bits]
    host = StudentTHostModel.of(y, 0.0, host_mean).split(as_symbols(bits))
    loadings = MarkPrior(np.array(prior[:1]), *prior[1:]).loadings
    equations = host.normal_equations(Mark.absent(1, D), as_symbols(bits), final=False)
    posterior = MarkPosterior(equations, loadings)

    # A flat prior is the limit of a wide one.
    shared = {"zero": np.zeros((D, D)), "level": np.ones((D, D)), "free": np.eye(D)}[host_mean]
    noise = linalg.block_diag(*(covariance_of(host) / count for count in np.bincount(bits)))
    noise += 1e7 * np.tile(shared, (2, 2))
    keys = np.kron(STATES @ loadings @ loadings.T @ STATES.T, np.eye(D))
    gain, centres = keys @ inv(keys + noise), np.ravel([y[bits == b].mean(0) for b in (0, 1)])
    assert_allclose((STATES @ posterior.mean[0]).ravel(), gain @ centres, atol=1e-4)
    covariance = posterior.factors[0].covariance(STATES[1] @ loadings)
    assert_allclose(covariance, (keys - gain @ keys)[D:, D:], atol=1e-4)
    marked, unmarked = (
        centres @ inv(each) @ centres + np.linalg.slogdet(each)[1] for each in (keys + noise, noise)
    )
    assert posterior.log_evidence == pytest.approx((unmarked - marked) / 2, abs=1e-3)


def test_the_host_s_covariance_is_the_weighted_scatter_about_both_centres():
    rng = np.random.default_rng(1)
    y, one = rng.standard_normal((30, D)), rng.random(30)
    scatter = sum(w.mean() * np.cov(y.T, aweights=w, bias=True) for w in (one, 1 - one))
    host = StudentTHostModel.of(y, 0.1, "level").split(as_symbols(one))
    assert_allclose(covariance_of(host), scatter + 0.1 * np.eye(D), atol=1e-8)


@pytest.mark.parametrize("tails", [3, 8])
def test_the_bits_follow_from_student_densities_with_the_tails_learned(tails):
    rng = np.random.default_rng(2)
    centres, bits = 3 * rng.standard_normal((2, D)), rng.random(4000) < 0.3
    y = stats.multivariate_t(shape=random_covariance(rng), df=tails).rvs(4000, random_state=rng)
    y += centres[bits.astype(int)]
    mark = Mark.of_keys(centres[1:], centres[:1])
    part = BlockPosterior(StudentTHostModel.of(y, 0.0, "zero"), as_symbols(bits))
    for _ in range(10):
        part = part.read(mark, np.array([0.3]))

    assert part.host.tails == tails
    law = stats.multivariate_t(shape=covariance_of(part.host), df=tails)
    zero, one = 0.7 * law.pdf(y - centres[0]), 0.3 * law.pdf(y - centres[1])
    assert_allclose(part.symbols[:, 0], (one - zero) / (one + zero), atol=1e-6)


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
    scores = np.array([np.log(states(theta + h).sum(0) / base) for h in 1e-6 * np.eye(8)]) / 1e-6
    expected = inv(scores @ scores.T).diagonal()[:4]
    symbols, mark = as_symbols(states(theta)[1] / base), Mark.of_keys(centres[1:], centres[:1])
    host = StudentTHostModel.of(y, 0.0, "zero").split(symbols)

    def variances(final):
        parts = host.normal_equations(mark, symbols, final=final).matrix[0]
        spread = np.kron(STATES, np.eye(2))
        return (spread @ inv(parts.swapaxes(1, 2).reshape(4, 4)) @ spread.T).diagonal()

    assert_allclose(variances(final=True), expected, rtol=0.15)
    assert np.all(variances(final=False) < 0.7 * expected)


@pytest.mark.parametrize("zero", [0, -1])
def test_a_host_with_one_level_is_seldom_taken_for_one_without(zero):
    rng, bits = np.random.default_rng(4), np.repeat([0, 1], [150, 350])
    covariance, mix = random_covariance(rng), np.array([1, -zero]) / (1 - zero)

    def alarm(slope):
        y = rng.multivariate_normal(9 + slope * np.arange(D), covariance, len(bits))
        y += np.outer(np.where(bits, 1, zero), rng.standard_normal(D))
        return not StudentTHostModel.of(y, 0.0, "level").split(as_symbols(bits)).has_one_level(mix)

    assert np.mean([alarm(0) for _ in range(500)]) < 0.04
    assert np.mean([alarm(1.5) for _ in range(50)]) > 0.95
