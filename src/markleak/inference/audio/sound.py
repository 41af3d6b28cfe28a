"""A stretch of a recording in all its channels, and the track of each place a mark can sit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from markleak.arrays import Array, Bits, Floats
from markleak.channels import directions, readings
from markleak.inference.audio.host import fit_host
from markleak.inference.audio.track import Track, join_blocks

# This many equal samples in a row are digital silence.
_SILENT_RUN = 33
# Single precision resolves about this share of the peak.
_FLOAT_STEP = 3e-7
# A rough host model is enough to weigh one channel against another.
_ORDER = 15


@dataclass(frozen=True)
class Place:
    """Where a mark sits: its channel, its block's length, and the start of the first block."""

    channel: str
    block: int
    offset: int


@dataclass(frozen=True, eq=False)
class Message:
    """The known bits of a whole collection, and the lengths of the files before this one."""

    bits: Bits
    earlier_lengths: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Sound:
    """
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
    """

    samples: Floats
    clipped: Array
    step: float
    lossy: bool = False
    file: int = 0
    start: int = 0
    host: Floats | None = None
    message: Message | None = None

    @property
    def channels(self) -> int:
        return len(self.samples)

    def block_numbers(self, place: Place) -> range:
        """Which of its file's blocks lie wholly in this sound."""
        first = max(0, -((place.offset - self.start) // place.block))
        stop = (self.start + self.samples.shape[1] - place.offset) // place.block
        return range(first, max(first, stop))

    def known_bits(self, place: Place) -> Floats:
        """The given bit of each whole block, or NaN."""
        numbers = self.block_numbers(place)
        bits = np.full(len(numbers), np.nan)
        if self.message is not None:
            earlier = np.maximum(self.message.earlier_lengths - place.offset, 0) // place.block
            given = self.message.bits[earlier.sum() + numbers.start :][: len(bits)]
            bits[: len(given)] = given
        return bits

    def track(self, channel: str, *, predict: bool = True) -> Track:
        """The track of `channel`, less what the channels without the mark predict of it."""
        reading = readings("audio", self.channels, channel)[0]
        heard = reading @ self.samples
        clipped = self.clipped[reading > 0].any(axis=0)
        step = max(self.step, _FLOAT_STEP * float(np.abs(heard).max())) or 1.0
        floor = step**2 / 12
        if self.host is not None:
            host, never = reading @ self.host, np.zeros(len(heard), bool)
            return Track(heard - host, host, clipped, never, floor, self.start, host_known=True)
        silent = _constant_runs(heard) & ~clipped
        track = Track(heard, heard, clipped | silent, silent, floor, self.start)
        if self.channels == 1 or not predict:
            return track
        unmarked = self.samples - directions("audio", self.channels, channel).T * heard
        others = np.delete(unmarked, np.argmax(reading), axis=0)
        return replace(track, samples=heard - _prediction(track, others))


def lay_out(
    sounds: Sequence[Sound], place: Place, tracks: Sequence[Track] | None = None
) -> tuple[Track, Floats]:
    """The whole blocks end to end, and their known bits. `tracks` saves making them again."""
    tracks = tracks or [sound.track(place.channel) for sound in sounds]
    known = np.concatenate([sound.known_bits(place) for sound in sounds])
    return join_blocks(tracks, place.block, place.offset), known


def _constant_runs(samples: Floats) -> Array:
    still = np.append(samples[1:] == samples[:-1], False).view(np.uint8)
    centres = minimum_filter1d(still, _SILENT_RUN, mode="nearest")
    return np.asarray(maximum_filter1d(centres, _SILENT_RUN + 2), bool)


def _prediction(track: Track, others: Floats) -> Floats:
    """The mix of `others` nearest the track, judged where the track is quiet and a mark shows."""
    host = fit_host(track, _ORDER)
    whitened = np.array([host.whiten(other) for other in others])
    mix = np.linalg.lstsq(whitened @ whitened.T, whitened @ host.errors, rcond=1e-10)[0]
    return np.asarray(mix @ others)
