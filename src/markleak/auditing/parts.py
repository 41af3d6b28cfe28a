"""The user's media as hosts of one size and format, of which no two share a sample or a scene."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from math import ceil, prod, sqrt
from statistics import median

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
# The largest part, the size to cut down to for enough parts, and the size of last resort.
_SIDES = (512, 256, 128)
_SECONDS = (12.0, 3.0, 1.0)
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
    """Hosts for the threats, and what was done to the user's media to get them."""

    format: SampleFormat
    samples: Sequence[Array]
    notes: tuple[str, ...] = ()

    @property
    def counts(self) -> tuple[int, int, int]:
        """How many are the attacker's own, are scored, and are learned from. Zeros if too few."""
        count = len(self.samples)
        if count < _FEWEST_PARTS:
            return 0, 0, 0
        own, scored = min(_OWN, count // 4), min(_SCORED, max(count // 4, min(6, count // 2)))
        return own, scored, count - own - scored

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(each.tobytes() for each in self.samples)).hexdigest()

    def shuffled(self, rng: np.random.Generator) -> "HostParts":
        return replace(self, samples=[self.samples[i] for i in rng.permutation(len(self.samples))])


def cut_parts(
    sources: Sequence[Source], files: int, *, luma: bool = False, progress: Progress = silent
) -> HostParts:
    """Enough hosts for an attacker to learn from `files` of them, as far as the media allow.

    With `luma`, a YUV frame gives its luma alone.
    """
    wanted, notes = files + _OWN + _SCORED, []
    chosen = [sources[i] for i in _spread(len(sources), 2 * wanted)]
    wholes: list[tuple[SampleFormat, Array]] = []
    for done, source in enumerate(chosen):
        progress("Reading the hosts", done, len(chosen))
        wholes += _read(source, ceil(2 * wanted / len(chosen)), luma)
    shared = _commonest([each for each, _ in wholes])
    if others := sum(each != shared for each, _ in wholes):
        notes.append(f"{others} of the hosts were converted to the format of the others.")
    arrays = [_converted(samples, own, shared) for own, samples in wholes]

    format, parts = _cut(arrays, shared, wanted)
    distinct = _distinct(parts, format)
    if any(each.shape[:-1] != format.shape for each in arrays):
        notes.append(f"The media were cut into parts of {format} that do not overlap.")
    if shared.medium == "video":
        notes.append("Frames from all through the video stand for separate files.")
    if len(distinct) < min(wanted, len(parts)):
        dropped = len(parts) - len(distinct)
        notes.append(f"{dropped} of {len(parts)} were left out as blank, or too like another.")
    return HostParts(format, distinct[:wanted], tuple(notes))


def _spread(count: int, most: int) -> list[int]:
    return [number * count // min(count, most) for number in range(min(count, most))]


def _read(source: Source, parts: int, luma: bool) -> Iterator[tuple[SampleFormat, Array]]:
    """Up to `parts` frames, each cut down to what so many parts can use, with channels last."""
    kept: list[Frame] = []
    stride = 1
    for number, frame in enumerate(source.counted()):
        if number % stride == 0:
            kept.append(frame)
        if len(kept) > parts:
            kept, stride = kept[::2], 2 * stride
    audio = source.medium == "audio"
    rate = round(source.rate or _USUAL_RATE) if audio else None
    each = ceil(parts / max(1, len(kept)))
    most = round(_SECONDS[0] * rate) * each if rate else _SIDES[0] * ceil(sqrt(each))
    for frame in kept:
        if frame.layout == "yuv":
            frame = replace(frame, planes=frame.planes[:1]) if luma else _in_rgb(frame)
        window = _middle(frame.planes[0].shape, most)
        samples = np.stack([colour[window] for colour in frame.colours()], axis=-1)
        scale = full_scale_of(frame) or float(np.ptp(samples)) or 1.0
        dtype = frame.planes[0].dtype.str
        yield (
            SampleFormat(source.medium, (), samples.shape[-1], dtype, frame.limits, scale, rate),
            samples,
        )


def _in_rgb(frame: Frame) -> Frame:
    from markleak.media.video import to_rgb

    return to_rgb(frame)


def _middle(shape: Shape, most: int) -> tuple[slice, ...]:
    # On a multiple of 16, so that an earlier codec's grid stays where it was.
    starts = (max(0, length - most) // 32 * 16 for length in shape)
    return tuple(slice(start, start + most) for start in starts)


def _commonest(formats: Sequence[SampleFormat]) -> SampleFormat:
    """The format of most hosts, but in colour if any picture is."""
    kinds = Counter(replace(each, full_scale=0.0) for each in formats)
    kind = kinds.most_common(1)[0][0]
    scale = max(each.full_scale for each in formats if replace(each, full_scale=0.0) == kind)
    channels = kind.channels if kind.rate else max(each.channels for each in formats)
    return replace(kind, channels=channels, full_scale=scale)


def _converted(samples: Array, own: SampleFormat, to: SampleFormat) -> Array:
    if (own.dtype, own.limits) != (to.dtype, to.limits):
        samples = (samples - float(own.lowest)) * (to.full_scale / own.full_scale) + to.lowest
    if own.channels != to.channels:
        samples = samples.mean(axis=-1, keepdims=True).repeat(to.channels, axis=-1)
    if own.rate != to.rate:
        from scipy.signal import resample_poly

        samples = resample_poly(samples.astype(np.float64), to.rate, own.rate)
    return samples


def _cut(
    arrays: Sequence[Array], format: SampleFormat, wanted: int
) -> tuple[SampleFormat, list[Array]]:
    """The largest parts of which there are nearly enough, from each array in turn."""
    sizes = [round(each * format.rate) for each in _SECONDS] if format.rate else _SIDES
    shapes = [each.shape[:-1] for each in arrays]
    # One thumbnail or jingle must not set the size of all.
    usual = median(map(min, shapes))
    common = np.min([shape for shape in shapes if 2 * min(shape) >= usual], axis=0)
    large, middling, small = (Grid.at_origin(tuple(common.clip(max=n).tolist())) for n in sizes)

    def count(grid: Grid) -> int:
        return sum(prod(grid.counts(shape)) for shape in shapes)

    grid = max(large, middling, key=lambda each: min(count(each), 0.8 * wanted))
    if count(grid) < 2 * _FEWEST_PARTS and count(small) > count(grid):
        grid = small
    format = replace(format, shape=grid.block)
    piles = [grid.split(each) for each in arrays]
    turns = zip_longest(*([pile[i] for i in _spread(len(pile), 2 * wanted)] for pile in piles))
    parts = [each for each in chain.from_iterable(turns) if each is not None]
    return format, [format.fitted(each) for each in parts[: 4 * wanted]]


def _distinct(parts: Sequence[Array], format: SampleFormat) -> list[Array]:
    """Two views of one scene would give an attacker the host, which no real collection does."""
    unique = {each.tobytes(): each for each in parts if np.ptp(format.real(each)) > 0}
    kept = list(unique.values())
    if format.medium == "audio" or not kept:
        return kept
    grey = np.array([format.real(each).mean(axis=-1, dtype=np.float32) for each in kept])
    return [kept[index] for index in unrelated(same_scene(grey * (255 / format.full_scale)))]
