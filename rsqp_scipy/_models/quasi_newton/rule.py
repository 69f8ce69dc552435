"""The default stopping rule of Algorithm 1, which the paper leaves open.

The iteration *pauses*, and takes no step, when the predicted reduction is small or when it makes no progress.
At a nearly feasible iterate, the second-order check then measures the curvature. That leads to success, to a
better point from which to go on, or to a stall. After a stall, and at an infeasible iterate, `Recovery` is
tried before the stage ends.

The predicted reduction is here |gᵀd| + Σ|λ_i·c_i|, for the QP's step d and multipliers λ. The *tolerance* is
the remaining decrease of f that `ftol` allows.
"""

import numpy as np

from ..._arrays import EPS, Array, all_true
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, Point
from ..._sqp.history import IterationHistory
from ..._sqp.merit import Merit
from ..._sqp.multipliers import constraint_weights
from ..._sqp.presets import Components
from ..._sqp.restoration import RESTORABLE_VIOLATION
from ..._sqp.scaling import AutomaticScaling
from ..._sqp.status import Criterion, ModelSwitch, NoStepReason, Stop, Termination
from ..._sqp.step import Step
from ..._termination.active_set import Candidate
from ..._termination.criteria import TerminationTest, stop_for_violation
from ..._termination.second_order_check import SecondOrderCheck
from .certify import certify_iterate
from .diagnostics import NONSMOOTH_STEPS_TO_SWITCH, Diagnostics
from .progress import Progress
from .recovery import Recovery

# The values of these constants were chosen by trial on the benchmarks.

# The first second-order check may begin at a predicted reduction of this many tolerances, since its own
# Newton step achieves the rest.
FIRST_CHECK_TOLERANCES = 200
# After each check that multiple is multiplied by this factor, and limited to 1.
CHECK_TOLERANCES_DECAY = 0.1
# The iteration pauses after this many steps in a row without progress.
MAX_STEPS_WITHOUT_PROGRESS = 8
# After more stalls than this, no more recovery is tried.
MAX_STALLS_WITH_RECOVERY = 20
# The limit on second-order checks in a row that neither end in success nor lower φ.
MAX_CHECKS_WITHOUT_PROGRESS = 3
# The accuracy ratio is (dᵀHd + predicted reduction)/(error of ∇Lᵀd). Under noise, a ratio below the first
# number switches to central differences, and one above the second switches back to forward differences.
CENTRAL_DIFFERENCE_RATIO, FORWARD_DIFFERENCE_RATIO = 3, 100
# A relaxed step makes no progress if it reduces the linearized violation by at most this times min(v, 1).
MIN_RELAXED_VIOLATION_REDUCTION = 1e-7
# A step that the line search shortens to a smaller α suggests an inaccurate gradient, a kink or a jump.
SHORTENED_STEP_ALPHA = 0.2
# Within the first so many steps, a curvature of f above so many times the objective scale replaces the scale.
CURVATURE_SCALING_STEPS, CURVATURE_TO_REPLACE_SCALE = 2, 100


