"""The user's media as hosts of one size and format, of which no two share a sample or a scene."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from math import ceil, prod
from statistics import median
from typing import NamedTuple

import numpy as np

from markleak.arrays import Array, Floats
from markleak.grid import Grid, Shape, describe_shape
from markleak.media import Frame, Source
from markleak.media.frame import Layout
from markleak.media.source import FrameSource, Medium
from markleak.media.strips import full_scale_of
from markleak.search.image.scenes import same_scene, unrelated
from markleak.types import Progress, silent

USUAL_FILES = 32
"""The most files that an attacker learns from, unless the user says otherwise."""

_OWN, _SCORED = 4, 12
_FEWEST_PARTS = 8
# The size of last resort, the size to cut down to for enough parts, the usual largest, and one more
# for a scheme that refuses the others.
_SIDES = (128, 256, 512, 1024)
_SECONDS = (1.0, 3.0, 12.0, 48.0)
# The attacks and their controls need this many samples along each axis.
_LEAST_SIDE, _LEAST_LENGTH = 16, 256
_USUAL_RATE = 44_100


@dataclass(frozen=True)
class SampleFormat:
    """What all the parts have in common. `shape` is without the axis of the colours or channels."""

    medium: Medium
    shape: Shape
    channels: int
    dtype: str
    limits: tuple[int, int] | None
    full_scale: float
    rate: int | None = None

    @property
    def layout(self) -> Layout:
        return "audio" if self.medium == "audio" else "rgb" if self.channels == 3 else "grey"

    @property
    def step(self) -> float:
        """The distance between neighbouring sample values, or a very small one."""
        return 1.0 if self.limits else self.full_scale * 2.0**-20

    @property
    def lowest(self) -> float:
        if self.limits:
            return self.limits[0]
        return -self.full_scale / 2 if self.medium == "audio" else 0.0

    @property
    def sizes(self) -> list[int]:
        """The lengths to which an axis may be cut, from the smallest up."""
        return [round(each * self.rate) for each in _SECONDS] if self.rate else list(_SIDES)

    def fitted(self, values: Array) -> Array:
        """Round and clip real values, and shape them as a watermarker gets them."""
        if self.limits:
            values = np.clip(np.rint(values), *self.limits)
        channels = (self.channels,) * (self.channels > 1)
        return np.ascontiguousarray(values, self.dtype).reshape(*self.shape, *channels)

    def real(self, samples: Array) -> Floats:
        """As floating point, shaped (*shape, channels)."""
        return samples.reshape(*self.shape, self.channels).astype(np.float64)

    def frame(self, samples: Array) -> Frame:
        planes = np.moveaxis(samples.reshape(*self.shape, self.channels), -1, 0)
        return Frame(tuple(planes), self.layout, self.limits)

    def source(self, samples: Array) -> Source:
        medium: Medium = "audio" if self.medium == "audio" else "image"
        frame = self.frame(samples)
        return FrameSource(name="a part", path=None, medium=medium, rate=self.rate, frame=frame)

    def samples(self, frame: Frame) -> Array:
        """Undo `frame`."""
        return self.fitted(np.stack(frame.planes, axis=-1))

    def psnr(self, squared_error: float) -> float:
        return float(10 * np.log10(self.full_scale**2 / max(squared_error, 1e-30)))

    def __str__(self) -> str:
        if self.rate:
            return f"{self.shape[0] / self.rate:.3g} s"
        return describe_shape(self.shape[::-1])


@dataclass(frozen=True, eq=False)
class HostParts:
    """Hosts for the threats, and what was done to the user's media to get them.

    Attributes
    ----------
    files
        The most that an attacker may learn from.
    larger
        The other shapes, from the smallest up, to which the media could have been cut.
    """

    format: SampleFormat
    samples: Sequence[Array]
    notes: tuple[str, ...] = ()
    files: int = USUAL_FILES
    larger: tuple[Shape, ...] = ()

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many are the attacker's own, are scored, and are learned from. Zeros if too few."""
        count = len(self.samples)
        if count < _FEWEST_PARTS:
            return 0, 0, 0
        own = min(_OWN, count // 4)
        # A quarter are scored, but no fewer than six unless that is more than half.
        scored = min(max(count // 4, _SCORED // 2), _SCORED, count // 2)
        files = min(self.files, count - own - scored)
        return own, count - own - files, files

    @property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for each in self.samples:
            digest.update(each.tobytes())
        return digest.hexdigest()

    def shuffled(self, rng: np.random.Generator) -> "HostParts":
        return replace(self, samples=[self.samples[i] for i in rng.permutation(len(self.samples))])

    def in_colour(self) -> "HostParts":
        """Grey parts as RGB."""
        samples = [np.stack([each] * 3, axis=-1) for each in self.samples]
        return replace(self, format=replace(self.format, channels=3), samples=samples)


class _Piece(NamedTuple):
    """The middle of a frame, with channels last. Its format has the whole frame's shape."""

    format: SampleFormat
    samples: Array


def cut_parts(
    sources: Sequence[Source],
    files: int,
    *,
    shape: Shape | None = None,
    luma: bool = False,
    progress: Progress = silent,
) -> HostParts:
    """Enough hosts for an attacker to learn from `files` of them, as far as the media allow.

    `shape` is one of an earlier result's `larger`. With `luma`, a YUV frame gives its luma alone.
    """
    wanted = files + _OWN + _SCORED
    # Twice as many as are wanted, since some will be blank or alike.
    chosen = [sources[i] for i in _spread(len(sources), 2 * wanted)]
    pieces: list[_Piece] = []
    for done, source in enumerate(chosen):
        progress("Reading the hosts", done, len(chosen))
        pieces += _read(source, ceil(2 * wanted / len(chosen)), luma, max(shape or (0,)))
    shared = _commonest([each.format for each in pieces])
    converted = sum(_kind(each.format) != _kind(shared) for each in pieces)
    pieces = [_converted(each, shared) for each in pieces]

    choices = _part_shapes(pieces, shared)
    format = replace(shared, shape=shape or _best_shape(choices, pieces, wanted))
    parts = _cut(pieces, format, wanted)
    tiny = min(format.shape) < (_LEAST_LENGTH if format.rate else _LEAST_SIDE)
    distinct = [] if tiny else _distinct(parts, format)

    notes = []
    if format.rate and not all(source.rate for source in chosen):
        notes.append(f"Sound that has no sample rate was taken to have {_USUAL_RATE:,} Hz.")
    if any(source.medium == "video" for source in chosen):
        notes.append("Frames from all through the video stand for separate files.")
    if converted:
        notes.append(f"The format of the others was given to {converted} of the hosts.")
    if small := sum(not _fitting(format.shape, [each]) for each in pieces):
        notes.append(f"Being smaller than {format}, {small} of the hosts could not be used.")
    if any(each.format.shape != format.shape for each in pieces if _fitting(format.shape, [each])):
        notes.append(f"The media were cut into parts of {format} that do not overlap.")
    if tiny:
        notes.append(f"Hosts of {format} are too small to attack.")
    elif len(distinct) < min(wanted, len(parts)):
        dropped = len(parts) - len(distinct)
        notes.append(f"Being blank or too like another, {dropped} of {len(parts)} went unused.")
    larger = tuple(dict.fromkeys(each for each in choices if prod(each) > prod(format.shape)))
    return HostParts(format, distinct[:wanted], tuple(notes), files, larger)


def _spread(count: int, most: int) -> list[int]:
    return [number * count // min(count, most) for number in range(min(count, most))]


def _read(source: Source, parts: int, luma: bool, size: int) -> list[_Piece]:
    """Up to `parts` frames from all through a source, each cut down to its share of the parts.

    It leaves room for parts of the usual largest size, or of `size` if that is more.
    """

    def trimmed(piece: _Piece, frames: int) -> _Piece:
        format, samples = piece
        in_a_row = ceil(ceil(parts / frames) ** (1 / len(format.shape)))
        most = in_a_row * max(size, format.sizes[-2])
        return _Piece(format, samples[_middle(samples.shape[:-1], most)].copy())

    kept: list[_Piece] = []
    stride = frames = 1
    for frames, frame in enumerate(source.counted(), 1):
        if (frames - 1) % stride == 0:
            kept.append(trimmed(_whole(frame, source, luma), frames))
        if len(kept) > parts:
            kept, stride = kept[::2], 2 * stride
    return [trimmed(each, frames) for each in kept]


def _whole(frame: Frame, source: Source, luma: bool) -> _Piece:
    if frame.layout == "yuv":
        frame = replace(frame, planes=frame.planes[:1]) if luma else _in_rgb(frame)
    samples = np.stack(frame.colours(), axis=-1)
    format = SampleFormat(
        medium=source.medium,
        shape=samples.shape[:-1],
        channels=samples.shape[-1],
        dtype=frame.planes[0].dtype.name,
        limits=frame.limits,
        full_scale=full_scale_of(frame) or float(np.ptp(samples)) or 1.0,
        rate=round(source.rate or _USUAL_RATE) if source.medium == "audio" else None,
    )
    return _Piece(format, samples)


def _in_rgb(frame: Frame) -> Frame:
    from markleak.media.video import to_rgb

    return to_rgb(frame)


def _middle(shape: Shape, most: int) -> tuple[slice, ...]:
    # On a multiple of 16, so that an earlier codec's grid stays where it was.
    starts = (max(0, length - most) // 32 * 16 for length in shape)
    return tuple(slice(start, start + most) for start in starts)


def _kind(format: SampleFormat) -> tuple[object, ...]:
    """What two hosts must share, for neither to need converting."""
    return format.channels, format.dtype, format.limits, format.rate


def _commonest(formats: Sequence[SampleFormat]) -> SampleFormat:
    """The format of most hosts, but in colour if any picture is."""
    kind = Counter(map(_kind, formats)).most_common(1)[0][0]
    widest = max((each for each in formats if _kind(each) == kind), key=lambda f: f.full_scale)
    if widest.rate:
        return widest
    return replace(widest, channels=max(each.channels for each in formats))


def _converted(piece: _Piece, to: SampleFormat) -> _Piece:
    """A piece in the units, channels and rate of another format, though not yet in its type."""
    own, samples = piece
    shape = own.shape
    if own.limits != to.limits:
        samples = (samples - float(own.lowest)) * (to.full_scale / own.full_scale) + to.lowest
    if own.channels != to.channels:
        samples = samples.mean(axis=-1, keepdims=True).repeat(to.channels, axis=-1)
    if own.rate and to.rate and own.rate != to.rate:
        from scipy.signal import resample_poly

        samples = resample_poly(samples.astype(np.float64), to.rate, own.rate, padtype="mean")
        shape = (ceil(shape[0] * to.rate / own.rate),)
    return _Piece(replace(to, shape=shape), samples)


def _part_shapes(pieces: Sequence[_Piece], format: SampleFormat) -> list[Shape]:
    """For each of the format's sizes, the largest shape within it that nearly all pieces hold."""
    shapes = [each.format.shape for each in pieces]
    # One thumbnail or jingle must not set the size of all.
    usual = median(map(min, shapes))
    common = np.min([shape for shape in shapes if 2 * min(shape) >= usual], axis=0)
    return [tuple(common.clip(max=size).tolist()) for size in format.sizes]


def _best_shape(shapes: Sequence[Shape], pieces: Sequence[_Piece], wanted: int) -> Shape:
    """The largest of which there are nearly enough."""
    small, middling, large, _ = shapes
    best = max(large, middling, key=lambda shape: min(_fitting(shape, pieces), 0.8 * wanted))
    return max(best, small, key=lambda shape: min(_fitting(shape, pieces), 2 * _FEWEST_PARTS))


def _fitting(shape: Shape, pieces: Sequence[_Piece]) -> int:
    """How many parts of this shape the pieces hold."""
    return sum(prod(Grid.at_origin(shape).counts(each.samples.shape)) for each in pieces)


def _cut(pieces: Sequence[_Piece], format: SampleFormat, wanted: int) -> list[Array]:
    """Parts from each piece in turn, with some to spare."""
    if len(pieces) > wanted:
        # Every other one first, so that those which are used reach to the end.
        pieces = [*pieces[::2], *pieces[1::2]]
    piles = [Grid.at_origin(format.shape).split(each.samples) for each in pieces]
    turns = zip_longest(*([pile[i] for i in _spread(len(pile), 2 * wanted)] for pile in piles))
    parts = [each for each in chain.from_iterable(turns) if each is not None]
    return [format.fitted(each) for each in parts[: 4 * wanted]]


def _distinct(parts: Sequence[Array], format: SampleFormat) -> list[Array]:
    """Two views of one scene would give an attacker the host, which no real collection does."""
    first_sample = (0,) * len(format.shape)
    varied = (each for each in parts if (each != each[first_sample]).any())
    kept = list({hashlib.sha256(each.tobytes()).digest(): each for each in varied}.values())
    if format.medium == "audio" or not kept:
        return kept
    grey = np.array([format.real(each).mean(axis=-1, dtype=np.float32) for each in kept])
    return [kept[index] for index in unrelated(same_scene(grey * (255 / format.full_scale)))]
