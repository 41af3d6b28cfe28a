"""What a codec does to a mark: it cuts holes in its spectrogram, and smears its blocks' borders.

Both are read from the samples, since a file may have been decoded and saved again without loss.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, linalg
from scipy.ndimage import gaussian_filter1d

from markleak.arrays import Array, Floats
from markleak.core.model import HostModel, Mark
from markleak.hosts.audio.cosines import CosineHostModel
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.audio.prediction import Track
from markleak.hosts.audio.stft import frames_of, sine_window, stft

# A patch of the spectrogram is one band of one frame, which is the mean of 16 bins.
_WINDOW, _BANDS = 1024, 32
# Such a mean does not fall 20 dB short by chance. The share of such patches that passes for a
# codec is a third of what an edge in one band makes.
_HOLE, _MOST_HOLES = 0.01, 1 / (3 * _BANDS)
# A codec's edge falls that far within this many bands.
_CLIFF = 2

# In samples on each side of a border: the filters are learned over the first, the likelihood is
# that of the second, and the border is sought within the third.
_SEGMENT, _NEAR, BORDER_REACH = 256, 64, 24
# The share of a mark's power that no one filter explains. Of five values from 0.003 to 0.3, this
# gave the true offset the highest mean log probability, on 29 marks after MP3, Vorbis and AAC.
_UNFILTERED = 0.03


def has_holes(track: Track, mark: Floats) -> bool:
    """Whether parts of the sound are far quieter than the `mark`, which is given sample by sample.

    An added mark is a floor under the sound, so only what came later can have done that. A fitted
    key is itself empty beyond a low-pass edge, so at a cliff it is taken to keep its usual level.
    """
    usable = ~frames_of(track.masked, _WINDOW).any(axis=1)
    if not usable.any():
        return False
    marked = track.observed + track.samples if track.host_known else track.observed
    sound, floor = (_patches(each)[usable] for each in (marked, mark))
    # Lower down, a cliff may be the edge of a narrowband key.
    for band in reversed(range(_BANDS // 2, _BANDS)):
        beyond = np.minimum(np.median(floor[:, :band], axis=1), sound[:, band - _CLIFF])
        floor[:, band] = np.maximum(floor[:, band], beyond)
    return bool(np.mean(sound < _HOLE * floor) > _MOST_HOLES)


def _patches(signal: Floats) -> Floats:
    """The power in each patch, as (frames, bands)."""
    bins = stft(signal.astype(np.float32), sine_window(_WINDOW))[:, 1:]
    return np.asarray(np.mean(np.abs(bins.reshape(len(bins), _BANDS, -1)) ** 2, axis=2))


def with_codec_noise(host: HostModel, mark: Mark) -> HostModel:
    """A model among cosines that takes no band for quieter than a codec's noise on the mark.

    It would otherwise trust the emptied bands above all, and shrink the key to nothing to suit
    them. The predictor's envelope is too smooth for that.
    """
    if not isinstance(host, CosineHostModel) or not host.gains.any():
        return host
    floor = max(host.track.floor, _UNFILTERED * _typical_power(host.gains, mark.carriers))
    return replace(host, track=replace(host.track, floor=floor))


def _typical_power(gains: Floats, carriers: Floats) -> float:
    return float(np.median(gains[gains > 0]) ** 2 * np.mean(carriers**2))


def border_log_likelihoods(
    null: StationaryHostModel, carriers: Floats, symbols: Floats, centre: int
) -> Floats:
    """For blocks that start `centre` samples late, and up to `BORDER_REACH` sooner or later.

    On average a codec is a filter H of zero phase. The sound that follows a block's bit is then H
    times a white key that stops at the block's ends, and the key is integrated out. The predictor
    cannot do this: it trusts the emptied bands most, and puts the border where it splatters least.

    `carriers` is (K, d), and `symbols` is (n, K).
    """
    (block,), totals = null.block, np.zeros(2 * BORDER_REACH + 1)
    segments, amplitudes = _around_borders(null, symbols, centre)
    if len(segments) <= amplitudes.shape[1] or not (amplitudes.any() and carriers.any()):
        return totals
    taper = np.minimum(1, 2 * np.hanning(2 * _SEGMENT))
    spectra = fft.rfft(segments * taper)
    power = gaussian_filter1d(np.median(np.abs(spectra) ** 2, axis=0) / (taper @ taper), 4)
    # No band is raised above the mark's level, so an emptied one stays empty.
    flatten = (power + _typical_power(null.gains, carriers)) ** -0.5
    rows = fft.irfft(spectra * flatten)[:, _SEGMENT - _NEAR : _SEGMENT + _NEAR]
    weights = 1 / np.sqrt(np.mean(rows**2, axis=1, keepdims=True) + 1e-30)
    inverse = np.linalg.pinv(amplitudes * weights)
    # Of the block before and the block after, without their common patterns.
    responses = (inverse @ (rows * weights)).reshape(2, -1, 2 * _NEAR)[:, :-1]
    noises = np.sum(inverse**2, axis=1).reshape(2, -1)[:, :-1].mean(axis=1)

    taps = fft.irfft(np.sqrt(_smooth_spectrum(carriers)) * flatten)
    times = np.arange(-2 * _NEAR, 2 * _NEAR)
    filtering = taps[np.arange(-_NEAR, _NEAR)[:, None] - times]
    for start, response, noise in zip((-block, 0), responses, noises, strict=True):
        unexplained = (noise + _UNFILTERED * taps @ taps) * np.eye(2 * _NEAR)
        for index, first in enumerate(start + np.arange(-BORDER_REACH, BORDER_REACH + 1)):
            inside = filtering[:, (first <= times) & (times < first + block)]
            totals[index] += _log_density(response, inside @ inside.T + unexplained)
    return totals


def _around_borders(
    null: StationaryHostModel, symbols: Floats, centre: int
) -> tuple[Floats, Floats]:
    """The sound round each usable border, and the amplitudes of the patterns on its two sides."""
    track, borders = null.track, null.block[0] * np.arange(1, null.n_blocks) + centre
    index: Array = np.add.outer(borders, np.arange(-_SEGMENT, _SEGMENT))
    usable = (index[:, 0] >= 0) & (index[:, -1] < len(track.samples))
    usable[usable] = ~track.masked[index[usable, _SEGMENT - _NEAR : _SEGMENT + _NEAR]].any(axis=1)
    amplitudes = null.gains[:, None] * np.c_[symbols, np.ones(len(symbols))]
    return track.samples[index[usable]], np.c_[amplitudes[:-1], amplitudes[1:]][usable]


def _smooth_spectrum(carriers: Floats) -> Floats:
    """The mean power of (K, d) carriers at the frequencies of a segment."""
    size = carriers.shape[1]
    power = gaussian_filter1d(np.mean(np.abs(fft.rfft(carriers)) ** 2, axis=0), max(size / 64, 1))
    return np.asarray(np.interp(fft.rfftfreq(2 * _SEGMENT), fft.rfftfreq(size), power / size))


def _log_density(rows: Floats, covariance: Floats) -> float:
    """Of independent centred Gaussian rows, up to a constant."""
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    standard = linalg.solve_triangular(factor, rows.T, lower=True, check_finite=False)
    return float(-np.sum(standard**2) / 2 - len(rows) * np.log(factor.diagonal()).sum())
