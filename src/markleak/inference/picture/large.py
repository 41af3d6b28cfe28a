"""Sparse algebra for the precision matrices of large blocks.

Each function takes the matrix as (patterns, patterns, packed entries).
"""

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from markleak.arrays import Array, Floats
from markleak.inference.picture.stencil import Stencil

_DRAWS = 400


def solve(stencil: Stencil, precision: Floats, right: Floats) -> Floats:
    """Conjugate gradients. The matrix is nearly a convolution, which an FFT nearly undoes."""
    parts = [[stencil.sparse(each) for each in row] for row in precision]
    gains = np.array([stencil.spectrum(row[index]) for index, row in enumerate(precision)])

    def multiply(vector: Floats) -> Floats:
        patterns = vector.reshape(len(parts), -1)
        return np.ravel([sum(a @ x for a, x in zip(row, patterns, strict=True)) for row in parts])

    def precondition(vector: Floats) -> Floats:
        return np.asarray(fft.ifft2(fft.fft2(vector.reshape(gains.shape)) / gains).real.ravel())

    matrix, nearly = (
        LinearOperator((len(right),) * 2, each, dtype=float) for each in (multiply, precondition)
    )
    return np.asarray(cg(matrix, right, M=nearly, rtol=1e-6, maxiter=500)[0])


def banded_root(stencil: Stencil, precision: Floats) -> tuple[Floats, Array]:
    """The lower Cholesky factor in LAPACK's band form, and the order of its unknowns."""
    parts = [[stencil.sparse(each) for each in row] for row in precision]
    matrix = sparse.block_array(parts, format="csr")
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    lower = sparse.tril(matrix[order][:, order], format="coo")
    bands = np.zeros(((lower.row - lower.col).max() + 1, len(order)), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    return linalg.cholesky_banded(bands, overwrite_ab=True, lower=True), order


def draw(stencil: Stencil, precision: Floats) -> Floats:
    """Draws from the centred Gaussian with this precision, as (patterns, d, draws)."""
    root, order = banded_root(stencil, precision)
    # The seed is fixed because this is quadrature: the same sums must give the same answer.
    shocks = np.random.default_rng(0).standard_normal((len(order), _DRAWS))
    draws = np.empty_like(shocks)
    draws[order] = linalg.lapack.dtbtrs(root, shocks, uplo="L", trans="T")[0]
    return draws.reshape(len(precision), stencil.size, _DRAWS)
