"""The model, and what a medium must supply to be attacked through it.

Block j of a marked signal is

    marked_j = host_j + gain_j · (common + Σ_k symbol_jk · carrier_k)

with symbol +1 for bit 1 and −1 for bit 0. Every scheme is a constraint on the common pattern:
on-off makes it the sum of the carriers, antipodal makes it zero, two-pattern leaves it free, and a
constant mark has nothing else. The host and the gain belong to a `HostModel`.

Shapes, here and throughout the core: n blocks of d samples, K carriers, P = 1 + K patterns. Planes
that share their bits, such as red, green and blue, each have patterns of their own.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import prod
from typing import ClassVar, Literal, Self

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.grid import Shape
from markleak.types import DomainName, Gain, Scheme


@dataclass(frozen=True, eq=False, kw_only=True)
class AttackOptions:
    """What the attacker is told. None and "auto" leave the matter to the data.

    Attributes
    ----------
    whole
        One block is a whole picture, frame or recording.
    may_be_rescaled
        Pictures may be resampled to a fractional period, if nothing that is given fixes the grid.
    may_be_mixed
        Some of the files may be cropped or unmarked, so each is checked.
    bits, bits_per_block
        The known message, block after block, and how many carriers it may be meant for.
    dwr, key_sd
        The mark's strength: as it was given, and as the key's prior deviation in a model's units.
    key_spectrum
        The key's relative power at each frequency, once it is known not to be white.
    scene_sd
        The deviation of a host that all blocks have in common, as the frames of a still scene do.
    p_one
        The prior probability of a 1.
    eroded
        Blocks may have lost some of the mark: the file is lossy, or the blocks show it. This is
        false under a host model that sees the mark through the codec.
    max_iter, tol
        A fit stops after this many rounds, or when the mark's relative change is under `tol`.
    """

    block: Shape | None = None
    whole: bool = False
    offset: Shape | None = None
    may_be_rescaled: bool = True
    may_be_mixed: bool = True
    carriers: int | None = None
    domain: DomainName = "samples"
    scheme: Scheme | Literal["auto"] = "auto"
    channel: str = "auto"
    gain: Gain | Literal["auto"] = "auto"
    bits: Bits | None = None
    bits_per_block: tuple[int, ...] = (1,)
    dwr: float | None = None
    key_sd: float | None = None
    key_spectrum: Floats | None = None
    scene_sd: float = 0.0
    p_one: float | None = None
    eroded: bool = False
    max_iter: int | None = None
    tol: float | None = None


@dataclass(frozen=True, eq=False)
class Mark:
    """What is believed of a mark's patterns.

    Attributes
    ----------
    patterns
        The common pattern and then the carriers, as (planes, P, d).
    error_spectrum
        Their posterior covariance at each frequency, as (planes, P, P, d). None if they are sure,
        or if it is too large to keep.
    mask
        For pictures, the table of `markleak.masks` that gives each sample's gain. None for no gain.
    """

    patterns: Floats
    error_spectrum: Floats | None = None
    mask: Floats | None = None

    @classmethod
    def absent(cls, planes: int, size: int, carriers: int = 1) -> "Mark":
        return cls(np.zeros((planes, 1 + carriers, size)))

    @classmethod
    def of_keys(cls, key: Floats, key_zero: Floats) -> "Mark":
        """The mark with one carrier in which bit 1 and bit 0 add these, each as (planes, d)."""
        return cls(np.stack([key + key_zero, key - key_zero], axis=1) / 2)

    @property
    def common(self) -> Floats:
        """(planes, d)"""
        return self.patterns[:, 0]

    @property
    def carriers(self) -> Floats:
        """(planes, K, d)"""
        return self.patterns[:, 1:]

    def mean_block(self, p_one: Floats) -> Floats:
        """What an average block gains, as (planes, d), given each carrier's share of ones."""
        return self.common + (2 * p_one - 1) @ self.carriers

    def in_blocks(self, symbols: Floats) -> Floats:
        """The expected mark of each block before any gain, as (planes, n, d)."""
        return regressors(symbols) @ self.patterns.astype(symbols.dtype, copy=False)


STATES = np.array([[1.0, -1.0], [1.0, 1.0]])
"""The `regressors` of bit 0 and of bit 1, for a single carrier."""


def regressors(symbols: Floats) -> Floats:
    """How much of each pattern each block holds, as (n, P): a one, and then its symbols."""
    return np.hstack([np.ones((len(symbols), 1), symbols.dtype), symbols])


