import numpy as np
import pytest
from scipy.signal import ShortTimeFFT

from markleak.hosts.audio.stft import istft, sine_window, stft


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("samples", [256, 1001])
def test_the_transform_and_its_inverse_are_scipys(power, samples):
    rng, window = np.random.default_rng(0), sine_window(64) ** power
    sound, scipys = rng.standard_normal(samples), ShortTimeFFT(window, 32, 1, phase_shift=None)
    bins = stft(sound, window)
    np.testing.assert_allclose(bins, scipys.stft(sound).T, atol=1e-5)
    changed = bins * rng.random(bins.shape)
    expected = scipys.istft(changed.T, k1=samples)
    np.testing.assert_allclose(istft(changed, window, samples), expected, atol=1e-5)
