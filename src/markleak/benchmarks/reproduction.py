"""The experiments of the paper's section 5: the trials behind its Figures 4 to 10."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Array, Bits, Floats, Seed, generator
from markleak.attacking.blocks import run_attack_on_blocks
from markleak.benchmarks.cases import GRID, Photograph, unwarned
from markleak.estimate import Estimate
from markleak.grid import Shape
from markleak.marking.keys import draw_key
from markleak.paper import PaperSettings
from markleak.paper.variational import TOL
from markleak.scoring import Score, score
from markleak.secret import Secret
from markleak.types import Method, Progress

DWR = 30
_SYNTHETIC_SHAPE = (512, 512)
_VB_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class PaperCase:
    """An (n, 64) host of 8×8 blocks, its (n,) bits, and a key of unit variance for any DWR."""

    name: str
    host: Floats
    shape: Shape
    unit_key: Floats
    bits: Bits

    def key(self, dwr: float) -> Floats:
        return self.unit_key * float(self.host.std() / 10 ** (dwr / 20))

    def secret(self, dwr: float) -> Secret:
        return Secret(key=self.key(dwr), bits=self.bits)

    def mark(self, dwr: float) -> Floats:
        return np.outer(self.bits, self.key(dwr))

    def marked(self, dwr: float) -> Floats:
        """The marked (n, 64) blocks, by (1), in floating point."""
        return self.host + self.mark(dwr)

    def image(self, blocks: Floats) -> Floats:
        return GRID.join(blocks, self.shape)


def synthetic_case(rng: Seed) -> PaperCase:
    """Draw section 5.1's host: 4096 blocks from N(0, Σ), with Σ ~ IW(d + 1, IW(d + 1, I))."""
    from scipy.stats import invwishart

    random, d = generator(rng), GRID.size
    # IW(ν, LL′) is L IW(ν, I) L′. Σ itself can be too ill-conditioned to factor.
    outer, inner = np.linalg.cholesky(invwishart.rvs(d + 1, np.eye(d), 2, random_state=random))
    noise = GRID.rows(random.standard_normal(_SYNTHETIC_SHAPE))
    return _case("synthetic", noise @ (outer @ inner).T, _SYNTHETIC_SHAPE, random)


def photograph_case(name: str, image: Array, rng: Seed) -> PaperCase:
    """Make section 5.2's host: the blocks of a grey image, less their overall mean."""
    blocks = GRID.rows(image).astype(np.float64)
    return _case(name, blocks - blocks.mean(), image.shape, generator(rng))


def _case(name: str, host: Floats, shape: Shape, random: np.random.Generator) -> PaperCase:
    key = draw_key((GRID.size,), "paper", random)
    return PaperCase(name, host, shape, key, random.integers(2, size=len(host), dtype=np.uint8))


@dataclass(frozen=True)
class TrialSolver:
    """A method, and whether it uses the exact conditionals."""

    method: Method
    exact: bool = False

    def __str__(self) -> str:
        return self.method + " --exact" * self.exact


GIBBS, VB, ADAPTIVE = TrialSolver("gibbs"), TrialSolver("vb"), TrialSolver("adaptive")
PRINTED = (GIBBS, VB)
EXACT = (TrialSolver("gibbs", exact=True), TrialSolver("vb", exact=True))
# The bit error rate and key error under the paper's Figure 5.
PUBLISHED = {GIBBS: (0.004, 0.48), VB: (0.0, 0.256)}
SOLVERS = (*PRINTED, *EXACT, ADAPTIVE)


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperTrial:
    """One attack on one case, and how well it did."""

    case: PaperCase
    solver: TrialSolver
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


def run_trial(
    case: PaperCase, solver: TrialSolver, dwr: float, sweeps: int, seed: int
) -> PaperTrial:
    """Attack one case. The paper's solutions are told the DWR, and "adaptive" is told nothing."""
    marked = case.marked(dwr)
    if solver == ADAPTIVE:
        estimate = run_attack_on_blocks(marked, "adaptive", PaperSettings())
    else:
        half = sweeps // 2
        settings = PaperSettings(
            exact=solver.exact, dwr=dwr, max_iter=_VB_ITERATIONS, tol=0, draws=half, burn_in=half
        )
        # Poor mixing is one of the results, and goes into the table.
        with unwarned():
            estimate = run_attack_on_blocks(marked, solver.method, settings, rng=seed)
    estimate = replace(estimate, draws={"key": estimate.draws["key"]} if estimate.draws else {})
    result = score(estimate, case.secret(dwr))
    return PaperTrial(case=case, solver=solver, dwr=dwr, estimate=estimate, score=result)


