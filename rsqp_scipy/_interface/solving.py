"""One solve from checked input to an `OptimizeResult`. Both `rsqp` and `Optimizer` end up here."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array
from .._evaluation.adapters import Constraint
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._evaluation.log import Evaluations
from .._oracle.derivatives import DerivativeOracle
from .._problem.points import FunctionSummary
from .._solver.solve import Solver
from .history import plot_data
from .options import build_problem, read_difference_options, read_settings
from .report import Reporter
from .result import build_result, evaluations_field


class Specification(NamedTuple):
    """The problem, apart from its functions. Points include the fixed variables."""

    x0: Array  # within the bounds
    lower: Array
    upper: Array
    constraints: Sequence[Constraint]
    earlier: Evaluations | None  # the data to start from


class Solve:
    """The objects of one solve. Creating them evaluates the functions at x0."""

    def __init__(
        self,
        evaluator: Evaluator,
        specification: Specification,
        options: Mapping[str, Any],
        reporter: Reporter,
    ) -> None:
        x0, lower, upper, constraints, earlier = specification
        self.evaluator = evaluator
        self.reporter = reporter
        self._n_earlier = 0 if earlier is None else len(earlier.x)
        # NaN and inf are ordinary values in the solver's arithmetic. The evaluator and the reporter call the
        # user's code under the NumPy error state in which they were created, so they must be older than this.
        with np.errstate(all="ignore"):
            functions = Functions(evaluator, x0, lower, upper, earlier, keeps_log=options["history"])
            self._problem = build_problem(options, constraints, functions)
            difference_options = read_difference_options(options, x0.size, functions.free)
            derivatives = DerivativeOracle(self._problem, difference_options, options["trust_jac"])
            report_iteration = partial(reporter.report_iteration, functions)
            report_change = partial(reporter.report_change, functions)
            settings = read_settings(options)
            self._solver = Solver(self._problem, derivatives, settings, report_iteration, report_change)

    def run(self, on_iteration: Callable[[], None] = lambda: None) -> tuple[OptimizeResult, FunctionSummary]:
        """The result, and what was found out about the functions. See `Solver.solve` for `on_iteration`."""
        problem = self._problem
        reporter = self.reporter
        with np.errstate(all="ignore"):
            outcome = self._solver.solve(on_iteration)
            result = build_result(outcome, problem.constraint_map, problem.functions, self.evaluator)
            reporter.note_constraints(problem.constraint_map, outcome.best)
            history = reporter.finished_history()
            if history is not None and problem.functions.log is not None:
                log = problem.functions.log.table()
                history.plot_data = plot_data(
                    problem,
                    outcome.best,
                    reporter.c_at_iterations,
                    reporter.model_starts,
                    log,
                    self._n_earlier,
                )
                result.history = history
                result.evaluations = evaluations_field(log)
        return result, outcome.summary
