"""The stopping rule for the surrogate model: when to try a step, to add sample points, or to terminate.

The certificate usually comes from the posterior of the regression. Along each feasible direction (the null
space of the active constraints, and inward from each of them), `bound_decrease` bounds how much the
Lagrangian L may still fall before it is known to increase. Where that bound is too large, sample points are
added. If the iteration makes no progress, the second-order check decides from function values instead.

ε_R is the noise level of a change of the merit function, including the tolerance (see `Prediction`). The
*tolerance* is the remaining decrease of f that `ftol` allows. The noise *dominates* if ε_R is more than a
small fraction of the objective scale. Finite differences then fail, so this stage persists for longer.
"""

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._noise.estimator import LEVEL_AGREEMENT_FACTOR
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import DECREASE_NOISE_FACTOR, TerminationTest
from .builder import SurrogateBuilder
from .certify import Certifier
from .decrease_bound import bound_decrease, feasible_directions, function_weights
from .design import along_uncertain_directions, around_iterate, around_step, random_steps, validation_step
from .initial_model import model_with_journal_points, update_variable_scales
from .model import SurrogateModel
from .noise_schedule import NoiseSchedule
from .restart import RestartPolicy
from .restoration import is_restorable
from .subproblem import SurrogateStep
from .trust_region import Prediction, SurrogateComponents

# The values of the constants in this module were chosen by trial on the benchmarks.

# For a certificate, in noise levels of L: the largest bound on the decrease along one direction, and the
# largest change of L that the model may still predict for its step.
MAX_DECREASE_PER_DIRECTION, MAX_FINAL_STEP_DECREASE = 1.25, 0.1
# The limit on the steps within the noise that are taken to get that predicted change down.
MAX_FINAL_STEPS = 4
# They also go on while the predicted change of f is above ε_R divided by this.
FINAL_STEP_NOISE_DIVISOR = 4
# The posterior allows for this much curvature, relative to the gradient, however linear the data look.
POSTERIOR_CURVATURE_ALLOWANCE = 1.0

# The numbers of poor steps in a row after which the noise is measured by replicates, and on a line.
POOR_STEPS_BEFORE_MEASUREMENT = 3, 6
# Below the first radius, two poor steps call for both measurements. Below the second, the stage stalls.
SUSPECTED_KINK_RADIUS, MIN_SURROGATE_RADIUS = 3e-3, 1e-10
# Noise does not explain the failure of a step whose predicted reduction is above this multiple of ε_R.
UNEXPLAINED_FAILURE_FACTOR = 5
# A step shorter than this fraction of the radius says little about the gradient.
MIN_INFORMATIVE_STEP = 0.05

# A step makes progress if its actual reduction is above this multiple of ε_R.
SURROGATE_PROGRESS_FACTOR = 2
# The second-order check is due after POINTS_BEFORE_CHECK·(n + 1 + CHECK_DIMENSION_OFFSET) points without
# progress, and again after each further such number.
POINTS_BEFORE_CHECK, CHECK_DIMENSION_OFFSET = 3, 3
# The stage stalls after more attempts at a certificate than this without progress.
MAX_CERTIFICATION_ATTEMPTS = 2
# At an infeasible iterate, it stalls after INFEASIBLE_STEPS_PER_DIMENSION·(n + 1) + EXTRA_INFEASIBLE_STEPS
# steps without progress.
INFEASIBLE_STEPS_PER_DIMENSION, EXTRA_INFEASIBLE_STEPS = 8, 10
# It also stalls, so that differences are tried, after SURROGATE_TRIAL_LIMIT trial points in all, clipped to
# this range of multiples of n + 1. The time for a model grows as n³, and its advantage does not.
SURROGATE_TRIALS_PER_DIMENSION = 20, 40
SURROGATE_TRIAL_LIMIT = 600
# Towards that limit, a batch counts as at most this many points.
MAX_COUNTED_BATCH = 3
# A batch that averages the noise has at least the number of such points so far, divided by this. Each model
# is more expensive to fit than the last.
AVERAGING_BATCH_DIVISOR = 8

# The noise dominates if ε_R is above this fraction of the objective scale.
DOMINANT_NOISE_FRACTION = 0.02
# These then replace SURROGATE_PROGRESS_FACTOR and POINTS_BEFORE_CHECK.
DOMINANT_NOISE_PROGRESS_FACTOR, DOMINANT_NOISE_POINTS_BEFORE_CHECK = 4, 5
# The limit on trial points is then multiplied by this.
DOMINANT_NOISE_TRIAL_FACTOR = 4
# The bound on the decrease then aims at the first fraction of the decrease of f since x0, but at no less than
# the second fraction of the noise level of L.
TARGET_FRACTION_OF_DECREASE, MIN_TARGET_FRACTION_OF_NOISE = 0.01, 0.3
# That aim is dropped after this multiple of n + 1 + CHECK_DIMENSION_OFFSET averaging points.
TIGHTER_TARGET_POINTS = 3


