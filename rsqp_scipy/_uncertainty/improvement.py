"""The steps that the options `confidence` and `refine` take from the solution of a noisy problem.

Both work on a surrogate model around the solution. `confidence` moves the solution inward until each noisy
inequality satisfies c_i + margin_i ≤ 0 (see `margins`). `refine` alternates rounds of replicates (see
`refinement`) with steps to the solution of the improved model.

A certificate holds for one point only, so each new point must pass the termination test again. Its remaining
decrease is that of the certified point, plus any significant increase of the Lagrangian between the two.
"""

import numpy as np

from .._arrays import Array, all_true, max_or_zero
from .._models.protocol import SolveContext
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.certify import multipliers_are_reliable
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.noise_levels import confirmed_sigma
from .._models.surrogate.noise_measurement import replicate
from .._models.surrogate.prediction import predict, surrogate_penalty_rule
from .._models.surrogate.restart import INITIAL_RADIUS
from .._models.surrogate.restoration import (
    MARGIN_OVERSHOOT,
    estimated_constraints,
    make_certificate,
    restore_feasibility,
)
from .._models.surrogate.subproblem import SurrogateStep, SurrogateSubproblem
from .._models.surrogate.variation import model_scaling
from .._problem.points import Iterate
from .._sqp.restoration import MAX_RESTORATION_STEPS
from .._sqp.status import Criterion, Stop, Termination
from .._termination.criteria import Certificate
from .margins import confidence_margins
from .refinement import Refinement

# The values in this module were chosen by trial on the benchmarks.

# The replicates that are taken before margins are applied. They give both the value of a constraint and its
# noise level.
MARGIN_REPLICATES = 7

# The trust-region radius, in variable scales, within which a point is sought that satisfies the margins
# before they are declared infeasible.
MARGIN_FEASIBILITY_RADIUS = 1.0

# The replicates at each design point in the first round of the refinement.
FIRST_ROUND_REPLICATES = 2.0

# The factor by which their number grows from one round to the next.
ROUND_GROWTH_FACTOR = 1.6

# The evaluations that a round leaves unused, for the step and the restoration that follow it.
RESERVED_STEP_EVALUATIONS = 3

# A step must achieve this fraction of a positive predicted reduction. So near to the solution, a large
# predicted reduction is mostly lack of fit.
FINAL_STEP_REDUCTION_FRACTION = 0.1

# The actual reduction may fall short of that requirement by this many ε_R.
FINAL_STEP_NOISE_ALLOWANCE = 4

# The Lagrangian has increased significantly if it has by more than this many times its noise level.
SIGNIFICANT_INCREASE_NOISE_LEVELS = 3

# Noise of the estimated level brings a value within this fraction of that level from zero once in 600 times.
VANISHED_NOISE_FRACTION = 1e-3


