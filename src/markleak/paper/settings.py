"""What a caller can choose: the hyperparameters of section 5, and how a run goes."""

from dataclasses import dataclass
from math import isfinite
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from markleak.arrays import Bits, Floats
from markleak.errors import InputError, require_count

_DWR_REACH = 120


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """Hyperparameters for the methods "vb" and "gibbs". Each one left as None is the paper's.

    Values are in the units of the samples, for n blocks of d samples. A mean is one number, or d
    of them in any shape. A scale is a (d, d) matrix, its diagonal, or a multiple of the identity.

    Attributes
    ----------
    host_mean
        μ₀. By default the mean block.
    host_scale
        Σ₀. By default the covariance of the blocks.
    key_mean
        m₀. By default the mean block less the overall level.
    key_scale
        V₀. By default Σ₀ divided by 10^(DWR/10).
    degrees_of_freedom
        ω₀, above d − 1. By default d + 1.
    ones, zeros
        a_π and b_π, the Beta prior's counts of each bit. By default n/2 each.
    """

    host_mean: ArrayLike | None = None
    host_scale: ArrayLike | None = None
    key_mean: ArrayLike | None = None
    key_scale: ArrayLike | None = None
    degrees_of_freedom: float | None = None
    ones: float | None = None
    zeros: float | None = None

    def __post_init__(self) -> None:
        for name in ("degrees_of_freedom", "ones", "zeros"):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Real) and isfinite(value) and float(value) > 0
            ):
                raise InputError(f"the prior's {name} must be a positive number, not {value!r}")


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperSettings:
    """The options of one run of "vb" or "gibbs".

    Attributes
    ----------
    exact
        Use the model's exact conditionals in place of (20), (36) and (41).
    dwr
        Sets V₀. None stands for 30 dB.
    max_iter, tol
        When an iterative fit stops. None leaves each to the method.
    known_bits
        The message, where the attacker has it.
    host_removed
        The blocks are differences from a known host, so their overall level is part of the key.
        It implies `exact`.
    """

    exact: bool = False
    dwr: float | None = None
    max_iter: int | None = None
    tol: float | None = None
    draws: int = 1000
    burn_in: int = 1000
    chains: int = 1
    prior: Prior | None = None
    known_bits: Bits | None = None
    host_removed: bool = False

    def __post_init__(self) -> None:
        require_count("draws", self.draws)
        require_count("burn_in", self.burn_in, least=0)
        require_count("chains", self.chains)
        if self.max_iter is not None:
            require_count("max_iter", self.max_iter)
        if self.tol is not None and not (_is_finite(self.tol) and self.tol >= 0):
            raise InputError(f"tol must be a number from 0 up, not {self.tol!r}")
        if self.dwr is not None and not (_is_finite(self.dwr) and abs(self.dwr) <= _DWR_REACH):
            raise InputError(
                f"dwr must be a number of decibels within ±{_DWR_REACH}, not {self.dwr!r}"
            )
        if not isinstance(self.prior, Prior | None):
            raise InputError(f"prior must be a markleak.Prior, not {type(self.prior).__name__}")


def as_mean(name: str, value: ArrayLike, d: int) -> Floats:
    """Check one of the prior's means, and return it as (d,)."""
    mean = _finite(name, value).ravel()
    if len(mean) not in (1, d):
        raise InputError(f"the prior's {name} has {len(mean)} values: give one, or {d}")
    return mean * np.ones(d)


def as_scale(name: str, value: ArrayLike, d: int) -> Floats:
    """Check one of the prior's scales, and return it as (d, d)."""
    scale = _finite(name, value)
    if scale.shape in ((), (d,)):
        scale = np.eye(d) * scale
    if scale.shape != (d, d):
        raise InputError(
            f"the prior's {name} has shape {scale.shape}: give one number, {d} of them, "
            f"or a {d}×{d} matrix"
        )
    lopsided = np.abs(scale - scale.T).max() > 1e-6 * np.abs(scale).max()
    if lopsided or np.linalg.eigvalsh(scale)[0] <= 0:
        raise InputError(f"the prior's {name} must be symmetric and positive definite")
    return (scale + scale.T) / 2


def _finite(name: str, value: ArrayLike) -> Floats:
    try:
        numbers = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the prior's {name} must be made of numbers") from error
    if not np.isfinite(numbers).all():
        raise InputError(f"the prior's {name} holds NaN or infinity: give finite numbers")
    return numbers


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and isfinite(value)
