"""One record for each iterate. It feeds the log, callback, progress bar, history and result."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate, Point
from .line_search import Merit, Move
from .step import Step


class Record(NamedTuple):
    """Everything is in the user's units. What a run had no time to find out is NaN."""

    nit: int
    x: Array  # the free variables
    f: float
    c: Array
    g: Array
    supplied_g: Array | None  # the supplied gradient, fixed variables included
    multipliers: Array
    residual: Array  # ∇L, bounds aside
    penalty: float  # the most that φ charges for a unit of any row
    alpha: float  # of the step that led here
    step: float  # its 2-norm
    noise_f: float
    noise_c: Array

    @property
    def maxcv(self) -> float:
        return abs(largest(self.c))


class Logbook:
    """Keeps a run's records. `report` gets that of the start and of each iteration, and may raise Stop."""

    def __init__(self, oracle: Oracle, report: Callable[[Record], None]) -> None:
        self.oracle, self.report = oracle, report
        self.records: list[Record] = []
        self.nit = 0
        self.hessian_skips = 0
        self.merit: Merit | None = None
        self._pending: Point | None = oracle.first  # accepted, but without derivatives yet
        self._alpha = self._step = 0.0

    def accept(self, old: Iterate, move: Move) -> None:
        change = move.point.x - old.x
        self._pending, self._alpha, self._step = move.point, move.alpha, float(change.dot(change)) ** 0.5

    def write(self, iterate: Iterate, step: Step, merit: Merit, hessian_skips: int) -> None:
        """A second look at an iterate gives a second record, which is not reported."""
        new, rows, supplied = self._pending is not None, merit.scaling.rows, iterate.supplied
        self.nit += new and bool(self.records)
        self.merit, self.hessian_skips, self._pending = merit, hessian_skips, None
        supplied_g = supplied[0].copy() if supplied is not None and 0 in self.oracle.supplied else None
        residual = iterate.g + step.multipliers.dot(iterate.J)
        penalty = merit.penalty / rows.item(rows.argmin()) if rows.size else merit.penalty
        self._append(iterate, iterate.g.copy(), supplied_g, step.multipliers, residual, penalty)
        if new:
            self.report(self.records[-1])

    def close(self) -> None:
        """A point whose derivatives were cut short still counts: it may be the best."""
        if (point := self._pending) is not None:
            unknown, last = np.full(point.x.size, np.nan), self.records[-1] if self.records else None
            multipliers, penalty = (
                (last.multipliers, last.penalty) if last else (np.zeros(point.c.size), np.nan)
            )
            self._append(point, unknown, None, multipliers, unknown, penalty)

    def best_by_merit(self) -> Record:
        """The latest record that the noise cannot tell from the one of least φ: not the luckiest one."""
        records, merit = self.records, self.merit
        if merit is None:
            return records[-1]
        violations = np.array([merit.scaling.violation(record.c) for record in records])
        values = np.array([record.f for record in records]) + merit.penalty * violations
        # π suits the last iterate, and may be too small to speak against one that is more violated.
        values[violations > violations[-1] + 2 * merit.scaling.violation(self.oracle.noise_c)] = np.inf
        best = (values <= values.min() + 2 * merit.noise(self.oracle)).nonzero()[0]
        return records[best[-1] if best.size else -1]  # none, if the scales have overflowed

    def least_violated(self) -> Record:
        """The paper's choice: the least noisy violation in the last 100 iterations, the latest of ties."""
        return min(reversed(self.records[-100:]), key=lambda record: record.maxcv)

    def _append(
        self,
        point: Point | Iterate,
        g: Array,
        supplied_g: Array | None,
        multipliers: Array,
        residual: Array,
        penalty: float,
    ) -> None:
        state = self.nit, point.x, point.f, point.c, g, supplied_g, multipliers, residual, penalty
        self.records.append(Record(*state, self._alpha, self._step, self.oracle.noise_f, self.oracle.noise_c))
