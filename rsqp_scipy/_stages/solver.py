"""A run is a sequence of stages. Each says why it ended, and `NEXT` says which one follows."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, max_or_zero
from .._evaluation.evaluator import OutOfEvaluations, OutOfTime, came_from_user_code
from .._evaluation.functions import NotFinite
from .._models.bundle.stage import bundle_method_is_applicable, run_bundle_method
from .._models.quasi_newton.stage import run_quasi_newton
from .._models.surrogate.stage import SurrogateStage
from .._oracle.derivatives import DerivativeOracle
from .._oracle.differences import SQRT_EPS
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import FunctionSummary, Iterate, Point
from .._sqp.history import IterationHistory, IterationRecord
from .._sqp.presets import Settings
from .._sqp.status import Cancelled, Criterion, ModelSwitch, Stop, Termination
from .._termination.criteria import TerminationTest, stop_for_call_limit
from .._termination.plateaus import search_plateau
from .._uncertainty.accuracy import AccuracyStage
from .._uncertainty.error_bars import ErrorBars
from .best_point import PAPER_WINDOW, best_record, best_sample, name_violation

FIT_LIMIT = 30  # with more variables, the fit saves too few evaluations for the time that it takes
VISITS = 4  # to the plateau stage, at most
RIPPLE = 1e-3  # a noise floor below this share of |f| is slight
REFUTED = 3  # a stage overturns a success only by gaining so many of its thresholds

STALLED, FLOOR = Termination.STALLED, Termination.NOISE_FLOOR
# After a stage and its ending, the stages to try in turn. One that has nothing to add returns None.
# Whatever has no entry, or finds no taker, goes to "plateau". The run is over when that adds nothing.
NEXT: dict[tuple[str, Termination | ModelSwitch], tuple[str, ...]] = {
    ("descent", ModelSwitch.NOISE_FOUND): ("fit",),
    ("descent", STALLED): ("exact", "kinks"),
    ("descent", FLOOR): ("exact",),
    ("fit", STALLED): ("exact", "kinks", "differences"),
    ("fit", FLOOR): ("exact", "kinks"),
    ("differences", STALLED): ("exact", "kinks"),
    ("differences", FLOOR): ("exact", "kinks"),
    ("exact", STALLED): ("kinks", "ripple"),
    ("kinks", STALLED): ("differences", "ripple"),
    ("plateau", ModelSwitch.NEW_START): ("descent",),
}


class SolveOutcome(NamedTuple):
    stop: Stop
    best: IterationRecord
    error_bars: ErrorBars
    summary: FunctionSummary
    nit: int
    hessian_skips: int


class Solver:
    def __init__(
        self,
        samples: NoisyProblem,
        oracle: DerivativeOracle,
        settings: Settings,
        report: Callable[[IterationRecord], None],
    ) -> None:
        self._samples, self._oracle, self._settings = samples, oracle, settings
        x = samples.start.x
        step = max_or_zero(oracle.differences.user_step_or(x, 0 * x) / samples.variable_scales.at(x)) * bool(
            oracle.differenced_adapters
        )
        self._judge = TerminationTest(
            settings.ftol, samples.start, samples.constraint_map.limit[1:], settings.maxiter, step
        )
        self._log = IterationHistory(
            samples.start, report, settings.maxiter, PAPER_WINDOW if settings.preset else 1
        )
        self._shared = samples, oracle, self._judge, self._log
        self._fit = SurrogateStage(*self._shared, settings)
        self._floor: tuple[Stop, IterationRecord, Array] | None = (
            None  # a success to return to, and its noise
        )
        self._visits: Counter[str] = Counter()

    def solve(self) -> SolveOutcome:
        stage, log = "descent", self._log
        stop = self._within_limits(
            self.descent, Stop(ModelSwitch.NEW_START, restart_point=self._samples.start)
        )
        assert stop is not None
        saw_kink = False
        while not self._settings.preset and (following := self._follow(stage, stop)):
            saw_kink |= stop.criterion is Criterion.KINK
            stage, stop = following
        accuracy = AccuracyStage(self._fit, *self._shared, self._settings)
        if stop.success:
            stop = accuracy.final_stop(stop, self._within_limits(accuracy.run, stop))
        if stop.termination is FLOOR and not self._oracle.noisy:  # it proved to be rounding
            stop = stop._replace(termination=Termination.CONVERGED)
        if stop.termination is STALLED and self._samples.calls > self._judge.max_calls:
            stop = stop_for_call_limit(self._judge.max_calls)._replace(
                criterion=Criterion.KINK if saw_kink else Criterion.REMAINING_DECREASE
            )
        best = self._best(stop)
        stop = name_violation(stop, best, self._samples.noise, self._judge)
        self._leave_at(best, stop)
        try:
            errors = accuracy.error_bars(stop, best)
        except np.linalg.LinAlgError:
            errors = ErrorBars(np.full(best.x.size, np.nan), np.nan)
        return SolveOutcome(stop, best, errors, self._oracle.summary(best.x), log.nit, log.hessian_skips)

    def _follow(self, last: str, stop: Stop) -> tuple[str, Stop] | None:
        """The next stage that has something to add, and how it ended."""
        for stage in (*NEXT.get((last, stop.termination), ()), *["plateau"] * (last != "plateau")):
            self._visits[stage] += 1
            success = self._log.records[-1] if stop.success else None
            later = self._within_limits(getattr(self, stage), stop)
            # A stall along a kink says nothing against a success, unless it has found a far better point.
            if success and later and stage == "kinks" and later.termination is STALLED:
                later = later if self._best(later).f < success.f - REFUTED * stop.threshold else None
            if later:
                return stage, later
            if success and self._log.records[-1] is not success:
                self._log.keep_only(success)
        return None

    def descent(self, last: Stop) -> Stop:
        """Algorithm 1 on supplied derivatives or differences, until it ends or finds noise."""
        assert last.restart_point is not None
        fit = {"fit": "always", "auto": "noisy" if last.restart_point.x.size <= FIT_LIMIT else None}.get(
            self._settings.diff_scheme
        )
        return self._descend(last.restart_point, None if self._settings.preset else fit)

    def fit(self, last: Stop) -> Stop:
        assert last.restart_point is not None
        return self._fit.run(last.restart_point)

    def differences(self, last: Stop) -> Stop | None:
        """They get one turn after the fit has stalled."""
        return (
            self._descend(last.restart_point, None)
            if last.restart_point and self._visits["differences"] == 1
            else None
        )

    def exact(self, last: Stop) -> Stop | None:
        """If the noise proves to be continuous, descend again to a minimum of the function as it is."""
        samples, levels = self._samples, self._samples.noise_estimator
        if not levels.is_noisy.any() or self._is_on_kink(last) or levels.confirm_noise():
            return None
        start = self._best(last) if last.success else best_sample(self._log, samples)
        if last.success and last.threshold < RIPPLE * abs(start.f):
            self._floor = last, start, levels.deviation.sigma * levels.is_noisy
        levels.clear()
        self._oracle.sync_with_noise_estimate()
        stop = self._descend(samples.evaluate_again(start.x), None)
        return stop if stop.success or stop.criterion is Criterion.KINK else self.ripple(stop) or stop

    def ripple(self, last: Stop) -> Stop | None:
        """If no exact minimum was found, a noise floor that was slight beside f stands."""
        if self._floor is None:
            return None
        (stop, record, sigma), self._floor = self._floor, None
        self._samples.noise_estimator.replace(sigma)
        self._oracle.sync_with_noise_estimate()
        self._log.keep_only(record)
        return stop

    def kinks(self, last: Stop) -> Stop | None:
        """The bundle method. If it takes the fit's place and stalls, differences still get their turn."""
        x = self._best(last).x
        if self._is_on_kink(last):
            self._samples.noise_estimator.clear()
            self._oracle.sync_with_noise_estimate()
        elif self._oracle.noisy and last.restart_point:
            x = last.restart_point.x
        final = self._visits["differences"] > 0
        stop = run_bundle_method(last, x, final, self._settings.parameters, *self._shared)
        if stop and stop.termination is STALLED and last.restart_point and not self._oracle.noisy:
            return stop._replace(restart_point=self._samples.evaluate_again(self._best(stop).x))
        return stop

    def plateau(self, last: Stop) -> Stop | None:
        return search_plateau(
            last, self._best(last), self._visits["plateau"] < VISITS, self._samples, self._oracle, self._log
        )

    def _is_on_kink(self, last: Stop) -> bool:
        """Whether the run has stalled on one, under noise that the bundle's cuts can see through."""
        stalled = (
            last.termination is STALLED and last.criterion is Criterion.KINK and self._visits["kinks"] <= 1
        )
        return (
            stalled
            and self._samples.noise_estimator.is_piecewise_smooth
            and bundle_method_is_applicable(self._samples)
        )

    def _descend(self, start: Point | Iterate, fit: str | None) -> Stop:
        return run_quasi_newton(
            start, *self._shared, self._settings, fit, bundle_method_is_applicable(self._samples)
        )

    def _best(self, stop: Stop) -> IterationRecord:
        return best_record(stop, self._log, self._samples, bool(self._settings.preset))

    def _within_limits(self, stage: Callable[[Stop], Stop | None], last: Stop) -> Stop | None:
        """Only these end a stage by an exception."""
        try:
            return stage(last)
        except OutOfEvaluations:
            return Stop(Termination.EVALUATION_LIMIT)
        except OutOfTime:
            return Stop(Termination.TIME_LIMIT)
        except Cancelled:
            return Stop(Termination.CALLBACK)
        except NotFinite as error:
            return Stop(Termination.NOT_FINITE, cause=str(error))
        except np.linalg.LinAlgError as error:
            if came_from_user_code(error):
                raise
            return Stop(STALLED, cause=f"a matrix factorization in rsqp failed ({error}). Restart from x.")

    def _leave_at(self, best: IterationRecord, stop: Stop) -> None:
        """A last call one difference step from the answer is near enough, however it rounds."""
        if stop.termination is not Termination.TIME_LIMIT:
            near = SQRT_EPS * np.minimum(self._samples.variable_scales.at(best.x), 1.0) * (1 + 1e-6)
            self._samples.functions.make_last_call_at(best.x, near)
