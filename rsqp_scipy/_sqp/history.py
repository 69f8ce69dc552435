"""The records of the iterates of a solve, and the choice of the best one under noise.

All models write to one history. Its records supply the printed log, the callback, the progress bar, the
user's history and the result.

The constraints are c ≤ 0, and λ is the vector of multipliers. φ = f + π·v is the merit function, with the
penalty parameter π and the scaled violation v. ε_f and ε_c are the noise levels, which bound the errors of f
and c, and ε_R is the resulting noise level of φ. Two values that each have an error of up to ε cannot be told
apart unless they differ by more than 2ε. The smallest of many noisy values is probably too low by chance, so
among the records that cannot be told from the smallest, the latest is chosen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, all_true, max_or_zero
from .._problem.points import Iterate, NoiseBounds, Point
from .merit import Merit
from .status import Stop, Termination

# These values were chosen by trial on the benchmarks.

# A record is feasible if each c_i is at most this fraction of its constraint scale ...
FEASIBILITY_TOLERANCE = 1e-7
# ... plus this many noise levels ...
RECORD_VIOLATION_NOISE_FACTOR = 3
# ... plus this allowance for rounding errors.
RECORD_VIOLATION_ROUNDING = 100 * EPS
# A looser alternative to FEASIBILITY_TOLERANCE. Iterates often approach active constraints from outside, and
# one that is this close to them is usually a better result than an earlier, strictly feasible one.
LOOSE_FEASIBILITY_TOLERANCE = 1e-4

# When the records together have more entries of x and c than this, those that are not needed are discarded.
MAX_HISTORY_ENTRIES = 500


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
    multipliers: Array  # λ, for each entry of c
    lagrangian_gradient: Array  # g + Jᵀλ, without the multipliers of the bounds
    penalty: float  # π/min_i constraint_scale_i: the largest weight in φ of an unscaled constraint
    noise: NoiseBounds  # the noise levels as estimated at the time
    constraint_scale: Array | float = 0.0  # zero if the scales are not known

    @property
    def maxcv(self) -> float:
        """The largest unscaled constraint violation."""
        return abs(max_or_zero(self.c))  # abs turns −0.0 into 0.0

    def feasibility_tolerance(
        self, noise: NoiseBounds, relative_tolerance: float = FEASIBILITY_TOLERANCE
    ) -> Array:
        """The largest value of each c_i at which a solve without success still treats a point as feasible."""
        return (
            relative_tolerance * self.constraint_scale
            + RECORD_VIOLATION_NOISE_FACTOR * noise.c
            + RECORD_VIOLATION_ROUNDING
        )

    def moved_to(self, x: Array, f: float, c: Array) -> "IterationRecord":
        """A copy of this record for another point, whose derivatives are not known."""
        unknown = np.full(x.size, np.nan)
        return self._replace(x=x, f=f, c=c, g=unknown, supplied_gradient=None, lagrangian_gradient=unknown)


class IterationHistory:
    """Counts the iterations, and keeps the last `n_recent` records and the earlier ones that may be the best.

    An iteration is entered in two parts. `accept_step` announces the new point, which is then *pending*.
    `record` completes the iteration once the derivatives and multipliers there are known. The starting point
    `first` is pending from the beginning.

    `report` is called with the record of the starting point and of each iteration. It may raise `Cancelled`.
    """

    def __init__(
        self, first: Point, report: Callable[[IterationRecord], None], maxiter: int, n_recent: int = 1
    ) -> None:
        self.records: list[IterationRecord] = []
        self.nit = 0
        self.hessian_skips = 0  # the number of quasi-Newton updates that were skipped
        self.merit: Merit | None = None  # the merit function at the last call of `record`
        # A record that was chosen on more information than its own noisy values, as by a surrogate model.
        self.preferred_record: IterationRecord | None = None
        self._report = report
        self._maxiter = maxiter
        self._n_recent = n_recent
        self._pending_point: Point | Iterate | None = first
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
        if point is None:
            return
        last = self.records[-1] if self.records else None
        unknown_gradient = np.full(point.x.size, np.nan)
        self.records.append(
            IterationRecord(
                nit=self.nit,
                x=point.x,
                f=point.f,
                c=point.c,
                alpha=self._alpha,
                step_norm=self._step_norm,
                g=unknown_gradient,
                supplied_gradient=None,
                multipliers=np.full(point.c.size, np.nan) if last is None else last.multipliers,
                lagrangian_gradient=unknown_gradient,
                penalty=np.nan if last is None else last.penalty,
                noise=noise,
                constraint_scale=0.0 if last is None else last.constraint_scale,
            )
        )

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

    def best_by_merit(self, noise: NoiseBounds) -> IterationRecord:
        """The latest record whose φ is within 2ε_R of the smallest."""
        return self.records[self._candidates_by_merit(noise)[-1]]

    def best_feasible(
        self, noise: NoiseBounds, relative_tolerance: float = FEASIBILITY_TOLERANCE
    ) -> IterationRecord | None:
        """The latest feasible record whose objective is within the noise of the smallest, if there is one."""
        candidates = self._feasible_candidates(noise, relative_tolerance)
        if not candidates:
            return None
        return self.records[candidates[-1]]

    def _candidates_by_merit(self, noise: NoiseBounds) -> list[int]:
        """The indices of the record with the smallest φ, and of the latest record within 2ε_R of it.

        φ is the latest merit function. If there is none yet, or its values are not finite, the result is the
        index of the last record.
        """
        last_index = len(self.records) - 1
        merit = self.merit
        if merit is None:
            return [last_index]
        violations = np.array([merit.violation(record.c) for record in self.records])
        values = np.array([record.f for record in self.records]) + merit.penalty * violations
        # π was chosen for the last iterate, and may be too small to rule out a point with a larger violation.
        is_more_violated = violations > violations[-1] + 2 * merit.violation(noise.c)
        values[is_more_violated] = np.inf
        candidates = argmin_and_latest_tie(values, 2 * merit(noise))
        if not candidates:
            return [last_index]
        return candidates

    def _feasible_candidates(self, noise: NoiseBounds, relative_tolerance: float) -> list[int]:
        """The indices of the best feasible record, and of the latest one that cannot be told from it.

        The records are compared by f + Σ|λ_i|·max(c_i, 0), with the latest multipliers. By f alone, the
        record that uses most of the feasibility tolerance would tend to be best. Differences up to
        margin = 2·(ε_f + Σ|λ_i|·ε_c,i) may be noise. The value of the preferred record is lowered by twice
        that margin. The list is empty if no record is feasible.
        """
        weights = np.abs(self.records[-1].multipliers)
        weights[np.isnan(weights)] = 0
        margin = 2 * float(noise.f + weights @ noise.c)
        if not margin < np.inf:
            return []
        values = np.full(len(self.records), np.inf)
        for index, record in enumerate(self.records):
            if all_true(record.c <= record.feasibility_tolerance(noise, relative_tolerance)):
                values[index] = record.f + weights @ np.maximum(record.c, 0)
                if record is self.preferred_record:
                    values[index] -= 2 * margin
        return argmin_and_latest_tie(values, margin)

    def _discard_unneeded_records(self, noise: NoiseBounds) -> None:
        """Keep only the recent records, and the candidates of `best_by_merit` and `best_feasible`."""
        candidates = self._candidates_by_merit(noise) + self._feasible_candidates(
            noise, FEASIBILITY_TOLERANCE
        )
        first_recent = len(self.records) - self._n_recent
        self.records = [
            record
            for index, record in enumerate(self.records)
            if index >= first_recent or index in candidates
        ]


def argmin_and_latest_tie(values: Array, margin: float) -> list[int]:
    """The index of the smallest value, and the last index whose value is within `margin` of it.

    A value of +inf is never chosen. The list is empty if there is no other value, or if any value is NaN.
    """
    is_near_minimum = (values <= values.min(initial=np.inf) + margin) & (values < np.inf)
    near_minimum = is_near_minimum.nonzero()[0]
    if not near_minimum.size:
        return []
    return [int(values.argmin()), int(near_minimum[-1])]
