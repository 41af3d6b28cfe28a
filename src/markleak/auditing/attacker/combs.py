"""The comb that a quantiser leaves in one feature of each block, and the search for it.

Under one key and payload, a quantised feature differs between two files by a whole number of
steps, whatever the dither. The mean of cos(2π·difference/step) is then near one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.own import OwnMarks
from markleak.auditing.parts import SampleFormat
from markleak.channels import channel_names, directions, readings
from markleak.grid import Grid, Shape

FeatureKind = Literal["cosine", "norm", "log norm", "singular value"]

# A step is √12 times the rms change for plain quantisation, and more with distortion compensation.
_FEWEST_RMS, _MOST_RMS = 1.5, 9.0
# Less than the whole mark, which would leave a quantiser of whole numbers on its comb.
_UNDONE = 0.7
_LEAST_COMB, _DEVIATIONS = 0.15, 6.0
_MOST_COSINES, _MOST_BINS, _MOST_PAIRS = 32, 2**17, 2**13


@dataclass(frozen=True, eq=False)
class Comb:
    """A feature of each block in one channel, with its quantiser's step.

    `cosine` is the flat index in the block's DCT, where 0 is the mean. `strength` is 1 for a
    perfect comb, and `share` is the part of the mark's power that lies in this feature. `used` says
    of each block whether it lies before the end of the mark.
    """

    block: Shape
    channel: str
    kind: FeatureKind
    cosine: int
    step: float
    strength: float
    share: float
    used: Array

    def __str__(self) -> str:
        if self.kind != "cosine":
            return self.kind.replace("singular", "largest singular")
        return "value" if prod(self.block) == 1 else "cosines" if self.cosine else "mean"

    def measured(self, samples: Array, format: SampleFormat) -> tuple[Floats, Floats]:
        """The feature in each block, as (n,), and the (n or 1, *block) change that adds 1 to it."""
        blocks = _blocks(samples, format, self.channel, self.block)
        axes = tuple(range(1, blocks.ndim))
        if self.kind == "singular value":
            left, _, right = np.linalg.svd(blocks)
            slopes = left[:, :, :1] * right[:, :1]
        elif self.kind == "log norm":
            return np.log(np.sum(blocks**2, axes).clip(min=format.step**2)) / 2, blocks
        elif self.kind == "norm":
            slopes = blocks / (np.sqrt(np.sum(blocks**2, axes, keepdims=True)) + 1e-30)
        else:
            unit = np.eye(1, prod(self.block), self.cosine).reshape(1, *self.block)
            slopes = fft.idctn(unit, axes=axes, norm="ortho")
        return np.sum(blocks * slopes, axes), slopes

    def change(self, moves: Floats, slopes: Floats, format: SampleFormat) -> Floats:
        """The change of the samples that moves each block's feature by `moves`."""
        grid, plane = Grid.at_origin(self.block), np.zeros(format.shape)
        blocks = moves.reshape(-1, *(1,) * len(self.block)) * slopes
        plane[grid.covered(format.shape)] = grid.join(blocks, format.shape)
        return plane[..., None] * _vectors(format, self.channel)[1]


def find_combs(own: OwnMarks) -> list[Comb]:
    """The features that a scheme quantises, or none.

    Of the rival blocks, channels and kinds of feature, that which explains most of the mark wins.
    """
    format, power = own.scheme.format, np.sum(np.square(own.marks))
    rivals: dict[object, list[Comb]] = {}
    for block in _likely_blocks(format.shape, own.scheme.payload_bits):
        for family, channel in _channels(format):
            length = np.sum(_vectors(format, channel)[1] ** 2)
            before, after = (
                np.array([_blocks(each, format, channel, block) for each in files])
                for files in (own.hosts, own.files)
            )
            for kind, cosine, (old, new, undone) in _features(before, after, format.step):
                # A change in a log norm moves the samples in proportion to the norm.
                weights = np.exp(2 * np.maximum(old, new)) if kind == "log norm" else None
                step, strength = _comb(old, new, undone, weights)
                if strength:
                    moves = np.exp(new) - np.exp(old) if kind == "log norm" else new - old
                    moved = np.sum(moves**2, axis=0)
                    share = float(length * moved.sum() / power)
                    used = np.arange(len(moved)) <= np.flatnonzero(moved)[-1]
                    found = Comb(block, channel, kind, cosine, step, strength, share, used)
                    rivals.setdefault((block, family, kind), []).append(found)
    return max(rivals.values(), key=explained, default=[])


def explained(combs: Sequence[Comb]) -> float:
    """The share of a mark that these combs account for."""
    return sum(comb.share * comb.strength**2 for comb in combs)


