"""A few iterations of line-search SQP on a surrogate model. They cost no evaluation of the user's functions.

The unknown is the scaled step s from the iterate, and f(s) and c(s) are the values of the surrogate model.
The problem is

    min f(s)  subject to  ĉ(s) ≤ r,  lower ≤ s ≤ upper,  aᵀs ≤ b.

Here ĉ = (c − noise_slack)/constraint_scale are the scaled constraints, and the box is the intersection of the
bounds with the trust region ‖s‖∞ ≤ radius. The last constraint is present only if the model has a hidden
constraint, that is, a hyperplane beyond which evaluations have failed.

Each iteration follows steps 2 to 5 of the paper's Algorithm 1. It uses the convexified Hessian of the model's
Lagrangian, and the merit function φ = f + π·v with v = max(0, max_i ĉ_i). The relaxation r starts at 0.
It is computed by the LP of step 2 only when a QP has no solution, and then keeps that value.

The *duals* are the multipliers of the QP, all nonnegative, in this order: the m scaled constraints, the n
upper sides of the box, its n lower sides, and the hidden constraint if there is one.

c lists the equalities, then the inequalities up to the index `n_distinct`, and then the equalities again with
the opposite sign. The objective scale and the constraint scales estimate how much each function changes when
every variable moves by its variable scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Mask, max_or_zero
from ..._linalg.projection import DEFAULT_PERTURBATION, project
from ..._problem.points import Domain
from ..._sqp.penalty import AdaptivePenalty
from ..._sqp.relaxation import RelaxationLP
from ..._sqp.scaling import Scaling
from .convexify import MIN_RELATIVE_CURVATURE, convexified_inverse_factor
from .model import SurrogateModel

# The values in this module were chosen by trial on the benchmarks.

# The limit on the iterations. Two or three are usually enough.
MAX_INNER_ITERATIONS = 8

# The iteration ends once ‖d‖∞ < INNER_STEP_TOLERANCE·‖s‖∞, where d is the solution of the last QP.
INNER_STEP_TOLERANCE = 0.02

# It also ends once the reduction that the last QP predicted is below this fraction of φ(0) − φ(s) + ε_L,
# where ε_L = ε_f + λᵀε_c is the noise level of the Lagrangian.
INNER_REDUCTION_TOLERANCE = 0.003

# The paper's θ₁, for the penalty update. The user's value applies only to the outer iteration.
INNER_THETA1 = 0.1

# The paper's θ₂, for the line search. The user's value applies only to the outer iteration.
INNER_THETA2 = 0.01

# The step lengths α that are tried, with a second-order correction, after the full step has failed.
INNER_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01, 0.001)

# After a step with α < 1, the next QP has the limit ‖d‖∞ ≤ INNER_STEP_GROWTH·α·‖previous d‖∞. Each step with
# α = 1 multiplies the limit by the same factor.
INNER_STEP_GROWTH = 2

# With the LP's optimum ρ and the current violation v, r = ρ + INNER_RELAXATION_MARGIN·(v − ρ). At r = ρ
# the feasible set of the QP would have no interior.
INNER_RELAXATION_MARGIN = 0.05

# If ρ ≤ MIN_RELAXATION_FRACTION·v, the linearized constraints are consistent, and r exceeds ρ by only that
# amount.
MIN_RELAXATION_FRACTION = 1e-9

# The perturbation of the QP's inequalities (see `project`) in a last attempt, after the default has failed.
INNER_QP_LOOSE_PERTURBATION = 1e-9

# While r > 0, the duals are scaled down so that those of ĉ sum to at most this many objective scales. The
# duals depend on the Hessian and the next Hessian depends on them, so both could otherwise keep growing.
MAX_RELAXED_MULTIPLIER_RATIO = 1e3


class InnerSolution(NamedTuple):
    """The last iterate of the inner SQP method."""

    s: Array  # the scaled step, shape (n,)
    value: Array  # the model's (f, c) at s, in the user's units
    multipliers: Array  # of c, in the user's units, shape (m,)
    box_multipliers: Array  # shape (2, n): those of the upper sides of the box, and of the lower sides
    relaxation: float  # r
    solved: bool  # whether at least one QP was solved


class _ModelPoint(NamedTuple):
    """A step with the values of the surrogate model there."""

    s: Array
    value: Array  # (f, c)
    scaled_c: Array  # ĉ

    def merit(self, penalty: float) -> float:
        """φ = f + π·v."""
        return self.value[0] + penalty * max_or_zero(self.scaled_c)


class _InnerQP(NamedTuple):
    """min gᵀd + dᵀBd/2 subject to ĉ + J·d ≤ r and to the box and the hidden constraint.

    B is the convexified H, with B⁻¹ = M·Mᵀ. Write all constraints as offsets + N·d ≤ 0. Substituting d = −M·u
    turns the QP into the projection min ‖u − Mᵀg‖²/2 subject to N·M·u ≥ offsets, with the same multipliers.
    """

    g: Array
    J: Array  # the Jacobian of ĉ
    H: Array  # the Hessian of the Lagrangian, before it is convexified
    inverse_factor: Array  # M
    target: Array  # Mᵀg
    normals: Array  # N·M, with its rows in the order of the duals
    linear_offsets: Array  # the offsets of the box and the hidden constraint
    domain: Domain  # says which entries of ĉ belong to equalities
    relaxation: float  # r
    with_equalities: bool  # whether an equality is imposed as such, and not as two inequalities

    def solve(
        self, scaled_c: Array, perturbation: float = DEFAULT_PERTURBATION
    ) -> tuple[Array, Array] | None:
        """The step d and the duals for these values of ĉ, or None if no solution is found."""
        offsets = np.concatenate((scaled_c - self.relaxation, self.linear_offsets))
        if self.with_equalities and self.domain.n_equalities > 0:
            solution = self._project_with_equalities(offsets, perturbation)
        else:
            solution = project(self.target, self.normals.copy(), offsets, 0, None, perturbation)
        if solution is None:
            return None
        u, duals = solution
        return -self.inverse_factor.dot(u), duals

    def _project_with_equalities(self, offsets: Array, perturbation: float) -> tuple[Array, Array] | None:
        """u and the duals, with each equality imposed once.

        c lists an equality twice: among its first entries, and with the other sign among its last. The second
        copy is left out of the projection, and afterwards takes the multiplier if that is negative.
        """
        n_equalities = self.domain.n_equalities
        kept: Mask = np.ones(offsets.size, dtype=bool)
        kept[self.domain.n_distinct : len(self.J)] = False
        solution = project(self.target, self.normals[kept], offsets[kept], n_equalities, None, perturbation)
        if solution is None:
            return None
        u, signed_duals = solution
        duals = np.zeros(offsets.size)
        duals[kept] = signed_duals
        duals[~kept] = -signed_duals[:n_equalities]
        return u, np.maximum(duals, 0)


class _InnerProblem:
    """The problem in the module's docstring. Without `noise_slack`, the slack is zero."""

    def __init__(
        self, model: SurrogateModel, scaling: Scaling, radius: float, noise_slack: Array | None
    ) -> None:
        self._model = model
        self._objective_scale = scaling.objective_scale
        self._constraint_scale = scaling.constraint_scale
        self._radius = radius
        self._has_slack = noise_slack is not None
        self._slack = 0 * scaling.constraint_scale if noise_slack is None else noise_slack
        self._lower = np.maximum(model.domain.lower, -radius)
        self._upper = np.minimum(model.domain.upper, radius)

        n = model.coordinates.x.size
        self._box_normals = np.concatenate((np.eye(n), -np.eye(n)))
        self._hidden_normals: Array = np.zeros((0, n))  # aᵀ as a matrix of one row, or of none
        self._hidden_distance = 0.0  # b
        if model.hidden_constraint is not None:
            normal, self._hidden_distance = model.hidden_constraint
            self._hidden_normals = normal[None]

    def start(self) -> _ModelPoint:
        """The point s = 0."""
        return self._point(0 * self._lower, self._model.value)

    def initial_duals(self, multipliers: Array) -> Array:
        """The duals that correspond to these multipliers of c, with all other constraints inactive."""
        n_linear = len(self._box_normals) + len(self._hidden_normals)
        return np.concatenate((multipliers * self._constraint_scale, np.zeros(n_linear)))

    def evaluate(self, s: Array) -> _ModelPoint:
        return self._point(s, self._model.value_at(s))

    def clip_to_box(self, point: _ModelPoint) -> _ModelPoint:
        """The point with s inside the box, which a QP's solution may miss slightly. Its values are kept."""
        return point._replace(s=np.minimum(np.maximum(point.s, self._lower), self._upper))

    def make_qp(
        self, s: Array, jacobian: Array, duals: Array, max_step: float, relaxation: float
    ) -> _InnerQP:
        """The QP at s, with the further limit ‖d‖∞ ≤ `max_step`.

        `jacobian` is that of (f, c) at s. The previous `duals` give the Lagrangian and the active set for
        which its Hessian is convexified.
        """
        constraint_duals = duals[: self._constraint_scale.size]
        g = jacobian[0]
        J = jacobian[1:] / self._constraint_scale[:, None]
        H = self._model.hessian(s, constraint_duals / self._constraint_scale)

        normals = np.concatenate((J, self._box_normals, self._hidden_normals))
        box_offsets = np.maximum(np.concatenate((s - self._upper, self._lower - s)), -max_step)
        hidden_offsets = self._hidden_normals @ s - self._hidden_distance

        lagrangian_scale = self._objective_scale + constraint_duals.sum()
        min_curvature = MIN_RELATIVE_CURVATURE * lagrangian_scale / self._radius
        inverse_factor = convexified_inverse_factor(H, normals[duals > 0], min_curvature)
        return _InnerQP(
            g=g,
            J=J,
            H=H,
            inverse_factor=inverse_factor,
            target=g.dot(inverse_factor),
            normals=normals.dot(inverse_factor),
            linear_offsets=np.concatenate((box_offsets, hidden_offsets)),
            domain=self._model.domain,
            relaxation=relaxation,
            with_equalities=not self._has_slack and relaxation == 0,
        )

    def _point(self, s: Array, value: Array) -> _ModelPoint:
        return _ModelPoint(s=s, value=value, scaled_c=(value[1:] - self._slack) / self._constraint_scale)


