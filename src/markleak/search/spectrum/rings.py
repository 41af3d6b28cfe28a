"""Rings: the radii at which pictures' spectra agree with each other, or stand out from the rest.

Unmarked pictures agree too, if they show one scene or went through one codec, but by an amount
that changes slowly with the radius. A ring has edges. So both tests fit a box to a radial profile,
on top of a smooth curve.
"""

from dataclasses import dataclass, replace
from math import log

import numpy as np
from scipy import linalg, ndimage

from markleak.arrays import Array, Floats
from markleak.core.verdict import DECISIVE
from markleak.grid import Shape
from markleak.hosts.spectrum.bins import (
    BinBasis,
    best_run,
    frequencies,
    half_shape,
    radii,
    without_envelope,
)
from markleak.hosts.spectrum.model import FAINT, LOG_VARIANCE
from markleak.types import Placement

# In a radial profile, whose Gaussian process costs the cube of this.
_MOST_CELLS = 320
# Rings are sought between these radii, in cycles per sample, and from this many bins out.
_INNERMOST, _OUTERMOST, _FEWEST_BINS = 0.025, 0.65, 6.0
_MOST_RINGS = 6
# The smooth curve: its reach as a share of the greatest radius, and the deviations it may have.
_REACH = 0.2
_ROUGHNESS = (0.02, 0.06, 0.2, 1.0)
# Resampling and codecs leave a faint ripple too, of this size and reach.
_RIPPLE, _RIPPLE_REACH = 0.01, 0.03
# Nats for a ring that is cut down rather than boosted.
_NOTCH = 4.0
# What hosts add to a profile at one radius, however many bins it has: anywhere, and over the
# radius in cycles per sample, since pictures are most alike at their lowest frequencies.
_LEVEL_ERROR, _AGREEMENT_ERROR = (0.006, 0.002), (0.04, 0.015)
# Neighbouring bins of a real picture are not quite independent.
_OVERDISPERSION = 1.15
# A step down of this much in the log magnitude is a filter's, and not the edge of a ring.
_CLIFF = 0.7
# A ring goes all the way round, with a height that may differ this much between directions.
_DIRECTIONS, _UNEVEN = 8, 0.35
# With fewer pictures than this, each one's own rings count for more.
_ENOUGH_PICTURES = 8
# The blocks are compared bin by bin and, for keys that come in sectors, in patches of this side.
_PATCHES = (1, 5)
# Frames that agree this much at most radii share broad peaks too, which would pass for sectors.
_ONE_SCENE = 4.0
# The fewest and the most bins beside the rings that are kept, to show how large the noise is.
_WITNESSES = (8192, 32768)
# Bins share a prior if their radii agree to within one over this.
_GROUPS_PER_BIN = 8


@dataclass(frozen=True)
class Box:
    """A run of a profile's cells that stands `height` above the rest, by so many nats."""

    start: int
    stop: int
    height: float
    nats: float

    def cells(self, size: int, margin: int = 0) -> Array:
        numbers = np.arange(size)
        return (numbers >= self.start - margin) & (numbers < self.stop + margin)


def find_boxes(
    profile: Floats, variance: Floats, parts: Floats, *, raised: bool = False
) -> list[Box]:
    """The boxes in a profile with this noise, strongest first. The first may be only noise.

    The rest of the profile is a Gaussian process, and a box must beat that alone. One that can
    only be `raised` must lie above zero, and any other must beat the cliff that a low-pass filter
    leaves. `parts` holds the profile in each of several directions, which must bear the box out.
    """
    size = len(profile)
    precisions, volumes = _processes(variance)
    boxes: list[Box] = []
    while len(boxes) < _MOST_RINGS:
        fits, cliffs = zip(*(_best_box(profile, each, raised) for each in precisions), strict=True)
        plain = np.array([-profile @ each @ profile / 2 for each in precisions]) - volumes
        best = int(np.argmax(plain + [box.nats for box in fits]))
        box, precision = fits[best], precisions[best]
        cells = box.cells(size)
        left, matched = profile - box.height * cells, precision @ cells
        # The median of a squared normal deviate is 0.455.
        misfit = np.median((precision @ left) ** 2 / precision.diagonal()) / 0.455
        heights = parts @ matched / (matched @ cells)
        uneven = (heights.var(ddof=1) - (_UNEVEN * box.height) ** 2) / len(parts) * matched @ cells
        gain = plain[best] + box.nats - np.max(plain + cliffs)
        gain = gain / max(1.0, misfit, uneven)
        if raised:
            gain = min(gain, _above_zero(profile[cells], variance[cells]))
        nats = float(gain - 2 * log(size))
        if boxes and nats < DECISIVE:
            break
        boxes.append(replace(_trimmed(box, profile) if raised else box, nats=nats))
        if nats < DECISIVE:
            break
        profile, parts = left, parts - heights[:, None] * cells
        if raised:
            # Its top need not be flat, and what is left of that is no further ring.
            variance = variance + 100 * cells
            precisions, volumes = _processes(variance)
    return boxes


