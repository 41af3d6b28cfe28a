"""All the trials behind Figures 4 to 10, and their summary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array
from markleak.benchmarks.photographs import Photograph
from markleak.benchmarks.reproduce.cases import Case, photograph_case, synthetic_case
from markleak.benchmarks.reproduce.trials import (
    ADAPTIVE,
    EXACT,
    GIBBS,
    PRINTED,
    VB,
    Solver,
    Trial,
    run_trial,
)
from markleak.types import Progress

DWR = 30
SOLVERS = (*PRINTED, *EXACT, ADAPTIVE)
# The bit error rate and key error under the paper's Figure 5.
PUBLISHED = {GIBBS: (0.004, 0.48), VB: (0.0, 0.256)}


@dataclass(frozen=True)
class Plan:
    """How much to run. `side` cuts each photograph down to its middle."""

    synthetic_hosts: int
    dwrs: Sequence[int]
    sweeps: int = 2000
    side: int | None = None


FULL = Plan(20, range(20, 41))
QUICK = Plan(8, range(20, 41, 5), side=512)


@dataclass(frozen=True)
class Summary:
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
class Study:
    seed: int
    synthetic: list[Case]
    photographs: list[Case]
    trials: dict[tuple[Case, Solver, float], Trial]

    def at(self, case: Case, solver: Solver, dwr: float = DWR) -> Trial:
        return self.trials[case, solver, dwr]

    def sweep(self, case: Case, solver: Solver) -> list[Trial]:
        return [each for each in self.trials.values() if (each.case, each.solver) == (case, solver)]

    def rows(self) -> Iterator[dict[str, object]]:
        draws = {case: number for number, case in enumerate(self.synthetic, start=1)}
        for trial in self.trials.values():
            host = {"host": trial.case.name, "draw": draws.get(trial.case)}
            yield host | trial.row() | {"seed": self.seed}

    def summaries(self, cases: Sequence[Case]) -> list[Summary]:
        return [
            self._summary(cases, solver)
            for solver in SOLVERS
            if (cases[0], solver, DWR) in self.trials
        ]

    def _summary(self, cases: Sequence[Case], solver: Solver) -> Summary:
        trials = [self.at(case, solver) for case in cases]
        errors = np.array([(each.score.bit_error_rate, each.score.key_error) for each in trials])
        middle = np.median(errors, axis=0) if cases[0] in self.synthetic else errors.mean(axis=0)
        low, high = np.quantile(errors[:, 1], [0.1, 0.9])
        return Summary(
            method=solver.method,
            exact=solver.exact,
            bit_error_rate=float(middle[0]),
            key_error=float(middle[1]),
            key_error_deciles=(float(low), float(high)),
            coverage=float(np.mean([each.score.coverage for each in trials])),
            converged=sum(each.estimate.converged for each in trials),
            hosts=len(trials),
        )


def run_study(
    photographs: Sequence[Photograph], plan: Plan, seed: int, progress: Progress
) -> Study:
    synthetic = [
        synthetic_case(np.random.default_rng([seed, draw])) for draw in range(plan.synthetic_hosts)
    ]
    real = [
        photograph_case(each.name, _middle(each.samples, plan.side), each.generator(seed))
        for each in photographs
    ]
    jobs: list[tuple[Case, Solver, float]] = [
        (case, solver, DWR) for case in synthetic for solver in (*PRINTED, ADAPTIVE)
    ]
    for case in real:
        jobs += [(case, solver, dwr) for dwr in plan.dwrs for solver in PRINTED]
        jobs += [(case, solver, DWR) for solver in (*EXACT, ADAPTIVE)]
    trials = {}
    for done, job in enumerate(jobs):
        progress("Attacks", done, len(jobs))
        trials[job] = run_trial(*job, plan.sweeps, seed)
    return Study(seed, synthetic, real, trials)


def _middle(picture: Array, side: int | None) -> Array:
    if side is None:
        return picture
    top, left = (max(length - side, 0) // 2 for length in picture.shape)
    return picture[top : top + side, left : left + side]
