"""A basis of directions at x along which finite differences can stay feasible for the linear constraints.

Near a linear constraint, a step along a coordinate axis may be infeasible in both directions. So the basis is
changed as in the simplex method. Each nearly active constraint is assigned to one axis by a pivot. That axis
points into the feasible side of the constraint, and all other axes are parallel to the constraint. In the new
coordinates an inequality acts like a bound, and an equality like a fixed variable. There are two exceptions
at a degenerate point. A constraint that depends linearly on those already assigned gets no axis. An axis that
such a constraint blocks is tilted into the feasible set, and is then no longer parallel to the other
constraints.

Only the unrelaxable constraints count: the bounds, and the linear constraints aᵀx ≤ b that x satisfies to
within LINEAR_FEASIBILITY_TOLERANCE·|a|ᵀx_scale, where x_scale has the variable scales. The polyhedron stores
an equality as two opposite inequalities, which count only together. The private functions work with scaled
steps s = d/x_scale.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask
from .inequalities import Inequalities
from .polyhedron import Polyhedron

# These thresholds were chosen by trial on the benchmarks.

# A constraint with unit normal a can be assigned to the axis v only if |aᵀv| exceeds this. If no unassigned
# axis qualifies, the constraint counts as linearly dependent on those before it.
MIN_AXIS_PIVOT = 1e-7
# In the choice of the largest pivot, this factor applies to a variable that is within one step of a bound.
# That variable's axis then tends to remain available for its bound.
NEAR_BOUND_PIVOT_WEIGHT = 0.01
# An axis that is assigned to an inequality or bound is blocked if the maximum feasible step along it, forward
# and backward, is below this fraction of its intended step.
BLOCKED_AXIS_FRACTION = 0.1
# A blocked axis is tilted only if its t_j (see `_tilt_blocked_axes`) exceeds this fraction of the shortest
# intended scaled step.
MIN_TILTED_STEP_FRACTION = MIN_AXIS_PIVOT**0.5


class FeasibleAxes(NamedTuple):
    """The change of coordinates x + axes·y, where y_j has the units of x_j."""

    axes: Array  # shape (n, n), with one axis in each column
    inverse: Array  # the (pseudo-)inverse of `axes`, so a Jacobian in y times `inverse` is the Jacobian in x
    # Shape (2, n): the largest t for which x + t·axes[:, j] (row 0) and x − t·axes[:, j] (row 1) satisfy the
    # unrelaxable constraints.
    max_step: Array
    max_step_in_bounds: Array  # the same for the bounds alone


class _PivotedBasis(NamedTuple):
    """Axes for scaled steps. An axis that is in neither mask is assigned to an equality."""

    axes: Array  # columns of unit ∞-norm
    is_unassigned: Mask  # the axes that are parallel to all the assigned constraints
    leaves_inequality: Mask  # the axes that are assigned to an inequality or a bound


def feasible_axes_at(polyhedron: Polyhedron, x: Array, x_scale: Array, step: Array) -> FeasibleAxes | None:
    """The axes at x, or None if no linear constraint is unrelaxable there and the coordinate axes will do.

    `step` has the intended step length for each variable, in the units of x. A constraint is nearly active if
    such a step along a coordinate axis can violate it.
    """
    unrelaxable = polyhedron.unrelaxable_at(x, x_scale)
    if not unrelaxable.any():
        return None
    n = x.size
    scaled_step = step / x_scale
    constraints, is_equality = _unrelaxable_steps(polyhedron, x, x_scale, unrelaxable)

    # The distance to each constraint, in steps. The equalities get −1, so that they are assigned first.
    change_per_step = (np.abs(constraints.normals) * scaled_step).max(axis=1)
    distance = np.where(is_equality, -1.0, constraints.slack / change_per_step)
    order = np.argsort(distance, kind="stable")
    nearly_active = order[distance[order] < 1]
    is_near_bound = distance[: 2 * n].reshape(2, n).min(axis=0) < 1
    basis = _pivot(
        constraints.normals, is_equality, nearly_active, np.where(is_near_bound, NEAR_BOUND_PIVOT_WEIGHT, 1.0)
    )

    axes = basis.axes
    longer_side = _max_steps(constraints, axes).max(axis=0)
    blocked = basis.leaves_inequality & (longer_side < BLOCKED_AXIS_FRACTION * scaled_step)
    if blocked.any():
        inward = _inward_step(polyhedron, x, x_scale, unrelaxable, basis, scaled_step)
        axes = _tilt_blocked_axes(constraints, axes, blocked, inward, scaled_step)

    # With S = diag(x_scale), multiplying a matrix B by this entry by entry gives S·B·S⁻¹.
    unscaling = x_scale[:, None] / x_scale
    return FeasibleAxes(
        axes=axes * unscaling,
        inverse=np.linalg.pinv(axes) * unscaling,
        max_step=_max_steps(constraints, axes) * x_scale,
        max_step_in_bounds=_max_steps(constraints.rows(slice(2 * n)), axes) * x_scale,
    )


def _unrelaxable_steps(
    polyhedron: Polyhedron, x: Array, x_scale: Array, unrelaxable: Mask
) -> tuple[Inequalities, Mask]:
    """The unrelaxable constraints on the scaled step from x, and which of them belong to equalities.

    The bounds come first. The normals have unit length, and the slack of an equality is zero.
    """
    all_bounds = np.ones(2 * x.size, dtype=bool)
    normals, slack = polyhedron.scaled_steps_from(x, x_scale).rows(np.concatenate((all_bounds, unrelaxable)))
    is_equality = np.concatenate((~all_bounds, polyhedron.is_equality[unrelaxable]))
    norms = np.linalg.norm(normals, axis=1)
    return Inequalities(
        normals=normals / norms[:, None], slack=np.where(is_equality, 0.0, slack / norms)
    ), is_equality


def _max_steps(constraints: Inequalities, axes: Array) -> Array:
    """For each axis v, the largest feasible multiple of v in row 0, and that of −v in row 1."""
    return constraints.max_multiple(np.concatenate((axes.T, -axes.T))).reshape(2, -1)


def _pivot(normals: Array, is_equality: Mask, nearly_active: Indices, pivot_weights: Array) -> _PivotedBasis:
    """Assign the nearly active constraints to axes in the given order, by Gauss-Jordan elimination.

    The axes v start as the coordinate axes. A constraint with normal a takes the unassigned axis j with the
    largest pivot_weights[j]·|aᵀv_j|. Every other axis becomes v_k − v_j·(aᵀv_k)/(aᵀv_j), which is parallel to
    the constraint, and v_j gets the sign for which aᵀv_j < 0.
    """
    n = pivot_weights.size
    axes = np.eye(n)
    is_unassigned = np.ones(n, dtype=bool)
    leaves_inequality = np.zeros(n, dtype=bool)
    for i in nearly_active:
        if not is_unassigned.any():
            break
        rates = normals[i] @ axes
        is_eligible = is_unassigned & (np.abs(rates) > MIN_AXIS_PIVOT)
        j = int(np.argmax(np.abs(rates) * pivot_weights * is_eligible))
        if not is_eligible[j]:
            continue
        others = ((rates != 0) & (np.arange(n) != j)).nonzero()[0]
        axes[:, others] -= axes[:, [j]] * (rates[others] / rates[j])
        axes[:, j] *= -np.sign(rates[j])
        is_unassigned[j] = False
        leaves_inequality[j] = not is_equality[i]
    return _PivotedBasis(
        axes=axes / np.abs(axes).max(axis=0), is_unassigned=is_unassigned, leaves_inequality=leaves_inequality
    )


def _inward_step(
    polyhedron: Polyhedron,
    x: Array,
    x_scale: Array,
    unrelaxable: Mask,
    basis: _PivotedBasis,
    scaled_step: Array,
) -> Array:
    """A scaled step from x toward the relative interior of the polyhedron.

    It leads to the mean of the projections of x ± h·x_scale·v, over the axes v that leave an inequality. h is
    the median of their scaled steps. The projections are onto the unrelaxable constraints, in the norm
    ‖d/x_scale‖₂.
    """
    leaving = basis.leaves_inequality
    steps = basis.axes.T[leaving] * (np.median(scaled_step[leaving]) * x_scale)
    projections = polyhedron.project(x + np.concatenate((steps, -steps)), x_scale, unrelaxable)
    inward = (projections - x).mean(axis=0) / x_scale
    # Remove the components along the axes of the equalities, which the projection satisfies only inexactly.
    return basis.axes @ (np.linalg.solve(basis.axes, inward) * (basis.is_unassigned | leaving))


def _tilt_blocked_axes(
    constraints: Inequalities, axes: Array, blocked: Mask, inward: Array, scaled_step: Array
) -> Array:
    """Replace each blocked axis v_j by the feasible direction inward + t_j·v_j, and normalize the axes.

    Axes are blocked at a degenerate point, where a nearly active constraint has no axis of its own. t_j is
    the maximum feasible step along v_j from the end of the step `inward`, and at most scaled_step[j].
    """
    t = np.minimum(constraints.from_point(inward).max_multiple(axes.T), scaled_step)
    to_tilt = blocked & (t > MIN_TILTED_STEP_FRACTION * scaled_step.min())
    tilted = axes.copy()
    tilted[:, to_tilt] = inward[:, None] + (axes * t)[:, to_tilt]
    return tilted / np.abs(tilted).max(axis=0)
