"""The scaling of the quasi-Newton model, from its gradients and from the curvature along its last step.

The variation of a function h is Σ_j |∂h/∂x_j|·x_scale_j. That vanishes at a stationary point of h, so the
curvature provides a lower bound. Both are local quantities: a scale that was kept from a distant starting
point could make the tolerances arbitrarily loose.

The variation uses `Iterate.x_scale`. Steps are measured in `Iterate.wide_x_scale`, which is at least as
large, because it partly retains the magnitude of the starting point.
"""

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._problem.points import Iterate
from ..._sqp.scaling import Scaling

# These values were chosen by trial on the benchmarks.

# Over a step of a smaller scaled length, the change of the gradients counts as the curvature at its end.
LOCAL_CURVATURE_MAX_STEP = 0.1
# A function keeps its previous variation up to this many times its curvature along the step.
RETAINED_SCALE_PER_CURVATURE = 3.0
# When curvature raises the objective scale, the step counts as at least this long. Across a kink, the change
# of the gradient divided by the step length has no bound.
SCALE_CURVATURE_MIN_STEP = 1e-3
# f is nearly quadratic along a step if the error of the trapezoid rule is at most this fraction of the change
# of the directional derivative ...
TRAPEZOID_CURVATURE_TOLERANCE = 0.2
# ... plus this fraction of the directional derivative at the start, which lets a linear f pass.
TRAPEZOID_LINEAR_TOLERANCE = 1e-6


def scaling_at(iterate: Iterate, min_variation: Array | float = 0.0) -> Scaling:
    """The scaling from the gradients at the iterate."""
    variation = np.maximum(np.abs(iterate.jacobian).dot(iterate.x_scale), min_variation)
    return Scaling.from_variation(iterate.wide_x_scale, variation, iterate, iterate.noise)


def scaling_after_step(previous: Scaling, old: Iterate, new: Iterate) -> Scaling:
    """The scaling at `new`, after a step from `old`, where it was `previous`.

    The curvature of h along the step is κ = Σ_j |change of ∂h/∂x_j|·x_scale_j/‖(x_new − x_old)/x_scale‖∞.
    Each function keeps its previous variation up to RETAINED_SCALE_PER_CURVATURE·κ, with the largest κ that
    the errors of the gradients allow. That of f may also grow to κ, with the smallest κ that they allow.
    """
    step_length = max_or_zero(np.abs(new.x - old.x) / new.x_scale)
    is_short = step_length < LOCAL_CURVATURE_MAX_STEP
    if not (step_length > 0 and (is_short or _objective_is_nearly_quadratic(old, new))):
        return scaling_at(new)

    max_change = np.abs(new.jacobian - old.jacobian).dot(new.x_scale)
    min_objective_change = max_change[0]
    if new.jacobian_error is not None:
        change_error = 2 * new.jacobian_error.dot(new.x_scale)  # both gradients have an error
        min_objective_change = min_objective_change - change_error[0]
        max_change = max_change + change_error
    retained = np.minimum(previous.variation, max_change * (RETAINED_SCALE_PER_CURVATURE / step_length))
    retained[0] = max(retained[0], min_objective_change / max(step_length, SCALE_CURVATURE_MIN_STEP))
    return scaling_at(new, retained)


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