class InnerSQP:
    """Solves the problem in the module's docstring approximately. `check_time` may raise an exception."""

    def __init__(self, scaling: Scaling, check_time: Callable[[], None]) -> None:
        self._scaling = scaling
        self._check_time = check_time
        self._lp = RelaxationLP()

    def solve(
        self, model: SurrogateModel, radius: float, multipliers: Array, noise_slack: Array | None = None
    ) -> InnerSolution:
        """Iterate from s = 0. `multipliers`, those of c in the user's units, give the first Hessian."""
        constraint_scale = self._scaling.constraint_scale
        m = constraint_scale.size
        problem = _InnerProblem(model, self._scaling, radius, noise_slack)
        penalty_rule = AdaptivePenalty(self._scaling, INNER_THETA1, None)
        point = problem.start()
        initial_violation = max_or_zero(point.scaled_c)
        jacobian = model.jacobian
        duals = problem.initial_duals(multipliers)
        relaxation = 0.0
        max_step = np.inf
        solved = False

        for _ in range(MAX_INNER_ITERATIONS):
            self._check_time()

            # Steps 2 and 3: the relaxation and the direction.
            qp = problem.make_qp(point.s, jacobian, duals, max_step, relaxation)
            qp, solution = self._solve_or_relax(qp, point.scaled_c)
            relaxation = qp.relaxation
            if solution is None:
                break
            d, duals = solution
            solved = True

            # Step 4: the penalty parameter. ψ_v and ψ_o are the reductions in the QP's models of v and of f.
            linear_change = qp.J.dot(d)
            psi_v = max_or_zero(point.scaled_c) - max_or_zero(point.scaled_c + linear_change)
            psi_o = -qp.g.dot(d) - max(d.dot(qp.H).dot(d), 0) / 2
            penalty = penalty_rule.update(psi_o, psi_v, duals[:m] / constraint_scale)
            predicted_reduction = psi_o + penalty * psi_v
            if relaxation > 0:
                max_dual_sum = MAX_RELAXED_MULTIPLIER_RATIO * self._scaling.objective_scale
                duals = duals / max(duals[:m].sum() / max_dual_sum, 1.0)

            # Step 5: the line search.
            accepted = _line_search(problem, qp, point, d, linear_change, penalty, predicted_reduction)
            if accepted is None:
                break
            alpha, trial = accepted
            point = problem.clip_to_box(trial)
            d_norm = max_or_zero(np.abs(d))
            max_step = INNER_STEP_GROWTH * (max_step if alpha == 1 else alpha * d_norm)

            if d_norm < INNER_STEP_TOLERANCE * max_or_zero(np.abs(point.s)):
                break
            violation_reduction = initial_violation - max_or_zero(point.scaled_c)
            total_reduction = model.value[0] - point.value[0] + penalty * violation_reduction
            lagrangian_noise = model.noise[0] + duals[:m].dot(model.noise[1:] / constraint_scale)
            if predicted_reduction < INNER_REDUCTION_TOLERANCE * (total_reduction + lagrangian_noise):
                break
            jacobian = model.jacobian_at(point.s)

        n = point.s.size
        return InnerSolution(
            s=point.s,
            value=point.value,
            multipliers=duals[:m] / constraint_scale,
            box_multipliers=duals[m : m + 2 * n].reshape(2, n),
            relaxation=relaxation,
            solved=solved,
        )

    def _solve_or_relax(self, qp: _InnerQP, scaled_c: Array) -> tuple[_InnerQP, tuple[Array, Array] | None]:
        """The QP, with a new r if it had no solution, and the result of its `solve`."""
        solution = qp.solve(scaled_c)
        if solution is not None:
            return qp, solution
        qp = qp._replace(relaxation=self._relaxation(qp, scaled_c), with_equalities=False)
        solution = qp.solve(scaled_c)
        if solution is None:
            solution = qp.solve(scaled_c, INNER_QP_LOOSE_PERTURBATION)
        return qp, solution

    def _relaxation(self, qp: _InnerQP, scaled_c: Array) -> float:
        """An r slightly above the smallest ρ ≥ 0 for which ĉ + J·d ≤ ρ has a solution in the QP's box."""
        n = qp.g.size
        lower = qp.linear_offsets[n : 2 * n]
        upper = -qp.linear_offsets[:n]
        rho, _ = self._lp.solve(scaled_c, qp.J, lower, upper)
        violation = max_or_zero(scaled_c)
        min_relaxation = MIN_RELAXATION_FRACTION * violation
        if rho > min_relaxation:
            return rho + INNER_RELAXATION_MARGIN * (violation - rho)
        return rho + min_relaxation


def _line_search(
    problem: _InnerProblem,
    qp: _InnerQP,
    point: _ModelPoint,
    d: Array,
    linear_change: Array,
    penalty: float,
    predicted_reduction: float,
) -> tuple[float, _ModelPoint] | None:
    """The first α and trial point with φ(trial) ≤ φ(s) − θ₂·α·`predicted_reduction`, or None.

    The first trial is s + d. The others lie on the arc s + α·d + α²·(d̂ − d). The second-order correction d̂
    solves the same QP with ĉ(s + d) − J·d in place of ĉ(s). `linear_change` is J·d.
    """
    merit = point.merit(penalty)
    trial = problem.evaluate(point.s + d)
    if trial.merit(penalty) <= merit - INNER_THETA2 * predicted_reduction:
        return 1.0, trial

    correction = 0 * d
    if linear_change.size > 0:
        solution = qp.solve(trial.scaled_c - linear_change)
        if solution is not None:
            corrected_d, _ = solution
            correction = corrected_d - d

    for alpha in INNER_STEP_LENGTHS:
        trial = problem.evaluate(point.s + alpha * d + alpha**2 * correction)
        if trial.merit(penalty) <= merit - INNER_THETA2 * alpha * predicted_reduction:
            return alpha, trial
    return None
