"""Where a sketch starts: bits from rough amplitudes, and a scale for the patterns."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.inference.audio.mark import Blocks, Mark
from markleak.inference.audio.posterior import spectrum_of
from markleak.inference.audio.sketch import Scene, Sketch, improve
from markleak.types import Gain, Scheme

_TRIAL_ROUNDS = 3
# As multiples of the variance that a white host would leave in a pattern.
_SCALES = np.logspace(-2, 12, 29)


def trial(scene: Scene, scheme: Scheme, gain: Gain, gains: Floats, components: Floats) -> Sketch:
    """A few rounds of one scheme and gain, from the best start that rough amplitudes suggest."""
    blanks = (
        _blank(scene, scheme, gain, Blocks(bits, gains))
        for bits in _first_bits(scheme, components, scene.known)
    )
    return max((improve(scene, each, _TRIAL_ROUNDS) for each in blanks), key=lambda s: s.bound)


def _first_bits(scheme: Scheme, components: Floats, known: Floats) -> Iterator[Floats]:
    if scheme == "constant":
        yield np.ones(len(known))
    elif not np.isnan(known).all():
        yield np.nan_to_num(known, nan=0.5)
    else:
        yield _upper_group(components[0])
        yield _upper_group(-components[0] if scheme == "on-off" else components[-1])


def _upper_group(amplitudes: Floats) -> Floats:
    """1 for the upper of two clusters, which need not be of one size."""
    upper = amplitudes > 0
    for _ in range(8):
        if 0 < upper.sum() < len(upper):
            upper = amplitudes > (amplitudes[upper].mean() + amplitudes[~upper].mean()) / 2
    return upper.astype(np.float64)


def _blank(scene: Scene, scheme: Scheme, gain: Gain, blocks: Blocks) -> Sketch:
    rights = blocks.amplitudes(scheme) @ scene.scores
    lags = blocks.amplitudes(scheme, 2) @ scene.lags
    mark = Mark(
        scheme=scheme,
        gain=gain,
        patterns=np.zeros_like(rights),
        error_lags=np.zeros_like(lags),
        scale=_best_scale(rights, lags),
        rate=0.5,
    )
    return Sketch(mark, blocks, blocks.gains, -np.inf)


def _best_scale(rights: Floats, lags: Floats) -> float:
    """The prior variance with the most evidence, reckoned frequency by frequency.

    A band that a codec has emptied makes a second peak near zero, so it takes a scan.
    """
    if not lags[:, 0].any():
        return 1.0
    taper = np.hanning(rights.shape[1] + 2)[1:-1]
    power = np.abs(fft.rfft(rights * taper)) ** 2 / (taper @ taper)
    scales = _SCALES[:, None, None] / lags[:, 0].mean()
    widening = 1 + scales * spectrum_of(lags, len(taper))
    evidence = np.sum(scales * power / widening - np.log(widening), axis=(1, 2))
    return float(scales.ravel()[np.argmax(evidence)])
