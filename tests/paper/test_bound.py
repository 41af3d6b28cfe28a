"""The lower bound against its definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import inv, slogdet
from paper_samples import marked_case, random_prior, slow_vb, vb_key_hyper
from scipy import stats

from markleak import attack_blocks
from markleak.benchmarks.reproduction import synthetic_case
from markleak.paper import variational

SAMPLES = 6000


@given(seed=st.integers(0, 10**6), d=st.integers(2, 10), dwr=st.floats(-5, 40))
def test_the_exact_bound_never_falls(seed, d, dwr):
    y = marked_case(seed, n=120, d=d).y
    elbo = attack_blocks(y, method="vb", exact=True, dwr=dwr, max_iter=30, tol=0).elbo
    assert len(elbo) == 30
    assert np.diff(elbo).min() > -1e-8


def test_the_exact_bound_never_falls_on_an_ill_conditioned_host():
    y = synthetic_case(0).marked(30)
    assert (
        np.diff(attack_blocks(y, method="vb", exact=True, max_iter=100, tol=0).elbo).min() > -1e-6
    )


def test_a_wrong_update_makes_the_bound_fall(monkeypatch):
    right = variational.exact_rule
    monkeypatch.setattr(variational, "exact_rule", lambda odds, *rest: right(odds + 0.3, *rest))
    y = marked_case(0, n=120).y
    assert np.diff(attack_blocks(y, method="vb", exact=True, max_iter=30, tol=0).elbo).min() < -1e-3


def log_normals(x, means, covariances):
    """ln N(x; mean, covariance), with a mean and a covariance for each draw."""
    step = x - means
    square = np.einsum("...i,...ij,...j->...", step, inv(covariances), step)
    return -(square + slogdet(2 * np.pi * covariances)[1]) / 2


def normal_inverse_wishart(mean, weight, dof, scale, prior_mean, prior_scale, prior_dof, rng):
    """Draws from q, and ln p − ln q for each."""
    covariances = stats.invwishart.rvs(dof, scale, SAMPLES, random_state=rng)
    noise = rng.standard_normal((SAMPLES, len(mean), 1))
    means = mean + (np.linalg.cholesky(covariances / weight) @ noise)[..., 0]
    ratio = stats.invwishart.logpdf(covariances.T, prior_dof, prior_scale)
    ratio -= stats.invwishart.logpdf(covariances.T, dof, scale)
    ratio += log_normals(means, prior_mean, covariances)
    return means, covariances, ratio - log_normals(means, mean, covariances / weight)


def monte_carlo_bound(y, prior, q, rng):
    """The mean of ln p(y, θ) − ln q(θ) over draws from q, and its standard error."""
    n, omega = len(y), prior.degrees_of_freedom
    mu, sigma, host = normal_inverse_wishart(
        q.mu, n + 1, omega + n, q.host_scale, prior.host_mean, prior.host_scale, omega, rng
    )
    m, v, law = normal_inverse_wishart(
        q.m, 2, omega + 1, q.key_scale, prior.key_mean, prior.key_scale, omega, rng
    )
    w = rng.multivariate_normal(q.w, q.w_covariance, SAMPLES)
    pi = rng.beta(*q.p_one, SAMPLES)
    b = rng.random((n, SAMPLES)) < q.b[:, None]
    terms = host + law + log_normals(w, m, v) - log_normals(w, q.w, q.w_covariance)
    terms += stats.beta.logpdf(pi, prior.ones, prior.zeros) - stats.beta.logpdf(pi, *q.p_one)
    terms += (stats.bernoulli.logpmf(b, pi) - stats.bernoulli.logpmf(b, q.b[:, None])).sum(axis=0)
    terms += log_normals(y[:, None] - b[..., None] * w, mu, sigma).sum(axis=0)
    return terms.mean(), terms.std() / np.sqrt(SAMPLES)


@pytest.mark.parametrize("exact", [False, True], ids=["printed", "exact"])
def test_the_bound_agrees_with_a_monte_carlo_estimate(exact):
    y, prior = marked_case(1, n=12, d=3).y, random_prior(1, 3, level=50)
    *_, q = slow_vb(y, prior, 3, exact)
    estimate = attack_blocks(y, method="vb", exact=exact, prior=prior, max_iter=3, tol=0)
    mean, error = monte_carlo_bound(y, prior, q, np.random.default_rng(0))
    assert error < 0.05
    assert estimate.elbo[-1] == pytest.approx(mean, abs=4 * error)


def test_the_best_factor_for_m_and_v_takes_the_whole_covariance_of_the_key():
    prior, rng = random_prior(2, 3), np.random.default_rng(0)
    w, w_covariance, omega = np.ones(3), 3 * np.eye(3), prior.degrees_of_freedom
    keys = rng.multivariate_normal(w, w_covariance, SAMPLES)

    def terms_in_key_hyper(share):
        mean, scale, _ = vb_key_hyper(prior, w, share * w_covariance)
        m, v, ratio = normal_inverse_wishart(
            mean, 2, omega + 1, scale, prior.key_mean, prior.key_scale, omega, rng
        )
        return np.mean(ratio + log_normals(keys, m, v))

    assert terms_in_key_hyper(1) > max(terms_in_key_hyper(0.5), terms_in_key_hyper(1.7)) + 0.1