def second_moments(symbols: Floats) -> Floats:
    """The expected outer products of the `regressors`, as (n, P, P)."""
    means = regressors(symbols)
    return np.where(np.eye(means.shape[1], dtype=bool), 1, means[:, :, None] * means[:, None, :])


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """How far a host model is from real hosts. The defaults are those of a model that is right.

    Attributes
    ----------
    overdispersion
        The key's squared errors are this much larger than the normal equations say.
    model_error
        No amount of data fixes the key to better than this share of its size.
    size_error
        The key's size is misjudged by this, times the share of information that unsure bits hide.
    host_pattern_sd
        An unmarked host may have a repeating pattern this large. If it is not zero, the common
        pattern may also stray from what the scheme makes it.
    scheme_misfit
        A common pattern that misses a scheme's constraint by less than this share of the carriers'
        energy is put down to the host, and not to a second key.
    """

    overdispersion: float = 1.0
    model_error: float = 0.0
    size_error: float = 0.0
    host_pattern_sd: float = 0.0
    scheme_misfit: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LookAlikes:
    """What in one host could pass for a mark, so that the evidence can allow for it.

    Attributes
    ----------
    quantised
        A codec may have left coefficients with two states, as bits have.
    narrowband
        The host makes stripes and single cosines that switch, so a carrier is judged without them.
    imitates_carrier
        The fitted carrier is of a kind that this host makes by itself.
    symmetric
        Whether the host looks the same reversed along every axis, or only roughly so. With None,
        the test that rests on this is not made.
    cosines
        Scores as (n, ·) that average to zero in any host, whatever a codec has done to it. None if
        the model's own `scores` do.
    strata
        For each block, one of `Stratum`. None if all are alike.
    residuals, place
        Weighted residuals as (n, ·), and whole numbers that say where they lie, by which a host
        that is seen twice is recognised. None if hosts do not repeat.
    """

    quantised: bool = False
    narrowband: bool = False
    imitates_carrier: bool = False
    symmetric: bool | None = None
    cosines: Floats | None = None
    strata: Array | None = None
    residuals: Floats | None = None
    place: Shape = ()


class Stratum:
    """Clipping changes how a mark looks, so only blocks that are clipped alike are compared."""

    CLEAR, SATURATED_HIGH, SATURATED_LOW, PARTLY_CLIPPED = ALL = range(4)


class HostModel(ABC):
    """Marked blocks, under a model of their host. It is immutable: each refit makes a new one.

    A new model writes the abstract members. The rest have defaults that suit a simple host.
    """

    steps_per_refit: ClassVar[int] = 1
    """How many updates of bits and mark are worth taking for each refit."""

    reading_rounds: ClassVar[int] = 2
    """How many refits it takes for the model to settle when the mark is held still."""

    @property
    @abstractmethod
    def block(self) -> Shape:
        """The shape of one block."""

    @property
    @abstractmethod
    def counts(self) -> Shape:
        """The number of blocks along each axis."""

    @abstractmethod
    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        """Fit the model to the blocks less their expected mark.

        With `quick`, the mark has hardly moved, so any costly part may stay as it is.
        """

    @abstractmethod
    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        """What the blocks say of their bits under `mark`. `symbols` are the present beliefs."""

    @abstractmethod
    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        """What the blocks say of the patterns, given the soft symbols, around `mark`.

        `final` equations give the key's intervals, so they should leave out the information that
        unsure bits hide. The others need only lead to the same solution.
        """

    def scores(self) -> Floats | None:
        """The slope of the log likelihood in a value added to each sample, as (planes, n, d).

        It is the precision times the marked samples, and the core's tests of a mark rest on it.
        None says that the model comes with tests of its own.
        """
        return None

    @property
    def planes(self) -> int:
        return 1

    @property
    def n_blocks(self) -> int:
        return prod(self.counts)

    @property
    def refits_at_once(self) -> bool:
        """Whether a second refit with the same mark and bits would change nothing."""
        return False

    @property
    def calibration(self) -> Calibration:
        return Calibration()

    def impute(self, mark: Mark, symbols: Floats) -> Self:
        """Fill in afresh any samples that were not observed."""
        return self

    def bit_prior(self, mark: Mark, symbols: Floats, p_one: Floats) -> Floats:
        """Half of each bit's log odds apart from `bit_evidence`, as (K,) or (n, K)."""
        return np.log(p_one / (1 - p_one)) / 2

    def reported_symbols(self, mark: Mark, symbols: Floats) -> Floats:
        """The symbols to hand out, where a last look can tell more than the fit did."""
        return symbols

    def look_alikes(self, mark: Mark, symbols: Floats) -> LookAlikes:
        """What the core's tests must allow for. By default the host imitates no mark."""
        return LookAlikes()
