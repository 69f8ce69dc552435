"""A linear model of a hidden constraint, the boundary of a region in which evaluations fail.

Such a constraint has no values: an evaluation only shows on which side its point lies. We separate the nearby
failed points from the successful ones by the hyperplane of widest margin, as a support vector machine does.
The subproblem takes it as one more linear constraint, so that steps can follow the boundary.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._linalg.projection import project

# These were chosen by trial on the benchmarks.

# The least number of failed points for a hyperplane. A single one may be isolated, and not part of a region.
MIN_FAILED_POINTS_TO_SEPARATE = 2
# Only this many times n + 1 failed points are used, the nearest ones, and as many successful points.
SEPARATED_POINTS_PER_DIMENSION = 5
# The hyperplane is moved from the middle of the gap toward the successful points, by this fraction of the
# distance to them.
HYPERPLANE_SAFETY_FRACTION = 0.5
# The unit U of the intercept in `_widest_margin`, over the distance of the farthest failed point. It is
# large, so that the intercept has little weight in the objective.
INTERCEPT_UNIT_FACTOR = 10


class Hyperplane(NamedTuple):
    """The constraint normalᵀs ≤ offset on the scaled step s."""

    normal: Array  # of unit length
    offset: float  # at least 0, so that the iterate satisfies the constraint


def separating_hyperplane(failed: Array, successful: Array) -> Hyperplane | None:
    """A constraint that the nearest successful steps satisfy, and the nearest failed steps violate.

    Both arguments have one scaled step in each row. If no hyperplane separates them, the boundary may be
    curved, and we try again with the nearer half of each. The result is None once too few failed steps are
    left.
    """
    if len(failed) < MIN_FAILED_POINTS_TO_SEPARATE:
        return None
    count = SEPARATED_POINTS_PER_DIMENSION * (failed.shape[1] + 1)
    failed = _shortest_steps(failed, count)
    successful = _shortest_steps(successful, count)
    while len(failed) >= MIN_FAILED_POINTS_TO_SEPARATE:
        hyperplane = _widest_margin(failed, successful)
        if hyperplane is not None:
            return hyperplane
        failed = failed[: len(failed) // 2]
        successful = successful[: len(successful) // 2 + 1]
    return None


def _shortest_steps(S: Array, count: int) -> Array:
    """The `count` shortest rows of S, in order of increasing length."""
    return S[np.argsort(np.linalg.norm(S, axis=1))[:count]]


def _widest_margin(failed: Array, successful: Array) -> Hyperplane | None:
    """The hyperplane aᵀs − b = −HYPERPLANE_SAFETY_FRACTION, or None if this QP is infeasible:

        minimize ‖a‖² + (b/U)²  subject to  aᵀs − b ≥ 1 at the failed steps, and ≤ −1 at the successful ones.

    The last failed step must be the longest.
    """
    intercept_unit = INTERCEPT_UNIT_FACTOR * np.linalg.norm(failed[-1])
    steps = np.concatenate((failed, successful))
    # The variables are (a, b/U), and the constraints are A·(a, b/U) ≥ 1.
    A = np.column_stack((steps, np.full(len(steps), -intercept_unit)))
    A[len(failed) :] *= -1
    solution = project(np.zeros(A.shape[1]), A, np.ones(len(A)), 0, None)
    if solution is None:
        return None
    variables, _ = solution
    a = variables[:-1]
    b = variables[-1] * intercept_unit
    norm = np.linalg.norm(a)
    return Hyperplane(normal=a / norm, offset=max(float(b - HYPERPLANE_SAFETY_FRACTION) / norm, 0.0))
