"""A solve as a sequence of stages. A stage is one use of one model, until it returns a `Stop`.

Each stage is a method of `Solver`, and `NEXT_STAGES` says by name which may follow which.
"""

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
from .best_point import PAPER_ANSWER_WINDOW, best_evaluated_point, best_record, stop_at_returned_point

# The values of these constants were chosen by trial on the benchmarks.

# With more variables than this, the surrogate model saves too few evaluations for the time that it takes.
MAX_SURROGATE_VARIABLES = 30
# From this attempt on, the plateau stage only reports what it sees, and starts no new descent.
MAX_PLATEAU_ATTEMPTS = 4
# A success at the noise floor is kept as a fallback if its threshold is below this fraction of |f|.
MAX_FALLBACK_THRESHOLD_FRACTION = 1e-3
# A bundle stage that stalls overrules an earlier success only if it lowers f by more than this multiple of
# that success's threshold.
THRESHOLDS_TO_OVERRULE_SUCCESS = 3

STALLED, NOISE_FLOOR = Termination.STALLED, Termination.NOISE_FLOOR
# For a stage and the way it ended, the stages to try in turn. A stage that has nothing to add returns None.
# If there is no entry, or all of them return None, "plateau" is tried. The solve ends when that adds nothing.
NEXT_STAGES: dict[tuple[str, Termination | ModelSwitch], tuple[str, ...]] = {
    ("quasi_newton", ModelSwitch.NOISE_FOUND): ("surrogate",),
    ("quasi_newton", STALLED): ("noise_free", "bundle"),
    ("quasi_newton", NOISE_FLOOR): ("noise_free",),
    ("surrogate", STALLED): ("noise_free", "bundle", "differences"),
    ("surrogate", NOISE_FLOOR): ("noise_free", "bundle"),
    ("differences", STALLED): ("noise_free", "bundle"),
    ("differences", NOISE_FLOOR): ("noise_free", "bundle"),
    ("noise_free", STALLED): ("bundle", "fallback"),
    ("bundle", STALLED): ("differences", "fallback"),
    ("plateau", ModelSwitch.NEW_START): ("quasi_newton",),
}


class SolveOutcome(NamedTuple):
    """All that the result of a solve is made from."""

    stop: Stop  # how the solve ended
    best: IterationRecord  # the point to return
    error_bars: ErrorBars  # of that point
    summary: FunctionSummary  # what was learnt about the user's functions
    nit: int  # the number of iterations, over all stages
    hessian_skips: int  # the number of quasi-Newton updates that were skipped


