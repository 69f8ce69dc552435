"""Replicates tell a failed evaluation from a feature of the function, and retries replace it.

A *replicate* is an evaluation at almost the same point as another. The size of a value does not show whether
it is wrong, since the function may be steep or noisy. So whoever is *surprised* by a value, because it is far
from a prediction, passes it to `is_wrong_value`, which replicates it. Points at which an evaluation has
failed are moved by `retry_factors`.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Mask

# All these constants were chosen by trial on the benchmarks.

# Two differences that are both due to noise are very seldom in this ratio. If one difference is this multiple
# of another, it has some other cause, such as a failed evaluation.
FAILURE_RATIO = 1e3
# The replicates of a surprising value differ from its point by at most this, in variable scales.
REPLICATE_DISTANCE = 1e-9
# The largest number of replicates of a surprising value. Two must agree, and one may itself fail.
MAX_REPLICATES = 3
# A replicate confirms a value if they differ by less than this fraction of the surprise.
CONFIRMATION_FRACTION = 0.5
# The fractions θ of a step at which its end is checked, in the order in which they are tried.
CHECK_POINT_FACTORS = (0.6, -0.7, 0.45)
# The factors on a step whose evaluation has failed. They alternate sides and approach the start of the step.
RETRY_FACTORS = (-0.7, 0.6, -0.2, 0.15, -0.01, 0.008)

# With fewer replicates, a failed one cannot be told from the others.
MIN_REPLICATES_FOR_OUTLIERS = 3
# A replicate has failed if its distance from the median exceeds this multiple of max(MAD, σ), where MAD is
# the median absolute deviation of the replicates, and σ is the standard deviation of the noise.
REPLICATE_OUTLIER_FACTOR = 30
# With RELIABLE_REPLICATE_COUNT replicates, we take σ to be at most SCATTER_UNDERESTIMATE_FACTOR times their
# MAD or their standard deviation. For the MAD and Gaussian noise, that is true about nine times in ten.
RELIABLE_REPLICATE_COUNT = 6
SCATTER_UNDERESTIMATE_FACTOR = 4.0


def is_wrong_value(
    value: float, expected: float, replicate: Callable[[int], float], may_be_noise: bool
) -> bool:
    """Whether a value of one output, which is far from the expected one, comes from a failed evaluation.

    `replicate(k)` evaluates the k-th replicate, and gives NaN if that fails. The value is right as soon as a
    replicate confirms it. It is wrong as soon as one does not, unless the surprise `may_be_noise`. In that
    case it is wrong only if the replicate agrees closely with the expected value or with an earlier
    replicate. It is also wrong if no replicate is finite.
    """
    surprise = abs(value - expected)
    others = [expected]
    for k in range(MAX_REPLICATES):
        new = replicate(k)
        if not np.isfinite(new):
            continue
        difference = abs(new - value)
        if difference < CONFIRMATION_FRACTION * surprise:
            return False
        if not may_be_noise or any(FAILURE_RATIO * abs(new - other) < difference for other in others):
            return True
        others.append(new)
    return len(others) == 1


def is_wrong_change(change: float, change_at: Callable[[float], float]) -> bool:
    """Whether the implausibly large change of one output over a step comes from a failure at its end.

    `change_at(θ)` evaluates the change over θ times the step. Divided by θ, it serves as a replicate. Unlike
    a point beside the end, it can lie outside a region of failures, and can then replace the end.
    """

    def replicate(k: int) -> float:
        factor = CHECK_POINT_FACTORS[k]
        return change_at(factor) / factor

    return is_wrong_value(change, 0.0, replicate, may_be_noise=True)


def retry_factors(min_magnitude: float = 0.0, may_reverse: bool = True) -> list[float]:
    """The factors by which a step is multiplied in turn, until its evaluation succeeds."""
    return [
        factor for factor in RETRY_FACTORS if abs(factor) >= min_magnitude and (factor > 0 or may_reverse)
    ]


def consistent_replicates(replicates: Array, sigma: Array | float) -> Mask:
    """Which replicates have not failed: all their outputs are finite and close to the median.

    The test is |F − median| ≤ REPLICATE_OUTLIER_FACTOR·max(MAD, σ), where MAD is the median absolute
    deviation of the replicates. `sigma` is the current estimate of each output's standard deviation σ.
    Earlier failures may have inflated it, so a positive MAD of enough replicates caps it.
    """
    finite = np.isfinite(replicates).all(axis=1)
    n_finite = np.count_nonzero(finite)
    if n_finite < MIN_REPLICATES_FOR_OUTLIERS:
        return np.asarray(finite)
    deviations = np.abs(replicates - np.median(replicates[finite], axis=0))
    mad = np.median(deviations[finite], axis=0)
    if n_finite >= RELIABLE_REPLICATE_COUNT:
        sigma = np.where(mad > 0, np.minimum(sigma, SCATTER_UNDERESTIMATE_FACTOR * mad), sigma)
    return np.asarray((deviations <= REPLICATE_OUTLIER_FACTOR * np.maximum(mad, sigma)).all(axis=1))
