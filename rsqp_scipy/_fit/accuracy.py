"""The last stage of a noisy success. Without `refine` and `confidence` it evaluates nothing."""

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array, every, largest
from .._derivatives.oracle import Oracle
from .._judge.judge import Judge
from .._judge.restoration import STEPS
from .._samples.noise import BOUND
from .._samples.samples import Samples
from .._sqp.presets import Settings
from .._sqp.record import Logbook, Record
from .._sqp.verdict import SHORTFALL, Stop, Termination
from .errors import Z95, Errors, value_errors, x_errors
from .landing import OVERSHOOT, evidence, restore
from .measure import replicate
from .model import Model
from .noise import evident
from .oracle import FittedOracle
from .refinement import Refinement
from .stage import Fit
from .start import adopt_table, first_model
from .step import ModelStep, ModelSubproblems
from .trust_region import FIRST_RADIUS, model_parts, predict
from .verdict import is_sound

MOST_VARIABLES = 100  # for error bars that nobody asked for: a fit costs the cube of its sites
FIRST_SAMPLES, GROWTH = 2, 1.6  # at each site in the first round, and from round to round
RESERVE = 3  # points kept back, for the last steps
REPLICATES = 7  # for a margin: they fix both a row's value and its level
NEAR = 4.0  # a row further from its limit than so many margins of one sample needs none
LEAST_FREEDOM = 3.0  # for Student's quantile, which is huge with fewer degrees of freedom
LEAST_QUANTILE = 1e-3  # keeps a margin positive at confidence = 0.5, whose quantile is zero
SUFFICIENT = 0.1  # the share of a predicted gain that the step to the solution must achieve
MERIT_SLACK = 4  # in noise bands: how far φ may rise, beyond any predicted rise, on the step to the solution


