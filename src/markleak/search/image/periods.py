"""Block sizes worth a fit, from combs of lines in the whitened image's spectrum.

A pattern with period (h, w) puts lines at the frequencies (i/h, j/w). An antipodal mark cancels
in that spectrum, but not in the spectra of products of neighbouring samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from scipy.special import digamma, gammaln

from markleak.arrays import Array, Floats
from markleak.grid import Grid, Shape
from markleak.hosts.image.model import PlaneModel
from markleak.hosts.image.tile import Plane, Tile

SIDES = range(4, 65)
_LAGS = ((0, 1), (1, 0), (1, 1), (1, -1))
# The spectrum is sampled this much finer than its lines are wide.
_PADDING = 2
# The background is taken as level over cells of this many frequencies each way.
_CELL = 32
_LEAST_SCORE = 6.0
_LEAST_EXCESS = 0.25
CLOSE = 0.82
"""A block that scores this share of the best is tried too."""
# A reduction to three quarters moves a key's highest line up to this frequency, and folds it back.
_HIGHEST_LINE = 2 / 3
_MUCH_CLIPPED = 0.15
_ENOUGH_CLEAR = 0.3


@dataclass(frozen=True, eq=False)
class WhitenedImage:
    """An image with its host roughly predicted away, which is all that proposing a grid needs.

    Attributes
    ----------
    residuals, weights
        Prediction errors, and how much each should count, as (height, width).
    taps
        The filter that made the residuals.
    origin
        Where the top left corner lies in the frame.
    """

    residuals: Floats
    weights: Floats
    taps: Floats
    origin: Shape


def whiten(tiles: Sequence[Tile]) -> list[WhitenedImage]:
    """Whiten each tile's first plane.

    Clipping leaves half a key, whose edges mislead, so it is used only if there is little else.
    """
    planes = [tile.planes[0] for tile in tiles]
    clear = [_clear(plane) for plane in planes]
    if sum(each.sum() for each in clear) > _ENOUGH_CLEAR * sum(each.size for each in clear):
        planes = [replace(plane, visible=each) for plane, each in zip(planes, clear, strict=True)]
    return [_whitened(plane, tile.origin) for plane, tile in zip(planes, tiles, strict=True)]


def _clear(plane: Plane) -> Array:
    clear = np.ones(plane.samples.shape, bool) if plane.visible is None else plane.visible
    return clear if plane.clipped is None else clear & (plane.shown > 1 - _MUCH_CLIPPED)


def _whitened(plane: Plane, origin: Shape) -> WhitenedImage:
    block = (min(8, *plane.samples.shape),) * 2
    visible = None if plane.visible is None or plane.visible.all() else plane.visible
    plane = replace(plane, clipped=None, visible=visible)
    model = PlaneModel.rough(plane.cut(Grid.at_origin(block).covered(plane.samples.shape)), block)
    residuals, weights = model.as_image(model.residuals), model.as_image(model.weights)
    return WhitenedImage(residuals, weights, model.predictor.filters[0], origin)


@dataclass(frozen=True, eq=False)
class LineSpectra:
    """The spectra in which a block's lines are sought.

    Attributes
    ----------
    excess
        For first and second moments, each frequency's amplitude over the background's, in noise
        deviations. The columns stop at frequency ½.
    size
        The shape of the transform.
    sides
        The heights and the widths to be considered.
    """

    excess: Floats
    size: Shape
    sides: tuple[tuple[float, ...], ...]

    @cached_property
    def scores(self) -> Floats:
        """Each block's z-score, which a multiple dilutes and a divisor loses lines from."""
        down = _combs(self.size[0], self.sides[0])
        across = _combs(self.size[1], self.sides[1])[: self.excess.shape[2]]
        counts = np.outer(down.sum(axis=0), across.sum(axis=0))
        means = down.T @ self.excess @ across / counts
        means -= np.median(means, axis=(1, 2), keepdims=True).clip(min=0)
        scores: Floats = np.hypot(*means.clip(min=0)) * np.sqrt(counts)
        # Drawings lift thousands of lines a little, and a large block is slow to fit.
        scores[scores < _LEAST_SCORE + _LEAST_EXCESS * np.sqrt(counts)] = 0
        return scores

    def best(self) -> list[Shape]:
        """Up to two blocks."""
        scores = self.scores
        places = np.unravel_index(np.argsort(-scores, axis=None)[:2], scores.shape)
        return [
            (int(self.sides[0][row]), int(self.sides[1][column]))
            for row, column in zip(*places, strict=True)
            if scores[row, column] > CLOSE * scores.max()
        ]

    def without(self, block: Shape) -> "LineSpectra":
        """The spectra less the rows and columns in which a block's lines and their skirts lie."""
        far = [
            np.abs((np.arange(count) * side / length + 0.5) % 1 - 0.5) * length / side > 3
            for count, side, length in zip(self.excess.shape[1:], block, self.size, strict=True)
        ]
        return replace(self, excess=self.excess * np.outer(*far))


