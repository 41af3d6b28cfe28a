"""First guesses at the bits, from directions along which the blocks may fall into two groups."""

from collections.abc import Iterator

import numpy as np

from markleak.arrays import Floats
from markleak.inference.bare.evidence import split_point
from markleak.inference.bare.survey import Survey

_PURSUITS = 64
_ROUNDS = 40
_MOST_BLOCKS = 32768


def first_guesses(survey: Survey) -> Iterator[Floats]:
    """From the mean block (on-off), pursuit (antipodal), skew (lopsided bits) and the top axis."""
    z, energy = survey.z, survey.energy
    if z.shape[1] == 0:
        return
    yield _halves(z @ survey.mean)
    # At one length, busy blocks no longer drown the quiet ones.
    yield _halves(_pursue(z / np.sqrt(energy + 1e-3)[:, None]))
    yield _halves(z @ (energy @ z))
    yield _halves(z[:, -1])


def _halves(values: Floats) -> Floats:
    return (values > split_point(values)).astype(np.float64)


def _pursue(blocks: Floats) -> Floats:
    """The most two-peaked projection that FastICA's step reaches from the principal axes."""
    variances, axes = np.linalg.eigh(blocks.T @ blocks / len(blocks))
    white = (blocks @ (axes / np.sqrt(variances))[:, ::-1]).astype(np.float32)
    sample = white[:: -(-len(white) // _MOST_BLOCKS)]
    directions = np.eye(len(variances), min(len(variances), _PURSUITS), dtype=np.float32)
    soft = np.empty((len(sample), directions.shape[1]), np.float32)
    for _ in range(_ROUNDS):
        np.tanh(np.matmul(sample, directions, out=soft), out=soft)
        slope = 1 - np.einsum("ij,ij->j", soft, soft) / len(sample)
        # A full Newton step is drawn to heavy tails as much as to two peaks. This one climbs.
        directions = sample.T @ soft / len(sample) - 0.9 * slope * directions
        directions /= np.linalg.norm(directions, axis=0) + 1e-30
    projections: Floats = white @ directions[:, np.abs(sample @ directions).mean(axis=0).argmax()]
    return projections