class Accuracy:
    """`_model` is always at a point that may be returned, and `_safe` says whether it has its margins."""

    def __init__(
        self, fit: Fit, samples: Samples, oracle: Oracle, judge: Judge, log: Logbook, settings: Settings
    ) -> None:
        self._fit, self._samples, self._derivatives, self._judge, self._log = fit, samples, oracle, judge, log
        self._levels, self._settings = samples.levels, settings
        self._model: Model | None = None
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
        self._parts = model_parts(model, self._settings.constants, samples.functions.check_time)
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

    def verdict(self, success: Stop, ending: Stop | None) -> Stop:
        """A budget that ends the refinement keeps the success, if a point was already safe."""
        self._out_of_time = ending is not None and ending.termination is Termination.TIME_LIMIT
        if ending is None or (self._safe and ending.termination is not Termination.CALLBACK):
            return success._replace(refined=self._spent)
        return ending

    def errors(self, stop: Stop, best: Record) -> Errors:
        unknown, noise = np.full(best.x.size, np.nan), float(self._levels.values[0] * self._levels.noisy[0])
        if not stop.success:
            return Errors(unknown, np.nan)
        if (model := self._model) is None or (self._out_of_time and best.x.size > MOST_VARIABLES):
            return Errors(unknown if self._derivatives.noisy else np.zeros(best.x.size), Z95 * noise / BOUND)
        oracle, parts = self._oracle, self._parts
        noisy, step = model.noisy, ModelSubproblems(parts.scaling).solve(model, FIRST_RADIUS)
        x = x_errors(model, step, parts.scaling, noisy)
        if self._spent:
            return Errors(x, Z95 * float(value_errors(model, noisy & (np.arange(noisy.size) == 0))[0]))
        return Errors(
            x, Z95 * noisy[0] * model.noise[0] / BOUND / oracle.sites.count_at(model.frame.x) ** 0.5
        )

    def _model_at(self, x: Array, evaluate: bool) -> Model | None:
        """The fit's own, or one from the points that another stage took. None if they are too few."""
        samples, oracle = self._samples, self._fit.oracle
        if oracle is not None and oracle.fitted and np.array_equal(oracle.model.frame.x, x):
            self._oracle = oracle
            return oracle.drop_margins()
        self._oracle = oracle = FittedOracle(samples, self._derivatives)
        table = samples.functions.table.latest()
        known = table.values[(table.x == x).all(axis=1) & np.isfinite(table.values).all(axis=1)]
        if evaluate:
            point = samples.point(x, known[-1]) if len(known) else samples.evaluate(x)
            return first_model(samples, oracle, self._derivatives.with_supplied(point))
        if len(known):
            adopt_table(samples, oracle, point := samples.point(x, known[-1]))
        return oracle.fit(point) if len(oracle.sites.x) > 2 * (x.size + 1) else None

    def _settle(self, model: Model, refined: bool, last_call: float = np.inf) -> Model:
        """Move to the model's solution with the margins, and record it if it is feasible."""
        oracle, step, (scaling, _, penalty, _) = self._oracle, self._step(model), self._parts
        if refined or largest(model.value[1:] + self._margins(model)) > 0:
            prediction, trial = predict(model, step, penalty, 0.0), oracle.evaluate(model, step.s[None])
            # A large gain so near the floor is mostly misfit, so the trial must bear out a share of it.
            least = min(prediction.gain, SUFFICIENT * prediction.gain) - MERIT_SLACK * prediction.band
            model = oracle.move(model, oracle.accept(trial) if prediction.achieved(trial) > least else None)
        steps = int(min(last_call - self._samples.calls, STEPS))
        model = restore(self._judge, oracle, model, step, scaling, self._margins, steps)
        margins, found = self._margins(model), evidence(model, scaling, 0.0, 0.0, scaling.objective)
        if not (self._judge.verdict(found).success and every((found.c + margins)[margins > 0] <= 0)):
            return model
        self._model, self._safe, iterate = model, True, model.iterate
        if refined:  # the fit knows the values better than their last sample does
            f = model.value[0] if model.noisy[0] else iterate.f
            iterate = iterate._replace(f=float(f), c=found.c)
        self._levels.replace(evident(self._levels, model.fit))
        if self._log.limit() is None:
            self._log.accept(self._samples.point(iterate.x, iterate.raw), 1.0)
        self._log.write(
            iterate, model.domain.signed(step.multipliers), predict(model, step, penalty, 0.0).merit
        )
        return model

    def _step(self, model: Model, radius: float = FIRST_RADIUS) -> ModelStep:
        scaling, subproblems, _, _ = self._parts
        scaling.follow(model)
        tight = model._replace(value=model.value + np.append(0.0, OVERSHOOT * self._margins(model)))
        step = subproblems.solve(tight, radius)
        return step._replace(value=model.at(step.s))

    def _margins(self, model: Model) -> Array:
        """For each noisy inequality, the quantile of the error of its fitted value."""
        margins, confidence = np.zeros(model.value.size), self._settings.confidence
        if confidence is not None:
            levels, equalities, distinct = self._levels, model.domain.equalities, model.domain.distinct
            # The level is an estimate, so Student's distribution takes the place of the normal one.
            quantile = stdtrit(np.maximum(levels.level.freedom, LEAST_FREEDOM)[model.source], confidence)
            rows = model.noisy & (model.value > -NEAR * (1 + quantile) * model.noise / BOUND)
            rows[: 1 + equalities] = rows[1 + distinct :] = False
            # Points near each other share the error of noise that is smooth up close.
            shared = ~levels.rough[model.source] & (not self._spent)
            errors = np.maximum(value_errors(model, rows), rows * shared * model.noise / BOUND)
            margins = np.maximum(quantile, LEAST_QUANTILE) * errors
        return margins[1:]

    def _no_safe_point(self, model: Model) -> Stop:
        margins = self._margins(model)
        row = int(np.argmax((model.value[1:] + margins) / self._parts.scaling.rows))
        step = self._step(model, 1.0)  # opposed rows get room for their noise, in place of a relaxation
        short = ((margins > 0) & (step.value[1:] + margins > 0)).any()
        # Far out, errors of the fit may open a gap between such rows.
        hopeless = step.relaxation > 0 or short or not is_sound(model, step, self._parts.scaling)
        verdict = Termination.INFEASIBLE if hopeless else Termination.STALLED
        cause = f"confidence = {self._settings.confidence:g} asks for a margin of {margins[row]:.2g}"
        return Stop(verdict, model.value[1 + row] + margins[row], 0.0, SHORTFALL, cause, row)
