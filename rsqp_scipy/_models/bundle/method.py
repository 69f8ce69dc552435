"""A trust-region bundle method on the merit function φ = f + π·v, where v = max_i c_i⁺/constraint_scale_i.

Each of (f, c) is modelled by the largest of several planes, which a `CutGenerator` supplies. An iteration

- minimizes the model of φ plus dᵀHd/2 subject to ‖d‖∞ ≤ Δ (see `model.py`), where d is a scaled step;
- updates π as in step 4 of Algorithm 1;
- applies the termination test, if the iterate is feasible and the predicted reduction is small;
- evaluates the trial point, and accepts it if actual reduction + 2ε_R > θ₂·predicted reduction. A rejected
  trial point (a null step) still improves the model.

Here ε_R = ε_f + Σ λ_i·ε_ci, which is the paper's ε_R with the multipliers in place of π. The *threshold* τ is
the largest remaining decrease of f that the termination test accepts. The scale of a function is the 1-norm
of its gradient with respect to the scaled variables.

See Kiwiel, "Proximity control in bundle methods" (1990), and Schramm and Zowe's bundle trust region (1992).
"""

import numpy as np

from ..._arrays import EPS, Array, all_true, max_or_zero
from ..._problem.points import Iterate, NoiseBounds, Point
from ..._sqp.history import IterationHistory
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty
from ..._sqp.presets import AlgorithmParameters
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import (
    DECREASE_NOISE_FACTOR,
    VIOLATION_NOISE_FACTOR,
    Certificate,
    TerminationTest,
    stop_for_call_limit,
)
from .model import BundleStep, CutGenerator, CuttingPlanes, solve_bundle_subproblem
from .sampling import Sampler

# The values of the constants in this module were chosen by trial on the benchmarks.

# The stage ends after this many calls of the objective.
MAX_BUNDLE_CALLS = 30_000

# The first and the largest trust-region radius Δ.
INITIAL_BUNDLE_RADIUS = 0.03
MAX_BUNDLE_RADIUS = 2.0
# Ratios of the actual to the predicted reduction. Above the first, Δ may double. Below the second it is
# halved, unless the new cut corrects the model. At the third or below, it is halved even then.
GOOD_BUNDLE_RATIO = 0.5
POOR_BUNDLE_RATIO = 0.1
VERY_POOR_BUNDLE_RATIO = -3
# A step has reached the boundary of the trust region if ‖d‖∞ is above this fraction of Δ.
BUNDLE_BOUNDARY_FRACTION = 0.9
# After a trial point that gave no cut, Δ is ‖d‖∞ divided by this.
RADIUS_DIVISOR_WITHOUT_CUT = 4
# A second-order correction is tried only if its 2-norm is below this fraction of the step's.
MAX_BUNDLE_CORRECTION = 0.5

# The first H is this multiple of objective scale·I. It is low, so that H does not keep the steps short.
INITIAL_BUNDLE_CURVATURE = 0.1
# The objective scale never falls below this fraction of its first value.
MIN_BUNDLE_SCALE_FRACTION = 1e-3
# π never falls below this fraction of the objective scale.
MIN_BUNDLE_PENALTY = 0.1
# The QP penalizes v by this multiple of π, so that its multipliers can exceed π and show that π is too small.
QP_PENALTY_FACTOR = 10
# Σ|λ_i|·constraint_scale_i is bounded by the QP's penalty. Above this fraction of it, it counts as saturated.
SATURATED_MULTIPLIER_FRACTION = 0.9
# A linear constraint counts as satisfied in the QP if c_i is at most this fraction of its scale.
BUNDLE_LINEAR_TOLERANCE = 1e-12
# The QP's regularization R must be far above its predicted reduction. After each trial step,
# R ← max(REGULARIZATION_PER_REDUCTION·predicted reduction, REGULARIZATION_DECAY·R).
REGULARIZATION_PER_REDUCTION = 100
REGULARIZATION_DECAY = 0.1

