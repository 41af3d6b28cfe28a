"""Ways to store and solve the normal matrix: diagonal, dense, sparse, banded and Toeplitz.

The matrix ties P patterns of d samples to each other. It is held as an array of shape
(P, P, ...), whose last axes hold one d×d part in whatever form suits the host model. Adding,
scaling and mixing patterns are then plain array operations, whatever the form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import ClassVar

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from markleak.arrays import Array, Floats
from markleak.grid import Shape

# Above this many samples in a block, or unknowns, conjugate gradients beat a dense factor.
_MOST_TO_SOLVE_DENSELY, _MOST_UNKNOWNS = 300, 900
# Above this many, a dense factor is too costly even once.
_MOST_DENSE = 1024
_VARIANCE_DRAWS = 400


class Factor(ABC):
    """A precision matrix whose unknowns are Q patterns of d samples, ready to be solved."""

    @property
    @abstractmethod
    def log_determinant(self) -> float: ...

    @abstractmethod
    def solve(self, rhs: Floats) -> Floats:
        """The inverse times patterns shaped (Q, d)."""

    @abstractmethod
    def variance(self, mix: Floats) -> Floats:
        """The (d,) variances of the patterns' sum with the Q weights `mix`."""


class DenseCholesky(Factor):
    """The factor of a (Q·d, Q·d) precision matrix, whose unknowns are Q patterns in turn."""

    def __init__(self, precision: Floats) -> None:
        self._lower = linalg.cholesky(precision, True, overwrite_a=True, check_finite=False)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._lower.diagonal()).sum())

    def solve(self, rhs: Floats) -> Floats:
        flat: Floats = linalg.cho_solve((self._lower, True), rhs.ravel(), check_finite=False)
        return flat.reshape(rhs.shape)

    def variance(self, mix: Floats) -> Floats:
        return self.covariance(mix).diagonal()

    def covariance(self, mix: Floats) -> Floats:
        """The (d, d) covariance of the patterns' sum with the Q weights `mix`."""
        picks = np.kron(mix, np.eye(len(self._lower) // len(mix)))
        half: Floats = linalg.solve_triangular(self._lower, picks.T, lower=True, check_finite=False)
        return half.T @ half


class BandedCholesky(Factor):
    """The factor of a precision matrix in LAPACK's lower band form.

    `position` is (Q, d), and says where each sample of each pattern stands among the unknowns.
    """

    def __init__(self, bands: Floats, position: Array) -> None:
        self.bands: Floats = linalg.cholesky_banded(bands, True, True, check_finite=False)
        self.position = position

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.bands[0]).sum())

    def solve(self, rhs: Floats) -> Floats:
        flat = np.empty(rhs.size)
        flat[self.position] = rhs
        solved: Floats = linalg.cho_solve_banded((self.bands, True), flat, check_finite=False)
        return solved[self.position]

    def variance(self, mix: Floats) -> Floats:
        """To a few percent, from random draws."""
        # The seed is fixed because this is quadrature: the same sums must give the same answer.
        shocks = np.random.default_rng(0).standard_normal((self.position.size, _VARIANCE_DRAWS))
        draws = linalg.lapack.dtbtrs(self.bands, shocks, uplo="L", trans="T")[0]
        return np.asarray(np.mean(np.tensordot(mix, draws[self.position], 1) ** 2, axis=1))


@dataclass(frozen=True)
class MatrixForm(ABC):
    """How the d×d parts of a normal matrix are stored, for blocks of the shape `block`."""

    block: Shape

    iterative: ClassVar[bool] = False
    """Whether it has no true factor, so that each solution costs many multiplications."""

    @property
    def size(self) -> int:
        return prod(self.block)

    @abstractmethod
    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        """The matrix times patterns shaped (P, d)."""

    @abstractmethod
    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        """Matrix and right side, as (P, P, d) and (P, d), in a basis that nearly decouples them."""

    @abstractmethod
    def factorise(self, matrix: Floats) -> Factor:
        """The Cholesky factor of the identity plus the matrix."""

    def solve(self, matrix: Floats, rhs: Floats) -> Floats | None:
        """(I + matrix)⁻¹·rhs, where there is a quicker way to that than `factorise`."""
        return None

    def gains(self, matrix: Floats) -> Floats:
        """The matrix alone, as `diagonalise` gives it."""
        return self.diagonalise(matrix, np.zeros((len(matrix), self.size)))[0]

    def levels(self, matrix: Floats) -> Floats:
        """Each sample's information over the mean, as (d,), which `gains` leaves out."""
        return np.ones(self.size, np.float32)

    @property
    def spectrum(self) -> Floats:
        """The power that a white unknown gives the key at each of the d frequencies."""
        return np.ones(self.size, np.float32)


