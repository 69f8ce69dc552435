"""What users see while the run goes on: the callback, the log, the progress bar and the history."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._evaluation.evaluator import UserCode
from .._evaluation.functions import Functions
from .._sqp.history import IterationRecord
from .._sqp.status import Cancelled
from .result import optimality


class Reporter:
    """Takes the record of the start and of each iteration."""

    def __init__(self, callback: Callable[..., Any] | None, options: Mapping[str, Any]) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r:.80}")
        self._callback = callback
        self._wants_result = callback is not None and _parameters(callback) == {"intermediate_result"}
        self._iprint = options["iprint"] if options["disp"] else 0
        self._user_code = UserCode()
        self._bar: Any = None
        self._print: Callable[[str], None] = print
        self.history: list[dict[str, Any]] | None = [] if options["history"] else None

    def progress_bar(self, maxfev: int | None) -> Any:
        """Open a bar that counts the objective's calls. It is a context manager."""
        from tqdm.auto import tqdm
        from tqdm.std import TqdmDefaultWriteLock

        class Bar(tqdm):
            monitor_interval = 0  # tqdm's monitor thread would outlive the bar

        # tqdm's own lock is a multiprocessing lock, and making one fixes the start method of the process.
        Bar.set_lock(TqdmDefaultWriteLock.th_lock)
        self._bar = Bar(desc="rsqp", total=maxfev, unit=" calls", miniters=0)
        self._print = Bar.write  # keeps the rows of the log clear of the bar
        return self._bar

    def show(self, state: OptimizeResult) -> None:
        """Bring the progress bar up to date, if there is one."""
        if self._bar is not None:
            text = f"nit={state.nit}, fun={state.fun:.6g}, maxcv={state.maxcv:.2g}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(state.nfev - self._bar.n)

    def __call__(self, functions: Functions, record: IterationRecord) -> None:
        nfev = functions.calls
        if self._iprint >= 2:
            if record.nit == 0:
                self._print(f"{'NIT':>5} {'FC':>5} {'OBJFUN':>16} {'GNORM':>16} {'MAXCV':>16}")
            else:
                gnorm = np.linalg.norm(record.g)
                self._print(f"{record.nit:5d} {nfev:5d} {record.f:16.6E} {gnorm:16.6E} {record.maxcv:16.6E}")
        if self._bar is not None:
            self.show(OptimizeResult(nit=record.nit, nfev=nfev, fun=record.f, maxcv=record.maxcv))
        if self.history is not None and record.nit > 0:
            self.history.append(_flat(record, functions))
        if self._callback is not None and record.nit > 0:
            x = functions.expand(record.x).copy()
            try:
                if self._wants_result:
                    state = OptimizeResult(
                        x=x, fun=np.float64(record.f), nit=record.nit, nfev=nfev, maxcv=record.maxcv
                    )
                    self._user_code.call(self._callback, intermediate_result=state)
                else:
                    self._user_code.call(self._callback, x)
            except StopIteration:
                raise Cancelled from None

    def finish(self, result: OptimizeResult) -> None:
        if self._iprint >= 1:
            print(f"{result.message}    (Exit mode {result.status})")
            print("            Current function value:", result.fun)
            if result.fun_error > 0:
                print(f"            Its error (95%): {result.fun_error:.2g}")
            if (result.x_error > 0).any():
                print(f"            Largest error in x (95%): {np.nanmax(result.x_error):.2g}")
            print("            Iterations:", result.nit)
            print("            Function evaluations:", result.nfev)
            print("            Gradient evaluations:", result.njev)


def _flat(record: IterationRecord, functions: Functions) -> dict[str, Any]:
    """Plain numbers only, and no times, so that two runs on the same path have equal histories."""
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


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        if sys.version_info >= (3, 14):  # which would evaluate annotations that only a type checker can
            from annotationlib import Format

            return set(inspect.signature(function, annotation_format=Format.FORWARDREF).parameters)
        return set(inspect.signature(function).parameters)
    except Exception:  # some callables have no signature, and those take xk
        return set()
