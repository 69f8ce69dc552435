"""Convert the outcome of a solve into an `OptimizeResult`.

The solver works on the free variables, which are those that their bounds do not fix. The vectors of the
result have an entry for every variable.
"""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array
from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._evaluation.log import Evaluations
from .._problem.constraints import ConstraintMap
from .._problem.points import FunctionSummary
from .._solver.solve import SolveOutcome
from .._sqp.history import IterationRecord
from .._sqp.status import Termination
from .messages import result_message

# The value of `result.status`. 0, 4, 8 and 9 are SLSQP's exit modes of the nearest meaning, and 99 is SciPy's
# status for a callback that raises StopIteration. SLSQP does not use the others.
STATUS_CODES: dict[object, int] = {
    Termination.CONVERGED: 0,
    Termination.NOISE_FLOOR: 0,
    Termination.TARGET: 0,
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
    outcome: SolveOutcome, constraint_map: ConstraintMap, functions: Functions, evaluator: Evaluator
) -> OptimizeResult:
    """The result, with every field but `history` and `evaluations`."""
    best = outcome.best
    x = functions.expand(best.x).copy()
    jac = best.supplied_gradient
    if jac is None:
        jac = np.full(x.size, np.nan)  # as in SLSQP, a fixed variable has no finite difference
        jac[functions.free] = best.g
    x_error = np.zeros(x.size)
    x_error[functions.free] = outcome.error_bars.x
    # The evaluator counts the calls of each function, and the objective comes first.
    n_gradient_calls = evaluator.derivative_calls[0]
    return OptimizeResult(
        x=x,
        fun=np.float64(best.f),
        jac=jac,
        x_error=x_error,
        fun_error=np.float64(outcome.error_bars.fun),
        success=outcome.stop.success,
        status=STATUS_CODES[outcome.stop.termination],
        message=result_message(outcome, constraint_map, functions, evaluator),
        nit=outcome.nit,
        nfev=evaluator.calls[0],
        njev=n_gradient_calls if n_gradient_calls > 0 else outcome.summary.n_gradients,
        # The entries after these belong to the negated copies of the equalities in the form c(x) ≤ 0.
        multipliers=best.multipliers[: constraint_map.n_distinct].copy(),
        termination=outcome.stop.termination,
        maxcv=best.maxcv,
        constr=constraint_map.constraint_values(best.x, best.c, _stored_outputs(best.x, functions)),
        optimality=optimality(best, functions),
        penalty=best.penalty,
        hessian_skips=outcome.hessian_skips,
        ncev=max(evaluator.calls[1:], default=0),
        noise=_noise_options(outcome.summary, constraint_map),
    )


def _stored_outputs(x: Array, functions: Functions) -> Array:
    """F at x, or NaN if the store has no whole evaluation there."""
    outputs = functions.store.values_at(x)
    return np.full(functions.n_outputs, np.nan) if outputs is None else outputs


def evaluations_field(table: Evaluations) -> tuple[Array, Array, Array | None]:
    """X, f and c, in the form of the option `evaluations`."""
    c = table.values[:, 1:]
    return table.x, table.values[:, 0], c if c.size else None


def optimality(record: IterationRecord, functions: Functions) -> float:
    """The ∞-norm of the projected gradient of the Lagrangian L = f + λᵀc, or NaN if ∇L is not known.

    Entry j of ∇L counts as zero if x_j is on a bound and the direction −∂L/∂x_j points out of the bounds.
    """
    gradient = record.lagrangian_gradient
    is_blocked = np.where(gradient > 0, record.x <= functions.lower, record.x >= functions.upper)
    return float(np.abs(gradient * ~is_blocked).max(initial=0.0))


def _noise_options(summary: FunctionSummary, constraint_map: ConstraintMap) -> dict[str, Any]:
    """The noise levels in use at the end, in the form in which the four options accept them."""
    return {
        "noise_f": float(summary.noise[0]),
        "noise_c": _split_by_constraint(summary.noise, constraint_map),
        "noise_g": float(summary.derivative_noise[0]),
        "noise_jac": _split_by_constraint(summary.derivative_noise, constraint_map),
    }


def _split_by_constraint(levels: Array, constraint_map: ConstraintMap) -> list[Array]:
    """For each constraint object, the noise levels of its components. Those of a linear one are zero.

    `levels` has an entry for the objective and for each component of the nonlinear constraints.
    """
    by_constraint = []
    for constraint, block in zip(constraint_map.constraints, constraint_map.blocks):
        if isinstance(constraint.function, Adapter):
            by_constraint.append(levels[block].copy())
        else:
            by_constraint.append(np.zeros(block.stop - block.start))
    return by_constraint
