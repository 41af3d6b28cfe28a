"""The offset of a weak on-off mark: right where the data allow, and in doubt where they do not."""

import numpy as np
import pytest
from scipy.special import softmax
from skimage import data

import markleak
from markleak.grid import Grid
from markleak.hosts.image.prediction import TAPS
from markleak.search.image.alignment import offset_log_likelihoods
from markleak.search.image.periods import WhitenedImage

BLOCK = (4, 5)


def unfiltered(samples, origin=(0, 0)):
    """A view that takes the host for white noise of unit variance."""
    taps = np.eye(len(TAPS), dtype=np.float32)[0]
    return WhitenedImage(samples.astype(np.float32), np.ones_like(samples, "f4"), taps, origin)


def test_the_likelihoods_are_those_of_each_grid_s_blocks_one_by_one():
    rng = np.random.default_rng(0)
    samples, key, p_one = rng.standard_normal((24, 30)), rng.standard_normal(BLOCK), 0.3
    origin, grid = (6, 3), Grid(BLOCK, (1, 3))
    found = offset_log_likelihoods(
        [unfiltered(samples, origin)], grid, p_one * key.ravel(), p_one, None
    )
    centred = samples - np.tile(Grid.at_origin(BLOCK).split(samples).mean(axis=0), (6, 6))
    rows, columns = np.indices(samples.shape) + np.reshape(origin, (2, 1, 1))
    tiled = key[(rows - 1) % 4, (columns - 3) % 5]
    for top, left in np.ndindex(BLOCK):
        labels = (rows - top + 4) // 4 * 100 + (columns - left + 5) // 5
        one, zero = (
            np.bincount(labels.ravel(), (centred**2 - (centred - share * tiled) ** 2).ravel() / 2)
            for share in (1 - p_one, -p_one)
        )
        expected = np.log(p_one * np.exp(one) + (1 - p_one) * np.exp(zero)).sum()
        assert found[top, left] == pytest.approx(expected, abs=1e-3)


def test_the_posterior_is_calibrated_on_noise_that_the_model_misjudges():
    rng, grid = np.random.default_rng(1), Grid.at_origin(BLOCK)
    stated, right = {True: [], False: []}, {True: [], False: []}
    for _ in range(60):
        noise, key = rng.standard_normal((161, 200)), rng.standard_normal(BLOCK)
        host = noise[1:] + noise[:-1]
        key *= 1.6 / np.linalg.norm(key)
        view = unfiltered(host + np.kron(rng.random((40, 40)) < 0.5, key))
        for measured in stated:
            unsure = [np.zeros((40, 40))] if measured else None
            nats = offset_log_likelihoods([view], grid, key.ravel() / 2, 0.5, unsure)
            stated[measured].append(softmax(nats).max())
            right[measured].append(nats.argmax() == 0)
    assert np.mean(right[True]) == pytest.approx(np.mean(stated[True]), abs=0.15)
    assert np.mean(right[False]) < np.mean(stated[False]) - 0.15


@pytest.mark.parametrize(("texture", "is_plain"), [("brick", True), ("gravel", False)])
def test_on_pure_texture_at_40_db_the_offset_is_right_or_in_doubt(texture, is_plain):
    marked, secret = markleak.embed(getattr(data, texture)().astype(float), dwr=40, rng=0)
    estimate = markleak.attack(marked[1:, 7:], scheme="on-off")
    assert estimate.verdict != "none"
    assert estimate.doubts == (() if is_plain else ("offset", "bits"))
    assert np.isfinite(estimate.expected_bit_error_rate) == is_plain
    if is_plain:
        assert estimate.offset == (7, 1)
        assert np.linalg.norm(estimate.key - secret.key) < 0.17 * np.linalg.norm(secret.key)
    else:
        assert np.isnan(estimate.expected_key_error)
