"""The state of ask and tell, as a pure function of the evaluations that have been told.

Each evaluation belongs to a *path*, which is one solve. The solve of the latest path is run with a
`ToldEvaluator`, and the evaluations of earlier paths are its earlier data. A new path begins if the requests
no longer match those that were answered, as after a change of options, or if the start has failed.

A *checkpoint* is a copy of that solve at the beginning of a late iteration. The next run goes on from a copy
of it, which gives the same requests as a run from the start, in less time.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array
from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Budget, Evaluator, OutOfEvaluations
from .._evaluation.functions import Functions
from .._evaluation.journal_data import as_table
from .._evaluation.log import Evaluations, concatenate
from .._evaluation.told import Told, ToldEvaluator
from .._oracle.experiment_region import ExperimentRegion
from .._sqp.status import Termination
from .messages import warning_messages
from .options import build_problem, read_options
from .report import Reporter
from .solving import Solve, Specification

# A campaign ends if this many evaluations have failed, and none has succeeded.
MAX_FAILURES_AT_START = 10
# A checkpoint is made only if the answers that the solve has yet to request fill at most this many rounds.
CHECKPOINT_ROUNDS = 10


class State(NamedTuple):
    """Where a campaign stands."""

    pending: Array  # the points to evaluate next, one in each row. There are none at the end
    path: int  # to which their evaluations will belong
    result: OptimizeResult | None  # None until the start has been evaluated
    warnings: list[str]
    checkpoint: Solve | None = None


class Campaign:
    """The problem and the options of an `Optimizer`. No method changes this object.

    The methods take evaluations that `region` has made usable.
    """

    def __init__(
        self, adapters: Sequence[Adapter], specification: Specification, options: Mapping[str, Any]
    ) -> None:
        self._adapters = adapters
        self._specification = specification
        self._options = options
        self.region = _experiment_region(specification, options["x_scale"])

    def state(self, told: Sequence[Told], previous: State | None = None, prints: bool = False) -> State:
        """Run the solver on these evaluations. With `prints`, its output is as the option `disp` says.

        `previous` may be the state for the first of them.
        """
        path = max((evaluation.path for evaluation in told), default=0)
        checkpoint = previous.checkpoint if previous is not None and previous.path == path else None
        state, matches = self._run(told, path, checkpoint, prints)
        n_answers = sum(evaluation.path == path for evaluation in told)
        has_failed = state.result is not None and state.result.termination is Termination.NOT_FINITE
        has_failed_at_start = has_failed and 0 < n_answers <= self._options["batch"]
        may_start_again = any(map(_has_succeeded, told)) or len(told) < MAX_FAILURES_AT_START
        if (state.pending.size and not matches) or (has_failed_at_start and may_start_again):
            return self._run(told, path + 1, None, prints)[0]
        return state

    def result(self, told: Sequence[Told], state: State) -> OptimizeResult | None:
        """The result that takes all these evaluations into account.

        In the middle of a request or before its first step, the solver has not compared them all. Then the
        answer comes from a solve that has all of them as data, and gets no further one.
        """
        result = state.result
        has_seen_all = (
            result is not None and result.nfev == len(told) and (result.nit or not state.pending.size)
        )
        if not told or has_seen_all:
            return result
        x = told[-1].x
        specification = self._specification._replace(x0=x, earlier=self._earlier_data(told[:-1]))
        evaluator = ToldEvaluator(
            self._adapters, Budget(), [told[-1]._replace(asked=x)], 1, self.region.spare_points
        )
        result, _ = self._new_solve(evaluator, specification, prints=False).run()
        result.nfev = len(told)
        result.ncev = len(told) * (len(self._adapters) > 1)
        result.nit = 0 if state.result is None else state.result.nit
        if "history" in result:
            self._restore_history(result, state)
        return result

    def _restore_history(self, result: OptimizeResult, state: State) -> None:
        """Give a result from the data alone the iterations of the solve, which has asked for those data."""
        earlier = self._specification.earlier
        data = result.history.plot_data._replace(n_earlier=0 if earlier is None else len(earlier.x))
        if state.result is not None:
            result.history[:] = state.result.history
            of_solve = state.result.history.plot_data
            data = data._replace(at_iterations=of_solve.at_iterations, model_starts=of_solve.model_starts)
        result.history.plot_data = data

    def _run(
        self, told: Sequence[Told], path: int, checkpoint: Solve | None, prints: bool
    ) -> tuple[State, bool]:
        """The state of the solve with this number, and whether it has requested all that was told to it."""
        before = [evaluation for evaluation in told if evaluation.path < path]
        answers = [evaluation for evaluation in told if evaluation.path == path]
        batch = self._options["batch"]
        if checkpoint is None:
            maxfev = self._options["maxfev"]
            budget = Budget(maxfev=None if maxfev is None else max(maxfev - len(before), 0))
            evaluator = ToldEvaluator(self._adapters, budget, answers, batch, self.region.spare_points)
            specification = self._specification._replace(
                x0=self._start(before), earlier=self._earlier_data(before)
            )
            try:
                solve = self._new_solve(evaluator, specification, prints)
            except OutOfEvaluations:  # at x0
                return State(self._pending(evaluator), path, None, []), not evaluator.n_unrequested_answers
        else:
            solve = self._copy(checkpoint)
            evaluator = cast(ToldEvaluator, solve.evaluator)
            evaluator.update(answers)

        calls_at_checkpoint = evaluator.calls[0]

        def make_checkpoint() -> None:
            nonlocal checkpoint, calls_at_checkpoint
            is_late = evaluator.n_unrequested_answers <= CHECKPOINT_ROUNDS * batch
            if is_late and evaluator.calls[0] > calls_at_checkpoint:
                checkpoint = self._copy(solve)
                calls_at_checkpoint = evaluator.calls[0]

        result, summary = solve.run(make_checkpoint)
        result.nfev += len(before)
        result.ncev += len(before) * (len(self._adapters) > 1)
        solve.reporter.print_summary(result)
        warnings = warning_messages(summary, self._adapters)
        state = State(self._pending(evaluator), path, result, warnings, checkpoint)
        return state, not evaluator.n_unrequested_answers

    def _pending(self, evaluator: ToldEvaluator) -> Array:
        return np.reshape(evaluator.pending, (-1, self._specification.x0.size))

    def _copy(self, solve: Solve) -> Solve:
        """A deep copy, which shares the region, as that never changes."""
        return copy.deepcopy(solve, {id(self.region): self.region})

    def _new_solve(self, evaluator: Evaluator, specification: Specification, prints: bool) -> Solve:
        # A generator is copied, so that each run draws the same numbers.
        options = {**self._options, "rng": copy.deepcopy(self._options["rng"])}
        options["disp"] &= prints
        return Solve(evaluator, specification, options, Reporter(None, options))

    def _start(self, before: Sequence[Told]) -> Array:
        """x0 for the first path. Later it is a point that has succeeded, or else a new one near the last."""
        if not before:
            return self._specification.x0
        points = np.array([evaluation.x for evaluation in before])
        successes = points[[_has_succeeded(evaluation) for evaluation in before]]
        candidates = np.vstack((successes, self.region.spare_points(points[-1], points, 1), points))
        return candidates[0]

    def _earlier_data(self, told: Sequence[Told]) -> Evaluations | None:
        """The data of the option `evaluations`, followed by these evaluations."""
        tables = [table for table in (self._specification.earlier, as_table(told)) if table is not None]
        return concatenate(tables) if tables else None


def _has_succeeded(evaluation: Told) -> bool:
    return bool(np.isfinite(evaluation.values).all())


def _zero(x: Array) -> float:
    return 0.0


def _experiment_region(specification: Specification, x_scale: Array | None) -> ExperimentRegion:
    """The region, from a problem with only the bounds, the linear constraints and a constant objective."""
    x0, lower, upper, constraints, _ = specification
    linear = [item for item in constraints if not isinstance(item.function, Adapter)]
    constant = Adapter("fun", _zero, None, n_outputs=1)
    functions = Functions(Evaluator([constant], Budget()), x0, lower, upper)
    options = read_options({"x_scale": x_scale}, x0.size, linear)
    return ExperimentRegion(build_problem(options, linear, functions))
