"""Names for the array types of the engine."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A numpy array. Float64 unless its name or docstring says otherwise."""

Rng: TypeAlias = np.random.Generator