class Solver:
    """One solve. Each stage method takes the `Stop` of the previous stage, and returns its own."""

    def __init__(
        self,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        settings: Settings,
        report: Callable[[IterationRecord], None],
    ) -> None:
        """`report` is called with the record of the start and of each iteration."""
        self._problem, self._derivatives, self._settings = problem, derivatives, settings
        x = problem.start.x
        # The scaled difference step that the user has set. It is 0 if there is none, or if it is not used.
        user_step = max_or_zero(
            derivatives.differences.user_step_or(x, 0 * x) / problem.variable_scales.at(x)
        ) * bool(derivatives.differenced_adapters)
        self._termination_test = TerminationTest(
            settings.ftol, problem.start, problem.constraint_map.limit[1:], settings.maxiter, user_step
        )
        self._history = IterationHistory(
            problem.start, report, settings.maxiter, PAPER_ANSWER_WINDOW if settings.preset else 1
        )
        self._stage_arguments = problem, derivatives, self._termination_test, self._history
        self._surrogate_stage = SurrogateStage(*self._stage_arguments, settings)
        # A success at the noise floor to return to: its stop, its record, and σ of each output.
        self._fallback_success: tuple[Stop, IterationRecord, Array] | None = None
        # How often each stage was tried after another, including the times that it returned None.
        self._attempts: Counter[str] = Counter()

    def solve(self) -> SolveOutcome:
        """Go through the stages, then choose the point to return and estimate its error."""
        stage, history = "quasi_newton", self._history
        stop = self._call_stage(
            self.quasi_newton, Stop(ModelSwitch.NEW_START, restart_point=self._problem.start)
        )
        assert stop is not None
        saw_kink = False
        while not self._settings.preset and (following := self._try_next_stages(stage, stop)):
            saw_kink |= stop.criterion is Criterion.KINK
            stage, stop = following
        accuracy = AccuracyStage(self._surrogate_stage, *self._stage_arguments, self._settings)
        if stop.success:
            stop = accuracy.final_stop(stop, self._call_stage(accuracy.run, stop))
        if stop.termination is NOISE_FLOOR and not self._derivatives.noisy:  # the noise proved to be rounding
            stop = stop._replace(termination=Termination.CONVERGED)
        if stop.termination is STALLED and self._problem.calls > self._termination_test.max_calls:
            stop = stop_for_call_limit(self._termination_test.max_calls)._replace(
                criterion=Criterion.KINK if saw_kink else Criterion.REMAINING_DECREASE
            )
        best = self._best_record(stop)
        stop = stop_at_returned_point(stop, best, self._problem.noise, self._termination_test)
        self._make_last_call_at(best, stop)
        try:
            error_bars = accuracy.error_bars(stop, best)
        except np.linalg.LinAlgError:
            error_bars = ErrorBars(np.full(best.x.size, np.nan), np.nan)
        return SolveOutcome(
            stop, best, error_bars, self._derivatives.summary(best.x), history.nit, history.hessian_skips
        )

    def _try_next_stages(self, previous_stage: str, stop: Stop) -> tuple[str, Stop] | None:
        """Try the stages that may follow. Return the name and the `Stop` of the first that adds something."""
        for stage in (
            *NEXT_STAGES.get((previous_stage, stop.termination), ()),
            *["plateau"] * (previous_stage != "plateau"),
        ):
            self._attempts[stage] += 1
            success = self._history.records[-1] if stop.success else None
            new_stop = self._call_stage(getattr(self, stage), stop)
            # A stall of the bundle method does not overrule a success, unless it found a far lower point.
            if success and new_stop and stage == "bundle" and new_stop.termination is STALLED:
                new_stop = (
                    new_stop
                    if self._best_record(new_stop).f
                    < success.f - THRESHOLDS_TO_OVERRULE_SUCCESS * stop.threshold
                    else None
                )
            if new_stop:
                return stage, new_stop
            if success and self._history.records[-1] is not success:
                self._history.keep_only(success)
        return None

    def quasi_newton(self, previous: Stop) -> Stop:
        """Algorithm 1 on supplied derivatives or differences, until it ends or finds noise."""
        assert previous.restart_point is not None
        use_surrogate = {
            "fit": "always",
            "auto": "noisy" if previous.restart_point.x.size <= MAX_SURROGATE_VARIABLES else None,
        }.get(self._settings.diff_scheme)
        return self._run_quasi_newton(
            previous.restart_point, None if self._settings.preset else use_surrogate
        )

    def surrogate(self, previous: Stop) -> Stop:
        """Algorithm 1 on a surrogate model, in a trust region."""
        assert previous.restart_point is not None
        return self._surrogate_stage.run(previous.restart_point)

    def differences(self, previous: Stop) -> Stop | None:
        """Algorithm 1 on finite differences, after the surrogate model has stalled. It is tried only once."""
        return (
            self._run_quasi_newton(previous.restart_point, None)
            if previous.restart_point and self._attempts["differences"] == 1
            else None
        )

    def noise_free(self, previous: Stop) -> Stop | None:
        """If what looked like noise proves to be continuous, clear the estimate and use Algorithm 1 again."""
        problem, noise_estimator = self._problem, self._problem.noise_estimator
        if (
            not noise_estimator.is_noisy.any()
            or self._stalled_on_kink(previous)
            or noise_estimator.confirm_noise()
        ):
            return None
        start = (
            self._best_record(previous) if previous.success else best_evaluated_point(self._history, problem)
        )
        if previous.success and previous.threshold < MAX_FALLBACK_THRESHOLD_FRACTION * abs(start.f):
            self._fallback_success = (
                previous,
                start,
                noise_estimator.deviation.sigma * noise_estimator.is_noisy,
            )
        noise_estimator.clear()
        self._derivatives.sync_with_noise_estimate()
        stop = self._run_quasi_newton(problem.evaluate_again(start.x), None)
        return stop if stop.success or stop.criterion is Criterion.KINK else self.fallback(stop) or stop

    def fallback(self, previous: Stop) -> Stop | None:
        """Return to the success that `noise_free` has saved, if any, since no exact minimum was found."""
        if self._fallback_success is None:
            return None
        (stop, record, sigma), self._fallback_success = self._fallback_success, None
        self._problem.noise_estimator.set_sigma(sigma)
        self._derivatives.sync_with_noise_estimate()
        self._history.keep_only(record)
        return stop

    def bundle(self, previous: Stop) -> Stop | None:
        """The bundle method. If it follows the surrogate model and stalls, `differences` may still follow."""
        x = self._best_record(previous).x
        if self._stalled_on_kink(previous):
            self._problem.noise_estimator.clear()
            self._derivatives.sync_with_noise_estimate()
        elif self._derivatives.noisy and previous.restart_point:
            x = previous.restart_point.x
        is_last_resort = self._attempts["differences"] > 0
        stop = run_bundle_method(
            previous, x, is_last_resort, self._settings.parameters, *self._stage_arguments
        )
        if stop and stop.termination is STALLED and previous.restart_point and not self._derivatives.noisy:
            return stop._replace(restart_point=self._problem.evaluate_again(self._best_record(stop).x))
        return stop

    def plateau(self, previous: Stop) -> Stop | None:
        """If a function is constant around the best point, search further out for a new start."""
        return search_plateau(
            previous,
            self._best_record(previous),
            self._attempts["plateau"] < MAX_PLATEAU_ATTEMPTS,
            self._problem,
            self._derivatives,
            self._history,
        )

    def _stalled_on_kink(self, previous: Stop) -> bool:
        """Whether the stage stalled on a kink, and the bundle method can follow it with tangent cuts.

        Those need any noise to be piecewise smooth. This holds only up to the first attempt of that method.
        """
        stalled = (
            previous.termination is STALLED
            and previous.criterion is Criterion.KINK
            and self._attempts["bundle"] <= 1
        )
        return (
            stalled
            and self._problem.noise_estimator.is_piecewise_smooth
            and bundle_method_is_applicable(self._problem)
        )

    def _run_quasi_newton(self, start: Point | Iterate, use_surrogate: str | None) -> Stop:
        return run_quasi_newton(
            start,
            *self._stage_arguments,
            self._settings,
            use_surrogate,
            bundle_method_is_applicable(self._problem),
        )

    def _best_record(self, stop: Stop) -> IterationRecord:
        return best_record(stop, self._history, self._problem, bool(self._settings.preset))

    def _call_stage(self, stage: Callable[[Stop], Stop | None], previous: Stop) -> Stop | None:
        """Call a stage, and turn the exceptions that may end it into a `Stop`."""
        try:
            return stage(previous)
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

    def _make_last_call_at(self, best: IterationRecord, stop: Stop) -> None:
        """Make the last evaluation one at the returned point, for user functions that keep state.

        An evaluation one difference step away, up to rounding, is near enough.
        """
        if stop.termination is not Termination.TIME_LIMIT:
            tolerance = SQRT_EPS * np.minimum(self._problem.variable_scales.at(best.x), 1.0) * (1 + 1e-6)
            self._problem.functions.make_last_call_at(best.x, tolerance)
