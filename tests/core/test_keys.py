from itertools import product

import numpy as np
import pytest
from scipy import linalg

from markleak.core import keys
from markleak.core.equations import NormalEquations
from markleak.core.keys import Conditionals, two_valued_posterior
from markleak.core.matrices import ToeplitzForm
from markleak.core.posterior import MarkPosterior


def lattice_posterior(mean, covariance):
    return keys.lattice_posterior(mean, Conditionals.of_covariance(covariance))


def unsure_of_the_level(size, spread, level):
    return spread**2 * np.eye(size) + level**2


def test_it_agrees_with_a_sum_over_the_whole_lattice():
    rng, covariance = np.random.default_rng(0), unsure_of_the_level(6, 0.08, 0.6)
    mean = rng.integers(-1, 2, 6) + 0.35 + rng.normal(0, 0.08, 6)
    points = np.array(list(product(range(-3, 5), repeat=6)))
    chances = np.exp(-np.sum((points - mean) @ np.linalg.inv(covariance) * (points - mean), 1) / 2)
    exact = np.average(points, axis=0, weights=chances)
    spread = np.sqrt(np.average((points - exact) ** 2, axis=0, weights=chances))
    found, found_spread = lattice_posterior(mean, covariance)
    assert spread.min() > 0.4
    np.testing.assert_allclose(found, exact, atol=0.08)
    np.testing.assert_allclose(found_spread, spread, atol=0.08)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_a_key_that_plain_rounding_misses(seed):
    rng = np.random.default_rng(seed)
    key = rng.integers(-4, 5, 64)
    mean = key + 0.4 + rng.normal(0, 0.1, 64)
    assert (np.rint(mean) != key).any()
    found, _ = lattice_posterior(mean, unsure_of_the_level(64, 0.1, 0.15))
    np.testing.assert_array_equal(np.rint(found), key)


@pytest.mark.parametrize("spread", [0.02, 0.1, 0.2, 1.0])
def test_a_key_of_real_numbers_is_left_alone(spread):
    means = np.random.default_rng(0).normal(0, 2, (10, 64))
    covariance = unsure_of_the_level(64, spread, 0.2)
    assert all(lattice_posterior(mean, covariance) is None for mean in means)


def test_a_banded_precision_gives_the_same_chain_as_its_covariance():
    equations = NormalEquations(
        ToeplitzForm((9,)), np.array([[[[6.0, -4, 1]]]]), np.ones((1, 1, 9))
    )
    banded = Conditionals.of_banded(MarkPosterior(equations, np.array([[2.0]])), 0, np.array([2.0]))
    precision = linalg.toeplitz(np.pad([6.25, -4, 1], (0, 6)))
    dense = Conditionals.of_covariance(np.linalg.inv(precision)[np.ix_(*[banded.order] * 2)])
    np.testing.assert_allclose(banded.sd, dense.sd)
    np.testing.assert_allclose(banded.weights, dense.weights[:, -2:], atol=1e-9)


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
    chips = two_valued_posterior(mean, np.full(1024, 1 - kept), 1.0)
    if kind == "chips":
        assert np.linalg.norm(chips[0] - key) < 0.3 * np.linalg.norm(mean - key)
    else:
        assert chips is None
