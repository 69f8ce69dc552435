"""The surrogate model as a `LocalModel`: Algorithm 1 with a trust region in place of the line search.

Each step costs one evaluation, or one batch of evaluations, after which the model is fitted again.

The certificate usually comes from the posterior of the regression. Along each feasible direction (the null
space of the active constraints, and inward from each of them), `bound_decrease` bounds how much the
Lagrangian L may still fall before it is known to increase. Where that bound is too large, sample points are
added. If the steps make no progress, the second-order check decides from function values instead.

ε_R is the noise level of a change of the merit function, including the tolerance (see `Prediction`). The
*tolerance* is the remaining decrease of f that `ftol` allows. The noise *dominates* if ε_R is more than a
small fraction of the objective scale. Finite differences then fail, so this model persists for longer.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._arrays import Array, max_or_zero
from ..._evaluation.evaluator import OutOfTime
from ..._noise.estimate import LEVEL_AGREEMENT_FACTOR
from ..._problem.points import Iterate, Point
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._sqp.trust_region import BOUNDARY_STEP_FRACTION, MIN_RADIUS, TrustRegion, is_acceptable
from ..._termination.criteria import DECREASE_NOISE_FACTOR, Certificate
from ..protocol import ModelFailure, Proposal, SolveContext, Symptom
from .best_sample import model_at_best_point
from .builder import SurrogateBuilder
from .certify import Certifier
from .decrease_bound import (
    DecreaseBound,
    FeasibleDirections,
    bound_decrease,
    feasible_directions,
    function_weights,
)
from .design import along_uncertain_directions, around_iterate, around_step, random_steps, validation_step
from .initial_model import initial_model, model_with_journal_points, update_variable_scales
from .model import SurrogateModel
from .noise_schedule import NoiseSchedule
from .posterior import Posterior
from .prediction import Prediction, predict, surrogate_penalty_rule
from .restart import INITIAL_RADIUS, RestartPolicy
from .restoration import is_restorable
from .subproblem import SurrogateStep, SurrogateSubproblem
from .variation import lagged_scaling, model_scaling

# The values of the constants in this module were chosen by trial on the benchmarks.

# With more variables than this, the model saves too few evaluations for the time that it takes, and is used
# only on request.
MAX_SURROGATE_VARIABLES = 30
# By default, a batch has one point for every so many variables, and at least one.
VARIABLES_PER_BATCH_POINT = 6
# With n variables, one reported iteration stands for n // ITERATION_LENGTH_DIVISOR accepted steps, and for at
# least one. So `maxiter` allows about as much progress as it does with finite differences.
ITERATION_LENGTH_DIVISOR = 3

# For a certificate, in noise levels of L: the largest bound on the decrease along one direction, ...
MAX_DECREASE_PER_DIRECTION = 1.25
# ... and the largest change of L that the model may still predict for its step.
MAX_FINAL_STEP_DECREASE = 0.1
# The limit on the steps within the noise that are taken to get that predicted change down.
MAX_FINAL_STEPS = 4
# They also go on while the predicted change of f is above ε_R divided by this.
FINAL_STEP_NOISE_DIVISOR = 4
# The posterior allows for this much curvature, relative to the gradient, however linear the data look.
POSTERIOR_CURVATURE_ALLOWANCE = 1.0

# The numbers of poor steps in a row after which the noise is measured by replicates, and on a line.
POOR_STEPS_BEFORE_MEASUREMENT = (3, 6)
# Below this radius, two poor steps call for both measurements.
SUSPECTED_KINK_RADIUS = 0.01
# After new information has made the failed steps irrelevant, the radius is at least this.
MIN_RESTART_RADIUS = 0.03
# Noise does not explain the failure of a step whose predicted reduction is above this multiple of ε_R.
UNEXPLAINED_FAILURE_FACTOR = 5
# A step shorter than this fraction of the radius says little about the gradient.
MIN_INFORMATIVE_STEP = 0.05

# A step makes progress if its actual reduction is above this multiple of ε_R.
SURROGATE_PROGRESS_FACTOR = 2
# The second-order check is due after POINTS_BEFORE_CHECK·(n + 1 + CHECK_DIMENSION_OFFSET) points without
# progress, and again after each further such number.
POINTS_BEFORE_CHECK = 3
CHECK_DIMENSION_OFFSET = 3
# The model fails after more attempts at a certificate than this without progress.
MAX_CERTIFICATION_ATTEMPTS = 2
# At an infeasible iterate, it fails after INFEASIBLE_STEPS_PER_DIMENSION·(n + 1) + EXTRA_INFEASIBLE_STEPS
# steps without progress.
INFEASIBLE_STEPS_PER_DIMENSION = 8
EXTRA_INFEASIBLE_STEPS = 10
# It also fails after SURROGATE_TRIAL_LIMIT trial points in all, clipped to this range of multiples of n + 1.
# The time for a model grows as n³, and its advantage over differences does not.
SURROGATE_TRIALS_PER_DIMENSION = (20, 40)
SURROGATE_TRIAL_LIMIT = 600
# Towards that limit, a batch counts as at most this many points.
MAX_COUNTED_BATCH = 3
# A batch that averages the noise has at least the number of such points so far, divided by this. Each model
# is more expensive to fit than the last.
AVERAGING_BATCH_DIVISOR = 8

# The noise dominates if ε_R is above this fraction of the objective scale.
DOMINANT_NOISE_FRACTION = 0.02
# These then replace SURROGATE_PROGRESS_FACTOR and POINTS_BEFORE_CHECK.
DOMINANT_NOISE_PROGRESS_FACTOR = 4
DOMINANT_NOISE_POINTS_BEFORE_CHECK = 5
# The limit on trial points is then multiplied by this.
DOMINANT_NOISE_TRIAL_FACTOR = 4
# The bound on the decrease then aims at this fraction of the decrease of f since x0, ...
TARGET_FRACTION_OF_DECREASE = 0.01
# ... but at no less than this fraction of the noise level of L.
MIN_TARGET_FRACTION_OF_NOISE = 0.3
# That aim is dropped after this multiple of n + 1 + CHECK_DIMENSION_OFFSET averaging points.
TIGHTER_TARGET_POINTS = 3


def surrogate_model_applies(context: SolveContext) -> bool:
    """Whether the options allow the model, and there are differences for it to replace."""
    n = context.problem.start.x.size
    scheme = context.settings.diff_scheme
    suits_problem = n <= MAX_SURROGATE_VARIABLES or len(context.problem.earlier.x) > 0
    is_allowed = scheme == "fit" or (scheme == "auto" and suits_problem)
    derivatives = context.derivatives
    return (
        is_allowed and n > 0 and bool(derivatives.differenced_adapters) and not derivatives.noisy_derivatives
    )


class _PosteriorBound(NamedTuple):
    """What the posterior allows around the iterate."""

    directions: FeasibleDirections
    posterior: Posterior
    bound: DecreaseBound
    resolution: float  # the noise level of L, plus a part of the tolerance
    target: float  # the unit of the limits on the bound, at most `resolution`

    @property
    def is_small(self) -> bool:
        is_small_each = max_or_zero(self.bound.decrease) <= MAX_DECREASE_PER_DIRECTION * self.target
        return is_small_each and self.bound.total <= DECREASE_NOISE_FACTOR * self.target


@dataclass(frozen=True)
class ModelStep:
    """A step, with the model that it came from and what that predicts."""

    model: SurrogateModel
    step: SurrogateStep
    prediction: Prediction
    objective_scale: float  # that of the step's scaling, or the curvature of f if that is larger
    tolerance: float
    tighter_target: float  # an aim for the bound on the decrease under dominant noise, or inf

    @property
    def is_at_noise_floor(self) -> bool:
        """Whether the predicted reduction is below ε_R, in a regression with data to spare."""
        return self.prediction.within_noise and self.model.regression.dof > 1

    @property
    def lagrangian_change(self) -> float:
        """|L(x + s) − L(x)|, in the model."""
        change = self.model.value - self.step.value
        return abs(change[0] + self.step.multipliers.dot(change[1:]))

    @cached_property
    def posterior_bound(self) -> _PosteriorBound:
        model = self.model
        weights = function_weights(model, self.step)
        directions = feasible_directions(model, self.step)
        posterior = model.posterior(weights, POSTERIOR_CURVATURE_ALLOWANCE)
        # Only noise that a measurement has confirmed may raise the threshold of the termination test.
        lagrangian_noise = float(np.linalg.norm(weights * model.noise * model.noisy))
        resolution = lagrangian_noise + self.tolerance / DECREASE_NOISE_FACTOR
        target = min(max(self.tighter_target, MIN_TARGET_FRACTION_OF_NOISE * resolution), resolution)
        bound = bound_decrease(
            model, self.step, directions, posterior, resolution, MAX_DECREASE_PER_DIRECTION * target
        )
        return _PosteriorBound(directions, posterior, bound, resolution, target)


class Trial(NamedTuple):
    """The result of step 5."""

    accepted: Point | None  # the trial point, if it passed the test
    actual_reduction: float


@dataclass
class _SinceProgress:
    """The work since the last step that made progress."""

    steps: int = 0  # the trial steps
    averaging_points: int = 0  # the points that average the noise along feasible directions
    final_steps: int = 0  # the steps within the noise that precede a certificate
    attempts: int = 0  # at a certificate


class SurrogateLocalModel:
    """The builder of the regression, the trust region, and the counts that schedule the work."""

    def __init__(self, context: SolveContext, start: Point | Iterate) -> None:
        problem = context.problem
        settings = context.settings
        quantile = 0.0 if settings.confidence is None else ndtri(settings.confidence)
        self.builder = SurrogateBuilder(problem, context.derivatives, quantile)
        first = initial_model(problem, self.builder, start)
        self._context = context
        self._subproblem = SurrogateSubproblem(first.iterate.c.size, problem.functions.check_time)
        self._penalty_rule = surrogate_penalty_rule(settings.parameters)
        self._trust_region = TrustRegion(INITIAL_RADIUS)
        self._may_widen = True  # False after the trust region has been widened, and after a poor step
        self._noise_schedule = NoiseSchedule(problem, self.builder)
        self._restart_policy = RestartPolicy(problem, self.builder, first)
        self._certifier = Certifier(context, self.builder)
        self._idle = _SinceProgress()
        self._n_steps = 0
        self._n_accepted = 0
        self._just_sampled = False  # whether the last evaluations were made only to improve the model
        self._start_is_unexplored = np.array_equal(first.coordinates.x, problem.start.x)
        self._last: ModelStep | None = None  # the latest proposal

    def propose_step(self) -> Proposal[ModelStep]:
        model = self.builder.model
        termination_test = self._context.termination_test
        termination_test.record_iterate(model.coordinates.x, model.iterate.f, model.coordinates.x_scale)
        last = self._last
        scaling = (
            model_scaling(model) if last is None else lagged_scaling(model, last.model, last.step.scaling)
        )
        objective_scale = max(scaling.objective_scale, model.objective_curvature)
        tolerance = termination_test.objective_tolerance(
            model.value[0], objective_scale, bool(model.noisy.any())
        )
        step, prediction = self._solve_subproblem(model, scaling, tolerance)
        if not step.relaxation:  # the multipliers of a relaxed step do not say how much the noise matters
            is_large = prediction.epsilon_r > DOMINANT_NOISE_FRACTION * objective_scale
            self.builder.set_noise_dominates(bool(is_large and model.noisy.any()))
        model_step = ModelStep(
            model=model,
            step=step,
            prediction=prediction,
            objective_scale=objective_scale,
            tolerance=tolerance,
            tighter_target=self._tighter_target(model),
        )
        self._last = model_step
        multipliers = model.domain.merge_equality_multipliers(step.multipliers)
        return Proposal(
            model.iterate, model_step, multipliers, prediction.merit, prediction.epsilon_r, step.value[0]
        )

    def improve(self, proposal: Proposal[ModelStep]) -> bool:
        """Add data, restart from a better point, or measure the noise, whichever is due first."""
        current = proposal.step
        problem = self._context.problem
        update_variable_scales(problem, current.model)
        if model_with_journal_points(problem, self.builder, current.model) is not None:
            return True
        restarted = self._restart_policy.restart_if_due(current.model, current.prediction)
        if restarted is not None:
            self._trust_region = restarted
            return True
        if self._is_exhausted(current):
            raise self._failure(current)
        if self._measure_noise(current):
            return True
        if self._fails_as_at_a_kink(current):
            problem.noise_estimator.classify_levels()  # an oscillation would explain the failures too
            estimate = problem.noise_estimate
            # This model copes with confirmed noise better than the others, unless a kink has shown too.
            if estimate.is_piecewise_smooth and (estimate.has_kink.any() or not estimate.has_noisy_values):
                raise self._failure(current)
        if self._check_is_due(current):
            return False
        if current.is_at_noise_floor:
            return self._sample_for_bound(current)
        return self._sample_around_iterate(current)

    def predicts_no_decrease(self, proposal: Proposal[ModelStep]) -> bool:
        """Whether the check is due, or the posterior's bound is small and the model's step negligible."""
        current = proposal.step
        if self._check_is_due(current):
            return True
        if not (current.is_at_noise_floor and current.posterior_bound.is_small):
            return False
        if self._idle.final_steps >= MAX_FINAL_STEPS:
            return True
        objective_change = abs(current.model.value[0] - current.step.value[0])
        return (
            current.lagrangian_change <= MAX_FINAL_STEP_DECREASE * current.posterior_bound.resolution
            and objective_change <= current.prediction.epsilon_r / FINAL_STEP_NOISE_DIVISOR
            and is_restorable(current.model, current.step.scaling)
        )

    def certify(self, proposal: Proposal[ModelStep]) -> Certificate | None:
        current = proposal.step
        model = current.model
        # Without noise the posterior reflects only the prior, so sampled values are better.
        uses_posterior = model.noisy.any() and not self._check_is_due(current)
        self._idle.attempts += 1
        self._idle.final_steps = 0
        if uses_posterior:
            bound = current.posterior_bound.bound
            decrease = max(current.lagrangian_change, bound.total)
            radius = max_or_zero(np.abs(bound.steps).ravel())
            return self._certifier.by_posterior(
                model, current.step, decrease, radius, current.objective_scale
            )

        self._n_steps += POINTS_BEFORE_CHECK * (model.coordinates.x.size + 1)  # about what the check costs
        outcome = self._certifier.by_second_order_check(model, current.step, current.objective_scale)
        if outcome.found_better_point:
            self._record_progress()
            self._restart_trust_region()
        return outcome.certificate

    def recover(self, proposal: Proposal[ModelStep], certificate: Certificate, refusal: Stop) -> None:
        """More points may yet correct the multipliers, and more steps remove a violation.

        They do not help at a kink. The diagnosis confirms that, as noise can deceive the second-order check.
        """
        current = proposal.step
        if refusal.criterion is Criterion.KINK or self._idle.attempts > MAX_CERTIFICATION_ATTEMPTS:
            raise self._failure(current, stop=refusal)
        model = self.builder.model
        self._add_sample_points(model, random_steps(model, self._context.problem.rng))

    def try_step(self, proposal: Proposal[ModelStep]) -> Trial:
        """Evaluate the step, with other points that fill its batch, and test it against the prediction."""
        current = proposal.step
        trust_region = self._trust_region
        if current.is_at_noise_floor and current.posterior_bound.is_small:
            self._idle.final_steps += 1
        S = current.step.s[None]
        if self._batch_size > 1:
            min_spread = MIN_INFORMATIVE_STEP * trust_region.radius
            S = around_step(current.model, current.step, min_spread, self._batch_size)
        point = self.builder.evaluate_steps(current.model, S)
        actual_reduction = current.prediction.actual_reduction(point)
        prediction = current.prediction
        theta2 = self._context.settings.parameters.theta2
        if not is_acceptable(prediction.predicted_reduction, actual_reduction, prediction.epsilon_r, theta2):
            return Trial(accepted=None, actual_reduction=-np.inf)
        return Trial(accepted=self.builder.accept(point), actual_reduction=actual_reduction)

    def update(self, proposal: Proposal[ModelStep], trial: Trial) -> None:
        """Fit the next model. It stays at the iterate if it shows the accepted point to be a wrong value."""
        current = proposal.step
        trust_region = self._trust_region
        model = self.builder.model_after_step(current.model, trial.accepted, trust_region.radius)
        actual_reduction = -np.inf
        if trial.accepted is not None and np.array_equal(model.iterate.x, trial.accepted.x):
            actual_reduction = trial.actual_reduction
            steps_per_iteration = max(model.iterate.x.size // ITERATION_LENGTH_DIVISOR, 1)
            if self._n_accepted % steps_per_iteration == 0:
                self._context.history.accept_step(trial.accepted, 1.0)
            self._n_accepted += 1
        prediction = current.prediction
        length = max_or_zero(np.abs(current.step.s))
        self._trust_region = trust_region.after_step(
            length, prediction.predicted_reduction, actual_reduction, prediction.epsilon_r
        )
        self._may_widen = self._trust_region.n_poor_steps == 0
        self._restart_policy.after_step(current.step, self._trust_region.radius)
        self._just_sampled = False
        self._n_steps += 1
        self._idle.steps += 1
        factor = DOMINANT_NOISE_PROGRESS_FACTOR if self.builder.noise_dominates else SURROGATE_PROGRESS_FACTOR
        if actual_reduction > factor * prediction.epsilon_r and not prediction.blocked:
            self._record_progress()

    def describe_stall(self) -> ModelFailure:
        stop = Stop(Termination.STALLED, measured=np.inf)
        return ModelFailure(self._symptom_of_stall(), stop, self.builder.model.iterate)

    def finish(self, certificate: Certificate | None) -> None:
        if self._last is None:
            return
        step = self._last.step
        model = self.builder.model
        if certificate is None:
            model = model_at_best_point(self._context.problem, self.builder, step)
            self._certifier.share_noise_levels(model)
            self._predict_beyond_trust_region(model)
        iterate = model.iterate if certificate is None else certificate.point
        self._context.history.prefer_iterate(
            iterate, model.domain.merge_equality_multipliers(step.multipliers)
        )

    def _predict_beyond_trust_region(self, model: SurrogateModel) -> None:
        """Record how far f can fall in the model. The last step understates that if its radius was small."""
        radius = max(self._trust_region.radius, INITIAL_RADIUS)
        with suppress(OutOfTime, np.linalg.LinAlgError):
            self._context.history.predicted_f = self._subproblem.solve(
                model, model_scaling(model), radius
            ).value[0]

    @property
    def _batch_size(self) -> int:
        batch = self._context.settings.batch
        return (
            max(self._context.problem.start.x.size // VARIABLES_PER_BATCH_POINT, 1)
            if batch is None
            else batch
        )

    @property
    def _point_unit(self) -> int:
        """n + 1 + CHECK_DIMENSION_OFFSET, the unit of the limits on points without progress."""
        return self._context.problem.start.x.size + 1 + CHECK_DIMENSION_OFFSET

    @property
    def _fails_at_small_radius(self) -> bool:
        trust_region = self._trust_region
        return trust_region.n_poor_steps > 1 and trust_region.radius < SUSPECTED_KINK_RADIUS

    def _solve_subproblem(
        self, model: SurrogateModel, scaling: Scaling, tolerance: float
    ) -> tuple[SurrogateStep, Prediction]:
        """Steps 2 to 4. A trust region that limits the step to a reduction within the noise is widened."""
        while True:
            step = self._subproblem.solve(model, scaling, self._trust_region.radius)
            prediction = predict(model, step, self._penalty_rule, tolerance)
            is_at_boundary = step.relative_length > BOUNDARY_STEP_FRACTION
            if not (self._may_widen and prediction.within_noise and is_at_boundary):
                return step, prediction
            self._trust_region = self._trust_region.enlarged()
            self._may_widen = False

    def _restart_trust_region(self) -> None:
        self._trust_region = TrustRegion(max(self._trust_region.radius, MIN_RESTART_RADIUS))

    def _record_progress(self) -> None:
        self._idle = _SinceProgress()
        self._start_is_unexplored = False
        self.builder.reset_window()

    def _tighter_target(self, model: SurrogateModel) -> float:
        """Dominant noise is a large part of the whole decrease of f, so a few points then aim lower."""
        if (
            self.builder.noise_has_dominated
            and self._idle.averaging_points < TIGHTER_TARGET_POINTS * self._point_unit
        ):
            return TARGET_FRACTION_OF_DECREASE * abs(self._context.problem.start.f - model.value[0])
        return np.inf

    def _check_is_due(self, current: ModelStep) -> bool:
        """Whether so many points have brought no progress that the second-order check should decide."""
        factor = DOMINANT_NOISE_POINTS_BEFORE_CHECK if self.builder.noise_dominates else POINTS_BEFORE_CHECK
        limit = factor * self._point_unit * (self._idle.attempts + 1)
        is_feasible = current.prediction.feasible and not current.step.relaxation
        return is_feasible and self._idle.steps + self._idle.averaging_points > limit

    def _is_exhausted(self, current: ModelStep) -> bool:
        """Whether the model has passed a limit, x may be diverging, or the prediction is not finite."""
        prediction = current.prediction
        x = current.model.coordinates.x
        fewest, most = SURROGATE_TRIALS_PER_DIMENSION
        max_trials = min(max(SURROGATE_TRIAL_LIMIT, fewest * (x.size + 1)), most * (x.size + 1))
        if self.builder.noise_dominates:
            max_trials *= DOMINANT_NOISE_TRIAL_FACTOR
        # At a feasible iterate, the limit on attempts at a certificate takes the place of that on idle steps.
        is_infeasible = current.step.relaxation > 0 or not prediction.feasible
        max_infeasible_steps = INFEASIBLE_STEPS_PER_DIMENSION * (x.size + 1) + EXTRA_INFEASIBLE_STEPS
        return (
            self._n_steps * min(self._batch_size, MAX_COUNTED_BATCH) > max_trials
            or (is_infeasible and self._idle.steps > max_infeasible_steps)
            or self._idle.attempts > MAX_CERTIFICATION_ATTEMPTS
            or self._trust_region.radius < MIN_RADIUS
            or self._context.termination_test.may_be_diverging(x)
            or not np.isfinite(
                prediction.predicted_reduction + prediction.epsilon_r + current.step.multipliers.sum()
            )
        )

    def _fails_as_at_a_kink(self, current: ModelStep) -> bool:
        """Whether steps fail at a small radius by more than the noise or a hidden constraint explains."""
        prediction = current.prediction
        return (
            self._fails_at_small_radius
            and prediction.predicted_reduction > UNEXPLAINED_FAILURE_FACTOR * prediction.epsilon_r
            and self._context.problem.noise_estimate.is_piecewise_smooth
            and current.model.hidden_constraint is None
        )

    def _failure(self, current: ModelStep, stop: Stop | None = None) -> ModelFailure:
        """The failure at the builder's iterate."""
        if stop is None:
            prediction = current.prediction
            stop = Stop(Termination.STALLED, abs(prediction.predicted_reduction), prediction.epsilon_r)
        return ModelFailure(self._symptom_of_stall(), stop, self.builder.model.iterate)

    def _symptom_of_stall(self) -> Symptom:
        if self.builder.has_frequent_outliers:
            return Symptom.OUTLIERS
        is_relaxed = self._last is not None and self._last.step.relaxation > 0
        if self.builder.noise_dominates and not is_relaxed:
            return Symptom.DOMINANT_NOISE
        if self._last is not None and self._certifier.misfit_exceeds_noise(
            self.builder.model, self._last.step
        ):
            return Symptom.KINK
        return Symptom.NO_PROGRESS

    def _measure_noise(self, current: ModelStep) -> bool:
        """Measure the noise if due, after poor steps or before a certificate. Return whether it was."""
        trust_region = self._trust_region
        check_is_due = self._check_is_due(current)
        # 1 calls for replicates, and 2 for a line as well.
        failure_level = len(
            [count for count in POOR_STEPS_BEFORE_MEASUREMENT if trust_region.n_poor_steps >= count]
        )
        if self._fails_at_small_radius:
            failure_level = 2
        if not (failure_level > 0 or check_is_due or current.prediction.within_noise):
            return False
        model = current.model
        weights = function_weights(model, current.step)
        tolerance = 0.0 if check_is_due else current.tolerance
        new_model = self._noise_schedule.measure(model, weights, tolerance, failure_level)
        if new_model is None:
            return False
        if weights @ new_model.noise > LEVEL_AGREEMENT_FACTOR * (weights @ model.noise + current.tolerance):
            self._restart_trust_region()  # the steps that shrank it failed only because of the noise
        return True

    def _sample_for_bound(self, current: ModelStep) -> bool:
        """At the noise floor, add the points that a certificate still needs. True if there were any."""
        model = current.model
        rng = self._context.problem.rng
        if self._start_is_unexplored:
            # x0 may be a saddle point, or a point where kinks meet, which the feasible directions miss.
            self._start_is_unexplored = False
            self._add_sample_points(model, random_steps(model, rng))
            return True
        found = current.posterior_bound
        if not np.isfinite(found.bound.total):
            raise self._failure(current)
        if found.is_small:
            if self._idle.averaging_points > 0 or len(found.directions.null_space) == 0:
                return False
            # Without averaging points the gradient at x may be only extrapolated, so one point tests it.
            self._idle.averaging_points += 1
            self._add_sample_points(model, validation_step(model, found.directions, found.resolution, rng))
            return True

        # Under dominant noise, sampling alternates with steps, as each new point moves the model's minimum.
        step_matters = current.lagrangian_change > MAX_FINAL_STEP_DECREASE * found.resolution
        if self._just_sampled and self.builder.noise_dominates and step_matters:
            return False
        count = max(self._batch_size, self._idle.averaging_points // AVERAGING_BATCH_DIVISOR)
        S = along_uncertain_directions(
            found.bound, found.posterior, MAX_DECREASE_PER_DIRECTION * found.target, count, rng
        )
        self._idle.averaging_points += len(S)
        self.builder.widen_window(len(S))
        self._may_widen = True  # the distant points make the model valid further out
        self._add_sample_points(model, S)
        return True

    def _sample_around_iterate(self, current: ModelStep) -> bool:
        """After a poor step or before a short one, add points if the model's error could explain that."""
        trust_region = self._trust_region
        is_short = current.step.relative_length < MIN_INFORMATIVE_STEP or current.prediction.within_noise
        if self._just_sampled or not (is_short or trust_region.n_poor_steps > 0):
            return False
        predicted = current.prediction.predicted_reduction
        S = around_iterate(current.model, current.step, trust_region.radius, predicted, self._batch_size)
        if len(S) == 0:
            return False
        self._add_sample_points(current.model, S)
        return True

    def _add_sample_points(self, model: SurrogateModel, S: Array) -> None:
        """Evaluate at the scaled steps in the rows of S, and fit a new model at the same iterate."""
        self._just_sampled = True
        self.builder.evaluate_steps(model, S)
        self.builder.model_after_step(model, None, self._trust_region.radius)
