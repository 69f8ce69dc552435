"""What the user sees during a solve: the callback, the printed output, the progress bar and the history."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._arrays import Array
from .._evaluation.evaluator import UserCode
from .._evaluation.functions import Functions
from .._models.protocol import ModelKind
from .._problem.constraints import ConstraintMap
from .._solver.policy import ModelChange
from .._sqp.feasibility import FEASIBILITY_TOLERANCE, feasibility_tolerance
from .._sqp.history import IterationRecord
from .._sqp.status import Cancelled
from .history import History
from .result import optimality

# The summary lists at most so many constraint components.
MAX_LISTED_CONSTRAINTS = 30


class Reporter:
    """Passes the record of each iteration on to the callback and to the displays that the options select."""

    def __init__(self, callback: Callable[..., Any] | None, options: Mapping[str, Any]) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r:.80}")
        self._callback = callback
        # As in SciPy, the name of the callback's only parameter decides between an OptimizeResult and x.
        self._callback_takes_result = callback is not None and _takes_intermediate_result(callback)
        self._user_code = UserCode()
        iprint = options["iprint"] if options["disp"] else 0
        self._prints_summary = iprint >= 1
        self._prints_iterations = iprint >= 2
        self._print: Callable[[str], None] = print
        self._progress_bar: Any = None
        # The future `result.history`, or None if it is not wanted.
        self.history = History() if options["history"] else None
        self.c_at_iterations: list[Array] = []  # for each of its items
        self.model_starts: list[tuple[int, str]] = []  # nfev and the new model at each change
        self._constraint_lines: list[str] = []  # of the summary
        self._model = ModelKind.QUASI_NEWTON
        self._changes: list[str] = []  # the changes of model since the last item of the history

    def open_progress_bar(self, maxfev: int | None) -> Any:
        """Show a bar that counts the calls of the objective. Return it as a context manager to close it."""
        from tqdm.auto import tqdm
        from tqdm.std import TqdmDefaultWriteLock

        class Bar(tqdm):
            monitor_interval = 0  # tqdm's monitor thread would outlive the bar

        # tqdm's default lock includes a multiprocessing lock, and creating one would fix the start method of
        # the process. So the bar gets only the thread lock.
        Bar.set_lock(TqdmDefaultWriteLock.th_lock)
        self._progress_bar = Bar(desc="rsqp", total=maxfev, unit=" evals", miniters=0)
        self._print = Bar.write  # prints a line without overwriting the bar
        return self._progress_bar

    def update_progress_bar(self, nit: int, nfev: int, fun: float, maxcv: float) -> None:
        """Show these values in the progress bar, if there is one."""
        bar = self._progress_bar
        if bar is not None:
            bar.set_postfix_str(f"nit={nit}, fun={fun:.6g}, maxcv={maxcv:.2g}", refresh=False)
            bar.update(nfev - bar.n)

    def report_iteration(self, functions: Functions, record: IterationRecord) -> None:
        """Report an iterate, or the starting point if `record.nit` is 0.

        Raise `Cancelled` if the callback raises StopIteration.
        """
        nfev = functions.calls
        if self._prints_iterations:
            self._print(_table_line(record, nfev))
        self.update_progress_bar(record.nit, nfev, record.f, record.maxcv)
        if record.nit == 0:
            return
        if self.history is not None:
            entry = _history_entry(record, functions)
            self.history.append(entry | {"model": self._model.value, "model_change": " ".join(self._changes)})
            self.c_at_iterations.append(record.c)
            self._changes = []
        if self._callback is not None:
            self._call_callback(self._callback, functions, record)

    def report_change(self, functions: Functions, change: ModelChange) -> None:
        """Report that another model takes over, or that the current one starts again."""
        text = f"Changed to the {change.kind.value} model: {change.reason}."
        self._model = change.kind
        self._changes.append(text)
        self.model_starts.append((functions.calls, change.kind.value))
        if self._prints_iterations:
            self._print(text)

    def finished_history(self) -> History | None:
        """The history. The changes of model that no iteration followed are added to its last item."""
        if self.history:
            last = self.history[-1]
            last["model_change"] = " ".join([last["model_change"], *self._changes]).strip()
        return self.history

    def _call_callback(
        self, callback: Callable[..., Any], functions: Functions, record: IterationRecord
    ) -> None:
        x = functions.expand(record.x).copy()
        try:
            if self._callback_takes_result:
                intermediate_result = OptimizeResult(
                    x=x, fun=np.float64(record.f), nit=record.nit, nfev=functions.calls, maxcv=record.maxcv
                )
                self._user_code.call(callback, intermediate_result=intermediate_result)
            else:
                self._user_code.call(callback, x)
        except StopIteration:
            raise Cancelled from None

    def note_constraints(self, constraint_map: ConstraintMap, best: IterationRecord) -> None:
        """Keep the table of the active and violated constraints at the returned point, for the summary."""
        if self._prints_summary:
            self._constraint_lines = _constraint_table(constraint_map, best)

    def print_summary(self, result: OptimizeResult) -> None:
        """With `disp`, print SLSQP's summary, any error bars, and the active and violated constraints."""
        if not self._prints_summary:
            return
        print(f"{result.message}    (Exit mode {result.status})")
        print("            Current function value:", result.fun)
        if result.fun_error > 0:
            print(f"            Its error (95%): {result.fun_error:.2g}")
        if (result.x_error > 0).any():
            print(f"            Largest error in x (95%): {np.nanmax(result.x_error):.2g}")
        print("            Iterations:", result.nit)
        print("            Function evaluations:", result.nfev)
        print("            Gradient evaluations:", result.njev)
        for line in self._constraint_lines:
            print(f"            {line}")


