"""Quick fits of each gain from each start, on one grid, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit, update_mark
from markleak.core.model import AttackOptions, HostModel
from markleak.core.schemes import merit
from markleak.core.starts import two_means
from markleak.hosts.audio.model import UNMARKED_COST, StationaryHostModel
from markleak.types import AUDIO_GAINS, Gain

_TRIAL_ROUNDS, _MOST_ROUNDS = 1, 20
# In nats: what a richer model must gain to be chosen over a plainer one.
_MARGIN = 3.0
# It also soaks up some of what the host model misses, which grows with the evidence.
_MISFIT = 0.02
# A fit with less than this share of the best bound is not worth more work.
_HOPELESS = 0.7


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the host model of no mark that it was judged against."""

    host: StationaryHostModel
    fit: Fit[HostModel]

    @property
    def symbols(self) -> Floats:
        return self.fit.parts[0].symbols

    @property
    def bound(self) -> float:
        """The variational bound on the log Bayes factor, less the price of any unmarked blocks."""
        return self.fit.lower_bound - UNMARKED_COST * np.sum(self.host.gains < self.host.full_gains)

    @property
    def merit(self) -> float:
        bound = self.bound - _MARGIN * (self.host.gain != "none")
        return merit(bound, self.fit.choice.scheme, _MARGIN + _MISFIT * max(bound, 0))


def best_candidates(
    null: StationaryHostModel, known: Floats | None, components: Floats, options: AttackOptions
) -> tuple[Candidate, Candidate]:
    """The best candidate, and the best constant pattern, which a message must beat.

    `components` holds the amplitudes of the blocks' first principal components, as (2, n).
    """
    hosts = [null.with_gain(gain) for gain in gains_to_try(options)]
    options = replace(options, max_iter=_MOST_ROUNDS, tol=None)
    unchanging = replace(options, scheme="constant")
    fits = [start_fit([BlockPosterior.given(host, None)], unchanging) for host in hosts]
    constant = _with_edges(max(map(_candidate, fits), key=_merit), unchanging)
    if options.scheme == "constant":
        return constant, constant

    starts = [two_means(each)[0] for each in components] if known is None else [known]
    trials = [
        [start_fit([BlockPosterior(host, symbols, known)], options) for symbols in starts]
        for host in hosts
    ]
    best_starts = [max(each, key=lambda fit: _candidate(fit).merit) for each in trials]
    fits = _contenders([refine_fit(fit, options, _TRIAL_ROUNDS) for fit in best_starts])
    best = _with_edges(max((_improved(fit, options) for fit in fits), key=_merit), options)
    return max(best, constant, key=_merit) if options.scheme == "auto" else best, constant


def gains_to_try(options: AttackOptions) -> Sequence[Gain]:
    return AUDIO_GAINS if options.gain == "auto" else [options.gain]


def _candidate(fit: Fit[StationaryHostModel]) -> Candidate:
    return Candidate(fit.parts[0].host, fit)


def _merit(candidate: Candidate) -> float:
    return candidate.merit


def _contenders(fits: Sequence[Fit[StationaryHostModel]]) -> list[Fit[StationaryHostModel]]:
    top = max(_candidate(fit).bound for fit in fits)
    return [fit for fit in fits if _candidate(fit).bound >= min(top, _HOPELESS * top)]


def _improved(fit: Fit[StationaryHostModel], options: AttackOptions) -> Candidate:
    """Go on until the bound stops rising, which in noise is long before the mark stops moving."""
    while True:
        before, fit = _candidate(fit).bound, refine_fit(fit, options, len(fit.trace) + 1)
        if _candidate(fit).bound - before < 1 + 1e-3 * abs(before):
            return _candidate(fit)


def _with_edges(rough: Candidate, options: AttackOptions) -> Candidate:
    """The same bits under the full equations, in which each block overlaps the next."""
    part = BlockPosterior(rough.host.unrefined(), rough.symbols, rough.fit.parts[0].known)
    return Candidate(rough.host, update_mark([part], rough.fit.mark, options))
