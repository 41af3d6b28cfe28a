"""The attack's host models for one strip, with the mark held still at a secret's key."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.frames import PRIMARIES, InputFrame, sample_units, tile_of
from markleak.attacking.recordings import excerpt_of
from markleak.core.model import HostModel, Mark
from markleak.grid import Grid
from markleak.hosts.audio.cosines import CosineHostModel, bandwidth
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.image.large import LargeBlockHostModel
from markleak.hosts.image.model import ImageHostModel
from markleak.hosts.image.prediction import REACH
from markleak.hosts.image.tile import Plane, Tile, smooth
from markleak.hosts.jpeg import JPEG_GRID, JpegHostModel
from markleak.hosts.student_t import StudentTHostModel
from markleak.marking import rules
from markleak.media.strips import Strip, plane_shape
from markleak.secret import Secret, block_keys

SHORT_SIDE = REACH + 1
"""A block with a side up to this lies within the predictor's reach."""

# Fewer blocks than this for each sample of the key give too rough a covariance.
_BLOCKS_PER_SAMPLE = 16
_MOST_CLIPPED = 0.05
# A predictor hides an audio key of so few frequencies, unless short blocks keep interrupting it.
_WIDEST_LINE, _LONG_FOR_COSINES = 12, 64
# Beyond these, the tables of the usual image model cost more than its filters gain. A small block
# is mostly border to the other model, so it stays with the usual one for longer.
_MOST_SAMPLES, _MOST_CARRIERS = 4096, 8
_SMALL_BLOCK, _MOST_CARRIERS_IF_SMALL = 256, 16


