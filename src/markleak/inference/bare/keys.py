"""The Gaussian posterior of the keys, given where the two states lie and how well that is known.

State k lies at level·1 + Σⱼ design[k, j]·keyⱼ. The level has a flat prior, and each key a
zero-mean isotropic one. The algebra runs in the host's whitened coordinates.
"""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats
from markleak.inference.bare.host import Host
from markleak.inference.paper.algebra import cholesky, inverse, log_det
from markleak.words import Scheme

DESIGNS: dict[Scheme, Floats] = {
    "on-off": np.array([[0.0], [1.0]]),
    "antipodal": np.array([[-1.0], [1.0]]),
    "two-pattern": np.eye(2),
    "constant": np.ones((2, 1)),
}


@dataclass(frozen=True, eq=False)
class States:
    """The (2, d) centres that the blocks suggest, and the (2d, 2d) whitened information on them."""

    centres: Floats
    information: Floats
    host: Host
    has_level: bool


@dataclass(frozen=True, eq=False)
class Keys:
    """
    Attributes
    ----------
    patterns, centres
        What each state adds, and where it then lies, as (2, d).
    sd
        The posterior deviation of what a 1 adds.
    next_scale
        The prior variance of a key's sample after one step of MacKay's update.
    log_evidence
        The marginal likelihood, up to a term that all schemes share.
    """

    patterns: Floats
    centres: Floats
    sd: Floats
    next_scale: float
    log_evidence: float


def solve_keys(states: States, scheme: Scheme, scale: float) -> Keys:
    host, design = states.host, DESIGNS[scheme]
    d, size = len(host.spread), design.shape[1] * len(host.spread)
    basis = np.kron(design, np.eye(d))
    prior = np.tile(host.spread**2 / scale, design.shape[1])
    if states.has_level:
        flat = np.tile(host.whiten(np.ones(d)), 2)
        basis = np.column_stack([basis, flat / np.linalg.norm(flat)])
        prior = np.append(prior, 0.0)

    seen = host.whiten(states.centres).ravel()
    weighted = basis.T @ states.information
    root = cholesky(weighted @ basis + np.diag(prior))
    covariance = inverse(root)
    mean = covariance @ (weighted @ seen)
    # One step of refinement: the level and a key's own mean can be all but interchangeable.
    mean += covariance @ (weighted @ (seen - basis @ mean) - prior * mean)

    backward = (host.axes * host.spread).T
    keys = mean[:size].reshape(-1, d) @ backward
    last = covariance[size - d : size, size - d : size]
    misfit = seen - basis @ mean
    cost = misfit @ states.information @ misfit + prior @ mean**2
    determined = max(size - prior @ covariance.diagonal(), 0)
    return Keys(
        patterns=design @ keys,
        centres=(basis @ mean).reshape(2, d) @ backward,
        sd=np.sqrt((backward * (last @ backward)).sum(axis=0).clip(min=0)),
        next_scale=float((np.sum(keys**2) + scale) / (determined + 1)),
        log_evidence=float(np.log(prior[:size]).sum() - log_det(root) - cost) / 2,
    )
