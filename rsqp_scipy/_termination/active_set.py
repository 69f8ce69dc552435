"""The strongly active constraints at a candidate solution, and a basis of their null space.

The working set consists of the equalities and of the inequalities and bounds that were active in the model's
last QP. Let A hold a linearly independent subset of its gradients as rows, and let c be their values. With H
the model's positive definite approximation of the Hessian of the Lagrangian, the multipliers λ are those of

    minimize gᵀd + dᵀHd/2  subject to  c + A·d = 0.

Leaving constraint i by t changes the optimal value by λᵢ·t + κᵢ·t²/2, where κᵢ = [(A·H⁻¹·Aᵀ)⁻¹]ᵢᵢ. If the
sign of λᵢ were wrong, leaving would lower it by λᵢ²/(2κᵢ). An inequality or bound is *strongly active* if
that is well above the termination threshold τ, and every equality is. The second-order check treats these
constraints as equalities, and all others as inequalities.

The null-space basis Z and the range-space basis Y of the strongly active constraints satisfy
H⁻¹ = Z·Zᵀ + Y·Yᵀ, so that ZᵀHZ = I. A *reduced step* u stands for the step d = Z·u.

c lists the equalities, then the inequalities up to the index `n_distinct`, and then the equalities again with
the opposite sign.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Indices, Mask, all_true
from .._problem.inequalities import Inequalities
from .._problem.points import Domain, Iterate
from .._sqp.working_set import NullSpaceBases, WorkingSet

# Inequality i is strongly active if λᵢ² > margin·τ·κᵢ. Chosen by trial on the benchmarks, like the next two.
STRONG_ACTIVITY_MARGIN = 20
# The margin with noise, which raises τ itself.
NOISY_STRONG_ACTIVITY_MARGIN = 2
# Least-squares multipliers replace those of the QP if the latter are larger by more than this factor.
MAX_MULTIPLIER_INFLATION = 2
# The step to an active bound is lengthened by this factor, so that clipping puts x exactly on the bound.
BOUND_STEP_OVERSHOOT = 1 + 4 * EPS
# The relative rounding error that is assumed for each term of J·Z.
REDUCED_JACOBIAN_ROUNDING = 1e3 * EPS


class Candidate(NamedTuple):
    """An iterate that a model proposes as a solution, with what the model knows about it."""

    iterate: Iterate
    multipliers: Array  # of the last QP, one for each entry of c; an equality has a single, signed one
    bound_multipliers: Array  # of that QP: positive at an active upper bound, negative at a lower one
    inverse_factor: Array  # M, where H⁻¹ = M·Mᵀ
    function_scales: Array  # the scales of (f, c); zero for a function that has not been seen to change
    # False if nearby values contradict the derivatives. Then no inequality or bound is strongly active.
    gradient_confirmed: bool = True


class ActiveSet(NamedTuple):
    """The strongly active constraints at a candidate, and the inequalities that restrict a reduced step."""

    null_space: Array  # Z, with shape (n, k)
    range_space: Array  # Y, with shape (n, n − k)
    multipliers: Array  # λ for each entry of c, including the weakly active constraints
    strongly_active: Mask  # for each entry of c; true for both entries of an equality
    active_bounds: Indices  # the variables whose bound is strongly active
    normal_step: Array  # the d that minimizes dᵀHd subject to c + A·d = 0 for the strongly active constraints
    normal_step_curvature: float  # its dᵀHd
    unrelaxable: Inequalities  # on u: the other bounds and linear constraints, which no sample may violate
    inequalities: Inequalities  # on u: those, and the linearizations of the other nonlinear constraints


class _EqualityQP(NamedTuple):
    """The solution of: minimize gᵀw + ‖w‖²/2 subject to c + A·w = 0, where Aᵀ = Y·R has full rank."""

    bases: NullSpaceBases
    range_step: Array  # Yᵀw = −R⁻ᵀc
    multipliers: Array  # λ = −R⁻¹·(Yᵀg + Yᵀw)
    leaving_curvature: Array  # κ, the diagonal of (A·Aᵀ)⁻¹


def identify_active_set(
    candidate: Candidate, domain: Domain, feasibility_tolerance: Array, threshold: float
) -> ActiveSet:
    """Estimate the multipliers, select the strongly active constraints and compute Z and Y.

    `feasibility_tolerance` has the largest cᵢ that counts as satisfied, and `threshold` is τ.
    """
    iterate = candidate.iterate
    M = candidate.inverse_factor
    working = WorkingSet.of(iterate.J, candidate.multipliers, candidate.bound_multipliers, domain)
    values = _member_values(working, iterate, domain, feasibility_tolerance)

    def solve_qp(members: Indices) -> _EqualityQP:
        """The QP on these members of the working set, in the variables w of d = M·w."""
        return _solve_equality_qp(working.normals[members] @ M, values[members], iterate.g @ M)

    jacobian_error = None if iterate.jacobian_error is None else iterate.jacobian_error[1:]
    independent = working.independent_members(iterate.x_scale, jacobian_error)
    qp = solve_qp(independent)
    multipliers = _estimate_multipliers(working, independent, qp.multipliers, iterate)

    margin = NOISY_STRONG_ACTIVITY_MARGIN if iterate.noisy else STRONG_ACTIVITY_MARGIN
    is_significant = multipliers[independent] ** 2 > margin * threshold * qp.leaving_curvature
    is_strong = working.is_equality[independent] | (is_significant & candidate.gradient_confirmed)
    strong = independent[is_strong]
    if not all_true(is_strong):
        qp = solve_qp(strong)

    # Translate positions in the working set to variables and to entries of c.
    n_bounds = working.variables.size
    strong_bounds = strong[strong < n_bounds]
    active_bounds = working.variables[strong_bounds]
    constraint_multipliers = np.zeros(iterate.c.size)
    constraint_multipliers[working.constraints] = multipliers[n_bounds:]
    strongly_active = np.zeros(iterate.c.size, dtype=bool)
    strongly_active[working.constraints[strong[strong >= n_bounds] - n_bounds]] = True
    strongly_active[: domain.n_equalities] = True
    strongly_active[domain.n_distinct :] = True

    range_space = M @ qp.bases.range_space
    null_space = M @ qp.bases.null_space
    normal_step = range_space @ qp.range_step
    # Remove the rounding errors in the variables that an active bound fixes.
    null_space[active_bounds] = 0
    distance_to_bounds = -values[strong_bounds] * working.normals[strong_bounds, active_bounds]
    normal_step[active_bounds] = distance_to_bounds * BOUND_STEP_OVERSHOOT

    unrelaxable, inequalities = _reduced_inequalities(iterate, domain, null_space, strongly_active)
    return ActiveSet(
        null_space=null_space,
        range_space=range_space,
        multipliers=constraint_multipliers,
        strongly_active=strongly_active,
        active_bounds=active_bounds,
        normal_step=normal_step,
        normal_step_curvature=float(qp.range_step @ qp.range_step),
        unrelaxable=unrelaxable,
        inequalities=inequalities,
    )


def _member_values(
    working: WorkingSet, iterate: Iterate, domain: Domain, feasibility_tolerance: Array
) -> Array:
    """The value of each member, linearized as value + normal·d ≤ 0. It is 0 if |cᵢ| is within tolerance."""
    variables = working.variables
    is_upper = working.normals[: variables.size].sum(axis=1) > 0
    bound_values = np.where(
        is_upper, (iterate.x - domain.upper)[variables], (domain.lower - iterate.x)[variables]
    )
    c = iterate.c[working.constraints]
    return np.concatenate((bound_values, c * (np.abs(c) > feasibility_tolerance[working.constraints])))


def _solve_equality_qp(A: Array, c: Array, g: Array) -> _EqualityQP:
    bases = NullSpaceBases.of(A)
    range_step = -c @ bases.R_inverse
    return _EqualityQP(
        bases=bases,
        range_step=range_step,
        multipliers=-bases.R_inverse @ (g @ bases.range_space + range_step),
        leaving_curvature=(bases.R_inverse**2).sum(axis=1),
    )


def _estimate_multipliers(
    working: WorkingSet, independent: Indices, qp_multipliers: Array, iterate: Iterate
) -> Array:
    """λ for the whole working set: zero for a dependent member, and not negative for an inequality.

    A poor H can inflate the multipliers of the QP, and with them the constraints' part of the curvature of
    the Lagrangian. So they are compared with the least-squares multipliers, which minimize ‖D·(g + Aᵀλ)‖ for
    D = diag(x_scale). The norm for that comparison is Σ |λᵢ|·‖D·Aᵢ‖₁.
    """
    estimate = qp_multipliers
    if working.constraints.size and independent.size < iterate.x.size:
        normals = working.normals[independent]
        least_squares = _solve_equality_qp(
            normals * iterate.x_scale, np.zeros(independent.size), iterate.g * iterate.x_scale
        ).multipliers
        lengths = np.abs(normals) @ iterate.x_scale
        if np.abs(qp_multipliers) @ lengths > MAX_MULTIPLIER_INFLATION * np.abs(least_squares) @ lengths:
            estimate = least_squares
    multipliers = np.zeros(len(working.normals))
    multipliers[independent] = np.where(working.is_equality[independent], estimate, np.maximum(estimate, 0))
    return multipliers


def _reduced_inequalities(
    iterate: Iterate, domain: Domain, null_space: Array, strongly_active: Mask
) -> tuple[Inequalities, Inequalities]:
    """The unrelaxable inequalities on a reduced step u, and all inequalities on it.

    They are lower ≤ x + Z·u ≤ upper, and ∇cᵢᵀZ·u ≤ max(−cᵢ, 0) for each constraint that is not strongly
    active. The bounds and the linear constraints are unrelaxable.
    """
    x = iterate.x
    reduced = Inequalities.linearized(iterate.c, iterate.J, domain.lower - x, domain.upper - x).in_basis(
        null_space
    )
    reduced_jacobian = reduced.normals[2 * x.size :]

    # If a constraint is constant on the null space, its row of J·Z consists of errors and must be left out.
    jacobian_error = REDUCED_JACOBIAN_ROUNDING * np.abs(iterate.J)
    if iterate.jacobian_error is not None:
        jacobian_error = jacobian_error + iterate.jacobian_error[1:]
    constraint_varies = (np.abs(reduced_jacobian) > jacobian_error @ np.abs(null_space)).any(axis=1)
    variable_varies = null_space.any(axis=1)
    restricts = np.concatenate((variable_varies, variable_varies, constraint_varies & ~strongly_active))
    restricts &= reduced.slack < np.inf

    is_linear = np.zeros(iterate.c.size, dtype=bool)
    is_linear[domain.linear] = True
    is_bound_or_linear = np.concatenate((np.ones(2 * x.size, dtype=bool), is_linear))
    return reduced.rows(restricts & is_bound_or_linear), reduced.rows(restricts)
