"""The marked and compressed files on which calibration is measured."""

from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from zlib import crc32

import numpy as np
from scipy import ndimage

from markleak.arrays import Array
from markleak.benchmarks.cases import as_grey, save_image
from markleak.benchmarks.catalogue import CalibrationCase
from markleak.benchmarks.supply import read_recording
from markleak.errors import InputError
from markleak.marking.embedding import EmbedOptions, mark_array, mark_frames
from markleak.media import Frame, Source, open_source, write_frames
from markleak.media.degrade import write_h264
from markleak.media.ndarrays import open_array
from markleak.secret import Secret
from markleak.types import Scheme

# Each trial is kept small, so that there can be many.
_SIDE, _LEAST_SIDE, _FRAMES, _SECONDS = 256, 160, 4, 3
# In pixels a frame. A codec copies a still scene's mark from frame to frame, and erases a pan's.
_PANS = (0, 1, 3)


@dataclass(frozen=True, eq=False)
class CalibrationHost:
    """The middle of a picture or of a video's first frames, or the start of a recording.

    `frames` are 8-bit grey, or one run of 16-bit sound at `rate`. `colour` is 8-bit RGB.
    """

    name: str
    frames: list[Array]
    colour: Array | None = None
    rate: int = 0

    @classmethod
    def read(cls, source: Source) -> "CalibrationHost":
        if source.medium == "audio":
            sound = read_recording(source)
            return cls(source.name, [sound.samples[0][: _SECONDS * sound.rate]], rate=sound.rate)
        frames = list(islice(source.frames(), _FRAMES if source.medium == "video" else 1))
        if min(frames[0].planes[0].shape) < _LEAST_SIDE:
            raise InputError(f"{source.name} is under {_LEAST_SIDE} pixels on a side")
        colour = None
        if frames[0].layout == "rgb" and frames[0].bit_depth == 8:
            colour = np.stack([_middle(plane) for plane in frames[0].planes], axis=-1)
        return cls(source.name, [_middle(as_grey(frame)) for frame in frames], colour)

    @property
    def digest(self) -> int:
        return crc32(self.frames[0].tobytes())

    def suits(self, case: CalibrationCase) -> bool:
        has_colour = self.colour is not None and np.ptp(self.colour, axis=-1).any()
        return bool(self.rate) == (case.host == "sound") and (case.host != "colour" or has_colour)

    def marked(self, case: CalibrationCase, seed: int, folder: Path) -> tuple[Source, Secret]:
        """A file under the case's mark and codec, which lasts until the next, and its secret."""
        rng = np.random.default_rng([self.digest, seed])
        scheme: Scheme = "on-off" if rng.random() < 0.5 else "antipodal"
        options = EmbedOptions(case.dwr, case.block, scheme, gain=case.gain, rng=rng)
        if case.host == "video":
            write_h264(self._clip(int(rng.choice(_PANS))), path := folder / "clip.mp4", crf=0)
            frames, secret = mark_frames(open_source(path), options)
            write_h264(frames, path, case.quality or 0)
            return open_source(path), secret
        host = self.frames[0]
        if case.host == "float" or (case.host == "sound" and not case.mp3):
            # A key in whole numbers is often found exactly, which would say nothing of intervals.
            host = host / np.iinfo(host.dtype).max
        if case.host == "colour" and self.colour is not None:
            host, options = self.colour, replace(options, channel="cb")
        if case.blur is not None:
            key = ndimage.gaussian_filter(rng.standard_normal((case.block,) * 2), case.blur)
            key *= host.std() / key.std() / 10 ** (case.dwr / 20)
            options = EmbedOptions(scheme="constant", key=key)
        samples, secret = mark_array(open_array(host, self.name), options)
        if not self.rate:
            return open_source(save_image(samples, folder / "marked", case.quality)), secret
        sound = replace(open_array(samples, self.name), rate=self.rate)
        if not case.mp3:
            return sound, secret
        write_frames(sound.frames(), path := folder / "marked.mp3", sound, force=True)
        return open_source(path), secret

    def _clip(self, pan: int) -> list[Frame]:
        """The video's own frames, or a pan across the picture, in whole macroblocks of grey."""
        greys = self.frames
        if len(greys) == 1:
            greys = [greys[0][:, pan * number :] for number in range(_FRAMES)]
        height, width = (side // 16 * 16 for side in greys[-1].shape)
        chroma = np.full((height // 2, width // 2), 128, np.uint8)
        return [Frame((grey[:height, :width], chroma, chroma), "yuv", (0, 255)) for grey in greys]


def _middle(picture: Array) -> Array:
    """Cut along a codec's blocks, so that a host that was once compressed keeps its grid."""
    top, left = (max(0, length - _SIDE) // 32 * 16 for length in picture.shape)
    return picture[top : top + _SIDE, left : left + _SIDE].copy()
