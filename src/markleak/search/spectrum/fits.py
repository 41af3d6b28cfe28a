"""A fit in the spectrum by the core, and the test of whether its blocks have two states."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.core.evidence import Bimodality
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions
from markleak.core.verdict import LogOdds
from markleak.grid import Grid
from markleak.hosts.spectrum.model import SpectralBasis, SpectrumHostModel
from markleak.types import Scheme, Verdict


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """A mark that has been fitted to a sample, in these blocks and coordinates."""

    grid: Grid
    basis: SpectralBasis
    fit: Fit[SpectrumHostModel]
    odds: LogOdds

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


def two_states(fit: Fit[SpectrumHostModel]) -> float:
    """The log odds for two states against one, with each block judged by the others' carrier."""
    (part,) = fit.parts
    host, symbols = part.host, part.symbols[:, 0]
    weights = host.weights / np.float32(host.misfit)
    centred = host.observed - np.average(host.observed, 0, weights + 1e-30)
    contrast = (symbols - symbols.mean()).astype(np.float32)[:, None]
    terms, shares = contrast * weights * centred, contrast**2 * weights
    information = shares.sum(axis=0) + np.float32(
        1 / max(float(np.mean(fit.mark.carriers**2)), 1e-12)
    )
    carriers = (terms.sum(axis=0) - terms) / np.maximum(information - shares, 1e-30)
    # The mean that was taken out holds a share of each block too.
    carriers += contrast * weights * centred / np.maximum(information - shares, 1e-30) / -len(terms)
    reach = np.sqrt(np.sum(weights * carriers**2, axis=1))
    seen = reach > 1e-6
    if seen.sum() < 4 or not contrast.any():
        return -np.inf
    scores = np.sum(weights * centred * carriers, axis=1)[seen] / reach[seen]
    reach, contrast = reach[seen], contrast[seen, 0]
    size = max(float((contrast * reach) @ scores / (np.sum((contrast * reach) ** 2) + 1e-30)), 0)
    scores = scores + size * reach * symbols.mean()
    if part.known is not None:
        return float(size**2 * np.sum((contrast * reach) ** 2) / 2)
    return Bimodality.of(scores, size * reach, float(fit.p_one[0])).against_any_peak
