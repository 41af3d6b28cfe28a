"""One attack on one case, with the paper's settings, and how well it did."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from markleak.api.blocks import attack_blocks
from markleak.benchmarks.reproduce.cases import Case
from markleak.errors import MarkleakWarning
from markleak.estimate import Estimate
from markleak.paper.variational import TOL
from markleak.scoring import Score, score
from markleak.types import Method

_VB_ITERATIONS = 100


@dataclass(frozen=True)
class Solver:
    method: Method
    exact: bool = False

    def __str__(self) -> str:
        return self.method + " --exact" * self.exact


GIBBS, VB, ADAPTIVE = Solver("gibbs"), Solver("vb"), Solver("adaptive")
PRINTED = (GIBBS, VB)
EXACT = (Solver("gibbs", exact=True), Solver("vb", exact=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    case: Case
    solver: Solver
    dwr: float
    estimate: Estimate
    score: Score

    @property
    def settled_after(self) -> int | None:
        """The iteration at which VB would have stopped by default, if it got that far."""
        settled = np.flatnonzero(self.estimate.trace[1:] < TOL)
        return int(settled[0]) + 2 if self.solver.method == "vb" and len(settled) else None

    def row(self) -> dict[str, object]:
        return {
            "blocks": len(self.case.bits),
            "dwr": self.dwr,
            "method": self.solver.method,
            "exact": self.solver.exact,
            "bit_error_rate": self.score.bit_error_rate,
            "key_error": self.score.key_error,
            "coverage": self.score.coverage,
            "verdict": self.estimate.verdict,
            "converged": self.estimate.converged,
            "settled_after": self.settled_after,
            "r_hat": self.estimate.diagnostics.get("r_hat"),
            "ess": self.estimate.diagnostics.get("ess"),
        }


def run_trial(case: Case, solver: Solver, dwr: float, sweeps: int, seed: int) -> Trial:
    """The paper's solutions are told the DWR, as in the paper. "adaptive" is told nothing."""
    marked = case.marked(dwr)
    if solver == ADAPTIVE:
        estimate = attack_blocks(marked)
    else:
        with warnings.catch_warnings():
            # Poor mixing is one of the results, and goes into the table.
            warnings.simplefilter("ignore", MarkleakWarning)
            estimate = attack_blocks(
                marked,
                method=solver.method,
                exact=solver.exact,
                dwr=dwr,
                max_iter=_VB_ITERATIONS,
                tol=0,
                draws=sweeps // 2,
                burn_in=sweeps // 2,
                rng=seed,
            )
    estimate = replace(estimate, draws={"key": estimate.draws["key"]} if estimate.draws else {})
    result = score(estimate, case.secret(dwr))
    return Trial(case=case, solver=solver, dwr=dwr, estimate=estimate, score=result)
