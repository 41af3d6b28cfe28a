"""What both solutions hand back."""

import numpy as np

from markleak.arrays import Floats
from markleak.estimate import Estimate, Evidence
from markleak.types import Method


def unjudged(method: Method, key: Floats, key_sd: Floats, bit_probability: Floats) -> Estimate:
    """An estimate with a flat key and no verdict: the paper's model fits a key to any data."""
    return Estimate(
        key=key,
        key_zero=np.zeros_like(key),
        key_sd=key_sd,
        bit_probability=bit_probability.astype(np.float64),
        verdict="none",
        evidence=Evidence(0.0, 0.0),
        scheme="on-off",
        method=method,
        block=key.shape,
        offset=(0,),
        converged=False,
    )


def relative_change(old: Floats, new: Floats) -> float:
    size = max(np.linalg.norm(old), np.linalg.norm(new))
    return float(np.linalg.norm(new - old) / size) if size > 0 else 0.0
