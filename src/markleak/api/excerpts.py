"""Recordings cut into the bounded stretches that the audio model takes."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from markleak.arrays import Array
from markleak.errors import InputError
from markleak.inference.audio.sound import Message, Place, Sound
from markleak.media import Frame, Source

_PILOT_SAMPLES = 5 * 2**19
_PIECE_SAMPLES = 2**19


@dataclass(frozen=True, eq=False)
class Recording:
    """A marked source, with its host and its bits where they are known."""

    number: int
    source: Source
    host: Source | None = None
    message: Message | None = None


@dataclass(frozen=True)
class Facts:
    """What one decoding tells of a recording. Equal digests mean equal samples."""

    length: int
    channels: int
    full_scale: float | None
    digest: bytes


def _pilot_size(channels: int) -> int:
    """The most samples in each channel that the search looks at: 30 s of 44.1 kHz stereo."""
    return _PILOT_SAMPLES // max(2, channels)


def facts_of(frame: Frame) -> Facts:
    digest = hashlib.blake2b()
    for plane in frame.planes:
        for start in range(0, len(plane), _PIECE_SAMPLES):
            # At one scale, so that a copy at another depth is a duplicate too.
            piece = plane[start : start + _PIECE_SAMPLES] / _unit(frame.full_scale)
            digest.update(piece.astype(np.float64).tobytes())
    return Facts(len(frame.planes[0]), len(frame.planes), frame.full_scale, digest.digest())


def read_pilot(recordings: Sequence[Recording], full_scale: float | None) -> list[Sound]:
    """The first sound of the collection, up to the pilot's size, less any silent lead-in."""
    sounds: list[Sound] = []
    room = 1.0
    for recording in recordings:
        decoded = _Decoded(recording, full_scale)
        size = _pilot_size(len(decoded.frame.planes))
        length = min(decoded.length, int(room * size))
        start = min(decoded.first_sound(), decoded.length - length)
        sounds.append(decoded.sound(start, start + length))
        room -= length / size
        if room < 0.02:
            break
    return sounds


def read_pieces(
    recording: Recording, full_scale: float | None, place: Place, runs: Sequence[range]
) -> Iterator[Sound]:
    """The given runs of a recording's blocks, in pieces of bounded size."""
    decoded = _Decoded(recording, full_scale)
    most = max(1, _PIECE_SAMPLES // place.block // max(1, len(decoded.frame.planes) // 2))
    for run in runs:
        edges = np.linspace(run.start, run.stop, 1 - (-len(run) // most)).round().astype(int)
        for start, stop in pairwise(place.offset + place.block * edges):
            yield decoded.sound(int(start), int(stop))


def _unit(full_scale: float | None) -> float:
    """The sample value that stands for 1.0 in floating point."""
    return 1.0 if full_scale is None else (full_scale + 1) / 2


class _Decoded:
    """One recording in memory, handed out in the units that go with `full_scale`."""

    def __init__(self, recording: Recording, full_scale: float | None) -> None:
        self.recording, self.unit = recording, _unit(full_scale)
        self.frame = next(recording.source.frames())
        self.length = len(self.frame.planes[0])
        self.host = None if recording.host is None else next(recording.host.frames())
        if recording.host is not None and self.host is not None:
            found, wanted = ((len(f.planes[0]), len(f.planes)) for f in (self.host, self.frame))
            if found != wanted:
                raise InputError(
                    f"{recording.host.name} has {found[0]:,} samples in {found[1]} channel(s), but "
                    f"{recording.source.name} has {wanted[0]:,} in {wanted[1]}: give its own host"
                )

    def first_sound(self) -> int:
        changes = (plane != plane[0] for plane in self.frame.planes)
        return min((int(np.argmax(change)) for change in changes if change.any()), default=0)

    def sound(self, start: int, stop: int) -> Sound:
        stored = _stack(self.frame, start, stop)
        factor, limits = self.unit / _unit(self.frame.full_scale), self.frame.limits
        low, high = limits or (-1.0, 1.0)
        host = None
        if self.host is not None:
            host = _stack(self.host, start, stop) * (self.unit / _unit(self.host.full_scale))
        return Sound(
            samples=stored * factor,
            clipped=(stored == low) | (stored == high),
            step=0.0 if limits is None else factor,
            file=self.recording.number,
            start=start,
            host=host,
            message=self.recording.message,
        )


def _stack(frame: Frame, start: int, stop: int) -> Array:
    return np.array([plane[start:stop] for plane in frame.planes], np.float64)