class DiagonalForm(MatrixForm):
    """Each part is diagonal, and is stored as its d entries."""

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        return np.asarray(np.einsum("abd,bd->ad", matrix, patterns))

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        return matrix, rhs

    def factorise(self, matrix: Floats) -> BandedCholesky:
        count = len(matrix)
        bands = np.zeros((count, self.size, count))
        for row, column in zip(*np.tril_indices(count), strict=True):
            bands[row - column, :, column] = matrix[row, column]
        bands[0] = 1 + bands[0] * (1 + 1e-12)
        position = np.arange(count * self.size).reshape(-1, count).T
        return BandedCholesky(bands.reshape(count, -1), position)


class DenseForm(MatrixForm):
    """Each part is a full (d, d) array."""

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        return np.asarray(np.einsum("abij,bj->ai", matrix, patterns))

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        axes = np.linalg.eigh(np.trace(matrix))[1]
        return np.einsum("abif,if->abf", matrix @ axes, axes), rhs @ axes

    def factorise(self, matrix: Floats) -> DenseCholesky:
        joined = np.concatenate(np.concatenate(matrix, axis=1), axis=1)
        np.fill_diagonal(joined, 1 + joined.diagonal() * (1 + 1e-13))
        return DenseCholesky(joined)


@dataclass(frozen=True)
class SparseForm(MatrixForm):
    """Each part is a vector of its non-zero entries, and is nearly a cyclic convolution.

    It ties two samples where they lie one of `lags` apart, counting round the block's edges.
    """

    lags: tuple[Shape, ...]

    @property
    def entries(self) -> Array:
        """The sorted flat index, row·d + column, of each stored entry."""
        return _sparsity(self.block, self.lags).entries

    @property
    def diagonal(self) -> Array:
        """Which of the stored entries lie on the diagonal."""
        return _sparsity(self.block, self.lags).diagonal

    def transposed(self, part: Floats) -> Floats:
        return part[_sparsity(self.block, self.lags).mirror]

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        columns = _sparsity(self.block, self.lags).columns
        return np.asarray(np.einsum("abij,bij->ai", self._by_row(matrix), patterns[:, columns]))

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        axes = tuple(range(-len(self.block), 0))
        lines = fft.fftn(rhs.reshape(-1, *self.block), axes=axes, norm="ortho")
        return self._gains(matrix).reshape(*matrix.shape[:2], -1), lines.reshape(rhs.shape)

    def factorise(self, matrix: Floats) -> Factor:
        count, size = len(matrix), self.size
        if size <= _MOST_DENSE:
            parts = np.zeros((count, count, size**2))
            parts[..., self.entries] = self._loaded(matrix)
            joined = parts.reshape(count, count, size, size).swapaxes(1, 2)
            return DenseCholesky(joined.reshape(count * size, -1))
        whole = self._sparse(matrix)
        order = reverse_cuthill_mckee(whole, symmetric_mode=True)
        lower = sparse.tril(whole[order][:, order], format="coo")
        bands = np.zeros(((lower.row - lower.col).max() + 1, len(order)), order="F")
        bands[lower.row - lower.col, lower.col] = lower.data
        return BandedCholesky(bands, np.argsort(order).reshape(count, size))

    def solve(self, matrix: Floats, rhs: Floats) -> Floats | None:
        """Conjugate gradients for large blocks, with the nearest convolution as preconditioner."""
        if self.size <= _MOST_TO_SOLVE_DENSELY and rhs.size <= _MOST_UNKNOWNS:
            return None
        gains = 1 + np.einsum("aa...->a...", self._gains(matrix)).clip(min=0)
        axes = tuple(range(1, gains.ndim))

        def precondition(vector: Floats) -> Floats:
            lines = fft.fftn(vector.reshape(gains.shape), axes=axes)
            return np.asarray(fft.ifftn(lines / gains, axes=axes).real.ravel())

        nearly = LinearOperator((rhs.size,) * 2, precondition, dtype=float)
        solved: Floats = cg(self._sparse(matrix), rhs.ravel(), M=nearly, rtol=1e-6, maxiter=500)[0]
        return solved.reshape(rhs.shape)

    def _by_row(self, matrix: Floats) -> Floats:
        return matrix.reshape(*matrix.shape[:2], self.size, -1)

    def _gains(self, matrix: Floats) -> Floats:
        """The frequency response of the cyclic convolution nearest each part, as (P, P, *block)."""
        lags = _sparsity(self.block, self.lags).lag_of_entry
        parts = matrix.reshape(-1, len(lags))
        kernels = np.reshape([np.bincount(lags, p, self.size) for p in parts], (-1, *self.block))
        gains: Floats = fft.fftn(kernels, axes=tuple(range(1, kernels.ndim))).real / self.size
        return gains.reshape(*matrix.shape[:2], *self.block)

    def _loaded(self, matrix: Floats) -> Floats:
        """I + matrix."""
        loaded = matrix.copy()
        for index in range(len(matrix)):
            loaded[index, index, self.diagonal] += 1
        return loaded

    def _sparse(self, matrix: Floats) -> sparse.csr_array:
        columns, shape = _sparsity(self.block, self.lags).columns, (self.size,) * 2
        index = (columns.ravel(), columns.shape[1] * np.arange(self.size + 1))
        parts = [[sparse.csr_array((p, *index), shape) for p in r] for r in self._loaded(matrix)]
        return sparse.block_array(parts, format="csr")


