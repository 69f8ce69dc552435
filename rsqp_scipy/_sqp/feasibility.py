"""When a point counts as feasible, and which of several points is the best.

A constraint c_i ≤ 0 with the scale w_i and the noise level ε_i holds if

    c_i ≤ relative tolerance·w_i + VIOLATION_NOISE_FACTOR·ε_i.

The relative tolerance of a success is ctol, which follows from `ftol`. The others are defined here.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array
from .merit import HasValues

# A relative tolerance is at least this, so that rounding errors cannot exceed it.
MIN_CTOL = 100 * EPS

# The remaining values were chosen by trial on the benchmarks.

# The factor of ε_i in the formula above.
VIOLATION_NOISE_FACTOR = 3
# The relative tolerance for the point that an interrupted solve returns.
FEASIBILITY_TOLERANCE = 1e-7
# That for a solve that has stalled. Iterates often approach active constraints from outside, and one that is
# this close to them is usually a better result than an earlier, strictly feasible one.
LOOSE_FEASIBILITY_TOLERANCE = 1e-4
# That for a candidate solution, whose violation the restoration is still to remove.
RESTORABLE_VIOLATION = 1e-3


def feasibility_tolerance(constraint_scale: Array, noise: Array, relative_tolerance: float) -> Array:
    """The largest c_i that counts as satisfied."""
    # A constraint that depends on no free variable has the scale zero. It may err by the rounding near 1.
    scale_term = np.where(
        constraint_scale == 0, MIN_CTOL, max(relative_tolerance, MIN_CTOL) * constraint_scale
    )
    return scale_term + VIOLATION_NOISE_FACTOR * noise


class PointOrder(NamedTuple):
    """Ranks points by their values. Every choice of a best point is made by `best`.

    A feasible point is better than an infeasible one. Feasible points are compared by their *cost*
    f + Σ weights_i·max(c_i, 0). By f alone, the point that uses most of the tolerance would tend to be best.
    Infeasible points are compared by their violation beyond the tolerance, and then by their cost.
    """

    tolerance: Array  # the largest feasible c_i. It may have a row for each point
    constraint_scale: Array  # the unit of each violation
    weights: Array | float = 0.0
    # Costs that differ by at most this cannot be told apart. The smallest of many noisy values tends to have
    # a favourable error, so of such points the last is chosen.
    margin: float = 0.0

    def violation(self, c: Array) -> Array:
        """max(0, max_i (c_i − tolerance_i)/constraint_scale_i), for one point or for each row of c."""
        return ((c - self.tolerance) / (self.constraint_scale + TINY)).max(axis=-1, initial=0.0)

    def best(self, f: Array, c: Array) -> int:
        """The index of the best point. c has a row for each. A point with a NaN is the worst."""
        cost = f + (self.weights * np.maximum(c, 0)).sum(axis=1)
        violation = self.violation(c)
        is_unknown = np.isnan(cost + violation)
        violation[is_unknown] = np.inf
        cost[is_unknown] = np.inf
        is_least_violated = violation == violation.min()
        is_worse = cost > cost[is_least_violated].min() + self.margin
        return int((is_least_violated & ~is_worse).nonzero()[0][-1])

    def prefers(self, challenger: HasValues, incumbent: HasValues) -> bool:
        """Whether the first point is better than the second."""
        return self.best(np.array((challenger.f, incumbent.f)), np.array((challenger.c, incumbent.c))) == 0