def _constraint_table(constraint_map: ConstraintMap, best: IterationRecord) -> list[str]:
    """A heading, and a line for each component that is active or violated, the violated ones first."""
    distinct = slice(constraint_map.n_distinct)
    c = best.c[distinct]
    multipliers = best.multipliers[distinct]
    is_equality = np.arange(c.size) < constraint_map.n_equalities
    tolerance = feasibility_tolerance(best.constraint_scale, best.noise.c, FEASIBILITY_TOLERANCE)[distinct]
    is_violated = ~(np.where(is_equality, np.abs(c), c) <= tolerance)  # which includes NaN
    is_active = is_equality | (multipliers > 0) | (c >= -tolerance)
    listed = [*is_violated.nonzero()[0], *(is_active & ~is_violated).nonzero()[0]]
    if not listed:
        return ["No constraint is active or violated."] if c.size else []

    names = [constraint_map.describe(i) for i in listed[:MAX_LISTED_CONSTRAINTS]]
    width = max(map(len, names))
    lines = [f"{'Constraint':{width}}  {'State':8}  {'Value':>13}  {'Limit':>16}  {'Multiplier':>11}"]
    for i, name in zip(listed, names):
        sign = constraint_map.sign[1 + i]
        limit = constraint_map.limit[1 + i]
        state = "violated" if is_violated[i] else "active"
        relation = "==" if is_equality[i] else "<=" if sign > 0 else ">="
        requirement = f"{relation} {limit:.7g}"
        value = limit + sign * c[i]
        lines.append(f"{name:{width}}  {state:8}  {value:13.7g}  {requirement:>16}  {multipliers[i]:11.4g}")
    if len(listed) > len(names):
        lines.append(f"... and {len(listed) - len(names)} more: see result.constr.")
    return lines


def _table_line(record: IterationRecord, nfev: int) -> str:
    """A line of SLSQP's table of iterations, with maxcv added. The starting point gives the header."""
    if record.nit == 0:
        return f"{'NIT':>5} {'FC':>5} {'OBJFUN':>16} {'GNORM':>16} {'MAXCV':>16}"
    gradient_norm = np.linalg.norm(record.g)
    return f"{record.nit:5d} {nfev:5d} {record.f:16.6E} {gradient_norm:16.6E} {record.maxcv:16.6E}"


def _history_entry(record: IterationRecord, functions: Functions) -> dict[str, Any]:
    """An item of `result.history`. It has no arrays and no times, so repeated solves give equal items."""
    return {
        "nit": record.nit,
        "nfev": functions.calls,
        "x": functions.expand(record.x).tolist(),
        "fun": float(record.f),
        "maxcv": record.maxcv,
        "optimality": optimality(record, functions),
        "step": float(record.step_norm),
        "alpha": float(record.alpha),
        "penalty": float(record.penalty),
        "noise_f": float(record.noise.f),
        "noise_c": float(record.noise.c.max(initial=0.0)),
    }


def _takes_intermediate_result(callback: Callable[..., Any]) -> bool:
    """Whether the callback has a single parameter, named `intermediate_result`."""
    try:
        if sys.version_info >= (3, 14):
            # By default the annotations would be evaluated, and they may use names that exist only for a type
            # checker.
            from annotationlib import Format

            signature = inspect.signature(callback, annotation_format=Format.FORWARDREF)
        else:
            signature = inspect.signature(callback)
        return set(signature.parameters) == {"intermediate_result"}
    except Exception:  # a callable whose signature cannot be read is called with x
        return False
