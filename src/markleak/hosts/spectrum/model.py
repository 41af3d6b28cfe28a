"""Log magnitudes as a host: a smooth envelope, plus noise that is independent from bin to bin.

A DFT bin of almost any host is complex Gaussian, so its log magnitude has the variance π²/24
whatever its level. A `SpectralBasis` takes the envelope out, and gives the rest in coordinates of
which a key uses few. The same `SpectrumHostModel` then serves pictures and sound.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, signal

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.keys import KeyEstimate
from markleak.core.matrices import DiagonalForm
from markleak.core.model import Calibration, HostModel, Mark, regressors, second_moments
from markleak.core.schemes import key_shares
from markleak.grid import Shape
from markleak.hosts.calibrations import SPECTRA
from markleak.modulation import Modulation
from markleak.types import Placement, Scheme

LOG_VARIANCE = np.pi**2 / 24
"""Of the log magnitude of a complex Gaussian."""
LOG_BIAS = np.euler_gamma / 2
"""How far the mean of that log magnitude lies under the log of the root mean square."""
FAINT = 1e-4
"""The prior deviation of a key where it is taken to be absent."""

_LEAST_MISFIT = 0.01


@dataclass(frozen=True, eq=False)
class SpectralBlocks:
    """Blocks of one channel, before any transform.

    Attributes
    ----------
    samples, host
        The marked blocks and, if it is known, their host, as (n, *shape).
    step
        The spacing of the samples' values, or 0.
    """

    samples: Floats
    step: float = 0.0
    host: Floats | None = None

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def shape(self) -> Shape:
        return self.samples.shape[1:]

    @property
    def sounding(self) -> Array:
        """Which blocks have a spectrum at all, as (n,)."""
        return np.asarray(np.ptp(self.samples, axis=tuple(range(1, self.samples.ndim))) > 0)

    def mapped(self, change: Callable[[Floats], Floats]) -> "SpectralBlocks":
        host = None if self.host is None else change(self.host)
        return SpectralBlocks(change(self.samples), self.step, host)

    def first(self, count: int) -> "SpectralBlocks":
        return self.mapped(lambda blocks: blocks[:count])


def taper(length: int) -> Floats:
    """The window that keeps sound's loud frequencies out of its quiet ones."""
    return np.asarray(signal.windows.tukey(length, 0.5, sym=False), np.float32)


def transformed(samples: Floats, *, tapered: bool = False) -> Array:
    """The real DFT of (n, *shape) blocks, scaled so that white noise keeps its variance."""
    axes = tuple(range(1, samples.ndim))
    samples = (samples - samples.mean(axis=axes, keepdims=True)).astype(np.float32)
    if tapered:
        window = taper(samples.shape[-1])
        samples *= window / np.sqrt(np.mean(window**2))
    return np.asarray(fft.rfftn(samples, axes=axes, norm="ortho"))


def log_magnitudes(bins: Array) -> Floats:
    """Of (n, ...) bins. Those that are exactly zero come out finite."""
    sizes = np.abs(bins)
    least = 1e-7 * sizes.mean(axis=tuple(range(1, bins.ndim)), keepdims=True) + 1e-30
    return np.asarray(np.log(sizes + least), np.float32)