@dataclass(frozen=True)
class ReproductionPlan:
    """How much to run. `side` cuts each photograph down to its middle."""

    synthetic_hosts: int
    dwrs: Sequence[int]
    sweeps: int = 2000
    side: int | None = None


FULL = ReproductionPlan(20, range(20, 41))
QUICK = ReproductionPlan(8, range(20, 41, 5), side=512)


@dataclass(frozen=True)
class SolverSummary:
    """One solver over some hosts at 30 dB: medians for synthetic hosts, means for photographs."""

    method: str
    exact: bool
    bit_error_rate: float
    key_error: float
    key_error_deciles: tuple[float, float]
    coverage: float
    converged: int
    hosts: int


@dataclass(frozen=True, eq=False)
class Reproduction:
    """Every trial of a run, by its case, solver and DWR."""

    seed: int
    synthetic: list[PaperCase]
    photographs: list[PaperCase]
    trials: dict[tuple[PaperCase, TrialSolver, float], PaperTrial]

    def at(self, case: PaperCase, solver: TrialSolver, dwr: float = DWR) -> PaperTrial:
        return self.trials[case, solver, dwr]

    def sweep(self, case: PaperCase, solver: TrialSolver) -> list[PaperTrial]:
        return [each for each in self.trials.values() if (each.case, each.solver) == (case, solver)]

    def rows(self) -> Iterator[dict[str, object]]:
        """The lines of results.csv."""
        draws = {case: number for number, case in enumerate(self.synthetic, start=1)}
        for trial in self.trials.values():
            host = {"host": trial.case.name, "draw": draws.get(trial.case)}
            yield host | trial.row() | {"seed": self.seed}

    def summaries(self, cases: Sequence[PaperCase]) -> list[SolverSummary]:
        return [
            self._summary(cases, solver)
            for solver in SOLVERS
            if (cases[0], solver, DWR) in self.trials
        ]

    def _summary(self, cases: Sequence[PaperCase], solver: TrialSolver) -> SolverSummary:
        trials = [self.at(case, solver) for case in cases]
        errors = np.array([(each.score.bit_error_rate, each.score.key_error) for each in trials])
        middle = np.median(errors, axis=0) if cases[0] in self.synthetic else errors.mean(axis=0)
        low, high = np.quantile(errors[:, 1], [0.1, 0.9])
        return SolverSummary(
            method=solver.method,
            exact=solver.exact,
            bit_error_rate=float(middle[0]),
            key_error=float(middle[1]),
            key_error_deciles=(float(low), float(high)),
            coverage=float(np.mean([each.score.coverage for each in trials])),
            converged=sum(each.estimate.converged for each in trials),
            hosts=len(trials),
        )


def reproduce(
    photographs: Sequence[Photograph], plan: ReproductionPlan, seed: int, progress: Progress
) -> Reproduction:
    """Run the plan's trials, on synthetic hosts and on the photographs."""
    synthetic = [
        synthetic_case(np.random.default_rng([seed, draw])) for draw in range(plan.synthetic_hosts)
    ]
    real = [
        photograph_case(each.name, _middle(each.samples, plan.side), each.generator(seed))
        for each in photographs
    ]
    jobs: list[tuple[PaperCase, TrialSolver, float]] = [
        (case, solver, DWR) for case in synthetic for solver in (*PRINTED, ADAPTIVE)
    ]
    for case in real:
        jobs += [(case, solver, dwr) for dwr in plan.dwrs for solver in PRINTED]
        jobs += [(case, solver, DWR) for solver in (*EXACT, ADAPTIVE)]
    trials = {}
    for done, job in enumerate(jobs):
        progress("Attacks", done, len(jobs))
        trials[job] = run_trial(*job, plan.sweeps, seed)
    return Reproduction(seed, synthetic, real, trials)


def _middle(image: Array, side: int | None) -> Array:
    if side is None:
        return image
    top, left = (max(length - side, 0) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]
