"""A recording to a file, in its own sample type wherever the format has it."""

import warnings
from contextlib import suppress
from io import BytesIO

import numpy as np
import soundfile

from markleak.arrays import Array
from markleak.errors import MarkleakWarning
from markleak.media.audio import PCM_BITS, AudioSource
from markleak.media.frame import Frame
from markleak.media.loss import warn_of_loss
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
_RATE_OF_ARRAYS = 44100
_LARGEST_WAV = 2**32 - 2**16
# The Vorbis encoder puts what it is given on the stack.
_FRAMES_AT_ONCE = 2**14


def write_audio(frame: Frame, to: Destination, like: Source) -> None:
    if to.suffix not in _FORMATS:
        raise to.wrong_suffix("audio", _FORMATS)
    format = _FORMATS[to.suffix]
    host = like if isinstance(like, AudioSource) else None
    subtype = _subtype(frame, format, to, host)
    samples = np.stack(frame.planes, axis=-1)
    if format == "WAV" and samples.nbytes > _LARGEST_WAV:
        format = "RF64"
    elif format == "WAV" and host and host.format == "WAVEX":
        format = "WAVEX"
    if like.rate is None:
        note = f"{like.name} has no sample rate, so {to.name} states {_RATE_OF_ARRAYS} Hz"
        warnings.warn(note, MarkleakWarning, stacklevel=2)
    rate, channels = int(like.rate or _RATE_OF_ARRAYS), len(frame.planes)

    # In memory first, because libsndfile hides the reason for a failed write.
    encoded = BytesIO()
    best = {"compression_level": 0.0} if format in ("OGG", "MP3") else {}
    try:
        with soundfile.SoundFile(
            encoded, "w", rate, channels, subtype, None, format, **best
        ) as sound:
            for tag, text in host.tags.items() if host else ():
                with suppress(soundfile.LibsndfileError):  # Not every format has every tag.
                    setattr(sound, tag, text)
            for start in range(0, len(samples), _FRAMES_AT_ONCE):
                sound.write(_scaled(samples[start : start + _FRAMES_AT_ONCE], frame, subtype))
    except soundfile.LibsndfileError as error:
        raise to.refusal(
            f"{_LOSSY.get(subtype, format)} cannot hold {channels}-channel sound at {rate} Hz: "
            "save as .wav"
        ) from error
    to.path.write_bytes(encoded.getbuffer())

    if subtype in _LOSSY or (frame.limits is None and subtype in PCM_BITS):
        encoded.seek(0)
        stored = np.zeros(samples.shape, np.float32)
        soundfile.read(encoded, out=stored)
        centre, half_range = _centre_and_half_range(frame)
        codec = _LOSSY.get(subtype, "24-bit integers")
        lossless = ".flac" if subtype in ("ULAW", "ALAW") else ".wav"
        warn_of_loss(to.name, codec, samples, stored * half_range + centre, lossless)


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
