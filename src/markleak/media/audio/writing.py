"""A recording to a file, in its own sample type wherever the format has it."""

import os
import warnings
from contextlib import suppress

import numpy as np
import soundfile

from markleak.arrays import Array
from markleak.errors import InputError, MarkleakWarning
from markleak.media.audio import PCM_BITS, AudioSource, open_audio
from markleak.media.frame import Frame
from markleak.media.loss import warn_of_loss
from markleak.media.ndarrays import stacked
from markleak.media.source import Destination, Source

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
    if to.suffix not in _FORMATS:
        raise to.wrong_suffix("audio", _FORMATS)
    host = like if isinstance(like, AudioSource) else None
    subtype = _subtype(frame, _FORMATS[to.suffix], to, host)
    if like.rate is None:
        note = f"{like.name} has no sample rate, so {to.name} states {_RATE_OF_ARRAYS} Hz"
        warnings.warn(note, MarkleakWarning, stacklevel=2)
    try:
        with _created(frame, subtype, int(like.rate or _RATE_OF_ARRAYS), to, host) as sound:
            for start in range(0, len(frame.planes[0]), _FRAMES_AT_ONCE):
                part = [plane[start : start + _FRAMES_AT_ONCE] for plane in frame.planes]
                sound.write(_scaled(np.stack(part, axis=-1), frame, subtype))
        # libsndfile lets some failed writes pass, so the file is read back.
        (stored,) = open_audio(to.path, to.name).frames()
    except (soundfile.LibsndfileError, AssertionError, InputError) as error:
        raise OSError(_WRITE_FAILED) from error
    if len(stored.planes[0]) < len(frame.planes[0]):
        raise OSError(_WRITE_FAILED)

    if subtype in _LOSSY or (frame.limits is None and subtype in PCM_BITS):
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
    format, channels = _FORMATS[to.suffix], len(frame.planes)
    if format == "WAV" and channels * frame.planes[0].nbytes > _LARGEST_WAV:
        format = "RF64"
    elif format == "WAV" and host and host.format == "WAVEX":
        format = "WAVEX"
    best = {"compression_level": 0.0} if format in ("OGG", "MP3") else {}
    try:
        descriptor = os.open(to.path, os.O_RDWR | getattr(os, "O_BINARY", 0))
        sound = soundfile.SoundFile(descriptor, "w", rate, channels, subtype, None, format, **best)
    except soundfile.LibsndfileError as error:
        if error.code == _SYSTEM_ERROR:
            raise
        raise to.refusal(
            f"{_LOSSY.get(subtype, format)} cannot hold {channels}-channel sound at {rate} Hz: "
            "save as .wav"
        ) from error
    for tag, text in host.tags.items() if host else ():
        with suppress(soundfile.LibsndfileError):  # Not every format has every tag.
            setattr(sound, tag, text)
    return sound


def _subtype(frame: Frame, format: str, to: Destination, host: AudioSource | None) -> str:
    own = host.subtype if host else ""
    if format == "MP3":
        return "MPEG_LAYER_III"
    if format == "OGG":
        return "OPUS" if to.suffix == ".opus" or own == "OPUS" else "VORBIS"
    if frame.limits is not None:
        levels = frame.limits[1] - frame.limits[0] + 1
        wanted = [subtype for subtype, bits in PCM_BITS.items() if 2**bits == levels]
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
    """Samples on libsndfile's scales: all of int32 for PCM, and ±1 for the rest."""
    centre, half_range = _centre_and_half_range(frame)
    unit: Array = (samples.astype(np.float64) - centre) / half_range
    if bits := PCM_BITS.get(subtype):
        half = 2 ** (bits - 1)
        return np.asarray(np.rint(unit * half).clip(-half, half - 1), np.int32) << (32 - bits)
    return unit.clip(-1, 1) if subtype in ("ULAW", "ALAW") else unit
