"""The OptimizeResult."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array
from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._problem.constraints import ConstraintMap
from .._problem.points import FunctionSummary
from .._sqp.history import IterationRecord
from .._sqp.status import Termination
from .._stages.solver import SolveOutcome
from .messages import explain

STATUS: dict[object, int] = {
    Termination.CONVERGED: 0,
    Termination.NOISE_FLOOR: 0,
    Termination.INFEASIBLE: 4,
    Termination.STALLED: 8,
    Termination.ITERATION_LIMIT: 9,
    Termination.EVALUATION_LIMIT: 10,
    Termination.TIME_LIMIT: 11,
    Termination.UNBOUNDED: 12,
    Termination.NOT_FINITE: 13,
    Termination.CALLBACK: 99,
}


def build_result(
    outcome: SolveOutcome, rows: ConstraintMap, functions: Functions, evaluator: Evaluator
) -> OptimizeResult:
    best, errors, summary = outcome.best, outcome.error_bars, outcome.summary
    x = functions.expand(best.x).copy()
    jac = best.supplied_gradient
    if jac is None:  # as in SLSQP, a fixed variable cannot be differenced
        jac = np.full(x.size, np.nan)
        jac[functions.free] = best.g
    x_error = np.zeros(x.size)
    x_error[functions.free] = errors.x
    return OptimizeResult(
        x=x,
        fun=np.float64(best.f),
        jac=jac,
        x_error=x_error,
        fun_error=np.float64(errors.fun),
        success=outcome.stop.success,
        status=STATUS[outcome.stop.termination],
        message=explain(outcome, rows, functions, evaluator),
        nit=outcome.nit,
        nfev=evaluator.calls[0],
        njev=evaluator.derivative_calls[0] or summary.n_gradients,
        multipliers=best.multipliers[: rows.n_distinct].copy(),
        termination=outcome.stop.termination,
        maxcv=best.maxcv,
        optimality=optimality(best, functions),
        penalty=best.penalty,
        hessian_skips=outcome.hessian_skips,
        ncev=max(evaluator.calls[1:], default=0),
        noise=_noise(summary, rows),
    )


def optimality(record: IterationRecord, functions: Functions) -> float:
    """‖∇L‖∞, less what pushes against an active bound."""
    held = np.where(record.lagrangian_gradient > 0, record.x <= functions.lower, record.x >= functions.upper)
    return float(np.abs(record.lagrangian_gradient * ~held).max(initial=0.0))


def _noise(summary: FunctionSummary, rows: ConstraintMap) -> dict[str, Any]:
    """The levels in force, in the form of the four options."""

    def by_constraint(level: Array) -> list[Array]:
        return [
            level[block].copy()
            if isinstance(constraint.function, Adapter)
            else np.zeros(block.stop - block.start)
            for constraint, block in zip(rows.constraints, rows.blocks)
        ]

    return {
        "noise_f": float(summary.noise[0]),
        "noise_c": by_constraint(summary.noise),
        "noise_g": float(summary.derivative_noise[0]),
        "noise_jac": by_constraint(summary.derivative_noise),
    }
