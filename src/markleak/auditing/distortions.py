"""What a marked file may suffer before the attacker or the key holder sees it."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import numpy as np

from markleak.auditing.hosts import markable_colours
from markleak.errors import MarkleakWarning
from markleak.media import Frame, Source, degrade, open_source, write_frames
from markleak.media.strips import full_scale_of

UNDISTORTED = "none"


@dataclass(frozen=True)
class Distortion:
    """Compression or added noise.

    `level` is the JPEG quality, or how many decibels the noise lies below the signal.
    """

    kind: Literal["JPEG", "Vorbis", "noise"]
    level: int = 0

    @property
    def name(self) -> str:
        names = {"JPEG": f"JPEG {self.level}", "noise": f"noise {self.level} dB"}
        return names.get(self.kind, self.kind)

    def apply(self, frames: Iterator[Frame], like: Source, seed: int) -> Iterator[Frame]:
        """Distort the frames of the file `like`. The seed draws the noise."""
        random = np.random.default_rng([seed, *b"noise"])
        for frame in frames:
            if self.kind == "JPEG":
                yield degrade.jpeg(frame, self.level)
            elif self.kind == "Vorbis":
                yield _through_vorbis(frame, like)
            else:
                variance = np.mean([each.var(dtype=np.float64) for each in markable_colours(frame)])
                yield degrade.noise(frame, np.sqrt(variance) * 10 ** (-self.level / 20), random)


def distortions_for(sources: Sequence[Source]) -> tuple[Distortion, ...]:
    """The distortions that suit these files' medium."""
    noises = (Distortion("noise", 30), Distortion("noise", 20))
    if sources[0].medium != "audio":
        return (Distortion("JPEG", 90), Distortion("JPEG", 75), *noises)
    # A codec needs the sample rate, which an array lacks.
    return (Distortion("Vorbis"), *noises) if all(each.rate for each in sources) else noises


def _through_vorbis(frame: Frame, like: Source) -> Frame:
    with TemporaryDirectory(prefix="markleak-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", MarkleakWarning)
        path = Path(folder, "compressed.ogg")
        write_frames([frame], path, like)
        decoded = next(open_source(path).frames())
    unit = (full_scale_of(frame) or 2.0) / (decoded.full_scale or 2.0)
    return replace(frame, planes=tuple(frame.fitted(unit * plane) for plane in decoded.planes))
