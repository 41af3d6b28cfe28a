"""The choice between a fine key and one in cells, on simulated equations."""

import numpy as np
import pytest

from markleak.core.bits import BitCounts
from markleak.core.cells import key_in_cells, likely_cell
from markleak.core.equations import NormalEquations
from markleak.core.evidence import Statistics
from markleak.core.iterative import SubbandForm
from markleak.core.keys import final_posterior
from markleak.core.model import Calibration
from markleak.core.posterior import MarkPrior
from markleak.core.schemes import SchemeChoice

BLOCK = (64, 64)


def in_cells(key, prior_sd):
    """What `key_in_cells` makes of a constant key that is seen once, in white noise."""
    seen = key.ravel() + np.random.default_rng(1).standard_normal(key.size)
    matrix = np.multiply.outer(np.eye(2), np.ones((1, *BLOCK), np.float32))
    equations = NormalEquations(SubbandForm(BLOCK, 1), matrix[None], np.array([[seen, 0 * seen]]))
    statistics = Statistics(equations, BitCounts.of(np.ones((1, 1))), Calibration(), None, None)
    choice = SchemeChoice("constant", MarkPrior(np.zeros(1), 0, prior_sd), np.ones(1))
    fine = final_posterior(statistics, choice)
    assert likely_cell(fine.mean, BLOCK) == (8, 8)
    return key_in_cells(statistics, choice, fine, 0.0)


def test_a_key_in_cells_is_the_shrunken_mean_of_each():
    key = np.kron(np.random.default_rng(0).standard_normal((8, 8)), np.ones((8, 8)))
    found = in_cells(key, prior_sd=1)
    assert np.std(found.key.ravel() - key.ravel()) == pytest.approx(65**-0.5, rel=0.25)
    np.testing.assert_allclose(found.key_sd, 65**-0.5, rtol=0.01)


@pytest.mark.parametrize("prior_sd", [1.5, 6])
def test_a_mostly_white_key_is_not_put_in_cells_even_under_too_wide_a_prior(prior_sd):
    rng = np.random.default_rng(0)
    steps = np.kron(rng.standard_normal((8, 8)), np.ones((8, 8)))
    assert in_cells(0.7 * steps + 1.3 * rng.standard_normal(BLOCK), prior_sd) is None
