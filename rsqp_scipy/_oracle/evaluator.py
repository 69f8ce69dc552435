"""The one gateway for evaluations: it counts them and keeps to the budgets."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .adapters import Adapter


class OutOfEvaluations(Exception):
    """The next batch does not fit into `maxfev`."""


class OutOfTime(Exception):
    """`maxtime` has passed."""


@dataclass(frozen=True)
class Budget:
    maxfev: int | None = None
    maxtime: float | None = None


class Evaluator:
    """Evaluates batches of points. Adapter 0 is the objective."""

    def __init__(self, adapters: Sequence[Adapter], budget: Budget) -> None:
        self.adapters = adapters
        self.budget = budget
        self.calls = [0] * len(adapters)
        self.derivative_calls = [0] * len(adapters)
        self._started = time.monotonic()
        self._user_errstate = np.geterr()  # the solver silences NumPy, but not for the user's code

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def evaluate(
        self, points: Sequence[Array] | Array, values: Sequence[int], derivatives: Sequence[int] = ()
    ) -> list[list[Array]]:
        """For each point, the values of some adapters and then the supplied derivatives of some.

        All functions are called at one point before the next, as users often cache one simulation a point.
        """
        maxfev, maxtime = self.budget.maxfev, self.budget.maxtime
        if maxfev is not None and 0 in values and self.calls[0] + len(points) > maxfev:
            raise OutOfEvaluations
        outcomes = []
        with np.errstate(**self._user_errstate):
            for x in points:
                if maxtime is not None and self.calls[0] and self.seconds >= maxtime:
                    raise OutOfTime
                outcome = []
                for i in values:
                    self.calls[i] += 1
                    outcome.append(self.adapters[i].value(x))
                for i in derivatives:
                    self.derivative_calls[i] += 1
                    outcome.append(self.adapters[i].derivative(x))
                outcomes.append(outcome)
        return outcomes
