"""Small dense algebra, straight on BLAS and LAPACK: at 64×64, wrappers cost more than the work."""

from typing import cast

import numpy as np
from scipy.linalg import blas, lapack

from markleak.arrays import Floats
from markleak.errors import InputError

# Shares of the largest variance to add when rounding has left a matrix indefinite.
_JITTERS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6)


def cholesky(matrix: Floats) -> Floats:
    """The lower triangular L with L L′ = `matrix`, which is symmetric and may be singular."""
    factor, failed = lapack.dpotrf(matrix.T, lower=1)
    for jitter in _JITTERS if failed else ():
        ridge = jitter * np.abs(matrix).max() + np.finfo(float).tiny
        factor, failed = lapack.dpotrf(matrix + ridge * np.eye(len(matrix)), lower=1)
        if not failed:
            break
    if failed:
        raise InputError(
            "a covariance of the model cannot be factored: "
            "use a prior and a DWR on the scale of the data"
        )
    return cast(Floats, factor)


def solve(factor: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    """L⁻¹ `right`, or L′⁻¹ `right`, for a lower triangular L and a vector or a matrix."""
    if right.ndim == 1:
        return cast(Floats, blas.dtrsv(factor, right, lower=1, trans=transposed))
    # OpenBLAS solves the transposed system, from the right, in half the time.
    return cast(Floats, blas.dtrsm(1.0, factor, right.T, side=1, lower=1, trans_a=not transposed).T)


def inverse(factor: Floats) -> Floats:
    """(L L′)⁻¹ from L."""
    half = solve(factor, np.eye(len(factor)))
    return half.T @ half


def log_det(factor: Floats) -> float:
    """ln |L L′| from L."""
    return 2 * float(np.log(factor.diagonal()).sum())


def relative_change(old: Floats, new: Floats) -> float:
    """‖new − old‖ over the larger of the two norms, or 0 where both are zero."""
    size = max(np.linalg.norm(old), np.linalg.norm(new))
    return float(np.linalg.norm(new - old) / size) if size > 0 else 0.0
