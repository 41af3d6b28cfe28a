"""What an attack infers, with its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from math import prod
from statistics import NormalDist

import numpy as np

from markleak.archive import Archive, PathLike, write_archive
from markleak.arrays import Bits, Floats
from markleak.errors import InputError
from markleak.grid import Shape, describe_shape
from markleak.words import Gain, Method, Scheme, Verdict


@dataclass(frozen=True)
class Evidence:
    """Log10 likelihood ratios against an unmarked host, less the price of fitting and searching.

    Attributes
    ----------
    pattern
        For a pattern that repeats from block to block.
    message
        For a pattern that switches between two states.
    """

    pattern: float
    message: float

    DECISIVE = 3.0

    @property
    def verdict(self) -> Verdict:
        if self.message >= self.DECISIVE:
            return "message"
        return "pattern" if self.pattern >= self.DECISIVE else "none"


@dataclass(frozen=True)
class FileSpan:
    """The blocks that one input holds: (frames, rows, columns), or (blocks,) for audio."""

    name: str
    counts: Shape

    @property
    def n_blocks(self) -> int:
        return prod(self.counts)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate:
    """The posterior over a mark's key and bits.

    Attributes
    ----------
    key, key_zero, key_sd
        Posterior means, and the key's posterior deviation. Each is shaped like a block, with a
        last axis of three where `channel` is "rgb", and is in the first file's sample units.
    bit_probability
        For each block, the probability that its bit is 1.
    verdict, evidence
        Whether a mark was found, and how strongly the data say so.
    block, offset
        The block's shape, and where the first whole block starts.
    converged, trace
        Whether the fit settled, and the key's relative change in each round.
    elbo
        For "vb", the lower bound after each iteration.
    draws, diagnostics
        For "gibbs", each variable's draws as (chains, draws, ...), and R-hat and sample size.
    gain
        For audio, the measure of each block's loudness that multiplies the key.
    full_scale
        The span of the sample range that the key's units refer to, where the file has one.
    files
        The blocks that each input holds, in the order of `bits`.
    """

    key: Floats
    key_zero: Floats
    key_sd: Floats
    bit_probability: Floats
    verdict: Verdict
    evidence: Evidence
    scheme: Scheme
    method: Method
    block: Shape
    offset: Shape
    converged: bool
    trace: Floats = field(default_factory=lambda: np.empty(0))
    elbo: Floats = field(default_factory=lambda: np.empty(0))
    draws: Mapping[str, Floats] = field(default_factory=dict)
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    channel: str = "luma"
    gain: Gain = "none"
    full_scale: float | None = None
    files: tuple[FileSpan, ...] = ()

    @property
    def bits(self) -> Bits:
        return (self.bit_probability > 0.5).astype(np.uint8)

    @property
    def n_blocks(self) -> int:
        return len(self.bit_probability)

    @property
    def expected_bit_error_rate(self) -> float:
        """The share of `bits` that the posterior expects to be wrong."""
        return float(np.minimum(self.bit_probability, 1 - self.bit_probability).mean())

    @property
    def expected_key_error(self) -> float:
        """The root mean square of the key error that the posterior expects."""
        spread = float(np.sum(self.key_sd**2))
        energy = float(np.sum(self.key**2))
        return float(np.sqrt(spread / (spread + energy))) if energy > 0 else 1.0

    def probabilities_by_file(self) -> list[Floats]:
        """`bit_probability`, cut into one part for each of `files`."""
        ends = accumulate(span.n_blocks for span in self.files)
        return np.split(self.bit_probability, list(ends))[:-1]

    def key_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The central credible interval of each sample of the key, as (low, high)."""
        if not 0 < level < 1:
            raise InputError(f"the interval's level must lie between 0 and 1, not {level!r}")
        if "key" in self.draws:
            low, high = np.quantile(self.draws["key"], [0.5 - level / 2, 0.5 + level / 2], (0, 1))
            return low.reshape(self.key.shape), high.reshape(self.key.shape)
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.key_sd
        return self.key - reach, self.key + reach

    def __repr__(self) -> str:
        if self.verdict == "none":
            return f"<Estimate by {self.method}: no mark found>"
        return (
            f"<Estimate by {self.method}: {self.verdict}, {self.scheme}, {self.n_blocks} blocks "
            f"of {describe_shape(self.block)}, expected key error {self.expected_key_error:.2g}>"
        )

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write an .npz file that only its owner can read. `force` replaces an existing file."""
        from markleak.estimate_file import entries_of

        write_archive(path, entries_of(self), force=force)

    @classmethod
    def load(cls, path: PathLike) -> "Estimate":
        from markleak.estimate_file import estimate_from

        return estimate_from(Archive.open(path), path)

    def save_draws(self, path: PathLike, *, force: bool = False) -> None:
        """Write the draws of a "gibbs" attack as a netCDF file that ArviZ opens."""
        from markleak.draws import save_draws

        save_draws(self, path, force=force)