def _above_zero(values: Floats, variance: Floats) -> float:
    """The log odds that their mean is positive.

    Blocks with opposite signs agree less than by chance, which must not raise all other radii.
    """
    return max(float(np.sum(values / variance)), 0) ** 2 / (2 * float(np.sum(1 / variance)))


def _trimmed(box: Box, profile: Floats) -> Box:
    """The part of a box that is really raised. One with a sloping top may have lost an edge."""
    cells = box.cells(len(profile))
    if cells.all():
        return box
    excess = profile[cells] - np.median(profile[~cells])
    start, stop = best_run(excess - np.median(excess) / 4)
    return replace(box, start=box.start + start, stop=box.start + stop)


def _processes(variance: Floats) -> tuple[list[Floats], Floats]:
    """For each roughness, a profile's precision and half the log determinant of its covariance."""
    size = len(variance)
    shares = np.linspace(_INNERMOST / _OUTERMOST, 1, size)
    smooth = _matern(shares / _REACH) + _matern(np.log(shares))
    rest = 1 + np.diag(variance) + _RIPPLE**2 * _matern(shares / _RIPPLE_REACH)
    factors = [linalg.cho_factor(each**2 * smooth + rest) for each in _ROUGHNESS]
    volumes = np.array([np.log(factor[0].diagonal()).sum() for factor in factors])
    return [linalg.cho_solve(factor, np.eye(size)) for factor in factors], volumes


def _matern(places: Floats) -> Floats:
    apart = np.sqrt(5) * np.abs(places[:, None] - places)
    return np.asarray((1 + apart + apart**2 / 3) * np.exp(-apart))


def _best_box(profile: Floats, precision: Floats, raised: bool) -> tuple[Box, float]:
    """The box that gains the most likelihood, and what the best cliff gains."""
    sums = np.pad(precision.cumsum(axis=0).cumsum(axis=1), (1, 0))
    energy = sums.diagonal()[:, None] + sums.diagonal() - 2 * sums + 1e-9
    running = np.pad((precision @ profile).cumsum(), (1, 0))
    slope = np.triu(running - running[:, None], 1)
    gains = (slope.clip(min=0) if raised else slope) ** 2 / energy / 2
    cliff = 0.0 if raised else float(gains[0].max(initial=0, where=slope[0] > _CLIFF * energy[0]))
    # An inner edge that hardly shows is put well out, since the lowest frequencies hold the most.
    edges = np.log(np.arange(len(gains)) + 10.0)
    liked = gains - np.abs(edges - edges[:, None]) - 1e9 * np.tri(len(gains))
    liked -= _NOTCH * (slope < 0)
    # A box that reaches the greatest radius is a filter's step.
    liked[:, -2:] = -np.inf
    start, stop = map(int, np.unravel_index(liked.argmax(), liked.shape))
    at = start, stop
    return Box(start, stop, float(slope[at] / energy[at]), float(gains[at])), cliff