class QuasiNewtonRule:
    """A `StoppingRule`. The loop calls `test` on each step, and then either `resolve` or `after_step`."""

    alpha = 1.0

    def __init__(
        self,
        termination_test: TerminationTest,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        diagnostics: Diagnostics,
        components: Components,
        first: Iterate,
        history: IterationHistory,
        bundle_may_follow: bool,
    ) -> None:
        """`bundle_may_follow` says whether the bundle method can take over if this stage finds a kink."""
        self._bundle_may_follow = bundle_may_follow
        self._termination_test, self._problem, self._derivatives, self._diagnostics = (
            termination_test,
            problem,
            derivatives,
            diagnostics,
        )
        scaling, self._hessian, self._subproblems, _, self._line_search = components
        assert isinstance(scaling, AutomaticScaling)
        self._scaling = scaling
        self._history, self._progress = history, Progress(first)
        self._recovery = Recovery(problem, derivatives, diagnostics, components, self._progress)
        self._initial_objective_scale = max(self._scaling.objective_scale, EPS)  # a divisor, so not near 0
        self._check_tolerances, self._checks_without_progress = float(FIRST_CHECK_TOLERANCES), 0
        # While the count of steps equals this, a small predicted reduction causes no further pause.
        self._check_deferred_at_step = -1
        self._last_refused: Iterate | None = None  # the last iterate at which a check found a better point
        self._pending_success: Stop | None = None  # returned once the loop has recorded its point
        if first.x is problem.start.x and self._raise_objective_scale(diagnostics.first_curvature):
            self._recovery.reset_hessian(first, None)

    def test(self, iterate: Iterate, step: Step) -> NoStepReason | Stop | None:
        """The end of the stage, or a reason to pause, or None if the line search is to try the step."""
        if self._pending_success is not None:
            return self._pending_success
        termination_test, derivatives, progress, scaling = (
            self._termination_test,
            self._derivatives,
            self._progress,
            self._scaling,
        )
        if (
            unbounded := termination_test.check_unbounded(
                iterate.f, scaling.x_scale, self._initial_objective_scale
            )
        ) and self._is_feasible(iterate):
            return unbounded
        # The predicted reduction, and how much of it the errors of the values and gradients could explain.
        abs_multipliers, noisy = np.abs(step.multipliers), iterate.noisy
        predicted, lagrangian_noise = (
            abs(step.directional_derivative) + float(abs_multipliers.dot(np.abs(iterate.c))),
            0.0,
        )
        if noisy:
            lagrangian_noise = iterate.noise.f + float(abs_multipliers.dot(iterate.noise.c))
        if self._problem.calls > termination_test.max_calls:
            return Stop(Termination.STALLED, predicted, 0.0)
        derivative_error = (
            0.0
            if iterate.jacobian_error is None
            else _directional_derivative_error(iterate.jacobian_error, abs_multipliers, step.d)
        )
        tolerance = termination_test.objective_tolerance(iterate.f, scaling.objective_scale, noisy)
        self._predicted_reduction, self._threshold = (
            predicted,
            tolerance + 3 * lagrangian_noise + derivative_error,
        )
        self._accuracy_ratio = (step.curvature + predicted) / (derivative_error + 1e-300)
        if noisy and derivatives.can_use_central and self._accuracy_ratio < CENTRAL_DIFFERENCE_RATIO:
            return NoStepReason.INACCURATE_GRADIENT
        predicts_little = predicted <= self._threshold + (self._check_tolerances - 1) * tolerance
        if (
            predicts_little
            and progress.n_steps != self._check_deferred_at_step
            and self._is_feasible(iterate, RESTORABLE_VIOLATION)
        ):
            return NoStepReason.SMALL_PREDICTED_REDUCTION
        # Once x has diverged, the steps are so long that the linearized violation always seems to fall.
        has_diverged = scaling.x_scale.max(initial=0.0) > termination_test.divergence_limit
        violation_is_stagnant = step.relaxation > 0 and (
            has_diverged or step.psi_v <= MIN_RELAXED_VIOLATION_REDUCTION * min(step.violation, 1.0)
        )
        if progress.steps_without_progress >= MAX_STEPS_WITHOUT_PROGRESS or (
            violation_is_stagnant and not self._is_feasible(iterate)
        ):
            return NoStepReason.NO_PROGRESS
        return None

    def after_step(self, old: Iterate, new: Iterate, step: Step, merit: Merit, alpha: float) -> Stop | None:
        """Take note of the accepted step α·d. The stage ends if it has revealed kinks or noise."""
        self._termination_test.record_iterate(new.x, new.f, new.x_scale)
        self._progress.record_step(new, step, merit, alpha)
        self._progress.update_least_violated(new, merit)
        self._raise_objective_scale(self._line_search.observed_curvature)
        if (
            new.noisy
            and self._accuracy_ratio > FORWARD_DIFFERENCE_RATIO
            and alpha > SHORTENED_STEP_ALPHA
            and not self._progress.steps_without_progress
        ):
            self._derivatives.use_central(False)
        self._diagnostics.inspect_step(old, new, alpha < SHORTENED_STEP_ALPHA)
        if (
            self._diagnostics.n_nonsmooth_steps >= NONSMOOTH_STEPS_TO_SWITCH
            and self._bundle_may_follow
            and not (self._derivatives.noisy or self._diagnostics.surrogate_start)
        ):
            return Stop(Termination.STALLED, np.inf, criterion=Criterion.KINK)
        return self._switch_to_surrogate()

    def resolve(self, iterate: Iterate, step: Step, merit: Merit, reason: NoStepReason) -> Iterate | Stop:
        """Handle a pause. Return the iterate from which to go on, or the end of the stage.

        It tries in turn a new estimate of the noise, the second-order check, and recovery.
        """
        derivatives, weights = (
            self._derivatives,
            constraint_weights(iterate, step, merit.penalty, self._scaling),
        )
        self._progress.record_pause(reason)
        if reason is NoStepReason.INACCURATE_GRADIENT:
            derivatives.use_central(True)
            return derivatives.differentiate(iterate, weights)
        is_stalled, check = (
            reason is not NoStepReason.SMALL_PREDICTED_REDUCTION,
            self._prepare_check(iterate, step),
        )
        if check and not (is_stalled or check.is_on_active_constraints):
            self._check_deferred_at_step = self._progress.n_steps
            return iterate
        may_recover = bool(iterate.x.size) and self._progress.n_stalls <= MAX_STALLS_WITH_RECOVERY
        # A second-order check that samples values would reveal noise, so it needs no separate probe for it.
        check_reveals_noise = (
            check
            and check.has_null_space
            and iterate.g.any()
            and not (derivatives.supplied_adapters or iterate.noisy)
        )
        if (is_stalled or not check_reveals_noise) and (may_recover or (is_stalled and not iterate.x.size)):
            if outcome := self._reestimate_noise(
                iterate, weights, thorough=is_stalled and bool(derivatives.supplied_adapters or not check)
            ):
                return outcome
            if self._problem.noise is not iterate.noise:
                check = self._prepare_check(iterate := derivatives.with_current_estimates(iterate), step)
        stall = Stop(Termination.STALLED, self._predicted_reduction, self._threshold)
        if check and not derivatives.uses_wrong_derivative:
            outcome = self._certify(check, iterate, merit, weights)
            if not (isinstance(outcome, Stop) and outcome.termination is Termination.STALLED):
                return outcome
            stall, self._check_deferred_at_step, self._checks_without_progress = (
                outcome,
                self._progress.n_steps,
                self._checks_without_progress + 1,
            )
        if (
            may_recover
            and self._checks_without_progress <= MAX_CHECKS_WITHOUT_PROGRESS
            and (outcome := self._recover(iterate, merit, weights, stall))
        ):
            return outcome
        return stall if self._is_feasible(iterate) else self._stop_at_infeasible_iterate(iterate, step)

    def _prepare_check(self, iterate: Iterate, step: Step) -> SecondOrderCheck | None:
        """The second-order check at the iterate, not yet carried out. None if it is far from feasible."""
        if not self._is_feasible(iterate, RESTORABLE_VIOLATION):
            return None
        gradient_confirmed = not self._diagnostics.values_contradict_gradient(iterate)
        candidate = Candidate(
            iterate,
            step.multipliers,
            step.active_bounds,
            self._hessian.inverse_factor,
            self._scaling.function_scales,
            gradient_confirmed,
        )
        return SecondOrderCheck(self._termination_test, self._problem, self._derivatives, candidate)

    def _certify(self, check: SecondOrderCheck, old: Iterate, merit: Merit, weights: Array) -> Iterate | Stop:
        """Carry out the second-order check and the termination test at the iterate `old`.

        After a success, return the final iterate, which the loop must still record. If the check finds a
        better point, return that, and adopt the measured curvature as H. Otherwise return a `Stop`.
        """
        stop, new = certify_iterate(
            self._termination_test, self._derivatives, check, old, self._scaling.function_scales[1:], weights
        )
        iteration_limit, self._check_tolerances = (
            self._history.check_iteration_limit(),
            min(self._check_tolerances * CHECK_TOLERANCES_DECAY, 1.0),
        )
        if new is None:
            assert stop is not None
            return stop
        if new is not old and iteration_limit is None:
            self._history.accept_step(Point(new.x, new.f, new.c, new.outputs), 1.0)
        if stop is not None:
            self._pending_success = stop
            return new
        if (
            check.saw_kink
            and self._bundle_may_follow
            and self._derivatives.differenced_adapters
            and not (old.noisy or iteration_limit)
        ):
            # Further checks would only move along the kink in very short steps.
            return Stop(Termination.STALLED, np.inf, check.threshold, Criterion.KINK)
        previous, self._last_refused = self._last_refused, old
        made_progress = previous is None or merit(old) < merit(previous) - check.threshold
        self._checks_without_progress = 0 if made_progress else self._checks_without_progress + 1
        if iteration_limit or self._checks_without_progress > MAX_CHECKS_WITHOUT_PROGRESS:
            return iteration_limit or Stop(Termination.STALLED, np.inf, check.threshold)
        self._termination_test.record_iterate(new.x, new.f, new.x_scale)
        self._progress.reset_references(new)
        self._scaling.update(old, new)
        self._hessian.set_inverse_factor(check.inverse_factor)
        return (
            check.gradient_was_inaccurate and self._recovery.use_more_accurate_derivatives(new, weights)
        ) or new

    def _recover(self, iterate: Iterate, merit: Merit, weights: Array, stall: Stop) -> Iterate | Stop | None:
        """Try each kind of recovery in turn, in place of ending with `stall`. None if none applies."""
        self._progress.record_pause(NoStepReason.NO_PROGRESS)
        if outcome := self._reestimate_noise(iterate, weights, thorough=True):
            return outcome
        if stall.criterion is Criterion.KINK:  # neither other derivatives nor another H would help
            return None
        if new := self._recovery.use_more_accurate_derivatives(
            iterate, weights
        ) or self._recovery.restart_hessian(iterate, weights, merit, self._threshold):
            return new
        return (
            None
            if self._is_feasible(iterate)
            else self._recovery.restart_from_other_point(iterate, weights, merit)
        )

    def _reestimate_noise(self, iterate: Iterate, weights: Array, thorough: bool) -> Iterate | Stop | None:
        """The iterate with new derivatives, or a switch to the surrogate model. None if nothing changed."""
        return self._recovery.reestimate_noise(iterate, weights, thorough) or self._switch_to_surrogate()

    def _stop_at_infeasible_iterate(self, iterate: Iterate, step: Step) -> Stop:
        """INFEASIBLE if the violation beyond its noise is stationary, and otherwise STALLED.

        It is never INFEASIBLE if the stage has had a feasible iterate, or if a wrong derivative is in use.
        """
        may_be_feasible = self._derivatives.uses_wrong_derivative or self._is_feasible(
            self._progress.least_violated
        )
        excess = step.violation - 2 * self._scaling.violation(iterate.noise.c)
        is_infeasible = not may_be_feasible and self._termination_test.is_locally_infeasible(
            excess, lambda radius: self._subproblems.solve_relaxation_lp(iterate, radius)[0]
        )
        tolerance = self._termination_test.feasibility_tolerance(
            self._scaling.function_scales[1:], iterate.noise.c
        )
        return stop_for_violation(
            Termination.INFEASIBLE if is_infeasible else Termination.STALLED, iterate.c, tolerance
        )

    def _is_feasible(self, iterate: Iterate, fraction: float | None = None) -> bool:
        """Whether each constraint holds to its tolerance, or to this fraction of its scale if looser."""
        fraction = fraction and max(fraction, self._termination_test.ctol)
        return all_true(
            iterate.c
            <= self._termination_test.feasibility_tolerance(
                self._scaling.function_scales[1:], iterate.noise.c, fraction
            )
        )

    def _switch_to_surrogate(self) -> Stop | None:
        """The end of this stage, if the diagnostics have called for the surrogate model."""
        return (start := self._diagnostics.surrogate_start) and Stop(
            ModelSwitch.NOISE_FOUND, restart_point=start
        )

    def _raise_objective_scale(self, curvature: float) -> bool:
        """Replace the objective scale by a far larger curvature from the first steps. True if it did.

        At a start near the solution, the gradient is too small to give a scale.
        """
        if (
            replaces_scale := self._progress.n_steps <= CURVATURE_SCALING_STEPS
            and CURVATURE_TO_REPLACE_SCALE * self._scaling.objective_scale < curvature < np.inf
        ):
            self._scaling.set_objective_scale(curvature)
        return replaces_scale


def _directional_derivative_error(jacobian_error: Array, abs_multipliers: Array, d: Array) -> float:
    """The error of ∇Lᵀd, estimated as √Σ_j (e_j·d_j)², where e = ε_g + |λ|ᵀε_J bounds the error of ∇L."""
    terms = (jacobian_error[0] + abs_multipliers.dot(jacobian_error[1:])) * d
    return float(terms.dot(terms)) ** 0.5
