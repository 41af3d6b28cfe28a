import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

from markleak.benchmarks.baselines import BASELINES, from_source, whitened, whitened_correlation
from markleak.benchmarks.catalogue import BASELINE_NAMES
from markleak.grid import Grid

GRID = Grid.at_origin((4, 4))
SHAPE = (256, 256)

each_baseline = pytest.mark.parametrize("name", BASELINES)


def draw(seed, strength):
    """A smooth Gaussian host, and a key and bits for it."""
    rng = np.random.default_rng(seed)
    host = 100 + gaussian_filter(rng.normal(0, 40, SHAPE), 2, mode="wrap") + rng.normal(0, 1, SHAPE)
    key = rng.standard_normal(GRID.size)
    key = strength * (key - key.mean()) / key.std()
    return host, key, rng.integers(0, 2, len(GRID.rows(host)))


def mark(host, patterns):
    return host + GRID.join(patterns, SHAPE)


def errors(guess, key, bits):
    return np.mean(guess.bits != bits), np.linalg.norm(guess.key - key) / np.linalg.norm(key)


def test_the_command_offers_every_baseline():
    assert tuple(BASELINES) == BASELINE_NAMES


@each_baseline
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(2))
def test_finds_a_strong_mark_with_its_sign_and_scale(name, sign, seed):
    host, key, bits = draw(seed, 3 * sign)
    guess = BASELINES[name](mark(host, np.outer(bits, key)), GRID, np.random.default_rng(seed))
    bit_error_rate, key_error = errors(guess, key, bits)
    assert bit_error_rate < 0.01
    assert key_error < 0.15


@each_baseline
@pytest.mark.parametrize("control", ["unmarked", "a key for each block"])
def test_finds_nothing_where_no_key_repeats(name, control):
    host, key, bits = draw(0, 3)
    rng = np.random.default_rng(1)
    if control != "unmarked":
        host = mark(host, bits[:, None] * rng.normal(0, 3, (len(bits), GRID.size)))
    bit_error_rate, key_error = errors(BASELINES[name](host, GRID, rng), key, bits)
    assert bit_error_rate == pytest.approx(0.5, abs=0.04)
    assert key_error == pytest.approx(1, abs=0.1)


@each_baseline
def test_survives_a_singular_covariance(name):
    stripes = np.repeat(np.random.default_rng(0).normal(100, 20, (64, 1)), 64, axis=1)
    guess = BASELINES[name](stripes, GRID, np.random.default_rng(0))
    assert np.isfinite(guess.key).all()
    assert guess.bits.shape == (256,)


def test_a_source_gives_one_guess_at_any_sign_and_scale():
    host, key, bits = draw(0, 3)
    blocks = GRID.rows(mark(host, np.outer(bits, key)))
    upright = from_source(1.0 * bits, bits == 1, blocks)
    inverted = from_source(5 - 7.0 * bits, bits == 0, blocks)
    np.testing.assert_allclose(inverted.key, upright.key)
    np.testing.assert_array_equal(inverted.bits, bits)
    np.testing.assert_array_equal(upright.bits, bits)


def test_whitened_blocks_have_the_identity_as_covariance():
    white = whitened(GRID.rows(draw(0, 1)[0]))
    np.testing.assert_allclose(np.cov(white, rowvar=False), np.eye(GRID.size), atol=1e-9)


def test_the_textbook_decoder_errs_as_theory_says():
    host, key, bits = draw(0, 0.6)
    blocks = GRID.rows(host)
    distance = np.sqrt(key @ np.linalg.solve(np.cov(blocks, rowvar=False), key))
    read = whitened_correlation(blocks + np.outer(bits, key), key, blocks)
    assert np.mean(read != bits) == pytest.approx(norm.cdf(-distance / 2), abs=0.015)
