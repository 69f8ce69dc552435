"""The default local model: Algorithm 1 with a quasi-Newton Hessian, on supplied derivatives or differences.

The predicted reduction is here |gᵀd| + Σ|λ_i·c_i|, for the QP's step d and multipliers λ. The *tolerance* is
the remaining decrease of f that `ftol` allows. The model is *stalled* if the line search has failed, if
several steps have made no progress, or if no step can reduce the violation.

When the predicted reduction is small or the model is stalled, the second-order check measures the curvature
at a nearly feasible iterate. That gives a certificate, or a better point from which to go on. After a refused
certificate the model tries each kind of `Recovery` before it fails.
"""

import numpy as np

from ..._arrays import EPS, TINY, Array, all_true
from ..._problem.points import Iterate, Point
from ..._sqp.feasibility import RESTORABLE_VIOLATION
from ..._sqp.line_search import AcceptedStep
from ..._sqp.multipliers import constraint_weights
from ..._sqp.presets import default_components
from ..._sqp.status import Criterion, Stop, Termination
from ..._sqp.step import Step
from ..._termination.active_set import Candidate
from ..._termination.criteria import Certificate, no_certificate, stop_for_violation
from ..._termination.second_order_check import SecondOrderCheck
from ..protocol import ModelFailure, ModelKind, Proposal, SolveContext, Symptom
from .certify import certify_iterate
from .line_search_model import LineSearchModel
from .noise_schedule import NoiseSchedule
from .progress import Progress
from .recovery import Recovery, Restart
from .variation import scaling_after_step, scaling_at

# The values of these constants were chosen by trial on the benchmarks.

# The first second-order check may begin at a predicted reduction of this many tolerances, since its own
# Newton step achieves the rest.
FIRST_CHECK_TOLERANCES = 200
# After each check that multiple is multiplied by this factor, and limited to 1.
CHECK_TOLERANCES_DECAY = 0.1
# The noise of the values can explain a predicted reduction of this many noise levels of the Lagrangian.
PREDICTED_REDUCTION_NOISE_FACTOR = 3
# The model is stalled after this many steps in a row without progress.
MAX_STEPS_WITHOUT_PROGRESS = 8
# It fails after more second-order checks in a row than this that neither end in success nor lower φ.
MAX_CHECKS_WITHOUT_PROGRESS = 3
# The accuracy ratio is (dᵀHd + predicted reduction)/(error of ∇Lᵀd). Under noise, forward differences give
# way to central ones below this ratio, ...
CENTRAL_DIFFERENCE_RATIO = 3
# ... and return above this one.
FORWARD_DIFFERENCE_RATIO = 100
# A relaxed step makes no progress if it reduces the linearized violation by at most this times min(v, 1).
MIN_RELAXED_VIOLATION_REDUCTION = 1e-7
# A step that the line search shortens to a smaller α suggests an inaccurate gradient, a kink or a jump.
SHORTENED_STEP_ALPHA = 0.2
# Within this many steps from the start, a curvature of f replaces the objective scale ...
CURVATURE_SCALING_STEPS = 2
# ... if it is above this multiple of it.
CURVATURE_TO_REPLACE_SCALE = 100


