"""Expectation-maximisation for a host in two states."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Array, Floats
from markleak.inference.bare.host import Assignment, assign, distances, fit_host
from markleak.inference.bare.information import observed_information
from markleak.inference.bare.keys import HostMean, Keys, States, solve_keys
from markleak.paper.algebra import relative_change
from markleak.types import Progress, Scheme, silent

# A Beta(2, 2) prior on the bit rate, weak enough for a logo's lopsided bits.
_PRIOR_COUNT = 2
# The least variance of the host, as a share of the key's, for blocks with no noise at all.
_QUIETEST = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """
    Attributes
    ----------
    y, mean
        The centred blocks, and the mean block less any overall level.
    floor
        The variance of a sample's rounding.
    scale
        The prior variance of a key's sample, or None to learn it.
    """

    y: Floats
    mean: Floats
    floor: float
    scale: float | None
    host_mean: HostMean


@dataclass(frozen=True, eq=False)
class Fit:
    keys: Keys
    states: States
    scale: float
    chance: Floats
    counts: Floats
    trace: list[float]


def fit_mixture(
    problem: Problem,
    scheme: Scheme,
    guess: Floats,
    *,
    known: Array | None,
    max_iter: int,
    tol: float,
    progress: Progress = silent,
) -> Fit:
    """Start from a guess at the bits, and stop when the key's relative change is under `tol`."""
    y, mean = problem.y, problem.mean
    n, d = y.shape
    assignment = Assignment(guess, np.column_stack([1 - guess, guess]))
    centres = _weighted_means(y, assignment.weights)
    scale = problem.scale or float(np.mean((centres + mean) ** 2)) + problem.floor
    key: Floats = np.zeros(d)
    trace: list[float] = []
    for done in range(1, max_iter + 1):
        weights = assignment.weights
        host = fit_host(y, weights, centres, problem.floor + _QUIETEST * scale)
        as_if_seen = np.diag(np.repeat(weights.sum(axis=0), d))
        states = States(_weighted_means(y, weights) + mean, as_if_seen, host, problem.host_mean)
        keys = solve_keys(states, scheme, scale)
        centres, scale = keys.centres - mean, problem.scale or keys.next_scale
        rate = (assignment.chance.sum() + _PRIOR_COUNT) / (n + 2 * _PRIOR_COUNT)
        assignment = assign(distances(y, host, centres)[0], d, rate, known)
        trace.append(relative_change(key, keys.patterns[1]))
        key = keys.patterns[1]
        progress("Fitting the key", done, None)
        if trace[-1] < tol:
            break
    states = replace(states, information=observed_information(y, host, centres, assignment))
    keys = replace(keys, sd=solve_keys(states, scheme, scale).sd)
    return Fit(keys, states, scale, assignment.chance, _counts(weights), trace)


def _weighted_means(y: Floats, weights: Floats) -> Floats:
    means: Floats = weights.T @ y / _counts(weights)[:, None]
    return means


def _counts(weights: Floats) -> Floats:
    return np.asarray(weights.sum(axis=0).clip(min=1e-300))