@dataclass(frozen=True, eq=False)
class SpectrumHostModel(HostModel):
    """Blocks in the d coordinates of a basis, with independent noise in each.

    Attributes
    ----------
    values, weights
        The blocks and their precisions, as (n, d).
    static
        Where the host has a fine structure of its own that never changes, as a room gives to
        sound: that structure, as (d,). Only a mark that switches can then be seen.
    misfit
        The noise's variance over that which `weights` state.
    """

    values: Floats
    weights: Floats
    static: Floats | None = None
    misfit: float = 1.0

    @property
    def block(self) -> Shape:
        return (self.values.shape[1], 1)

    @property
    def counts(self) -> Shape:
        return self.values.shape[:1]

    @property
    def calibration(self) -> Calibration:
        return SPECTRA

    @property
    def observed(self) -> Floats:
        """`values`, less any static part."""
        return self.values if self.static is None else self.values - self.static

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        left, static = self.values - mark.in_blocks(symbols)[0], self.static
        if static is not None:
            total = self.weights.sum(axis=0) + 1e-30
            static = np.sum(self.weights * left, axis=0) / total
            # A few blocks must not pass their whole mark off as their host's.
            static *= 1 - 1 / max(1.0, np.mean(total * static**2), len(left) / 8)
            left = left - static
        # Only the noise where the mark lies bears on it.
        relevance = np.sum(mark.patterns[0] ** 2, axis=0).astype(np.float32)
        squares = self.weights * (left**2 + (1 - symbols**2) @ mark.carriers[0] ** 2)
        seen = float(np.sum((self.weights > 0) @ relevance))
        misfit = float(np.sum(squares @ relevance)) / seen if seen > 0 else 1.0
        # The mark has taken up one block's noise, and the stated weights count as one block more.
        misfit = (len(left) * misfit + 2) / (len(left) + 1)
        return replace(self, static=static, misfit=max(misfit, _LEAST_MISFIT))

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        carriers, weights = mark.carriers[0], self.weights / self.misfit
        linear = (weights * (self.observed - mark.common)) @ carriers.T
        energy = weights @ (carriers[:, None] * carriers).reshape(len(carriers) ** 2, -1).T
        return BitEvidence(self.counts, linear, energy.reshape(-1, len(carriers), len(carriers)))

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        symbols = symbols.astype(np.float64)
        matrix = np.tensordot(second_moments(symbols), self.weights, (0, 0)) / self.misfit
        rhs = regressors(symbols).T @ (self.weights * self.observed) / self.misfit
        return NormalEquations(DiagonalForm(self.block), matrix[None], rhs[None])


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralBasis(ABC):
    """The d coordinates in which a key is fitted.

    Attributes
    ----------
    scale
        The log magnitude that one unit of each coordinate stands for, as (d,). It makes the key
        white, as the core's prior takes it to be.
    placement
        For a key as large as a whole picture, how it meets one of another size.
    """

    block: Shape
    scale: Floats
    placement: Placement = "tiled"

    @abstractmethod
    def measure(self, blocks: SpectralBlocks) -> SpectrumHostModel:
        """The blocks in these coordinates, in natural logs."""

    @abstractmethod
    def posterior(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A key and its deviation, each shaped like a block and in the DFT's order.

        `mean` and `variance` are what the data alone say of each coordinate, in natural logs.
        """

    def host(self, blocks: SpectralBlocks) -> SpectrumHostModel:
        """The blocks as the core takes them."""
        return self.scaled(self.measure(blocks))

    def key(self, equations: NormalEquations, scheme: Scheme) -> KeyEstimate:
        """The keys of a scheme, from the normal equations of its `host` models."""
        shares = key_shares(scheme, 1)[:, 0]
        free = shares if scheme == "two-pattern" else shares[1:]
        own = equations.mixed(np.linalg.pinv(free))
        precision = np.moveaxis(own.matrix[0], -1, 0)
        covariance = np.linalg.inv(
            precision + 1e-6 * self.scale[:, None, None] ** 2 * np.eye(len(free))
        )
        means = np.einsum("dab,bd->ad", covariance, own.rhs[0]) * self.scale
        variances = np.einsum("daa->ad", covariance) * self.scale**2
        keys = [self.posterior(*each) for each in zip(means, variances, strict=True)]
        (key, deviation), first = keys[-1], keys[0][0]
        zero = first if len(keys) > 1 else Modulation(scheme).key_zero(key) + 0.0
        return KeyEstimate(scheme, *(each.reshape(1, 1, -1) for each in (key, zero, deviation)))

    def scaled(self, model: SpectrumHostModel) -> SpectrumHostModel:
        """A model that is in natural logs, in units of `scale`."""
        scale = self.scale.astype(np.float32)
        return replace(model, values=model.values / scale, weights=model.weights * scale**2)


def mirrored(half: Floats, block: Shape) -> Floats:
    """A real, even spectrum in full, from the half that `rfftn` gives."""
    whole = np.empty(block)
    whole[..., : half.shape[-1]] = half
    opposite = np.ix_(*(-np.arange(side) % side for side in block))
    whole[..., half.shape[-1] :] = whole[opposite][..., half.shape[-1] :]
    return np.asarray((whole + whole[opposite]) / 2)
