"""A problem as a solver sees it: seeded noise, odd units, and counted calls."""

from __future__ import annotations

import time
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from .conditions import Condition, fails_at
from .model import Function
from .problems import Problem
from .solvers import OBJECTIVE_ONLY, OverBudget, slsqp_watcher


class Trial:
    """A call of a function beyond `budget`, or outside the bounds if `confined`, is a RuntimeError."""

    def __init__(
        self,
        problem: Problem,
        condition: Condition,
        level: float,
        seed: int,
        budget: float = np.inf,
        confined: bool = False,
        moved_start: float = 0.0,  # by up to this much in each variable
    ) -> None:
        self.problem, self.condition, self.level = problem, condition, level
        self.model = problem.load()
        self.true = self.model.functions()
        self.seconds = 0.0
        self._budget, self._net_budget, self._confined = budget, np.inf, confined
        self._counts: Counter[str] = Counter()
        self._charged: tuple[str, ...] = ()  # the functions whose points count in `net_calls`
        self._points: dict[bytes, int] = {}  # `net_calls` when each was first evaluated
        self._iterates: list[tuple[int, np.ndarray]] = []  # of a watched run, and the `net_calls` they took
        self._rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
        # Drawn under every condition, so that all share one stream of noise.
        self._x_factor, self._f_factor, self._c_factor = (
            10 ** (condition.odd_units * self._rng.uniform(-decades, decades, shape))
            for decades, shape in ((2, problem.n), (8, ()), (4, self.model.cl.size))
        )
        shift = self._rng.uniform(-moved_start, moved_start, problem.n) if moved_start else 0.0
        self.start = np.clip(self.model.x0 + shift, self.model.xl, self.model.xu)
        self._x0, self._low, self._high = (
            x * self._x_factor for x in (self.start, self.model.xl, self.model.xu)
        )

    @property
    def calls(self) -> int:
        """One simulation gives the objective and the constraints, so the greater count is the cost."""
        return max(self._counts["f"], self._counts["c"])

    @property
    def net_calls(self) -> int:
        """Runs of a simulator that serves all functions, with a cache for the constraints."""
        return max(self._counts["f"], len(self._points))

    @property
    def derivative_calls(self) -> int:
        return max(self._counts["gradient"], self._counts["jacobian"])

    def solve(
        self,
        method: Any,
        options: dict[str, Any],
        derivatives: bool,
        callback: Callable[..., None] | None = None,
        more_constraints: Sequence[Any] = (),
    ) -> OptimizeResult:
        """The solver's result, with x back in the problem's own units."""
        self._counts.clear()
        self._points.clear()
        self._charged = ("f",) if method in OBJECTIVE_ONLY else ("f", "c")
        c_level = self.level if self.condition.noisy_constraints else 0.0
        rows, low, high = self.true.c, self.model.cl * self._c_factor, self.model.cu * self._c_factor
        if self.condition.worst_row:
            rows, low, high = self._worst_row, np.full(1, -np.inf), np.zeros(1)
        constraint = NonlinearConstraint(
            self._oracle("c", rows, c_level, self._c_factor, np.where(np.isfinite(high), 1, -1)),
            low,
            high,
            jac=self._oracle("jacobian", self.true.jacobian, c_level**0.5) if derivatives else "2-point",
        )
        start = time.process_time()
        try:
            result = minimize(
                self._oracle("f", self.true.f, self.level, self._f_factor),
                self._x0.copy(),
                jac=self._oracle("gradient", self.true.gradient, self.level**0.5) if derivatives else None,
                bounds=Bounds(self._low, self._high),
                constraints=[constraint, *more_constraints],
                method=method,
                callback=callback,
                options=options,
            )
        finally:
            self.seconds = time.process_time() - start
        result.x = result.x / self._x_factor
        return result

    def watch(self, method: str, options: dict[str, Any], derivatives: bool, calls: float) -> OptimizeResult:
        """Solve, and keep the iterates. After so many net calls, the last of them is the answer."""

        def reported(intermediate_result: OptimizeResult) -> None:
            self._iterates.append((self.net_calls, intermediate_result.x / self._x_factor))

        def accepted(x: np.ndarray) -> None:  # SLSQP is not charged for the gradient that it has taken since
            self._iterates.append((self._points.get(x.tobytes(), self.net_calls), x / self._x_factor))

        self._net_budget = calls + self.problem.n
        hook = (
            {"more_constraints": [slsqp_watcher(accepted)]} if method == "SLSQP" else {"callback": reported}
        )
        with suppress(OverBudget):
            result = self.solve(method, options, derivatives, **hook)
            if self.net_calls <= calls:
                return result
        return OptimizeResult(x=self.iterate_within(calls), success=False)

    def iterate_within(self, calls: float) -> np.ndarray:
        return next((x for spent, x in reversed(self._iterates) if spent <= calls), self.start)

    def _worst_row(self, x: np.ndarray) -> np.ndarray:
        c = self.true.c(x)
        return np.maximum(self.model.cl - c, c - self.model.cu).max(keepdims=True)

    def _oracle(
        self, name: str, function: Function, level: float, factor: Any = None, bad: Any = 1
    ) -> Function:
        def call(x: np.ndarray) -> Any:
            self._counts[name] += 1
            if name in self._charged and (key := x.tobytes()) not in self._points:
                self._points[key] = max(self._counts["f"], len(self._points) + 1)
            if self._counts[name] > self._budget or self.net_calls > self._net_budget:
                raise OverBudget("too many calls")
            if ((x < self._low) | (x > self._high)).any() and self._confined:  # tested for all: equal cost
                raise RuntimeError("evaluated outside the bounds")
            if self.condition.odd_units:
                return function(x / self._x_factor) * factor
            if self.condition.failure and fails_at(x) and (x != self._x0).any():
                return self.condition.failure(function(x), x, bad)
            return self.condition.noise(function(x), x, level, self._rng) if level else function(x)

        return call
