"""One record for each iterate. It feeds the log, callback, progress bar, history and result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._problem.points import Iterate, NoiseBounds, Point
from .merit import Merit
from .status import Stop, Termination

FEASIBILITY_TOLERANCE = 1e-7  # in a row's scale
FEASIBLE_NOISE = 3  # plus so many of its noise levels
LOOSE_FEASIBILITY_TOLERANCE = (
    1e-4  # in that scale too: a run that is so near its rows has got further than one inside
)
KEPT_NUMBERS = 500  # records that hold more entries of x and c than this are thinned out


class IterationRecord(NamedTuple):
    """Everything is in the user's units. What a run had no time to find out is NaN."""

    nit: int
    x: Array  # the free variables
    f: float
    c: Array
    alpha: float  # of the step that led here
    step_norm: float  # its 2-norm
    g: Array
    supplied_gradient: Array | None  # the supplied gradient, fixed variables included
    multipliers: Array
    lagrangian_gradient: Array  # ∇L, bounds aside
    penalty: float  # the most that φ charges for a unit of any row
    noise: NoiseBounds
    constraint_scale: Array | float = 0.0  # the rows' scales, if they are known

    @property
    def maxcv(self) -> float:
        return abs(max_or_zero(self.c))

    def feasibility_tolerance(self, noise: NoiseBounds, share: float = FEASIBILITY_TOLERANCE) -> Array:
        """The largest c_i that a run without success may return as feasible."""
        return share * self.constraint_scale + FEASIBLE_NOISE * noise.c + 100 * EPS

    def moved_to(self, x: Array, f: float, c: Array) -> "IterationRecord":
        """The record of a point whose derivatives are not known."""
        unknown = np.full(x.size, np.nan)
        return self._replace(x=x, f=f, c=c, g=unknown, supplied_gradient=None, lagrangian_gradient=unknown)


class IterationHistory:
    """Keeps the `recent` last records of a run, and those before that it may still return.

    `report` gets the record of the start and of each iteration, and may raise Cancelled.
    """

    def __init__(
        self, first: Point, report: Callable[[IterationRecord], None], maxiter: int, recent: int = 1
    ) -> None:
        self.records: list[IterationRecord] = []
        self.nit = self.hessian_skips = 0
        self.merit: Merit | None = None  # at the last record
        self.preferred_record: IterationRecord | None = (
            None  # the point that a fit of all samples so far found best
        )
        self._report, self._maxiter, self._recent = report, maxiter, recent
        self._pending: Point | None = first  # accepted, but without derivatives yet
        self._move = 0.0, 0.0

    def check_iteration_limit(self) -> Stop | None:
        """The end, if no further iteration is allowed."""
        return (
            Stop(Termination.ITERATION_LIMIT, self.nit, self._maxiter) if self.nit >= self._maxiter else None
        )

    def accept_step(self, point: Point, alpha: float) -> None:
        """The run moves to this point, and the next record is a new iteration."""
        change = point.x - self.records[-1].x if self.records else point.x[:0]
        self._pending, self._move = point, (alpha, float(change.dot(change)) ** 0.5)

    def record(self, iterate: Iterate, multipliers: Array, merit: Merit) -> None:
        """A record that follows no `accept` revises the present iteration, and is not reported."""
        new, rows, supplied_g = self._pending is not None, merit.constraint_scale, iterate.supplied_gradient
        self.nit += new and bool(self.records)
        self.merit, self._pending = merit, None
        values = self.nit, iterate.x, iterate.f, iterate.c, *self._move
        gradients = iterate.g.copy(), None if supplied_g is None else supplied_g.copy()  # J is not kept alive
        residual = iterate.g + multipliers.dot(iterate.J)
        penalty = merit.penalty / rows.item(rows.argmin()) if rows.size else merit.penalty
        self.records.append(
            IterationRecord(*values, *gradients, multipliers, residual, penalty, iterate.noise, rows)
        )
        if len(self.records) * (rows.size + iterate.x.size) > KEPT_NUMBERS:
            self._thin_out(iterate.noise)
        if new:
            self._report(self.records[-1])

    def prefer_iterate(self, iterate: Iterate, multipliers: Array) -> None:
        """A fit has weighed all points so far. Single samples may be lucky, so only its choice stays."""
        assert self.merit is not None
        self._pending = None
        self.record(iterate, multipliers, self.merit)
        self.keep_only(self.records[-1])

    def keep_only(self, record: IterationRecord) -> None:
        """Make this the only record."""
        self.records, self.preferred_record, self._pending = [record], record, None

    def best_by_merit(self, noise: NoiseBounds) -> IterationRecord:
        """The latest record that the noise cannot tell from the one of least φ: not the luckiest one."""
        return self.records[self._by_merit(noise)[-1]]

    def best_feasible(
        self, noise: NoiseBounds, share: float = FEASIBILITY_TOLERANCE
    ) -> IterationRecord | None:
        """The same among the records that are feasible within the noise and this share of their scales."""
        return self.records[best[-1]] if (best := self._by_objective(noise, share)) else None

    def _by_merit(self, noise: NoiseBounds) -> list[int]:
        if (merit := self.merit) is None:
            return [len(self.records) - 1]
        violations = np.array([merit.violation(record.c) for record in self.records])
        values = np.array([record.f for record in self.records]) + merit.penalty * violations
        # π suits the last iterate, and may be too small to speak against one that is more violated.
        values[violations > violations[-1] + 2 * merit.violation(noise.c)] = np.inf
        return least_and_latest(values, 2 * merit(noise)) or [len(self.records) - 1]  # if scales overflow

    def _by_objective(self, noise: NoiseBounds, share: float) -> list[int]:
        """A violation within the noise still costs its multiplier, or the most violated sample would win."""
        forces = np.abs(self.records[-1].multipliers)
        forces[np.isnan(forces)] = 0
        margin = 2 * float(noise.f + forces @ noise.c)
        values = [
            record.f + forces @ np.maximum(record.c, 0) - 2 * margin * (record is self.preferred_record)
            if all_true(record.c <= record.feasibility_tolerance(noise, share))
            else np.inf
            for record in self.records
        ]
        return least_and_latest(np.array(values), margin)

    def _thin_out(self, noise: NoiseBounds) -> None:
        kept = self._by_merit(noise) + self._by_objective(noise, FEASIBILITY_TOLERANCE)
        recent = len(self.records) - self._recent
        self.records = [record for k, record in enumerate(self.records) if k >= recent or k in kept]

    def count_hessian_skip(self) -> None:
        self.hessian_skips += 1

    def record_pending_point(self, noise: NoiseBounds) -> None:
        """A point whose derivatives were cut short still counts: it may be the best."""
        if (point := self._pending) is not None:
            unknown, last = np.full(point.x.size, np.nan), self.records[-1] if self.records else None
            multipliers = last.multipliers if last else np.full(point.c.size, np.nan)
            penalty = last.penalty if last else np.nan
            rows = last.constraint_scale if last else 0.0
            values = self.nit, point.x, point.f, point.c, *self._move
            self.records.append(
                IterationRecord(*values, unknown, None, multipliers, unknown, penalty, noise, rows)
            )


def least_and_latest(values: Array, margin: float) -> list[int]:
    """The places of the least value and of the last one within `margin` of it, if any is finite."""
    near = ((values <= values.min(initial=np.inf) + margin) & (values < np.inf)).nonzero()[0]
    return [int(values.argmin()), int(near[-1])] if near.size else []
