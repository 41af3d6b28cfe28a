"""The array types that pass between modules, and random numbers from a seed."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from markleak.errors import InputError

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Bits: TypeAlias = NDArray[np.uint8]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None


def generator(rng: Seed) -> np.random.Generator:
    """A generator from a seed, or from the operating system's randomness where there is none."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"the seed must be a whole number from 0 up, not {rng!r}") from None
