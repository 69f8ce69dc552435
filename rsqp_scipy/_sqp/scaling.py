"""The scales of the variables, the objective and the constraints, which make the method independent of units.

The paper has no scaling. Here a step d is measured by the scaled step d/x_scale, and the violation is
v = max(0, max_i c_i/constraint_scale_i). The objective scale is the reference for the penalty
parameter, the Hessian approximation and the tolerance on f.

The *function scale* of the objective or of a constraint estimates how much it changes when every variable
moves by its variable scale.
"""

import numpy as np

from .._arrays import Array, max_or_zero
from .._problem.points import Iterate

# These values were chosen by trial on the benchmarks.

# A constraint scale is at least this fraction of |c_i|. So v does not depend on the unit of a constraint
# even where its gradient vanishes.
MIN_SCALE_PER_VALUE = 1e-3
# Over a step of a smaller scaled length, the change of the gradients counts as the curvature at its end.
LOCAL_CURVATURE_MAX_STEP = 0.1
# A function keeps its previous scale up to this many times its curvature along the step.
RETAINED_SCALE_PER_CURVATURE = 3.0
# When curvature raises the objective scale, the step counts as at least this long. Across a kink, the change
# of the gradient divided by the step length has no bound.
SCALE_CURVATURE_MIN_STEP = 1e-3
# f is nearly quadratic along a step if the error of the trapezoid rule is at most this fraction of the change
# of the directional derivative ...
TRAPEZOID_CURVATURE_TOLERANCE = 0.2
# ... plus this fraction of the directional derivative at the start, which lets a linear f pass.
TRAPEZOID_LINEAR_TOLERANCE = 1e-6


class Scaling:
    """Fixed scales. For the paper's preset they are all 1."""

    def __init__(self, x_scale: Array, objective_scale: float, constraint_scale: Array) -> None:
        self.x_scale = x_scale  # shape (n,)
        self.objective_scale = objective_scale
        self.constraint_scale = constraint_scale  # with the shape of c

    def update(self, old: Iterate | None, new: Iterate) -> None:
        """Adapt the scales after a step from `old` to `new`. Fixed scales do not change."""

    def violation(self, c: Array) -> float:
        """v for the constraint values c."""
        return max_or_zero(c / self.constraint_scale)


class AutomaticScaling(Scaling):
    """Scales that are estimated at each iterate.

    The function scale of h is Σ_j |∂h/∂x_j|·x_scale_j. That vanishes at a stationary point of h, so the
    curvature along the last step provides a lower bound. Both are local quantities: a scale that was kept
    from a distant starting point could make the tolerances arbitrarily loose.

    The function scales use `Iterate.x_scale`. Steps are measured in `Iterate.wide_x_scale`, which is at least
    as large, because it partly retains the magnitude of the starting point.
    """

    def __init__(self, first: Iterate) -> None:
        super().__init__(first.wide_x_scale, 1.0, np.ones(first.c.size))
        # For the objective and then each constraint. An entry is zero if the function has shown no change.
        self.function_scales: Array = np.zeros(first.c.size + 1)
        self.update(None, first)

    def update(self, old: Iterate | None, new: Iterate) -> None:
        """Compute the scales at `new`, after a step from `old`. If `old` is None, use the gradients alone."""
        scales = np.abs(new.jacobian).dot(new.x_scale)
        if old is not None:
            step_length = max_or_zero(np.abs(new.x - old.x) / new.x_scale)
            is_short = step_length < LOCAL_CURVATURE_MAX_STEP
            if step_length > 0 and (is_short or _objective_is_nearly_quadratic(old, new)):
                scales = np.maximum(scales, self._scales_from_curvature(old, new, step_length))
        self.function_scales = scales
        self.x_scale = new.wide_x_scale
        self.objective_scale = _nonzero_objective_scale(float(scales[0]), new.f)
        self.constraint_scale = _nonzero_constraint_scales(scales[1:], new.c)

    def set_objective_scale(self, scale: float) -> None:
        """Replace the objective scale by a larger one, such as a curvature that the caller has measured."""
        self.objective_scale = scale
        self.function_scales[0] = scale

    def _scales_from_curvature(self, old: Iterate, new: Iterate, step_length: float) -> Array:
        """Lower bounds on the function scales, from a step of length ‖(x_new − x_old)/x_scale‖∞.

        The curvature of h along the step is κ = Σ_j |change of ∂h/∂x_j|·x_scale_j/step_length. Each function
        keeps its previous scale up to RETAINED_SCALE_PER_CURVATURE·κ, with the largest κ that the errors of
        the gradients allow. The objective's scale may also grow to κ, with the smallest κ that they allow.
        """
        max_change = np.abs(new.jacobian - old.jacobian).dot(new.x_scale)
        min_objective_change = max_change[0]
        if new.jacobian_error is not None:
            change_error = 2 * new.jacobian_error.dot(new.x_scale)  # both gradients have an error
            min_objective_change = min_objective_change - change_error[0]
            max_change = max_change + change_error
        scales = np.minimum(self.function_scales, max_change * (RETAINED_SCALE_PER_CURVATURE / step_length))
        scales[0] = max(scales[0], min_objective_change / max(step_length, SCALE_CURVATURE_MIN_STEP))
        return scales


def _nonzero_objective_scale(function_scale: float, f: float) -> float:
    """The first of the function scale, |f| and 1 that is not zero."""
    if function_scale != 0:
        return function_scale
    if f != 0:
        return abs(f)
    return 1.0


def _nonzero_constraint_scales(function_scales: Array, c: Array) -> Array:
    """max(function scale, MIN_SCALE_PER_VALUE·|c_i|) for each constraint, or 1 where that is zero."""
    scales = np.maximum(function_scales, MIN_SCALE_PER_VALUE * np.abs(c))
    if np.count_nonzero(scales) < scales.size:
        scales[scales == 0] = 1.0
    return scales


def _objective_is_nearly_quadratic(old: Iterate, new: Iterate) -> bool:
    """Whether f is so nearly quadratic along the step s that its mean curvature also holds at `new`.

    For a quadratic, the trapezoid rule f_new − f_old = (g_oldᵀs + g_newᵀs)/2 is exact.
    """
    s = new.x - old.x
    old_derivative = float(old.g.dot(s))
    new_derivative = float(new.g.dot(s))
    trapezoid_error = abs(new.f - old.f - (old_derivative + new_derivative) / 2)
    curvature = abs(new_derivative - old_derivative)
    tolerance = TRAPEZOID_CURVATURE_TOLERANCE * curvature + TRAPEZOID_LINEAR_TOLERANCE * abs(old_derivative)
    return trapezoid_error <= tolerance
