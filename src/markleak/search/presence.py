"""Whether a known key's mark is in a file, and where its grid starts there.

The file's blocks, under a host model that knows of no mark, add up to an imprint of whatever key
they carry. If that is this key, the two agree in phase at every frequency, however loud the file
is and whatever a codec has taken from each band. If it is another key, this one turned or shifted,
a JPEG's grid or noise, the phases are unrelated. So one test rules out all of those.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from math import copysign, isqrt, log, log1p, prod, sqrt
from operator import add

import numpy as np
from scipy import fft, special
from scipy.ndimage import uniform_filter

from markleak.arrays import Array, Floats
from markleak.core.verdict import DECISIVE
from markleak.grid import Grid, Shape

# Chernoff's bound holds at any tilt. This many steps of √2 resolve phases to a tenth of a radian.
_MOST_TILTS = 14


@dataclass(frozen=True, eq=False)
class ScoreField:
    """Part of a frame as the host's precision times its samples, shaped (planes, *shape).

    `origin` is where its corner lies in the frame.
    """

    scores: Floats
    origin: Shape

    def blocks(self, grid: Grid) -> Floats:
        """Its whole blocks of the frame's grid, as (planes, n, d)."""
        return np.array(list(map(grid.seen_from(self.origin).rows, self.scores)))


@dataclass(frozen=True, eq=False)
class Imprint:
    """The DFT of what some blocks show of a key, as (planes, K, *block). Imprints add up."""

    spectra: Array
    blocks: int

    def __add__(self, other: "Imprint") -> "Imprint":
        return Imprint(self.spectra + other.spectra, self.blocks + other.blocks)


@dataclass(frozen=True)
class Sighting:
    """What a file shows of a key on the grid with this offset.

    Attributes
    ----------
    deviations
        How far the phases agree, as a normal deviate.
    search_cost
        Minus the log of the share of the test's level that this grid was given.
    strength
        The agreement for each block. It compares versions of one host.
    """

    offset: Shape
    deviations: float = 0.0
    search_cost: float = 0.0
    strength: float = 0.0

    @property
    def log_odds(self) -> float:
        """Minus the log of the chance that an unrelated key would do as well, search included."""
        return max(self.deviations, 0.0) ** 2 / 2 - self.search_cost

    @property
    def found(self) -> bool:
        return self.log_odds >= DECISIVE


@dataclass(frozen=True, eq=False)
class Template:
    """The part of a mark that is sought in a file.

    Attributes
    ----------
    spectra
        The DFT of its patterns, as (planes, K, *block).
    switches
        Whether each block has them with a sign of its own. If not, they are in the mean block.
    """

    spectra: Array
    switches: bool

    @classmethod
    def of(cls, patterns: Floats, block: Shape, *, separated: bool = True) -> "Template":
        """From a mark's (planes, P, d) patterns: the common one, or else the strongest carrier.

        Carriers that are not `separated` have no fixed size in a block, so all of them are taken.
        """
        common, *carriers = np.sum(patterns.astype(np.float64) ** 2, axis=(0, 2))
        # The ratio is 0 for an antipodal mark, and about 1 or more under every other scheme.
        switches = bool(common < sum(carriers) / 2)
        chosen = [1 + int(np.argmax(carriers))] if separated else list(range(1, patterns.shape[1]))
        sought = patterns[:, chosen if switches else [0]]
        return cls(_transformed(sought / (np.abs(sought).max() or 1), block), switches)

    @property
    def block(self) -> Shape:
        return self.spectra.shape[2:]

    def imprint(self, scores: Floats) -> Imprint:
        """Of blocks shaped (planes, n, d). Each counts alike, so that no gain need be known."""
        lengths = np.sqrt(np.vecdot(scores, scores).sum(axis=0))
        weights, count = 1 / np.where(lengths > 0, lengths, np.inf), int(np.count_nonzero(lengths))
        if not self.switches:
            return Imprint(_transformed((weights @ scores)[:, None], self.block), count)
        bins = _transformed(scores * weights[:, None], self.block).reshape(scores.shape)
        keys = self.spectra.reshape(*self.spectra.shape[:2], -1)
        amplitudes = np.sum(keys.conj() @ bins.mT, axis=0).real
        # A bin must not vote for its own phase, so its part is taken out of its block's amplitude.
        power, squares = (np.sum(bins * each, axis=1) for each in (bins.conj(), bins))
        spectra = amplitudes @ bins - keys * power[:, None] - keys.conj() * squares[:, None]
        return Imprint(spectra.reshape(self.spectra.shape), count)

    def imprint_on(self, fields: Sequence[ScoreField], offset: Shape) -> Imprint:
        return reduce(add, (self.imprint(f.blocks(Grid(self.block, offset))) for f in fields))

    def sighting(self, imprint: Imprint, offset: Shape, search_cost: float = 0.0) -> Sighting:
        """Test the phases of an imprint that was taken at this offset."""
        products = (self.spectra.conj() * imprint.spectra)[..., _distinct_bins(self.block)]
        sizes, agreement = np.abs(products).astype(np.float64), float(products.real.sum())
        nats = _chernoff(abs(agreement), sizes)
        if self.switches and nats:
            # Each pair of bins meets twice, which doubles the variance along the key alone. This is
            # what that does to a statistic of Student's, with a degree of freedom for each phase.
            half = sizes.size / 2
            nats += half * log1p(np.expm1(-nats / half) / 2)
        strength = agreement / max(imprint.blocks, 1)
        return Sighting(offset, copysign(sqrt(2 * nats), agreement), search_cost, strength)

    def lag(self, imprint: Imprint) -> Shape:
        """The cyclic shift at which an imprint is most like the key."""
        products = np.sum(self.spectra.conj() * imprint.spectra, axis=(0, 1))
        return _peak(fft.ifftn(products).real)

    def is_in(self, scores: Floats) -> bool:
        """Whether these (planes, n, d) blocks clearly carry the mark, just where they lie."""
        imprint = self.imprint(scores)
        return self.sighting(imprint, ()).found and not any(self.lag(imprint))

    def colouring(self, imprint: Imprint) -> Floats:
        """The smooth filter that gives an imprint the key's spectrum in place of its own."""
        widths = (1, 1, *(isqrt(side) | 1 if side > 8 else min(side, 3) for side in self.block))
        wanted, seen = (
            uniform_filter(np.abs(each).astype(np.float64) ** 2, widths, mode="wrap").clip(min=0)
            for each in (self.spectra, imprint.spectra)
        )
        return np.asarray(np.sqrt(wanted / np.where(seen > 0, seen, np.inf)), np.float32)

    def likeliest_offset(self, fields: Sequence[ScoreField]) -> Shape:
        """Where the matched filter is greatest: in its mean, or in its power if signs switch."""
        if not self.switches:
            return self.lag(self.imprint_on(fields, (0,) * len(self.block)))
        excess, count = np.sum([self._folded_power(each) for each in fields], axis=0)
        return _peak(excess / np.sqrt(np.maximum(count, 1)))

    def _folded_power(self, field: ScoreField) -> Floats:
        """For each offset, the matched filter's power over its mean, and the number of blocks."""
        shape, axes = field.scores.shape[1:], tuple(range(-len(self.block), 0))
        starts = np.subtract(shape, self.block) + 1
        if starts.min() < 1:
            return np.zeros((2, *self.block))
        level = uniform_filter(np.sum(field.scores**2, axis=0, dtype=np.float64), self.block)
        scores = field.scores / np.sqrt(level.clip(min=1e-12 * level.max() or 1))
        size = [fft.next_fast_len(side, real=True) for side in shape]
        lines, power = fft.rfftn(scores.astype(np.float32), size, axes), np.zeros(starts)
        for carrier in fft.ifftn(self.spectra, axes=axes).real.swapaxes(0, 1):
            matched = fft.irfftn((fft.rfftn(carrier, size, axes).conj() * lines).sum(axis=0), size)
            power += matched[tuple(map(slice, starts))] ** 2
        before = np.mod(field.origin, self.block)
        margins = list(zip(before, -(before + starts) % self.block, strict=True))
        folds, terms = Grid.at_origin(self.block), (power - power.mean(), np.ones_like(power))
        return np.array([folds.split(np.pad(each, margins)).sum(axis=0) for each in terms])


