"""The scheme, the key and its uncertainty, from the sums over all the data."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.inference.lattice import lattice_posterior
from markleak.inference.picture.repetition import HOST_PATTERN_SD
from markleak.inference.picture.schemes import KEY_SHARES, Told, read_scheme, systems
from markleak.inference.picture.stencil import Stencil
from markleak.inference.picture.summary import Summary
from markleak.inference.picture.system import MOST_FOR_COVARIANCE, System
from markleak.types import Scheme

# The weights are estimates, and the errors are not quite independent. On photographs the key's
# squared errors come out this much larger than the model says, and more so if the host was a JPEG.
_OVERDISPERSION, _AFTER_A_CODEC = 1.45, 2.4
# However much data there is, the model is not right to better than this share of the key.
_MODEL_ERROR = 0.004
# Mean field misjudges the key's size by about this, times the share of information that unsure
# bits hide.
_SIZE_ERROR = 0.06
# Nats for on-off against constant, where the verdict leaves the choice open.
_LEANS = 3.0


@dataclass(frozen=True, eq=False)
class Posterior:
    """Patterns as (planes, d). If `flip`, they go with the bits inverted."""

    scheme: Scheme
    key: Floats
    key_zero: Floats
    key_sd: Floats
    flip: bool


def key_posterior(
    stencil: Stencil, summary: Summary, told: Told, search_cost: float, step: float
) -> Posterior:
    """`step` is the spacing of the samples, if the key may be a whole number of them, or 0."""
    if told.scheme == "auto" and not summary.shows_swing(search_cost):
        switches = summary.keyed is None and summary.varies_along_mean > _LEANS
        told = replace(told, scheme="on-off" if switches else "constant")
    reading = read_scheme(stencil, summary.sums, told, may_flip=summary.keyed is None)
    sums, prior = reading.adjusted(stencil, summary.sums), reading.prior
    if prior.swing_sd and stencil.size <= MOST_FOR_COVARIANCE / 4:
        prior = replace(prior, centre_sd=max(prior.centre_sd, HOST_PATTERN_SD))
    # In a still scene the centre is seen only once, but fresh bits show the swing in every frame.
    repeats = np.array([summary.redundancy.of_centre, summary.redundancy.of_swing])
    marks = [system.mark for system in systems(stencil, sums, prior)]
    inflation = _AFTER_A_CODEC if summary.switching.coded else _OVERDISPERSION
    sums = sums.discounted(stencil, marks, inflation * repeats)

    seen = np.sum(summary.sums.normal @ stencil.identity, axis=0)
    unsure = float(1 - seen[2] / seen[0]) if prior.swing_sd else 0.0
    ones, zeros = KEY_SHARES[reading.scheme]
    solved = systems(stencil, sums, prior)
    key, key_sd = np.array([_pattern(system, ones, step, unsure) for system in solved]).swapaxes(
        0, 1
    )
    if reading.scheme == "two-pattern":
        key_zero = np.array([_pattern(system, zeros, step, unsure)[0] for system in solved])
    else:
        key_zero = -key if reading.scheme == "antipodal" else np.zeros_like(key)
    return Posterior(reading.scheme, key, key_zero, key_sd, reading.flip)


def _pattern(
    system: System, shares: tuple[float, float], step: float, unsure: float
) -> tuple[Floats, Floats]:
    mean = shares[0] * system.mark.centre + shares[1] * system.mark.swing
    floor = _MODEL_ERROR**2 * float(np.mean(mean**2))
    drift = _SIZE_ERROR * unsure * mean
    if len(mean) > MOST_FOR_COVARIANCE:
        return mean, np.sqrt(system.sampled_variance(shares) + floor + drift**2)
    covariance = system.covariance(shares) + floor * np.eye(len(mean)) + np.outer(drift, drift)
    whole = lattice_posterior(mean / step, covariance / step**2) if step else None
    # A pattern has been found, so a key of zeros means that it is no whole number of steps.
    if whole and np.abs(whole[0]).max() > 0.5:
        return whole[0] * step, whole[1] * step
    return mean, np.sqrt(covariance.diagonal())
