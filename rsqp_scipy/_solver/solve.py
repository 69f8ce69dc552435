"""One solve: the main loop with one model after another, and then the point to return and its error bars."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._arrays import all_true, max_or_zero
from .._evaluation.evaluator import CallLimitReached, OutOfEvaluations, OutOfTime, came_from_user_code
from .._evaluation.functions import NotFinite
from .._models.bundle.start import bundle_model_applies, start_bundle_model
from .._models.protocol import LocalModel, ModelFailure, ModelKind, SolveContext, Symptom
from .._models.quasi_newton.local_model import QuasiNewtonLocalModel
from .._models.quasi_newton.paper import PaperLocalModel
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.local_model import SurrogateLocalModel, surrogate_model_applies
from .._oracle.derivatives import DerivativeOracle
from .._oracle.differences import SQRT_EPS
from .._oracle.noise_detection import detect_noise_at_start
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import FunctionSummary, Iterate, Point
from .._sqp.history import IterationHistory, IterationRecord, record_before_first_step
from .._sqp.presets import Settings
from .._sqp.status import Cancelled, Criterion, Stop, Termination
from .._termination.criteria import Certificate, TerminationTest
from .._termination.target import TargetTest
from .._uncertainty.accuracy import SolutionAccuracy
from .._uncertainty.error_bars import ErrorBars
from .best_point import PAPER_ANSWER_WINDOW, best_record, stop_at_returned_point
from .diagnosis import Ending, diagnose
from .give_up import ProgressMonitor
from .loop import algorithm_1
from .policy import ModelChange, choose_model, first_model
from .start import start_at_best_evaluation

# A solve leaves at most this many flat regions. The value was chosen by trial on the benchmarks.
MAX_PLATEAU_RESTARTS = 3
# Each model is started at most this many times after x0 or a flat region. These were chosen in the same way.
MAX_MODEL_STARTS = {ModelKind.QUASI_NEWTON: 4, ModelKind.SURROGATE: 3, ModelKind.BUNDLE: 1}

# The exceptions that end a solve at whatever point they are raised.
INTERRUPTIONS = OutOfEvaluations, OutOfTime, Cancelled, NotFinite, np.linalg.LinAlgError


class SolveOutcome(NamedTuple):
    """All that the result of a solve is made from."""

    stop: Stop  # how the solve ended
    best: IterationRecord  # the point to return
    error_bars: ErrorBars  # of that point
    summary: FunctionSummary  # what was learnt about the user's functions
    nit: int  # the number of iterations
    hessian_skips: int  # the number of quasi-Newton updates that were skipped
    predicted_f: float  # the lowest f that the last model predicts, or NaN if there was none


class Solver:
    """The state of one solve."""

    def __init__(
        self,
        problem: NoisyProblem,
        derivatives: DerivativeOracle,
        settings: Settings,
        report: Callable[[IterationRecord], None],
        report_change: Callable[[ModelChange], None],
    ) -> None:
        """`report` receives the start and each iteration, and `report_change` each change of model."""
        start_at_best_evaluation(problem)
        x = problem.start.x
        user_step = 0.0  # the scaled difference step that the user has set
        if derivatives.differenced_adapters:
            user_step = max_or_zero(
                derivatives.differences.user_step_or(x, 0 * x) / problem.variable_scales.at(x)
            )
        is_paper = settings.preset is not None
        termination_test = TerminationTest(
            settings.ftol, problem.start, problem.constraint_map.limit[1:], user_step
        )
        target_test = None
        if settings.f_target is not None:
            target_test = TargetTest(settings.f_target, settings.confidence, problem, termination_test)
        history = IterationHistory(
            problem.start, problem.domain, report, settings.maxiter, PAPER_ANSWER_WINDOW if is_paper else 1
        )
        self._context = SolveContext(problem, derivatives, termination_test, history, settings, target_test)
        self._is_paper = is_paper
        self._report_change = report_change
        self._progress = ProgressMonitor(
            problem.functions.evaluator, x.size, settings.maxiter, enabled=not is_paper
        )
        self._starts: Counter[ModelKind] = Counter()  # how often each model has been started
        self._builder: SurrogateBuilder | None = None  # of the last surrogate model, for the error bars
        self._saw_kink = False
        self._n_plateau_restarts = 0
        self._symptoms: dict[ModelKind, Symptom | None] = {}  # how the last use of each model has ended
        # The current model, which is None outside the main loop, its kind, and its starting point.
        self._model: LocalModel[Any, Any] | None = None
        self._kind = ModelKind.QUASI_NEWTON
        self._model_start: Point | Iterate = problem.start

    def solve(self, on_iteration: Callable[[], None] = lambda: None) -> SolveOutcome:
        """Minimize, apply `confidence` and `refine` to a solution, and choose the point to return.

        `on_iteration` may make a deep copy of this object. The copy's `solve` goes on from that iteration.
        """
        context = self._context
        problem = context.problem
        history = context.history
        certificate = None
        try:
            stop, certificate = self._minimize(on_iteration)
        except INTERRUPTIONS as error:
            stop = self._stop_for(error)
        if stop.termination is Termination.STALLED and self._saw_kink:
            stop = stop._replace(criterion=Criterion.KINK) if stop.constraint is None else stop

        if stop.success:
            stop = self._success_with_target(stop)
        accuracy = SolutionAccuracy(self._context, self._builder)
        if certificate is not None and stop.termination is not Termination.TARGET:
            try:
                stop = accuracy.improve(certificate, stop)
            except INTERRUPTIONS as error:
                stop = accuracy.stop_after_interruption(stop, self._stop_for(error))

        best = best_record(stop, history, problem, self._is_paper)
        stop = stop_at_returned_point(stop, best, problem.noise, context.termination_test)
        self._make_last_call_at(best, stop)
        try:
            error_bars = accuracy.error_bars(stop, best)
        except np.linalg.LinAlgError:
            error_bars = ErrorBars(x=np.full(best.x.size, np.nan), fun=np.nan)
        return SolveOutcome(
            stop=stop,
            best=best,
            error_bars=error_bars,
            summary=context.derivatives.summary(best.x),
            nit=history.nit,
            hessian_skips=history.hessian_skips,
            predicted_f=history.predicted_f,
        )

    def _minimize(self, on_iteration: Callable[[], None]) -> tuple[Stop, Certificate | None]:
        """Use one model after another, as the policy says. The certificate is None without success."""
        if self._model is None:
            start = self._checked_start()
            reached = self._test_start_against_target()
            if reached is not None:
                return reached, None
            self._change_model(self._choose_first_model(), start)
        while True:
            ending = self._use_model(on_iteration)
            if self._is_paper or ending.stop.termination is Termination.TARGET:
                return ending.stop, ending.certificate

            may_leave_plateau = (
                self._n_plateau_restarts < MAX_PLATEAU_RESTARTS and not self._progress.is_at_max_calls
            )
            diagnosis, ending = diagnose(ending, self._context, may_leave_plateau)
            self._saw_kink |= diagnosis.has_kink
            if diagnosis.left_plateau:
                self._n_plateau_restarts += 1
                self._starts.clear()
                self._symptoms.clear()
                self._progress.restart()
            change = choose_model(self._kind, diagnosis, self._available_models(), self._symptoms)
            self._symptoms[self._kind] = diagnosis.symptom
            if change is None:
                return ending.stop, ending.certificate

            # Any certificate is dropped here. Only a new one, from the next model, can give success.
            start_is_best = diagnosis.noise_was_smooth or diagnosis.has_kink
            self._change_model(change, self._restart_point(ending) if start_is_best else ending.point)

    def _change_model(self, change: ModelChange | None, start: Point | Iterate) -> None:
        """Set the model that `_use_model` is to start. None keeps the kind."""
        self._model_start = start
        if change is not None:
            self._report_change(change)
            self._kind = change.kind

    def _test_start_against_target(self) -> Stop | None:
        problem = self._context.problem
        target_test = self._context.target_test
        if target_test is None:
            return None
        return target_test.test(record_before_first_step(problem.start, problem.noise))

    def _success_with_target(self, success: Stop) -> Stop:
        """The target's success, if the solve or its certified point has reached it. Else `success`."""
        target_test = self._context.target_test
        history = self._context.history
        if target_test is None:
            return success
        if success.termination is not Termination.TARGET:
            with suppress(OutOfEvaluations, OutOfTime):
                success = target_test.test(history.records[-1]) or success
        if target_test.record is not None:
            history.keep_only(target_test.record)
        return success

    def _use_model(self, on_iteration: Callable[[], None]) -> Ending:
        """Start the chosen model unless it is running already, and run the main loop with it."""
        start = self._model_start
        certificate = None
        try:
            if self._model is None:
                self._progress.start_model()
                self._model = self._start_model(self._kind, start)
            stop, certificate = algorithm_1(self._model, self._context, self._progress, on_iteration)
        except ModelFailure as failure:
            return Ending(failure.stop, failure.point, symptom=failure.symptom)
        except CallLimitReached:
            return self._ending_at_call_limit(self._model, start)
        finally:
            self._progress.lift_limit()
            if self._model is not None:
                self._model.finish(certificate)
            self._model = None
        return Ending(stop, start if certificate is None else certificate.point, certificate=certificate)

    def _ending_at_call_limit(self, model: LocalModel[Any, Any] | None, start: Point | Iterate) -> Ending:
        """The model's own account of its stall, with the cause that the rule for giving up states."""
        stop = self._progress.stop()
        if model is None:
            return Ending(stop, start, symptom=Symptom.NO_PROGRESS)
        failure = model.describe_stall()
        if failure.stop.termination is Termination.INFEASIBLE:
            stop = failure.stop
        return Ending(stop, failure.point, symptom=failure.symptom)

    def _start_model(self, kind: ModelKind, point: Point | Iterate) -> LocalModel[Any, Any]:
        context = self._context
        is_first = not self._starts and not context.history.records
        self._starts[kind] += 1
        if self._is_paper:
            return PaperLocalModel(context, point)
        if kind is ModelKind.BUNDLE:
            return start_bundle_model(context, point)
        if kind is ModelKind.SURROGATE:
            model = SurrogateLocalModel(context, point)
            self._builder = model.builder
            return model
        alternatives = self._available_models()
        if self._starts[ModelKind.SURROGATE]:
            alternatives -= {ModelKind.SURROGATE}
        return QuasiNewtonLocalModel(context, point, alternatives, is_first)

    def _available_models(self) -> frozenset[ModelKind]:
        """The models that apply to the problem, and have not been used up."""
        if self._progress.is_exhausted:
            return frozenset()
        takes_differences = self._context.problem.takes_short_steps
        applies = {
            ModelKind.QUASI_NEWTON: takes_differences,
            ModelKind.SURROGATE: not self._is_paper and surrogate_model_applies(self._context),
            ModelKind.BUNDLE: takes_differences and bundle_model_applies(self._context),
        }
        return frozenset(
            kind for kind in ModelKind if applies[kind] and self._starts[kind] < MAX_MODEL_STARTS[kind]
        )

    def _checked_start(self) -> Point:
        """x0 with its supplied derivatives. Raises NotFinite if a function fails there."""
        problem = self._context.problem
        is_finite = np.isfinite(problem.start.outputs)
        if not all_true(is_finite):
            functions = problem.functions
            raise NotFinite(
                f"{functions.adapters[functions.adapters_of(~is_finite)[0]].name} is NaN or inf at x0"
            )
        return self._context.derivatives.with_supplied_derivatives(problem.start)

    def _choose_first_model(self) -> ModelChange | None:
        """Test for noise at x0 if the surrogate model could take it on, and ask the policy."""
        problem = self._context.problem
        derivatives = self._context.derivatives
        available = self._available_models()
        levels_are_stated = all_true(problem.noise_estimate.uses_stated_level[~derivatives.is_supplied])
        found_noise = False
        if ModelKind.SURROGATE in available and problem.takes_short_steps and not levels_are_stated:
            found_noise = detect_noise_at_start(problem, derivatives)
        is_noisy = found_noise or derivatives.noisy_values
        has_data = len(problem.earlier.x) > 0
        return first_model(self._context.settings.diff_scheme, is_noisy, available, has_data)

    def _restart_point(self, ending: Ending) -> Point | Iterate:
        """The best point so far, with its values."""
        problem = self._context.problem
        best = best_record(ending.stop, self._context.history, problem)
        if np.array_equal(best.x, ending.point.x):
            return ending.point
        point = problem.evaluate_again(best.x)
        return ending.point if np.isnan(point.f) else point

    def _stop_for(self, error: Exception) -> Stop:
        """The end of the solve that one of INTERRUPTIONS stands for."""
        if isinstance(error, OutOfEvaluations):
            return Stop(Termination.EVALUATION_LIMIT, cause=str(error))
        if isinstance(error, OutOfTime):
            return Stop(Termination.TIME_LIMIT)
        if isinstance(error, Cancelled):
            return Stop(Termination.CALLBACK)
        if isinstance(error, NotFinite):
            return Stop(Termination.NOT_FINITE, cause=str(error))
        if came_from_user_code(error):
            raise error
        return Stop(
            Termination.STALLED, cause=f"a matrix factorization in rsqp failed ({error}). Restart from x."
        )

    def _make_last_call_at(self, best: IterationRecord, stop: Stop) -> None:
        """Make the last evaluation one at the returned point, for user functions that keep state.

        An evaluation one difference step away, up to rounding, is near enough.
        """
        problem = self._context.problem
        if stop.termination is not Termination.TIME_LIMIT:
            tolerance = SQRT_EPS * np.minimum(problem.variable_scales.at(best.x), 1.0) * (1 + 1e-6)
            problem.functions.make_last_call_at(best.x, tolerance)
