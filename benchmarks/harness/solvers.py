"""One way to call every solver, to count its runs of the model, and to hold it to a budget."""

import time
from contextlib import suppress

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rsqp_scipy import rsqp

LIMITS = {"rsqp": "maxfev", "COBYLA": "maxiter", "COBYQA": "maxfev"}  # the options that limit the calls


class _Spent(Exception):
    """Ends SLSQP, which has no limit on its calls."""


class Meter:
    """Pass the objective and the constraints through `objective` and `rows`, then call `solve`."""

    def __init__(self, solver, budget=None):
        self.solver, self.budget = solver, budget
        self.calls, self.points, self._most = 0, set(), np.inf

    @property
    def runs(self):
        """Of a model that serves all functions, with a cache for the constraints."""
        return min(max(self.calls, len(self.points)), self.budget or np.inf)

    def objective(self, function):
        return self._counted(function, 1)

    def rows(self, function):
        # COBYQA calls the constraints again at or near old points. It is not charged for that.
        return function if self.solver == "COBYQA" else self._counted(function, 0)

    def _counted(self, function, calls):
        def call(x):
            self.calls += calls
            self.points.add(x.tobytes())
            if len(self.points) > self._most:
                raise _Spent
            return function(x)

        return call

    def solve(self, fun, x0, constraints, options, **arguments):
        """The solver's result, with its processor time as `seconds`."""
        method = {"rsqp": rsqp, "tuned SLSQP": "SLSQP"}.get(self.solver, self.solver)
        result, iterates = None, [x0]
        if self.budget and method == "SLSQP":
            # Its answer is the last iterate that it accepted. The callback also gets points that the line
            # search rejects, so a row that always holds listens for the Jacobians. The last gradient is free.
            def accepted(x):
                iterates.append(x.copy())
                return np.zeros(x.size)

            constraints = [*constraints, {"type": "ineq", "fun": lambda x: 1.0, "jac": accepted}]
            self._most = self.budget + x0.size
        elif self.budget:
            options = options | {LIMITS[self.solver]: self.budget}
        start = time.process_time()
        with suppress(_Spent):
            result = minimize(fun, x0, method=method, constraints=constraints, options=options, **arguments)
        if method == "SLSQP" and len(self.points) > (self.budget or np.inf):
            result = OptimizeResult(x=iterates[-1], success=False)
        result.seconds = time.process_time() - start
        return result


def warm_up():
    """Load the solvers' code, so that no run's time includes that."""
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    for method in (rsqp, "SLSQP"):
        minimize(lambda x: (x - 1) @ (x - 1), np.zeros(2), method=method, constraints=disc)