@dataclass(frozen=True, eq=False)
class Rings:
    """The annuli that a search has found in blocks of one shape.

    Attributes
    ----------
    nats
        The log odds for the strongest, after the price of finding it.
    radius, inside, level
        For each bin: its radius, whether it may hold the key, and what the rings add throughout.
    mean, variance
        The blocks' fine structure in each bin.
    """

    nats: float
    block: Shape
    radius: Floats
    inside: Array
    level: Floats
    mean: Floats
    variance: Floats

    def basis(self, placement: Placement, *, known_host: bool) -> BinBasis:
        """The bins of the rings, and the nearest others as witnesses."""
        seen = np.isfinite(self.variance)
        inside = np.flatnonzero(self.inside & seen)
        others = np.flatnonzero(~self.inside & seen)
        marked = np.unique(self.radius[inside].round())
        after = np.searchsorted(marked, self.radius[others])
        gaps = [np.abs(marked.take(after - by, mode="clip") - self.radius[others]) for by in (0, 1)]
        nearest = np.argsort(np.minimum(*gaps), kind="stable")
        witnesses = others[nearest[: int(np.clip(len(inside), *_WITNESSES))]]
        bins = np.concatenate([inside, witnesses])

        mean, variance, level = (each[inside] for each in (self.mean, self.variance, self.level))
        noise = float(np.median(variance))
        power = max(float(np.average((mean - level) ** 2 - variance, weights=1 / variance)), 0.0)
        size = np.sqrt(max(power + np.mean(level**2), noise / 100))
        groups = (self.radius[inside] * _GROUPS_PER_BIN).astype(np.intp)
        outline = None if known_host else self._outline(inside, power / (power + noise))[:, bins]
        return BinBasis(
            block=self.block,
            scale=np.repeat([size, FAINT], [len(inside), len(witnesses)]),
            bins=bins,
            groups=np.concatenate([groups, np.full(len(witnesses), -1)]),
            outline=outline,
            placement=placement,
        )

    def _outline(self, inside: Array, trust: float) -> Floats:
        """What the envelope leaves and takes of the key, which a few rounds win back from it."""
        key = self.level.astype(np.float32)
        for _ in range(4):
            taken = key - self._fine(key)
            key[inside] = (self.level + trust * (self.mean + taken - self.level))[inside]
        left = self._fine(key)
        return np.array([left, (key - left) * self.inside], np.float32)

    def _fine(self, key: Floats) -> Floats:
        return without_envelope(key.reshape(1, *half_shape(self.block)), self.block).ravel()


def find_rings(
    sums: Floats, weights: Floats, symbols: Floats, block: Shape, *, known_host: bool
) -> Rings:
    """The rings that follow (n,) symbols, in (n, bins) weighted fine structure and its weights."""
    total, information = symbols @ sums, symbols**2 @ weights
    seen = information > 0
    variance = np.divide(1, information, out=np.full(len(total), np.inf), where=seen)
    mean = np.where(seen, total / np.maximum(information, 1e-30), 0)
    roots = np.sqrt(np.where(seen, variance, 0), dtype=np.float32)
    scores = (symbols[:, None] * sums * roots).reshape(-1, *half_shape(block))
    agreements = [_agreement(scores, side, known_host=known_host) for side in _PATCHES]
    # Unless the block is square, a circle in cycles per sample is not one in cycles per block.
    found = (
        _rings_in(_Annuli(block, seen, per_sample=each), mean, variance, agreements)
        for each in ((True,) if block[0] == block[1] else (True, False))
    )
    return max(found, key=lambda rings: rings.nats)


def _agreement(scores: Floats, side: int, *, known_host: bool) -> Floats:
    """For each bin, the products of (n, *half) scores with those in a patch around it.

    Their squares add up to one, and so does this where the blocks have nothing in common.
    """
    around = side * ndimage.uniform_filter(scores, (1, side, side), mode="constant")
    agreement = scores.sum(axis=0) * around.sum(axis=0)
    if not known_host:
        # Without each block's product with itself, one picture's own peaks count for nothing.
        agreement -= np.einsum("nij,nij->ij", scores, around) - 1
    return np.asarray(agreement.ravel())


