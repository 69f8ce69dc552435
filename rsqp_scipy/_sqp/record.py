"""One record for each iterate. It feeds the log, callback, progress bar, history and result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, every, largest
from .._oracle.points import Iterate, Noise, Point
from .merit import Merit

FEASIBLE = 1e-7  # in a row's scale
FEASIBLE_NOISE = 3  # plus so many of its noise levels
KEPT_NUMBERS = 500  # records that hold more entries of x and c than this are thinned out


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
    rows: Array | float = 0.0  # the rows' scales, if they are known

    @property
    def maxcv(self) -> float:
        return abs(largest(self.c))

    def allowance(self, noise: Noise) -> Array:
        """The largest c_i that a run which is cut short may return as feasible."""
        return FEASIBLE * self.rows + FEASIBLE_NOISE * noise.c + 100 * EPS


class Logbook:
    """Keeps the `recent` last records of a run, and those before that it may still return.

    `report` gets the record of the start and of each iteration, and may raise Stop.
    """

    def __init__(self, first: Point, report: Callable[[Record], None], recent: int = 1) -> None:
        self.records: list[Record] = []
        self.nit = self.hessian_skips = 0
        self.merit: Merit | None = None  # at the last record
        self._report, self._recent = report, recent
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
        self.records.append(Record(*values, *gradients, multipliers, residual, penalty, iterate.noise, rows))
        if len(self.records) * (rows.size + iterate.x.size) > KEPT_NUMBERS:
            self._thin_out(iterate.noise)
        if new:
            self._report(self.records[-1])

    def best_by_merit(self, noise: Noise) -> Record:
        """The latest record that the noise cannot tell from the one of least φ: not the luckiest one."""
        return self.records[self._by_merit(noise)[-1]]

    def best_feasible(self, noise: Noise) -> Record | None:
        """The same by f, among the records that are feasible within the noise."""
        return self.records[best[-1]] if (best := self._by_objective(noise)) else None

    def _by_merit(self, noise: Noise) -> list[int]:
        if (merit := self.merit) is None:
            return [len(self.records) - 1]
        violations = np.array([merit.violation(record.c) for record in self.records])
        values = np.array([record.f for record in self.records]) + merit.penalty * violations
        # π suits the last iterate, and may be too small to speak against one that is more violated.
        values[violations > violations[-1] + 2 * merit.violation(noise.c)] = np.inf
        return least_and_latest(values, 2 * merit(noise)) or [len(self.records) - 1]  # if scales overflow

    def _by_objective(self, noise: Noise) -> list[int]:
        values = [
            record.f if every(record.c <= record.allowance(noise)) else np.inf for record in self.records
        ]
        return least_and_latest(np.array(values), 2 * noise.f)

    def _thin_out(self, noise: Noise) -> None:
        kept, recent = self._by_merit(noise) + self._by_objective(noise), len(self.records) - self._recent
        self.records = [record for k, record in enumerate(self.records) if k >= recent or k in kept]

    def count_hessian_skip(self) -> None:
        self.hessian_skips += 1

    def close(self, noise: Noise) -> None:
        """A point whose derivatives were cut short still counts: it may be the best."""
        if (point := self._pending) is not None:
            unknown, last = np.full(point.x.size, np.nan), self.records[-1] if self.records else None
            multipliers = last.multipliers if last else np.zeros(point.c.size)
            penalty = last.penalty if last else np.nan
            rows = last.rows if last else 0.0
            values = self.nit, point.x, point.f, point.c, *self._move
            self.records.append(Record(*values, unknown, None, multipliers, unknown, penalty, noise, rows))


def least_and_latest(values: Array, margin: float) -> list[int]:
    """The places of the least value and of the last one within `margin` of it, if any is finite."""
    near = ((values <= values.min(initial=np.inf) + margin) & (values < np.inf)).nonzero()[0]
    return [int(values.argmin()), int(near[-1])] if near.size else []
