"""The units in which the method sees the problem."""

import numpy as np

from .._arrays import Array, max_or_zero
from .._problem.points import Iterate

LOCAL = 0.1  # a step of fewer typical sizes shows the curvature at its end, whatever the function
MIN_SCALE_PER_VALUE = (
    1e-3  # a row's scale is at least this share of its value, which keeps its unit out of v(x)
)
CURVATURE_MARGIN = 3.0  # a scale keeps its last value up to so many times the curvature along the step
PARABOLIC = 0.2  # f is near a parabola if the trapezoid rule misses by this share of the change in slope
LINEAR = 1e-6  # plus this share of the first slope, so that a line passes too


class Scaling:
    """Fixed units, and all ones in the paper. v(x) = max_i c_i(x)⁺/rows_i, and Δ bounds |d_j|/size_j."""

    def __init__(self, size: Array, objective: float, rows: Array) -> None:
        self.x_scale, self.objective_scale, self.constraint_scale = size, objective, rows

    def update(self, old: Iterate | None, new: Iterate) -> None:
        """Follow a step, or start afresh if `old` is None."""

    def violation(self, c: Array) -> float:
        return max_or_zero(c / self.constraint_scale)


class AutomaticScaling(Scaling):
    """The scale of a function is how much it changes when each variable moves by its typical size.

    That is its slope or, where the slope vanishes, its curvature along the last step. Both are local: a
    scale remembered from a remote start would make any tolerance meaningless.
    """

    def __init__(self, first: Iterate) -> None:
        self.function_scales: Array = np.zeros(
            first.c.size + 1
        )  # the objective's first; zero if no change has shown
        self.update(None, first)

    def update(self, old: Iterate | None, new: Iterate) -> None:
        size, self.x_scale = new.x_scale, new.wide_x_scale
        scales = np.abs(new.jacobian).dot(size)
        distance = np.inf if old is None else max_or_zero(np.abs(new.x - old.x) / size)
        if old is not None and distance > 0 and (distance < LOCAL or _parabolic(old, new)):
            change = np.abs(new.jacobian - old.jacobian).dot(size)
            least = change[0]
            if new.jacobian_error is not None:
                error = 2 * new.jacobian_error.dot(size)
                least, change = least - error[0], change + error
            # Curvature only keeps a row's scale from falling, but may raise the objective's.
            kept = np.minimum(self.function_scales, change * (CURVATURE_MARGIN / distance))
            kept[0] = max(kept[0], least / max(distance, 1e-3))  # across a kink, it has no limit
            scales = np.maximum(scales, kept)
        self.function_scales = scales
        self.objective_scale = float(scales[0]) or abs(new.f) or 1.0
        self.constraint_scale = self._row_scales(new)

    def _row_scales(self, iterate: Iterate) -> Array:
        rows = np.maximum(self.function_scales[1:], MIN_SCALE_PER_VALUE * np.abs(iterate.c))
        if np.count_nonzero(rows) < rows.size:
            rows[rows == 0] = 1.0
        return rows

    def raise_objective_scale(self, curvature: float) -> None:
        self.objective_scale = self.function_scales[0] = curvature


def _parabolic(old: Iterate, new: Iterate) -> bool:
    """Whether f is near enough to a parabola for a long step to show its curvature at the new end."""
    s = new.x - old.x
    first, last = float(old.g.dot(s)), float(new.g.dot(s))
    return abs(new.f - old.f - (first + last) / 2) <= PARABOLIC * abs(last - first) + LINEAR * abs(first)