class _Sparsity:
    """Index tables of a `SparseForm`, kept apart so that the form itself stays small to send."""

    def __init__(self, block: Shape, lags: tuple[Shape, ...]) -> None:
        self.block, self.size = block, prod(block)
        steps = np.unique(np.mod(lags, block), axis=0)
        there = np.indices(block).reshape(len(block), -1, 1) + steps.T[:, None, :]
        self.columns: Array = np.sort(np.ravel_multi_index(tuple(there), block, mode="wrap"))
        self.rows = np.arange(self.size).repeat(len(steps))
        self.entries: Array = self.rows * self.size + self.columns.ravel()
        self.diagonal = np.flatnonzero(self.rows == self.columns.ravel())

    @cached_property
    def mirror(self) -> Array:
        return np.asarray(
            np.searchsorted(self.entries, self.columns.ravel() * self.size + self.rows)
        )

    @cached_property
    def lag_of_entry(self) -> Array:
        here, there = (np.unravel_index(i, self.block) for i in (self.rows, self.columns.ravel()))
        lags = tuple(np.subtract(here, there))
        return np.asarray(np.ravel_multi_index(lags, self.block, mode="wrap"))


_sparsity = lru_cache(maxsize=8)(_Sparsity)


class ToeplitzForm(MatrixForm):
    """Each part is symmetric with constant diagonals, and is stored as its first few lags."""

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        reach = matrix.shape[-1] - 1
        kernels = np.concatenate([matrix[..., :0:-1], matrix], axis=-1)
        full = np.array([sum(map(np.convolve, row, patterns)) for row in kernels])
        return full[:, reach : reach + self.size]

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        # Without a taper, the loud frequencies would leak into the quiet ones.
        taper = np.hanning(self.size + 2)[1:-1]
        gains = 2 * fft.fft(matrix, self.size).real - matrix[..., :1]
        return gains, fft.fft(rhs * taper) / np.linalg.norm(taper)

    def factorise(self, matrix: Floats) -> BandedCholesky:
        count, taps = len(matrix), matrix.shape[-1]
        bands = np.zeros((count, count * taps))
        for column in range(count):
            below = matrix[:, column].T.ravel()[column:]
            bands[column, : len(below)] = below
        bands[:, 0] += 1 + 1e-12 * bands[:, 0].max()
        position = np.arange(count * self.size).reshape(-1, count).T
        return BandedCholesky(np.tile(bands, (self.size, 1)).T, position)


class CyclicBandForm(ToeplitzForm):
    """Each part is banded but for its corners, and is stored as (d + 1, lags).

    The matrix is B + B′, where `[a, b, t, lag]` is the entry of B that ties sample t of pattern a
    to sample (t − lag) mod d of pattern b. The last row holds the nearest `ToeplitzForm`.
    """

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        band, earlier = matrix[:, :, :-1], _earlier(self.size, matrix.shape[-1])
        mirrored = np.einsum("abtl,at->btl", band, patterns).reshape(len(patterns), -1)
        product: Floats = np.einsum("abtl,btl->at", band, patterns[:, earlier])
        return np.asarray(product + [np.bincount(earlier.ravel(), each) for each in mirrored])

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        return super().diagonalise(matrix[:, :, -1], rhs)

    def factorise(self, matrix: Floats) -> BandedCholesky:
        position, places, width = _folded(len(matrix), self.size, matrix.shape[-1])
        bands = np.bincount(places, matrix[:, :, :-1].ravel(), width * position.size)
        lower = bands.astype(np.float64, copy=False).reshape(-1, width).T
        lower[0] = 2 * lower[0] + 1 + 2e-12 * lower[0].max()
        return BandedCholesky(lower, position)


def _earlier(size: int, taps: int) -> Array:
    return np.asarray((np.arange(size)[:, None] - np.arange(taps)) % size)


@lru_cache(maxsize=2)
def _folded(count: int, size: int, taps: int) -> tuple[Array, Array, int]:
    """Order the samples from the middle outwards, which brings the corners into the band."""
    rank = np.argsort(np.argsort(np.abs(np.arange(size) - size / 2 + 0.25)))
    position = count * rank + np.arange(count)[:, None]
    rows, columns = position[:, None, :, None], position[:, _earlier(size, taps)][None]
    below = np.abs(rows - columns)
    width = int(below.max()) + 1
    return position, (np.minimum(rows, columns) * width + below).ravel(), width
