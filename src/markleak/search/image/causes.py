"""Ordinary things in a picture that pass for a mark: dither, a regular texture, a quantiser.

Each has two states in some of its blocks, so the tests of a mark are right to see them. But a
message owes nothing to its host, and a key is spread over many samples and frequencies. Bits that
run in patches, as a logo's do, are never enough for a cause.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import exp, log

import numpy as np
from scipy import fft, linalg, special
from scipy.ndimage import uniform_filter

from markleak.arrays import Array, Floats
from markleak.core.evidence import alike_log_odds
from markleak.core.model import regressors
from markleak.core.verdict import DECISIVE
from markleak.hosts.image.cosines import without_stripes
from markleak.hosts.jpeg import JPEG_GRID
from markleak.search.image.grids import GridFit
from markleak.types import Cause

# To bound its cost, a comb is sought at this many steps, in at most this many pairs of blocks.
_STEPS, _MOST_PAIRS = 256, 4096
# A mesh has two frequencies. With their sum, difference and doubles, that makes six pairs of lines.
_MESH_LINES = 12
# In bins: a line between two of them spills into 3×3, and its background is the next two rings.
_LINE, _SURROUND = 3, 7


def ordinary_cause(found: GridFit, *, posterised: bool) -> Cause | None:
    """What made the pattern of a fit, if not a key. A `posterised` picture has few levels."""
    if found.options.bits is not None:
        return None
    planes = list(_PlaneBlocks.of(found))
    if found.evidence.verdict == "message":
        return _cause_of_states(found, planes, posterised=posterised)
    if posterised:
        return "dither"
    if found.odds.repeats < DECISIVE and planes[0].is_interpolated:
        coded = found.odds.quantised and found.grid.block == JPEG_GRID.block
        return "jpeg" if coded else "enlargement"
    return "texture" if _fits_a_mesh(found) else None


def _cause_of_states(
    found: GridFit, planes: list["_PlaneBlocks"], *, posterised: bool
) -> Cause | None:
    fit, patches = found.fit, _run_in_patches(found)
    if patches and (posterised or any(each.is_dithered for each in planes)):
        return "dither"
    if _fits_a_mesh(found):
        return "texture"
    if len(fit.p_one) > 1:
        return None
    strongest = max(planes, key=lambda each: float(np.sum(each.patterns[1] ** 2)))
    # A JPEG has a comb in every cosine, whatever the mark.
    from_jpeg = any(part.host.models[0].plane.jpeg_steps is not None for part in fit.parts)
    if strongest.moves_one_cell or (not from_jpeg and strongest.has_comb):
        return "quantiser"
    # A codec also leaves zeros where the host is smooth, but then the mean block shows the key.
    unseen = found.odds.repeats < DECISIVE and fit.choice.scheme != "antipodal"
    if patches and strongest.follows_host:
        if strongest.is_narrow or _outline_an_object(found):
            return "texture"
        if found.odds.two_states < DECISIVE:
            # Only the pattern's contrast varies, as a screen's does with the size of its dots.
            return "dither"
    if patches and unseen and strongest.is_narrow:
        return "texture"
    # Natural watermarking's amplitude follows the host too, but the symmetry test sees its key.
    unseen = unseen and found.odds.varies_freely < DECISIVE
    return "texture" if unseen and alike_log_odds(fit) < -DECISIVE else None


def is_a_mesh(scores: Floats, amounts: Floats) -> bool:
    """Whether a few spectral lines hold most of what (n, *block) scores share in (n, Q) amounts."""
    if min(block := scores.shape[1:]) <= 2 * _SURROUND:
        return False
    patterns = amounts.T.astype(scores.dtype) @ scores.reshape(len(scores), -1)
    power = np.sum(np.abs(fft.fft2(patterns.reshape(-1, *block))) ** 2, axis=0)
    line, around = (uniform_filter(power, side, mode="wrap") for side in (_LINE, _SURROUND))
    excess = (line - around) * _LINE**2 / (1 - (_LINE / _SURROUND) ** 2)
    near, place, in_lines = np.arange(_SURROUND) - _SURROUND // 2, (0, 0), 0.0
    for _ in range(_MESH_LINES):
        # The first place to be struck out is frequency zero, around which a smooth key lies.
        excess[np.ix_((place[0] + near) % block[0], (place[1] + near) % block[1])] = 0
        place = divmod(int(excess.argmax()), block[1])
        in_lines += float(excess[place])
    return in_lines > float(power.sum()) / 2


def _fits_a_mesh(found: GridFit) -> bool:
    parts, block = found.fit.parts, found.grid.block
    if min(block) <= 2 * _SURROUND:
        return False
    scores = np.concatenate([part.host.scores()[0] for part in parts]).reshape(-1, *block)
    return is_a_mesh(scores, regressors(np.concatenate([part.symbols for part in parts])))


def _run_in_patches(found: GridFit) -> bool:
    """Whether bits go with those one block away, or two, as under a dither of twice the block."""
    parts = found.fit.parts
    maps = [(p.symbols - p.symbols.mean(axis=0)).reshape(*p.host.counts, -1) for p in parts]
    return any(_nats(np.multiply(*_neighbours(maps, lag))) > DECISIVE for lag in (1, 2))


def _outline_an_object(found: GridFit) -> bool:
    """Whether the host jumps where the bits change, by over a level more than it usually does."""
    bits, levels = [], []
    for part in found.fit.parts:
        model = part.host.models[0]
        host = model.grid.rows(model.plane.samples) - found.fit.mark.in_blocks(part.symbols)[0]
        bits.append(part.symbols.reshape(part.host.counts) > 0)
        levels.append(host.mean(axis=1).reshape(part.host.counts))
    edge, jumps = np.not_equal(*_neighbours(bits, 1)), np.abs(np.subtract(*_neighbours(levels, 1)))
    return _nats(np.sign(jumps[edge] - np.median(jumps) - 1)) > DECISIVE


def _neighbours(maps: list[Array], lag: int) -> tuple[Array, Array]:
    """All the pairs of values that lie `lag` apart in a row or a column."""
    both = [*maps, *(each.swapaxes(0, 1) for each in maps)]
    first = np.concatenate([each[:-lag].ravel() for each in both])
    return first, np.concatenate([each[lag:].ravel() for each in both])


@dataclass(frozen=True, eq=False)
class _PlaneBlocks:
    """One plane under a fit.

    Attributes
    ----------
    blocks, patterns
        Its samples as (n, *block), and the mark's as (P, *block).
    symbols, precisions
        Each block's soft symbols less their mean, as (n, K), and its host's smoothness, as (n,).
    """

    blocks: Floats
    patterns: Floats
    symbols: Floats
    precisions: Floats

    @classmethod
    def of(cls, found: GridFit) -> Iterator["_PlaneBlocks"]:
        """The blocks come shuffled, since neighbours are alike for reasons of their own."""
        parts, shape = found.fit.parts, (-1, *found.grid.block)
        symbols = np.concatenate([part.symbols for part in parts])
        order = np.random.default_rng(0).permutation(len(symbols))
        symbols = symbols[order] - symbols.mean(axis=0)
        for index, patterns in enumerate(found.fit.mark.patterns):
            models = [part.host.models[index] for part in parts]
            blocks = np.concatenate([m.grid.rows(m.plane.samples + m.plane.level) for m in models])
            precisions = np.concatenate([m.weights.mean(axis=1) for m in models])[order]
            yield cls(blocks[order].reshape(shape), patterns.reshape(shape), symbols, precisions)

    @property
    def levels(self) -> Floats:
        return np.asarray(self.blocks.mean(axis=(1, 2)))

    @property
    def is_dithered(self) -> bool:
        """Whether a block's detail follows its level, more than it follows its bits.

        Dither switches on one more sample at each level. So it has a large mean pattern, and more
        states than the mark's patterns span.
        """
        detail = without_stripes(self.blocks)
        detail /= np.linalg.norm(detail, axis=1, keepdims=True) + 1
        mean = detail.mean(axis=0)
        detail -= mean
        by_bits = np.sum((linalg.orth(self.symbols).T @ detail) ** 2) / len(detail)
        if not mean @ mean > _among_alike(detail, self.levels).mean() > by_bits:
            return False
        span = linalg.orth(without_stripes(self.patterns).T)
        return _nats(_among_alike(detail - detail @ span @ span.T, self.levels)) > DECISIVE

    @property
    def follows_host(self) -> bool:
        """Whether a block's level, or its smoothness, accounts for most of the bits' variance."""
        each = (_among_alike(self.symbols, by) for by in (self.levels, self.precisions))
        return any(x.mean() > np.mean(self.symbols**2) / 2 and _nats(x) > DECISIVE for x in each)

    @property
    def is_narrow(self) -> bool:
        """Whether the carrier fills under half as many frequencies as a white key does."""
        carrier = self.patterns[1] - self.patterns[1].mean()
        # Padding makes this blind to where lines fall between bins. White noise gives a ratio of 2.
        power = np.abs(fft.rfft2(carrier, np.multiply(carrier.shape, 2))) ** 2
        return bool(np.mean(power**2) > 4 * power.mean() ** 2)

    @property
    def is_interpolated(self) -> bool:
        """Whether the curvature along each axis depends mostly on the place along that axis.

        An enlargement bends only at the original samples, and a JPEG at its blocks' edges, in whole
        rows and columns. A key's variance is in no such order.
        """
        if min(self.blocks.shape[1:]) < 4:
            return False
        host = self.blocks - self.blocks.mean(axis=0)
        bends = (np.abs(np.diff(each, 2)).mean(axis=0) for each in (host, host.mT))
        return all(each.mean(axis=0).var() > each.var(axis=0).mean() for each in bends)

    @property
    def moves_one_cell(self) -> bool:
        """Whether the carrier is mostly one sample or Haar cell, more than a white key could be.

        A quantiser does that if it moves the largest one of each block. The fit then reads which
        one that was, and not the bit.
        """
        carrier = self.patterns[1]
        pairs = carrier[1:] + carrier[:-1]
        cells = (pairs[:, 1:] + pairs[:, :-1]) / 2
        share = np.append(carrier**2, cells**2).max() / (np.sum(carrier**2) + 1e-30)
        # In a white key, the share of any one direction has a beta distribution.
        chance = 2 * carrier.size * special.betainc((carrier.size - 1) / 2, 0.5, max(0, 1 - share))
        return bool(share > 0.5 and chance < exp(-DECISIVE))

    @property
    def has_comb(self) -> bool:
        """Whether the carrier is mostly one cosine, in which blocks lie several switches apart.

        An added mark has two states. A quantiser has a whole lattice of them. The first cosine is
        a block's mean, which its largest singular value follows.
        """
        sizes = np.abs(fft.dctn(self.patterns[1], norm="ortho")).ravel()
        if sizes.max() ** 2 <= sizes @ sizes / 2:
            return False
        cosines = fft.dctn(self.blocks[: 2 * _MOST_PAIRS], axes=(1, 2), norm="ortho")
        values, switch = cosines.reshape(-1, len(sizes))[:, sizes.argmax()], 2 * sizes.max()
        steps = np.geomspace(switch / 2, 2 * switch, _STEPS)[:, None]
        turns = np.abs(np.diff(values)[::2]) / steps
        # From a trough beyond one switch, so that a mere tail of gaps counts against a comb.
        waves = np.cos(2 * np.pi * turns) * (turns > np.ceil(1.25 * switch / steps - 0.5) + 0.5)
        return max(map(_nats, waves)) > DECISIVE + log(_STEPS)


def _among_alike(rows: Floats, feature: Floats) -> Floats:
    """The products of (n, ·) rows that are next to each other in an (n,) feature.

    For centred rows, their mean is the variance that the feature accounts for, by any function.
    """
    ranked = rows[np.argsort(feature, kind="stable")]
    return np.asarray(np.vecdot(ranked[1:], ranked[:-1]))


def _nats(terms: Floats) -> float:
    """The log likelihood ratio for a positive mean of some uncorrelated terms."""
    return max(0.0, float(terms.sum())) ** 2 / (2 * float(np.sum(terms**2)) + 1e-30)
