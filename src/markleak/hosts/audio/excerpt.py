"""A stretch of a recording in all its channels, and the track of each place a mark can sit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from markleak.arrays import Array, Floats
from markleak.channels import directions, readings
from markleak.grid import Grid
from markleak.hosts.audio.prediction import Track, fit_whitening
from markleak.types import Gain

# More than this many equal samples in a row are digital silence.
_SILENT_RUN = 33
# Single precision resolves about this share of the peak.
_FLOAT_STEP = 3e-7
# A rough predictor is enough to weigh one channel against another.
_ORDER = 15


@dataclass(frozen=True, eq=False, kw_only=True)
class Excerpt:
    """Part of a recording.

    Attributes
    ----------
    samples, clipped, host
        Each (channels, time). `host` is there only in the known-host attack.
    step
        The distance between neighbouring sample values, or 0 in floating point.
    lossy
        Whether a codec has blurred it.
    file, start
        The number of its file, and where its first sample lies there.
    loudness
        Where it holds only a window of each block, each channel's `Track.loudness`.
    """

    samples: Floats
    clipped: Array
    step: float
    lossy: bool = False
    file: int = 0
    start: int = 0
    host: Floats | None = None
    loudness: Mapping[str, Mapping[Gain, Floats]] = field(default_factory=dict)

    @property
    def channels(self) -> int:
        return len(self.samples)

    def block_numbers(self, grid: Grid) -> range:
        """Which of its file's blocks lie wholly in this excerpt."""
        (block,), (offset,) = grid.block, grid.offset
        first = max(0, -((offset - self.start) // block))
        return range(first, max(first, (self.start + self.samples.shape[1] - offset) // block))

    def track(self, channel: str, *, predict: bool = True) -> Track:
        """The track of `channel`, less what the channels without the mark predict of it."""
        reading = readings("audio", self.channels, channel)[0]
        observed = reading @ self.samples
        clipped = self.clipped[reading > 0].any(axis=0)
        step = max(self.step, _FLOAT_STEP * float(np.abs(observed).max())) or 1.0
        floor, loudness = step**2 / 12, self.loudness.get(channel)
        if self.host is not None:
            host, never = reading @ self.host, np.zeros(len(observed), bool)
            return Track(observed - host, host, clipped, never, floor, self.start, True, loudness)
        silent = _constant_runs(observed) & ~clipped
        track = Track(
            observed, observed, clipped | silent, silent, floor, self.start, False, loudness
        )
        if self.channels == 1 or not predict:
            return track
        unmarked = self.samples - directions("audio", self.channels, channel).T * observed
        others = np.delete(unmarked, np.argmax(reading), axis=0)
        return replace(track, samples=observed - _prediction(track, others))


def join_blocks(tracks: Sequence[Track], grid: Grid) -> Track:
    """The whole blocks of all the tracks, end to end."""
    cuts = [track.whole_blocks(*grid.block, *grid.offset) for track in tracks]
    parts = list(zip(tracks, cuts, strict=True))
    masked = np.concatenate([track.masked[cut] for track, cut in parts])
    # No prediction may reach across a seam.
    seams = np.cumsum([cut.stop - cut.start for cut in cuts])[:-1]
    masked[seams[seams > 0] - 1] = True
    rules = tracks[0].loudness or ()
    loudness = {
        gain: np.concatenate([_loudness(track, gain, cut, grid.size) for track, cut in parts])
        for gain in rules
    }
    return replace(
        tracks[0],
        samples=np.concatenate([track.samples[cut] for track, cut in parts]),
        observed=np.concatenate([track.observed[cut] for track, cut in parts]),
        masked=masked,
        silent=np.concatenate([track.silent[cut] for track, cut in parts]),
        floor=max(track.floor for track in tracks),
        start=0,
        loudness=loudness or None,
    )


def _loudness(track: Track, gain: Gain, cut: slice, block: int) -> Floats:
    """For each block of the cut, that of the window in which its middle lies."""
    assert track.loudness is not None
    middles = np.arange(cut.start + block // 2, cut.stop, block)
    return np.take(track.loudness[gain], middles // block)


def _constant_runs(samples: Floats) -> Array:
    """Which samples lie in a long run of equal ones."""
    as_the_next = np.append(samples[1:] == samples[:-1], False).view(np.uint8)
    centres = minimum_filter1d(as_the_next, _SILENT_RUN, mode="nearest")
    but_the_last = maximum_filter1d(centres, _SILENT_RUN).astype(bool)
    return np.asarray(but_the_last | np.roll(but_the_last, 1))


def _prediction(track: Track, others: Floats) -> Floats:
    """The mix of `others` nearest the track, judged where the track is quiet and a mark shows."""
    whitening = fit_whitening(track, _ORDER)
    whitened = np.array([whitening.apply(other) for other in others])
    mix = np.linalg.lstsq(whitened @ whitened.T, whitened @ whitening.residuals, rcond=1e-10)[0]
    return np.asarray(mix @ others)
