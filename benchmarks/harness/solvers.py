"""Call every solver in the same way, count its evaluations, and limit them to a budget."""

import time
from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rsqp_scipy import rsqp

# The names of the solvers in the tables.
SQP_SOLVERS = ("rsqp", "SLSQP", "tuned SLSQP")
ALL_SOLVERS = (*SQP_SOLVERS, "COBYLA", "COBYQA")

# The `method` argument of `minimize`, for the solvers where it is not their name in the tables.
METHODS = {"rsqp": rsqp, "tuned SLSQP": "SLSQP"}

# The option with which each solver limits its evaluations. SLSQP has none.
BUDGET_OPTIONS = {"rsqp": "maxfev", "COBYLA": "maxiter", "COBYQA": "maxfev"}


class _BudgetExceeded(Exception):
    """Raised from the objective or a constraint to stop SLSQP."""


class CountedSolver:
    """One solve, with a count of its evaluations and an optional budget for them.

    Wrap the functions with `count_objective` and `count_constraints`, and then pass them to `solve`.
    """

    def __init__(self, name, budget=None):
        self.name = name
        self.method = METHODS.get(name, name)
        self.budget = budget  # the maximum number of evaluations, or None
        self.objective_calls = 0
        self.points = set()  # the distinct points at which a function was called, as bytes
        self._max_points = np.inf  # a call at a further point raises _BudgetExceeded

    @property
    def evaluations(self):
        """The cost of the solve, at most the budget, if one simulation computes all the functions.

        It is the number of calls of the objective or the number of distinct points, whichever is larger.
        So the constraints cost nothing at a point where the objective is called too.
        """
        count = max(self.objective_calls, len(self.points))
        if self.budget is None:
            return count
        return min(count, self.budget)

    def count_objective(self, function):
        def counted(x):
            self.objective_calls += 1
            self._add_point(x)
            return function(x)

        return counted

    def count_constraints(self, function):
        if self.name == "COBYQA":
            # COBYQA calls the constraints again at or near earlier points. Those calls are not counted.
            return function

        def counted(x):
            self._add_point(x)
            return function(x)

        return counted

    def _add_point(self, x):
        self.points.add(x.tobytes())
        if len(self.points) > self._max_points:
            raise _BudgetExceeded

    def solve(self, fun, x0, constraints, options, **arguments):
        """The result of `minimize`, with the processor time of the solve in the extra field `seconds`."""
        start = time.process_time()
        if self.budget is not None and self.method == "SLSQP":
            result = self._solve_slsqp_on_budget(fun, x0, constraints, options, **arguments)
        else:
            if self.budget is not None:
                options = options | {BUDGET_OPTIONS[self.name]: self.budget}
            result = minimize(
                fun, x0, method=self.method, constraints=constraints, options=options, **arguments
            )
        result.seconds = time.process_time() - start
        return result

    def _solve_slsqp_on_budget(self, fun, x0, constraints, options, **arguments):
        """SLSQP's own result if it ends within the budget, and otherwise the last iterate that it accepted.

        The callback cannot supply that iterate, because it also receives points that the line search rejects.
        But SLSQP asks for Jacobians only at accepted iterates. So we add the constraint 1 ≥ 0, whose Jacobian
        function stores its argument. SLSQP may exceed the budget by n points, which are those of the finite
        differences at its last iterate.
        """
        iterates = [x0]

        def store_iterate(x):
            iterates.append(x.copy())
            return np.zeros(x.size)

        constraints = [*constraints, {"type": "ineq", "fun": lambda x: 1.0, "jac": store_iterate}]
        self._max_points = self.budget + x0.size
        with suppress(_BudgetExceeded):
            result = minimize(fun, x0, method="SLSQP", constraints=constraints, options=options, **arguments)
            if len(self.points) <= self.budget:
                return result
        return OptimizeResult(x=iterates[-1], success=False)


def warm_up():
    """Solve a small problem, so that the time of no later solve includes loading the solvers' code."""
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    for method in (rsqp, "SLSQP"):
        minimize(lambda x: (x - 1) @ (x - 1), np.zeros(2), method=method, constraints=disc)
