"""The last stage of a noisy success. Without `refine` and `confidence` it evaluates nothing."""

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array, all_true, max_or_zero
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.certify import multipliers_are_reliable
from .._models.surrogate.initial_model import add_stored_evaluations, initial_model
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.noise_levels import confirmed_sigma
from .._models.surrogate.noise_measurement import replicate
from .._models.surrogate.restoration import MARGIN_OVERSHOOT, make_certificate, restore_feasibility
from .._models.surrogate.stage import SurrogateStage
from .._models.surrogate.subproblem import SurrogateStep, SurrogateSubproblem
from .._models.surrogate.trust_region import INITIAL_RADIUS, predict, surrogate_components
from .._noise.line_estimate import SIGMAS_PER_LEVEL
from .._oracle.derivatives import DerivativeOracle
from .._oracle.noisy_problem import NoisyProblem
from .._sqp.history import IterationHistory, IterationRecord
from .._sqp.presets import Settings
from .._sqp.restoration import MAX_RESTORATION_STEPS
from .._sqp.status import Criterion, Stop, Termination
from .._termination.criteria import TerminationTest
from .error_bars import Z95, ErrorBars, value_errors, x_errors
from .refinement import Refinement

MOST_VARIABLES = 100  # for error bars that nobody asked for: a fit costs the cube of its sites
FIRST_SAMPLES, GROWTH = 2, 1.6  # at each site in the first round, and from round to round
RESERVE = 3  # points kept back, for the last steps
REPLICATES = 7  # for a margin: they fix both a row's value and its level
NEAR = 4.0  # a row further from its limit than so many margins of one sample needs none
LEAST_FREEDOM = 3.0  # for Student's quantile, which is huge with fewer degrees of freedom
LEAST_QUANTILE = 1e-3  # keeps a margin positive at confidence = 0.5, whose quantile is zero
SUFFICIENT = 0.1  # the share of a predicted gain that the step to the solution must achieve
MERIT_SLACK = 4  # in noise bands: how far φ may rise, beyond any predicted rise, on the step to the solution


