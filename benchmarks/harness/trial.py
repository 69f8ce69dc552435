"""A problem as a solver sees it: seeded noise, odd units, and counted calls."""

from __future__ import annotations

import time
import zlib
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from .conditions import Condition
from .problems import Problem


class Trial:
    """A call of a function beyond `budget`, or outside the bounds if `confined`, raises RuntimeError."""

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
        self.visited: list[tuple[int, np.ndarray]] = []  # `net_calls` and x at each call of the objective
        self._budget, self._confined = budget, confined
        self._counts: Counter[str] = Counter()
        self._constraint_points: set[int] = set()
        self._rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
        # Drawn under every condition, so that all share one stream of noise.
        self._x_factor, self._f_factor, self._c_factor = (
            10 ** (condition.odd_units * self._rng.uniform(-decades, decades, shape))
            for decades, shape in ((2, problem.n), (8, ()), (4, self.model.cl.size))
        )
        if moved_start:
            shift = self._rng.uniform(-moved_start, moved_start, problem.n)
            self.model = self.model._replace(x0=self.model.x0 + shift)
        self._low, self._high = self.model.xl * self._x_factor, self.model.xu * self._x_factor

    @property
    def calls(self) -> int:
        """One simulation gives the objective and the constraints, so the greater count is the cost."""
        return max(self._counts["f"], self._counts["c"])

    @property
    def net_calls(self) -> int:
        """Without the constraints' repeats at an old point, which a cache would save. COBYQA makes many."""
        return max(self._counts["f"], len(self._constraint_points))

    @property
    def derivative_calls(self) -> int:
        return max(self._counts["gradient"], self._counts["jacobian"])

    def solve(
        self,
        method: Any,
        options: dict[str, Any],
        derivatives: bool,
        callback: Callable[..., None] | None = None,
    ) -> OptimizeResult:
        """The solver's result, with x back in the problem's own units."""
        self._counts.clear()
        self._constraint_points.clear()
        self.visited.clear()
        c_level = self.level if self.condition.noisy_constraints else 0.0
        constraint = NonlinearConstraint(
            self._oracle("c", c_level, self._c_factor),
            self.model.cl * self._c_factor,
            self.model.cu * self._c_factor,
            jac=self._oracle("jacobian", c_level**0.5) if derivatives else "2-point",
        )
        start = time.process_time()
        result = minimize(
            self._oracle("f", self.level, self._f_factor),
            np.clip(self.model.x0 * self._x_factor, self._low, self._high),
            jac=self._oracle("gradient", self.level**0.5) if derivatives else None,
            bounds=Bounds(self._low, self._high),
            constraints=constraint,
            method=method,
            callback=callback,
            options=options,
        )
        self.seconds = time.process_time() - start
        result.x = result.x / self._x_factor
        return result

    def _oracle(self, name: str, level: float, factor: Any = None) -> Callable[[np.ndarray], Any]:
        function = getattr(self.true, name)

        def call(x: np.ndarray) -> Any:
            self._counts[name] += 1
            if self._counts[name] > self._budget:
                raise RuntimeError("over budget")
            if ((x < self._low) | (x > self._high)).any() and self._confined:  # tested for all: equal cost
                raise RuntimeError("evaluated outside the bounds")
            if name == "f":
                self.visited.append((self.net_calls, x / self._x_factor))
            elif name == "c":
                self._constraint_points.add(hash(x.tobytes()))
            if self.condition.odd_units:
                return function(x / self._x_factor) * factor
            return self.condition.noise(function(x), x, level, self._rng) if level else function(x)

        return call
