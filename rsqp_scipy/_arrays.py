"""The array types, floating-point constants and small reductions that every layer uses.

Worker processes import this module, so it must not import SciPy.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# The machine epsilon of double precision, 2⁻⁵².
EPS = float(np.finfo(float).eps)
# A guard against division by zero: it is added to a nonnegative denominator, or is its lower bound.
TINY = 1e-300


# With few variables, the time of an iteration is mostly NumPy's overhead per call. The two functions below
# take about a fifth of the time of `ndarray.max` and `ndarray.all`. For the same reason, frequently executed
# code uses `ndarray.dot`, which takes about half the time of `@`.


def max_or_zero(values: Array) -> float:
    """max(0, max_i values_i). The result is 0 for an empty vector, and NaN if any entry is NaN."""
    if not values.size:
        return 0.0
    return max(values.item(values.argmax()), 0.0)


def all_true(mask: Mask) -> bool:
    """The same as `mask.all()`."""
    return np.count_nonzero(mask) == mask.size
