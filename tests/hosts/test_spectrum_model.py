"""The host model of log magnitudes, against closed forms and simulation."""

from itertools import combinations

import numpy as np
import pytest
from scipy import fft, stats

from markleak.core.matrices import DiagonalForm
from markleak.core.model import Mark
from markleak.hosts.spectrum.bins import best_run, fine_structure, places
from markleak.hosts.spectrum.model import SpectralBlocks, SpectrumHostModel, mirrored
from markleak.hosts.spectrum.prior import learned_posterior


@pytest.mark.parametrize("shape", [(96, 128), (4096,)])
def test_the_fine_structure_of_noise_has_the_stated_precision(shape):
    noise = np.random.default_rng(0).standard_normal((8, *shape))
    logs, weights = fine_structure(SpectralBlocks(noise))
    assert np.mean(logs[weights > 0] ** 2) == pytest.approx(np.pi**2 / 24, rel=0.06)
    assert np.mean((weights * logs**2)[weights > 0]) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize("shape", [(6, 8), (7, 5), (9,), (10,)])
def test_half_of_a_spectrum_mirrors_to_the_whole(shape):
    samples = np.random.default_rng(0).standard_normal(shape)
    np.testing.assert_allclose(
        mirrored(np.abs(fft.rfftn(samples)), shape), np.abs(fft.fftn(samples))
    )


@pytest.mark.parametrize(("placement", "there"), [("corner", (-6, 4)), ("stretched", (-3, 2))])
def test_a_bin_keeps_its_number_or_its_frequency(placement, there):
    index = places((64, 64), (32, 32), placement).reshape(64, 33)
    assert index[-6, 4] == np.arange(32 * 17).reshape(32, 17)[there]


@pytest.mark.parametrize("mean", [-3, 0, 3])
def test_the_best_run_is_that_of_an_exhaustive_search(mean):
    values = mean + np.random.default_rng(0).standard_normal(30)
    runs = combinations(range(len(values) + 1), 2)
    assert best_run(values) == max(runs, key=lambda run: values[slice(*run)].sum())


def test_bits_and_equations_are_those_of_a_gaussian_likelihood():
    rng = np.random.default_rng(0)
    values, weights = rng.standard_normal((5, 3)), rng.uniform(1, 2, (5, 3))
    host, mark = SpectrumHostModel(values, weights), Mark(rng.standard_normal((1, 2, 3)))
    common, carrier = mark.patterns[0]
    zero, one = (
        stats.norm.logpdf(values, common + sign * carrier, weights**-0.5).sum(1) for sign in (-1, 1)
    )
    symbols = np.array([[1.0], [-1], [1], [1], [-1]])
    np.testing.assert_allclose(2 * host.bit_evidence(mark, symbols).linear[:, 0], one - zero)

    design = np.kron(np.hstack([np.ones((5, 1)), symbols]), np.eye(3))
    dense = design.T * weights.ravel() @ design
    equations = host.normal_equations(mark, symbols, final=True)
    product = DiagonalForm(host.block).multiply(equations.matrix[0], mark.patterns[0])
    np.testing.assert_allclose(product.ravel(), dense @ mark.patterns.ravel())
    np.testing.assert_allclose(equations.rhs.ravel(), design.T @ (weights * values).ravel())


def test_the_learned_prior_comes_close_to_the_true_one():
    rng = np.random.default_rng(0)
    groups = np.arange(6000) // 60
    key = rng.choice([-1.0, 1.0], len(groups)) * (groups < 50)
    seen = key + 0.7 * rng.standard_normal(len(key))
    mean, variance = learned_posterior(seen, np.full(len(key), 0.49), groups)
    best = np.tanh(seen / 0.49) * (groups < 50)
    assert np.mean((mean - key) ** 2) < 1.1 * np.mean((best - key) ** 2)
    assert variance.mean() == pytest.approx(np.mean((mean - key) ** 2), rel=0.25)