def locate(
    template: Template, looks: Iterable[Sequence[ScoreField]], home: Shape, *, may_move: bool = True
) -> Sighting:
    """Look at more and more of a file until the mark shows, at the offset `home` or at another.

    Other offsets are searched only where `home` fails. If all fail, this is the sighting at home.
    """
    seen, at_home = None, Sighting(home)
    for number, fields in enumerate(looks, 1):
        # The shares 1/(n·(n + 1)) add up to one over all looks but the first.
        cost = log(max(1, number * (number - 1)))
        imprint = template.imprint_on(fields, home)
        seen = seen + imprint if seen else imprint
        best = at_home = template.sighting(seen, home, cost)
        # A smooth key also agrees with itself a sample away, but less than it does in place.
        if may_move and (not at_home.found or any(template.lag(seen))):
            offset, cost = template.likeliest_offset(fields), cost + log(prod(template.block))
            moved = template.sighting(template.imprint_on(fields, offset), offset, cost)
            best = max(at_home, moved, key=lambda each: each.log_odds)
        if best.found:
            return best
    return at_home


def _chernoff(total: float, sizes: Floats) -> float:
    """Minus the log of a bound on the chance that Σ sizes·cos φ reaches `total`, for random φ."""
    best, tilt = 0.0, 2 * total / (float(np.sum(sizes**2)) or 1)
    for _ in range(_MOST_TILTS):
        nats = tilt * (total - sizes.sum()) - np.log(special.i0e(tilt * sizes)).sum()
        if nats <= best:
            break
        best, tilt = float(nats), tilt * sqrt(2)
    return best


def _transformed(rows: Floats, block: Shape) -> Array:
    """The DFT of each row of a (planes, n, d) array, as (planes, n, *block)."""
    blocks = rows.astype(np.float32, copy=False).reshape(*rows.shape[:2], *block)
    return np.asarray(fft.fftn(blocks, axes=range(2, blocks.ndim), norm="ortho"))


@cache
def _distinct_bins(block: Shape) -> Array:
    """One of each conjugate pair of bins. A bin that is its own conjugate has no phase."""
    numbers = np.arange(prod(block)).reshape(block)
    return np.asarray(numbers < np.roll(np.flip(numbers), 1, tuple(range(len(block)))))


def _peak(values: Floats) -> Shape:
    return tuple(int(index) for index in np.unravel_index(values.argmax(), values.shape))
