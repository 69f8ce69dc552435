"""The scales of the variables, the objective and the constraints, which make the method independent of units.

The paper has no scaling. Here a step d is measured by the scaled step d/x_scale, and the violation is
v = max(0, max_i c_i/constraint_scale_i). The objective scale is the reference for the penalty parameter, the
Hessian approximation and the tolerance on f.

The *variation* of a function h estimates how much it changes when every variable moves by its variable scale.
To first order it is Σ_j |∂h/∂x_j|·x_scale_j. Each model estimates it from what it knows, and
`Scaling.from_variation` turns it into scales, which are never zero.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, max_or_zero
from .merit import HasValues

# A constraint scale is at least this fraction of |c_i|. So v does not depend on the unit of a constraint
# even where its gradient vanishes. Chosen by trial on the benchmarks.
MIN_SCALE_PER_VALUE = 1e-3
# A scale up to this counts as zero, since its square could underflow.
NEGLIGIBLE_FUNCTION_SCALE = 1e-100


class Scaling(NamedTuple):
    """The scales at one iterate."""

    x_scale: Array  # the unit in which steps are measured, shape (n,)
    objective_scale: float
    constraint_scale: Array  # with the shape of c
    variation: Array  # of f and then of each constraint. It is zero for a function that has shown no change

    @classmethod
    def identity(cls, n: int, m: int) -> "Scaling":
        """All scales are 1, as in the paper."""
        return cls(np.ones(n), objective_scale=1.0, constraint_scale=np.ones(m), variation=np.ones(m + 1))

    @classmethod
    def from_variation(
        cls, x_scale: Array, variation: Array, values: HasValues, noise: HasValues
    ) -> "Scaling":
        """The scales of functions that have these values and noise levels ε.

        The objective scale is max(variation, ε_f), or |f| if that vanishes. |f| does not enter otherwise, so
        that a constant added to f changes nothing. A constraint scale is
        max(variation, MIN_SCALE_PER_VALUE·|c_i| + ε_i). A scale that would still be zero is 1.
        """
        variation = np.where(variation <= NEGLIGIBLE_FUNCTION_SCALE, 0.0, variation)
        objective_scale = max(float(variation[0]), noise.f)
        if not objective_scale > NEGLIGIBLE_FUNCTION_SCALE:
            objective_scale = abs(values.f) if abs(values.f) > NEGLIGIBLE_FUNCTION_SCALE else 1.0
        constraint_scale = np.maximum(variation[1:], min_constraint_scale(values.c, noise.c))
        constraint_scale[constraint_scale <= NEGLIGIBLE_FUNCTION_SCALE] = 1.0
        return cls(x_scale, objective_scale, constraint_scale, variation)

    def with_objective_variation(self, variation: float) -> "Scaling":
        """The same scales, but for a new and positive estimate of the variation of f."""
        return self._replace(objective_scale=variation, variation=np.append(variation, self.variation[1:]))

    def violation(self, c: Array) -> float:
        """v for the constraint values c."""
        return max_or_zero(c / self.constraint_scale)


def min_constraint_scale(c: Array, noise: Array) -> Array:
    """The scale of a constraint whose gradient vanishes, given its value and its noise level."""
    return MIN_SCALE_PER_VALUE * np.abs(c) + noise