@dataclass(frozen=True, eq=False)
class BlockProposals:
    """The tiles of one channel, and the blocks that their spectra point to."""

    tiles: Sequence[Tile]

    @cached_property
    def views(self) -> list[WhitenedImage]:
        return whiten(self.tiles)

    @cached_property
    def first(self) -> list[Shape]:
        """The best blocks."""
        return self.spectra.best() if self.spectra else []

    @property
    def second(self) -> list[Shape]:
        """The best of those whose lines the first does not explain."""
        return self.spectra.without(self.first[0]).best()[:1] if self.spectra and self.first else []

    @cached_property
    def spectra(self) -> LineSpectra | None:
        views = [view for view in self.views if view.origin == self.views[0].origin]
        shape = tuple(np.max([view.residuals.shape for view in views], axis=0).tolist())
        sides = tuple(tuple(side for side in SIDES if 2 * side <= length) for length in shape)
        if not all(sides):
            return None
        moments = _moments(views, shape)
        size = tuple(_PADDING * fft.next_fast_len(length, real=True) for length in shape)
        excess = np.array([_excess(moments[:1], size), _excess(moments[1:], size)])
        return LineSpectra(excess, size, sides)


def _moments(views: Sequence[WhitenedImage], shape: Shape) -> Floats:
    """The weighted residuals and their products at each lag. The views add up in step."""
    moments = np.zeros((1 + len(_LAGS), *shape), np.float32)
    for view in views:
        weighted = view.residuals * view.weights
        height, width = weighted.shape
        moments[0, :height, :width] += weighted
        for total, (down, right) in zip(moments[1:], _LAGS, strict=True):
            there = weighted[down : height - 1 + down, 1 + right : width - 1 + right]
            total[: height - 1, 1 : width - 1] += weighted[:-1, 1:-1] * there
    return moments


def _excess(images: Floats, size: Shape) -> Floats:
    power = np.zeros((size[0], size[1] // 2 + 1), np.float32)
    for image in images:
        scale = np.float32(max(float(image.std()), 1e-15))
        rows = fft.rfft((image - image.mean()) / scale, size[1], axis=1)
        lines = fft.fft(rows, size[0], axis=0, overwrite_x=True)
        power += lines.real**2 + lines.imag**2
    # A geometric mean, because lines hardly move it.
    logs = np.log(power + np.float32(1e-3))
    for axis, count in enumerate(power.shape):
        starts = np.linspace(0, count, max(1, count // _CELL) + 1).astype(int)
        logs = np.add.reduceat(logs, starts[:-1], axis) / np.expand_dims(np.diff(starts), 1 - axis)
    background = np.exp(logs - digamma(len(images)) + np.log(len(images))).astype(np.float32)
    for axis, count in enumerate(power.shape):
        starts = np.linspace(0, count, background.shape[axis] + 1).astype(int)
        background = background.repeat(np.diff(starts), axis)
    mean = np.exp(gammaln(len(images) + 0.5) - gammaln(len(images))) / np.sqrt(len(images))
    excess: Floats = np.sqrt(power / background) - np.float32(mean)
    return excess / np.float32(np.sqrt(1 - mean**2))


def harmonics(length: int, periods: Floats) -> tuple[Floats, Array]:
    """Where each period's lines lie among `length` frequencies, and which entries are lines.

    Both are (periods, most lines). The mirror images, at minus each frequency, are left out.
    """
    frequencies = np.arange(1, int(periods.max() * _HIGHEST_LINE) + 1) / periods[:, None]
    used = frequencies <= _HIGHEST_LINE
    return length * frequencies * used, used


@lru_cache(maxsize=8)
def _combs(length: int, sides: tuple[float, ...]) -> Floats:
    """For each side, which of `length` frequencies are its lines, as (length, sides).

    Frequency zero is left out: stripes come from codecs and sensors far more often than from keys.
    """
    combs = np.zeros((length, len(sides)), np.float32)
    places, used = harmonics(length, np.array(sides))
    lines, columns = np.rint(places[used]).astype(int), np.nonzero(used)[0]
    combs[lines, columns] = combs[-lines, columns] = 1
    return combs
