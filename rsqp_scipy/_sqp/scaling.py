"""The units in which the method sees the problem."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, largest
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate


class Scaling:
    """The user's own units, as in the paper.

    The violation is v(x) = max_i c_i(x)⁺/rows_i, and Δ bounds |d_j|/size_j.
    """

    def __init__(self, oracle: Oracle, iterate: Iterate) -> None:
        self.size: Array = np.ones(iterate.x.size)
        self.objective = 1.0
        self.rows: Array = np.ones(iterate.c.size)

    def update(self, old: Iterate | None, new: Iterate) -> None:
        """Follow a step, or start afresh if `old` is None."""

    def violation(self, c: Array) -> float:
        return largest(c / self.rows)


class AutomaticScaling(Scaling):
    """The scale of a function is how much it changes when each variable moves by its typical size.

    That is its slope or, where the slope vanishes, its curvature along the last step. Both are local: a
    scale remembered from a remote start would make any tolerance meaningless.
    """

    def __init__(self, oracle: Oracle, iterate: Iterate) -> None:
        self._oracle, self.recent = oracle, 0.0
        self.scales: Array = np.zeros(iterate.c.size + 1)
        self.update(None, iterate)

    def update(self, old: Iterate | None, new: Iterate) -> None:
        size, self.size = self._oracle.sizes.at(new.x), self._oracle.sizes.widest(new.x)
        scales = np.abs(new.jacobian).dot(size)
        distance = np.inf if old is None else largest(np.abs(new.x - old.x) / size)
        if old is not None and distance > 0 and (distance < 0.1 or _parabolic(old, new)):
            change = np.abs(new.jacobian - old.jacobian).dot(size)
            least = change[0]
            if new.error is not None:
                doubt = 2 * new.error.dot(size)
                least, change = least - doubt[0], change + doubt
            # Curvature only keeps a row's scale from falling, but may raise the objective's.
            kept = np.minimum(self.scales, change * (3.0 / distance))
            kept[0] = max(kept[0], least / max(distance, 1e-3))  # across a kink, it has no limit
            scales = np.maximum(scales, kept)
        self.scales = scales  # the objective's first; zero for a function that has shown no change
        self.objective = float(scales[0]) or abs(new.f) or 1.0
        # At a flat minimum even the curvature vanishes. So a larger scale is remembered, but only close by.
        remembered = self.recent * (1 - 5 * distance) if distance < 0.2 else 0.0
        self.recent = max(self.objective, min(remembered, 1e4 * self.objective))
        self.rows = self._row_scales(new.c)

    def _row_scales(self, c: Array) -> Array:
        oracle = self._oracle
        # A row without a gradient is scaled by its value, which keeps its unit out of v(x).
        rows = np.maximum(self.scales[1:], 1e-3 * np.abs(c))
        if np.count_nonzero(rows) < rows.size:
            rows[rows == 0] = 1.0
        if oracle.noisy:
            # The noise of one row must not drown the violation of another.
            noise, noisy = oracle.noise_c / rows, oracle.noise_c > 0
            excess = largest(c / rows - 2 * noise)
            if noisy.any():
                level = max(0.3 * excess, 1e-3 * noise.max(), 3 * noise[noisy].min())
                rows = np.maximum(rows, oracle.noise_c / level)
        return rows

    def raise_objective(self, curvature: float) -> None:
        self.objective = self.recent = self.scales[0] = curvature


def _parabolic(old: Iterate, new: Iterate) -> bool:
    """Whether f is near enough to a parabola for a long step to show its curvature at the new end."""
    s = new.x - old.x
    first, last = float(old.g.dot(s)), float(new.g.dot(s))
    return abs(new.f - old.f - (first + last) / 2) <= 0.2 * abs(last - first) + 1e-6 * abs(first)
