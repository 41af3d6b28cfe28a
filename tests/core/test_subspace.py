"""Counting and separating binary sources, on simulated mixtures."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markleak.core.subspace import count_by_gap, distinct, mirrored_share, separate


def wrong_share(found, true):
    """Of the worst source, up to order and sign."""
    return (1 - np.abs(found.T @ true / len(true)).max(axis=0)).max() / 2


@given(st.integers(2, 8), st.integers(0, 2**16))
def test_any_mixture_of_a_few_sources_is_undone(count, seed):
    rng = np.random.default_rng(seed)
    symbols = rng.choice([-1.0, 1.0], (400, count))
    mixture = np.linalg.qr(rng.standard_normal((count, count)))[0] * rng.uniform(0.5, 2, count)
    amplitudes = (symbols + 0.2 * rng.standard_normal(symbols.shape)) @ mixture
    assert wrong_share(separate(amplitudes, np.ones(400)), symbols) < 0.01


def test_32_sources_are_separated_from_340_blocks_of_any_size():
    rng = np.random.default_rng(0)
    symbols, sizes = rng.choice([-1.0, 1.0], (340, 32)), np.exp(0.7 * rng.standard_normal((340, 1)))
    noisy = sizes * (symbols + 0.1 * rng.standard_normal(symbols.shape))
    assert (
        wrong_share(separate(noisy @ rng.standard_normal((32, 32)), np.ones(340)), symbols) < 0.01
    )


@pytest.mark.parametrize(
    ("values", "floor", "count"),
    [
        ([9, 8, 7, 1.2, 1.1, 1], 1, 3),
        ([9, 8, 0.9, 1e-9], 1, 2),
        ([30, 3, 2.5, 2], 1, 1),
        ([0.9, 0.1, 0.01], 1, 0),
    ],
)
def test_the_count_is_at_the_widest_gap_above_the_noise(values, floor, count):
    assert count_by_gap(np.array(values), floor) == count


def test_a_carrier_that_repeats_a_better_one_is_not_distinct():
    one, other = np.random.default_rng(0).choice([-1.0, 1.0], (2, 500))
    symbols = np.stack([-one, one, other, np.roll(other, 1), np.ones(500)], axis=1)
    merits = np.array([1, 2, 4, 3, 5])
    assert distinct(symbols, merits).tolist() == [False, True, True, True, False]
    assert distinct(symbols, merits, reach=1).tolist() == [False, True, True, False, False]


def test_even_and_odd_patterns_are_their_own_mirror_images_and_random_ones_are_not():
    patterns = np.random.default_rng(0).standard_normal((8, 400))
    symmetric = patterns + np.resize([1, -1], (8, 1)) * patterns[:, ::-1]
    for each, expected in ((symmetric, 1), (patterns, 8 / 400)):
        axes = np.linalg.qr(each.T)[0].T
        assert mirrored_share(axes, axes[:, ::-1]) == pytest.approx(expected, abs=0.015)
