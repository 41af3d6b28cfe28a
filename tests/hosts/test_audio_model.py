"""The fast algebra against dense matrices written straight from the definitions."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from audio_samples import music
from scipy import linalg, stats

from markleak.core.model import Mark, regressors
from markleak.core.posterior import MarkPosterior, MarkPrior
from markleak.hosts.audio.excerpt import Excerpt
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.audio.prediction import (
    FRAME,
    Track,
    fit_whitening,
    frame_autocovariance,
    levinson,
)


def stationary(block, count, gap=True):
    samples = 10 * music(block * count, seed=block)
    masked = np.zeros(len(samples), bool)
    masked[300:310] = gap
    return StationaryHostModel.of(Track(samples, samples, masked, masked & False, 1e-6), block)


def fitted(block, count, gap=True):
    gains = np.random.default_rng(count).uniform(0.5, 2, count)
    return replace(stationary(block, count, gap).unrefined(), gains=gains)


def dense_whitening(host):
    whitening = host.whitening
    matrix = np.zeros((len(whitening.scales),) * 2)
    for time, scale in enumerate(whitening.scales):
        for lag, tap in enumerate(whitening.filters.taps[time // FRAME][: time + 1]):
            matrix[time, time - lag] = scale * tap
    return matrix


def design(host, symbols, shift=0):
    """The matrix M that turns the stacked patterns into a mark."""
    matrix = np.kron(regressors(symbols) * host.gains[:, None], np.eye(*host.block))
    if host.sample_gains is not None:
        matrix *= host.sample_gains.reshape(-1, 1)
    return np.roll(matrix, shift, axis=0)


def unsure_symbols(count, carriers):
    symbols = np.random.default_rng(count).choice([-1.0, 1.0], (count, carriers))
    symbols.flat[2:5] = -0.6, 0, 0.8
    return symbols


def dense_equations(host, symbols, shift=0):
    """E[M′QM] and E[M]′Qy, as a sum over every possible message."""
    whitening, matrix, rhs, message = dense_whitening(host), 0, 0, symbols.copy()
    for message.flat[2:5] in product((-1, 1), repeat=3):
        whitened, chance = (
            whitening @ design(host, message, shift),
            np.prod((1 + message * symbols) / 2),
        )
        matrix, rhs = (
            matrix + chance * whitened.T @ whitened,
            rhs + chance * host.whitened @ whitened,
        )
    return matrix, rhs


def test_levinson_solves_the_normal_equations():
    covariance = frame_autocovariance(music(2000), 12)
    filters, variance = levinson(covariance)
    for row, taps, error in zip(covariance, filters.taps, variance, strict=True):
        assert np.allclose(-taps[1:], linalg.solve(linalg.toeplitz(row[:-1]), row[1:]), atol=1e-6)
        assert error == pytest.approx(taps @ row)


def test_whitening_and_its_transpose_are_the_dense_matrix():
    host = fitted(90, 7)
    matrix, samples = dense_whitening(host), host.track.samples
    assert np.allclose(host.whitening.apply(samples), matrix @ samples)
    assert np.allclose(host.whitening.apply_transposed(samples), matrix.T @ samples)
    assert not matrix[:, 300:310].any()


def test_whitening_leaves_white_residuals_whatever_the_level():
    samples = music(40_000) + 0.05
    never = np.zeros(len(samples), bool)
    errors = fit_whitening(Track(samples, samples, never, never, 1e-12), 32).residuals
    assert 0.7 < errors.var() < 1
    assert abs(errors.mean()) < 0.01
    assert all(abs(np.mean(errors[lag:] * errors[:-lag])) < 0.03 for lag in range(1, 40))


@pytest.mark.parametrize("carriers", [1, 2])
@pytest.mark.parametrize(
    ("tie", "carrier_sd", "common_sd"), [(1, 0.1, 0), (0, 0.1, 0.2), (0, 0, 1)]
)
@pytest.mark.parametrize(("block", "count", "shift"), [(90, 7, 0), (90, 7, -3), (7, 12, 2)])
def test_the_banded_posterior_is_the_dense_one(
    block, count, shift, tie, carrier_sd, common_sd, carriers
):
    host, symbols = fitted(block, count), unsure_symbols(count, carriers)
    if shift:
        host.gains[[0, -1]] = 0
    absent = Mark.absent(1, block, carriers)
    loadings = MarkPrior(np.full(carriers, tie), carrier_sd, common_sd).loadings
    posterior = MarkPosterior(
        host.normal_equations(absent, symbols, final=True, shift=shift), loadings
    )

    (matrix, rhs), spread = dense_equations(host, symbols, shift), np.kron(loadings, np.eye(block))
    precision = spread.T @ matrix @ spread + np.eye(spread.shape[1])
    mean = spread @ np.linalg.solve(precision, rhs @ spread)
    assert np.allclose(posterior.mean.ravel(), mean, atol=1e-6)
    volume = np.linalg.slogdet(precision)[1]
    assert posterior.log_evidence == pytest.approx((mean @ rhs - volume) / 2, abs=1e-3)


def test_the_evidence_is_a_ratio_of_gaussian_densities():
    host, symbols = fitted(40, 6, gap=False), np.array([[1.0, -1, -1, 1, 1, -1]]).T
    equations = host.normal_equations(Mark.absent(1, 40), symbols, final=True)
    found = MarkPosterior(equations, 0.01 * np.eye(2)).log_evidence

    mark = 0.01 * dense_whitening(host) @ design(host, symbols)
    marked = stats.multivariate_normal(cov=np.eye(240) + mark @ mark.T).logpdf(host.whitened)
    assert found == pytest.approx(marked - stats.norm.logpdf(host.whitened).sum())


@pytest.mark.parametrize(("carriers", "masked"), [(1, False), (2, False), (1, True)])
def test_a_bit_s_field_is_half_its_log_likelihood_ratio(carriers, masked):
    rng, host, symbols = np.random.default_rng(0), fitted(50, 9), unsure_symbols(9, carriers)
    if masked:
        host = replace(host, sample_gains=rng.standard_normal((9, 50)))
    mark = Mark(0.004 * rng.standard_normal((1, 1 + carriers, 50)))
    whitening = dense_whitening(host)

    def log_likelihood(place, symbol):
        message = symbols.copy()
        message[place] = symbol
        left = host.whitened - whitening @ design(host, message) @ mark.patterns.ravel()
        return -left @ left / 2

    wanted = [
        (log_likelihood(at, 1) - log_likelihood(at, -1)) / 2 for at in np.ndindex(9, carriers)
    ]
    assert np.allclose(host.bit_evidence(mark, symbols).cavity(symbols).ravel(), wanted)


def test_the_stationary_model_is_close_to_the_full_one():
    host, symbols = stationary(1024, 12, gap=False), unsure_symbols(12, 1)
    mark = Mark(0.01 * np.random.default_rng(0).standard_normal((1, 2, 1024)))
    rough, full = (
        each.normal_equations(mark, symbols, final=True) for each in (host, host.unrefined())
    )
    assert np.allclose(rough.rhs, full.rhs)
    assert rough.energy(mark.patterns) == pytest.approx(full.energy(mark.patterns), rel=0.05)


def test_a_key_is_not_learned_under_a_gain_for_each_sample():
    host = replace(fitted(50, 9), sample_gains=np.ones((9, 50)))
    with pytest.raises(ValueError, match="gain for each sample"):
        host.normal_equations(Mark.absent(1, 50), unsure_symbols(9, 1), final=True)


def test_silence_is_the_equal_samples_and_none_beside_them():
    sound = music(1000)
    sound[300:400], sound[600:610], sound[900:] = 0.25, 0.0, 0.25
    track = Excerpt(samples=sound[None], clipped=np.zeros((1, 1000), bool), step=0).track("mix")
    assert np.array_equal(track.silent, sound == 0.25)
