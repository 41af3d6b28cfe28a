"""One channel of a file as log magnitudes: a picture's whole spectrum, or sound's spectrogram."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.auditing.parts import SampleFormat
from markleak.channels import channel_names, directions, readings
from markleak.grid import Shape
from markleak.hosts.audio.stft import istft, sine_window, stft
from markleak.hosts.spectrum.bins import local_variance, without_envelope
from markleak.hosts.spectrum.model import LOG_VARIANCE

_SOUND_FRAMES = (256, 1024, 4096)


@dataclass(frozen=True, eq=False)
class Spectrogram:
    """Its planes are (rows or frames, bins). `frame` is a picture's shape, or a frame's length."""

    format: SampleFormat
    channel: str
    frame: Shape

    @property
    def centres(self) -> Array:
        """The sample in the middle of each frame of sound."""
        (length,), hop = self.format.shape, self.frame[0] // 2
        return np.arange(0, length + hop, hop).clip(max=length - 1)

    def fine_structure(self, samples: Array) -> Floats:
        """The log magnitudes, less their smooth envelope."""
        logs = np.log(np.abs(self._bins(samples)) + self.format.step / 4).astype(np.float32)
        fine = without_envelope(logs if self.format.rate else logs[None], self.frame)
        # The bins in which the host all but vanishes would outweigh the rest.
        return np.asarray(fine.reshape(logs.shape).clip(min=-2))

    def evidence(self, samples: Array) -> Floats:
        """The fine structure, which counts for less where a voice or a note ripples by itself."""
        fine = self.fine_structure(samples)
        return np.asarray(fine * np.minimum(1, LOG_VARIANCE / (local_variance(fine) + 1e-9)) ** 2)

    def log_gains(self, host: Array, marked: Array) -> Floats:
        """What a mark adds to the fine structure."""
        return self.fine_structure(marked) - self.fine_structure(host)

    def change(self, log_gains: Floats, samples: Array) -> Floats:
        """What these gains would add to a file, with its phases kept."""
        format, bins = self.format, self._bins(samples) * np.expm1(log_gains.clip(-2, 2))
        if format.rate:
            plane = istft(bins, self._window, *format.shape)
        else:
            plane = fft.irfft2(bins, format.shape, norm="ortho")
        direction = directions(format.layout, format.channels, self.channel)[0]
        return np.asarray(plane[..., None] * direction)

    def _bins(self, samples: Array) -> Array:
        format = self.format
        plane = format.real(samples) @ readings(format.layout, format.channels, self.channel)[0]
        plane -= plane.mean()
        bins = stft(plane, self._window) if format.rate else fft.rfft2(plane, norm="ortho")
        return np.asarray(bins)

    @cached_property
    def _window(self) -> Floats:
        hann = sine_window(*self.frame) ** 2
        return hann / float(np.linalg.norm(hann))


def spectrograms(format: SampleFormat, channel: str) -> list[Spectrogram]:
    """Those worth trying for a mark in this channel. One in every colour is sought in the luma."""
    channel = channel_names(format.layout, format.channels)[0] if channel == "rgb" else channel
    if format.rate is None:
        return [Spectrogram(format, channel, format.shape)]
    lengths = {min(each, format.shape[0] // 2 * 2) for each in _SOUND_FRAMES}
    return [Spectrogram(format, channel, (length,)) for length in sorted(lengths)]
