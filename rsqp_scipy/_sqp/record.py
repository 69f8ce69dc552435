"""One record for each iterate. It feeds the log, callback, progress bar, history and result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._oracle.points import Iterate, Noise, Point
from .merit import Merit


class Record(NamedTuple):
    """Everything is in the user's units. What a run had no time to find out is NaN."""

    nit: int
    x: Array  # the free variables
    f: float
    c: Array
    alpha: float  # of the step that led here
    step: float  # its 2-norm
    g: Array
    supplied_g: Array | None  # the supplied gradient, fixed variables included
    multipliers: Array
    residual: Array  # ∇L, bounds aside
    penalty: float  # the most that φ charges for a unit of any row
    noise: Noise

    @property
    def maxcv(self) -> float:
        return abs(largest(self.c))


class Logbook:
    """Keeps a run's records. `report` gets that of the start and of each iteration, and may raise Stop."""

    def __init__(self, first: Point, report: Callable[[Record], None]) -> None:
        self.records: list[Record] = []
        self.nit = self.hessian_skips = 0
        self.merit: Merit | None = None  # at the last record
        self._report = report
        self._pending: Point | None = first  # accepted, but without derivatives yet
        self._move = 0.0, 0.0

    def accept(self, point: Point, alpha: float) -> None:
        """The run moves to this point, and the next record is a new iteration."""
        change = point.x - self.records[-1].x if self.records else point.x[:0]
        self._pending, self._move = point, (alpha, float(change.dot(change)) ** 0.5)

    def write(self, iterate: Iterate, multipliers: Array, merit: Merit) -> None:
        """A record that follows no `accept` revises the present iteration, and is not reported."""
        new, rows, supplied_g = self._pending is not None, merit.rows, iterate.supplied_g
        self.nit += new and bool(self.records)
        self.merit, self._pending = merit, None
        values = self.nit, iterate.x, iterate.f, iterate.c, *self._move
        gradients = iterate.g.copy(), None if supplied_g is None else supplied_g.copy()  # J is not kept alive
        residual = iterate.g + multipliers.dot(iterate.J)
        penalty = merit.penalty / rows.item(rows.argmin()) if rows.size else merit.penalty
        self.records.append(Record(*values, *gradients, multipliers, residual, penalty, iterate.noise))
        if new:
            self._report(self.records[-1])

    def count_hessian_skip(self) -> None:
        self.hessian_skips += 1

    def close(self, noise: Noise) -> None:
        """A point whose derivatives were cut short still counts: it may be the best."""
        if (point := self._pending) is not None:
            unknown, last = np.full(point.x.size, np.nan), self.records[-1] if self.records else None
            multipliers = last.multipliers if last else np.zeros(point.c.size)
            penalty = last.penalty if last else np.nan
            values = self.nit, point.x, point.f, point.c, *self._move
            self.records.append(Record(*values, unknown, None, multipliers, unknown, penalty, noise))
