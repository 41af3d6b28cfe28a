"""Geweke's test: a sweep, with new data drawn after it, must leave the prior as it is."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import inv, slogdet
from paper_samples import model_of, random_prior
from scipy.stats import invwishart

from markleak.paper import gibbs
from markleak.paper.blocks import BitSums

N, D, SWEEPS, BATCHES = 5, 2, 3200, 40
# A key that strays from its mean by more than the host's spread, so that the bits matter.
PRIOR = replace(random_prior(0, D), key_scale=12 * np.eye(D), key_mean=np.array([0.4, -0.2]))


def summary(mu, sigma, w, m, v, pi, ones, misfit):
    """Functions of the variables, some of which tie two of them together."""
    values = [*mu, *w, *m, *np.log(sigma.diagonal()), *np.log(v.diagonal()), pi, ones, misfit]
    tied = [
        (w - m) @ inv(v) @ (w - m),
        (mu - PRIOR.host_mean) @ inv(sigma) @ (mu - PRIOR.host_mean),
    ]
    return [*values, *tied, sigma[0, 1], v[0, 1], pi * ones, pi**2]


@pytest.fixture(scope="module")
def from_the_prior():
    rng, rows = np.random.default_rng(0), []
    sigmas, vs = (
        invwishart.rvs(PRIOR.degrees_of_freedom, scale, SWEEPS, random_state=rng)
        for scale in (PRIOR.host_scale, PRIOR.key_scale)
    )
    for sigma, v in zip(sigmas, vs, strict=True):
        mu, m = noisy(PRIOR.host_mean, sigma, rng), noisy(PRIOR.key_mean, v, rng)
        pi = rng.beta(PRIOR.ones, PRIOR.zeros)
        w, ones, misfit = noisy(m, v, rng), rng.binomial(N, pi), rng.chisquare(N * D)
        rows.append(summary(mu, sigma, w, m, v, pi, ones, misfit))
    return np.array(rows)


def noisy(mean, covariance, rng):
    return mean + rng.standard_normal(np.shape(mean)) @ np.linalg.cholesky(covariance).T


def from_the_sampler(exact, sweeps=SWEEPS):
    """Draw bits and blocks given the other variables, then sweep, through the real model."""
    rng, rows = np.random.default_rng(1), []
    mu, sigma, w, m, v, pi = (
        PRIOR.host_mean,
        np.eye(D),
        PRIOR.key_mean,
        PRIOR.key_mean,
        np.eye(D),
        0.5,
    )
    for _ in range(sweeps):
        b = (rng.random(N) < pi).astype(float)
        model = model_of(noisy(mu + np.outer(b, w), sigma, rng), prior=PRIOR, exact=exact)
        forward, back = model.basis.forward, model.basis.backward
        white_v = model.basis.whiten_covariance(v)
        state = gibbs.GibbsState(
            host=None,
            w=w @ forward,
            bits=BitSums.of(model.pieces.pieces[0].z, b),
            bit_probability=[],
            p_one=pi,
            key_hyper=gibbs.NormalDraw(m @ forward, inv(white_v), slogdet(white_v)[1]),
        )
        state = gibbs.sweep(model, state, rng)
        mu, w, m = np.array([state.host.mean, state.w, state.key_hyper.mean]) @ back
        sigma, v = back.T @ inv([state.host.precision, state.key_hyper.precision]) @ back
        mu, pi = mu + model.basis.centre, state.p_one
        rows.append(summary(mu, sigma, w, m, v, pi, state.bits.ones, misfit(model, state)))
    return np.array(rows)


def misfit(model, state):
    """Σ (yᵢ − μ − bᵢw)′ Σ⁻¹ (yᵢ − μ − bᵢw), which ties the variables to the data."""
    mu, w, bits = state.host.mean, state.w, state.bits
    cross = np.outer(w, 2 * (bits.ones * mu - bits.total) + bits.ones * w)
    return np.vdot(state.host.precision, model.scatter + N * np.outer(mu, mu) + cross)


def worst_z(independent, chain):
    batches = chain.reshape(BATCHES, -1, chain.shape[1]).mean(axis=1)
    variance = batches.var(axis=0, ddof=1) / BATCHES + independent.var(axis=0) / len(independent)
    return np.abs((chain.mean(axis=0) - independent.mean(axis=0)) / np.sqrt(variance)).max()


def test_the_exact_sampler_keeps_the_joint_distribution(from_the_prior):
    assert worst_z(from_the_prior, from_the_sampler(exact=True)) < 4


def test_a_wrong_update_fails(from_the_prior, monkeypatch):
    right = gibbs.key_hyper_posterior
    # V in place of V/2 in (24).
    monkeypatch.setattr(
        gibbs, "key_hyper_posterior", lambda *given: replace(right(*given), weight=1)
    )
    assert worst_z(from_the_prior, from_the_sampler(exact=True, sweeps=SWEEPS // 2)) > 6


def test_the_printed_update_of_the_bits_fails(from_the_prior):
    assert worst_z(from_the_prior, from_the_sampler(exact=False, sweeps=SWEEPS // 4)) > 6
