"""Feasibility restoration: the last, short steps of a run. They are Newton's, across the active rows."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, Mask, all_true, max_or_zero

MAX_RESTORATION_STEPS, LONGEST = 8, 0.3  # the most steps, and their length in typical sizes
RESTORABLE_VIOLATION = 1e-3  # the violation, in a row's scale, that a stage may leave to these steps
DEPENDENT = 1e-8  # the relative singular value below which rows add nothing to the others
PARALLEL = 0.05  # and that below which they may differ by their noise alone
CONTRACTION, SLOW = 0.7, 1  # so many steps may leave more than this share of the miss

Place = TypeVar("Place")


class LinearizedConstraints(NamedTuple):
    """The distinct rows of c at a point, each in its own scale. Steps are in typical sizes."""

    c: Array
    J: Array  # zero for the variables that a bound holds
    noise: Array
    lower_target: Array  # c is to end between these
    upper_target: Array
    step_bounds: Array  # shape (2, n): the steps to the lower bounds and to the upper ones

    @property
    def distance_from_target(self) -> float:
        return max_or_zero(np.maximum(self.c - self.upper_target, self.lower_target - self.c))


class Restoration(Generic[Place]):
    """`rows` reads a place, and `move` evaluates at a step from one. It gives None if that will not do."""

    def __init__(
        self, rows: Callable[[Place], LinearizedConstraints], move: Callable[[Place, Array], Place | None]
    ) -> None:
        self._rows, self._move = rows, move

    def run(self, place: Place, active: Mask, steps: int = MAX_RESTORATION_STEPS) -> Place:
        """The last place reached. The judge decides whether it is feasible."""
        rows, slow = self._rows(place), 0
        for _ in range(steps):
            if all_true((rows.lower_target <= rows.c) & (rows.c <= rows.upper_target)):
                break
            active = active | (rows.c > 0)
            J, s = rows.J[active], least_norm_step(rows.J[active], rows.c[active], rows.noise[active])
            if (blocked := (s < rows.step_bounds[0]) | (s > rows.step_bounds[1])).any():
                s = least_norm_step(J * ~blocked, rows.c[active], rows.noise[active])
            if not 0 < max_or_zero(np.abs(s)) <= LONGEST or (moved := self._move(place, s)) is None:
                break
            before, place, rows = rows.distance_from_target, moved, self._rows(moved)
            if (slow := slow + (not rows.distance_from_target < CONTRACTION * before)) > SLOW:
                break
        return place


def least_norm_step(J: Array, c: Array, noise: Array) -> Array:
    """The shortest s with J·s = −c. It does not go far to settle what only noise sets the rows apart by."""
    if not J.size:
        return np.zeros(J.shape[1])
    U, values, Vt = np.linalg.svd(J, full_matrices=False)
    miss = U.T @ c
    kept = values > max_or_zero(values) * np.where(np.abs(miss) < noise @ np.abs(U), PARALLEL, DEPENDENT)
    return -(miss[kept] / values[kept]) @ Vt[kept]
