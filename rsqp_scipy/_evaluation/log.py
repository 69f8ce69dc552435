"""Tables of evaluations, and the log of all that a solve has made.

F(x) is the vector of outputs: the objective, followed by the values of the nonlinear constraint functions.
Points include the fixed variables.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask


class Evaluations(NamedTuple):
    """Evaluations as matrices with one row for each point."""

    x: Array
    values: Array  # F(x). A row is of use only if all of it is finite

    def rows(self, which: Mask | slice) -> "Evaluations":
        return Evaluations(self.x[which], self.values[which])


def concatenate(tables: list[Evaluations]) -> Evaluations:
    """The rows of at least one table, in order."""
    return Evaluations(
        np.vstack([table.x for table in tables]), np.vstack([table.values for table in tables])
    )


class EvaluationLog:
    """Every evaluation, in the order of the requests. Unlike the store, it never drops one."""

    def __init__(self) -> None:
        self._x: list[Array] = []
        self._values: list[Array] = []
        self._rows_at: dict[bytes, list[int]] = {}  # for each point, the indices of its evaluations

    def extend(self, points: Array, values: Array, called: Mask | bool = True) -> None:
        """Add a batch. An output that was not `called` is NaN, and so is every output of a failed point."""
        has_failed = (~np.isfinite(values) & called).any(axis=1, keepdims=True)
        for x, row in zip(points.copy(), np.where(called & ~has_failed, values, np.nan)):
            self._rows_at.setdefault(x.tobytes(), []).append(len(self._x))
            self._x.append(x)
            self._values.append(row)

    def mark_failed(self, x: Array, values: Array | None = None) -> None:
        """Set F to NaN in the evaluations at x or, given `values`, in the one that is nearest to them."""
        rows = [k for k in self._rows_at.get(x.tobytes(), []) if np.isfinite(self._values[k]).any()]
        if rows and values is not None:
            rows = [min(rows, key=lambda k: np.nanmax(np.abs(self._values[k] - values)))]
        for k in rows:
            self._values[k][:] = np.nan

    def table(self) -> Evaluations:
        return Evaluations(np.array(self._x), np.array(self._values))
