"""From bare blocks to an estimate: search for two states, weigh them, choose a scheme, fit it."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from markleak.arrays import Array, Floats
from markleak.estimate import Estimate, Evidence
from markleak.inference.bare.evidence import weigh, weigh_known
from markleak.inference.bare.keys import HostMean, States, mean_fits, solve_keys
from markleak.inference.bare.mixture import Fit, Problem, fit_mixture
from markleak.inference.bare.starts import first_guesses
from markleak.inference.bare.survey import Survey
from markleak.paper.settings import PaperSettings
from markleak.paper.whitening import Moments
from markleak.parallel.threads import one_thread
from markleak.types import Progress, Scheme, silent

_MAX_ITER = 300
_TOL = 1e-4
_SEARCH_ITER = 25
_SEARCH_TOL = 2e-3
_SWITCHING: tuple[Scheme, ...] = ("on-off", "antipodal", "two-pattern")


def judged(estimate: Estimate, blocks: Floats, settings: PaperSettings) -> Estimate:
    """Another method's estimate with a verdict. Its numbers stay as they are."""
    with one_thread():
        survey = Survey.of(blocks, keep_level=settings.host_removed)
        if settings.known_bits is None:
            evidence = weigh(survey, estimate.bit_probability)
        else:
            evidence = weigh_known(survey, settings.known_bits)
    return replace(estimate, evidence=evidence, verdict=evidence.verdict)


def run_adaptive(
    blocks: Floats,
    scheme: Scheme | Literal["auto"],
    settings: PaperSettings,
    progress: Progress = silent,
) -> Estimate:
    n, d = blocks.shape
    known: Array | None = settings.known_bits
    tol = _TOL if settings.tol is None else settings.tol
    with one_thread():
        survey = Survey.of(blocks, keep_level=settings.host_removed)
        problem = _pose(blocks, settings)
        evidence, found = weigh(survey, np.zeros(n)), None
        if scheme == "constant":
            evidence = replace(evidence, message=0.0)
        else:
            # The key's scale is learned here, so that a wrong DWR cannot hide a message.
            evidence, found = _search(
                replace(problem, scale=None), survey, known, evidence, progress
            )
        if evidence.verdict == "none":
            return _nothing(problem, "on-off" if scheme == "auto" else scheme, evidence)

        if found is not None:
            scheme, guess = _choose_scheme(found, scheme, may_swap=known is None)
        elif scheme in ("auto", "constant"):
            scheme, known, guess = "constant", np.ones(n), np.ones(n)
        else:
            guess = np.full(n, 0.5) if known is None else known.astype(np.float64)
        max_iter = settings.max_iter or _MAX_ITER
        fitted = partial(fit_mixture, known=known, max_iter=max_iter, tol=tol, progress=progress)
        fit = fitted(problem, scheme, guess)
        if found and not mean_fits(fit.states, scheme, fit.counts):
            fit = fitted(replace(problem, host_mean="free"), scheme, guess)
    return Estimate(
        key=fit.keys.patterns[1],
        key_zero=np.zeros(d) if scheme == "constant" else fit.keys.patterns[0],
        key_sd=fit.keys.sd,
        bit_probability=fit.chance,
        verdict=evidence.verdict,
        evidence=evidence,
        scheme=scheme,
        method="adaptive",
        block=(d,),
        offset=(0,),
        converged=fit.trace[-1] < (tol or _TOL),
        trace=np.array(fit.trace),
    )


def _pose(blocks: Floats, settings: PaperSettings) -> Problem:
    moments, bare = Moments.of(blocks), not settings.host_removed
    floor = moments.rounding + (1 / 12 if np.array_equal(blocks, np.rint(blocks)) else 0)
    scale = None
    if settings.dwr is not None and bare:
        scale = max(float(blocks.var()), floor) / 10 ** (settings.dwr / 10)
    mean = moments.mean - (moments.mean.mean() if bare else 0)
    host_mean: HostMean = "level" if bare else "zero"
    return Problem(
        y=blocks - moments.mean, mean=mean, floor=floor, scale=scale, host_mean=host_mean
    )


def _search(
    problem: Problem, survey: Survey, known: Array | None, best: Evidence, progress: Progress
) -> tuple[Evidence, Fit | None]:
    """The strongest evidence met, and the fit behind it if that is decisive for a message."""
    guesses = first_guesses(survey) if known is None else [known.astype(np.float64)]
    for done, guess in enumerate(guesses):
        progress("Searching for a message", done, None)
        fit = fit_mixture(
            problem, "two-pattern", guess, known=known, max_iter=_SEARCH_ITER, tol=_SEARCH_TOL
        )
        evidence = weigh(survey, fit.chance) if known is None else weigh_known(survey, known)
        if evidence.verdict == "message":
            return evidence, fit
        best = max(best, evidence, key=lambda each: each.message)
    return best, None


def _choose_scheme(
    found: Fit, scheme: Scheme | Literal["auto"], *, may_swap: bool
) -> tuple[Scheme, Floats]:
    """The scheme with the highest marginal likelihood, and the bits the right way up for it."""
    schemes = _SWITCHING if scheme == "auto" else (scheme,)
    options = [(each, found.states, found.chance) for each in schemes]
    if may_swap and "on-off" in schemes:
        swapped = replace(
            found.states,
            centres=found.states.centres[::-1],
            information=np.roll(found.states.information, len(found.keys.sd), axis=(0, 1)),
        )
        options.append(("on-off", swapped, 1 - found.chance))
    best = max(options, key=lambda option: _log_evidence(option[1], option[0], found.scale))
    return best[0], best[2]


def _log_evidence(states: States, scheme: Scheme, scale: float) -> float:
    for _ in range(4):
        keys = solve_keys(states, scheme, scale)
        scale = keys.next_scale
    return keys.log_evidence


def _nothing(problem: Problem, scheme: Scheme, evidence: Evidence) -> Estimate:
    """No key. Its deviation is that of the mean block: a stronger pattern would have shown."""
    n, d = problem.y.shape
    return Estimate(
        key=np.zeros(d),
        key_zero=np.zeros(d),
        key_sd=np.sqrt(problem.y.var(axis=0) / n + (problem.scale or 0)),
        bit_probability=np.full(n, 0.5),
        verdict="none",
        evidence=evidence,
        scheme=scheme,
        method="adaptive",
        block=(d,),
        offset=(0,),
        converged=True,
    )