class QuasiNewtonLocalModel(LineSearchModel):
    """A `LocalModel` whose certificate comes from the second-order check."""

    def __init__(
        self,
        context: SolveContext,
        start: Point | Iterate,
        alternatives: frozenset[ModelKind],
        is_first: bool,
    ) -> None:
        """The model fails at a symptom of noise or of kinks only if `alternatives` has a model for it."""
        context.derivatives.use_conjugate(None)
        self._schedule = NoiseSchedule(context, alternatives)
        first = self._schedule.first_iterate(start, is_first)
        components = default_components(context.problem.domain, context.settings.parameters)
        super().__init__(context, first, scaling_at(first), components)
        self._bundle_is_available = ModelKind.BUNDLE in alternatives
        self._progress = Progress(first)
        self._recovery = Recovery(context, self._schedule, self._components, self._progress)
        self._initial_objective_scale = max(self._scaling.objective_scale, EPS)
        self._check_tolerances = float(FIRST_CHECK_TOLERANCES)
        self._line_search_failed = False
        # Set after a check that did not move x, so that a step is tried before the next one.
        self._must_step = False
        if is_first and self._adopt_curvature_as_scale(self._schedule.first_curvature):
            self._reset_hessian(None)

    def propose_step(self) -> Proposal[Step]:
        iterate = self._iterate
        step, merit = self._solve_subproblems(iterate)
        unbounded = self._context.termination_test.check_unbounded(
            iterate.f, self._scaling.x_scale, self._initial_objective_scale
        )
        if unbounded is not None and self._is_feasible(iterate):
            raise ModelFailure(Symptom.DIVERGENCE, unbounded, iterate)
        resolution = self._tolerance(iterate)
        if iterate.noisy:
            lagrangian_noise = iterate.noise.f + float(np.abs(step.multipliers).dot(iterate.noise.c))
            resolution += PREDICTED_REDUCTION_NOISE_FACTOR * lagrangian_noise
        return Proposal(iterate, step, step.multipliers, merit, resolution, iterate.f - step.psi_o)

    def improve(self, proposal: Proposal[Step]) -> bool:
        """Change to central differences if the error of forward ones could explain the step."""
        derivatives = self._context.derivatives
        if not (proposal.iterate.noisy and derivatives.can_use_central):
            return False
        if not _accuracy_ratio(proposal) < CENTRAL_DIFFERENCE_RATIO:
            return False
        self._progress.restart_step_count()
        derivatives.use_central(True)
        self._iterate = derivatives.differentiate(proposal.iterate, self._weights(proposal))
        return True

    def predicts_no_decrease(self, proposal: Proposal[Step]) -> bool:
        return self._predicts_little(proposal) or self._is_stalled(proposal)

    def certify(self, proposal: Proposal[Step]) -> Certificate | None:
        """Bring the noise estimate up to date, and carry out the second-order check if it is possible."""
        derivatives = self._context.derivatives
        iterate = proposal.iterate
        is_stalled = self._line_search_failed or not self._predicts_little(proposal)
        self._line_search_failed = False
        self._progress.restart_step_count()
        check = self._prepare_check(iterate, proposal.step)
        if check is not None and not (is_stalled or check.is_on_active_constraints):
            self._must_step = True  # the step onto the active constraints would still move the minimum
            return None

        if is_stalled or self._needs_noise_test(iterate, check):
            thorough = is_stalled and (check is None or bool(derivatives.supplied_adapters))
            if self._reestimate_noise(proposal, thorough):
                return None
            noise = self._context.problem.noise
            if not np.array_equal(np.append(noise.f, noise.c), np.append(iterate.noise.f, iterate.noise.c)):
                iterate = self._iterate = derivatives.with_current_estimates(iterate)
                check = self._prepare_check(iterate, proposal.step)

        if check is None or derivatives.uses_wrong_derivative:
            return no_certificate(iterate, self._scaling.objective_scale, self._scaling.variation[1:])
        return self._run_check(check, iterate, proposal)

    def recover(self, proposal: Proposal[Step], certificate: Certificate, refusal: Stop) -> None:
        """Try each kind of recovery in turn, and fail if none applies."""
        iterate = self._iterate
        saw_kink = certificate.suspects_kink
        self._must_step = True
        if self._is_feasible(iterate, RESTORABLE_VIOLATION):
            self._progress.count_refusal()
        if iterate.x.size > 0 and self._progress.checks_without_progress <= MAX_CHECKS_WITHOUT_PROGRESS:
            if self._reestimate_noise(proposal, thorough=True):
                return
            # At a kink, neither other derivatives nor another H would help.
            if not saw_kink and self._go_on_from(self._restart(proposal), self._weights(proposal)):
                return
        # Beside a kink or a jump, the linearized constraints say nothing about infeasibility.
        stop = (
            refusal if saw_kink or self._is_feasible(iterate) else self._stop_at_infeasible_iterate(iterate)
        )
        raise ModelFailure(Symptom.KINK if saw_kink else Symptom.NO_PROGRESS, stop, iterate)

    def update(self, proposal: Proposal[Step], trial: AcceptedStep | None) -> None:
        if trial is None:
            self._line_search_failed = True
            return
        self._move(proposal, trial)
        old = proposal.iterate
        new = self._iterate
        self._must_step = False
        self._context.termination_test.record_iterate(new.x, new.f, new.x_scale)
        self._progress.record_step(new, proposal.step, proposal.merit, trial.alpha)
        self._progress.update_least_violated(new, proposal.merit)
        self._adopt_curvature_as_scale(self._components.line_search.observed_curvature)

        was_shortened = trial.alpha < SHORTENED_STEP_ALPHA
        was_good_step = not was_shortened and self._progress.steps_without_progress == 0
        if new.noisy and was_good_step and _accuracy_ratio(proposal) > FORWARD_DIFFERENCE_RATIO:
            self._context.derivatives.use_central(False)
        self._schedule.inspect_step(old, new, trial.rejected if was_shortened else None)
        self._scaling = scaling_after_step(self._scaling, old, new)

    def describe_stall(self) -> ModelFailure:
        """If no iterate was feasible, the least violated one tells whether the problem is infeasible."""
        best = self._progress.least_violated
        if self._is_feasible(best):
            return super().describe_stall()
        return ModelFailure(Symptom.NO_PROGRESS, self._stop_at_infeasible_iterate(best), best)

    def finish(self, certificate: Certificate | None) -> None:
        """Record the certified point, with the multipliers of the QP there."""
        if certificate is None:
            return
        history = self._context.history
        point = certificate.point
        if not np.array_equal(point.x, self._iterate.x):
            history.accept_step(point, 1.0)
        step, merit = self._solve_subproblems(point)
        history.record(point, step.multipliers, merit)

    def _needs_noise_test(self, iterate: Iterate, check: SecondOrderCheck | None) -> bool:
        """A second-order check that samples values would reveal noise, and so needs no separate probe."""
        samples_values = not (self._context.derivatives.supplied_adapters or iterate.noisy)
        reveals_noise = check is not None and check.has_null_space and samples_values and iterate.g.any()
        return iterate.x.size > 0 and not reveals_noise

    def _predicts_little(self, proposal: Proposal[Step]) -> bool:
        """Whether the errors and the tolerance explain the predicted reduction, near feasibility."""
        if self._must_step:
            return False
        iterate = proposal.iterate
        threshold = proposal.resolution + _directional_derivative_error(proposal)
        threshold += (self._check_tolerances - 1) * self._tolerance(iterate)
        return _predicted_reduction(proposal) <= threshold and self._is_feasible(
            iterate, RESTORABLE_VIOLATION
        )

    def _is_stalled(self, proposal: Proposal[Step]) -> bool:
        if self._line_search_failed or self._progress.steps_without_progress >= MAX_STEPS_WITHOUT_PROGRESS:
            return True
        step = proposal.step
        if not step.relaxation > 0 or self._is_feasible(proposal.iterate):
            return False
        # Once x has diverged, the steps are so long that the linearized violation always seems to fall.
        has_diverged = (
            self._scaling.x_scale.max(initial=0.0) > self._context.termination_test.divergence_limit
        )
        return has_diverged or step.psi_v <= MIN_RELAXED_VIOLATION_REDUCTION * min(step.violation, 1.0)

    def _prepare_check(self, iterate: Iterate, step: Step) -> SecondOrderCheck | None:
        """The second-order check at the iterate, not yet carried out. None if it is far from feasible."""
        if not self._is_feasible(iterate, RESTORABLE_VIOLATION):
            return None
        context = self._context
        candidate = Candidate(
            iterate=iterate,
            multipliers=step.multipliers,
            bound_multipliers=step.bound_multipliers,
            inverse_factor=self._components.hessian.inverse_factor,
            function_scales=self._scaling.variation,
            gradient_confirmed=not self._schedule.values_contradict_gradient(iterate),
        )
        return SecondOrderCheck(context.termination_test, context.problem, context.derivatives, candidate)

    def _run_check(
        self, check: SecondOrderCheck, old: Iterate, proposal: Proposal[Step]
    ) -> Certificate | None:
        """The check's certificate, or None after a move to a better point, with the measured curvature."""
        context = self._context
        weights = self._weights(proposal)
        found = certify_iterate(context.derivatives, check, old, self._scaling.variation[1:], weights)
        self._check_tolerances = min(self._check_tolerances * CHECK_TOLERANCES_DECAY, 1.0)
        # The termination test reads only the noise estimate, so noise that the check saw must enter that.
        if check.found_unexpected_noise and self._reestimate_noise(proposal, thorough=True):
            return None
        if isinstance(found, Certificate):
            return found

        context.history.accept_step(found, 1.0)
        stall = Stop(Termination.STALLED, measured=np.inf, threshold=check.threshold)
        if (
            check.saw_kink
            and self._bundle_is_available
            and context.derivatives.differenced_adapters
            and not old.noisy
        ):
            # Further checks would only move along the kink in very short steps.
            raise ModelFailure(Symptom.KINK, stall._replace(criterion=Criterion.KINK), found)
        self._progress.record_check(old, found, proposal.merit, check.threshold)
        if self._progress.checks_without_progress > MAX_CHECKS_WITHOUT_PROGRESS:
            raise ModelFailure(Symptom.NO_PROGRESS, stall, found)
        context.termination_test.record_iterate(found.x, found.f, found.x_scale)
        self._scaling = scaling_after_step(self._scaling, old, found)
        self._components.hessian.set_inverse_factor(check.inverse_factor)
        self._iterate = found
        if check.gradient_was_inaccurate:
            self._go_on_from(self._recovery.use_more_accurate_derivatives(found, weights), weights)
        return None

    def _restart(self, proposal: Proposal[Step]) -> Restart | None:
        """More accurate derivatives, or else a new H, or else another point if the iterate is infeasible."""
        iterate = self._iterate
        weights = self._weights(proposal)
        recovery = self._recovery
        restart = recovery.use_more_accurate_derivatives(iterate, weights)
        if restart is None:
            threshold = proposal.resolution + _directional_derivative_error(proposal)
            restart = recovery.restart_hessian(iterate, proposal.merit, threshold)
        if restart is None and not self._is_feasible(iterate):
            restart = recovery.restart_from_other_point(iterate, weights, proposal.merit)
        return restart

    def _go_on_from(self, restart: Restart | None, weights: Array) -> bool:
        """Adopt the result of a recovery, and return whether there was one."""
        if restart is None:
            return False
        self._iterate = restart.iterate
        if restart.resets_scaling:
            self._scaling = scaling_at(restart.iterate)
        if restart.resets_hessian:
            self._reset_hessian(weights)
        return True

    def _reset_hessian(self, weights: Array | None) -> None:
        """Start Δ and H anew, with any diagonal of H that central differences have measured."""
        diagonal = self._context.derivatives.hessian_diagonal(weights)
        self._components.hessian.reset(self._iterate, self._scaling, diagonal)
        self._components.subproblems.reset_delta()

    def _reestimate_noise(self, proposal: Proposal[Step], thorough: bool) -> bool:
        """Test the noise levels and the supplied derivatives. Return whether the iterate has changed."""
        weights = self._weights(proposal)
        return self._go_on_from(self._recovery.reestimate_noise(self._iterate, weights, thorough), weights)

    def _stop_at_infeasible_iterate(self, iterate: Iterate) -> Stop:
        """INFEASIBLE if the violation is significant and stationary, and otherwise STALLED.

        It is never INFEASIBLE after a feasible iterate, or if a wrong derivative is in use.
        """
        termination_test = self._context.termination_test
        may_be_feasible = self._context.derivatives.uses_wrong_derivative or self._is_feasible(
            self._progress.least_violated
        )
        excess = self._scaling.violation(iterate.c) - 2 * self._scaling.violation(iterate.noise.c)
        model = self._quadratic_model(iterate)
        is_infeasible = not may_be_feasible and termination_test.is_locally_infeasible(
            excess, lambda radius: self._components.subproblems.solve_relaxation_lp(model, radius)[0]
        )
        tolerance = termination_test.feasibility_tolerance(self._scaling.variation[1:], iterate.noise.c)
        return stop_for_violation(
            Termination.INFEASIBLE if is_infeasible else Termination.STALLED, iterate.c, tolerance
        )

    def _is_feasible(self, iterate: Iterate, min_ctol: float = 0.0) -> bool:
        """Whether each constraint holds to its tolerance, or to this fraction of its scale if larger."""
        termination_test = self._context.termination_test
        ctol = max(min_ctol, termination_test.ctol)
        tolerance = termination_test.feasibility_tolerance(self._scaling.variation[1:], iterate.noise.c, ctol)
        return all_true(iterate.c <= tolerance)

    def _tolerance(self, iterate: Iterate) -> float:
        return self._context.termination_test.objective_tolerance(
            iterate.f, self._scaling.objective_scale, iterate.noisy
        )

    def _weights(self, proposal: Proposal[Step]) -> Array:
        """How much the accuracy of each constraint's gradient matters."""
        return constraint_weights(proposal.iterate, proposal.step, proposal.merit.penalty, self._scaling)

    def _adopt_curvature_as_scale(self, curvature: float) -> bool:
        """Replace the objective scale by a far larger curvature from the first steps. Return whether it did.

        At a start near the solution, the gradient is too small to give a scale.
        """
        is_early = self._progress.n_steps <= CURVATURE_SCALING_STEPS
        if not (is_early and CURVATURE_TO_REPLACE_SCALE * self._scaling.objective_scale < curvature < np.inf):
            return False
        self._scaling = self._scaling.with_objective_variation(curvature)
        return True


def _predicted_reduction(proposal: Proposal[Step]) -> float:
    """|gᵀd| + Σ|λ_i·c_i|."""
    step = proposal.step
    return abs(step.directional_derivative) + float(np.abs(step.multipliers).dot(np.abs(proposal.iterate.c)))


def _directional_derivative_error(proposal: Proposal[Step]) -> float:
    """The error of ∇Lᵀd, estimated as √Σ_j (e_j·d_j)², where e = ε_g + |λ|ᵀε_J bounds the error of ∇L."""
    error = proposal.iterate.jacobian_error
    if error is None:
        return 0.0
    terms = (error[0] + np.abs(proposal.step.multipliers).dot(error[1:])) * proposal.step.d
    return float(terms.dot(terms)) ** 0.5


def _accuracy_ratio(proposal: Proposal[Step]) -> float:
    """(dᵀHd + predicted reduction)/(error of ∇Lᵀd)."""
    return (proposal.step.curvature + _predicted_reduction(proposal)) / (
        _directional_derivative_error(proposal) + TINY
    )
