"""Feasibility restoration: the last, short steps of a run. They are Newton's, across the active rows."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, Mask, every, largest

STEPS, LONGEST = 8, 0.3  # the most steps, and their length in typical sizes
RESTORABLE = 1e-3  # the violation, in a row's scale, that a stage may leave to these steps
DEPENDENT = 1e-8  # the relative singular value below which rows add nothing to the others
PARALLEL = 0.05  # and that below which they may differ by their noise alone
CONTRACTION, SLOW = 0.7, 1  # so many steps may leave more than this share of the miss

Place = TypeVar("Place")


class Rows(NamedTuple):
    """The distinct rows of c at a point, each in its own scale. Steps are in typical sizes."""

    c: Array
    J: Array  # zero for the variables that a bound holds
    noise: Array
    lowest: Array  # c is to end between these
    highest: Array
    room: Array  # shape (2, n): the steps to the lower bounds and to the upper ones

    @property
    def miss(self) -> float:
        return largest(np.maximum(self.c - self.highest, self.lowest - self.c))


class Restoration(Generic[Place]):
    """`rows` reads a place, and `move` evaluates at a step from one. It gives None if that will not do."""

    def __init__(self, rows: Callable[[Place], Rows], move: Callable[[Place, Array], Place | None]) -> None:
        self._rows, self._move = rows, move

    def run(self, place: Place, active: Mask, steps: int = STEPS) -> Place:
        """The last place reached. The judge decides whether it is feasible."""
        rows, slow = self._rows(place), 0
        for _ in range(steps):
            if every((rows.lowest <= rows.c) & (rows.c <= rows.highest)):
                break
            active = active | (rows.c > 0)
            J, s = rows.J[active], newton(rows.J[active], rows.c[active], rows.noise[active])
            if (blocked := (s < rows.room[0]) | (s > rows.room[1])).any():
                s = newton(J * ~blocked, rows.c[active], rows.noise[active])
            if not 0 < largest(np.abs(s)) <= LONGEST or (moved := self._move(place, s)) is None:
                break
            before, place, rows = rows.miss, moved, self._rows(moved)
            if (slow := slow + (not rows.miss < CONTRACTION * before)) > SLOW:
                break
        return place


def newton(J: Array, c: Array, noise: Array) -> Array:
    """The shortest s with J·s = −c. It does not go far to settle what only noise sets the rows apart by."""
    if not J.size:
        return np.zeros(J.shape[1])
    U, values, Vt = np.linalg.svd(J, full_matrices=False)
    miss = U.T @ c
    kept = values > largest(values) * np.where(np.abs(miss) < noise @ np.abs(U), PARALLEL, DEPENDENT)
    return -(miss[kept] / values[kept]) @ Vt[kept]
