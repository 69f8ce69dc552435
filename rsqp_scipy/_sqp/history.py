"""The records of the iterates of a solve.

All models write to one history. Its records supply the printed log, the callback, the progress bar, the
user's history and the result.

The constraints are c ≤ 0, and λ is the vector of multipliers. π is the penalty parameter. ε_f and ε_c are the
noise levels, which bound the errors of f and c.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, max_or_zero
from .._problem.points import Domain, Iterate, NoiseBounds, Point
from .feasibility import FEASIBILITY_TOLERANCE, MIN_CTOL, PointOrder, feasibility_tolerance
from .merit import Merit
from .status import Stop, Termination

# When the records together have more entries of x and c than this, those that are not needed are discarded.
MAX_HISTORY_ENTRIES = 500
# A violation c_i gains about |λ_i|·c_i in f. In the order of points it costs this multiple of that gain.
VIOLATION_COST_FACTOR = 2


class IterationRecord(NamedTuple):
    """One iterate, in the user's units. Quantities that were not computed before the solve ended are NaN."""

    nit: int  # the iteration number, which is 0 at the starting point
    x: Array  # the free variables
    f: float
    c: Array
    alpha: float  # the step length α of the step that led here
    step_norm: float  # the 2-norm of that step
    g: Array  # the gradient of f with respect to the free variables
    supplied_gradient: Array | None  # the user's gradient, fixed variables included, if it is in use
    multipliers: Array  # λ, for each entry of c. That of an equality is in its first half
    sensitivities: Array  # |λ| in both halves of an equality: the change of f for a unit of violation
    lagrangian_gradient: Array  # g + Jᵀλ, without the multipliers of the bounds
    penalty: float  # π/min_i constraint_scale_i: the largest weight in φ of an unscaled constraint
    noise: NoiseBounds  # the noise levels as estimated at the time
    constraint_scale: Array  # zero if the scales are not known

    @property
    def maxcv(self) -> float:
        """The largest unscaled constraint violation."""
        return abs(max_or_zero(self.c))  # abs turns −0.0 into 0.0

    def moved_to(self, x: Array, f: float, c: Array) -> "IterationRecord":
        """A copy of this record for another point, whose derivatives are not known."""
        unknown = np.full(x.size, np.nan)
        return self._replace(x=x, f=f, c=c, g=unknown, supplied_gradient=None, lagrangian_gradient=unknown)

    def order(self, noise: NoiseBounds, relative_tolerance: float = FEASIBILITY_TOLERANCE) -> PointOrder:
        """The order of points by the scales and multipliers of this record, under these noise levels.

        Two costs that each have an error of up to ε_f + |λ|ᵀε_c are tied unless they differ by twice that.
        """
        abs_multipliers = np.nan_to_num(np.abs(self.multipliers), posinf=0.0)
        return PointOrder(
            tolerance=_record_tolerance(self.constraint_scale, noise.c, relative_tolerance),
            constraint_scale=self.constraint_scale,
            weights=VIOLATION_COST_FACTOR * np.nan_to_num(self.sensitivities, posinf=0.0),
            margin=2 * float(noise.f + abs_multipliers @ noise.c),
        )


