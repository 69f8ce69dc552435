"""The units in which the method sees the problem."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._oracle.oracle import Iterate
from .._oracle.sizes import Sizes


class Scaling:
    """The user's own units, as in the paper.

    The violation is v(x) = max_i weight_i·c_i(x)⁺, and Δ bounds |d_j|/size_j.
    """

    def __init__(self, iterate: Iterate, sizes: Sizes) -> None:
        self.size = np.ones(iterate.x.size)
        self.objective = 1.0
        self.rows = self.weights = np.ones(iterate.c.size)

    def update(self, iterate: Iterate) -> None:
        pass

    def restart(self, iterate: Iterate) -> None:
        pass

    def violation(self, c: Array) -> float:
        return float((self.weights * c).max(initial=0.0))


class AutomaticScaling(Scaling):
    """The scale of a function is how much it changes when each variable moves by its typical size.

    A gradient may vanish at the solution, so a scale remembers its larger past. It forgets with distance:
    a remote start says nothing about the functions here.
    """

    def __init__(self, iterate: Iterate, sizes: Sizes) -> None:
        self._sizes = sizes
        self.restart(iterate)

    def restart(self, iterate: Iterate) -> None:
        self._x, self._scales = iterate.x, np.zeros(iterate.c.size + 1)
        self.update(iterate)

    def update(self, iterate: Iterate) -> None:
        local = self._sizes.at(iterate.x)
        self.size = np.maximum(local, self._sizes.start)
        distance = float((np.abs(iterate.x - self._x) / local).max(initial=0.0))
        self._x = iterate.x
        scales = np.maximum(np.abs(iterate.jacobian) @ local, self._scales * 0.1 ** min(distance, 1.0))
        self._scales = scales
        self.objective = float(scales[0]) or abs(iterate.f) or 1.0
        # A row without a gradient is scaled by its value, which keeps its unit out of v(x).
        self.rows = np.maximum(scales[1:], 1e-3 * np.abs(iterate.c))
        if not self.rows.all():
            self.rows[self.rows == 0] = 1.0
        self.weights = 1 / self.rows
