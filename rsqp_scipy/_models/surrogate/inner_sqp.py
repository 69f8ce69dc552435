"""A few iterations of Algorithm 1 on a surrogate model. They cost no evaluation of the user's functions.

The unknown is the scaled step s from the iterate, and f(s) and c(s) are the values of the surrogate model.
The problem is

    min f(s)  subject to  c(s) ≤ noise_slack,  lower ≤ s ≤ upper,  aᵀs ≤ b.

The box is the intersection of the bounds with the trust region ‖s‖∞ ≤ radius. The last constraint is present
only if the model has a hidden constraint, that is, a hyperplane beyond which evaluations have failed.

The model serves as an exact oracle for the subproblems, the penalty rule and the line search of `_sqp`. Its
Hessian is known, so the convexified Hessian of its Lagrangian takes the place of a quasi-Newton matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._problem.points import Domain, Iterate, NoiseBounds, Point
from ..._sqp.line_search import InterpolatingLineSearch
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty
from ..._sqp.scaling import Scaling
from ..._sqp.step import QuadraticModel, Step
from ..._sqp.subproblems import Subproblems
from ..._sqp.working_set import WorkingSet
from .convexify import MIN_RELATIVE_CURVATURE, convexified_inverse_factor
from .model import SurrogateModel

# The values in this module were chosen by trial on the benchmarks.

# The limit on the iterations. Two or three are usually enough.
MAX_INNER_ITERATIONS = 8
# The iteration ends once ‖d‖∞ < INNER_STEP_TOLERANCE·‖s‖∞, where d is the solution of the last QP.
INNER_STEP_TOLERANCE = 0.02
# It also ends once the reduction that the last QP predicted is below this fraction of φ(0) − φ(s) + ε_L,
# where ε_L = ε_f + |λ|ᵀε_c is the noise level of the Lagrangian.
INNER_REDUCTION_TOLERANCE = 0.003
# The paper's θ₁ and θ₂. The user's values apply only to the outer iteration.
INNER_THETA1 = 0.1
INNER_THETA2 = 0.01
# After a step with α < 1, the next QP has the limit ‖d‖∞ ≤ INNER_STEP_GROWTH·α·‖previous d‖∞. Each step with
# α = 1 multiplies the limit by the same factor.
INNER_STEP_GROWTH = 2
# The multipliers of a relaxed QP are scaled down so that Σ|λ_i|·constraint_scale_i is at most this many
# objective scales. They depend on the Hessian and the next Hessian depends on them, so both could otherwise
# keep growing.
MAX_RELAXED_MULTIPLIER_RATIO = 1e3


class InnerSolution(NamedTuple):
    """The last iterate of the inner SQP method."""

    s: Array  # the scaled step, shape (n,)
    multipliers: Array  # λ ≥ 0 for each entry of c
    box_multipliers: Array  # for each variable: positive at the upper side of the box, negative at the lower
    relaxation: float  # r of the last QP
    solved: bool  # whether at least one QP was solved


class _InnerProblem:
    """The problem in the module's docstring, as an `Oracle`.

    Its constraints are those of the model, in the same order, with any hidden constraint inserted after the
    inequalities. With a slack, the two halves of an equality are separate inequalities.
    """

    def __init__(
        self, model: SurrogateModel, scaling: Scaling, radius: float, noise_slack: Array | None
    ) -> None:
        domain = model.domain
        if noise_slack is not None:
            domain = domain._replace(n_equalities=0, n_distinct=noise_slack.size)
        self._model = model
        self._slack = 0.0 if noise_slack is None else noise_slack
        self._hidden_index = domain.n_distinct
        self._radius = radius

        constraint_scale = scaling.constraint_scale
        if model.hidden_constraint is not None:
            # It is linear and holds at s = 0, so it is never relaxed. Its normal has unit length.
            linear = domain.linear + (domain.linear >= self._hidden_index)
            domain = domain._replace(
                n_distinct=domain.n_distinct + 1, linear=np.append(linear, self._hidden_index)
            )
            constraint_scale = np.insert(constraint_scale, self._hidden_index, 1.0)
        self.domain = domain._replace(
            lower=np.maximum(domain.lower, -radius), upper=np.minimum(domain.upper, radius)
        )
        self.scaling = scaling._replace(x_scale=np.ones(domain.lower.size), constraint_scale=constraint_scale)

    def evaluate(self, s: Array, origin: Iterate | None = None) -> Point:
        value = self._model.value_at(s)
        c = value[1:] - self._slack
        hidden = self._model.hidden_constraint
        if hidden is not None:
            c = np.insert(c, self._hidden_index, hidden.normal.dot(s) - hidden.offset)
        return Point(x=s, f=float(value[0]), c=c, outputs=value)

    def accept(self, point: Point, origin: Iterate | None = None) -> Point:
        return point

    def linearize(self, point: Point, weights: Array | None = None) -> Iterate:
        jacobian = self._model.jacobian_at(point.x)
        hidden = self._model.hidden_constraint
        if hidden is not None:
            jacobian = np.insert(jacobian, 1 + self._hidden_index, hidden.normal, axis=0)
        return Iterate(
            x=point.x,
            f=point.f,
            c=point.c,
            jacobian=jacobian,
            jacobian_error=None,
            noise=NoiseBounds(f=0.0, c=np.zeros(point.c.size)),
            noisy=False,
            x_scale=self.scaling.x_scale,
            wide_x_scale=self.scaling.x_scale,
        )

    def model_multipliers(self, step: Step) -> Array:
        """The multipliers of a QP for the model's own constraints, in the form in which λ ≥ 0."""
        multipliers = self.domain.split_equality_multipliers(step.multipliers)
        if step.relaxation > 0:
            max_norm = MAX_RELAXED_MULTIPLIER_RATIO * self.scaling.objective_scale
            multipliers /= max(multipliers.dot(self.scaling.constraint_scale) / max_norm, 1.0)
        if self._model.hidden_constraint is None:
            return multipliers
        return np.delete(multipliers, self._hidden_index)

    def quadratic_model(self, point: Point, multipliers: Array, previous: Step | None) -> QuadraticModel:
        """The data of the QP at the point. H is convexified for the active set of the `previous` QP.

        `multipliers` are those of the model's own constraints. They give the active set of the first QP.
        """
        iterate = self.linearize(point)
        if previous is None:
            active_normals = self._model.jacobian[1:][multipliers > 0]
        else:
            active_normals = WorkingSet.of(
                iterate.J, previous.multipliers, previous.bound_multipliers, self.domain
            ).normals
        constraint_scale = self.scaling.constraint_scale
        if self._model.hidden_constraint is not None:
            constraint_scale = np.delete(constraint_scale, self._hidden_index)
        lagrangian_scale = self.scaling.objective_scale + multipliers.dot(constraint_scale)
        min_curvature = MIN_RELATIVE_CURVATURE * lagrangian_scale / self._radius
        H = self._model.hessian(point.x, multipliers)
        return QuadraticModel(
            iterate, self.scaling, convexified_inverse_factor(H, active_normals, min_curvature)
        )

    def domain_around(self, s: Array, max_step: float) -> Domain:
        """The domain with the further limit ‖d‖∞ ≤ `max_step` on a step d from s."""
        domain = self.domain
        return domain._replace(
            lower=np.maximum(domain.lower, s - max_step), upper=np.minimum(domain.upper, s + max_step)
        )


