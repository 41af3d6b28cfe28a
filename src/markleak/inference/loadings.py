"""Each scheme as a linear model of the one or two patterns that an attack must find."""

import numpy as np

from markleak.arrays import Floats
from markleak.types import Scheme

LOADINGS: dict[Scheme, Floats] = {
    "on-off": np.array([[0.0], [1.0]]),
    "antipodal": np.array([[-1.0], [1.0]]),
    "two-pattern": np.eye(2),
    "constant": np.ones((2, 1)),
}
"""How much of each pattern a block carries, for bit 0 and bit 1. The last pattern is the key."""