class AccuracyStage:
    """`_model` is always at a point that may be returned, and `_safe` says whether it has its margins."""

    def __init__(
        self,
        fit: SurrogateStage,
        samples: NoisyProblem,
        oracle: DerivativeOracle,
        judge: TerminationTest,
        log: IterationHistory,
        settings: Settings,
    ) -> None:
        self._fit, self._samples, self._derivatives, self._judge, self._log = fit, samples, oracle, judge, log
        self._levels, self._settings = samples.noise_estimator, settings
        self._model: SurrogateModel | None = None
        self._out_of_time = False
        self._safe, self._spent = settings.confidence is None or not oracle.noisy, 0

    def run(self, success: Stop) -> Stop | None:
        """Add the margins, and refine. Return a failure if no point is safe."""
        x, points, samples = self._log.records[-1].x, self._settings.refine, self._samples
        asked = bool(points or self._settings.confidence)
        if not (self._derivatives.noisy and x.size and (asked or x.size <= MOST_VARIABLES)):
            self._safe = True
            return None
        if (model := self._model_at(x, asked)) is None:
            return None
        self._model = model
        self._parts = surrogate_components(model, self._settings.parameters, samples.functions.check_time)
        if not self._safe:
            model = (
                replicate(samples, self._oracle, model, REPLICATES) if self._margins(model).any() else model
            )
            model = self._settle(model, False)
            if not self._safe:
                return self._no_safe_point(model)
        refinement = Refinement(samples, self._oracle, self._parts.scaling)
        each, start = float(FIRST_SAMPLES), samples.calls
        while (left := points - (samples.calls - start) - RESERVE) > 0:
            step = self._step(self._model)
            if not len(plan := refinement.plan(self._model, step, round(each), left)):
                break
            self._settle(refinement.sample(self._model, step, plan, left), True, start + points)
            self._spent, each = samples.calls - start, GROWTH * each
        return None

    def final_stop(self, success: Stop, ending: Stop | None) -> Stop:
        """A budget that ends the refinement keeps the success, if a point was already safe."""
        self._out_of_time = ending is not None and ending.termination is Termination.TIME_LIMIT
        if ending is None or (self._safe and ending.termination is not Termination.CALLBACK):
            return success._replace(n_refined=self._spent)
        return ending

    def error_bars(self, stop: Stop, best: IterationRecord) -> ErrorBars:
        unknown, noise = (
            np.full(best.x.size, np.nan),
            float(self._levels.value_levels[0] * self._levels.is_noisy[0]),
        )
        if not stop.success:
            return ErrorBars(unknown, np.nan)
        if (model := self._model) is None or (self._out_of_time and best.x.size > MOST_VARIABLES):
            return ErrorBars(
                unknown if self._derivatives.noisy else np.zeros(best.x.size), Z95 * noise / SIGMAS_PER_LEVEL
            )
        oracle, parts = self._oracle, self._parts
        noisy, step = model.noisy, SurrogateSubproblem(parts.scaling).solve(model, INITIAL_RADIUS)
        x = x_errors(model, step, parts.scaling, noisy)
        if self._spent:
            return ErrorBars(x, Z95 * float(value_errors(model, noisy & (np.arange(noisy.size) == 0))[0]))
        return ErrorBars(
            x,
            Z95
            * noisy[0]
            * model.noise[0]
            / SIGMAS_PER_LEVEL
            / oracle.sample_set.count_at(model.coordinates.x) ** 0.5,
        )

    def _model_at(self, x: Array, evaluate: bool) -> SurrogateModel | None:
        """The fit's own, or one from the points that another stage took. None if they are too few."""
        samples, oracle = self._samples, self._fit.builder
        if oracle is not None and oracle.has_model and np.array_equal(oracle.model.coordinates.x, x):
            self._oracle = oracle
            return oracle.remove_margins()
        self._oracle = oracle = SurrogateBuilder(samples, self._derivatives)
        table = samples.functions.store.latest()
        known = table.values[(table.x == x).all(axis=1) & np.isfinite(table.values).all(axis=1)]
        if evaluate:
            point = samples.make_point(x, known[-1]) if len(known) else samples.evaluate(x)
            return initial_model(samples, oracle, self._derivatives.with_supplied_derivatives(point))
        if len(known):
            add_stored_evaluations(samples, oracle, point := samples.make_point(x, known[-1]))
        return oracle.fit(point) if len(oracle.sample_set.x) > 2 * (x.size + 1) else None

    def _settle(self, model: SurrogateModel, refined: bool, last_call: float = np.inf) -> SurrogateModel:
        """Move to the model's solution with the margins, and record it if it is feasible."""
        oracle, step, (scaling, _, penalty, _) = self._oracle, self._step(model), self._parts
        if refined or max_or_zero(model.value[1:] + self._margins(model)) > 0:
            prediction, trial = predict(model, step, penalty, 0.0), oracle.evaluate(model, step.s[None])
            # A large gain so near the floor is mostly misfit, so the trial must bear out a share of it.
            least = (
                min(prediction.predicted_reduction, SUFFICIENT * prediction.predicted_reduction)
                - MERIT_SLACK * prediction.epsilon_r
            )
            model = oracle.move(
                model, oracle.accept(trial) if prediction.actual_reduction(trial) > least else None
            )
        steps = int(min(last_call - self._samples.calls, MAX_RESTORATION_STEPS))
        model = restore_feasibility(self._judge, oracle, model, step, scaling, self._margins, steps)
        margins, found = (
            self._margins(model),
            make_certificate(model, scaling, 0.0, 0.0, scaling.objective_scale),
        )
        if not (self._judge.decide(found).success and all_true((found.c + margins)[margins > 0] <= 0)):
            return model
        self._model, self._safe, iterate = model, True, model.iterate
        if refined:  # the fit knows the values better than their last sample does
            f = model.value[0] if model.noisy[0] else iterate.f
            iterate = iterate._replace(f=float(f), c=found.c)
        self._levels.replace(confirmed_sigma(self._levels, model.regression))
        if self._log.check_iteration_limit() is None:
            self._log.accept_step(self._samples.make_point(iterate.x, iterate.outputs), 1.0)
        self._log.record(
            iterate,
            model.domain.merge_equality_multipliers(step.multipliers),
            predict(model, step, penalty, 0.0).merit,
        )
        return model

    def _step(self, model: SurrogateModel, radius: float = INITIAL_RADIUS) -> SurrogateStep:
        scaling, subproblems, _, _ = self._parts
        scaling.update_from(model)
        tight = model._replace(value=model.value + np.append(0.0, MARGIN_OVERSHOOT * self._margins(model)))
        step = subproblems.solve(tight, radius)
        return step._replace(value=model.value_at(step.s))

    def _margins(self, model: SurrogateModel) -> Array:
        """For each noisy inequality, the quantile of the error of its fitted value."""
        margins, confidence = np.zeros(model.value.size), self._settings.confidence
        if confidence is not None:
            levels, equalities, distinct = self._levels, model.domain.n_equalities, model.domain.n_distinct
            # The level is an estimate, so Student's distribution takes the place of the normal one.
            quantile = stdtrit(
                np.maximum(levels.deviation.dof, LEAST_FREEDOM)[model.output_index], confidence
            )
            rows = model.noisy & (model.value > -NEAR * (1 + quantile) * model.noise / SIGMAS_PER_LEVEL)
            rows[: 1 + equalities] = rows[1 + distinct :] = False
            # Points near each other share the error of noise that is smooth up close.
            shared = ~levels.is_stochastic[model.output_index] & (not self._spent)
            errors = np.maximum(value_errors(model, rows), rows * shared * model.noise / SIGMAS_PER_LEVEL)
            margins = np.maximum(quantile, LEAST_QUANTILE) * errors
        return margins[1:]

    def _no_safe_point(self, model: SurrogateModel) -> Stop:
        margins = self._margins(model)
        row = int(np.argmax((model.value[1:] + margins) / self._parts.scaling.constraint_scale))
        step = self._step(model, 1.0)  # opposed rows get room for their noise, in place of a relaxation
        short = ((margins > 0) & (step.value[1:] + margins > 0)).any()
        # Far out, errors of the fit may open a gap between such rows.
        hopeless = (
            step.relaxation > 0 or short or not multipliers_are_reliable(model, step, self._parts.scaling)
        )
        verdict = Termination.INFEASIBLE if hopeless else Termination.STALLED
        cause = f"confidence = {self._settings.confidence:g} asks for a margin of {margins[row]:.2g}"
        return Stop(
            verdict, model.value[1 + row] + margins[row], 0.0, Criterion.CONFIDENCE_MARGIN, cause, row
        )
