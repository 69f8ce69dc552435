"""The objective and the nonlinear constraints as one vector function F of the free variables."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Mask
from .evaluator import Evaluator
from .table import Table


class NotFinite(Exception):
    """A function is NaN or inf where the method cannot do without it. The argument says which and where."""


class Functions:
    """F stacks the adapters' rows, the objective first. Building it evaluates F at x0."""

    def __init__(self, evaluator: Evaluator, x0: Array, lower: Array, upper: Array) -> None:
        self.evaluator, self.adapters = evaluator, evaluator.adapters
        # Bounds that only rounding sets apart leave no room for a difference.
        self.free = (upper - lower > np.maximum(2 * np.spacing(np.abs(x0)), 1e-280)).nonzero()[0]
        self.x0, self.lower, self.upper = x0[self.free], lower[self.free], upper[self.free]
        self._full_x0, self._all_free = x0, self.free.size == x0.size
        self.everyone = tuple(range(len(self.adapters)))
        (first,) = evaluator.evaluate([x0], self.everyone)
        self.slices: list[slice] = []
        self.rows = 0
        for adapter, value in zip(self.adapters, first):
            adapter.rows = value.size
            self.slices.append(slice(self.rows, self.rows + value.size))
            self.rows += value.size
        self.first_values = np.concatenate(first)
        self.table = Table(self.free.size, self.rows)
        self.table.append(self.x0, self.first_values)

    def expand(self, x: Array) -> Array:
        """Points in the user's space, along the last axis: the fixed variables are put back."""
        if self._all_free:
            return x
        full = np.tile(self._full_x0, (*x.shape[:-1], 1))
        full[..., self.free] = x
        return full

    def value(self, x: Array) -> Array:
        values = np.concatenate(self.evaluator.evaluate([self.expand(x)], self.everyone)[0])
        self.table.append(x, values)
        return values

    def values(self, points: Array, which: Sequence[int]) -> Array:
        """F at a batch of points, with shape (points, rows). Rows of adapters not in `which` are zero."""
        return self.sample(points, which, ())[0]

    def sample(self, points: Array, which: Sequence[int], supplied: Sequence[int]) -> tuple[Array, Array]:
        """As `values`, and the derivatives of the adapters in `supplied`, with shape (points, rows, n)."""
        outcomes = self.evaluator.evaluate(self.expand(points), which, supplied)
        values = np.zeros((len(points), self.rows))
        jacobians = np.zeros((len(points), self.rows, self.free.size if supplied else 0))
        for k, i in enumerate(which):
            values[:, self.slices[i]] = [outcome[k] for outcome in outcomes]
        for k, i in enumerate(supplied, len(which)):
            jacobians[:, self.slices[i]] = [outcome[k][:, self.free] for outcome in outcomes]
        if which:
            self.table.extend(points, values, len(which) == len(self.adapters) or self.mask(which))
        return values, jacobians

    def derivatives(self, x: Array, supplied: Sequence[int]) -> Array:
        """The supplied derivatives at x, with shape (rows, all variables). Other rows are zero."""
        (blocks,) = self.evaluator.evaluate([self.expand(x)], (), supplied)
        if len(blocks) == len(self.adapters):
            return np.concatenate(blocks)
        jacobian = np.zeros((self.rows, self._full_x0.size))
        for i, block in zip(supplied, blocks):
            jacobian[self.slices[i]] = block
        return jacobian

    def mask(self, which: Sequence[int]) -> Mask:
        """The rows of these adapters."""
        mask = np.zeros(self.rows, dtype=bool)
        for i in which:
            mask[self.slices[i]] = True
        return mask

    def owners(self, rows: Mask) -> list[int]:
        """The adapters that have a true entry in their rows of this vector or matrix."""
        return [i for i, block in enumerate(self.slices) if rows[block].any()]
