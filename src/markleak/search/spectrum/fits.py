"""A fit in the spectrum by the core, its scheme, and the tests of whether it has two states."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.evidence import Bimodality, Statistics
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions
from markleak.core.schemes import choose_scheme, merit
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.grid import Grid
from markleak.hosts.spectrum.model import SpectralBasis, SpectrumHostModel
from markleak.types import Scheme, Verdict

# Two peaks need two blocks each.
_FEWEST_JUDGED = 4


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """A mark that has been fitted to a sample, in these blocks and coordinates."""

    grid: Grid
    basis: SpectralBasis
    fit: Fit[SpectrumHostModel]
    odds: LogOdds

    @classmethod
    def constant(
        cls,
        grid: Grid,
        basis: SpectralBasis,
        host: SpectrumHostModel,
        options: AttackOptions,
        nats: float,
        cost: float = 0.0,
    ) -> "SpectralFit":
        """Fit a pattern, for which a search has found these log odds at this price."""
        odds = LogOdds(repeats=nats, two_states=-inf, search_cost=cost)
        return cls(grid, basis, fit_constant(host, options), odds)

    @classmethod
    def switching(
        cls,
        grid: Grid,
        basis: SpectralBasis,
        fit: Fit[SpectrumHostModel],
        nats: float,
        cost: float = 0.0,
    ) -> "SpectralFit":
        """A fitted message, with the log odds for its two states."""
        return cls(grid, basis, fit, LogOdds(repeats=-inf, two_states=nats, search_cost=cost))

    @property
    def verdict(self) -> Verdict:
        return self.odds.evidence.verdict

    @property
    def rank(self) -> tuple[bool, float]:
        """A message comes before a pattern, and then the better evidence."""
        return self.verdict == "message", self.odds.evidence.pattern

    @property
    def settled_scheme(self) -> Scheme | None:
        """The scheme, where more data cannot change it."""
        if self.verdict != "message":
            return "constant"
        # What the two states share cannot be told from a host's own static structure.
        return None if self.fit.parts[0].host.static is None else "antipodal"

    def charged(self, cost: float) -> "SpectralFit":
        """With this further price of the search, in nats."""
        return replace(self, odds=replace(self.odds, search_cost=self.odds.search_cost + cost))


def fit_constant(host: SpectrumHostModel, options: AttackOptions) -> Fit[SpectrumHostModel]:
    options = replace(options, scheme="constant")
    return refine_fit(start_fit([BlockPosterior.given(host, None)], options), options)


def fit_switching(
    host: SpectrumHostModel, options: AttackOptions, start: Floats, known: Floats | None
) -> Fit[SpectrumHostModel]:
    """Fit a message from the (n, 1) symbols `start`, or from the `known` ones."""
    part = BlockPosterior(host, start if known is None else known, known)
    return refine_fit(start_fit([part], options), options)


def likeliest_scheme(statistics: Statistics, options: AttackOptions) -> Scheme:
    """The scheme of a message that has the most evidence, which is exact for diagonal equations.

    The core keeps the simpler scheme unless each coordinate shows otherwise, and a ring's bins are
    too many and too faint for that.
    """
    equations, calibration = statistics.equations, statistics.calibration
    p_one, may_flip = statistics.bits.p_one(options.p_one), options.bits is None
    nats: dict[Scheme, float] = {}
    for scheme in ("antipodal", "on-off", "two-pattern"):
        given = replace(options, scheme=scheme)
        choice = choose_scheme(equations, p_one, given, calibration, may_flip=may_flip)
        nats[scheme] = choice.posterior(equations).log_evidence
    allowance = DECISIVE + calibration.scheme_misfit * max(0.0, *nats.values())
    return max(nats, key=lambda scheme: merit(nats[scheme], scheme, allowance))


def gamma_odds(total: Floats | float, count: Array | float) -> Floats:
    """The log odds that `count` exponentials with this total have a mean of more than one."""
    mean = np.maximum(total / np.maximum(count, 1), 1)
    return np.asarray(count * (mean - 1 - np.log(mean)))


def two_states(fit: Fit[SpectrumHostModel]) -> float:
    """The log odds for two states against one, with each block judged by the others' carrier.

    The core's test charges for every coordinate, and most of a ring's are all but fixed at zero.
    """
    (part,) = fit.parts
    host, symbols = part.host, part.symbols[:, 0]
    weights = host.weights / np.float32(host.misfit)
    centred = host.observed - np.average(host.observed, 0, weights + 1e-30)
    contrast = (symbols - symbols.mean()).astype(np.float32)
    carriers = _left_out(centred, weights, contrast, float(np.mean(fit.mark.carriers**2)))
    reach = np.sqrt(np.sum(weights * carriers**2, axis=1))
    seen = reach > 1e-6
    if seen.sum() < _FEWEST_JUDGED or not contrast.any():
        return -inf
    scores = np.sum(weights * centred * carriers, axis=1)[seen] / reach[seen]
    reach, expected = reach[seen], (contrast * reach)[seen]
    # A carrier that was fitted to other blocks is partly noise, so its size is measured anew.
    size = max(float(expected @ scores / (expected @ expected + 1e-30)), 0)
    if part.known is not None:
        return float(size**2 * (expected @ expected) / 2)
    peaks = size * reach
    return Bimodality.of(scores + peaks * symbols.mean(), peaks, fit.p_one[0]).against_any_peak


def _left_out(centred: Floats, weights: Floats, contrast: Floats, power: float) -> Floats:
    """For each of the (n, d) blocks, the carrier that the others give under a prior of this power.

    `contrast` holds their (n,) symbols, less the mean.
    """
    terms, shares = contrast[:, None] * weights * centred, contrast[:, None] ** 2 * weights
    information = shares.sum(axis=0) + np.float32(1 / max(power, 1e-12))
    # The mean that was taken out of the others holds a share of each block too.
    others = terms.sum(axis=0) - (1 + 1 / len(terms)) * terms
    return np.asarray(others / np.maximum(information - shares, 1e-30))
