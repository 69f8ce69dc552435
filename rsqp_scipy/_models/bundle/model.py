"""The cutting-plane model of the merit function, and the QP that minimizes it.

Steps d are scaled steps, and gradients are taken with respect to them. The m + 1 functions (f, c) are
numbered i = 0, ..., m, with the objective first. A *cut* holds one affine function, or *plane*, for each of
them. Around the iterate x, function i is modelled by the largest of its planes:

    m_i(d) = max_k (v_i − e_ki + g_kiᵀd),

where v_i is its value at x, g_ki is its gradient in cut k, and e_ki ≥ 0 is the linearization error of that
plane at x. With penalty weights w_i ≥ 0, the merit function f + max(0, max_i w_i·c_i) has the model

    m_0(d) + P(d),  where P(d) = max(0, max_{i≥1} w_i·m_i(d)) is the *penalty term*.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._linalg.projection import project_onto_inequalities
from ..._problem.inequalities import Inequalities
from ..._problem.points import Point

# The QP's R is `regularization` plus this multiple of the penalty term at x. R must be far above the
# reduction of the model, and one step may remove the whole penalty term. Chosen by trial on the benchmarks.
REGULARIZATION_PER_PENALTY_TERM = 100
# The QP leaves out constraints that are further than this multiple of √R from the origin. They cannot be
# active: the origin is feasible, so the solution is no longer than the projected vector, of norm √(2R).
BUNDLE_QP_SCREENING_DISTANCE = 3


class CuttingPlanes(NamedTuple):
    """The model around x. Plane i of cut k is values[i] − errors[k, i] + gradients[k, i]·d."""

    values: Array  # (f, c) at x, shape (m + 1,)
    errors: Array  # the linearization errors e_ki, shape (cuts, m + 1)
    gradients: Array  # g_ki, shape (cuts, m + 1, n)

    def value_at(self, d: Array) -> Array:
        """m_i(d) for each function."""
        return self.values + (self.gradients @ d - self.errors).max(axis=0)


class BundleStep(NamedTuple):
    """The solution of the QP. Its multipliers are normalized so that those of the objective sum to one."""

    d: Array  # the scaled step
    # The multiplier of each plane, shape (cuts, m + 1). The sum of column i ≥ 1 is the multiplier of c_i.
    plane_multipliers: Array
    polyhedron_multipliers: Array  # one for each row of A
    aggregate_gradient: Array  # Σ plane_multipliers[k, i]·g_ki + Aᵀ·polyhedron_multipliers
    predicted_reduction: float  # the merit function at x, less its model at d
    penalty_term: float  # P(d)

    def shortened_to(self, radius: float) -> "BundleStep":
        """The step with d and its predicted reduction scaled down, if necessary, so that ‖d‖∞ ≤ radius."""
        fraction = radius / max(max_or_zero(np.abs(self.d)), radius)
        return self._replace(d=fraction * self.d, predicted_reduction=fraction * self.predicted_reduction)


class CutGenerator(Protocol):
    """Supplies the bundle method with its cuts and with the matrix H of its QP."""

    noise: Array  # the noise levels of (f, c)
    # The largest ‖d‖∞ of a trial step whose cut is sure to be among the `certifying_planes` at its start.
    max_certifying_step: float
    # The smallest curvature that the planes can tell from zero, as a fraction of the objective scale.
    min_relative_curvature: float
    # How many trial steps in a row may make no progress. It may take that many to find all planes at a point.
    max_trials_without_progress: int

    def planes(self, point: Point, radius: float) -> CuttingPlanes:
        """The model around the iterate `point`, for steps with ‖d‖∞ ≤ radius. This may cost evaluations."""

    def certifying_planes(self, weights: Array) -> CuttingPlanes | None:
        """The planes on which a certificate may rest, at the point of the last call of `planes`.

        `weights` are those of (f, c) in the Lagrangian. The result is None if there are no such planes.
        """

    def inverse_factor(self, curvature: float) -> Array:
        """M, where H⁻¹ = M·Mᵀ. As long as nothing is known about the Hessian, H = curvature·I."""

    def add_trial(self, trial: Point, step: BundleStep) -> CuttingPlanes | None:
        """Take note of the trial point at the end of `step`.

        Return the one cut that describes the functions at the trial point, as a model around the iterate.
        Return None if no reliable cut can be had there.
        """

    def accept_trial(self, overestimated_curvature: bool) -> None:
        """Take note that the last trial step was accepted.

        `overestimated_curvature` says that the step did well and ended far inside the trust region, which
        suggests that H is too large.
        """


def solve_bundle_subproblem(
    planes: CuttingPlanes,
    penalty_weights: Array,
    polyhedron: Inequalities,
    inverse_factor: Array,
    regularization: float,
) -> BundleStep | None:
    """Minimize m_0(d) + P(d) + dᵀHd/2 over the polyhedron A·d ≤ b, where H⁻¹ = M·Mᵀ. None if that fails.

    `penalty_weights` are w_1, ..., w_m, and a constraint with w_i = 0 is left out. Let P₀ be the penalty term
    of the values at x. With d = M·u, the change t of the objective and the change p of the penalty term, the
    QP is

        min  ‖u‖²/2 + t + p + (t² + p²)/(2R)
        s.t. g_k0ᵀd − t ≤ e_k0                              for each cut k
             w_i·g_kiᵀd − p ≤ w_i·e_ki + P₀ − w_i·c_i       for each cut k and constraint i
             −p ≤ P₀
             A·d ≤ b.

    The term in R makes it strictly convex, as quadprog requires. R is at least `regularization`, which has
    the units of f. If R is far above the reduction of the model, the term only rescales H a little. In the
    variables z = (u, t/√R, p/√R), the QP is the projection of (0, −√R, −√R) onto its feasible set.

    Let μ be the sum of the multipliers of the objective's planes, which is 1 + t/R. After all multipliers
    have been divided by μ, they combine the gradients on the left into the aggregate gradient ĝ, and the
    right-hand sides into the aggregate error ê. Then d = −μ·H⁻¹ĝ, and the predicted reduction is
    μ·‖Mᵀĝ‖² + ê.
    """
    n_cuts, n_functions, n = planes.gradients.shape
    n_planes = n_cuts * n_functions
    weights = np.append(1.0, penalty_weights)
    values = planes.values * weights
    errors = planes.errors * weights
    gradients = planes.gradients * weights[:, None]
    initial_penalty_term = max_or_zero(values[1:])
    sqrt_r = (regularization + REGULARIZATION_PER_PENALTY_TERM * initial_penalty_term) ** 0.5

    # The QP has one row for each plane, cut by cut, then the row of −p ≤ P₀, and then those of A.
    objective_rows = slice(0, n_planes, n_functions)
    plane_slacks = errors + np.append(0.0, initial_penalty_term - values[1:])
    slacks = np.concatenate((plane_slacks.ravel(), [initial_penalty_term], polyhedron.slack))
    d_coefficients = np.concatenate((gradients.reshape(-1, n), np.zeros((1, n)), polyhedron.normals))
    t_and_p_coefficients = np.zeros((slacks.size, 2))
    t_and_p_coefficients[: n_planes + 1, 1] = sqrt_r
    t_and_p_coefficients[objective_rows] = (sqrt_r, 0)
    normals = np.column_stack((-d_coefficients @ inverse_factor, t_and_p_coefficients))

    may_be_active = slacks < BUNDLE_QP_SCREENING_DISTANCE * sqrt_r * np.linalg.norm(normals, axis=1)
    may_be_active[:n_planes] &= np.tile(weights > 0, n_cuts)
    target = np.append(np.zeros(n), [-sqrt_r, -sqrt_r])
    solution = project_onto_inequalities(target, normals[may_be_active], -slacks[may_be_active])
    if solution is None:
        return None
    multipliers = np.zeros(slacks.size)
    z, multipliers[may_be_active] = solution
    mu = multipliers[objective_rows].sum()
    if not mu > 0:
        return None
    multipliers /= mu

    d = inverse_factor @ z[:n]
    aggregate_gradient = multipliers @ d_coefficients
    aggregate_error = float(multipliers[may_be_active] @ slacks[may_be_active])
    planes_at_d = values - errors + gradients @ d
    return BundleStep(
        d=d,
        plane_multipliers=multipliers[:n_planes].reshape(n_cuts, n_functions) * weights,
        polyhedron_multipliers=multipliers[n_planes + 1 :],
        aggregate_gradient=aggregate_gradient,
        predicted_reduction=float(mu * np.sum((aggregate_gradient @ inverse_factor) ** 2) + aggregate_error),
        penalty_term=max_or_zero(planes_at_d[:, 1:].ravel()),
    )
