"""Recordings."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from markleak.limits import reading
from markleak.media.frame import Frame
from markleak.media.source import FileSource, Source

_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}


@dataclass(frozen=True, eq=False, kw_only=True)
class AudioSource(FileSource):
    subtype: str

    def frames(self) -> Iterator[Frame]:
        bits = _BITS.get(self.subtype)
        with reading(self.name, "audio"):
            samples, _ = soundfile.read(
                self.path, dtype="int32" if bits else "float32", always_2d=True
            )
        if bits is None:
            yield Frame(tuple(samples.T), "audio", None)
        else:
            half = 2 ** (bits - 1)
            yield Frame(tuple(samples.T >> (32 - bits)), "audio", (-half, half - 1))


def open_audio(path: Path, name: str) -> AudioSource:
    with reading(name, "audio"):
        info = soundfile.info(path)
    return AudioSource(
        name=name, path=path, medium="audio", rate=info.samplerate, subtype=info.subtype
    )


def write_audio(frame: Frame, path: Path, like: Source) -> None:
    samples, subtype = np.stack(frame.planes, axis=-1), "FLOAT"
    if frame.limits is not None:
        bits = frame.limits[1].bit_length() + 1
        samples, subtype = samples.astype(np.int32) << (32 - bits), f"PCM_{bits}"
    soundfile.write(path, samples, int(like.rate or 44100), subtype)
