"""A check of the key's posterior: do two halves of the data agree as well as it says?

Each half is fitted from nothing, with a host model of its own. Residuals of one fit would not do,
since a host model that is fitted along with the key makes them agree.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markleak.arrays import Floats
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions, HostModel


def excess_spread(
    halves: Sequence[BlockPosterior[HostModel]],
    options: AttackOptions,
    rounds: int,
    mask: Floats | None = None,
) -> float:
    """The squared distance between two halves' keys over what their posteriors expect, or 1.

    `options` must fix the scheme and the prior, and the halves' bits must be known.
    """
    starts = (start_fit([half], options) for half in halves)
    first, second = (
        refine_fit(replace(fit, mark=replace(fit.mark, mask=mask)), options, rounds)
        for fit in starts
    )
    prior = first.choice.prior
    free = slice(1, None) if prior.carrier_sd else slice(1)
    spectrum = np.ones(1) if prior.spectrum is None else prior.spectrum.ravel()
    variances = np.sum(prior.loadings[free] ** 2, axis=0)[:, None, None] * spectrum
    one, other = _unseen(first, spectrum), _unseen(second, spectrum)
    # What neither half sees, both leave at the prior's mean, so they agree on it.
    expected = np.sum(variances * (one + other - 2 * one * other))
    distance = np.sum((first.mark.patterns - second.mark.patterns)[:, free] ** 2)
    return max(1.0, float(distance / (expected + 1e-300)))


def _unseen(fit: Fit[HostModel], spectrum: Floats) -> Floats:
    """The share of the prior's variance that is left at each frequency, as (Q, planes, d)."""
    return np.asarray(1 / (1 + spectrum * fit.equations.gains_along(fit.choice.prior.loadings.T)))
