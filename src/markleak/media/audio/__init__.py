"""Recordings, through libsndfile."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import soundfile

from markleak.arrays import Array
from markleak.errors import InputError
from markleak.limits import check_audio_samples, reading
from markleak.media.audio.containers import checked
from markleak.media.frame import Frame
from markleak.media.ndarrays import check_finite
from markleak.media.source import FileSource

PCM_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}

_UNKNOWN_LENGTH = 2**63 - 1
_SAMPLES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False, kw_only=True)
class AudioSource(FileSource):
    """`format` and `subtype` are soundfile's names, and `tags` the title, artist and so on."""

    format: str
    subtype: str
    tags: dict[str, str]

    def frames(self) -> Iterator[Frame]:
        bits = PCM_BITS.get(self.subtype)
        dtype = "float64" if self.subtype == "DOUBLE" else "float32"
        if bits:
            dtype = "int16" if bits <= 16 else "int32"
        with _opened(self.path, self.name) as sound:
            samples = _read_all(sound, dtype, self.name)
        limits = None
        if bits:
            samples >>= 8 * samples.itemsize - bits  # libsndfile fills the type's whole range.
            limits = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        else:
            check_finite(samples, self.name)
        yield Frame(tuple(samples.T), "audio", limits)


def open_audio(path: Path, name: str) -> AudioSource:
    with _opened(path, name) as sound:
        return AudioSource(
            name=name,
            path=path,
            medium="audio",
            rate=sound.samplerate,
            lossy=sound.subtype not in (*PCM_BITS, "FLOAT", "DOUBLE"),
            lossless_suffix=".wav",
            format=sound.format,
            subtype=sound.subtype,
            tags=sound.copy_metadata(),
        )


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after each read, which garbles MP3 and fails on FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


@contextmanager
def _opened(path: Path, name: str) -> Iterator[soundfile.SoundFile]:
    with reading(name, "audio"), ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        descriptor = file.fileno()
        if mended := checked(descriptor, name):
            copy = stack.enter_context(TemporaryFile())
            copy.write(mended)
            copy.seek(0)
            descriptor = copy.fileno()
        try:
            # Given a name, soundfile heeds its extension; given a Python file, it swallows Ctrl-C.
            with _Sequential(os.dup(descriptor)) as sound:
                if sound.frames != _UNKNOWN_LENGTH:
                    check_audio_samples(name, sound.frames * sound.channels)
                yield sound
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string) from error


def _read_all(sound: soundfile.SoundFile, dtype: str, name: str) -> Array:
    samples: Array
    if sound.frames == _UNKNOWN_LENGTH:
        parts = [np.empty((0, sound.channels), dtype)]
        while len(part := sound.read(_SAMPLES_AT_ONCE // sound.channels, dtype, always_2d=True)):
            parts.append(part)
            check_audio_samples(name, sum(each.size for each in parts))
        samples = np.concatenate(parts)
    else:
        samples = sound.read(sound.frames, dtype, always_2d=True)
        # An MP3's length may be an estimate, and its frames have been counted already.
        if len(samples) < sound.frames and not sound.subtype.startswith("MPEG"):
            raise EOFError(f"{len(samples):,} of {sound.frames:,} samples are there")
    if not len(samples):
        raise InputError(f"{name} holds no samples: copy or export it again")
    return samples
