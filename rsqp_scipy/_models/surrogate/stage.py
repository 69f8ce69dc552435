"""Algorithm 1 on a surrogate model as a stage of a solve, and the choice of that stage's best point."""

import numpy as np
from scipy.special import ndtri

from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, Point
from ..._sqp.history import FEASIBILITY_TOLERANCE, LOOSE_FEASIBILITY_TOLERANCE, IterationHistory
from ..._sqp.presets import Settings
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import TerminationTest
from .builder import SurrogateBuilder
from .initial_model import initial_model
from .loop import algorithm_1_on_surrogates
from .model import SurrogateModel
from .noise_levels import confirmed_sigma
from .rule import SurrogateRule
from .subproblem import NOISE_EXPLAINED_VIOLATION, SurrogateStep
from .trust_region import surrogate_components

# The values of these constants were chosen by trial on the benchmarks.

# By default, a batch has one point for every so many variables, and at least one.
VARIABLES_PER_BATCH_POINT = 6
# The limit on restarts after a stall with frequent outliers, where finite differences cannot take over.
MAX_RESTARTS_WITH_OUTLIERS = 2
# A kink is suspected if the regression's σ is above this multiple of the measured one. On smooth functions
# the ratio is seldom above 2.
KINK_MISFIT_RATIO = 3.0
# In the choice of the best point, a violation c_i > 0 has the penalty weight
# BEST_POINT_PENALTY_FACTOR·max(λ_i, MIN_BEST_POINT_MULTIPLIER·objective scale/constraint scale).
BEST_POINT_PENALTY_FACTOR, MIN_BEST_POINT_MULTIPLIER = 10, 0.3


