"""A second fit for images that were compressed as JPEG on the mark's own grid.

Quantisation erases a mark from flat blocks and spares it in busy ones. To the image's host model
that looks like switching, so what it found is only a start.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markleak.core.evidence import Statistics
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions, Mark
from markleak.core.schemes import merit
from markleak.core.verdict import LogOdds
from markleak.hosts.jpeg import JpegHostModel
from markleak.types import Scheme

# In nats a block, what a fit can gain just by mending the host model: from a second pattern, and
# from switching. On constant marks in photographs, switching gained up to 0.02.
_SECOND_PATTERN, _SWITCHING = 0.15, 0.08
# A constant mark claims every bit, so it has to win by this much.
_CONSTANT_MARGIN = 0.015
_MOST_ROUNDS = 16


def fit_through_quantiser(
    parts: Sequence[BlockPosterior[JpegHostModel]],
    options: AttackOptions,
    found: tuple[Scheme, Mark, Statistics, LogOdds],
) -> tuple[Fit[JpegHostModel], LogOdds]:
    """The likeliest fit and its odds, from the scheme, mark and evidence `found` in the pixels."""
    scheme, mark, statistics, odds = found
    options = replace(options, key_sd=None, max_iter=_MOST_ROUNDS, tol=None)
    p_one = statistics.bits.p_one()
    mean, lopsided = mark.mean_block(p_one), float(np.clip(p_one[0], 0.1, 0.9))

    def fitted(told: AttackOptions, start: Mark, p_one: float = 0.5) -> Fit[JpegHostModel]:
        told = replace(told, p_one=p_one)
        settled = [part.read(start, np.array([p_one])) for part in parts]
        return refine_fit(start_fit(settled, told, start), told)

    def likelihood(fit: Fit[JpegHostModel]) -> float:
        return sum(part.host.log_likelihood(fit.mark, float(fit.p_one[0])) for part in fit.parts)

    if options.bits is not None or options.scheme == "constant":
        return fitted(replace(options, scheme=scheme), mark), odds
    plain = odds.two_states > _SECOND_PATTERN * statistics.bits.blocks
    fits = []
    if options.scheme == "auto" or (options.scheme == "on-off" and not plain):
        fits.append(fitted(replace(options, scheme="on-off"), Mark.of_keys(2 * mean, 0 * mean)))
    if not fits or (options.scheme == "auto" and odds.shows_carrier):
        fits.append(fitted(options, mark, lopsided if plain or scheme != "on-off" else 0.5))
    constant = fitted(replace(options, scheme="constant"), Mark.of_keys(mean, mean))

    n = sum(part.host.n_blocks for part in parts)
    merits = [merit(likelihood(fit) / n, fit.choice.scheme, _SECOND_PATTERN) for fit in fits]
    lead = max(merits) + _SECOND_PATTERN - likelihood(constant) / n
    repeats = odds.evidence.pattern * np.log(10) + odds.search_cost
    two_states = min(repeats, n * (lead - _SWITCHING) / statistics.design_effects[0])
    odds = LogOdds(repeats=repeats, two_states=two_states, search_cost=odds.search_cost)
    is_constant = options.scheme == "auto" and lead < -_CONSTANT_MARGIN
    return constant if is_constant else fits[np.argmax(merits)], odds