class IterationHistory:
    """Counts the iterations, and keeps the last `n_recent` records and the earlier ones that may be the best.

    An iteration is entered in two parts. `accept_step` announces the new point, which is then *pending*.
    `record` completes the iteration once the derivatives and multipliers there are known. The starting point
    `first` is pending from the beginning.

    `report` is called with the record of the starting point and of each iteration. It may raise `Cancelled`.
    """

    def __init__(
        self,
        first: Point,
        domain: Domain,
        report: Callable[[IterationRecord], None],
        maxiter: int,
        n_recent: int = 1,
    ) -> None:
        self.records: list[IterationRecord] = []
        self.nit = 0
        self.hessian_skips = 0  # the number of quasi-Newton updates that were skipped
        self.predicted_f = np.nan  # the lowest f that the latest model predicts
        self.merit: Merit | None = None  # the merit function at the last call of `record`
        # A record that was chosen on more information than its own noisy values, as by a surrogate model.
        self.preferred_record: IterationRecord | None = None
        self._domain = domain
        self._report = report
        self._maxiter = maxiter
        self._n_recent = n_recent
        self._pending_point: Point | Iterate | None = first
        self._has_recorded_pending_point = False
        self._alpha = 0.0  # of the last accepted step
        self._step_norm = 0.0  # of the last accepted step

    @property
    def is_at_iteration_limit(self) -> bool:
        """Whether no further iteration is allowed."""
        return self.nit >= self._maxiter

    @property
    def iteration_limit_stop(self) -> Stop:
        return Stop(Termination.ITERATION_LIMIT, measured=self.nit, threshold=self._maxiter)

    def count_hessian_skip(self) -> None:
        self.hessian_skips += 1

    def accept_step(self, point: Point | Iterate, alpha: float) -> None:
        """Note a move to `point` with the step length `alpha`. The next record is then a new iteration.

        At the iteration limit, only the termination test moves x, and its record revises the last iteration.
        """
        if self.records and self.is_at_iteration_limit:
            return
        self._pending_point = point
        self._has_recorded_pending_point = False
        self._alpha = alpha
        self._step_norm = 0.0
        if self.records:
            s = point.x - self.records[-1].x
            self._step_norm = float(s.dot(s)) ** 0.5

    def record(self, iterate: Iterate, multipliers: Array, merit: Merit) -> None:
        """Append the record of an iterate.

        If no point is pending, the record revises the current iteration: it has the same number, and is not
        reported.
        """
        is_new_iteration = self._pending_point is not None
        if is_new_iteration and self.records:
            self.nit += 1
        self._pending_point = None
        self.merit = merit

        constraint_scale = merit.constraint_scale
        unscaled_penalty = merit.penalty
        if constraint_scale.size:
            unscaled_penalty = merit.penalty / constraint_scale.item(constraint_scale.argmin())
        # The gradients are copied, because a view would keep the whole Jacobian in memory.
        supplied_gradient = None if iterate.supplied_gradient is None else iterate.supplied_gradient.copy()
        self.records.append(
            IterationRecord(
                nit=self.nit,
                x=iterate.x,
                f=iterate.f,
                c=iterate.c,
                alpha=self._alpha,
                step_norm=self._step_norm,
                g=iterate.g.copy(),
                supplied_gradient=supplied_gradient,
                multipliers=multipliers,
                sensitivities=np.abs(
                    np.append(
                        multipliers[: self._domain.n_distinct], multipliers[: self._domain.n_equalities]
                    )
                ),
                lagrangian_gradient=iterate.g + multipliers.dot(iterate.J),
                penalty=unscaled_penalty,
                noise=iterate.noise,
                constraint_scale=constraint_scale,
            )
        )
        if len(self.records) * (constraint_scale.size + iterate.x.size) > MAX_HISTORY_ENTRIES:
            self._discard_unneeded_records(iterate.noise)
        if is_new_iteration:
            self._report(self.records[-1])

    def record_pending_point(self, noise: NoiseBounds) -> None:
        """Append a record without derivatives for the pending point, if there is one.

        A solve may end while it computes the derivatives at an accepted point, and that point may be the
        best. The record takes λ, π and the scales from the one before, and does not count as an iteration.
        """
        point = self._pending_point
        if point is None or self._has_recorded_pending_point:
            return
        last = self.records[-1] if self.records else record_before_first_step(point, noise)
        record = last.moved_to(point.x, point.f, point.c)
        self.records.append(record._replace(alpha=self._alpha, step_norm=self._step_norm, noise=noise))
        self._has_recorded_pending_point = True

    def prefer_iterate(self, iterate: Iterate, multipliers: Array) -> None:
        """Record the iterate of a surrogate model without counting an iteration, and keep only that record.

        The model is fitted to many evaluations, whereas an earlier record may look better by chance.
        """
        assert self.merit is not None
        self._pending_point = None
        self.record(iterate, multipliers, self.merit)
        self.keep_only(self.records[-1])

    def keep_only(self, record: IterationRecord) -> None:
        """Make this the preferred record, and discard all others and any pending point."""
        self.records = [record]
        self.preferred_record = record
        self._pending_point = None

    def best(self, noise: NoiseBounds, relative_tolerance: float = FEASIBILITY_TOLERANCE) -> IterationRecord:
        """The best record, by the latest multipliers. Each is feasible or not by its own scales."""
        return self.records[self._best_index(noise, relative_tolerance, allow_ties=True)]

    def _best_index(self, noise: NoiseBounds, relative_tolerance: float, allow_ties: bool) -> int:
        """The cost of the preferred record is lowered by twice the margin within which costs are tied."""
        records = self.records
        order = records[-1].order(noise)
        scales = np.array([record.constraint_scale for record in records])
        order = order._replace(tolerance=_record_tolerance(scales, noise.c, relative_tolerance))
        is_preferred = np.array([record is self.preferred_record for record in records])
        f = np.array([record.f for record in records]) - 2 * order.margin * is_preferred
        if not allow_ties:
            order = order._replace(margin=0.0)
        return order.best(f, np.array([record.c for record in records]))

    def _discard_unneeded_records(self, noise: NoiseBounds) -> None:
        """Keep only the recent records, the lowest one, and the latest that is tied with it."""
        kept = [self._best_index(noise, FEASIBILITY_TOLERANCE, allow_ties) for allow_ties in (False, True)]
        first_recent = len(self.records) - self._n_recent
        self.records = [
            record for index, record in enumerate(self.records) if index >= first_recent or index in kept
        ]


def _record_tolerance(constraint_scale: Array, noise: Array, relative_tolerance: float) -> Array:
    """A record's scale does not show whether the constraint is constant, so each may err by rounding."""
    return feasibility_tolerance(constraint_scale, noise, relative_tolerance) + MIN_CTOL


def record_before_first_step(point: Point | Iterate, noise: NoiseBounds) -> IterationRecord:
    """The record of x0 if the solve ends before it has any derivatives."""
    unknown_gradient = np.full(point.x.size, np.nan)
    return IterationRecord(
        nit=0,
        x=point.x,
        f=point.f,
        c=point.c,
        alpha=0.0,
        step_norm=0.0,
        g=unknown_gradient,
        supplied_gradient=None,
        multipliers=np.full(point.c.size, np.nan),
        sensitivities=np.full(point.c.size, np.nan),
        lagrangian_gradient=unknown_gradient,
        penalty=np.nan,
        noise=noise,
        constraint_scale=np.zeros(point.c.size),
    )