# In the termination test, R = max(TEST_REGULARIZATION_PER_THRESHOLD·τ, MIN_TEST_REGULARIZATION·scale of f).
TEST_REGULARIZATION_PER_THRESHOLD = 1e4
MIN_TEST_REGULARIZATION = 1e-6
# Where f vanishes, the termination test assumes a curvature of this multiple of τ.
ASSUMED_CURVATURE_PER_THRESHOLD = 100
# A cut may be taken a little away from its trial point. So the model cannot resolve changes of f below this
# fraction of the objective scale, nor those below the rounding error BUNDLE_OBJECTIVE_ROUNDING·|f|.
CUT_RESOLUTION = 1e-7
BUNDLE_OBJECTIVE_ROUNDING = 20 * EPS
# The scaled steps that look for a jump along each variable whose partial derivatives have all been zero.
JUMP_PROBE_STEPS = (0.03, -0.03, 0.5, -0.5)
# Added to the weights of the planes in a mean, so that a constraint without multiplier gets equal weights.
MIN_PLANE_WEIGHT = 1e-100


class BundleMethod:
    """The state of the method. After `run`, `point` is its last iterate."""

    def __init__(
        self,
        termination_test: TerminationTest,
        sampler: Sampler,
        generator: CutGenerator,
        start: Point,
        parameters: AlgorithmParameters,
    ) -> None:
        """Build the first model, which may cost evaluations, and take the scales of (f, c) from it."""
        self._termination_test = termination_test
        self._sampler = sampler
        self._generator = generator
        self._theta2 = parameters.theta2
        self.point = start
        self.made_progress = False  # whether φ has fallen by more than τ
        self._radius = INITIAL_BUNDLE_RADIUS
        self._planes = generator.planes(start, self._radius)

        objective_scale, constraint_scale = _initial_scales(self._planes, generator.noise, start)
        self._initial_objective_scale = objective_scale
        self._regularization = objective_scale  # the QP's R
        self._scaling = Scaling(sampler.x_scale, objective_scale, constraint_scale)
        self._penalty = AdaptivePenalty(
            self._scaling, parameters.theta1, parameters.penalty0, MIN_BUNDLE_PENALTY
        )
        self._merit = Merit(penalty=objective_scale, constraint_scale=constraint_scale)
        self._lagrangian_weights = np.append(1.0, np.zeros(start.c.size))  # (1, λ), from the last QP
        # The variables in which every partial derivative has been zero so far.
        self._is_flat = ~self._planes.gradients.any(axis=(0, 1))
        # A feasible start shows that f can fall to this value, so there is no success far above it.
        self._feasible_start_f = start.f if self._is_feasible() else np.inf

    def run(self, history: IterationHistory) -> Stop:
        """Iterate until success or a limit, until the QP fails, or until too many trials make no progress."""
        functions = self._sampler.functions
        generator = self._generator
        max_calls = min(functions.calls + MAX_BUNDLE_CALLS, self._termination_test.max_calls)
        trials_without_progress = 0
        reference = self.point  # the iterate from which progress is measured
        while trials_without_progress <= generator.max_trials_without_progress:
            if functions.calls > max_calls:
                break
            step = self._compute_step()
            if step is None:
                break
            stop = self._iterate(step, history)
            if stop is not None:
                return stop
            trials_without_progress += 1
            self._planes = generator.planes(self.point, self._radius)
            decrease = self._merit(reference) - self._merit(self.point)
            if decrease > self._threshold():
                trials_without_progress = 0
                reference = self.point
                self.made_progress = True
            elif decrease < -self._threshold() - 2 * self._epsilon_r():  # as when π has changed
                reference = self.point
        stop, _ = self._test_termination(history, is_final=True)
        if stop.success or functions.calls <= max_calls:
            return stop
        return stop_for_call_limit(max_calls)

    def _iterate(self, step: BundleStep, history: IterationHistory) -> Stop | None:
        """Record the iterate, apply the termination test if it is due, and try a step. None to go on."""
        # The gradients of distant cuts may cancel in the QP's combination. So the recorded gradient of each
        # function is that of its plane with the smallest linearization error.
        errors = self._planes.errors
        is_nearest_plane = np.eye(len(errors))[errors.argmin(axis=0)].T
        self._record(history, step, self._planes, is_nearest_plane)

        radius_after_test = None
        predicts_little = step.predicted_reduction <= self._threshold() - self._epsilon_r()
        if predicts_little and self._is_feasible():
            stop, test_step = self._test_termination(history, is_final=False)
            if stop.success or stop.criterion is Criterion.JUMP:
                return stop
            if test_step is None:
                # No planes were local enough for a certificate, so the next ones come from a smaller region.
                radius_after_test = self._radius / 2
            else:
                # The local planes predict a decrease. A trial along it achieves it, or finds a missing plane.
                radius_after_test = min(2 * self._radius, MAX_BUNDLE_RADIUS)
                step = test_step.shortened_to(min(self._generator.max_certifying_step, self._radius))

        iteration_limit = history.check_iteration_limit()
        if iteration_limit is not None:
            return iteration_limit
        if self._try_step(step):
            history.accept_step(self.point, 1.0)
        if radius_after_test is not None and radius_after_test != 0:
            self._radius = radius_after_test
        return None

    def _compute_step(self) -> BundleStep | None:
        """Steps 2 to 4 of Algorithm 1: solve the QP, and update the objective scale, λ and π.

        The QP's penalty term takes the place of the relaxation. The step that is returned has the predicted
        reduction ψ_o + π·ψ_v, with the new π. The result is None if the QP solver fails.
        """
        scaling = self._scaling
        inverse_factor = self._generator.inverse_factor(INITIAL_BUNDLE_CURVATURE * scaling.objective_scale)
        step = self._solve_subproblem(self._planes, inverse_factor, self._regularization, self._radius)
        if step is None:
            return None

        objective_gradient_norms = np.abs(self._planes.gradients[:, 0]).sum(axis=1)
        mean_norm = float(step.plane_multipliers[:, 0] @ objective_gradient_norms)
        scaling.objective_scale = max(mean_norm, MIN_BUNDLE_SCALE_FRACTION * self._initial_objective_scale)

        self._lagrangian_weights = step.plane_multipliers.sum(axis=0)
        multipliers = np.abs(self._sampler.domain.merge_equality_multipliers(self._lagrangian_weights[1:]))
        saturation_level = SATURATED_MULTIPLIER_FRACTION * QP_PENALTY_FACTOR * self._merit.penalty
        if multipliers @ scaling.constraint_scale > saturation_level:
            # The step does not satisfy the constraints, so λ reflects only the QP's penalty.
            multipliers = multipliers / QP_PENALTY_FACTOR

        psi_o, psi_v = self._model_reductions(step)
        penalty = self._penalty.update(psi_o, psi_v, multipliers)
        self._merit = Merit(penalty=penalty, constraint_scale=scaling.constraint_scale)
        return step._replace(predicted_reduction=psi_o + penalty * psi_v)

    def _solve_subproblem(
        self, planes: CuttingPlanes, inverse_factor: Array, regularization: float, radius: float
    ) -> BundleStep | None:
        """The QP at the iterate, with the penalty weights w_i = QP_PENALTY_FACTOR·π/constraint_scale_i.

        A linear constraint that the iterate satisfies gets w_i = 0, since the polyhedron enforces it.
        """
        constraint_scale = self._merit.constraint_scale
        is_satisfied = self.point.c <= BUNDLE_LINEAR_TOLERANCE * constraint_scale
        is_penalized = ~(self._sampler.is_linear[1:] & is_satisfied)
        penalty_weights = QP_PENALTY_FACTOR * self._merit.penalty / constraint_scale * is_penalized
        polyhedron = self._sampler.polyhedron(self.point.x, radius)
        return solve_bundle_subproblem(planes, penalty_weights, polyhedron, inverse_factor, regularization)

    def _model_reductions(self, step: BundleStep) -> tuple[float, float]:
        """ψ_o and ψ_v, the reductions in the models of f and of v, for a QP solved with the present π."""
        qp_penalty = QP_PENALTY_FACTOR * self._merit.penalty
        psi_v = self._merit.violation(self.point.c) - step.penalty_term / qp_penalty
        psi_o = step.predicted_reduction - qp_penalty * psi_v
        return psi_o, psi_v

    def _try_step(self, step: BundleStep) -> bool:
        """In place of the line search: evaluate the trial point and update Δ. Return whether x has moved."""
        merit = self._merit
        predicted = step.predicted_reduction
        length = max_or_zero(np.abs(step.d))
        trial = self._sampler.evaluate(self._sampler.move(self.point.x, step.d))
        self._regularization = max(
            REGULARIZATION_PER_REDUCTION * predicted, REGULARIZATION_DECAY * self._regularization
        )
        actual = merit(self.point) - merit(trial)

        cut = None if np.isnan(trial.f) else self._generator.add_trial(trial, step)
        if cut is None:
            self._radius = length / RADIUS_DIVISOR_WITHOUT_CUT
        else:
            trial_jacobian = cut.gradients[0]
            self._is_flat &= ~trial_jacobian.any(axis=0)
            if actual < GOOD_BUNDLE_RATIO * predicted:
                trial = self._second_order_correction(trial, trial_jacobian, step)
                actual = merit(self.point) - merit(trial)
            self._update_radius(step, length, actual, cut)

        if not actual + 2 * self._epsilon_r() > self._theta2 * predicted:
            return False
        self.point = trial
        is_good = actual > GOOD_BUNDLE_RATIO * predicted
        self._generator.accept_trial(overestimated_curvature=is_good and length < self._radius / 2)
        return True

    def _update_radius(self, step: BundleStep, length: float, actual: float, cut: CuttingPlanes) -> None:
        """Update Δ after a step with ‖d‖∞ = length and this actual reduction, whose trial gave `cut`.

        A poor step does not shrink Δ if the new cut removes at least half of its predicted reduction, since
        the next QP will then give a different step.
        """
        merit = self._merit
        predicted = step.predicted_reduction
        cut_values = cut.value_at(step.d)
        cut_merit = float(cut_values[0]) + merit.penalty * merit.violation(cut_values[1:])
        cut_corrects_model = cut_merit >= merit(self.point) - predicted / 2
        is_excused = cut_corrects_model and actual > VERY_POOR_BUNDLE_RATIO * predicted
        is_good = actual > GOOD_BUNDLE_RATIO * predicted
        is_poor = actual + 2 * self._epsilon_r() < POOR_BUNDLE_RATIO * predicted
        if is_good and length > BUNDLE_BOUNDARY_FRACTION * self._radius:
            self._radius = min(2 * self._radius, MAX_BUNDLE_RADIUS)
        elif is_poor and not is_excused:
            self._radius /= 2

    def _second_order_correction(self, trial: Point, trial_jacobian: Array, step: BundleStep) -> Point:
        """Move the trial point back onto a curved kink or constraint. Return `trial` if that is no better.

        Let a be the gradient of φ at the trial point less the QP's aggregate gradient. It is about normal to
        the kink. If φ exceeds its model by δ at the trial point, the correction is −δ·a/‖a‖², projected onto
        the bounds and linear constraints. The corrected point must also reduce φ by θ₂·predicted reduction.
        """
        sampler = self._sampler
        merit = self._merit
        normal = trial_jacobian[0] - step.aggregate_gradient
        if max_or_zero(trial.c) > 0:
            penalty_weights = merit.penalty / merit.constraint_scale
            most_violated = np.argmax(penalty_weights * trial.c)
            normal = normal + penalty_weights[most_violated] * trial_jacobian[1 + most_violated]
        excess = merit(trial) - merit(self.point) + step.predicted_reduction
        correction = sampler.project_step(trial.x, -excess * normal / (normal @ normal))
        if not 0 < np.linalg.norm(correction) < MAX_BUNDLE_CORRECTION * np.linalg.norm(step.d):
            return trial
        corrected = sampler.evaluate(sampler.move(trial.x, correction))
        sufficient_merit = merit(self.point) - self._theta2 * step.predicted_reduction
        if merit(corrected) < min(merit(trial), sufficient_merit):
            return corrected
        return trial

    def _test_termination(self, history: IterationHistory, is_final: bool) -> tuple[Stop, BundleStep | None]:
        """The termination test at the iterate, and the step from which it estimated the remaining decrease.

        The step is None if there are no certifying planes, or if their QP fails. `is_final` says that the
        stage ends whatever the result.
        """
        threshold = self._threshold()
        planes = self._generator.certifying_planes(self._lagrangian_weights)
        step = None if planes is None else self._solve_test_subproblem(planes, threshold)
        stop = self._termination_test.decide(self._certificate(step, threshold, is_final))
        if stop.success and planes is not None and step is not None:
            jump = self._decrease_along_flat_variables()
            if jump > threshold:
                stall = Stop(
                    Termination.STALLED, measured=jump, threshold=threshold, criterion=Criterion.JUMP
                )
                return stall, None
            self._record(history, step, planes, step.plane_multipliers)
        return stop, step

    def _solve_test_subproblem(self, planes: CuttingPlanes, threshold: float) -> BundleStep | None:
        """The QP on the certifying planes, with H = κ·I for a low curvature κ and with no trust region.

        The method's own H and Δ are not used, since either can make any step short. With the aggregate
        gradient ĝ and the aggregate linearization error ê, the predicted reduction is about ‖ĝ‖²/κ + ê.

        κ is assumed, not measured. With the generator's `min_relative_curvature` a,
        κ = min(a·objective scale, max(a·|f|, ASSUMED_CURVATURE_PER_THRESHOLD·τ)). |f| enters because the
        objective scale may be that of the steep sides of a narrow valley.
        """
        objective_scale = self._scaling.objective_scale
        relative_curvature = self._generator.min_relative_curvature
        curvature_from_f = max(
            relative_curvature * abs(self.point.f), ASSUMED_CURVATURE_PER_THRESHOLD * threshold
        )
        kappa = min(relative_curvature * objective_scale, curvature_from_f)
        inverse_factor = np.eye(self.point.x.size) / kappa**0.5
        regularization = max(
            TEST_REGULARIZATION_PER_THRESHOLD * threshold, MIN_TEST_REGULARIZATION * objective_scale
        )
        return self._solve_subproblem(planes, inverse_factor, regularization, np.inf)

    def _certificate(self, test_step: BundleStep | None, threshold: float, is_final: bool) -> Certificate:
        """The certificate at the iterate. Its remaining decrease is ψ_o + π·ψ_v of `test_step`, or inf.

        The final test makes one more assumption. If f has never been negative and has all but vanished, as
        at the minimum of a norm, then zero is taken as its lower bound, and at most f remains.
        """
        point = self.point
        functions = self._sampler.functions
        remaining_decrease = np.inf
        if test_step is not None:
            psi_o, psi_v = self._model_reductions(test_step)
            remaining_decrease = max(psi_o + self._merit.penalty * psi_v, point.f - self._feasible_start_f)
        lagrangian_noise = self._lagrangian_noise()

        absolute_tolerance = self._termination_test.objective_tolerance(0.0, np.inf, False)
        negligible_f = absolute_tolerance * min(functions.outputs_at_x0[0], 1.0)
        f_has_vanished = point.f <= max(negligible_f, threshold)
        if is_final and f_has_vanished and functions.store.objective_never_negative:
            remaining_decrease = min(remaining_decrease, point.f)
            # This raises the threshold of the termination test to at least `negligible_f`.
            lagrangian_noise = max(lagrangian_noise, negligible_f / DECREASE_NOISE_FACTOR)

        return Certificate(
            f=point.f,
            c=point.c,
            remaining_decrease=remaining_decrease,
            lagrangian_noise=lagrangian_noise,
            constraint_noise=self._generator.noise[1:],
            objective_scale=self._scaling.objective_scale,
            constraint_scale=self._merit.constraint_scale,
            noisy=bool(self._generator.noise.any()),
        )

    def _decrease_along_flat_variables(self) -> float:
        """The largest decrease of φ, at least 0, at a few steps along the variables without any gradient.

        Such a variable may be unused, but the functions may also be piecewise constant in it.
        """
        sampler = self._sampler
        decreases = [0.0]
        for axis in np.eye(self._is_flat.size)[self._is_flat]:
            for length in JUMP_PROBE_STEPS:
                probe = sampler.evaluate(sampler.move(self.point.x, length * axis))
                decreases.append(self._merit(self.point) - self._merit(probe))
        return float(np.nanmax(decreases))

    def _epsilon_r(self) -> float:
        """ε_R = ε_f + Σ λ_i·ε_ci."""
        return float(self._lagrangian_weights @ self._generator.noise)

    def _lagrangian_noise(self) -> float:
        """ε_R, plus a term that raises τ by the smallest change of f that the model can resolve.

        The resolution of the cuts counts only up to the tolerance that `ftol` gives for |f|.
        """
        magnitude = abs(self.point.f)
        tolerance = self._termination_test.objective_tolerance(magnitude, np.inf, False)
        cut_resolution = min(CUT_RESOLUTION * self._scaling.objective_scale, tolerance)
        resolution = max(cut_resolution, BUNDLE_OBJECTIVE_ROUNDING * magnitude)
        return self._epsilon_r() + resolution / DECREASE_NOISE_FACTOR

    def _threshold(self) -> float:
        """τ at the iterate."""
        noisy = bool(self._generator.noise.any())
        return self._termination_test.decrease_threshold(
            self.point.f, self._scaling.objective_scale, noisy, self._lagrangian_noise()
        )

    def _is_feasible(self) -> bool:
        """Whether the iterate satisfies the constraints, to their tolerance plus one noise level."""
        # The termination test multiplies the noise by this factor.
        noise = self._generator.noise[1:] / VIOLATION_NOISE_FACTOR
        tolerance = self._termination_test.feasibility_tolerance(self._merit.constraint_scale, noise)
        return all_true(self.point.c <= tolerance)

    def _record(
        self, history: IterationHistory, step: BundleStep, planes: CuttingPlanes, plane_weights: Array
    ) -> None:
        """Record the iterate, with the multipliers of `step`.

        The gradient of function i is the mean of the gradients of its planes k, with the weights
        plane_weights[k, i].
        """
        sampler = self._sampler
        point = self.point
        weights = plane_weights + MIN_PLANE_WEIGHT
        scaled_jacobian = np.einsum("ki,kij->ij", weights / weights.sum(axis=0), planes.gradients)
        iterate = Iterate(
            x=point.x,
            f=point.f,
            c=point.c,
            jacobian=scaled_jacobian / sampler.x_scale,
            jacobian_error=None,
            noise=NoiseBounds(f=0.0, c=0 * point.c),
            noisy=False,
            x_scale=sampler.x_scale,
            wide_x_scale=sampler.x_scale,
        )
        multipliers = step.plane_multipliers.sum(axis=0)
        n_linear = np.count_nonzero(sampler.is_linear)
        multipliers[sampler.is_linear] += step.polyhedron_multipliers[:n_linear]
        history.record(iterate, sampler.domain.merge_equality_multipliers(multipliers[1:]), self._merit)


def _initial_scales(planes: CuttingPlanes, noise: Array, start: Point) -> tuple[float, Array]:
    """The objective scale and the constraint scale: max_k ‖g_ki‖₁ + ε_i for function i.

    Where that is zero, a constraint gets max(|c_i|, 1), and the objective gets |f|, or 1 if f is zero too.
    """
    scales = np.abs(planes.gradients).sum(axis=2).max(axis=0) + noise
    constraint_scale = np.where(scales[1:] > 0, scales[1:], np.maximum(np.abs(start.c), 1.0))
    objective_scale = float(scales[0])
    if objective_scale == 0:
        objective_scale = abs(start.f)
    if objective_scale == 0:
        objective_scale = 1.0
    return objective_scale, constraint_scale
