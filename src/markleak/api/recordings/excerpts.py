"""Recordings cut into the bounded stretches that the audio model takes."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from markleak.arrays import Floats
from markleak.errors import InputError
from markleak.inference.audio.sound import Message, Place, Sound
from markleak.limits import MAX_AUDIO_BLOCK
from markleak.media import Frame, Source
from markleak.media.strips import full_scale_of

# Over two channels, this is 30 s at 44.1 kHz.
_PILOT_SAMPLES = 5 * 2**19
_PIECE_SAMPLES = 2**19
# A decoder's output has a fine structure far below anything that survives the codec.
_LOSSY_STEP = 2.0**-15


@dataclass(frozen=True, eq=False)
class Recording:
    """A marked source, with its host and its bits where they are known.

    `unit` is what full level is worth in the collection's sample units, where those are known.
    """

    number: int
    source: Source
    unit: float | None
    host: Source | None = None
    message: Message | None = None


@dataclass(frozen=True)
class Facts:
    """What one decoding tells of a recording. Equal digests mean equal samples."""

    length: int
    channels: int
    full_scale: float | None
    unit: float | None
    digest: bytes


def facts_of(frame: Frame) -> Facts:
    length, unit, digest = len(frame.planes[0]), _unit(frame), hashlib.blake2b()
    for start in range(0, length, _PIECE_SAMPLES):
        # At one scale, so that a copy at another depth is a duplicate too.
        digest.update((_stack(frame, start, start + _PIECE_SAMPLES) / (unit or 1)).tobytes())
    return Facts(length, len(frame.planes), full_scale_of(frame), unit, digest.digest())


def read_pilot(recordings: Sequence[Recording]) -> list[Sound]:
    """The first sound of the collection, up to the pilot's size, less any silent lead-in."""
    sounds: list[Sound] = []
    room = 1.0
    for recording in recordings:
        decoded = _Decoded(recording)
        size, first = _PILOT_SAMPLES // max(2, len(decoded.frame.planes)), decoded.first_sound()
        wanted = 2 * MAX_AUDIO_BLOCK if first is None else int(room * size)
        length = min(decoded.length, max(wanted, 2 * MAX_AUDIO_BLOCK))
        start = min(first or 0, decoded.length - length)
        sounds.append(decoded.sound(start, start + length))
        room -= length / size
        if room < 0.02:
            break
    return sounds


def read_pieces(recording: Recording, place: Place, runs: Sequence[range]) -> Iterator[Sound]:
    """The given runs of a recording's blocks, in pieces of bounded size."""
    decoded = _Decoded(recording)
    most = max(1, _PIECE_SAMPLES // place.block // max(1, len(decoded.frame.planes) // 2))
    for run in runs:
        edges = np.linspace(run.start, run.stop, 1 - (-len(run) // most)).round().astype(int)
        for start, stop in pairwise(place.offset + place.block * edges):
            yield decoded.sound(int(start), int(stop))


class _Decoded:
    """One recording in memory, handed out in the collection's sample units."""

    def __init__(self, recording: Recording) -> None:
        self.recording, self.frame = recording, next(recording.source.frames())
        self.length, self.factor = len(self.frame.planes[0]), self._factor(self.frame)
        self.host = None
        if recording.host is not None:
            self.host = next(recording.host.frames())
            self.host_factor = self._factor(self.host)
            found, wanted = ((len(f.planes[0]), len(f.planes)) for f in (self.host, self.frame))
            if found != wanted:
                raise InputError(
                    f"{recording.host.name} has {found[0]:,} samples in {found[1]} channel(s), but "
                    f"{recording.source.name} has {wanted[0]:,} in {wanted[1]}: give its own host"
                )

    def first_sound(self) -> int | None:
        changes = (plane != plane[0] for plane in self.frame.planes)
        return min((int(np.argmax(change)) for change in changes if change.any()), default=None)

    def sound(self, start: int, stop: int) -> Sound:
        stored, limits = _stack(self.frame, start, stop), self.frame.limits
        low, high = limits or (-1.0, 1.0)
        lossy = self.recording.source.lossy
        return Sound(
            samples=stored * self.factor,
            clipped=(stored == low) | (stored == high),
            step=(1 if limits else _LOSSY_STEP * lossy) * self.factor,
            lossy=lossy,
            file=self.recording.number,
            start=start,
            host=None if self.host is None else _stack(self.host, start, stop) * self.host_factor,
            message=self.recording.message,
        )

    def _factor(self, frame: Frame) -> float:
        own, wanted = _unit(frame), self.recording.unit
        return wanted / own if own and wanted else 1.0


def _unit(frame: Frame) -> float | None:
    """The sample value of full level, which is 1.0 in floating point of the customary range."""
    if frame.full_scale is not None:
        return (frame.full_scale + 1) / 2
    return None if full_scale_of(frame) is None else 1.0


def _stack(frame: Frame, start: int, stop: int) -> Floats:
    return np.array([plane[start:stop] for plane in frame.planes], np.float64)
