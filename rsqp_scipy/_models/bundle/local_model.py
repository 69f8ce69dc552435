"""A trust-region bundle method on the merit function φ = f + π·v, where v = max_i c_i⁺/constraint_scale_i.

Each of (f, c) is modelled by the largest of several planes, which a `CutGenerator` supplies. An iteration

- minimizes the model of φ plus dᵀHd/2 subject to ‖d‖∞ ≤ Δ (see `model.py`), where d is a scaled step;
- updates π as in step 4 of Algorithm 1;
- makes a certificate, if the iterate is feasible and the predicted reduction is small;
- evaluates the trial point, and accepts it if actual reduction + 2ε_R > θ₂·predicted reduction. A rejected
  trial point (a null step) still improves the model.

Here ε_R = ε_f + Σ λ_i·ε_ci, which is the paper's ε_R with the multipliers in place of π. The *threshold* τ is
the largest remaining decrease of f that the termination test accepts. The scale of a function is the 1-norm
of its gradient with respect to the scaled variables.

See Kiwiel, "Proximity control in bundle methods" (1990), and Schramm and Zowe's bundle trust region (1992).
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, Array, all_true, max_or_zero
from ..._noise.validity import MeasurementSite, still_holds
from ..._problem.points import Iterate, Point
from ..._sqp.feasibility import VIOLATION_NOISE_FACTOR
from ..._sqp.merit import Merit
from ..._sqp.penalty import AdaptivePenalty
from ..._sqp.restoration import least_norm_step
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._sqp.trust_region import GOOD_STEP_RATIO, MIN_RADIUS, RADIUS_CHANGE_FACTOR, TrustRegion, is_acceptable
from ..._termination.criteria import DECREASE_NOISE_FACTOR, Basis, Certificate, no_certificate
from ..protocol import ModelFailure, Proposal, SolveContext, Symptom
from .model import BundleStep, CutGenerator, CuttingPlanes, solve_bundle_subproblem
from .sampling import Sampler

# The values of the constants in this module were chosen by trial on the benchmarks.

# A step whose ratio of actual to predicted reduction is at most this shrinks Δ even if its cut is useful.
VERY_POOR_BUNDLE_RATIO = -3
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


class Trial(NamedTuple):
    """The result of step 5."""

    point: Point  # the trial point, after any second-order correction
    actual_reduction: float
    cut: CuttingPlanes | None  # the cut at the trial point, if one could be taken


class BundleLocalModel:
    """A `LocalModel` whose certificate rests on the cuts near the iterate."""

    def __init__(
        self, context: SolveContext, sampler: Sampler, generator: CutGenerator, start: Point, radius: float
    ) -> None:
        """Build the first model, which may cost evaluations, and take the scales of (f, c) from it."""
        parameters = context.settings.parameters
        self._context = context
        self._sampler = sampler
        self._generator = generator
        self._point = start
        self._trust_region = TrustRegion(radius)
        self._planes = generator.planes(start, self._radius)

        variation = np.abs(self._planes.gradients).sum(axis=2).max(axis=0)
        self._scaling = Scaling.from_variation(sampler.x_scale, variation, start, context.problem.noise)
        objective_scale = self._scaling.objective_scale
        self._initial_objective_scale = objective_scale
        self._regularization = objective_scale  # the QP's R
        self._penalty = AdaptivePenalty(parameters.theta1, parameters.penalty0, MIN_BUNDLE_PENALTY)
        self._merit = Merit(penalty=objective_scale, constraint_scale=self._scaling.constraint_scale)
        self._lagrangian_weights = np.append(1.0, np.zeros(start.c.size))  # (1, λ), from the last QP
        # The variables in which every partial derivative has been zero so far.
        self._is_flat = ~self._planes.gradients.any(axis=(0, 1))
        # A feasible start shows that f can fall to this value, so there is no success far above it.
        self._feasible_start_f = start.f if self._is_feasible() else np.inf
        self._reference = start  # the iterate from which progress is measured
        self._trials_without_progress = 0
        self._noise_measured_at = MeasurementSite(start.x, start.f)
        # After a refused certificate: the step from its QP, which is tried next, if there was one.
        self._test_step: BundleStep | None = None
        self._must_step = False

    def propose_step(self) -> Proposal[BundleStep]:
        step = self._compute_step()
        if step is None:
            raise self.describe_stall()
        # The gradients of distant cuts may cancel in the QP's combination. So the iterate's gradient of each
        # function is that of its plane with the smallest linearization error.
        errors = self._planes.errors
        is_nearest_plane = np.eye(len(errors))[errors.argmin(axis=0)].T
        iterate = self._make_iterate(self._planes, is_nearest_plane)
        multipliers = self._multipliers(step)
        if self._must_step and self._test_step is not None:
            # The local planes predict a decrease. A trial along it achieves it, or finds a missing plane.
            step = self._test_step.shortened_to(min(self._generator.max_certifying_step, self._radius))
        predicted_f = self._merit(self._point) - step.predicted_reduction
        return Proposal(iterate, step, multipliers, self._merit, self._threshold(), predicted_f)

    def improve(self, proposal: Proposal[BundleStep]) -> bool:
        """Before a certificate, measure the noise again if the last measurement no longer holds."""
        if not (self._generator.noise.any() and self.predicts_no_decrease(proposal)):
            return False
        here = MeasurementSite(self._point.x, self._point.f)
        if still_holds(self._noise_measured_at, here, self._sampler.x_scale, self._epsilon_r()):
            return False
        self._noise_measured_at = here
        problem = self._context.problem
        if not problem.noise_estimator.measure(problem.random_line(self._point.x), self._point.outputs):
            return False
        self._generator.noise = self._sampler.noise
        self._trials_without_progress = 0
        self._planes = self._generator.planes(self._point, self._radius)
        return True

    def predicts_no_decrease(self, proposal: Proposal[BundleStep]) -> bool:
        if self._is_stalled:
            return True
        predicts_little = proposal.step.predicted_reduction <= self._threshold() - self._epsilon_r()
        return predicts_little and self._is_feasible() and not self._must_step

    def certify(self, proposal: Proposal[BundleStep]) -> Certificate:
        """The remaining decrease is ψ_o + π·ψ_v of the QP on the certifying planes."""
        threshold = self._threshold()
        objective_scale = self._scaling.objective_scale
        constraint_scale = self._merit.constraint_scale
        planes = self._generator.certifying_planes(self._lagrangian_weights)
        step = self._test_step = None if planes is None else self._solve_test_subproblem(planes, threshold)
        if planes is None or step is None:
            return no_certificate(proposal.iterate, objective_scale, constraint_scale)

        psi_o, psi_v = self._model_reductions(step)
        decrease = max(psi_o + self._merit.penalty * psi_v, self._point.f - self._feasible_start_f)
        jump = self._decrease_along_flat_variables() if decrease <= threshold else 0.0
        if jump > threshold:
            stall = Stop(Termination.STALLED, measured=jump, threshold=threshold, criterion=Criterion.JUMP)
            raise ModelFailure(Symptom.NO_PROGRESS, stall, self._point)
        return Certificate(
            point=self._make_iterate(planes, step.plane_multipliers),
            f=self._point.f,
            c=self._point.c,
            constraint_weights=self._lagrangian_weights[1:],
            remaining_decrease=decrease,
            radius=min(self._generator.max_certifying_step, self._radius),
            basis=Basis.ASSUMED_CURVATURE,
            objective_scale=objective_scale,
            constraint_scale=constraint_scale,
            resolution=self._resolution(),
        )

    def recover(self, proposal: Proposal[BundleStep], certificate: Certificate, refusal: Stop) -> None:
        if self._is_stalled:
            raise ModelFailure(Symptom.KINK, refusal, self._point)
        self._must_step = True

    def try_step(self, proposal: Proposal[BundleStep]) -> Trial:
        """Evaluate the trial point and take its cut. After a poor step, try a second-order correction."""
        step = proposal.step
        merit = self._merit
        point = self._sampler.evaluate(self._sampler.move(self._point.x, step.d))
        cut = None if np.isnan(point.f) else self._generator.add_trial(point, step)
        if cut is not None:
            self._is_flat &= ~cut.gradients[0].any(axis=0)
            if merit(self._point) - merit(point) < GOOD_STEP_RATIO * step.predicted_reduction:
                point = self._second_order_correction(point, cut.gradients[0], step)
        return Trial(point=point, actual_reduction=merit(self._point) - merit(point), cut=cut)

    def update(self, proposal: Proposal[BundleStep], trial: Trial) -> None:
        step = proposal.step
        predicted = step.predicted_reduction
        length = max_or_zero(np.abs(step.d))
        self._regularization = max(
            REGULARIZATION_PER_REDUCTION * predicted, REGULARIZATION_DECAY * self._regularization
        )
        self._trust_region = self._next_trust_region(step, length, trial)
        self._must_step = False

        theta2 = self._context.settings.parameters.theta2
        if is_acceptable(predicted, trial.actual_reduction, self._epsilon_r(), theta2):
            self._point = trial.point
            is_good = trial.actual_reduction > GOOD_STEP_RATIO * predicted
            self._generator.accept_trial(overestimated_curvature=is_good and length < self._radius / 2)
            self._context.history.accept_step(trial.point, 1.0)
        self._planes = self._generator.planes(self._point, self._radius)
        self._record_trial()

    def describe_stall(self) -> ModelFailure:
        return ModelFailure(Symptom.KINK, Stop(Termination.STALLED, measured=np.inf), self._point)

    def finish(self, certificate: Certificate | None) -> None:
        """Record the certified point with the convex combination of gradients that certifies it."""
        if certificate is not None and self._test_step is not None:
            self._context.history.record(certificate.point, self._multipliers(self._test_step), self._merit)

    @property
    def _radius(self) -> float:
        """Δ."""
        return self._trust_region.radius

    @property
    def _is_stalled(self) -> bool:
        has_collapsed = self._radius < MIN_RADIUS
        return has_collapsed or self._trials_without_progress > self._generator.max_trials_without_progress

    def _record_trial(self) -> None:
        """Count the trial, unless φ has fallen by more than τ since the last progress."""
        self._trials_without_progress += 1
        decrease = self._merit(self._reference) - self._merit(self._point)
        if decrease > self._threshold():
            self._trials_without_progress = 0
            self._reference = self._point
        elif decrease < -self._threshold() - 2 * self._epsilon_r():  # as when π has changed
            self._reference = self._point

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
        min_variation = MIN_BUNDLE_SCALE_FRACTION * self._initial_objective_scale
        self._scaling = scaling.with_objective_variation(max(mean_norm, min_variation))

        self._lagrangian_weights = step.plane_multipliers.sum(axis=0)
        multipliers = np.abs(self._sampler.domain.merge_equality_multipliers(self._lagrangian_weights[1:]))
        saturation_level = SATURATED_MULTIPLIER_FRACTION * QP_PENALTY_FACTOR * self._merit.penalty
        if multipliers @ scaling.constraint_scale > saturation_level:
            # The step does not satisfy the constraints, so λ reflects only the QP's penalty.
            multipliers = multipliers / QP_PENALTY_FACTOR

        psi_o, psi_v = self._model_reductions(step)
        penalty = self._penalty.update(psi_o, psi_v, multipliers, self._scaling)
        self._merit = Merit(penalty=penalty, constraint_scale=scaling.constraint_scale)
        return step._replace(predicted_reduction=psi_o + penalty * psi_v)

    def _solve_subproblem(
        self, planes: CuttingPlanes, inverse_factor: Array, regularization: float, radius: float
    ) -> BundleStep | None:
        """The QP at the iterate, with the penalty weights w_i = QP_PENALTY_FACTOR·π/constraint_scale_i.

        A linear constraint that the iterate satisfies gets w_i = 0, since the polyhedron enforces it.
        """
        constraint_scale = self._merit.constraint_scale
        linear = self._sampler.domain.linear
        is_penalized = np.ones(constraint_scale.size, dtype=bool)
        is_penalized[linear] = self._point.c[linear] > BUNDLE_LINEAR_TOLERANCE * constraint_scale[linear]
        penalty_weights = QP_PENALTY_FACTOR * self._merit.penalty / constraint_scale * is_penalized
        polyhedron = self._sampler.polyhedron(self._point.x, radius)
        return solve_bundle_subproblem(planes, penalty_weights, polyhedron, inverse_factor, regularization)

    def _model_reductions(self, step: BundleStep) -> tuple[float, float]:
        """ψ_o and ψ_v, the reductions in the models of f and of v, for a QP solved with the present π."""
        qp_penalty = QP_PENALTY_FACTOR * self._merit.penalty
        psi_v = self._merit.violation(self._point.c) - step.penalty_term / qp_penalty
        psi_o = step.predicted_reduction - qp_penalty * psi_v
        return psi_o, psi_v

    def _next_trust_region(self, step: BundleStep, length: float, trial: Trial) -> TrustRegion:
        """The trust region after a step with ‖d‖∞ = length.

        It stays as it is if the new cut removes at least half of the predicted reduction, since the next QP
        will then give a different step. A trial that gave no cut counts as a failed evaluation.
        """
        region = self._trust_region
        predicted = step.predicted_reduction
        if self._must_step:
            # Without certifying planes, the next ones must come from a smaller region.
            return (
                TrustRegion(region.radius / RADIUS_CHANGE_FACTOR)
                if self._test_step is None
                else region.enlarged()
            )
        if trial.cut is None:
            return region.after_step(length, predicted, -np.inf, self._epsilon_r())
        merit = self._merit
        cut_values = trial.cut.value_at(step.d)
        cut_merit = float(cut_values[0]) + merit.penalty * merit.violation(cut_values[1:])
        cut_corrects_model = cut_merit >= merit(self._point) - predicted / 2
        is_moderately_poor = (
            VERY_POOR_BUNDLE_RATIO * predicted < trial.actual_reduction < GOOD_STEP_RATIO * predicted
        )
        if cut_corrects_model and is_moderately_poor:
            return region
        return region.after_step(length, predicted, trial.actual_reduction, self._epsilon_r())

    def _second_order_correction(self, trial: Point, trial_jacobian: Array, step: BundleStep) -> Point:
        """Move the trial point back onto a curved kink or constraint. Return `trial` if that is no better.

        Let a be the gradient of φ at the trial point less the QP's aggregate gradient. It is about normal to
        the kink. If φ exceeds its model by δ at the trial point, the correction is the restoration step
        −δ·a/‖a‖², projected onto the bounds and linear constraints. The corrected point must also reduce φ
        by θ₂·predicted reduction.
        """
        sampler = self._sampler
        merit = self._merit
        normal = trial_jacobian[0] - step.aggregate_gradient
        if max_or_zero(trial.c) > 0:
            penalty_weights = merit.penalty / merit.constraint_scale
            most_violated = np.argmax(penalty_weights * trial.c)
            normal = normal + penalty_weights[most_violated] * trial_jacobian[1 + most_violated]
        excess = merit(trial) - merit(self._point) + step.predicted_reduction
        newton_step = least_norm_step(normal[None], np.array([excess]), noise=np.zeros(1))
        correction = sampler.project_step(trial.x, newton_step)
        if not 0 < np.linalg.norm(correction) < MAX_BUNDLE_CORRECTION * np.linalg.norm(step.d):
            return trial
        corrected = sampler.evaluate(sampler.move(trial.x, correction))
        sufficient_merit = (
            merit(self._point) - self._context.settings.parameters.theta2 * step.predicted_reduction
        )
        if merit(corrected) < min(merit(trial), sufficient_merit):
            return corrected
        return trial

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
            relative_curvature * abs(self._point.f), ASSUMED_CURVATURE_PER_THRESHOLD * threshold
        )
        kappa = min(relative_curvature * objective_scale, curvature_from_f)
        inverse_factor = np.eye(self._point.x.size) / kappa**0.5
        regularization = max(
            TEST_REGULARIZATION_PER_THRESHOLD * threshold, MIN_TEST_REGULARIZATION * objective_scale
        )
        return self._solve_subproblem(planes, inverse_factor, regularization, np.inf)

    def _decrease_along_flat_variables(self) -> float:
        """The largest decrease of φ, at least 0, at a few steps along the variables without any gradient.

        Such a variable may be unused, but the functions may also be piecewise constant in it.
        """
        sampler = self._sampler
        decreases = [0.0]
        for axis in np.eye(self._is_flat.size)[self._is_flat]:
            for length in JUMP_PROBE_STEPS:
                probe = sampler.evaluate(sampler.move(self._point.x, length * axis))
                decreases.append(self._merit(self._point) - self._merit(probe))
        return float(np.nanmax(decreases))

    def _epsilon_r(self) -> float:
        """ε_R = ε_f + Σ λ_i·ε_ci."""
        return float(self._lagrangian_weights @ self._generator.noise)

    def _resolution(self) -> float:
        """The smallest change of f that the model can resolve.

        That of the cuts counts only up to the tolerance that `ftol` gives for |f|.
        """
        magnitude = abs(self._point.f)
        tolerance = self._context.termination_test.objective_tolerance(magnitude, np.inf, False)
        cut_resolution = min(CUT_RESOLUTION * self._scaling.objective_scale, tolerance)
        return max(cut_resolution, BUNDLE_OBJECTIVE_ROUNDING * magnitude)

    def _threshold(self) -> float:
        """τ at the iterate."""
        noise = self._generator.noise
        lagrangian_noise = float(np.linalg.norm(self._lagrangian_weights * noise))
        lagrangian_noise += self._resolution() / DECREASE_NOISE_FACTOR
        return self._context.termination_test.decrease_threshold(
            self._point.f, self._scaling.objective_scale, bool(noise.any()), lagrangian_noise
        )

    def _is_feasible(self) -> bool:
        """Whether the iterate satisfies the constraints, to their tolerance plus one noise level."""
        # The termination test multiplies the noise by this factor.
        noise = self._generator.noise[1:] / VIOLATION_NOISE_FACTOR
        tolerance = self._context.termination_test.feasibility_tolerance(self._merit.constraint_scale, noise)
        return all_true(self._point.c <= tolerance)

    def _make_iterate(self, planes: CuttingPlanes, plane_weights: Array) -> Iterate:
        """The iterate, whose gradient of function i is the mean of its planes k by plane_weights[k, i]."""
        sampler = self._sampler
        point = self._point
        weights = plane_weights + MIN_PLANE_WEIGHT
        scaled_jacobian = np.einsum("ki,kij->ij", weights / weights.sum(axis=0), planes.gradients)
        return Iterate(
            x=point.x,
            f=point.f,
            c=point.c,
            jacobian=scaled_jacobian / sampler.x_scale,
            jacobian_error=None,
            noise=self._context.problem.noise,
            noisy=bool(self._generator.noise.any()),
            outputs=point.outputs,
            x_scale=sampler.x_scale,
            wide_x_scale=sampler.x_scale,
        )

    def _multipliers(self, step: BundleStep) -> Array:
        """λ of a QP, including those of the linear constraints that its polyhedron enforces."""
        domain = self._sampler.domain
        multipliers = step.plane_multipliers.sum(axis=0)[1:]
        multipliers[domain.linear] += step.polyhedron_multipliers[2 * step.d.size :]
        return domain.merge_equality_multipliers(multipliers)
