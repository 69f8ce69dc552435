"""Step 5 of Algorithm 1: a backtracking line search on the merit function φ = f + π·v that tolerates noise.

A step length α along the QP's solution d is acceptable if

    φ(x) − φ(x + αd) ≥ θ₂·α·[q(0) − q(d)] − 2ε_R.

Here v is the scaled violation of the constraints c ≤ 0, and π is the penalty parameter. The quadratic model q
of φ predicts the reduction q(0) − q(d) = ψ_o + π·ψ_v, where ψ_o = −(gᵀd + dᵀHd/2), and ψ_v is the reduction
of the linear model of v. ε_R = ε_f + π·ε_c bounds the error of a value of φ, so the term 2ε_R ensures that
noise alone cannot make the search fail.

The *scaled length* of a step d is max_j |d_j|/x_scale_j. L = f + λᵀc is the Lagrangian, with the multipliers
of the QP.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, TINY, Array
from .._problem.points import Iterate, Point
from .merit import Merit
from .protocols import Oracle
from .step import Step
from .subproblems import Subproblems

# An entry of x + d below this fraction of |x_j| is the rounding error of a sum that cancels, and is set to 0.
TRIAL_CANCELLATION_TOLERANCE = 16 * EPS
# The rounding error of a difference of two values of φ, relative to the magnitude of the terms of φ.
MERIT_RELATIVE_ROUNDING = 4 * EPS

# The remaining values are for `InterpolatingLineSearch`. Apart from the usual range [0.1, 0.5] of the
# backtracking factor, they were chosen by trial on the benchmarks.

# The scaled length of the first trial step is at most this, until `shrink_max_step` lowers the bound.
INITIAL_MAX_TRIAL_LENGTH = 3.0
# The search fails after this many trial points. New derivatives are then more useful than further trials.
MAX_LINE_SEARCH_TRIALS = 30
# It also fails when the scaled length of the next trial step would be below this.
MIN_TRIAL_LENGTH = 1e-14
# Once α is below this fraction of its first value, a very short step is likely to be accepted only because of
# noise ...
DEEP_BACKTRACKING_FRACTION = 1e-3
# ... so this larger minimum length applies.
MIN_DEEPLY_BACKTRACKED_LENGTH = 1e-6

# After a rejected trial, α is multiplied by a factor in this range.
MIN_BACKTRACKING_FACTOR = 0.1
MAX_BACKTRACKING_FACTOR = 0.5
# Two successive trials confirm the interpolating parabola if the ratio of their curvatures is in this range.
MIN_CONFIRMING_CURVATURE_RATIO = 0.7
MAX_CONFIRMING_CURVATURE_RATIO = 1.4
# The factor may then be as small as this.
MIN_CONFIRMED_BACKTRACKING_FACTOR = 1e-6

# A trial point is rejected if its v exceeds twice that of the iterate by more than this. A scaled step of
# length 1 changes the linearized v by at most 1, and π says little while the constraints are inactive.
MAX_VIOLATION_INCREASE = 10.0

# The initial bound on v for a trial point that is accepted because it reduces L.
INITIAL_FUNNEL_WIDTH = 1e-2
# Each trial point that passes this test multiplies the bound by this factor.
FUNNEL_CONTRACTION = 0.95
# Such a point must reduce L by this fraction of α·dᵀHd.
FUNNEL_SUFFICIENT_DECREASE = 0.1

# A trial step adds to `observed_curvature` only if its squared scaled length exceeds this. Over a shorter
# step, even slight noise would look like a large curvature.
OBSERVED_CURVATURE_MIN_SQUARED_LENGTH = 1e-6


class AcceptedStep(NamedTuple):
    """The result of a successful line search."""

    point: Point  # the accepted trial point
    alpha: float  # its step length
    u: Array  # M⁻¹ times the step, including any second-order correction, where H⁻¹ = M·Mᵀ
    rejected: Point | None = None  # the last trial point before it, if there was one


class HalvingLineSearch:
    """The paper's line search, which halves α until the condition holds.

    `observed_curvature` and `shrink_max_step` belong to the interface of both searches, but only
    `InterpolatingLineSearch` sets the first and obeys the second.
    """

    def __init__(self, subproblems: Subproblems, theta2: float) -> None:
        self.subproblems = subproblems
        self.theta2 = theta2
        # The minimum of (f(trial) − f(x) − α·gᵀd)/(scaled length of αd)² over the trial points from which the
        # last search backtracked, or inf if there was none.
        self.observed_curvature = np.inf
        self._max_trial_length = INITIAL_MAX_TRIAL_LENGTH

    def shrink_max_step(self, factor: float) -> None:
        """Multiply the bound on the scaled length of the first trial step by `factor`."""
        self._max_trial_length *= factor

    def search(self, oracle: Oracle, step: Step, merit: Merit) -> AcceptedStep | None:
        """Backtrack from α = 1. Return None if α falls to the machine epsilon."""
        iterate = step.model.iterate
        alpha = 1.0
        merit_at_iterate = merit(iterate)
        epsilon_r = merit(iterate.noise)
        predicted_reduction = step.psi_o + merit.penalty * step.psi_v
        while alpha > EPS:
            trial = oracle.evaluate(self._trial_x(iterate.x, alpha * step.d))
            actual_reduction = merit_at_iterate - merit(trial)
            if actual_reduction >= self.theta2 * alpha * predicted_reduction - 2 * epsilon_r:
                point = oracle.accept(trial)
                if point is not None:
                    return AcceptedStep(point=point, alpha=alpha, u=alpha * step.u)
            alpha /= 2
        return None

    def _trial_x(self, x: Array, d: Array) -> Array:
        """x + d, clipped to the bounds. An entry that cancels up to rounding becomes exactly zero."""
        trial_x = x + d
        trial_x[np.abs(trial_x) < TRIAL_CANCELLATION_TOLERANCE * np.abs(x)] = 0
        domain = self.subproblems.domain
        return np.minimum(np.maximum(trial_x, domain.lower), domain.upper)


class _DecreaseCondition(NamedTuple):
    """The terms of the condition φ(x + αd) − φ(x) ≤ tolerance − α·required_reduction for one search."""

    merit_at_iterate: float  # φ(x)
    derivative: float  # gᵀd − π·ψ_v, which is used as the derivative of φ(x + αd) at α = 0
    required_reduction: float  # θ₂·[q(0) − q(d)]
    rounding_error: float  # of a difference of two values of φ
    tolerance: float  # 2ε_R + rounding_error


class InterpolatingLineSearch(HalvingLineSearch):
    """The default line search, with quadratic interpolation and safeguards against the Maratos effect.

    π exceeds the sum of all scaled multipliers, and φ applies it to whichever constraint is most violated. So
    φ often rejects good steps along curved constraints. There are two safeguards:

    - A trial point that reduces L is accepted if its violation is below a bound, the *funnel width*. The
      bound shrinks each time it is used.
    - Otherwise the step may get one second-order correction, and the search continues along the arc
      x + α·d + α²·(d̂ − d), where d̂ is the corrected full step.
    """

    def __init__(self, subproblems: Subproblems, theta2: float) -> None:
        super().__init__(subproblems, theta2)
        self._funnel_width = INITIAL_FUNNEL_WIDTH

    def search(self, oracle: Oracle, step: Step, merit: Merit) -> AcceptedStep | None:
        """Backtrack from α = 1, or from less if d is long. Return None on failure."""
        iterate = step.model.iterate
        self.observed_curvature = np.inf
        if not EPS < step.scaled_length < np.inf:
            return None
        condition = self._decrease_condition(iterate, step, merit)
        first_alpha = min(1.0, self._max_trial_length / step.scaled_length)
        alpha = first_alpha
        corrected: Step | None = None
        may_correct = iterate.c.size > 0
        parabola_curvature = np.nan
        rejected = None
        for _ in range(MAX_LINE_SEARCH_TRIALS):
            d, u = _trial_step(step, corrected, alpha)
            trial = oracle.evaluate(self._trial_x(iterate.x, d), iterate)
            merit_change = merit(trial) - condition.merit_at_iterate
            if merit_change <= 0 and _is_far_outside(trial, iterate, step, merit):
                merit_change = np.nan  # so that the trial is treated as a failed evaluation
            max_change = condition.tolerance - alpha * condition.required_reduction
            if merit_change <= max_change or self._admit_to_funnel(iterate, step, merit, trial, alpha):
                point = oracle.accept(trial, iterate)
                if point is not None:
                    return AcceptedStep(point=point, alpha=alpha, u=u, rejected=rejected)
                merit_change = np.nan  # from here on, the trial counts as a failed evaluation

            if may_correct and merit_change < np.inf:
                # A correction would remove the linearization error of c, and change f by about λᵀ times it.
                linearization_error = trial.c - iterate.c - iterate.J @ d
                corrected_f_change = trial.f - iterate.f + float(step.multipliers @ linearization_error)
                if corrected_f_change - alpha * merit.penalty * step.psi_v <= max_change:
                    may_correct = False
                    corrected = self._corrected_step(iterate, step, linearization_error, alpha)
                    if corrected is not None:
                        continue  # with the same α

            rejected = trial
            self._observe_curvature(iterate, step, trial, alpha)
            alpha, parabola_curvature = _backtrack(
                alpha, step.scaled_length, merit_change, condition.derivative, parabola_curvature
            )
            if _is_too_short(alpha, first_alpha, step.scaled_length, condition):
                break
        return None

    def _decrease_condition(self, iterate: Iterate, step: Step, merit: Merit) -> _DecreaseCondition:
        penalty = merit.penalty
        # The scaled constraints have terms of order 1. Their rounding errors enter φ only if v is positive.
        violation_magnitude = 1.0 if step.violation > 0 else 0.0
        rounding_error = MERIT_RELATIVE_ROUNDING * (abs(iterate.f) + penalty * violation_magnitude)
        epsilon_r = merit(iterate.noise)
        return _DecreaseCondition(
            merit_at_iterate=iterate.f + penalty * step.violation,
            derivative=step.directional_derivative - penalty * step.psi_v,
            required_reduction=self.theta2 * (step.psi_o + penalty * step.psi_v),
            rounding_error=rounding_error,
            tolerance=2 * epsilon_r + rounding_error,
        )

    def _admit_to_funnel(
        self, iterate: Iterate, step: Step, merit: Merit, trial: Point, alpha: float
    ) -> bool:
        """Whether the trial point reduces L enough and has v ≤ the funnel width. If so, shrink the width."""
        lagrangian_change = trial.f - iterate.f + float(step.multipliers @ (trial.c - iterate.c))
        reduces_lagrangian = lagrangian_change <= -FUNNEL_SUFFICIENT_DECREASE * alpha * step.curvature
        if reduces_lagrangian and merit.violation(trial.c) <= self._funnel_width:
            self._funnel_width *= FUNNEL_CONTRACTION
            return True
        return False

    def _corrected_step(
        self, iterate: Iterate, step: Step, linearization_error: Array, alpha: float
    ) -> Step | None:
        """The full step d̂ with a second-order correction, from the error c(x + αd) − c − α·J·d of a trial.

        That error grows as α², so d̂ solves the QP with c + error/α² in place of c. The result is None if
        this QP fails, or if the correction α²·(d̂ − d) is longer than α·d in the scaled 2-norm.
        """
        corrected_c = iterate.c + linearization_error / alpha**2
        corrected = self.subproblems.second_order_correction(step, corrected_c)
        if corrected is None:
            return None
        x_scale = step.model.scaling.x_scale
        if alpha * np.linalg.norm((corrected.d - step.d) / x_scale) > np.linalg.norm(step.d / x_scale):
            return None
        return corrected

    def _observe_curvature(self, iterate: Iterate, step: Step, trial: Point, alpha: float) -> None:
        """Include a rejected trial point in `observed_curvature`."""
        squared_length = (alpha * step.scaled_length) ** 2
        if squared_length > OBSERVED_CURVATURE_MIN_SQUARED_LENGTH:
            second_order_term = trial.f - iterate.f - alpha * step.directional_derivative
            self.observed_curvature = min(self.observed_curvature, second_order_term / squared_length)


def _is_far_outside(trial: Point, iterate: Iterate, step: Step, merit: Merit) -> bool:
    """Whether v is far above that of the iterate. A constraint without a gradient has no scale for that."""
    max_violation = 2 * step.violation + MAX_VIOLATION_INCREASE
    if not merit.violation(trial.c) > max_violation:
        return False
    return merit.violation(trial.c * iterate.J.any(axis=1)) > max_violation


def _trial_step(step: Step, corrected: Step | None, alpha: float) -> tuple[Array, Array]:
    """The step α·d, or α·d + α²·(d̂ − d) if there is a corrected step d̂, and M⁻¹ times that step."""
    d = step.d
    u = step.u
    if alpha != 1:
        d = alpha * d
        u = alpha * u
    if corrected is not None:
        d = d + alpha**2 * (corrected.d - step.d)
        u = u + alpha**2 * (corrected.u - step.u)
    return d, u


def _backtrack(
    alpha: float, step_length: float, merit_change: float, derivative: float, previous_curvature: float
) -> tuple[float, float]:
    """The next α after a rejected trial, and the curvature of the parabola from which it was computed.

    The parabola has the given `derivative` at 0, and changes by `merit_change` between 0 and α. The next α is
    its minimizer, within the safeguards on the backtracking factor. If the parabola is not convex, or
    `merit_change` is NaN, α is halved.

    The curvature is the parabola's second-order term divided by the squared scaled length of the trial step.
    `previous_curvature` is that of the previous trial, or NaN. If the two agree, the parabola is a reliable
    model, and α may shrink by much more than usual.
    """
    second_order_term = merit_change - alpha * derivative
    curvature = second_order_term / ((alpha * step_length) ** 2 + TINY)
    if not second_order_term > 0:
        return alpha * MAX_BACKTRACKING_FACTOR, curvature
    is_confirmed = (
        MIN_CONFIRMING_CURVATURE_RATIO * previous_curvature
        < curvature
        < MAX_CONFIRMING_CURVATURE_RATIO * previous_curvature
    )
    min_factor = MIN_CONFIRMED_BACKTRACKING_FACTOR if is_confirmed else MIN_BACKTRACKING_FACTOR
    minimizing_factor = -0.5 * alpha * derivative / second_order_term
    return alpha * min(max(minimizing_factor, min_factor), MAX_BACKTRACKING_FACTOR), curvature


def _is_too_short(
    alpha: float, first_alpha: float, step_length: float, condition: _DecreaseCondition
) -> bool:
    """Whether αd is below the minimum length, or predicts a reduction of φ below the rounding error."""
    is_deeply_backtracked = alpha < DEEP_BACKTRACKING_FRACTION * first_alpha
    min_length = MIN_DEEPLY_BACKTRACKED_LENGTH if is_deeply_backtracked else MIN_TRIAL_LENGTH
    return alpha * step_length < min_length or -alpha * condition.derivative < condition.rounding_error
