"""The steps that confirm a measured model of the reduced Lagrangian, or find a lower point.

The model is Σ (gᵢ·wᵢ + κᵢ·wᵢ²/2) along axes aᵢ (see `reduced_quadratic`). Points are compared with the
candidate by the adjusted change δ, which is the change of f after feasibility restoration, to first order
(see `reduced_lagrangian`). τ, always passed as `threshold`, is the termination threshold, and ε_L is the
noise level of the Lagrangian. A *lower point* has δ < −(τ + ε_L), both before and after a restoration step.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, max_or_zero
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import Iterate, Point
from .active_set import ActiveSet
from .active_set_restoration import ActiveSetRestoration
from .reduced_lagrangian import ReducedLagrangian
from .reduced_quadratic import RELATIVE_CURVATURE_ERROR, ReducedQuadratic

# These constants were chosen by trial on the benchmarks.

# The fractions of the Newton step that are tried in turn.
NEWTON_STEP_FRACTIONS = (1.0, 0.25, 0.03)
# Along a direction in which the model has no minimum, each step is this many times the previous one.
EXTRAPOLATION_GROWTH = 10
# The largest number of such steps along negative curvature.
MAX_NEGATIVE_CURVATURE_STEPS = 3
# The largest number of such steps along a direction in which the Lagrangian is linear.
MAX_LINEAR_DESCENT_STEPS = 16


class CheckResult(NamedTuple):
    """The outcome of a second-order check."""

    # The estimate of how much f can still fall from `point`, or from the candidate if there is no point.
    # It is inf if there is no estimate.
    remaining_decrease: float
    # The point to go on from if `has_restart_point`. Otherwise the point to certify, which is the end of the
    # Newton step or the candidate itself. None if the check was inconclusive or found a kink.
    point: Point | None = None
    # Whether `point` is a lower point, or replaces a candidate whose own value has proved to be wrong.
    has_restart_point: bool = False
    # Whether the Lagrangian has a kink at the candidate, so that no quadratic model applies.
    found_kink: bool = False


class NewtonStep(NamedTuple):
    """The minimizer of the convexified model."""

    step: Array  # the reduced step
    decrease: float  # the reduction that the model predicts for it


class TrialSteps:
    """Evaluates steps from one candidate. A method returns None if its steps decide nothing."""

    def __init__(
        self,
        problem: NoisyProblem,
        iterate: Iterate,
        active_set: ActiveSet,
        lagrangian: ReducedLagrangian,
        restoration: ActiveSetRestoration,
    ) -> None:
        self._problem = problem
        self._iterate = iterate
        self._active_set = active_set
        self._lagrangian = lagrangian
        self._restoration = restoration

    def newton_step(self, model: ReducedQuadratic, positive_curvature: Array) -> NewtonStep:
        """Solve the QP of the model, with the curvatures κ̂ᵢ > 0 in place of κᵢ:

            minimize Σ (ĝᵢ·wᵢ + κ̂ᵢ·wᵢ²/2)  subject to the linearized inequalities on u = Σ wᵢ·aᵢ.

        The Lagrangian includes the weakly active constraints, whose curvature belongs in the model. But the
        QP imposes them as inequalities, so their gradients are removed: ĝᵢ = gᵢ − Σ λⱼ·∇cⱼᵀZ·aᵢ over those j.
        In the variables zᵢ = √κ̂ᵢ·wᵢ, the solution is the projection of the unconstrained minimizer.
        """
        active_set = self._active_set
        weak_multipliers = active_set.multipliers * ~active_set.strongly_active
        weak_gradient = weak_multipliers @ self._iterate.J @ active_set.null_space
        root_curvature = np.sqrt(positive_curvature)
        basis = model.axes / root_curvature
        unconstrained = weak_gradient @ basis - model.gradient / root_curvature
        z = active_set.inequalities.in_basis(basis).project(unconstrained)
        return NewtonStep(step=basis @ z, decrease=float(unconstrained @ z - z @ z / 2))

    def try_unbounded_directions(self, model: ReducedQuadratic, threshold: float) -> CheckResult | None:
        """Look for a lower point along the directions in which the model has no minimum.

        The first is the axis of the most negative curvature. The second is the direction of steepest descent
        on the axes that are at their maximum length and still linear, with |gᵢ| > |κᵢ| + 4·ε_L.
        """
        noise_margin = self._lagrangian.noise_margin
        curvature = model.curvature
        if curvature.size and curvature[0] < -RELATIVE_CURVATURE_ERROR * curvature[-1] - noise_margin:
            downhill_sign = -1 if model.gradient[0] > 0 else 1
            step = self._active_set.inequalities.project_either_sign(model.axes[:, 0] * downhill_sign)
            result = self._extrapolate(step, MAX_NEGATIVE_CURVATURE_STEPS, threshold)
            if result is not None:
                return result

        is_linear = model.at_max_length & (np.abs(model.gradient) > noise_margin + np.abs(curvature))
        linear_gradient = model.gradient * is_linear
        if not linear_gradient.any():
            return None
        step = -model.axes @ linear_gradient / max_or_zero(np.abs(linear_gradient))
        return self._extrapolate(step, MAX_LINEAR_DESCENT_STEPS, threshold)

    def _extrapolate(self, step: Array, max_steps: int, threshold: float) -> CheckResult | None:
        """Take ever longer steps, until |δ| > 2τ or the inequalities keep the step from doubling."""
        previous_step = 0 * step
        for _ in range(max_steps):
            step = self._active_set.inequalities.project(step)
            if not np.linalg.norm(step) > 2 * np.linalg.norm(previous_step):
                break
            (x,) = self._lagrangian.points(step[None])
            point = self._problem.evaluate(x, self._iterate)
            if not abs(self._lagrangian.adjusted_change(point)) <= 2 * threshold:
                return self._as_lower_point(point, threshold)
            if self._iterate.noisy:  # a longer step could appear lower by chance
                break
            previous_step = step
            step = EXTRAPOLATION_GROWTH * step
        return None

    def try_newton_step(
        self, newton: NewtonStep, unmeasured_decrease: float, trusted_decrease: float, threshold: float
    ) -> CheckResult | None:
        """Certify the end of the Newton step, or look for a lower point along it and among the samples.

        `unmeasured_decrease` is that of the model. The model is reliable for steps that predict a reduction
        of up to `trusted_decrease`, which is zero if the model must not certify anything.
        """
        remaining_decrease = newton.decrease + unmeasured_decrease
        sample_contradicts_model = self._lagrangian.lowest_change < -newton.decrease - 2 * threshold
        if trusted_decrease > 0 and remaining_decrease <= threshold and not sample_contradicts_model:
            point = self.final_point(newton, threshold)
            return CheckResult(remaining_decrease=remaining_decrease, point=point)
        if newton.decrease > threshold:
            result = self._backtrack(newton, unmeasured_decrease, trusted_decrease, threshold)
            if result is not None:
                return result
        return self.try_lowest_sample(threshold)

    def _backtrack(
        self, newton: NewtonStep, unmeasured_decrease: float, trusted_decrease: float, threshold: float
    ) -> CheckResult | None:
        """Evaluate fractions of a Newton step that predicts a reduction above τ.

        The end of the full step is certified if the model is reliable that far, the decrease that remains
        there is at most τ, and no sample is lower by more than 2τ.
        """
        lagrangian = self._lagrangian
        for fraction in NEWTON_STEP_FRACTIONS:
            point = self._point_after(fraction * newton.step)
            change = lagrangian.adjusted_change(point)
            if fraction == 1 and newton.decrease <= trusted_decrease:
                remaining_decrease = unmeasured_decrease + _decrease_left_on_line(newton.decrease, change)
                is_nearly_lowest = (change - lagrangian.lowest_change) / 2 <= threshold
                if remaining_decrease <= threshold and is_nearly_lowest:
                    return CheckResult(remaining_decrease=remaining_decrease, point=point)

            lowest_point = point if change < lagrangian.lowest_change else lagrangian.lowest_point
            result = self._as_lower_point(lowest_point, threshold)
            if result is not None:
                return result
            if fraction * newton.decrease < threshold:
                break
        return None

    def final_point(self, newton: NewtonStep, threshold: float) -> Point:
        """The end of a Newton step that predicts a negligible reduction, or else the candidate.

        The candidate is kept if δ is larger than the normal step and the noise explain. It is also kept if
        δ is so far below the prediction that the evaluation has probably failed.
        """
        point = self._point_after(newton.step)
        max_change = self._active_set.normal_step_curvature + 2 * self._lagrangian.noise
        min_change = -2 * (newton.decrease + max_change + threshold)
        if min_change <= self._lagrangian.adjusted_change(point) <= max_change:
            return point
        return self._candidate_point()

    def try_lowest_sample(self, threshold: float) -> CheckResult | None:
        """Test whether the lowest of the points that were sampled for the model is a lower point."""
        return self._as_lower_point(self._lagrangian.lowest_point, threshold)

    def _as_lower_point(self, point: Point | None, threshold: float) -> CheckResult | None:
        """The result for a lower point, after its restoration step. None if this is no lower point."""
        max_change = -threshold - self._lagrangian.noise
        if point is None or not self._lagrangian.adjusted_change(point) < max_change:
            return None
        corrected = self._restoration.correct_trial_point(self._iterate, point)
        if corrected is None or not self._lagrangian.adjusted_change(corrected) < max_change:
            return None
        return CheckResult(remaining_decrease=np.inf, point=corrected, has_restart_point=True)

    def _point_after(self, step: Array) -> Point:
        """The values at x + Z·step + normal step. The candidate x is not evaluated again."""
        (x,) = self._lagrangian.points(step[None], self._active_set.normal_step)
        if np.array_equal(x, self._iterate.x):
            return self._candidate_point()
        return self._problem.evaluate(x, self._iterate)

    def _candidate_point(self) -> Point:
        iterate = self._iterate
        return Point(
            x=iterate.x,
            f=iterate.f,
            c=iterate.c,
            outputs=iterate.outputs,
            supplied_jacobian=iterate.supplied_jacobian,
        )


def _decrease_left_on_line(predicted_reduction: float, change: float) -> float:
    """How far the end of a Newton step lies above the minimum along that step, given its δ.

    With D the predicted reduction and e = δ + D the error of the prediction, the parabola −2D·t + (D + e)·t²
    has the model's derivative at t = 0 and the value δ at t = 1. That value exceeds its minimum by
    e²/(D + e). The result is inf if the parabola has no minimum.
    """
    error = change + predicted_reduction
    if predicted_reduction + error > 0:
        return error * error / (predicted_reduction + error)
    return np.inf
