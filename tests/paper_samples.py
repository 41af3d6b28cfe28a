"""Small cases, and the paper's equations copied out one by one, in the samples' own units."""

from types import SimpleNamespace

import numpy as np
from numpy.linalg import inv
from scipy.special import digamma, expit
from scipy.stats import multivariate_normal

from markleak import Prior
from markleak.paper import PaperSettings
from markleak.paper.model import build_model
from markleak.parallel.shards import InMemory


def marked_case(seed, n=300, d=6, strength=3.0, p_one=0.5):
    """A correlated Gaussian host at a level of 50, with states `strength` deviations apart."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(d) + rng.standard_normal((d, d)) / (2 * np.sqrt(d))
    host = 50 + rng.standard_normal((n, d)) @ mixing
    key = rng.standard_normal(d)
    key -= key.mean()
    key *= strength / np.linalg.norm(key @ inv(mixing))
    bits = (rng.random(n) < p_one).astype(np.uint8)
    dwr = 10 * np.log10(host.var() / key.var())
    return SimpleNamespace(y=host + np.outer(bits, key), host=host, key=key, bits=bits, dwr=dwr)


def key_error(estimate, key):
    return np.linalg.norm(estimate.key - key) / np.linalg.norm(key)


def random_prior(seed, d, level=0.0):
    """Hyperparameters of which none is the default."""
    rng = np.random.default_rng([seed, 1])
    a, b = rng.standard_normal((2, d, d))
    return Prior(
        host_mean=level + rng.standard_normal(d),
        host_scale=a @ a.T + np.eye(d),
        key_mean=rng.standard_normal(d),
        key_scale=b @ b.T + np.eye(d),
        degrees_of_freedom=d + 8.5,
        ones=3.0,
        zeros=2.0,
    )


def model_of(y, **settings):
    return build_model(InMemory([y]), PaperSettings(**settings))


def in_samples(model, covariance):
    """A whitened covariance in the samples' units."""
    return model.basis.backward.T @ covariance @ model.basis.backward


def log_normal(y, mean, covariance):
    return multivariate_normal.logpdf(y, mean, covariance)


def vb_host(y, prior, b, w, w_covariance):
    """(29) to (32): the mean, the scale and ⟨Σ⁻¹⟩."""
    n = len(y)
    z_bar = sum(b_i * w - y_i for b_i, y_i in zip(b, y, strict=True)) / n
    scale = prior.host_scale + n / (n + 1) * np.outer(*[z_bar + prior.host_mean] * 2)
    for b_i, y_i in zip(b, y, strict=True):
        scale = scale + b_i * (w_covariance + np.outer(w, w)) - b_i**2 * np.outer(w, w)
        scale = scale + np.outer(*[b_i * w - y_i - z_bar] * 2)
    mean = (prior.host_mean - n * z_bar) / (n + 1)
    return mean, scale, (prior.degrees_of_freedom + n) * inv(scale)


def vb_key(y, b, mu, host_precision, m, key_precision):
    """(33) to (35)."""
    covariance = inv(key_precision + host_precision * sum(b_i**2 + b_i * (1 - b_i) for b_i in b))
    rhs = sum(b_i * (y_i - mu) for b_i, y_i in zip(b, y, strict=True))
    return covariance @ (key_precision @ m + host_precision @ rhs), covariance


def vb_key_hyper(prior, w, w_covariance):
    """(40) to (42), with a covariance of zero as printed."""
    scale = prior.key_scale + np.outer(*[prior.key_mean - w] * 2) / 2 + w_covariance
    return (prior.key_mean + w) / 2, scale, (prior.degrees_of_freedom + 1) * inv(scale)


def slow_vb(y, prior, iterations, exact):
    """Yield every factor's parameters after each iteration."""
    n, d = y.shape
    b, w, nothing = np.full(n, 0.5), prior.key_mean, np.zeros((d, d))
    mu, _, host_precision = vb_host(y, prior, b, w, nothing)
    m, _, key_precision = vb_key_hyper(prior, w, nothing)
    p_one = prior.ones + b.sum(), prior.zeros + n - b.sum()
    for _ in range(iterations):
        w, w_covariance = vb_key(y, b, mu, host_precision, m, key_precision)
        sigma = inv(host_precision)
        if exact:
            one = log_normal(y, mu + w, sigma) - np.trace(host_precision @ w_covariance) / 2
        else:
            one = log_normal(y, mu + m, sigma + inv(key_precision))  # (36)
        b = expit(digamma(p_one[0]) + one - digamma(p_one[1]) - log_normal(y, mu, sigma))
        p_one = prior.ones + b.sum(), prior.zeros + n - b.sum()  # (38), (39)
        m, key_scale, key_precision = vb_key_hyper(prior, w, w_covariance if exact else nothing)
        mu, host_scale, host_precision = vb_host(y, prior, b, w, w_covariance)
        yield SimpleNamespace(
            w=w,
            w_covariance=w_covariance,
            b=b,
            p_one=p_one,
            m=m,
            key_scale=key_scale,
            mu=mu,
            host_scale=host_scale,
        )
