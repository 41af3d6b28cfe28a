"""Keys: drawn at random, or loaded from a secret or an estimate."""

import os
from dataclasses import replace
from math import prod
from typing import Literal, TypeAlias, get_args

import numpy as np

from markleak.archive import Archive, PathLike
from markleak.arrays import Floats, Seed, generator
from markleak.errors import InputError
from markleak.estimate import Estimate, estimate_from
from markleak.grid import Grid, Shape
from markleak.limits import check_room_for_pattern
from markleak.media import Frame, Source
from markleak.media.strips import whole_grid
from markleak.placement import placed
from markleak.secret import Secret
from markleak.types import require_choice

KeyLike: TypeAlias = Secret | Estimate | PathLike
NO_KEY = 'the attack found no key (its verdict is "none")'

Distribution = Literal["white", "paper"]
DISTRIBUTIONS: tuple[Distribution, ...] = get_args(Distribution)

# A draw from section 5 factorises a d×d matrix.
_LARGEST_PAPER_KEY = 4096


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


def draw_carriers(
    count: int, shape: Shape, distribution: Distribution, random: np.random.Generator
) -> Floats:
    """Keys of unit variance, as (count, *shape). Several are orthogonal, and have zero mean."""
    keys = np.array([draw_key(shape, distribution, random).ravel() for _ in range(count)])
    if count > 1:
        keys = orthogonalised(keys - keys.mean(axis=1, keepdims=True))
    return keys.reshape(count, *shape)


def orthogonalised(carriers: Floats) -> Floats:
    """(K, ...) carriers after Gram and Schmidt, each with a mean square of one."""
    rows = carriers.reshape(len(carriers), -1)
    gram = rows @ rows.T / rows.shape[1]
    if np.linalg.matrix_rank(gram, rtol=1e-10) < len(rows):
        raise InputError("one of the carriers is a mix of the others: give independent ones")
    return np.linalg.solve(np.linalg.cholesky(gram), rows).reshape(carriers.shape)


def _inverse_wishart_normal(d: int, random: np.random.Generator) -> Floats:
    """x ~ N(0, Σ) with Σ ~ IW(d + 1, I), through the Bartlett factor A of Σ⁻¹ = AA′."""
    bartlett = np.tril(random.standard_normal((d, d)), -1)
    bartlett[np.diag_indices(d)] = np.sqrt(random.chisquare(d + 1 - np.arange(d)))
    return np.linalg.solve(bartlett.T, random.standard_normal(d))


def load_key(key: KeyLike) -> Secret | Estimate:
    """A secret or an estimate as it is, or whichever of the two a file holds."""
    if isinstance(key, str | os.PathLike):
        archive = Archive.open(key)
        return (
            estimate_from(archive, key)
            if "verdict" in archive
            else Secret.from_archive(archive, key)
        )
    if not isinstance(key, Secret | Estimate):
        raise InputError(
            f"a value of type {type(key).__name__} is not a key: give a Secret, an Estimate or "
            "the path of either. Secret.from_arrays makes one from your own arrays"
        )
    return key


def found_nothing(key: Secret | Estimate) -> bool:
    return isinstance(key, Estimate) and key.verdict == "none"


def as_secret(key: Secret | Estimate) -> Secret:
    """An estimate's best guess, taken as the truth."""
    if isinstance(key, Secret):
        return key
    if key.period:
        raise InputError(
            "the estimate is of a picture that was rescaled, and its key does not lie on that "
            "picture's samples: it can decode such pictures, but neither remove nor embed a mark"
        )
    count = 1 if key.scheme == "constant" else len(key.carriers)
    return Secret(
        key=key.key,
        key_zero=key.key_zero if key.key_zero.any() else np.empty(0),
        bits=key.bits,
        carriers=key.carriers[:count],
        carrier_bits=key.carrier_bits[:, :count],
        placement=key.placement,
        mask=key.mask,
        scheme=key.scheme,
        offset=key.offset,
        channel=key.channel,
        gain=key.gain,
        full_scale=key.full_scale,
    )


def grid_in(secret: Secret, frame: Frame) -> Grid:
    """The blocks that a secret's mark has in a frame."""
    if secret.placement == "tiled":
        return Grid(secret.block, secret.offset)
    return whole_grid(frame, secret.channel)


def resized(secret: Secret, block: Shape) -> Secret:
    """A whole-file key as it lies on a frame of this shape."""
    if block == secret.block:
        return secret
    shape = (*block, *secret.key.shape[2:])
    carriers = placed(secret.carriers, shape, secret.placement)
    key_zero = placed(secret.key_zero, shape, secret.placement)
    return replace(secret, key=carriers[0], key_zero=key_zero, carriers=carriers)


def scaled(secret: Secret, factor: float) -> Secret:
    """The same mark at another size."""
    carriers = factor * secret.carriers
    return replace(secret, key=carriers[0], key_zero=factor * secret.key_zero, carriers=carriers)


def check_axes(secret: Secret, source: Source) -> None:
    """Refuse a key for images on audio, and the other way round."""
    if (len(secret.block) == 1) != (source.medium == "audio"):
        audio = source.medium == "audio"
        medium, wanted = ("audio", "(samples,)") if audio else ("images", "(height, width)")
        raise InputError(
            f"the key has shape {secret.key.shape}, which is the wrong shape for {medium}: "
            f"give a key shaped like one block, as {wanted}"
        )
