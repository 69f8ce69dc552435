"""The objective and the nonlinear constraints as one vector function F of the free variables."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Mask, all_true
from .evaluator import Evaluator
from .store import EvaluationStore


class NotFinite(Exception):
    """A function is NaN or inf where the method cannot do without it. The argument says which and where."""


class Functions:
    """F stacks the adapters' rows, the objective first. Building it evaluates F at x0."""

    def __init__(self, evaluator: Evaluator, x0: Array, lower: Array, upper: Array) -> None:
        self.evaluator, self.adapters, self.check_time = evaluator, evaluator.adapters, evaluator.check_time
        # Bounds that only rounding sets apart leave no room for a difference.
        self.free = (upper - lower > np.maximum(2 * np.spacing(np.abs(x0)), 1e-280)).nonzero()[0]
        self.x0, self.lower, self.upper = x0[self.free], lower[self.free], upper[self.free]
        self._full_x0, self._all_free = x0, self.free.size == x0.size
        self.all_adapters = tuple(range(len(self.adapters)))
        # With all derivatives supplied, SLSQP asks about the objective's last point only. So a constraint may
        # read what the objective's run left behind.
        self._in_step = all(adapter.jac is not None for adapter in self.adapters)
        (first,) = evaluator.evaluate([x0], self.all_adapters)
        self.slices: list[slice] = []
        self.n_outputs = self.n_failed = 0  # the latter counts the points that were left out as failed runs
        for adapter, value in zip(self.adapters, first):
            adapter.n_outputs = value.size
            self.slices.append(slice(self.n_outputs, self.n_outputs + value.size))
            self.n_outputs += value.size
        self._codes: list[tuple[int, float]] = []  # a row, and a number that stands for "failed" in it
        self.outputs_at_x0 = np.concatenate(first)
        self.store = EvaluationStore(self.free.size, self.n_outputs)
        self.store.append(self.x0, self.outputs_at_x0)
        self._announced: Array | None = None
        self._ahead: tuple[Array, Array] | None = None  # those points and F there, once they have gone out

    @property
    def calls(self) -> int:
        """Of the objective."""
        return self.evaluator.calls[0]

    @property
    def remaining_evaluations(self) -> int | None:
        """The points that `maxfev` still allows."""
        return self.evaluator.remaining_evaluations

    def expand(self, x: Array) -> Array:
        """Points in the user's space, along the last axis: the fixed variables are put back."""
        if self._all_free:
            return x
        full = np.tile(self._full_x0, (*x.shape[:-1], 1))
        full[..., self.free] = x
        return full

    def value(self, x: Array) -> Array:
        values = np.concatenate(self.evaluator.evaluate([self.expand(x)], self.all_adapters)[0])
        self.store.append(x, self._decode(values))
        self.n_failed += not all_true(np.isfinite(values))
        return values

    def values(self, points: Array, which: Sequence[int]) -> Array:
        """F at a batch of points, with shape (points, rows). Rows of adapters not in `which` are zero."""
        announced, ahead, self._announced = self._announced, self._ahead, None
        if ahead is not None and which == self.all_adapters and np.array_equal(points, ahead[0]):
            self._ahead = None
            return self._decode(ahead[1])
        if announced is None or which != self.all_adapters or np.array_equal(points, announced):
            return self.sample(points, which, ())[0]
        values = self.sample(np.concatenate((points, announced)), which, ())[0]
        self._ahead = announced, values[len(points) :]
        return values[: len(points)]

    def prefetch(self, points: Array) -> None:
        """These will be asked for after the next batch. They go out with it, which saves workers a round."""
        self._announced = points

    def sample(
        self, points: Array, which: Sequence[int], supplied: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        """As `values`, and at each point the derivatives of those in `supplied`, with shape (rows, n)."""
        called = (0, *which) if self._in_step and 0 not in which else which
        outcomes = self.evaluator.evaluate(self.expand(points), called, supplied)
        values = np.zeros((len(points), self.n_outputs))
        for k, i in enumerate(called):
            values[:, self.slices[i]] = [outcome[k] for outcome in outcomes]
        jacobians = []
        while supplied and outcomes:  # a point's blocks are let go as its Jacobian is put together
            jacobians.append(np.zeros((self.n_outputs, self.free.size)))
            for i, block in zip(supplied, outcomes.pop(0)[len(called) :]):
                jacobians[-1][self.slices[i]] = block[:, self.free]
        if called:
            self.store.extend(
                points, self._decode(values), len(called) == len(self.adapters) or self.outputs_of(called)
            )
            self.n_failed += len(points) - int(np.isfinite(values).all(axis=1).sum())
        if called is not which:
            values[:, 0] = 0
        return values, jacobians

    def derivatives(self, x: Array, supplied: Sequence[int]) -> Array:
        """The supplied derivatives at x, with shape (rows, all variables). Other rows are zero."""
        (blocks,) = self.evaluator.evaluate([self.expand(x)], (), supplied)
        if len(blocks) == len(self.adapters):
            return np.concatenate(blocks)
        jacobian = np.zeros((self.n_outputs, self._full_x0.size))
        for i, block in zip(supplied, blocks):
            jacobian[self.slices[i]] = block
        return jacobian

    def make_last_call_at(self, x: Array, step: Array) -> None:
        """Make x the last point of every function, as callers read their model's outputs after the run.

        For a function without a derivative, a point within `step` will do. A budget may forbid the call.
        """
        full, radius = self.expand(x), np.zeros(self._full_x0.size)
        radius[self.free] = step
        radii = [radius if adapter.jac is None else 0.0 for adapter in self.adapters]
        if not all(self.evaluator.last_call_is_near(i, full, near) for i, near in enumerate(radii)):
            with self.evaluator.closing():
                self.value(x)

    def inherit(self, most: int) -> tuple[Array, Array]:
        """Points that the journal has from other paths, and F at them. They are not in the table."""
        found = self.evaluator.inherit(most)
        x, values = [x[self.free] for x, _ in found], [np.concatenate(values) for _, values in found]
        return np.reshape(x, (len(found), self.free.size)), np.reshape(values, (len(found), self.n_outputs))

    def count_failures(self, count: int) -> None:
        """Of runs that returned numbers. Those that are not finite count by themselves."""
        self.n_failed += count

    def discard(self, points: Sequence[Array] | Array) -> None:
        """The runs at these points have failed, though they returned numbers."""
        self.n_failed += sum(self.store.discard(x) for x in points)

    def add_sentinel(self, row: int, code: float) -> None:
        """From now on, and in the table, this value of this row is NaN."""
        self._codes.append((row, code))
        points, values, _ = self.store.latest()
        self.discard(points[values[:, row] == code])

    def _decode(self, values: Array) -> Array:
        for row, code in self._codes:
            values[..., row] = np.where(values[..., row] == code, np.nan, values[..., row])
        return values

    def outputs_of(self, which: Sequence[int]) -> Mask:
        """The rows of these adapters."""
        mask = np.zeros(self.n_outputs, dtype=bool)
        for i in which:
            mask[self.slices[i]] = True
        return mask

    def adapters_of(self, rows: Mask) -> list[int]:
        """The adapters that have a true entry in their rows of this vector or matrix."""
        return [i for i, block in enumerate(self.slices) if rows[block].any()]
