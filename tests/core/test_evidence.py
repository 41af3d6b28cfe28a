"""The tests of a mark, each on data with and without what it looks for."""

import numpy as np
import pytest

from markleak.core.evidence import Bimodality, DesignEffect, Repetition, SymmetryTest
from markleak.core.model import LookAlikes
from markleak.core.starts import from_free_amplitudes, principal_axes, two_means
from markleak.core.verdict import LogOdds


def test_bimodality_tells_bits_from_a_single_peak():
    rng = np.random.default_rng(0)
    peaks, noise = rng.uniform(1.5, 5, 300), rng.standard_normal(300)

    def odds(amplitudes):
        return Bimodality.of(amplitudes * peaks + noise, peaks, 0.5).against_any_peak

    assert odds(rng.choice([-1, 1], 300)) > 30
    assert max(odds(rng.standard_normal(300)), odds(0), odds(1)) < 0


def test_repetition_is_not_fooled_by_heavy_tails():
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((1, 400, 64)) / rng.chisquare(2, (400, 1)) ** 0.5
    odds = [
        Repetition.of(each, (8, 8)).log_odds(1, np.zeros(64))
        for each in (scores, scores + 0.4 * rng.standard_normal(64))
    ]
    assert odds[0] < 3
    assert odds[1] > 30


@pytest.mark.parametrize("seed", range(5))
def test_the_symmetry_test_pays_for_a_carrier_that_was_fitted_to_noise(seed):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((2000, 64)) / rng.chisquare(3, (2000, 1)) ** 0.5

    def odds(scores):
        carriers = principal_axes(scores / np.linalg.norm(scores, axis=1, keepdims=True))[1][None]
        return SymmetryTest.of(scores[None], carriers, LookAlikes(symmetric=True)).log_odds(64, 1)

    assert odds(noise) < 0
    assert odds(noise + 0.3 * np.outer(rng.standard_normal(2000), rng.standard_normal(64))) > 50


def test_a_host_that_is_seen_again_counts_once_for_the_common_pattern():
    rng = np.random.default_rng(0)

    def factors(hosts):
        each = [DesignEffect.of(h, rng.choice([-1.0, 1.0], (500, 1)), (0, 0)) for h in hosts]
        return sum(each[1:], each[0]).factors

    hosts = rng.standard_normal((6, 500, 64))
    np.testing.assert_allclose(factors(hosts), [1, 1], rtol=0.1)
    np.testing.assert_allclose(factors([hosts[0]] * 6), [6, 1], rtol=0.1)


@pytest.mark.parametrize(
    ("odds", "verdict"),
    [
        ({"repeats": 0}, "none"),
        ({"repeats": 20}, "pattern"),
        ({"repeats": 20, "search_cost": 15}, "none"),
        ({"repeats": 0, "varies_freely": 20}, "pattern"),
        ({"repeats": 0, "two_states": 20}, "message"),
        ({"repeats": 20, "varies_along_mean": 20}, "message"),
        ({"repeats": 0, "varies_along_mean": 20}, "none"),
        ({"repeats": 20, "varies_along_mean": 20, "quantised": True}, "pattern"),
    ],
)
def test_the_verdict_follows_from_the_odds(odds, verdict):
    assert LogOdds(**odds).evidence.verdict == verdict


def test_two_means_finds_the_split_with_the_least_variance_inside():
    values = np.random.default_rng(0).standard_normal(40) + np.repeat([0, 3], [32, 8])

    def inside(upper):
        return sum(side.sum() * values[side].var() for side in (upper, ~upper))

    least = min(inside(values > each) for each in np.sort(values)[:-1])
    assert inside(two_means(values)[0][:, 0] > 0) == pytest.approx(least)


@pytest.mark.parametrize("size", [20, 400])
def test_the_principal_axis_is_that_of_the_singular_value_decomposition(size):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((300, size)) + np.outer(*map(rng.standard_normal, (300, size)))
    (energy,), (axis,) = principal_axes(rows)
    _, sizes, axes = np.linalg.svd(rows)
    assert (energy, abs(axis @ axes[0])) == pytest.approx((sizes[0] ** 2, 1))


def test_a_free_amplitude_is_guessed_only_where_a_direction_stands_out():
    rng = np.random.default_rng(0)
    host, amplitudes = rng.standard_normal((3000, 64)).cumsum(axis=1), rng.standard_normal(3000)
    guess = from_free_amplitudes(host + 0.5 * np.outer(amplitudes, rng.standard_normal(64)), (64,))
    assert abs(np.mean(guess[:, 0] * np.sign(amplitudes))) > 0.75
    assert from_free_amplitudes(host, (64,)) is None
