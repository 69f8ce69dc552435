"""The last stage of a noisy success. Without `refine` and `confidence` it evaluates nothing."""

from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.special import stdtrit

from .._arrays import EPS, Array, largest
from .._oracle.fit.measure import replicate
from .._oracle.fit.model import Model
from .._oracle.fit.noise import FittedNoise
from .._oracle.fit.oracle import FittedOracle
from .._oracle.fit.start import adopt_table, first_model
from .._oracle.noise import BOUND
from .._oracle.oracle import Oracle
from .._sqp.model_loop import model_parts, signed
from .._sqp.model_step import ModelStep
from .._sqp.record import Logbook
from .._sqp.trust_region import FIRST_RADIUS, predict
from .._sqp.verdict import SHORTFALL, Stop, Termination
from .._stopping.fit.restoration import OVERSHOOT, restore
from .._stopping.fit.stage import Settings
from .._stopping.optimality import CTOL_SHARE, DEFAULT_FTOL
from .._stopping.outcome import Outcome, until_stopped
from .errors import Z95, Errors, value_errors, x_errors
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


class Request(NamedTuple):
    refine: int
    confidence: float | None


def accuracy_stage(
    outcome: Outcome,
    oracle: Oracle,
    fitted: FittedOracle | None,
    settings: Settings,
    request: Request,
    log: Logbook,
) -> tuple[Outcome, Errors]:
    x, noise_f = outcome.best.x, float(oracle.summary().noise[0])
    unknown = Errors(np.full(x.size, np.nan), Z95 * noise_f / BOUND if outcome.stop.success else np.nan)
    if not outcome.stop.success:
        return outcome, unknown
    if not oracle.noisy or not x.size:
        return outcome, Errors(np.zeros(x.size), unknown.fun)
    asked = bool(request.refine or request.confidence)
    if not asked and x.size > MOST_VARIABLES:
        return outcome, unknown
    accuracy: Accuracy | None = None

    def stage() -> NoReturn:
        nonlocal accuracy, fitted
        if fitted is None or fitted.model is None or not np.array_equal(fitted.model.frame.x, x):
            fitted = _fit_at(x, oracle, evaluate=asked)
        if fitted.model is not None:
            accuracy = Accuracy(fitted, fitted.model, settings, request.confidence, log)
            accuracy.run(request.refine)
        raise outcome.stop

    stop = until_stopped(stage)
    # A budget that ends the refinement keeps the success, if a point was already safe.
    safe = accuracy.safe if accuracy is not None else not request.confidence
    stop = outcome.stop if safe and stop.termination is not Termination.CALLBACK else stop
    if accuracy is None:
        return outcome._replace(stop=stop), unknown
    if accuracy.moved:
        oracle.adopt_noise(BOUND * accuracy.oracle.noise.evident(accuracy.model.fit), oracle.levels.rough)
        outcome = Outcome(stop, log.records[-1], log.nit, log.hessian_skips)
    if accuracy.spent and stop.success:
        stop = replace(stop, refined=accuracy.spent)
    return outcome._replace(stop=stop), accuracy.errors() if stop.success else unknown._replace(fun=np.nan)


def _fit_at(x: Array, oracle: Oracle, evaluate: bool) -> FittedOracle:
    """A fit at the answer of another stage. It has no model if the table is too thin and may not grow."""
    fitted, table = FittedOracle(oracle, FittedNoise(oracle.levels)), oracle.functions.table.latest()
    known = table.values[(table.x == x).all(axis=1) & np.isfinite(table.values).all(axis=1)]
    if evaluate:
        point = oracle.point(x, known[-1]) if len(known) else oracle.evaluate(x)
        first_model(fitted, oracle.with_supplied(point))
    elif len(known):
        adopt_table(fitted, point := oracle.point(x, known[-1]))
        if len(fitted.sites.x) > 2 * (x.size + 1):
            fitted.fit(point)
    return fitted


