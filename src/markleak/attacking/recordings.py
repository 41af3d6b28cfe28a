"""From recordings to the bounded excerpts that the audio host model reads."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from markleak.arrays import Array, Floats
from markleak.channels import readings
from markleak.core.matrices import MatrixForm
from markleak.core.model import HostModel, Mark
from markleak.grid import Grid
from markleak.hosts.audio.cosines import CosineForm, CosineHostModel
from markleak.hosts.audio.excerpt import Excerpt, join_blocks
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.audio.windows import Window
from markleak.media import Frame, Source
from markleak.media.source import paired_frames
from markleak.media.strips import full_scale_of
from markleak.modulation import block_gains
from markleak.types import AUDIO_GAINS, Gain

# Over two channels, this is 30 s at 44.1 kHz.
_MOST_SAMPLES = 5 * 2**19
_CHUNK_SAMPLES = 2**19
_SHORTEST_EXCERPT = 2**14
# Over this many samples, a mark that hides makes two recordings far less alike than this.
_COMPARED, _COPY_CORRELATION = 2**16, 0.5
# A decoder's output has a fine structure far below anything that survives the codec.
_LOSSY_STEP = 2.0**-15


@dataclass(frozen=True, eq=False)
class Recording:
    """A marked source, with its place among the inputs, and its host where that is known.

    `unit` is what full level is worth in the collection's sample units, where those are known.
    With a `window`, the recording is read as that part of each block, end to end, and the whole
    blocks' loudness is measured in the channels named in `measured`.
    """

    number: int
    source: Source
    unit: float | None = None
    host: Source | None = None
    window: Window | None = None
    measured: Sequence[str] = ()


@dataclass(frozen=True)
class AudioInfo:
    """What one decoding tells of a recording. Equal digests mean equal samples."""

    length: int
    channels: int
    full_scale: float | None
    unit: float | None
    digest: bytes


def audio_info(frame: Frame) -> AudioInfo:
    length, unit, digest = len(frame.planes[0]), _unit(frame), hashlib.blake2b()
    for start in range(0, length, _CHUNK_SAMPLES):
        # At one scale, so that a copy at another depth is a duplicate too.
        digest.update((_stack(frame, slice(start, start + _CHUNK_SAMPLES)) / (unit or 1)).tobytes())
    return AudioInfo(length, len(frame.planes), full_scale_of(frame), unit, digest.digest())


def read_sample(recordings: Sequence[Recording]) -> list[Excerpt]:
    """The first audio of the collection, as much as a search holds, less any silent lead-in.

    Of several versions of one recording, it has only the first.
    """
    excerpts: list[Excerpt] = []
    room = 1.0
    for recording in recordings:
        decoded = DecodedRecording(recording)
        size, first = _MOST_SAMPLES // max(2, len(decoded.frame.planes)), decoded.first_sound()
        wanted = _SHORTEST_EXCERPT if first is None else int(room * size)
        length = min(decoded.length, max(wanted, _SHORTEST_EXCERPT))
        start = min(first or 0, decoded.length - length)
        excerpts.append(decoded.excerpt(start, start + length))
        room -= length / size
        if room < 0.02:
            break
    # What two versions of one recording share would pass for a key, unless it is taken out.
    return excerpts if recordings[0].host or len(excerpts) == 1 else _distinct_hosts(excerpts)


def _distinct_hosts(excerpts: Sequence[Excerpt]) -> list[Excerpt]:
    """The excerpts, less any whose sound is much like an earlier one's, sample for sample."""
    width = min(_COMPARED, max(excerpt.samples.shape[1] for excerpt in excerpts))
    rows, usable = np.zeros((2, len(excerpts), width), np.float32)
    for row, mask, excerpt in zip(rows, usable, excerpts, strict=True):
        kept = np.flatnonzero(~excerpt.clipped[:, :width].any(axis=0))
        sound = excerpt.samples[:, kept].mean(axis=0)
        if len(kept) and np.ptp(sound):
            row[kept], mask[kept] = (sound - sound.mean()) / np.ptp(sound), 1
    energies = rows**2 @ usable.T
    alike = (rows @ rows.T) ** 2 > _COPY_CORRELATION**2 * energies * energies.T
    is_copy = np.tril(alike, -1).any(axis=1)
    return [excerpt for excerpt, copy in zip(excerpts, is_copy, strict=True) if not copy]