class SolutionImprovement:
    """Moves the solution from the iterate of `model`, and records each new point that passes the test.

    A limit on evaluations or time may interrupt a method at any evaluation. The public fields then still
    describe the last point that was recorded.
    """

    def __init__(
        self,
        context: SolveContext,
        builder: SurrogateBuilder,
        model: SurrogateModel,
        certificate: Certificate,
        success: Stop,
    ) -> None:
        """`success` is the result of the termination test for `certificate`."""
        self._context = context
        self._problem = context.problem
        self._builder = builder
        self._certificate = certificate
        self._success = success  # of the last point that was recorded
        # The levels under which the point was certified, which its remaining decrease is relative to.
        self._noise = context.problem.noise
        self._confidence = context.settings.confidence
        self._subproblem = SurrogateSubproblem(model.iterate.c.size, context.problem.functions.check_time)
        self._penalty_rule = surrogate_penalty_rule(context.settings.parameters)
        self.model = model  # at the point that the solve would return now
        self.margins_hold = False  # whether that point has been shown to satisfy the margins
        self.has_fitted_values = False  # whether that point is reported with the model's values
        self.n_refined = 0  # the calls of the objective in the completed rounds of the refinement

    @property
    def stop(self) -> Stop:
        """The success of the point that the solve would return now."""
        return self._success._replace(n_refined=self.n_refined)

    @property
    def n_replicates(self) -> float:
        """The number of evaluations that were averaged at the iterate of `model`."""
        return self._builder.sample_set.count_at(self.model.coordinates.x)

    def apply_margins(self) -> Stop | None:
        """Move to a point that satisfies the margins. Return a failure if none is found."""
        model = self.model
        if self._margins(model).any():
            model = replicate(self._problem, self._builder, model, MARGIN_REPLICATES)
        step = self._solve_subproblem(model)
        if max_or_zero(model.value[1:] + self._margins(model)) > 0:
            model = self._try_step(model, step)
        model = self._restore(model, step, MAX_RESTORATION_STEPS)
        stop = self._test(model, step)
        if not stop.success and stop.constraint is None:
            return stop
        if not (stop.success and self._margins_hold_at(model)):
            return self._margin_failure(model)
        self._record(model, step, model.iterate, stop)
        return None

    def refine(self, max_calls: int) -> None:
        """Spend up to `max_calls` calls of the objective on rounds of growing size, each with one step."""
        problem = self._problem
        refinement = Refinement(problem, self._builder)
        calls_at_start = problem.calls
        call_limit = calls_at_start + max_calls
        n_replicates = FIRST_ROUND_REPLICATES
        while True:
            available = call_limit - problem.calls - RESERVED_STEP_EVALUATIONS
            if available <= 0:
                return
            step = self._solve_subproblem(self.model)
            plan = refinement.plan(self.model, step, round(n_replicates), available)
            if len(plan) == 0:
                return
            model = refinement.sample(self.model, step, plan, available)

            step = self._solve_subproblem(model)
            model = self._try_step(model, step)
            max_steps = int(min(call_limit - problem.calls, MAX_RESTORATION_STEPS))
            model = self._restore(model, step, max_steps)
            stop = self._test(model, step)
            if stop.success and self._margins_hold_at(model):
                self._record(model, step, _with_fitted_values(model), stop)
                self.has_fitted_values = True
            self.n_refined = problem.calls - calls_at_start
            n_replicates *= ROUND_GROWTH_FACTOR

    def _margins(self, model: SurrogateModel) -> Array:
        """The margin of each entry of c. All are zero without the option `confidence`."""
        if self._confidence is None:
            return np.zeros(model.value.size - 1)
        noise_estimate = self._problem.noise_estimate
        return confidence_margins(model, noise_estimate, self._confidence, is_refined=self.n_refined > 0)

    def _solve_subproblem(self, model: SurrogateModel, radius: float = INITIAL_RADIUS) -> SurrogateStep:
        """The step for the constraints c + MARGIN_OVERSHOOT·margins ≤ 0. Its `value` has no margins."""
        tightening = np.append(0.0, MARGIN_OVERSHOOT * self._margins(model))
        # The subproblem may loosen a constraint by its noise level, which would undo the margin.
        noise = np.where(tightening > 0, 0.0, model.noise)
        tightened = model._replace(value=model.value + tightening, noise=noise)
        step = self._subproblem.solve(tightened, model_scaling(model), radius)
        return step._replace(value=model.value_at(step.s))

    def _try_step(self, model: SurrogateModel, step: SurrogateStep) -> SurrogateModel:
        """Evaluate the trial point. Return a new model there if it is accepted, and else at the iterate.

        The predicted reduction of the merit function may be negative, since the margins cost some of f. The
        actual reduction is then compared with the whole prediction, and not with a fraction of it.
        """
        prediction = predict(model, step, self._penalty_rule, tolerance=0.0)
        trial = self._builder.evaluate_steps(model, step.s[None])
        predicted = prediction.predicted_reduction
        required = min(predicted, FINAL_STEP_REDUCTION_FRACTION * predicted)
        allowance = FINAL_STEP_NOISE_ALLOWANCE * prediction.epsilon_r
        is_accepted = prediction.actual_reduction(trial) > required - allowance
        return self._builder.model_after_step(model, self._builder.accept(trial) if is_accepted else None)

    def _restore(self, model: SurrogateModel, step: SurrogateStep, max_steps: int) -> SurrogateModel:
        return restore_feasibility(
            self._context.termination_test, self._builder, model, step, self._margins, max_steps
        )

    def _test(self, model: SurrogateModel, step: SurrogateStep) -> Stop:
        """The termination test at the model's iterate.

        The Lagrangian is compared with its value at the certified point, with the multipliers of `step`. To
        first order it does not change along a step inward from the active constraints, such as a margin's.
        """
        certified = self._certificate
        noise = self._noise
        iterate = model.iterate
        increase = iterate.f - certified.point.f + step.multipliers @ (iterate.c - certified.point.c)
        noise_level = noise.f + step.multipliers @ noise.c
        excess = max(float(increase - SIGNIFICANT_INCREASE_NOISE_LEVELS * noise_level), 0.0)
        certificate = make_certificate(
            model,
            step.scaling,
            objective_scale=certified.objective_scale,
            constraint_weights=np.maximum(certified.constraint_weights, step.multipliers),
            remaining_decrease=certified.remaining_decrease + excess,
            radius=certified.radius,
            basis=certified.basis,
        )
        certificate = certificate._replace(resolution=certified.resolution)
        return self._context.termination_test.decide(certificate, noise, noisy=True)

    def _margins_hold_at(self, model: SurrogateModel) -> bool:
        margins = self._margins(model)
        return all_true((estimated_constraints(model) + margins)[margins > 0] <= 0)

    def _record(self, model: SurrogateModel, step: SurrogateStep, iterate: Iterate, success: Stop) -> None:
        """Make the model's iterate the solution. `iterate` is that point, with the values to be reported."""
        self.model = model
        self.margins_hold = True
        self._success = success
        noise_estimator = self._problem.noise_estimator
        noise_estimator.set_sigma(confirmed_sigma(noise_estimator.current, model.regression))

        self._context.history.accept_step(iterate, 1.0)
        multipliers = model.domain.merge_equality_multipliers(step.multipliers)
        merit = predict(model, step, self._penalty_rule, tolerance=0.0).merit
        self._context.history.record(iterate, multipliers, merit)

    def _margin_failure(self, model: SurrogateModel) -> Stop:
        """The failure for an iterate that misses its margins. It names the worst constraint, in its scale.

        The margins are infeasible if the model has no point that satisfies them even in a large trust region.
        Otherwise the solve has stalled.
        """
        margins = self._margins(model)
        step = self._solve_subproblem(model, MARGIN_FEASIBILITY_RADIUS)
        worst = int(np.argmax((model.value[1:] + margins) / step.scaling.constraint_scale))

        # Errors of the model may open a gap between opposing constraints, with unreliable multipliers.
        misses_a_margin = ((margins > 0) & (step.value[1:] + margins > 0)).any()
        is_infeasible = step.relaxation > 0 or misses_a_margin or not multipliers_are_reliable(model, step)
        return Stop(
            Termination.INFEASIBLE if is_infeasible else Termination.STALLED,
            measured=model.value[1 + worst] + margins[worst],
            threshold=0.0,
            criterion=Criterion.CONFIDENCE_MARGIN,
            cause=f"confidence = {self._confidence:g} asks for a margin of {margins[worst]:.2g}",
            constraint=worst,
        )


def _with_fitted_values(model: SurrogateModel) -> Iterate:
    """The iterate with the model's estimates of the noisy functions, which are better than one evaluation.

    That assumes the same noise at all sample points. Relative noise vanishes where its function does, so a
    value that is far nearer to zero than the noise level makes likely is kept.
    """
    evaluated = np.append(model.iterate.f, model.iterate.c)
    fitted = np.append(model.value[0], estimated_constraints(model))
    has_noise = model.noisy & (np.abs(evaluated) > VANISHED_NOISE_FRACTION * model.noise)
    values = np.where(has_noise, fitted, evaluated)
    return model.iterate._replace(f=float(values[0]), c=values[1:])