class Accuracy:
    """`model` is always at a point that may be returned, and `safe` says whether it has its margins."""

    def __init__(
        self, oracle: FittedOracle, model: Model, settings: Settings, confidence: float | None, log: Logbook
    ):
        self.oracle, self.model, self.confidence, self.log = oracle, model, confidence, log
        self.parts, self._maxiter = model_parts(model, settings.constants), settings.maxiter
        self._ctol = max(CTOL_SHARE * (DEFAULT_FTOL if settings.ftol is None else settings.ftol), 100 * EPS)
        self.safe, self.moved, self.spent = confidence is None, False, 0

    def run(self, points: int) -> None:
        oracle, calls = self.oracle, self.oracle.functions.evaluator.calls
        if not self.safe:
            model = self.model
            self._settle(replicate(oracle, model, REPLICATES) if self._margins(model).any() else model, False)
        refinement, samples, start = Refinement(oracle, self.parts.scaling), float(FIRST_SAMPLES), calls[0]
        while (left := points - (calls[0] - start) - RESERVE) > 0:
            step = self._step(self.model)
            if not len(plan := refinement.plan(self.model, step, round(samples))):
                break
            model = refinement.sample(self.model, step, plan, left)
            self._settle(model, True, start + points)
            self.spent, samples = calls[0] - start, GROWTH * samples

    def errors(self) -> Errors:
        model, oracle = self.model, self.oracle
        noisy, step = oracle.noisy_rows(model), self.parts.subproblems.solve(model, FIRST_RADIUS)
        x = x_errors(model, step, self.parts.scaling, noisy, model.frame.steps(oracle.walls))
        if self.spent:
            return Errors(x, Z95 * float(value_errors(model, noisy & (np.arange(noisy.size) == 0))[0]))
        count = oracle.sites.counts[(oracle.sites.x == model.frame.x).all(axis=1)].max(initial=1.0)
        return Errors(x, Z95 * noisy[0] * model.noise[0] / BOUND / count**0.5)

    def _settle(self, model: Model, refined: bool, last_call: float = np.inf) -> None:
        """Move to the model's solution with the margins, and record it."""
        oracle, step = self.oracle, self._step(model)
        if refined or largest(model.value[1:] + self._margins(model)) > 0:
            prediction, trial = (
                predict(model, step, self.parts.penalty, 0.0),
                oracle.evaluate(model, step.s[None]),
            )
            # A large gain so near the floor is mostly misfit, so the trial must bear out a share of it.
            least = min(prediction.gain, SUFFICIENT * prediction.gain) - MERIT_SLACK * prediction.band
            accepted = prediction.achieved(trial) > least
            model = oracle.move(model, oracle.accept(trial) if accepted else None)
        last = restore(oracle, model, step, self.parts.scaling, self._ctol, self._margins, last_call)
        if last is None and not self.safe:
            raise self._no_safe_point(model)
        if last is not None:
            self.model, self.safe, self.moved = last, True, True
            iterate = last.iterate
            if refined:  # the fit knows the values better than their last sample does
                values = np.where(oracle.noisy_rows(last), last.value, np.append(iterate.f, iterate.c))
                iterate = iterate._replace(f=float(values[0]), c=values[1:])
            if self.log.nit < self._maxiter:
                self.log.accept(oracle.oracle.point(iterate.x, iterate.raw), 1.0)
            merit = predict(last, step, self.parts.penalty, 0.0).merit
            self.log.write(iterate, signed(last, step.multipliers), merit)

    def _step(self, model: Model, radius: float = FIRST_RADIUS) -> ModelStep:
        self.parts.scaling.follow(model)
        tight = model._replace(value=model.value + np.append(0.0, OVERSHOOT * self._margins(model)))
        step = self.parts.subproblems.solve(tight, radius)
        return step._replace(value=model.at(step.s))

    def _margins(self, model: Model) -> Array:
        """For each noisy inequality, the quantile of the error of its fitted value."""
        margins = np.zeros(model.value.size)
        if self.confidence is not None:
            noise, equalities, distinct = self.oracle.noise, model.domain.equalities, model.domain.distinct
            # The level is an estimate, so Student's distribution takes the place of the normal one.
            quantile = stdtrit(np.maximum(noise.level.freedom, LEAST_FREEDOM)[model.source], self.confidence)
            rows = self.oracle.noisy_rows(model) & (
                model.value > -NEAR * (1 + quantile) * model.noise / BOUND
            )
            rows[: 1 + equalities] = rows[1 + distinct :] = False
            # Points near each other share the error of noise that is smooth up close.
            shared = ~noise.rough[model.source] & (not self.spent)
            errors = np.maximum(value_errors(model, rows), rows * shared * model.noise / BOUND)
            margins = np.maximum(quantile, LEAST_QUANTILE) * errors
        return margins[1:]

    def _no_safe_point(self, model: Model) -> Stop:
        margins = self._margins(model)
        row = int(np.argmax((model.value[1:] + margins) / self.parts.scaling.rows))
        step = self._step(model, 1.0)  # opposed rows get room for their noise, in place of a relaxation
        hopeless = step.relaxation > 0 or ((margins > 0) & (step.value[1:] + margins > 0)).any()
        verdict = Termination.INFEASIBLE if hopeless else Termination.STALLED
        cause = f"confidence = {self.confidence:g} asks for a margin of {margins[row]:.2g}"
        return Stop(verdict, model.value[1 + row] + margins[row], 0.0, SHORTFALL, cause, row)
