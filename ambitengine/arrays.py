"""Names for the array types of the engine."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A numpy array. Float64 unless its name or docstring says otherwise."""

Rng: TypeAlias = np.random.Generator

# glibc hands freed memory back at once, and faults it in again, until it has seen a larger block freed; 32 MiB is the
# largest that counts. That would take half the time of work on arrays that fit in the cache.
np.empty(2**25 - 2**16, np.uint8)
