"""What the baselines share: whitening, the textbook decoder, and a blind sign and scale."""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array, Bits, Floats

# As a share of the total variance. It keeps a singular covariance invertible.
_RIDGE = 1e-10


@dataclass(frozen=True, eq=False)
class Guess:
    """A flat key and one bit for each block, with no measure of doubt."""

    key: Floats
    bits: Bits


def whitener(blocks: Floats) -> Floats:
    """The (d, d) matrix that takes blocks to their principal components, at unit variance."""
    variances, axes = np.linalg.eigh(np.cov(blocks, rowvar=False))
    floor = _RIDGE * variances.sum() or 1.0
    matrix: Floats = axes / np.sqrt(np.maximum(variances, floor))
    return matrix


def whitened(blocks: Floats) -> Floats:
    """Blocks with a mean of zero and the identity as their covariance."""
    white: Floats = (blocks - blocks.mean(axis=0)) @ whitener(blocks)
    return white


def whitened_correlation(blocks: Floats, key: Floats, host: Floats) -> Bits:
    """The textbook decoder: correlation with `key`, whitened by the covariance of `host`.

    With equally likely bits the mean score lies midway between the two classes, even where
    compression has weakened the mark.
    """
    matrix = whitener(host)
    scores = blocks @ (matrix @ (key @ matrix))
    bits: Bits = (scores > scores.mean()).astype(np.uint8)
    return bits


def doubled_mean(blocks: Floats) -> Floats:
    """Twice the mean block, less the overall level: the key, if half of the blocks carry it."""
    key: Floats = 2 * (blocks.mean(axis=0) - blocks.mean())
    return key


def sized(direction: Floats, blocks: Floats) -> Floats:
    """The multiple of a direction that best explains the mean block, in the whitened metric.

    That settles a key's sign and scale without the truth, and shrinks a wrong direction towards
    zero. The direction's own level is dropped, because the host's brightness swamps it.
    """
    direction, matrix = direction - float(direction.mean()), whitener(blocks)
    white = direction @ matrix
    if not white.any():
        return direction
    key: Floats = direction * (white @ (doubled_mean(blocks) @ matrix)) / (white @ white)
    return key


def from_source(source: Array, ones: Array, blocks: Floats) -> Guess:
    """The guess from one value for each block that follows the bits, up to a sign and a scale."""
    direction = (source - source.mean()) @ blocks
    key = sized(direction, blocks)
    return Guess(key, (ones if key @ direction >= 0 else ~ones).astype(np.uint8))
