"""What a caller can choose about a run."""

from dataclasses import dataclass
from math import isfinite
from numbers import Real

from markleak.arrays import Bits
from markleak.errors import InputError, require_count
from markleak.paper.prior import Prior

_DWR_REACH = 120


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """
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


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and isfinite(value)
