"""The blocks of one strip under a host model, with the key known.

This is the attack's own reading of a chunk, with the mark held still at the secret's key.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.frames import PRIMARIES, InputFrame, sample_units, tile_of
from markleak.attacking.recordings import excerpt_of
from markleak.channels import unit_ratio
from markleak.core.fit import BlockPosterior
from markleak.core.model import HostModel, Mark
from markleak.grid import Grid
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.image.model import ImageHostModel
from markleak.hosts.image.prediction import REACH
from markleak.hosts.image.tile import Plane, Tile, smooth
from markleak.hosts.jpeg import JPEG_GRID, JpegHostModel
from markleak.hosts.student_t import StudentTHostModel
from markleak.marking import rules
from markleak.marking.keys import block_keys
from markleak.media.strips import Strip, flat, plane_shape
from markleak.secret import Secret

_EVEN = np.array([0.5])
# Fewer blocks than this for each sample of the key give too rough a covariance.
_BLOCKS_PER_SAMPLE = 16
_FEWEST_TO_SHOW_ATTENUATION = 64
_MOST_CLIPPED = 0.05
# A block with a side up to this lies within the predictor's reach.
_SHORT_SIDE = REACH + 1
# The white noise, as a multiple of the key's power, under which an attenuated mark is read.
_CODEC_NOISE = 4.0


@dataclass(frozen=True, eq=False)
class Correlation:
    """Where each block lies between key_zero, at 0, and key, at 1, and the precision of that.

    `evidence` is the log likelihood ratio of this key's mark, with unknown bits, against no mark.
    """

    position: Floats
    precision: Floats
    evidence: float = 0.0

    @property
    def probability(self) -> Floats:
        """That each bit is 1, from even odds."""
        return 0.5 + 0.5 * np.tanh((self.position - 0.5) * self.precision / 2)

    @property
    def strength(self) -> float:
        """The weighted mean position: 1 under a constant mark, and 0 without it."""
        weight = float(self.precision.sum())
        return float(self.position @ self.precision) / weight if weight else 0.0

    def bears_out(self, probability: Floats) -> bool:
        """Whether the first blocks carry the given bits, and not others or none.

        The slope of position on probability is 1 if they do, and 0 if they do not.
        """
        if not len(probability):
            return False
        varied = probability.std() > 0.1
        contrast = probability - (probability.mean() if varied else 0.5)
        follows = contrast @ (np.clip(self.position[: len(contrast)], -2, 3) - 0.5)
        return bool(follows > 0.5 * contrast @ contrast)


def correlate(strip: Strip, secret: Secret) -> Correlation:
    """Each block's matched filter, for a mark whose size may be far from the key's."""
    blocks = KeyedBlocks(strip, secret, alone=False)
    found, unmarked = blocks.first_match
    return Correlation(found.position - unmarked, found.precision, blocks.correlation.evidence)


class KeyedBlocks:
    """One strip and one key. `alone` trusts that a mark in one colour or channel is in no other."""

    def __init__(self, strip: Strip, secret: Secret, *, alone: bool = True) -> None:
        self._strip, self._given = strip, secret
        self._alone = alone and (secret.channel in PRIMARIES or strip.frame.layout == "audio")
        self._secret, self._blocks = rules.without_rejection(secret, strip.blocks)
        # Nothing predicts an image's outermost samples, so small blocks get a border of blocks.
        small = strip.frame.layout != "audio" and min(strip.block) <= _SHORT_SIDE
        self._border = [small * -(-REACH // side) for side in strip.block]
        counts = Grid.at_origin(strip.block).counts(plane_shape(strip.frame, strip.channel))
        self._real = np.pad(np.ones(counts, bool), [(n, n) for n in self._border]).ravel()

    @cached_property
    def correlation(self) -> Correlation:
        """It is taken before any refit, which could split even an unmarked host in two."""
        if self._secret.defence == "natural":
            z = rules.projections(self._secret, self._blocks)
            typical = float(np.median(np.abs(z))) or 1.0
            return Correlation(0.5 + z / (2 * typical), np.full(len(z), 8.0))
        found, unmarked = self.first_match
        if self._secret.scheme == "constant" and min(self._strip.block) <= _SHORT_SIDE:
            # A predictor can learn a short pattern that is in every block, and then hides it.
            again = self.correlation_given(np.ones(self._strip.count))
            found = max(found, again, key=lambda each: each.precision.sum())
        if self._given.defence == "improved":
            # Undoing a rejection splits an unmarked host too.
            return found
        # Errors get heavy tails and twice their variance, so that a host's outliers prove nothing.
        one, zero, neither = (
            (1 + (found.position - centre) ** 2 * found.precision / 16) ** -4.5
            for centre in (1, 0, unmarked)
        )
        share = 1 if self._secret.scheme == "constant" else 0.5
        return replace(
            found, evidence=float(np.log((share * one + (1 - share) * zero) / neither).sum())
        )

    def correlation_given(self, bits: Floats) -> Correlation:
        """Under a host model that is fitted without the mark of these first bits.

        One that is fitted with the mark in place predicts some of it, and understates its size.
        """
        host, mark = self._first
        symbols = self._real.astype(np.float32) - 1
        symbols[np.flatnonzero(self._real)[: len(bits)]] = 2 * bits - 1
        return self._matched(host.refit(mark, symbols[:, None]), mark, symbols[:, None])[0]

    def _matched(
        self, host: HostModel, mark: Mark, symbols: Floats | None = None
    ) -> tuple[Correlation, Floats]:
        """The blocks' positions given their neighbours' symbols, and those with no mark at all."""
        real = self._real[:, None].astype(np.float32)
        symbols = real - 1 if symbols is None else symbols
        evidence = alone = host.bit_evidence(mark, 0 * real)
        if mark.common.any():
            alone = host.bit_evidence(Mark(mark.patterns * [[0], [1]]), 0 * real)
        energy, field = evidence.energy[:, 0], evidence.cavity(symbols)
        if self._secret.scheme == "constant":
            # Every block has the key or none has, so its neighbours' part belongs to its own.
            energy = energy + alone.linear - alone.cavity(real)
            field = alone.linear - energy
        energy = energy[self._real, 0].astype(np.float64)
        position, unmarked = (
            0.5 + np.divide(each[self._real, 0], 2 * energy, 0 * energy, where=energy > 1e-12)
            for each in (field, field - alone.linear)
        )
        return Correlation(position, 4 * energy.clip(min=0)), unmarked

    def probability(self, *, seek_attenuated: bool = False) -> Floats:
        """That each bit is 1, with the host model fitted to the blocks less their mark."""
        if self._secret.defence == "natural":
            return self.correlation.probability
        host, mark = self._first
        if seek_attenuated and (quantised := self._quantised()) is not None:
            host = quantised
        elif (independent := self._independent()) is not None:
            host = independent
        elif seek_attenuated and (attenuated := self._attenuated()) is not None:
            return attenuated
        symbols = BlockPosterior.given(host, None).read(mark, _EVEN).reported(mark).ravel()
        symbols = symbols[self._real] if len(symbols) > self._strip.count else symbols
        if not self._secret.key_zero.any() and self._secret.gain == "none":
            # Nothing at all was added to a block of digital silence.
            symbols[(np.ptp(flat(self._blocks), axis=1) == 0) & (symbols == 0)] = -1
        return (1 + symbols.astype(np.float64)) / 2

    @cached_property
    def first_match(self) -> tuple[Correlation, Floats]:
        """The blocks' positions under the first host model, and those with no mark at all."""
        return self._matched(*self._first)

    @cached_property
    def _first(self) -> tuple[HostModel, Mark]:
        """The host model that assumes nothing of the mark, and the mark in its units."""
        return self._model(0.0)

    def _model(self, noise: float) -> tuple[HostModel, Mark]:
        """A first host model, with white noise of that share of the key's power, and the mark."""
        strip, secret, grid = self._strip, self._secret, Grid.at_origin(self._strip.block)
        unit = unit_ratio(secret.full_scale, strip.full_scale) if secret.gain == "none" else 1.0
        keys = unit * np.array([secret.key, secret.key_zero]).reshape(2, grid.size, -1).mT
        gains = None
        if secret.defence == "key-per-block":
            # Each block's own key is a gain, sample by sample, on a flat antipodal carrier.
            gains = block_keys(secret.key, secret.nonce, strip.first, strip.count)
            keys = np.multiply.outer([1, -1], np.full(keys.shape[1:], unit * secret.key.std()))
        noise *= float(np.mean((keys[0] - keys[1]) ** 2))
        if strip.frame.layout == "audio":
            return self._audio_model(gains, noise), Mark.of_keys(*keys)

        tile, unit = self._tile
        planes = [replace(plane, noise=noise / unit**2) for plane in tile.planes]
        if gains is not None:
            each = grid.join(gains.astype(np.float32), tile.shape).reshape(*tile.shape, -1)
            planes = [replace(plane, gain=each[..., k]) for k, plane in enumerate(planes)]
        if any(self._border):
            widths = [(n * side,) * 2 for n, side in zip(self._border, grid.block, strict=True)]
            zeros = (keys[1] / unit).reshape(-1, *grid.block)
            planes = [_bordered(p, widths, zero) for p, zero in zip(planes, zeros, strict=True)]
        return ImageHostModel.rough(Tile(tuple(planes)), grid.block), Mark.of_keys(*keys / unit)

    def _audio_model(self, sample_gains: Floats | None, noise: float) -> HostModel:
        strip, gain = self._strip, self._secret.gain
        excerpt = excerpt_of(strip.frame, 0, len(strip.frame.planes[0]), lossy=False)
        # Clipping would bias a key that is being learned, but it leaves half of a known one.
        excerpt = replace(excerpt, clipped=np.zeros_like(excerpt.clipped))
        track = excerpt.track(strip.channel, predict=self._alone)
        lost = (self._blocks - strip.blocks).ravel()
        noise *= 1 if gain == "none" else float(np.median(np.mean(self._blocks**2, axis=1)))
        track = replace(track, samples=track.samples + lost, floor=track.floor + noise)
        host = StationaryHostModel.of(track, strip.block[0], gain).unrefined()
        return replace(host, sample_gains=sample_gains)

    @cached_property
    def _tile(self) -> tuple[Tile, float]:
        """The strip as the image's host model takes it, and that model's unit."""
        strip, marked = self._strip, InputFrame.of(self._strip.frame, "the image")
        marked = replace(marked, full_scale=strip.full_scale)
        units = sample_units([marked], strip.full_scale)
        tile = tile_of(marked, strip.channel, units, (0, 0), alone=self._alone)
        if self._blocks is strip.blocks:
            return tile, units.unit
        lost = Grid.at_origin(strip.block).join(self._blocks - strip.blocks, tile.shape)
        lost = (lost.reshape(*tile.shape, -1) / units.unit).astype(np.float32)
        planes = (replace(p, samples=p.samples + lost[..., k]) for k, p in enumerate(tile.planes))
        return Tile(tuple(planes)), units.unit

    def _quantised(self) -> JpegHostModel | None:
        """The model for a JPEG on the mark's own grid, if this is one."""
        if self._strip.block != JPEG_GRID.block or self._given.defence != "none":
            return None
        plane, *others = self._tile[0].planes
        return None if others or plane.jpeg_steps is None else JpegHostModel.of(plane)

    def _independent(self) -> StudentTHostModel | None:
        """The model for a synthetic image, in which a block's level says nothing of the next."""
        strip, grid = self._strip, Grid.at_origin(self._strip.block)
        few = strip.count < _BLOCKS_PER_SAMPLE * grid.size
        if few or strip.frame.layout == "audio" or self._secret.defence != "none":
            return None
        plane, *others = self._tile[0].planes
        rows = grid.rows(plane.samples).astype(np.float64)
        levels = (rows.mean(axis=1) - rows.mean()).reshape(grid.counts(plane.samples.shape))
        shared = [np.sum(each[1:] * each[:-1]) for each in (levels, levels.T)]
        related = np.abs(shared).max() >= 4 * np.sum(levels**2) / np.sqrt(levels.size)
        clipped = plane.clipped is not None and np.abs(plane.clipped).mean() > _MOST_CLIPPED
        if others or related or clipped or plane.visible is not None:
            return None
        return StudentTHostModel.of(rows, plane.floor, "level")

    def _attenuated(self) -> Floats | None:
        """The bits of a mark that compression has weakened, or None if it is whole.

        The host model leans on the very frequencies and flat areas in which a codec erases a mark.
        This reading assumes noise that drowns those, and puts the threshold where balanced bits
        would have it.
        """
        found, whole = self.correlation, self.correlation.precision > 0
        if self._strip.frame.layout != "audio":
            # Clipping weakens a mark too, but the host model allows for that.
            grid, clipped = Grid.at_origin(self._strip.block), self._tile[0].planes[0].clipped
            whole &= clipped is None or grid.rows(np.abs(clipped)).mean(axis=1) < _MOST_CLIPPED
        if whole.sum() < _FEWEST_TO_SHOW_ATTENUATION:
            return None
        gentle = self._matched(*self._model(_CODEC_NOISE))[0]
        # A whole mark gives both filters the same mean, and t(t − 1) the mean of the squared error.
        weight, position = np.minimum(found.precision[whole], 100), found.position[whole]
        on_off = self._secret.scheme == "on-off"
        faded = on_off and gentle.strength > 0.1 and _below(position - 0.9 * gentle.position[whole])
        allowance = 0.1 * position if on_off else 0.05
        if not (faded or _below(weight * (position * (position - 1) + allowance))):
            return None
        lean = gentle.position - (0.5 if self._secret.scheme == "antipodal" else gentle.strength)
        return 0.5 + 0.5 * np.tanh(lean / (2 * float(lean.std()) or 1))


def _bordered(plane: Plane, widths: list[tuple[int, int]], pattern: Floats) -> Plane:
    """The plane within a smooth continuation of itself, in which each block has `pattern` added."""
    inside = tuple(slice(before, -after) for before, after in widths)
    samples = np.pad(smooth(plane.samples), widths, mode="edge")
    if plane.gain is None:
        samples += np.tile(pattern, np.floor_divide(samples.shape, pattern.shape))
    samples[inside] = plane.samples
    clipped, gain = (None if x is None else np.pad(x, widths) for x in (plane.clipped, plane.gain))
    visible = None if plane.visible is None else np.pad(plane.visible, widths, mode="edge")
    return replace(plane, samples=samples, clipped=clipped, gain=gain, visible=visible)


def _below(values: Floats) -> bool:
    """Whether the mean lies at least three standard errors under zero."""
    return bool(values.mean() + 3 * values.std() / np.sqrt(len(values)) < 0)
