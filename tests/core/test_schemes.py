import numpy as np
import pytest

from markleak.core.equations import NormalEquations
from markleak.core.matrices import ToeplitzForm
from markleak.core.model import AttackOptions, Calibration
from markleak.core.schemes import choose_scheme


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "two-pattern"])
def test_bits_that_say_nothing_do_not_set_the_key_s_scale(scheme):
    """Their information vanishes faster than their slope, so a Newton step has no bound."""
    noise = np.random.default_rng(0).standard_normal((1, 2, 64))
    matrix = np.diag([1000, 1e-4])[None, :, :, None]
    equations = NormalEquations(ToeplitzForm((64,)), matrix, noise * [[500], [1]])
    options, even = AttackOptions(scheme=scheme), np.array([0.5])
    choice = choose_scheme(equations, even, options, Calibration(), may_flip=True)
    assert choice.prior.carrier_sd < 100
