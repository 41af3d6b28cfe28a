"""Names for the array types that pass between modules."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Bits: TypeAlias = NDArray[np.uint8]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
