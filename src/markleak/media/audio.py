"""Audio files, read and written through libsndfile in their own sample type."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import soundfile

from markleak.arrays import Array
from markleak.errors import InputError, warn
from markleak.limits import check_audio_samples, reading
from markleak.media.frame import Frame
from markleak.media.integrity import check_audio
from markleak.media.ndarrays import check_finite, stacked
from markleak.media.source import Destination, FileSource, Source, warn_of_loss

_PCM_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}

_UNKNOWN_LENGTH = 2**63 - 1
_SAMPLES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False, kw_only=True)
class AudioSource(FileSource):
    """An audio file, with soundfile's `format` and `subtype`, and `tags` such as the title."""

    format: str
    subtype: str
    tags: dict[str, str]

    def frames(self) -> Iterator[Frame]:
        bits = _PCM_BITS.get(self.subtype)
        dtype = "float64" if self.subtype == "DOUBLE" else "float32"
        if bits:
            dtype = "int16" if bits <= 16 else "int32"
        with _opened(self.path, self.name) as audio:
            samples = _read_all(audio, dtype, self.name)
        limits = None
        if bits:
            samples >>= 8 * samples.itemsize - bits  # libsndfile fills the type's whole range.
            limits = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        else:
            check_finite(samples, self.name)
        yield Frame(tuple(samples.T), "audio", limits)


def open_audio(path: Path, name: str) -> AudioSource:
    """Recognise an audio file from its header."""
    with _opened(path, name) as audio:
        return AudioSource(
            name=name,
            path=path,
            medium="audio",
            rate=audio.samplerate,
            lossy=audio.subtype not in (*_PCM_BITS, "FLOAT", "DOUBLE"),
            lossless_suffix=".wav",
            format=audio.format,
            subtype=audio.subtype,
            tags=audio.copy_metadata(),
        )


class _SequentialFile(soundfile.SoundFile):  # type: ignore[misc]
    """A file that is never sought, since that garbles MP3 and fails on FLAC of unknown length."""

    def seekable(self) -> bool:
        return False


@contextmanager
def _opened(path: Path, name: str) -> Iterator[soundfile.SoundFile]:
    with reading(name, "audio"), ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        descriptor = file.fileno()
        if mended := check_audio(descriptor, name):
            copy = stack.enter_context(TemporaryFile())
            copy.write(mended)
            copy.seek(0)
            descriptor = copy.fileno()
        try:
            # Given a name, soundfile heeds its extension; given a Python file, it swallows Ctrl-C.
            with _SequentialFile(os.dup(descriptor)) as audio:
                if audio.frames != _UNKNOWN_LENGTH:
                    check_audio_samples(name, audio.frames * audio.channels)
                yield audio
        except soundfile.LibsndfileError as error:
            raise ValueError(error.error_string) from error