class _Annuli:
    """The cells of a radial profile: `size` annuli of one `width`, from the radius `inner` out.

    Attributes
    ----------
    radius, cell, used
        For each bin: its radius, its annulus, and whether it counts in a profile.
    """

    def __init__(self, block: Shape, seen: Array, *, per_sample: bool) -> None:
        self.block, self.radius = block, radii(block, per_sample=per_sample).ravel()
        self.inner = max(_FEWEST_BINS, _INNERMOST * min(block))
        outer = self.radius.max() * _OUTERMOST / 0.5**0.5
        self.width = max(0.5, outer / _MOST_CELLS)
        self.size = int((outer - self.inner) / self.width) + 1
        self.cell = ((self.radius - self.inner) / self.width).astype(np.intp).clip(0, self.size - 1)
        # Most pictures have upright and level edges, which put power beside the axes.
        down, across = frequencies(block)
        clear = ((np.abs(down) > 1) & (across > 1)).ravel()
        self.used = seen & (self.radius >= self.inner) & (self.radius < outer) & clear
        angle = (np.arctan2(down / block[0], across / block[1]).ravel() / np.pi + 0.5) % 1
        self._index = ((angle * _DIRECTIONS).astype(np.intp) * self.size + self.cell)[self.used]

    def profiles(self, values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean of (bins,) values in each cell, its weight, and the mean in each direction."""
        sums, totals = (
            np.bincount(self._index, each[self.used], _DIRECTIONS * self.size).reshape(
                -1, self.size
            )
            for each in (values * weights, weights)
        )
        total = totals.sum(axis=0) + 1e-6
        whole, prior = sums.sum(axis=0) / total, total * 1e-6
        return whole, total, (sums + prior * whole) / (totals + prior)

    def host_variance(self, anywhere: float, low: float) -> Floats:
        """Of what hosts add to each cell: `anywhere`, and `low` over its frequency."""
        cycles = (self.inner + self.width * (np.arange(self.size) + 0.5)) / min(self.block)
        return np.asarray(anywhere**2 + (low / cycles) ** 2)


def _rings_in(annuli: _Annuli, mean: Floats, variance: Floats, agreements: list[Floats]) -> Rings:
    """Test the blocks' agreement and their level at each radius, and join what the tests find."""
    size, cell = annuli.size, annuli.cell
    levels, information, directions = annuli.profiles(mean, 1 / variance)
    # What all of a ring's bins share is left to the test of the level.
    by_bin = agreements[0] + (levels[cell] - 2 * mean) * levels[cell] / variance
    profiles = [annuli.profiles(each, np.ones(len(mean))) for each in (by_bin, *agreements[1:])]
    # The design effect: how many times over the blocks show the same host.
    repeats = max(1.0, float(np.median(profiles[0][0])))
    tests = []
    for side, (ratios, count, parts) in zip(_PATCHES, profiles, strict=True):
        if side == 1 or repeats <= _ONE_SCENE:
            noise = 2 * _OVERDISPERSION / count + side * annuli.host_variance(*_AGREEMENT_ERROR)
            noise *= side**0.5
            tests.append(find_boxes(_stabilised(ratios), noise, _stabilised(parts), raised=True))
    # One picture's grain or weave can have a ring of its own, which several average out.
    few = max(1.0, _ENOUGH_PICTURES * repeats * np.median(variance[annuli.used]) / LOG_VARIANCE)
    noise = _OVERDISPERSION * repeats / information + few * annuli.host_variance(*_LEVEL_ERROR)
    tests.append(by_level := find_boxes(levels, noise, directions))

    # The test with the best evidence places a ring's edges best. The others may add further rings.
    tests.sort(key=lambda boxes: -boxes[0].nats)
    nats, inside = tests[0][0].nats, np.zeros(size, bool)
    for boxes in tests:
        for box in [box for box in boxes if not (inside & box.cells(size)).any()]:
            inside |= box.cells(size, 1) & (box.nats >= min(nats, DECISIVE))
    level = np.sum([box.height * (box.nats >= DECISIVE) * box.cells(size) for box in by_level], 0)
    inside = inside[cell] & (annuli.radius >= annuli.inner - annuli.width)
    nats -= log(1 + len(_PATCHES))
    return Rings(nats, annuli.block, annuli.radius, inside, level[cell] * inside, mean, variance)


def _stabilised(ratios: Floats) -> Floats:
    """Ratios on a scale where their noise is nearly even, as their logs' would be in many bins."""
    return np.asarray(2 * np.log((1 + np.maximum(ratios, -0.5)) / 2))