class StripHosts:
    """The host models that suit one strip and one key.

    `alone` trusts that a mark in one colour or channel is in no other, and `guess` is the host's
    blocks as far as they are known, for a mask to follow.

    Attributes
    ----------
    secret, blocks
        As a plain mark: any rejection of the host has been undone.
    real
        Which of a model's blocks are the strip's, and not those of a border round it.
    """

    def __init__(
        self, strip: Strip, secret: Secret, *, alone: bool = True, guess: Floats | None = None
    ) -> None:
        self._strip, self._grid, self._guess = strip, Grid.at_origin(strip.block), guess
        self._audio = strip.frame.layout == "audio"
        self._alone = alone and (secret.channel in PRIMARIES or self._audio)
        self.secret, self.blocks = rules.without_rejection(secret, strip.blocks)
        # The JPEG and Student-t models sum over the two states of one fixed pattern.
        self._two_states = (
            self.secret.defence == secret.gain == "none" and len(secret.carriers) == 1
        )
        size, count = self._grid.size, len(secret.carriers)
        most = _MOST_CARRIERS_IF_SMALL if size <= _SMALL_BLOCK else _MOST_CARRIERS
        self._large = size > _MOST_SAMPLES or count > most
        # The large blocks' model takes a gain to be smooth, and a block's own key is not.
        self._large &= secret.defence != "key-per-block"
        # Nothing predicts an image's outermost samples, so small blocks get a border of blocks.
        small = not (self._audio or self._large) and min(strip.block) <= SHORT_SIDE
        self._border = [small * -(-REACH // side) for side in strip.block]
        counts = self._grid.counts(plane_shape(strip.frame, strip.channel))
        self.real = np.pad(np.ones(counts, bool), [(n, n) for n in self._border]).ravel()

    @cached_property
    def first(self) -> tuple[HostModel, Mark]:
        """The host model that assumes nothing of the mark, and the mark in its units."""
        return self.noisy(0.0)

    def noisy(self, noise: float) -> tuple[HostModel, Mark]:
        """`first`, with white noise of that share of the mark's power."""
        strip, secret, grid = self._strip, self.secret, self._grid
        unit = rules.key_unit(secret, strip.full_scale)
        states = unit * rules.states(secret).reshape(2, len(secret.carriers), grid.size, -1)
        gains = None
        if secret.gain == "texture":
            gains = rules.gains(strip, secret.gain, secret.mask, self._guess)
        elif secret.defence == "key-per-block":
            # Each block's own key is a gain, sample by sample, on a flat antipodal carrier.
            gains = block_keys(secret.key, secret.nonce, strip.first, strip.count)
            states = np.multiply.outer([1, -1], np.full(states.shape[1:], unit * secret.key.std()))
        one, zero = np.moveaxis(states, -1, 1)
        patterns = np.concatenate([(one + zero).sum(axis=1, keepdims=True), one - zero], axis=1) / 2
        noise *= float(np.mean((one - zero) ** 2, axis=(0, 2)).sum())
        if self._audio:
            return self._of_audio(gains, noise), Mark(patterns)
        step = self._tile[1]
        host = self._of_image(gains, noise / step**2, zero.sum(axis=1) / step)
        return host, Mark(patterns / step)

    def quantised(self) -> JpegHostModel | None:
        """The model for a JPEG on the mark's own grid, if this is one."""
        as_stored = self.blocks is self._strip.blocks
        if self._strip.block != JPEG_GRID.block or not (self._two_states and as_stored):
            return None
        plane, *others = self._tile[0].planes
        return None if others or plane.jpeg_steps is None else JpegHostModel.of(plane)

    def independent(self) -> StudentTHostModel | None:
        """The model for a synthetic image, in which a block's level says nothing of the next."""
        grid = self._grid
        few = self._strip.count < _BLOCKS_PER_SAMPLE * grid.size
        if few or self._audio or not self._two_states:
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

    def unclipped(self) -> Array:
        """Whether each block is all but free of clipped pixels."""
        clipped = None if self._audio else self._tile[0].planes[0].clipped
        if clipped is None:
            return np.ones(self._strip.count, bool)
        return np.asarray(self._grid.rows(np.abs(clipped)).mean(axis=1) < _MOST_CLIPPED)

    def _of_audio(self, sample_gains: Floats | None, noise: float) -> HostModel:
        strip, gain = self._strip, self.secret.gain
        excerpt = excerpt_of(strip.frame, 0, len(strip.frame.planes[0]), lossy=False)
        # Clipping would bias a key that is being learned, but it leaves half of a known one.
        excerpt = replace(excerpt, clipped=np.zeros_like(excerpt.clipped))
        track = excerpt.track(strip.channel, predict=self._alone)
        lost = (self.blocks - strip.blocks).ravel()
        noise *= 1 if gain == "none" else float(np.median(np.mean(self.blocks**2, axis=1)))
        track = replace(track, samples=track.samples + lost, floor=track.floor + noise)
        carriers = self.secret.carriers
        is_a_line = bandwidth(carriers[0]) * strip.block[0] < _WIDEST_LINE
        if is_a_line and sample_gains is None and strip.block[0] >= _LONG_FOR_COSINES:
            return CosineHostModel.of(track, strip.block[0], gain).with_colour_of(carriers)
        host = StationaryHostModel.of(track, strip.block[0], gain).unrefined()
        return replace(host, sample_gains=sample_gains)

    def _of_image(self, gains: Floats | None, noise: float, zeros: Floats) -> HostModel:
        """`zeros` is what a block gains when all its bits are 0, as (planes, d)."""
        tile, block = self._tile[0], self._grid.block
        planes = [replace(plane, noise=noise) for plane in tile.planes]
        if gains is not None:
            each = self._grid.join(gains.astype(np.float32), tile.shape).reshape(*tile.shape, -1)
            planes = [replace(plane, gain=each[..., k]) for k, plane in enumerate(planes)]
        if self._large:
            return LargeBlockHostModel.rough(Tile(tuple(planes)), block)
        if any(self._border):
            widths = [(n * side,) * 2 for n, side in zip(self._border, block, strict=True)]
            patterns = zip(planes, zeros.reshape(-1, *block), strict=True)
            planes = [_bordered(plane, widths, zero) for plane, zero in patterns]
        return ImageHostModel.rough(Tile(tuple(planes)), block)

    @cached_property
    def _tile(self) -> tuple[Tile, float]:
        """The strip as the image's host model takes it, and that model's unit."""
        strip, marked = self._strip, InputFrame.of(self._strip.frame, "the image")
        marked = replace(marked, full_scale=strip.full_scale)
        units = sample_units([marked], strip.full_scale)
        tile = tile_of(marked, strip.channel, units, (0, 0), alone=self._alone)
        if self.blocks is strip.blocks:
            return tile, units.unit
        lost = self._grid.join(self.blocks - strip.blocks, tile.shape)
        lost = (lost.reshape(*tile.shape, -1) / units.unit).astype(np.float32)
        planes = (replace(p, samples=p.samples + lost[..., k]) for k, p in enumerate(tile.planes))
        return Tile(tuple(planes)), units.unit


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