def _read_all(audio: soundfile.SoundFile, dtype: str, name: str) -> Array:
    """Decode the whole file as (samples, channels)."""
    samples: Array
    if audio.frames == _UNKNOWN_LENGTH:
        parts = [np.empty((0, audio.channels), dtype)]
        while len(part := audio.read(_SAMPLES_AT_ONCE // audio.channels, dtype, always_2d=True)):
            parts.append(part)
            check_audio_samples(name, sum(each.size for each in parts))
        samples = np.concatenate(parts)
    else:
        samples = audio.read(audio.frames, dtype, always_2d=True)
        # An MP3's length may be an estimate, and its frames have been counted already.
        if len(samples) < audio.frames and not audio.subtype.startswith("MPEG"):
            raise EOFError(f"{len(samples):,} of {audio.frames:,} samples are there")
    if not len(samples):
        raise InputError(f"{name} holds no samples: copy or export it again")
    return samples


# Writing.

_FORMATS = {
    ".wav": "WAV",
    ".flac": "FLAC",
    ".aiff": "AIFF",
    ".aif": "AIFF",
    ".ogg": "OGG",
    ".opus": "OGG",
    ".mp3": "MP3",
}
_LOSSY = {
    "VORBIS": "Vorbis",
    "OPUS": "Opus",
    "MPEG_LAYER_III": "MP3",
    "ULAW": "μ-law",
    "ALAW": "A-law",
}
_SYSTEM_ERROR = 2
_WRITE_FAILED = "the sound could not be written whole"
_RATE_OF_ARRAYS = 44100
_LARGEST_WAV = 2**32 - 2**16
# The Vorbis encoder puts what it is given on the stack.
_FRAMES_AT_ONCE = 2**14


def write_audio(frame: Frame, to: Destination, like: Source) -> None:
    """Write a frame in the format that the suffix names, and warn with any loss."""
    if to.suffix not in _FORMATS:
        raise to.wrong_suffix("audio", _FORMATS)
    host = like if isinstance(like, AudioSource) else None
    subtype = _subtype(frame, _FORMATS[to.suffix], to, host)
    if like.rate is None:
        note = f"{like.name} has no sample rate, so {to.name} states {_RATE_OF_ARRAYS} Hz"
        warn(note)
    try:
        with _created(frame, subtype, int(like.rate or _RATE_OF_ARRAYS), to, host) as audio:
            for start in range(0, len(frame.planes[0]), _FRAMES_AT_ONCE):
                part = [plane[start : start + _FRAMES_AT_ONCE] for plane in frame.planes]
                audio.write(_scaled(np.stack(part, axis=-1), frame, subtype))
        # libsndfile lets some failed writes pass, so the file is read back.
        (stored,) = open_audio(to.path, to.name).frames()
    except (soundfile.LibsndfileError, AssertionError, InputError) as error:
        raise OSError(_WRITE_FAILED) from error
    if len(stored.planes[0]) < len(frame.planes[0]):
        raise OSError(_WRITE_FAILED)

    if subtype in _LOSSY or (frame.limits is None and subtype in _PCM_BITS):
        centre, half_range = _centre_and_half_range(frame)
        scale = half_range / _centre_and_half_range(stored)[1]
        given = stacked(frame)
        codec = _LOSSY.get(subtype, "24-bit integers")
        lossless = ".flac" if subtype in ("ULAW", "ALAW") else ".wav"
        warn_of_loss(
            to.name, codec, given, stacked(stored)[: len(given)] * scale + centre, lossless
        )


def _created(
    frame: Frame, subtype: str, rate: int, to: Destination, host: AudioSource | None
) -> soundfile.SoundFile:
    """Open the destination for writing, with the host's tags."""
    format, channels = _FORMATS[to.suffix], len(frame.planes)
    if format == "WAV" and channels * frame.planes[0].nbytes > _LARGEST_WAV:
        format = "RF64"
    elif format == "WAV" and host and host.format == "WAVEX":
        format = "WAVEX"
    best = {"compression_level": 0.0} if format in ("OGG", "MP3") else {}
    try:
        descriptor = os.open(to.path, os.O_RDWR | getattr(os, "O_BINARY", 0))
        audio = soundfile.SoundFile(descriptor, "w", rate, channels, subtype, None, format, **best)
    except soundfile.LibsndfileError as error:
        if error.code == _SYSTEM_ERROR:
            raise
        raise to.refusal(
            f"{_LOSSY.get(subtype, format)} cannot hold {channels}-channel sound at {rate} Hz: "
            "save as .wav"
        ) from error
    for tag, text in host.tags.items() if host else ():
        with suppress(soundfile.LibsndfileError):  # Not every format has every tag.
            setattr(audio, tag, text)
    return audio


def _subtype(frame: Frame, format: str, to: Destination, host: AudioSource | None) -> str:
    """Choose the sample type of `format` that loses least, or refuse the frame."""
    own = host.subtype if host else ""
    if format == "MP3":
        return "MPEG_LAYER_III"
    if format == "OGG":
        return "OPUS" if to.suffix == ".opus" or own == "OPUS" else "VORBIS"
    if frame.limits is not None:
        levels = frame.limits[1] - frame.limits[0] + 1
        wanted = [subtype for subtype, bits in _PCM_BITS.items() if 2**bits == levels]
    elif format == "FLAC":
        wanted = ["PCM_24"] if host and host.lossy else []  # A lossy host has no depth to keep.
    elif own in ("ULAW", "ALAW"):
        wanted = [own]
    else:
        wanted = ["DOUBLE" if frame.planes[0].itemsize > 4 else "FLOAT"]
    for subtype in wanted:
        if soundfile.check_format(format, subtype):
            return subtype
    better = ".npy" if format == "WAV" else ".wav"
    raise to.refusal(
        f"{format} cannot hold these {frame.planes[0].dtype} samples: save as {better}"
    )


def _centre_and_half_range(frame: Frame) -> tuple[float, float]:
    if frame.limits is None:
        return 0.0, 1.0
    low, high = frame.limits
    return (low + high + 1) / 2, (high - low + 1) / 2


def _scaled(samples: Array, frame: Frame, subtype: str) -> Array:
    """Put samples on libsndfile's scales: all of int32 for PCM, and ±1 for the rest."""
    centre, half_range = _centre_and_half_range(frame)
    unit: Array = (samples.astype(np.float64) - centre) / half_range
    if bits := _PCM_BITS.get(subtype):
        half = 2 ** (bits - 1)
        return np.asarray(np.rint(unit * half).clip(-half, half - 1), np.int32) << (32 - bits)
    return unit.clip(-1, 1) if subtype in ("ULAW", "ALAW") else unit
