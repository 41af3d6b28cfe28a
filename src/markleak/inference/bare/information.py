"""What the blocks tell of the two centres when their bits, the rate and the host are unknown too.

EM treats the soft bits as if they were seen, and intervals made that way are far too narrow. This
is Fisher's information instead, from each block's score, less what the nuisances take up.
"""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.bare.host import Assignment, Host, distances


def observed_information(y: Floats, host: Host, centres: Floats, assignment: Assignment) -> Floats:
    """The (2d, 2d) information on the whitened centres."""
    n, d = y.shape
    weights, chance = assignment.weights, assignment.chance
    squares, along = distances(y, host, centres)
    step = host.whiten(centres[1] - centres[0])
    axis = step / (np.linalg.norm(step) or 1)

    # Across the axis, a turn of the covariance can stand in for a shift of the centres.
    size = np.sqrt((1 - chance) * squares[:, 0] + chance * squares[:, 1]) / np.sqrt(d)
    across = _after_nuisances(size[:, None] * weights, size * (weights * along).sum(axis=1))
    # Along it, so can the variance and the bit rate.
    stretch = (weights * along**2).sum(axis=1) - 1
    lengthwise = _after_nuisances(weights * along, stretch, chance - chance.mean())
    lengthwise += np.diag(weights.sum(axis=0)) * (host.floored @ axis**2)

    line = np.outer(axis, axis)
    information = np.kron(across, np.eye(d) - line) + np.kron(lengthwise, line)
    # The covariance was fitted to the same blocks.
    return np.asarray(information * (n - d) / n)


def _after_nuisances(scores: Floats, *nuisances: Floats) -> Floats:
    others = np.column_stack(nuisances)
    left: Floats = scores - others @ np.linalg.lstsq(others, scores)[0]
    return left.T @ left