class SurrogateRule:
    """The loop calls `tolerance` and `improve` on each model, and `batch` and `stepped` for a trial step."""

    def __init__(
        self,
        termination_test: TerminationTest,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        builder: SurrogateBuilder,
        components: SurrogateComponents,
        first: SurrogateModel,
        batch_size: int,
    ) -> None:
        self._termination_test, self._problem, self._builder, self._batch_size = (
            termination_test,
            problem,
            builder,
            batch_size,
        )
        self._scaling, self._trust_region = components.scaling, components.trust_region
        self._noise_schedule, self._restart_policy = (
            NoiseSchedule(problem, builder),
            RestartPolicy(problem, builder, components.trust_region, first),
        )
        self._certifier = Certifier(termination_test, problem, derivatives, builder, components.scaling)
        self._n_plus_1, self._n_steps = first.coordinates.x.size + 1, 0
        # Since the last progress: the trial steps, the points that average the noise along feasible
        # directions, the final steps within the noise, and the attempts at a certificate.
        self._n_idle_steps = self._n_averaging_points = self._n_final_steps = self._n_attempts = 0
        self._just_sampled = False  # whether the last evaluations were made only to improve the model
        self._start_is_unexplored = first.coordinates.x is problem.start.x  # until a step makes progress
        self._objective_scale = self._tolerance = 0.0
        self.step: SurrogateStep | None = None  # the latest

    def tolerance(self, model: SurrogateModel) -> float:
        """The tolerance at this model. It is stored, with the objective scale, for the call of `improve`."""
        self._objective_scale = max(self._scaling.objective_scale, model.objective_curvature)
        self._termination_test.record_iterate(model.coordinates.x, model.iterate.f, model.coordinates.x_scale)
        self._tolerance = self._termination_test.objective_tolerance(
            model.value[0], self._objective_scale, bool(model.noisy.any())
        )
        return self._tolerance

    def improve(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction
    ) -> SurrogateModel | Stop | None:
        """The end of the stage, or a better model from which to go on. None if the step is to be tried."""
        self.step, builder, trust_region = step, self._builder, self._trust_region
        update_variable_scales(self._problem, model)
        if not step.relaxation:  # the multipliers of a relaxed step do not say how much the noise matters
            builder.set_noise_dominates(
                bool(
                    prediction.epsilon_r > DOMINANT_NOISE_FRACTION * self._objective_scale
                    and model.noisy.any()
                )
            )
        if outcome := (
            model_with_journal_points(self._problem, builder, model)
            or self._restart_policy.restart_if_due(model, prediction)
            or self._stop_if_stalled(model, step, prediction)
        ):
            return outcome
        points_before_check = (
            (DOMINANT_NOISE_POINTS_BEFORE_CHECK if builder.noise_dominates else POINTS_BEFORE_CHECK)
            * (self._n_plus_1 + CHECK_DIMENSION_OFFSET)
            * (self._n_attempts + 1)
        )
        check_is_due = (
            self._n_idle_steps + self._n_averaging_points > points_before_check
            and prediction.feasible
            and not step.relaxation
        )
        if new_model := self._measure_noise(model, step, prediction, check_is_due):
            return new_model
        # Steps that fail at so small a radius, by more than the noise explains, suggest a kink.
        failure_is_unexplained = (
            self._fails_at_small_radius
            and prediction.predicted_reduction > UNEXPLAINED_FAILURE_FACTOR * prediction.epsilon_r
        )
        if (
            failure_is_unexplained
            and self._problem.noise_estimator.is_piecewise_smooth
            and model.hidden_constraint is None
        ):
            return Stop(
                Termination.STALLED, prediction.predicted_reduction, prediction.epsilon_r, Criterion.KINK
            )
        if check_is_due:
            return self._certify_by_second_order_check(model, step)
        if prediction.within_noise and model.regression.dof > 1:
            return self._certify_at_noise_floor(model, step, prediction)
        if (
            trust_region.n_poor_steps
            or step.relative_length < MIN_INFORMATIVE_STEP
            or prediction.within_noise
        ) and not self._just_sampled:
            S = around_iterate(
                model,
                step,
                self._scaling,
                trust_region.radius,
                prediction.predicted_reduction,
                self._batch_size,
            )
            return self._add_sample_points(model, S) if len(S) else None
        return None

    def batch(self, model: SurrogateModel, step: SurrogateStep) -> Array:
        """The scaled steps to evaluate, one in each row: the trial step, and others that fill its batch."""
        if self._batch_size == 1:
            return step.s[None]
        return around_step(
            model, step, self._scaling, MIN_INFORMATIVE_STEP * self._trust_region.radius, self._batch_size
        )

    def stepped(self, step: SurrogateStep, prediction: Prediction, actual_reduction: float) -> None:
        """Take note of a trial step. Its actual reduction is −inf if it was rejected."""
        self._restart_policy.after_step(step)
        self._just_sampled, self._n_steps, self._n_idle_steps = (
            False,
            self._n_steps + 1,
            self._n_idle_steps + 1,
        )
        if (
            actual_reduction
            > (DOMINANT_NOISE_PROGRESS_FACTOR if self._builder.noise_dominates else SURROGATE_PROGRESS_FACTOR)
            * prediction.epsilon_r
            and not prediction.blocked
        ):
            self._record_progress()

    def _record_progress(self) -> None:
        self._n_idle_steps = self._n_averaging_points = self._n_final_steps = self._n_attempts = 0
        self._start_is_unexplored = False
        self._builder.reset_window()

    def _stop_if_stalled(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction
    ) -> Stop | None:
        """A stall if the stage has passed a limit, x may be diverging, or the prediction is not finite."""
        predicted, epsilon_r, trust_region = (
            prediction.predicted_reduction,
            prediction.epsilon_r,
            self._trust_region,
        )
        max_trials = min(
            max(SURROGATE_TRIAL_LIMIT, SURROGATE_TRIALS_PER_DIMENSION[0] * self._n_plus_1),
            SURROGATE_TRIALS_PER_DIMENSION[1] * self._n_plus_1,
        )
        # At a feasible iterate, the limit on attempts at a certificate takes the place of that on idle steps.
        is_infeasible = step.relaxation or not prediction.feasible
        stalled = (
            self._n_steps * min(self._batch_size, MAX_COUNTED_BATCH)
            > max_trials * (DOMINANT_NOISE_TRIAL_FACTOR if self._builder.noise_dominates else 1)
            or (
                is_infeasible
                and self._n_idle_steps
                > INFEASIBLE_STEPS_PER_DIMENSION * self._n_plus_1 + EXTRA_INFEASIBLE_STEPS
            )
            or self._n_attempts > MAX_CERTIFICATION_ATTEMPTS
            or self._problem.calls > self._termination_test.max_calls
            or trust_region.radius < MIN_SURROGATE_RADIUS
            or self._termination_test.may_be_diverging(model.coordinates.x)
            or not np.isfinite(predicted + epsilon_r + step.multipliers.sum())
        )
        return Stop(Termination.STALLED, abs(predicted), epsilon_r) if stalled else None

    @property
    def _fails_at_small_radius(self) -> bool:
        return self._trust_region.n_poor_steps > 1 and self._trust_region.radius < SUSPECTED_KINK_RADIUS

    def _measure_noise(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction, check_is_due: bool
    ) -> SurrogateModel | None:
        """Measure the noise if due, after poor steps or before a certificate. The new model, or None."""
        # 1 calls for replicates, and 2 for a line as well.
        failure_level = (
            2
            if self._fails_at_small_radius
            else sum(self._trust_region.n_poor_steps >= count for count in POOR_STEPS_BEFORE_MEASUREMENT)
        )
        if not (failure_level or check_is_due or prediction.within_noise):
            return None
        weights = function_weights(model, step, self._scaling)
        new_model = self._noise_schedule.measure(
            model, weights, 0.0 if check_is_due else self._tolerance, failure_level
        )
        if new_model and weights @ new_model.noise > LEVEL_AGREEMENT_FACTOR * (
            weights @ model.noise + self._tolerance
        ):
            self._trust_region.restart()  # the steps that shrank it failed only because of the noise
        return new_model

    def _certify_at_noise_floor(
        self, model: SurrogateModel, step: SurrogateStep, prediction: Prediction
    ) -> SurrogateModel | Stop | None:
        """Take the next action towards a certificate, when the predicted reduction is below ε_R.

        First sample until the posterior bounds the decrease of L along each feasible direction. Then take a
        few more steps, until the model predicts almost no change. Then apply the termination test.
        """
        # x0 may be a saddle point, or a point where kinks meet, which those directions would not show.
        if self._start_is_unexplored:
            self._start_is_unexplored = False
            return self._add_sample_points(model, random_steps(model, self._problem.rng))
        weights, directions = (
            function_weights(model, step, self._scaling),
            feasible_directions(model, step, self._scaling),
        )
        posterior = model.posterior(weights, POSTERIOR_CURVATURE_ALLOWANCE)
        # Only noise that a measurement has confirmed may raise the threshold of the termination test.
        lagrangian_noise = float(np.linalg.norm(weights * model.noise * model.noisy))
        resolution = lagrangian_noise + self._tolerance / DECREASE_NOISE_FACTOR
        target = self._target_decrease(model, resolution)
        bound = bound_decrease(
            model, step, directions, posterior, resolution, MAX_DECREASE_PER_DIRECTION * target
        )
        decrease = model.value - step.value
        step_decrease = abs(decrease[0] + step.multipliers.dot(decrease[1:]))
        if not np.isfinite(bound.total):
            return Stop(Termination.STALLED, bound.total, DECREASE_NOISE_FACTOR * resolution)
        if (
            max_or_zero(bound.decrease) > MAX_DECREASE_PER_DIRECTION * target
            or bound.total > DECREASE_NOISE_FACTOR * target
        ):
            if (
                self._just_sampled
                and self._builder.noise_dominates
                and step_decrease > MAX_FINAL_STEP_DECREASE * resolution
            ):
                return None
            count = max(self._batch_size, self._n_averaging_points // AVERAGING_BATCH_DIVISOR)
            S = along_uncertain_directions(
                bound, posterior, MAX_DECREASE_PER_DIRECTION * target, count, self._problem.rng
            )
            self._n_averaging_points += len(S)
            self._builder.widen_window(len(S))
            self._trust_region.allow_widening()
            return self._add_sample_points(model, S)
        # Without such points the gradient at x may be only extrapolated, so a validation point tests it.
        if not self._n_averaging_points and len(directions.null_space):
            self._n_averaging_points += 1
            return self._add_sample_points(
                model, validation_step(model, directions, resolution, self._problem.rng)
            )
        step_is_negligible = (
            step_decrease <= MAX_FINAL_STEP_DECREASE * resolution
            and abs(decrease[0]) <= prediction.epsilon_r / FINAL_STEP_NOISE_DIVISOR
        )
        if (
            not (step_is_negligible and is_restorable(model, self._scaling))
            and self._n_final_steps < MAX_FINAL_STEPS
        ):
            self._n_final_steps += 1
            return None
        if not model.noisy.any():  # the posterior then reflects only the prior, so sampled values are better
            return self._certify_by_second_order_check(model, step)
        stop = self._certifier.by_posterior(
            model, step, max(step_decrease, bound.total), lagrangian_noise, self._objective_scale
        )
        # If the test fails, more points may yet correct the multipliers, and more steps remove a violation.
        self._n_attempts, self._n_final_steps = self._n_attempts + 1, 0
        return (
            stop
            if stop.success or self._n_attempts > MAX_CERTIFICATION_ATTEMPTS
            else self._add_sample_points(self._builder.model, random_steps(model, self._problem.rng))
        )

    def _target_decrease(self, model: SurrogateModel, resolution: float) -> float:
        """The unit of the limits on the decrease bound.

        It is usually `resolution`, the noise level of L plus a part of the tolerance. Dominant noise is a
        large part of the whole decrease of f, so a few more points then aim at a lower value.
        """
        if not self._builder.noise_has_dominated or self._n_averaging_points >= TIGHTER_TARGET_POINTS * (
            self._n_plus_1 + CHECK_DIMENSION_OFFSET
        ):
            return resolution
        return min(
            max(
                TARGET_FRACTION_OF_DECREASE * abs(self._problem.start.f - model.value[0]),
                MIN_TARGET_FRACTION_OF_NOISE * resolution,
            ),
            resolution,
        )

    def _certify_by_second_order_check(
        self, model: SurrogateModel, step: SurrogateStep
    ) -> SurrogateModel | Stop:
        """The end of the stage, or the model from which to go on. The check counts as several trial steps."""
        self._n_attempts, self._n_steps = (
            self._n_attempts + 1,
            self._n_steps + POINTS_BEFORE_CHECK * self._n_plus_1,
        )
        if isinstance(
            outcome := self._certifier.by_second_order_check(model, step, self._objective_scale), Stop
        ):
            return outcome
        model, has_restart_point = outcome
        if has_restart_point:
            self._record_progress()
            self._trust_region.restart()
        return model

    def _add_sample_points(self, model: SurrogateModel, S: Array) -> SurrogateModel:
        """Evaluate at the scaled steps in the rows of S, and fit a new model at the same iterate."""
        self._just_sampled = True
        self._builder.evaluate_steps(model, S)
        return self._builder.model_after_step(model, None, self._trust_region.radius)
