"""The Gaussian posterior of the keys, given where the two states lie and how well that is known.

State k lies at the host's mean + Σⱼ design[k, j]·keyⱼ. That mean has a flat prior, and each key a
zero-mean isotropic one. The algebra runs in the host's whitened coordinates.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from markleak.arrays import Floats
from markleak.inference.bare.host import Host
from markleak.inference.loadings import LOADINGS
from markleak.paper.algebra import cholesky, inverse, log_det
from markleak.types import Scheme

HostMean = Literal["zero", "level", "free"]
"""The host's mean block: taken away already, one level for all positions, or any pattern."""

# How often a host that does have one level may be taken for one that has not.
_FALSE_ALARM = 0.02


@dataclass(frozen=True, eq=False)
class States:
    """The (2, d) centres that the blocks suggest, and the (2d, 2d) whitened information on them."""

    centres: Floats
    information: Floats
    host: Host
    host_mean: HostMean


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
    host, design = states.host, LOADINGS[scheme]
    d, size = len(host.spread), design.shape[1] * len(host.spread)
    basis = np.kron(design, np.eye(d))
    prior = np.tile(host.spread**2 / scale, design.shape[1])
    if states.host_mean != "zero":
        shapes = np.eye(d) if states.host_mean == "free" else _flat(host)[:, None]
        basis = np.column_stack([basis, np.tile(shapes, (2, 1))])
        prior = np.append(prior, np.zeros(shapes.shape[1]))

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


def mean_fits(states: States, scheme: Scheme, counts: Floats) -> bool:
    """Whether the blocks allow the host one level, given the weight of those in each state.

    Only a mix of the centres in which the key cancels can tell. A sky's gradient shows along a
    few axes and a sensor's pattern along all, so both the worst axis and their sum are tested.
    """
    if states.host_mean != "level" or scheme not in ("on-off", "antipodal"):
        return True
    mix = np.array([1.0, 0.0] if scheme == "on-off" else [0.5, 0.5])
    mean, flat = states.host.whiten(mix @ states.centres), _flat(states.host)
    squares = (mean - flat * (flat @ mean)) ** 2 / (mix**2 @ (1 / counts))
    d = len(squares)
    return bool(min(d * chdtrc(1, squares.max()), chdtrc(d, squares.sum())) > _FALSE_ALARM / 2)


def _flat(host: Host) -> Floats:
    flat = host.whiten(np.ones(len(host.spread)))
    return flat / float(np.linalg.norm(flat))
