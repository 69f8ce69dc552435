"""Keeps the most recent evaluations of a solve in memory.

Each entry is a point x in the free variables, and the vector F(x) of outputs: the objective, followed by the
values of the nonlinear constraint functions. Derivatives are not stored.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask

# The store has space for min(MAX_STORED_POINTS, MAX_STORED_NUMBERS / (variables + outputs)) points, and for
# at least one. The first limit bounds the time that it takes to copy or search the store.
MAX_STORED_POINTS = 4096
# The second bounds the points and values to 16 MB, so a large problem keeps fewer points.
MAX_STORED_NUMBERS = 2_000_000


class StoredEvaluations(NamedTuple):
    """Evaluations as matrices with one row for each point. `latest` returns them with the oldest first."""

    x: Array  # the free variables
    values: Array  # F(x); `latest` gives NaN for the outputs of a function that was not called
    called: Mask  # whether each output was computed, which distinguishes that NaN from a failed evaluation


class EvaluationStore:
    """A ring buffer of evaluations in the order of their requests. A new one overwrites the oldest."""

    def __init__(self, n_variables: int, n_outputs: int) -> None:
        max_points_in_memory = max(MAX_STORED_NUMBERS // (n_variables + n_outputs), 1)
        self.capacity = min(MAX_STORED_POINTS, max_points_in_memory)
        self.count = 0  # the number of points added so far, including those that were overwritten
        self._buffer = StoredEvaluations(
            x=np.empty((self.capacity, n_variables)),
            values=np.empty((self.capacity, n_outputs)),
            called=np.empty((self.capacity, n_outputs), dtype=bool),
        )

    def append(self, x: Array, values: Array, called: Mask | bool = True) -> None:
        """Add one evaluation. `called` marks the outputs that were computed."""
        self._write(self.count % self.capacity, x, values, called)
        self.count += 1

    def extend(self, points: Array, values: Array, called: Mask | bool = True) -> None:
        """Add a batch with one row for each point. `called` marks the computed outputs, as in `append`."""
        self.count += len(points)
        kept = slice(-self.capacity, None)  # The batch may be larger than the buffer.
        self._write(self._latest_positions(len(points)), points[kept], values[kept], called)

    def discard(self, x: Array) -> bool:
        """Set F to NaN in each evaluation at x whose outputs are all finite. Return whether there was one."""
        positions = self._latest_positions(MAX_STORED_POINTS)
        is_at_x = (self._buffer.x[positions] == x).all(axis=1)
        is_finite = np.isfinite(self._buffer.values[positions]).all(axis=1)
        discarded = positions[is_at_x & is_finite]
        self._buffer.values[discarded] = np.nan
        return discarded.size > 0

    @property
    def objective_never_negative(self) -> bool:
        """Whether no stored objective value is negative, as with a distance or a loss."""
        return not (self.latest().values[:, 0] < 0).any()

    def latest(self, count: int = MAX_STORED_POINTS) -> StoredEvaluations:
        """A copy of the last `count` evaluations, or of all if fewer are stored."""
        positions = self._latest_positions(count)
        called = self._buffer.called[positions]
        return StoredEvaluations(
            x=self._buffer.x[positions],
            values=np.where(called, self._buffer.values[positions], np.nan),
            called=called,
        )

    def values_at(self, x: Array) -> Array | None:
        """F from the latest evaluation at x whose outputs are all finite, or None if there is none."""
        stored = self.latest()
        at_x = stored.values[(stored.x == x).all(axis=1) & np.isfinite(stored.values).all(axis=1)]
        return at_x[-1] if len(at_x) else None

    def _write(self, positions: Indices | int, x: Array, values: Array, called: Mask | bool) -> None:
        self._buffer.x[positions] = x
        self._buffer.values[positions] = values
        self._buffer.called[positions] = called

    def _latest_positions(self, count: int) -> Indices:
        """The rows of the buffer that contain the last `count` evaluations, with the oldest first."""
        n_available = min(count, self.count, self.capacity)
        return np.arange(self.count - n_available, self.count) % self.capacity
