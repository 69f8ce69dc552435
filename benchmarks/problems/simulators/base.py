"""The interface that all the simulator problems have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Variable(NamedTuple):
    lower: float
    start: float
    upper: float


class Simulation(ABC):
    """A problem whose outputs are (f, c₁, …, cₘ), with cᵢ = 0 for an equality and cᵢ ≥ 0 for an inequality.

    `simulate(x)` returns the noisy outputs. `truth(x)` returns the same outputs with negligible noise, by
    means of tight tolerances, a fine mesh, many samples or a closed form.
    """

    f_star: float  # the minimum of the true objective near the starting point
    variables: Sequence[Variable]
    constraint_scales: Sequence[float] = ()  # one for each constraint
    feasibility_tolerance = 0.01  # the violation that is accepted, in units of the constraint scales
    equality_count = 0  # the equalities come first among the constraints
    perturbs_start = True  # whether a seed above 0 changes each variable of x0 by up to 10%

    def __init__(self, seed: int) -> None:
        self.n = len(self.variables)
        self.rng = np.random.default_rng(seed)
        self.lower = np.array([variable.lower for variable in self.variables], float)
        self.upper = np.array([variable.upper for variable in self.variables], float)
        self.x0 = np.array([variable.start for variable in self.variables], float)
        if seed > 0 and self.perturbs_start:
            self.x0 = np.clip(self.x0 * self.rng.uniform(0.9, 1.1, self.n), self.lower, self.upper)

    def simulate(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._outputs(x, exact=False), float)

    def truth(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._outputs(x, exact=True), float)

    @abstractmethod
    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]: ...
