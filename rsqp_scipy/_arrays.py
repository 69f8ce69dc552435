"""The array types and helpers that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # added to a denominator that may be zero


# With a few variables the cost of an iteration is that of its NumPy calls. These two take a fifth of the time
# of `max` and `all`, as `dot` takes half that of `@`.
def max_or_zero(values: Array) -> float:
    """The largest entry of a vector, and at least 0. NaN if there is one."""
    return max(values.item(values.argmax()), 0.0) if values.size else 0.0


def all_true(mask: Mask) -> bool:
    return np.count_nonzero(mask) == mask.size