class SurrogateStage:
    """The stage, and the builder of its last use, which the error bars use again."""

    def __init__(
        self,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        termination_test: TerminationTest,
        history: IterationHistory,
        settings: Settings,
    ) -> None:
        self._problem, self._derivatives, self._termination_test, self._history = (
            problem,
            derivatives,
            termination_test,
            history,
        )
        self._noise_estimator, self._settings = problem.noise_estimator, settings
        self.builder: SurrogateBuilder | None = None  # after `run`, its model is at the stage's best point

    def run(self, start: Point | Iterate) -> Stop:
        """Iterate from `start`. After a stall, `Stop.restart_point` is set if another model may do better."""
        settings, problem = self._settings, self._problem
        self.builder = builder = SurrogateBuilder(
            problem, self._derivatives, ndtri(settings.confidence or 0.5)
        )
        stop = self._iterate_from(builder, initial_model(problem, builder, start))
        for _ in range(MAX_RESTARTS_WITH_OUTLIERS):
            if stop.termination is Termination.STALLED and builder.has_frequent_outliers:
                builder.reset_window()
                stop = self._iterate_from(builder, builder.model)
        return stop

    def _iterate_from(self, builder: SurrogateBuilder, model: SurrogateModel) -> Stop:
        """Iterate with a new trust region and stopping rule. A success near a likely kink is marked KINK."""
        problem, settings = self._problem, self._settings
        components = surrogate_components(model, settings.parameters, problem.functions.check_time)
        batch_size = settings.batch or max(model.coordinates.x.size // VARIABLES_PER_BATCH_POINT, 1)
        rule = SurrogateRule(
            self._termination_test, problem, self._derivatives, builder, components, model, batch_size
        )
        stop = Stop(Termination.STALLED)
        try:
            stop = algorithm_1_on_surrogates(model, builder, components, rule, self._history)
            last_model = builder.model
            # Differences fail under dominant noise, and where failed evaluations return plausible values.
            noise_is_mild = not (builder.noise_dominates or builder.has_frequent_outliers)
            if (
                stop.success
                and noise_is_mild
                and rule.step
                and self._misfit_exceeds_noise(last_model, rule.step)
            ):
                stop = stop._replace(criterion=Criterion.KINK)
        finally:  # the best point is also needed when a budget ends the stage with an exception
            if rule.step is not None:
                self._record_best_point(builder, rule.step, components.scaling, stop.success)
        other_model_may_help = (
            noise_is_mild or not self._derivatives.noisy or (rule.step and rule.step.relaxation)
        )
        return (
            stop._replace(restart_point=last_model.iterate)
            if stop.termination is Termination.STALLED and other_model_may_help
            else stop
        )

    def _record_best_point(
        self, builder: SurrogateBuilder, step: SurrogateStep, scaling: Scaling, keep_iterate: bool
    ) -> None:
        """Record the noise levels and the best point (with `keep_iterate`, the iterate) for later stages."""
        model = builder.model if keep_iterate else self._model_at_best_point(builder, step, scaling)
        self._noise_estimator.set_sigma(confirmed_sigma(self._noise_estimator, model.regression))
        self._derivatives.sync_with_noise_estimate()
        self._history.prefer_iterate(model.iterate, model.domain.merge_equality_multipliers(step.multipliers))

    def _misfit_exceeds_noise(self, model: SurrogateModel, step: SurrogateStep) -> bool:
        """Whether the model misses its data by far more than the measured noise, as it does across a kink.

        The outputs with stochastic noise are compared, each with its weight in the Lagrangian.
        """
        weights = (
            model.weights_on_outputs(np.abs(np.append(1.0, step.multipliers) * model.sign))
            * self._noise_estimator.is_stochastic
        )
        fitted, measured = model.regression.sigma, self._noise_estimator.deviation.sigma
        return bool(np.linalg.norm(weights * fitted) > KINK_MISFIT_RATIO * np.linalg.norm(weights * measured))

    def _model_at_best_point(
        self, builder: SurrogateBuilder, step: SurrogateStep, scaling: Scaling
    ) -> SurrogateModel:
        """The model at the best sample point that is feasible within the noise, or at the iterate if none is.

        The values at the points in the regression are moved towards the model, by at most one noise level, so
        that a favourable error does not decide. Another point must beat the iterate by the noise level of L.
        """
        model, sample_set, problem = builder.model, builder.sample_set, self._problem
        index = (~sample_set.is_outlier).nonzero()[0]
        values = (
            problem.constraint_map.values_at_points(sample_set.x[index], sample_set.values[index])
            + model.margins
        )
        in_regression = np.isin(index, builder.window)
        smoothed = model.value_at(model.coordinates.to_steps(sample_set.x[index[in_regression]]))
        values[in_regression] += np.clip(smoothed - values[in_regression], -model.noise, model.noise)
        # A nonlinear constraint without stochastic noise may have piecewise smooth noise, not yet detected.
        relative_tolerance = np.where(
            self._noise_estimator.is_stochastic[model.output_index[1:]] | (model.sign[1:] == 0),
            FEASIBILITY_TOLERANCE,
            LOOSE_FEASIBILITY_TOLERANCE,
        )
        feasible = (
            values[:, 1:]
            <= NOISE_EXPLAINED_VIOLATION * model.noise[1:] + relative_tolerance * scaling.constraint_scale
        ).all(axis=1)
        if not feasible.any():
            return model
        multipliers = step.multipliers * (not step.relaxation)
        penalty_weights = np.maximum(
            multipliers, MIN_BEST_POINT_MULTIPLIER * scaling.objective_scale / scaling.constraint_scale
        )
        merit = values[:, 0] + BEST_POINT_PENALTY_FACTOR * np.maximum(values[:, 1:], 0) @ penalty_weights
        merit[(sample_set.x[index] == model.coordinates.x).all(axis=1)] -= (
            model.noise[0] + multipliers @ model.noise[1:]
        )
        best = index[np.where(feasible, merit, np.inf).argmin()]
        if np.array_equal(sample_set.x[best], model.coordinates.x):
            return model
        return builder.fit(problem.make_point(sample_set.x[best], sample_set.values[best]))