def audio_host(
    excerpt: Excerpt, grid: Grid, channel: str, gain: Gain, form: MatrixForm, mark: Mark
) -> HostModel:
    """The first host model of an excerpt's blocks, with no gain for those that lack `mark`.

    Its equations will add up with others of this `form`.
    """
    track = join_blocks([excerpt.track(channel)], grid)
    if isinstance(form, CosineForm):
        return replace(CosineHostModel.of(track, grid.size, gain), form=form)
    null = StationaryHostModel.of(track, grid.size, gain)
    return null.refit(mark, np.zeros((null.n_blocks, 1))).unrefined()


class DecodedRecording:
    """One recording in memory, handed out in the collection's sample units."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.frame, self.host = next(paired_frames(recording.source, recording.host))
        self.length = len(self.frame.planes[0])
        if window := recording.window:
            self.length = window.n_blocks(self.length) * window.short_grid.size

    def first_sound(self) -> int | None:
        changes = (plane != plane[0] for plane in self.frame.planes)
        first = min((int(np.argmax(change)) for change in changes if change.any()), default=None)
        window = self.recording.window
        return first // window.grid.size * window.short_grid.size if first and window else first

    def excerpts(self, grid: Grid, blocks: range) -> Iterator[Excerpt]:
        """A run of blocks, in excerpts of bounded size."""
        most = max(1, _CHUNK_SAMPLES // grid.size // max(1, len(self.frame.planes) // 2))
        edges = (
            np.linspace(blocks.start, blocks.stop, 1 - (-len(blocks) // most)).round().astype(int)
        )
        for start, stop in pairwise(grid.offset[0] + grid.size * edges):
            yield self.excerpt(int(start), int(stop))

    def excerpt(self, start: int, stop: int) -> Excerpt:
        if window := self.recording.window:
            size = window.short_grid.size
            return self._windows(window, range(start // size, stop // size))
        return replace(self._taken(slice(start, stop)), start=start)

    def _taken(self, index: slice | Array) -> Excerpt:
        frame, bare, lossy = self.frame, self.host, self.recording.source.lossy
        own = _excerpt(frame, index, self._factor(frame), lossy=lossy)
        host = None if bare is None else _stack(bare, index) * self._factor(bare)
        return replace(own, file=self.recording.number, host=host)

    def _windows(self, window: Window, blocks: range) -> Excerpt:
        """No prediction may reach across a cut, or past the end of a short recording."""
        index, last = window.samples(blocks), len(self.frame.planes[0]) - 1
        unusable = (index > last) | (np.diff(index, append=index[-1:] + 1) != 1)
        taken = self._taken(index.clip(max=last))
        return replace(
            taken,
            clipped=taken.clipped | unusable,
            start=blocks.start * window.short_grid.size,
            loudness={
                name: self._loudness(window.grid, blocks, name) for name in self.recording.measured
            },
        )

    def _loudness(self, grid: Grid, blocks: range, channel: str) -> dict[Gain, Floats]:
        frame = self.host or self.frame
        reading = readings("audio", len(frame.planes), channel) * self._factor(frame)
        starts = (grid.offset[0] + grid.size * block for block in blocks)
        rows = (reading @ _stack(frame, slice(start, start + grid.size)) for start in starts)
        gains = np.array([[block_gains(row, gain)[0] for gain in AUDIO_GAINS] for row in rows])
        return dict(zip(AUDIO_GAINS, gains.T, strict=True))

    def _factor(self, frame: Frame) -> float:
        own, wanted = _unit(frame), self.recording.unit
        return wanted / own if own and wanted else 1.0


def excerpt_of(frame: Frame, start: int, stop: int, factor: float = 1.0, *, lossy: bool) -> Excerpt:
    """The samples from `start` to `stop`, times `factor`."""
    return replace(_excerpt(frame, slice(start, stop), factor, lossy=lossy), start=start)


def _excerpt(frame: Frame, index: slice | Array, factor: float, *, lossy: bool) -> Excerpt:
    stored, (low, high) = _stack(frame, index), frame.limits or (-1.0, 1.0)
    return Excerpt(
        samples=stored * factor,
        clipped=(stored == low) | (stored == high),
        step=(1 if frame.limits else _LOSSY_STEP * lossy) * factor,
        lossy=lossy,
    )


def _unit(frame: Frame) -> float | None:
    """The sample value of full level, which is 1.0 in floating point of the customary range."""
    if frame.full_scale is not None:
        return (frame.full_scale + 1) / 2
    return None if full_scale_of(frame) is None else 1.0


def _stack(frame: Frame, index: slice | Array) -> Floats:
    return np.array([plane[index] for plane in frame.planes], np.float64)
