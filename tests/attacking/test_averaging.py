import numpy as np
import pytest
from scipy import ndimage, signal

from markleak.attacking.averaging import plain_mean, wiener_mean, wiener_residual
from markleak.grid import Grid

WHOLE = Grid.at_origin((64, 64))


def pictures(count, rng):
    """Smooth hosts with a little grain."""
    smooth = ndimage.gaussian_filter(rng.normal(0, 150, (count, 64, 64)), (0, 3, 3), mode="wrap")
    return 100 + smooth + rng.normal(0, 1, smooth.shape)


def correlation(found, true):
    return np.corrcoef(found.ravel(), true.ravel())[0, 1]


@pytest.mark.parametrize("count", [4, 64])
def test_the_plain_mean_of_white_hosts_does_as_theory_says(count):
    rng = np.random.default_rng(0)
    key = rng.standard_normal((64, 64, 3))
    found = plain_mean(rng.normal([50, 100, 200], 8, (count, 64, 64, 3)) + key, WHOLE)
    assert correlation(found, key) == pytest.approx((1 + 8**2 / count) ** -0.5, abs=0.03)


def test_wiener_residuals_beat_the_plain_mean_and_invent_no_key():
    rng = np.random.default_rng(0)
    hosts, key = pictures(4, rng), rng.normal(0, 2, (64, 64))
    assert correlation(wiener_mean(hosts + key, WHOLE, window=3), key) > 0.85
    assert correlation(wiener_mean(hosts + key, WHOLE), key) > 0.5
    assert correlation(plain_mean(hosts + key, WHOLE), key) < 0.35
    assert abs(correlation(wiener_mean(hosts, WHOLE), key)) < 0.05


@pytest.mark.parametrize("noise", [None, 30.0])
def test_the_wiener_residual_equals_scipys_away_from_the_borders(noise):
    (host,), inner = pictures(1, np.random.default_rng(0)), np.s_[9:-9, 9:-9]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(host, 4, "symmetric"), (9, 9))
    expected = host - signal.wiener(host, 9, noise or np.median(windows.var((2, 3))))
    np.testing.assert_allclose(wiener_residual(host, 9, noise)[inner], expected[inner], atol=1e-6)


def test_the_wiener_residual_of_sound_is_the_noise_and_not_the_tone():
    noise = np.random.default_rng(0).normal(0, 3, 20_001)
    residual = wiener_residual(100 * np.sin(np.arange(len(noise))) + noise, noise=9.0)
    assert np.std(residual - noise) < 0.35 * 3