def _likely_blocks(shape: Shape, bits: int) -> list[Shape]:
    """Powers of two, and for sound also one block for each bit."""
    sides = {2**power for power in range(14 if len(shape) == 1 else 6)}
    if len(shape) == 1 and bits:
        sides.add(shape[0] // bits)
    return [(side,) * len(shape) for side in sorted(sides) if 0 < side <= min(shape)]


def _channels(format: SampleFormat) -> Iterator[tuple[int, str]]:
    """Each channel, with a number that it shares with those that can be changed apart from it."""
    names = [name for name in channel_names(format.layout, format.channels) if name != "rgb"]
    for name in names[: 1 if format.channels == 1 else None]:
        yield name in ("luma", "cb", "cr", "mix"), name
    if format.layout == "rgb":
        yield 2, "grey"


def _vectors(format: SampleFormat, channel: str) -> tuple[Floats, Floats]:
    """How a channel is read from the colours, and what it adds to them. "grey" is their mean."""
    if channel == "grey":
        return np.full(3, 1 / 3), np.ones(3)
    named = (format.layout, format.channels, channel)
    return readings(*named)[0], directions(*named)[0]


def _blocks(samples: Array, format: SampleFormat, channel: str, block: Shape) -> Floats:
    return Grid.at_origin(block).split(format.real(samples) @ _vectors(format, channel)[0])


def _features(
    before: Floats, after: Floats, step: float
) -> Iterator[tuple[FeatureKind, int, Floats]]:
    """Features that the mark moves, as (3, files, n).

    The three are the hosts, the marked files, and as a control the hosts less part of the mark.
    """
    blocks = np.stack([before, after, before - _UNDONE * (after - before)])
    axes = tuple(range(3, blocks.ndim))
    cosines = fft.dctn(blocks, axes=axes, norm="ortho").reshape(*blocks.shape[:3], -1)
    moved = np.mean((cosines[1] - cosines[0]) ** 2, axis=(0, 1))
    for cosine in np.argsort(-moved)[:_MOST_COSINES].tolist():
        if moved[cosine] >= moved.mean():
            yield "cosine", cosine, cosines[..., cosine]
    if len(moved) > 1:
        norms = np.linalg.norm(cosines, axis=3)
        yield "norm", 0, norms
        yield "log norm", 0, np.log(norms.clip(min=step))
    if len(axes) == 2 and blocks.shape[3] >= 4:
        yield "singular value", 0, np.sqrt(np.linalg.eigvalsh(blocks @ blocks.mT)[..., -1])


def _comb(old: Floats, new: Floats, undone: Floats, weights: Floats | None) -> tuple[float, float]:
    """The step and the strength of the comb in a (files, n) feature, or zeros if it has none.

    The steps that are tried follow from the rms change, in which the blocks have these `weights`.
    """
    change, weights = (new - old) ** 2, np.ones(old.shape) if weights is None else weights
    # A payload may fill only some of the blocks.
    used = np.flatnonzero(np.average(change, 0, weights) > np.average(change, None, weights) / 16)
    if not len(used):
        return 0.0, 0.0
    rms = float(np.sqrt(np.average(change[:, used], None, weights[:, used])))
    used = used[:: -(-len(used) * len(old) // _MOST_PAIRS) | 1]
    gaps = [np.abs(each - np.roll(each, 1, axis=0))[:, used] for each in (new, old, undone)]
    # Blocks that are alike prove nothing.
    after, width = gaps[0][gaps[0] > 2 * rms], rms / 8
    near = after[after < width * _MOST_BINS]
    if len(near) < _DEVIATIONS**2:
        return 0.0, 0.0
    size = fft.next_fast_len(max(512, 4 * int(near.max() / width + 2)), real=True)
    waves = fft.rfft(np.bincount(np.rint(near / width).astype(np.intp)), size).real
    first, last = (int(size * width / (rms * each)) for each in (_MOST_RMS, _FEWEST_RMS))
    waves = waves[first:last]
    # The comb's harmonics are nearly as high as its fundamental.
    peak = int(np.argmax(waves >= 0.8 * waves.max()))
    peak += int(waves[peak : peak + first // 4].argmax())
    rates = (first + peak + np.linspace(-1, 1, 33)) / (size * width)
    heights = np.cos(2 * np.pi * rates[:, None] * after).mean(axis=1)
    rate = float(rates[heights.argmax()])
    # Judged from the first trough on, where a mere tail of gaps counts against a comb.
    found, *controls = (np.cos(2 * np.pi * rate * each[rate * each > 0.5]) for each in gaps)
    leads = [found.sum() / max(1, len(found)) - max(0, x.sum() / max(1, len(x))) for x in controls]
    if min(leads) < max(_LEAST_COMB, _DEVIATIONS / np.sqrt(max(1, len(found)))):
        return 0.0, 0.0
    return 1 / rate, float(leads[0])
