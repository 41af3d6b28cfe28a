"""Random keys."""

from hashlib import shake_256
from math import prod
from typing import Literal, get_args

import numpy as np

from markleak.arrays import Floats, Seed
from markleak.errors import InputError
from markleak.grid import Shape
from markleak.limits import check_room_for_pattern
from markleak.types import require_choice

Distribution = Literal["white", "paper"]
DISTRIBUTIONS: tuple[Distribution, ...] = get_args(Distribution)

# A draw from section 5 factorises a d×d matrix.
_LARGEST_PAPER_KEY = 4096


def generator(rng: Seed) -> np.random.Generator:
    """A generator from a seed, or from the operating system's randomness where there is none."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"the seed must be a whole number from 0 up, not {rng!r}") from None


def draw_key(shape: Shape, distribution: Distribution = "white", rng: Seed = None) -> Floats:
    """A key whose samples have a variance of exactly one.

    "white" has independent Gaussian samples. "paper" follows section 5: a Gaussian whose mean is
    drawn from N(0, IW(d + 1, I)) and whose covariance from IW(d + 1, I), brought to zero mean.
    """
    require_choice("key distribution", distribution, DISTRIBUTIONS)
    random, size = generator(rng), prod(shape)
    check_room_for_pattern(shape)
    if distribution == "white":
        key = random.standard_normal(size)
    elif size > _LARGEST_PAPER_KEY:
        raise InputError(
            f"the paper's keys go up to {_LARGEST_PAPER_KEY} samples, not {size}: "
            "choose a smaller block or a white key"
        )
    else:
        key = _inverse_wishart_normal(size, random) + _inverse_wishart_normal(size, random)
        key -= key.mean()
    scaled: Floats = key / key.std()
    return scaled.reshape(shape)


def _inverse_wishart_normal(d: int, random: np.random.Generator) -> Floats:
    """x ~ N(0, Σ) with Σ ~ IW(d + 1, I), through the Bartlett factor A of Σ⁻¹ = AA′."""
    bartlett = np.tril(random.standard_normal((d, d)), -1)
    bartlett[np.diag_indices(d)] = np.sqrt(random.chisquare(d + 1 - np.arange(d)))
    return np.linalg.solve(bartlett.T, random.standard_normal(d))


def block_keys(key: Floats, nonce: bytes, first: int, count: int) -> Floats:
    """White Gaussian keys of unit variance for the blocks numbered from `first` on.

    They come from SHAKE-256, so that known blocks tell nothing of the others, and so that a
    saved secret outlives any change to NumPy's generators.
    """
    from scipy.special import ndtri

    # Adding zero turns −0.0 into 0.0, which has other bytes.
    root = shake_256((key + 0.0).astype("<f8").tobytes() + nonce).digest(32)
    stream = b"".join(
        shake_256(root + index.to_bytes(8, "little")).digest(2 * key.size)
        for index in range(first, first + count)
    )
    quantiles: Floats = ndtri((np.arange(2**16) + 0.5) / 2**16)
    keys: Floats = quantiles[np.frombuffer(stream, "<u2")]
    return keys.reshape(count, *key.shape)