def solve_on_model(
    model: SurrogateModel,
    scaling: Scaling,
    radius: float,
    multipliers: Array,
    check_time: Callable[[], None],
    noise_slack: Array | None = None,
) -> InnerSolution:
    """Iterate from s = 0. `multipliers` give the first Hessian. `check_time` may raise an exception."""
    problem = _InnerProblem(model, scaling, radius, noise_slack)
    penalty_rule = AdaptivePenalty(INNER_THETA1, None)
    start = problem.evaluate(np.zeros(model.coordinates.x.size))
    point = start
    step = None
    max_step = np.inf
    for _ in range(MAX_INNER_ITERATIONS):
        check_time()

        # Steps 2 and 3. The box already bounds the LP, so Δ is not needed.
        subproblems = Subproblems(problem.domain_around(point.x, max_step), delta=np.inf, adaptive=False)
        new_step = subproblems.solve(problem.quadratic_model(point, multipliers, step))
        if not new_step.solves_qp:
            break
        step = new_step
        multipliers = problem.model_multipliers(step)

        # Steps 4 and 5.
        penalty = penalty_rule.update(step.psi_o, step.psi_v, step.multipliers, problem.scaling)
        merit = Merit(penalty=penalty, constraint_scale=problem.scaling.constraint_scale)
        accepted = InterpolatingLineSearch(subproblems, INNER_THETA2).search(problem, step, merit)
        if accepted is None:
            break
        point = accepted.point
        max_step = INNER_STEP_GROWTH * (
            max_step if accepted.alpha == 1 else accepted.alpha * step.scaled_length
        )

        if step.scaled_length < INNER_STEP_TOLERANCE * max_or_zero(np.abs(point.x)):
            break
        lagrangian_noise = model.noise[0] + multipliers.dot(model.noise[1:])
        negligible_reduction = INNER_REDUCTION_TOLERANCE * (merit(start) - merit(point) + lagrangian_noise)
        if step.psi_o + penalty * step.psi_v < negligible_reduction:
            break

    if step is None:
        return InnerSolution(start.x, multipliers, np.zeros(start.x.size), relaxation=0.0, solved=False)
    return InnerSolution(point.x, multipliers, step.bound_multipliers, step.relaxation, solved=True)
