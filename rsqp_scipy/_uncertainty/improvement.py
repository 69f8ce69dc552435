"""The steps that the options `confidence` and `refine` take from the solution of a noisy problem.

Both work on a surrogate model around the solution. `confidence` moves the solution inward until each noisy
inequality satisfies c_i + margin_i ≤ 0 (see `margins`). `refine` alternates rounds of replicates (see
`refinement`) with steps to the solution of the improved model.
"""

import numpy as np

from .._arrays import Array, all_true, max_or_zero
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.certify import multipliers_are_reliable
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.noise_levels import confirmed_sigma
from .._models.surrogate.noise_measurement import replicate
from .._models.surrogate.restoration import (
    MARGIN_OVERSHOOT,
    estimated_constraints,
    make_certificate,
    restore_feasibility,
)
from .._models.surrogate.subproblem import SurrogateStep
from .._models.surrogate.trust_region import INITIAL_RADIUS, predict, surrogate_components
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import Iterate
from .._sqp.history import IterationHistory
from .._sqp.presets import Settings
from .._sqp.restoration import MAX_RESTORATION_STEPS
from .._sqp.status import Criterion, Stop, Termination
from .._termination.criteria import TerminationTest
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


class SolutionImprovement:
    """Moves the solution, starting from the iterate of `model`, and records each feasible new point.

    A limit on evaluations or time may interrupt a method at any evaluation. The public fields then still
    describe the last point that was recorded.
    """

    def __init__(
        self,
        problem: NoisyProblem,
        builder: SurrogateBuilder,
        termination_test: TerminationTest,
        history: IterationHistory,
        settings: Settings,
        model: SurrogateModel,
    ) -> None:
        self._problem = problem
        self._builder = builder
        self._termination_test = termination_test
        self._history = history
        self._confidence = settings.confidence
        self._components = surrogate_components(model, settings.parameters, problem.functions.check_time)
        self.scaling = self._components.scaling
        self.model = model  # at the point that the solve would return now
        self.margins_hold = False  # whether that point has been shown to satisfy the margins
        self.n_refined = 0  # the calls of the objective in the completed rounds of the refinement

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
        if not self._is_feasible(model):
            return self._margin_failure(model)
        self._record(model, step, model.iterate)
        return None

    def refine(self, max_calls: int) -> None:
        """Spend up to `max_calls` calls of the objective on rounds of growing size, each with one step."""
        problem = self._problem
        refinement = Refinement(problem, self._builder, self.scaling)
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
            if self._is_feasible(model):
                self._record(model, step, _with_fitted_values(model))
            self.n_refined = problem.calls - calls_at_start
            n_replicates *= ROUND_GROWTH_FACTOR

    def _margins(self, model: SurrogateModel) -> Array:
        """The margin of each entry of c. All are zero without the option `confidence`."""
        if self._confidence is None:
            return np.zeros(model.value.size - 1)
        noise_estimator = self._problem.noise_estimator
        return confidence_margins(model, noise_estimator, self._confidence, is_refined=self.n_refined > 0)

    def _solve_subproblem(self, model: SurrogateModel, radius: float = INITIAL_RADIUS) -> SurrogateStep:
        """The step for the constraints c + MARGIN_OVERSHOOT·margins ≤ 0. Its `value` has no margins."""
        self.scaling.update_from(model)
        tightening = np.append(0.0, MARGIN_OVERSHOOT * self._margins(model))
        step = self._components.subproblems.solve(model._replace(value=model.value + tightening), radius)
        return step._replace(value=model.value_at(step.s))

    def _try_step(self, model: SurrogateModel, step: SurrogateStep) -> SurrogateModel:
        """Evaluate the trial point. Return a new model there if it is accepted, and else at the iterate.

        The predicted reduction of the merit function may be negative, since the margins cost some of f. The
        actual reduction is then compared with the whole prediction, and not with a fraction of it.
        """
        prediction = predict(model, step, self._components.penalty, tolerance=0.0)
        trial = self._builder.evaluate_steps(model, step.s[None])
        predicted = prediction.predicted_reduction
        required = min(predicted, FINAL_STEP_REDUCTION_FRACTION * predicted)
        allowance = FINAL_STEP_NOISE_ALLOWANCE * prediction.epsilon_r
        is_accepted = prediction.actual_reduction(trial) > required - allowance
        return self._builder.model_after_step(model, self._builder.accept(trial) if is_accepted else None)

    def _restore(self, model: SurrogateModel, step: SurrogateStep, max_steps: int) -> SurrogateModel:
        return restore_feasibility(
            self._termination_test, self._builder, model, step, self.scaling, self._margins, max_steps
        )

    def _is_feasible(self, model: SurrogateModel) -> bool:
        """Whether the iterate satisfies its margins and the feasibility part of the termination test."""
        margins = self._margins(model)
        certificate = make_certificate(
            model,
            self.scaling,
            remaining_decrease=0.0,
            lagrangian_noise=0.0,
            objective_scale=self.scaling.objective_scale,
        )
        if not self._termination_test.decide(certificate).success:
            return False
        return all_true((certificate.c + margins)[margins > 0] <= 0)

    def _record(self, model: SurrogateModel, step: SurrogateStep, iterate: Iterate) -> None:
        """Make the model's iterate the solution. `iterate` is that point, with the values to be reported."""
        self.model = model
        self.margins_hold = True
        noise_estimator = self._problem.noise_estimator
        noise_estimator.set_sigma(confirmed_sigma(noise_estimator, model.regression))

        # At the iteration limit, the record revises the last iteration and does not count as a new one.
        if self._history.check_iteration_limit() is None:
            self._history.accept_step(self._problem.make_point(iterate.x, iterate.outputs), 1.0)
        multipliers = model.domain.merge_equality_multipliers(step.multipliers)
        merit = predict(model, step, self._components.penalty, tolerance=0.0).merit
        self._history.record(iterate, multipliers, merit)

    def _margin_failure(self, model: SurrogateModel) -> Stop:
        """The failure for an iterate that misses its margins. It names the worst constraint, in its scale.

        The margins are infeasible if the model has no point that satisfies them even in a large trust region.
        Otherwise the solve has stalled.
        """
        margins = self._margins(model)
        worst = int(np.argmax((model.value[1:] + margins) / self.scaling.constraint_scale))
        step = self._solve_subproblem(model, MARGIN_FEASIBILITY_RADIUS)

        # With opposing constraints, the subproblem may loosen them by their noise and report no relaxation.
        # Errors of the model may also open a gap between them far away, with unreliable multipliers.
        misses_a_margin = ((margins > 0) & (step.value[1:] + margins > 0)).any()
        is_infeasible = (
            step.relaxation > 0 or misses_a_margin or not multipliers_are_reliable(model, step, self.scaling)
        )
        return Stop(
            Termination.INFEASIBLE if is_infeasible else Termination.STALLED,
            measured=model.value[1 + worst] + margins[worst],
            threshold=0.0,
            criterion=Criterion.CONFIDENCE_MARGIN,
            cause=f"confidence = {self._confidence:g} asks for a margin of {margins[worst]:.2g}",
            constraint=worst,
        )


def _with_fitted_values(model: SurrogateModel) -> Iterate:
    """The iterate with the model's estimates of the noisy functions, which are better than one evaluation."""
    f = model.value[0] if model.noisy[0] else model.iterate.f
    return model.iterate._replace(f=float(f), c=estimated_constraints(model))
