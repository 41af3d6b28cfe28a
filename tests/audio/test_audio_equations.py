"""The fast algebra against dense matrices written straight from the definitions."""

from itertools import product

import numpy as np
import pytest
from scipy import linalg, stats
from sound_samples import music

from markleak.inference.audio.bits import update_bits
from markleak.inference.audio.chips import as_chips
from markleak.inference.audio.equations import equations
from markleak.inference.audio.host import fit_host, order_for
from markleak.inference.audio.mark import Blocks, Mark
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.prediction import FRAME, frame_autocovariance, levinson
from markleak.inference.audio.states import two_states
from markleak.inference.audio.track import Track
from markleak.inference.loadings import LOADINGS


def fitted(block, count, gap=True):
    samples = 10 * music(block * count, seed=block)
    lost = np.zeros(len(samples), bool)
    lost[300:310] = gap
    track = Track(samples, samples, lost, np.zeros_like(lost), floor=1e-6)
    return samples, fit_host(track, order_for(block))


def dense_whitening(host):
    matrix = np.zeros((len(host.scales),) * 2)
    for time, scale in enumerate(host.scales):
        for lag, tap in enumerate(host.filters.taps[time // FRAME][: time + 1]):
            matrix[time, time - lag] = scale * tap
    return matrix


def laying(scheme, bits, gains, block, shift=0):
    """The matrix M that turns the stacked patterns into a mark."""
    matrix = np.kron(LOADINGS[scheme][list(bits)] * gains[:, None], np.eye(block))
    return np.roll(matrix, shift, axis=0)


def dense_equations(host, samples, blocks, scheme, block, shift=0):
    """E[M′QM] and E[M]′Qy, as a sum over every possible message."""
    whitening, left, right = dense_whitening(host), 0, 0
    for bits in product((0, 1), repeat=len(blocks.gains)):
        chance = np.prod(np.where(bits, blocks.probability, 1 - blocks.probability))
        if chance:
            whitened = whitening @ laying(scheme, bits, blocks.gains, block, shift)
            left = left + chance * whitened.T @ whitened
            right = right + chance * whitened.T @ (whitening @ samples)
    return left, right


def unsure_blocks(count):
    rng = np.random.default_rng(count)
    probability = rng.integers(0, 2, count).astype(float)
    probability[2:5] = 0.2, 0.5, 0.9
    return Blocks(probability, rng.uniform(0.5, 2, count))


def test_levinson_solves_the_normal_equations():
    covariance = frame_autocovariance(music(2000), 12)
    filters, variance = levinson(covariance)
    for row, taps, error in zip(covariance, filters.taps, variance, strict=True):
        assert np.allclose(-taps[1:], linalg.solve(linalg.toeplitz(row[:-1]), row[1:]), atol=1e-6)
        assert error == pytest.approx(taps @ row)


def test_whitening_and_its_transpose_are_the_dense_matrix():
    samples, host = fitted(90, 7)
    matrix = dense_whitening(host)
    assert np.allclose(host.whiten(samples), matrix @ samples)
    assert np.allclose(host.whiten_transposed(samples), matrix.T @ samples)
    assert not matrix[:, 300:310].any()


def test_whitening_leaves_white_errors_whatever_the_level():
    samples = music(40_000) + 0.05
    never = np.zeros(len(samples), bool)
    errors = fit_host(Track(samples, samples, never, never, 1e-12), 32).errors
    assert 0.7 < errors.var() < 1
    assert abs(errors.mean()) < 0.01
    assert all(abs(np.mean(errors[lag:] * errors[:-lag])) < 0.03 for lag in range(1, 40))


@pytest.mark.parametrize("scheme", LOADINGS)
@pytest.mark.parametrize(("block", "count", "shift"), [(90, 7, 0), (90, 7, -3), (7, 12, 2)])
def test_the_banded_posterior_is_the_dense_one(scheme, block, count, shift):
    samples, host = fitted(block, count)
    blocks, scale = unsure_blocks(count), 0.01
    if shift:
        blocks.gains[[0, -1]] = 0
    scores = host.whiten_transposed(host.whiten(samples))
    posterior = Posterior(equations(host, scores, blocks, scheme, shift), scale)

    left, right = dense_equations(host, samples, blocks, scheme, block, shift)
    precision = left + np.eye(len(right)) / scale
    mean = np.linalg.solve(precision, right)
    assert np.allclose(posterior.mean.ravel(), mean)
    assert np.allclose(posterior.deviation.ravel() ** 2, np.diag(np.linalg.inv(precision)))
    assert np.allclose(posterior.precision_times(posterior.mean).ravel(), right)
    volume = np.linalg.slogdet(scale * precision)[1]
    assert posterior.log_evidence == pytest.approx((mean @ right - volume) / 2)


def test_the_evidence_is_a_ratio_of_gaussian_densities():
    samples, host = fitted(40, 6, gap=False)
    bits, gains, scale = [1, 0, 0, 1, 1, 0], np.linspace(1, 2, 6), 1e-4
    blocks = Blocks(np.array(bits, float), gains)
    scores = host.whiten_transposed(host.whiten(samples))
    found = Posterior(equations(host, scores, blocks, "two-pattern"), scale).log_evidence

    whitening = dense_whitening(host)
    errors, mark = whitening @ samples, whitening @ laying("two-pattern", bits, gains, 40)
    marked = stats.multivariate_normal(cov=np.eye(240) + scale * mark @ mark.T).logpdf(errors)
    assert found == pytest.approx(marked - stats.norm.logpdf(errors).sum())


def test_bits_settle_where_the_dense_mean_field_does():
    block, count, rate = 50, 9, 0.3
    _, host = fitted(block, count)
    key = 0.004 * np.random.default_rng(0).standard_normal((1, block))
    sure = np.zeros((1, host.order + 1))
    mark = Mark(scheme="on-off", gain="rms", patterns=key, error_lags=sure, scale=1, rate=rate)
    before, known = unsure_blocks(count), np.full(count, np.nan)
    known[0] = before.probability[0]
    after = update_bits(host, mark, before, known).probability

    switches = dense_whitening(host) @ np.kron(np.diag(before.gains), key.T)
    left_over = host.errors - switches @ (after - before.probability)
    odds = switches.T @ left_over + np.sum(switches**2, axis=0) * (after - 0.5)
    expected = 1 / (1 + (1 - rate) / rate * np.exp(-odds))
    assert np.ptp(expected) > 0.2
    assert np.allclose(after[1:], expected[1:], atol=1e-4)
    assert after[0] == known[0]


def test_two_states_tells_bits_from_a_single_peak():
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.01, 0.1, 300)
    error = np.sqrt(noise) * rng.standard_normal(300)
    assert two_states(rng.integers(0, 2, 300) + error, noise, 0.5) > 30
    assert two_states(rng.normal(0.5, 0.5, 300) + error, noise, 0.5) < 0
    assert two_states(0.5 + error, noise, 0.5) < 0


@pytest.mark.parametrize("kind", ["chips", "gaussian", "uniform"])
def test_only_a_two_valued_key_is_taken_for_one(kind):
    rng = np.random.default_rng(0)
    key = {
        "chips": rng.choice([-1.0, 1.0], 1024),
        "gaussian": rng.standard_normal(1024),
        "uniform": rng.uniform(-1, 1, 1024) * 3**0.5,
    }[kind]
    kept = 1 / (1 + 0.3**2)
    mean = kept * (key + 0.3 * rng.standard_normal(1024))
    chips = as_chips(mean, np.full(1024, np.sqrt(1 - kept)), 1.0)
    if kind == "chips":
        assert np.linalg.norm(chips[0] - key) < 0.3 * np.linalg.norm(mean - key)
    else:
        assert chips is None
