"""The table of evaluated points."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask

MAX_POINTS = 4096
MAX_NUMBERS = 2_000_000  # 16 MB: a large problem keeps fewer points


class StoredEvaluations(NamedTuple):
    """One row for each point, the oldest first."""

    x: Array  # the free variables
    values: Array  # F, and NaN where the function was not called
    called: Mask  # tells those entries from a NaN that the function returned


class EvaluationStore:
    """A ring of the latest points at which values were asked for, in the order of the requests."""

    def __init__(self, n: int, rows: int) -> None:
        self.capacity = size = min(MAX_POINTS, max(MAX_NUMBERS // (n + rows), 1))
        self.count = 0  # of all points so far, including those that were overwritten
        self._ring = StoredEvaluations(
            np.empty((size, n)), np.empty((size, rows)), np.empty((size, rows), dtype=bool)
        )

    def append(self, x: Array, values: Array, called: Mask | bool = True) -> None:
        ring, k = self._ring, self.count % self.capacity
        ring.x[k], ring.values[k], ring.called[k] = x, values, called
        self.count += 1

    def extend(self, points: Array, values: Array, called: Mask | bool = True) -> None:
        self.count += len(points)
        ring, k, kept = self._ring, self._positions(len(points)), slice(-self.capacity, None)
        ring.x[k], ring.values[k], ring.called[k] = points[kept], values[kept], called

    def discard(self, x: Array) -> bool:
        """Make the values at x NaN. Return whether they were not so already."""
        ring, k = self._ring, self._positions(MAX_POINTS)
        k = k[(ring.x[k] == x).all(axis=1) & np.isfinite(ring.values[k]).all(axis=1)]
        ring.values[k] = np.nan
        return bool(k.size)

    @property
    def objective_never_negative(self) -> bool:
        """Whether the objective may be a distance or a loss, which has zero as a lower bound."""
        return not (self.latest().values[:, 0] < 0).any()

    def latest(self, count: int = MAX_POINTS) -> StoredEvaluations:
        """A copy of the last `count` points, or of as many as there are."""
        ring, k = self._ring, self._positions(count)
        return StoredEvaluations(ring.x[k], np.where(ring.called[k], ring.values[k], np.nan), ring.called[k])

    def _positions(self, count: int) -> Indices:
        return np.arange(self.count - min(count, self.count, self.capacity), self.count) % self.capacity
