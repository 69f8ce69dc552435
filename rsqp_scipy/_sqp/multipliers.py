"""Least-squares estimates of the multipliers λ, and weights that say how much each constraint matters.

The Lagrangian is L = f + λᵀc for the constraints c ≤ 0, so λ_i ≥ 0 for an inequality. g is the gradient of f,
and J is the Jacobian of c.

c begins with the `n_equalities` equalities, whose multipliers may have either sign here. It ends with the
same equalities with the opposite sign. The objective scale and the constraint scales estimate how much each
function changes when every variable moves by its variable scale.
"""

import numpy as np
from scipy.linalg.lapack import dgelsy

from .._arrays import TINY, Array
from .._problem.points import Iterate
from .scaling import Scaling
from .step import Step

# The length of dgelsy's work array is this many times (n_active + n + 2), which exceeds LAPACK's minimum.
DGELSY_WORKSPACE_FACTOR = 40

# The remaining values were chosen by trial on the benchmarks.

# Below this reciprocal condition number, the normalized constraint gradients count as linearly dependent.
MULTIPLIER_RCOND = 1e-10
# A constraint gets an extra weight if c_i > −(this fraction)·(its scale).
EXTRA_WEIGHT_MAX_SLACK = 0.1
# The extra weight is this fraction of max(π, objective scale)/m, for the scaled constraint.
EXTRA_WEIGHT_FRACTION = 0.01


def least_squares_multipliers(iterate: Iterate, step: Step, n_equalities: int, x_scale: Array) -> Array:
    """The λ that minimizes ‖x_scale∘(g + Jᵀλ)‖₂ at the iterate, where ∘ is the entrywise product.

    The active set is that of the QP which gave `step`. Only the equalities and the inequalities with a
    nonzero QP multiplier take part, and λ_i = 0 for the others. Variables at an active bound are left out of
    the norm. A negative multiplier of an inequality is replaced by zero afterwards.
    """
    is_active = step.multipliers != 0
    is_active[:n_equalities] = True
    active = is_active.nonzero()[0]
    multipliers = np.zeros(is_active.size)
    if not active.size:
        return multipliers

    variable_weights = x_scale
    if step.active_bounds.size:
        variable_weights = x_scale.copy()
        variable_weights[step.active_bounds] = 0
    normals = iterate.J[active] * variable_weights
    norms = np.sqrt(np.einsum("ij,ij->i", normals, normals)) + TINY

    n_active, n = normals.shape
    rhs = np.zeros(max(n_active, n))  # dgelsy needs space here for the solution too
    rhs[:n] = -variable_weights * iterate.g
    pivots = np.zeros(n_active, np.int32)
    workspace_size = DGELSY_WORKSPACE_FACTOR * (n_active + n + 2)
    _, solution, _, _, _ = dgelsy(normals.T / norms, rhs, pivots, MULTIPLIER_RCOND, workspace_size)
    multipliers[active] = solution[:n_active] / norms
    np.maximum(multipliers[n_equalities:], 0, out=multipliers[n_equalities:])
    return multipliers


def constraint_weights(iterate: Iterate, step: Step, penalty: float, scaling: Scaling) -> Array:
    """How much an error in each of the m constraints matters, in units of f per unit of c_i.

    The oracle uses these weights to choose its difference steps. The weight is |λ_i|, with the QP's
    multiplier. A constraint that is violated or nearly active may soon have a multiplier, so it gets in
    addition EXTRA_WEIGHT_FRACTION·max(π, objective scale)/(m·constraint scale), where π is `penalty`.
    """
    is_nearly_active = iterate.c > -EXTRA_WEIGHT_MAX_SLACK * scaling.constraint_scale
    extra_weight = EXTRA_WEIGHT_FRACTION * max(penalty, scaling.objective_scale) / max(iterate.c.size, 1)
    return np.abs(step.multipliers) + is_nearly_active / scaling.constraint_scale * extra_weight
