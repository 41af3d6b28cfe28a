"""Each fast update against a plain transcription of its equation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import inv, slogdet
from numpy.testing import assert_allclose
from paper_samples import in_samples, log_normal, marked_case, model_of, random_prior, slow_vb
from scipy.stats import invwishart, ks_2samp

from markleak import Prior, attack_blocks
from markleak.paper import gibbs, variational
from markleak.paper.blocks import BitSums, draw_bits, probabilities
from markleak.paper.model import (
    NormalInverseWishart,
    host_posterior,
    key_hyper_posterior,
    key_posterior,
    p_one_posterior,
)

both_ways = pytest.mark.parametrize("exact", [False, True], ids=["printed", "exact"])


@both_ways
@pytest.mark.parametrize(("seed", "d"), [(0, 2), (1, 5), (2, 9)])
def test_each_vb_factor_follows_its_equation(seed, d, exact):
    y, prior = marked_case(seed, n=60, d=d).y, random_prior(seed, d, level=50)
    model = model_of(y, prior=prior, exact=exact)
    back, q = model.basis.backward, variational.start(model)
    close = {"rtol": 1e-8, "atol": 1e-9} if exact else {"rtol": 1e-4, "atol": 2e-4}
    for slow in slow_vb(y, prior, 4, exact):
        q = variational.iterate(model, q)
        assert_allclose(q.key.mean @ back, slow.w, **close)
        assert_allclose(in_samples(model, q.key.covariance), slow.w_covariance, **close)
        assert_allclose(probabilities(q.rule, model.pieces.pieces[0]), slow.b, **close)
        assert_allclose(q.p_one, slow.p_one, **close)
        assert_allclose(q.key_hyper.mean @ back, slow.m, **close)
        assert_allclose(in_samples(model, q.key_hyper.scale), slow.key_scale, **close)
        assert_allclose(q.host.mean @ back + model.basis.centre, slow.mu, **close)
        assert_allclose(in_samples(model, q.host.scale), slow.host_scale, **close)


def test_the_printed_and_exact_equations_can_be_told_apart():
    y, prior = marked_case(0, n=60).y, random_prior(0, 6, level=50)
    printed, exact = (list(slow_vb(y, prior, 2, each))[-1] for each in (False, True))
    assert np.abs(printed.b - exact.b).max() > 0.05


@both_ways
def test_the_defaults_are_the_hyperparameters_of_section_5(exact):
    y = marked_case(3, n=400).y
    n, d = y.shape
    # The paper's hosts have a level of zero. Its estimate is tested on its own.
    model = model_of(y)
    level = y.mean(axis=0) - model.key_prior.mean @ model.basis.backward
    assert np.ptp(level) < 1e-9
    y = y - level
    sigma_0 = np.cov(y.T, bias=True)
    prior = Prior(
        host_mean=y.mean(axis=0),
        key_mean=y.mean(axis=0),
        host_scale=sigma_0,
        key_scale=sigma_0 / 10**1.2,
        degrees_of_freedom=d + 1,
        ones=n / 2,
        zeros=n / 2,
    )
    *_, slow = slow_vb(y, prior, 10, exact)
    estimate = attack_blocks(y + level, method="vb", dwr=12, exact=exact, max_iter=10, tol=0)
    assert_allclose(estimate.key, slow.w, atol=1e-5)
    assert_allclose(estimate.bit_probability, slow.b, atol=1e-5)
    assert_allclose(estimate.key_sd, np.sqrt(slow.w_covariance.diagonal()), rtol=1e-5)


class Values:
    """One arbitrary value of every variable, in the samples' units and in the model's."""

    def __init__(self, exact):
        rng, case = np.random.default_rng(5), marked_case(5, n=50, d=4)
        self.y, self.b, self.w, self.prior = case.y, case.bits, case.key, random_prior(5, 4, 50)
        self.mu, self.m = 50 + rng.standard_normal(4) / 3, case.key + rng.standard_normal(4) / 3
        self.sigma, self.v = invwishart.rvs(9, 6 * np.eye(4), 2, random_state=rng)
        self.model = model_of(self.y, prior=self.prior, exact=exact)
        self.basis, self.piece = self.model.basis, self.model.pieces.pieces[0]
        self.sums = BitSums.of(self.piece.z, self.b.astype(float))
        self.white_w = self.w @ self.basis.forward
        self.host = self._normal(self.mu - self.basis.centre, self.sigma)
        self.key_hyper = self._normal(self.m, self.v)

    def _normal(self, mean, covariance):
        white = self.basis.whiten_covariance(covariance)
        return gibbs.NormalDraw(mean @ self.basis.forward, inv(white), slogdet(white)[1])


def test_the_conditional_of_the_host_is_11_to_14():
    at = Values(exact=True)
    x, prior, n = at.y - np.outer(at.b, at.w), at.prior, len(at.y)
    x_bar = x.mean(axis=0)
    scale = prior.host_scale + n / (n + 1) * np.outer(*[x_bar - prior.host_mean] * 2)
    scale += sum(np.outer(x_i - x_bar, x_i - x_bar) for x_i in x)
    law = host_posterior(at.model, at.sums, at.white_w)
    assert_allclose(in_samples(at.model, law.scale), scale)
    mean = law.mean @ at.basis.backward + at.basis.centre
    assert_allclose(mean, (prior.host_mean + n * x_bar) / (n + 1))
    assert (law.weight, law.dof) == (n + 1, prior.degrees_of_freedom + n)


def test_the_conditional_of_the_key_is_15_to_18():
    at = Values(exact=True)
    v_w = inv(inv(at.v) + at.b.sum() * inv(at.sigma))
    m_w = v_w @ (inv(at.v) @ at.m + inv(at.sigma) @ sum(y - at.mu for y in at.y[at.b == 1]))
    host, law = at.host, at.key_hyper
    factor, rhs = key_posterior(at.sums, host.mean, host.precision, law.mean, law.precision)
    assert_allclose(in_samples(at.model, inv(factor @ factor.T)), v_w)
    assert_allclose(inv(factor @ factor.T) @ rhs @ at.basis.backward, m_w)

    rng = np.random.default_rng(0)
    draws = np.array([gibbs.draw_key(at.sums, host, law, rng) for _ in range(4000)])
    standard = (draws @ at.basis.backward - m_w) @ inv(np.linalg.cholesky(v_w)).T
    assert_allclose(standard.mean(axis=0), 0, atol=0.07)
    assert_allclose(np.cov(standard.T), np.eye(4), atol=0.1)


@both_ways
def test_the_conditional_of_the_bits_is_20_or_the_full_one(exact):
    at, pi = Values(exact), 0.3
    one = (at.mu + at.w, at.sigma) if exact else (at.mu + at.m, at.sigma + at.v)
    ratio = np.exp(log_normal(at.y, at.mu, at.sigma) - log_normal(at.y, *one))
    expected = 1 / (1 + (1 - pi) / pi * ratio)
    rule = gibbs.bit_rule(pi, at.host, at.white_w, at.key_hyper, exact=exact)
    assert_allclose(probabilities(rule, at.piece), expected, atol=1e-10 if exact else 1e-5)

    ones = [draw_bits(rule, seed, at.piece)[0].ones for seed in range(500)]
    variance = expected @ (1 - expected)
    assert np.mean(ones) == pytest.approx(expected.sum(), abs=4 * np.sqrt(variance / 500))
    assert np.var(ones) == pytest.approx(variance, rel=0.3)


def test_pieces_draw_their_bits_independently():
    at = Values(exact=True)
    rule = gibbs.bit_rule(0.5, at.host, 0 * at.white_w, at.key_hyper, exact=True)
    other = replace(at.piece, label=model_of(at.y + 1).pieces.pieces[0].label)
    ones = [
        [draw_bits(rule, seed, each)[0].ones for seed in range(200)] for each in (at.piece, other)
    ]
    assert abs(np.corrcoef(ones)[0, 1]) < 0.3


def test_the_conditionals_of_pi_m_and_v_are_21_to_26():
    at = Values(exact=True)
    prior = at.prior
    counts = (prior.ones + sum(at.b == 1), prior.zeros + sum(at.b == 0))
    assert p_one_posterior(at.model, at.sums) == counts
    law = key_hyper_posterior(at.model, at.white_w)
    scale = prior.key_scale + np.outer(*[at.w - prior.key_mean] * 2) / 2
    assert_allclose(in_samples(at.model, law.scale), scale)
    assert_allclose(law.mean @ at.basis.backward, (prior.key_mean + at.w) / 2)
    assert (law.weight, law.dof) == (2, prior.degrees_of_freedom + 1)


def test_bartlett_draws_follow_scipys_inverse_wishart():
    rng, scale = np.random.default_rng(1), random_prior(1, 3).host_scale
    law = NormalInverseWishart(np.array([1.0, -2.0, 0.0]), 2.0, 6.5, scale)
    draws = [gibbs.draw_normal(law, rng) for _ in range(3000)]
    ours = inv([each.precision for each in draws])
    theirs = invwishart.rvs(law.dof, scale, 3000, random_state=rng)
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > 1e-3
    assert_allclose([each.log_det for each in draws], slogdet(ours)[1], atol=1e-9)
    steps = np.array([each.mean - law.mean for each in draws])[..., None]
    standard = np.linalg.solve(np.linalg.cholesky(ours / law.weight), steps)[..., 0]
    assert_allclose(np.cov(standard.T), np.eye(3), atol=0.11)
