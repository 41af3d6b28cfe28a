"""The domain of independent blocks, which come with no image or recording around them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from markleak.arrays import Floats, Seed
from markleak.attacking.pipeline import Domain, SearchResult, run_pipeline
from markleak.core.evidence import Statistics
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions
from markleak.core.schemes import choose_scheme
from markleak.core.verdict import LogOdds
from markleak.estimate import Estimate
from markleak.grid import Grid
from markleak.hosts.student_t import StudentTHostModel
from markleak.modulation import Modulation
from markleak.paper import PaperSettings, run_gibbs, run_vb
from markleak.paper.whitening import Moments
from markleak.parallel.executor import Executor, Local
from markleak.parallel.shards import InMemory
from markleak.parallel.threads import one_thread
from markleak.search.blocks import WhitenedBlocks, find_two_states
from markleak.types import Method, Progress, Scheme, silent

# A round is cheap, and EM creeps where bits are unsure.
_MOST_ROUNDS, _TOLERANCE = 300, 1e-4


def run_attack_on_blocks(
    blocks: Floats,
    method: Method,
    settings: PaperSettings,
    *,
    scheme: Scheme | Literal["auto"] = "auto",
    rng: Seed = None,
    progress: Progress = silent,
) -> Estimate:
    """Attack (n, d) blocks by any method. The paper's two get their verdict from the same tests."""
    options = AttackOptions(
        scheme=scheme,
        channel="luma",
        bits=settings.known_bits,
        dwr=settings.dwr,
        max_iter=settings.max_iter or _MOST_ROUNDS,
        tol=_TOLERANCE if settings.tol is None else settings.tol,
    )
    domain = BlockDomain(blocks, options, settings.host_removed, progress)
    if method == "adaptive":
        with one_thread():
            estimate = run_pipeline(domain, Local())
        if estimate.verdict != "none":
            return replace(
                estimate, converged=bool(estimate.trace[-1] < (options.tol or _TOLERANCE))
            )
        # The deviation is that of the mean block: a stronger pattern would have shown.
        variance = blocks.var(axis=0) / len(blocks) + (domain.key_sd or 0) ** 2
        return replace(estimate, key_sd=np.sqrt(variance))
    if method == "vb":
        estimate = run_vb(InMemory([blocks]), settings, progress)
    else:
        estimate = run_gibbs(InMemory([blocks]), settings, rng, progress)
    with one_thread():
        bits = estimate.bit_probability if options.bits is None else options.bits
        evidence = domain.whitened.log_odds(2.0 * bits - 1, known=options.bits is not None).evidence
    return replace(estimate, evidence=evidence, verdict=evidence.verdict)


@dataclass(frozen=True, eq=False)
class BlockDomain(Domain):
    """Blocks as the rows of an array. They are all in memory, so the search covers them all."""

    blocks: Floats
    options: AttackOptions
    host_removed: bool
    progress: Progress

    @cached_property
    def whitened(self) -> WhitenedBlocks:
        return WhitenedBlocks.of(self.blocks, keep_level=self.host_removed)

    @cached_property
    def floor(self) -> float:
        """The variance of a sample's rounding."""
        whole = np.array_equal(self.blocks, np.rint(self.blocks))
        return Moments.of(self.blocks).rounding + whole / 12

    @property
    def key_sd(self) -> float | None:
        if self.options.dwr is None or self.host_removed:
            return None
        return float(np.sqrt(max(self.blocks.var(), self.floor) / 10 ** (self.options.dwr / 10)))

    def search(self, executor: Executor) -> SearchResult:
        options, n = replace(self.options, key_sd=self.key_sd), len(self.blocks)
        odds, two_states = LogOdds(repeats=self.whitened.log_odds(np.zeros(n)).repeats), None
        host = StudentTHostModel.of(
            self.blocks, self.floor, "zero" if self.host_removed else "level"
        )
        known = None if options.bits is None else 2.0 * options.bits[:, None] - 1
        part = BlockPosterior.given(host, known)
        if options.scheme != "constant":
            # The key's scale is learned here, so that a wrong DWR cannot hide a message.
            odds, two_states = find_two_states(host, self.whitened, known, self.progress)

        if two_states is not None:
            fit = self._fit_switching(two_states, options)
        elif odds.evidence.verdict == "none":
            fit = start_fit([part], replace(options, scheme="constant"))
        else:
            scheme = "constant" if options.scheme == "auto" else options.scheme
            fit = self._fit(part, replace(options, scheme=scheme))
        if odds.evidence.verdict != "none":
            options = replace(options, scheme=fit.choice.scheme)
        return SearchResult.of_whole(fit, Grid.at_origin(host.block), options, odds)

    def _fit_switching(
        self, free: Fit[StudentTHostModel], options: AttackOptions
    ) -> Fit[StudentTHostModel]:
        part, statistics = free.parts[0], Statistics.of_fit(free)
        choice = choose_scheme(
            statistics.equations,
            free.p_one,
            options,
            statistics.calibration,
            may_flip=part.known is None,
        )
        symbols, options = part.symbols * choice.signs, replace(options, scheme=choice.scheme)
        fit = self._fit(replace(part, symbols=symbols), options)
        modulation, host = Modulation(choice.scheme), fit.parts[0].host
        if host.host_mean != "level" or modulation.n_patterns > 1:
            return fit
        # In this mix of the two states the key cancels, which leaves the host's own mean.
        zero, one = modulation.symbols[:, 0]
        if host.has_one_level(np.array([one, -zero]) / (one - zero)):
            return fit
        return self._fit(replace(fit.parts[0], host=replace(host, host_mean="free")), options)

    def _fit(
        self, part: BlockPosterior[StudentTHostModel], options: AttackOptions
    ) -> Fit[StudentTHostModel]:
        part = replace(part, host=part.host.split(part.symbols))
        return refine_fit(start_fit([part], options), options, progress=self.progress)
