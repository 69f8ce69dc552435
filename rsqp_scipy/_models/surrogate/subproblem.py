"""The trust-region subproblem on a surrogate model, which takes the place of steps 2 and 3 of Algorithm 1.

With the model's values f(s) and c(s) at the scaled step s from the iterate, the subproblem is

    min f(s)  subject to  c(s)/constraint_scale ≤ r,  the bounds,  ‖s‖∞ ≤ radius.

The model is a polynomial in s, and `model.value` is its constant term (f(0), c(0)). If the model has a
*hidden constraint*, a hyperplane aᵀs ≤ b beyond which evaluations have failed, that is imposed too and is
never relaxed. c lists the equalities, then the inequalities up to the index `n_distinct`, and then the
equalities again with the opposite sign. The objective scale and the constraint scales estimate how much each
function changes over a step with ‖s‖∞ = 1, and so are about the 1-norms of the gradients.

`solve_on_model` solves this problem. The relaxation r is that of its last QP, and is 0 if the linearized
constraints of that QP have a solution in the trust region.

This module decides how the constraints are posed. Inequalities that the iterate violates are tightened to
c + t ≤ 0. If the solution may be an artefact of noise, all constraints are loosened by their noise levels
ε_c, which are twice the standard deviations. Both may apply, which gives c + t ≤ ε_c.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._sqp.scaling import Scaling
from .inner_sqp import InnerSolution, solve_on_model
from .model import SurrogateModel

# The values in this module were chosen by trial on the benchmarks.

# A nonlinear inequality with c_i > ε_i at the iterate is tightened by TIGHTENING_FRACTION·(c_i − ε_i).
TIGHTENING_FRACTION = 0.3

# The tightening is at most this fraction of the constraint scale.
MAX_RELATIVE_TIGHTENING = 0.005

# The terms of Jᵀλ must largely cancel if λᵀ·constraint_scale exceeds this many objective scales. That is a
# sign of nearly dependent constraints.
CANCELLING_MULTIPLIER_RATIO = 20.0

# The noise of the constraints is significant if λᵀε_c exceeds this fraction of objective_scale·radius, which
# is about the largest change of f in the trust region.
SIGNIFICANT_CONSTRAINT_NOISE = 0.003

# Noise can explain a violation of up to this many noise levels.
NOISE_EXPLAINED_VIOLATION = 2

# Multipliers are attributed to noise if loosening c ≤ 0 to c ≤ ε_c reduces λᵀε_c to below this fraction.
SPURIOUS_MULTIPLIER_FRACTION = 0.3

# A variable is on its bound if the distance is below this fraction of the radius. That allows for rounding.
STEP_ON_BOUND_TOLERANCE = 1e-9


class SurrogateStep(NamedTuple):
    """An approximate solution of the subproblem."""

    s: Array  # the scaled step, shape (n,)
    # λ ≥ 0 for c, in the user's units. c lists an equality twice, with both signs, and λ is on one copy.
    multipliers: Array
    # For each entry of s: positive at an active upper bound, negative at an active lower bound, else zero.
    # The unit is that of f per unit of s.
    bound_multipliers: Array
    value: Array  # the model's (f, c) at s
    relaxation: float  # r, in constraint scales
    relative_length: float  # ‖s‖∞/radius
    scaling: Scaling  # with which the subproblem was posed
    solved: bool = True  # False if no QP was solved. Then s says nothing about the model's minimizer

    @property
    def is_relaxed(self) -> bool:
        return self.relaxation != 0


class SurrogateSubproblem:
    """Solves successive subproblems. The multipliers of each are the first estimate for the next."""

    def __init__(self, n_constraints: int, check_time: Callable[[], None] = lambda: None) -> None:
        self._check_time = check_time
        self._multipliers: Array = np.zeros(n_constraints)

    def solve(self, model: SurrogateModel, scaling: Scaling, radius: float) -> SurrogateStep:
        """The step, with violated inequalities tightened if the subproblem then has r = 0.

        Without the tightening, every step might end slightly outside a curved constraint, and there would be
        no feasible point to return.
        """
        tightening = _tightening(model, scaling)
        if tightening.any():
            step = self._solve_with_fallbacks(model._replace(value=model.value + tightening), scaling, radius)
            if not step.is_relaxed:
                return step._replace(value=model.value_at(step.s))
        return self._solve_with_fallbacks(model, scaling, radius)

    def _solve_with_fallbacks(self, model: SurrogateModel, scaling: Scaling, radius: float) -> SurrogateStep:
        """Solve the subproblem, and solve it again in another form if the result is unusable.

        If no QP can be solved, the hidden constraint is dropped, since it is only an estimate.

        The models of dependent constraints differ by their errors. They then force s to the point where they
        happen to intersect, with huge multipliers. Where `_noise_may_determine` allows for that, the
        subproblem is solved with c ≤ ε_c as well. That solution is taken if its λᵀε_c is much smaller, or if
        the first attempt solved no QP.
        """
        solution = solve_on_model(model, scaling, radius, self._multipliers, self._check_time)
        if not solution.solved and model.hidden_constraint is not None:
            return self._solve_with_fallbacks(model._replace(hidden_constraint=None), scaling, radius)

        noise = model.noise[1:]
        if _noise_may_determine(solution, scaling, noise, radius):
            loosened = solve_on_model(model, scaling, radius, 0 * noise, self._check_time, noise_slack=noise)
            spurious_below = SPURIOUS_MULTIPLIER_FRACTION * solution.multipliers.dot(noise)
            was_spurious = loosened.solved and loosened.multipliers.dot(noise) < spurious_below
            if was_spurious or not solution.solved:
                solution = loosened
        self._multipliers = solution.multipliers
        return _make_step(model, solution, scaling, radius)


def _tightening(model: SurrogateModel, scaling: Scaling) -> Array:
    """What is added to (f, c). It is zero except for nonlinear inequalities with c_i > ε_i."""
    inequalities = slice(1 + model.domain.n_equalities, 1 + model.domain.n_distinct)
    is_nonlinear = model.sign != 0  # the model marks a linear constraint by the sign 0
    excess = np.maximum((model.value - model.noise) * is_nonlinear, 0)
    tightening = 0 * model.value
    tightening[inequalities] = TIGHTENING_FRACTION * excess[inequalities]
    tightening[1:] = np.minimum(tightening[1:], MAX_RELATIVE_TIGHTENING * scaling.constraint_scale)
    return tightening


def _noise_may_determine(solution: InnerSolution, scaling: Scaling, noise: Array, radius: float) -> bool:
    """Whether the solution may be an artefact of errors in c. `noise` is ε_c.

    One sign of that is enough: significant noise, cancelling multipliers, r > 0, or no solved QP. But
    noise must also explain the relaxation: r < NOISE_EXPLAINED_VIOLATION·max_i ε_i/constraint_scale_i.
    """
    multipliers = solution.multipliers
    noise_is_significant = (
        multipliers.dot(noise) > SIGNIFICANT_CONSTRAINT_NOISE * scaling.objective_scale * radius
    )
    multipliers_cancel = (
        multipliers.dot(scaling.constraint_scale) > CANCELLING_MULTIPLIER_RATIO * scaling.objective_scale
    )
    looks_inconsistent = solution.relaxation > 0 or not solution.solved
    if not (noise_is_significant or multipliers_cancel or looks_inconsistent):
        return False
    return solution.relaxation < NOISE_EXPLAINED_VIOLATION * scaling.violation(noise)


def _make_step(
    model: SurrogateModel, solution: InnerSolution, scaling: Scaling, radius: float
) -> SurrogateStep:
    """The step, placed exactly on its active bounds. The multipliers of the trust region are dropped."""
    bound = np.where(solution.box_multipliers > 0, model.domain.upper, model.domain.lower)
    is_on_bound = np.abs(solution.s - bound) < STEP_ON_BOUND_TOLERANCE * radius
    bound_multipliers = solution.box_multipliers * is_on_bound
    s = np.where(bound_multipliers != 0, bound, solution.s)
    return SurrogateStep(
        s=s,
        multipliers=solution.multipliers,
        bound_multipliers=bound_multipliers,
        value=model.value_at(s),
        relaxation=solution.relaxation,
        relative_length=max_or_zero(np.abs(s)) / radius,
        scaling=scaling,
        solved=solution.solved,
    )
