"""The data of the regression: sample points, each with the mean of the outputs F at or very near it."""

import numpy as np
from scipy.linalg.lapack import dgeqp3
from scipy.spatial.distance import cdist

from ..._arrays import Array, Indices, Mask
from .model import Coordinates

# Points whose scaled distance ‖Δx/x_scale‖∞ is at most this are duplicates, as those of a difference stencil
# are. Chosen by trial on the benchmarks.
DUPLICATE_POINT_DISTANCE = 1e-5
# The least count that discounting leaves, as the regression divides the variance of the noise by the count.
MIN_DISCOUNTED_COUNT = 1e-12


class SampleSet:
    """Each field has one entry, or one row, for each sample point."""

    def __init__(self, n: int, n_outputs: int) -> None:
        self.x: Array = np.empty((0, n))
        self.values: Array = np.empty((0, n_outputs))  # F
        # The effective number of evaluations in each mean: its noise has the variance σ²/count.
        self.counts: Array = np.empty(0)
        self.is_outlier: Mask = np.empty(0, dtype=bool)
        # The size of the set when the point last had an outlier test. It is 0 before the first test, and inf
        # once a replicate has confirmed the value.
        self.size_at_last_test: Array = np.empty(0)

    def add(self, x: Array, values: Array, count: float = 1.0) -> None:
        """Append the rows of x and `values` as sample points, each the mean of `count` evaluations."""
        self.x = np.concatenate((self.x, x))
        self.values = np.concatenate((self.values, values))
        self.counts = np.concatenate((self.counts, np.full(len(x), count)))
        self.is_outlier = np.concatenate((self.is_outlier, np.zeros(len(x), dtype=bool)))
        self.size_at_last_test = np.concatenate((self.size_at_last_test, np.zeros(len(x))))

    def add_distinct(self, x: Array, values: Array, x_scale: Array) -> None:
        """Append, in order, the points that have finite values and do not duplicate a sample point."""
        is_finite = np.isfinite(values).all(axis=1)
        x = x[is_finite]
        values = values[is_finite]
        if not len(x):
            return
        n_old = len(self.x)
        steps = (np.concatenate((self.x, x)) - x[0]) / x_scale
        is_duplicate = cdist(steps[n_old:], steps, "chebyshev") <= DUPLICATE_POINT_DISTANCE
        is_kept = np.arange(len(steps)) < n_old
        for k, duplicates in enumerate(is_duplicate):
            is_kept[n_old + k] = not (duplicates & is_kept).any()
        self.add(x[is_kept[n_old:]], values[is_kept[n_old:]])

    def replace(self, x: Array, values: Array, count: float) -> None:
        """Remove any sample points at the point x, and append one with these values."""
        self.keep((self.x != x).any(axis=1))
        self.add(x[None], values[None], count)

    def is_at(self, x: Array) -> Mask:
        """Which sample points equal x."""
        return np.asarray((self.x == x).all(axis=1))

    def count_at(self, x: Array) -> float:
        """The largest count of a sample point at x, and at least 1."""
        return float(self.counts[self.is_at(x)].max(initial=1.0))

    def keep(self, which: Mask | Indices) -> None:
        """Remove all other sample points. This changes the indices of those that remain."""
        self.x = self.x[which]
        self.values = self.values[which]
        self.counts = self.counts[which]
        self.is_outlier = self.is_outlier[which]
        self.size_at_last_test = self.size_at_last_test[which]

    def discount(self, factor: float) -> None:
        """Multiply all counts by a factor below 1, so that later points have more weight."""
        self.counts = np.maximum(factor * self.counts, MIN_DISCOUNTED_COUNT)

    def record_outlier_test(self, which: Indices, is_outlier: Mask) -> None:
        self.is_outlier[which] = is_outlier
        self.size_at_last_test[which] = len(self.x)

    def confirm(self, which: Indices) -> None:
        """Record that replicates agree with these points, which are then never tested as outliers again."""
        self.is_outlier[which] = False
        self.size_at_last_test[which] = np.inf

    def select_window(
        self, coordinates: Coordinates, usable: Mask, count: int, radius: float
    ) -> tuple[Indices, Array]:
        """The indices of the sample points for one regression, and the scaled steps s to them.

        They are the `count` usable points of least ‖s‖₂, and up to n more that determine the gradient. Those
        are the first n pivots of a column-pivoted QR factorization of the vectors s/(‖s‖² + radius²). The
        derivative along s, estimated from one point, has a truncation error proportional to ‖s‖ and a noise
        error proportional to 1/‖s‖. The length of that vector is the reciprocal of such a sum, if the two
        errors are equal at ‖s‖ = radius.
        """
        index = usable.nonzero()[0]
        S = coordinates.to_steps(self.x[index])
        if index.size <= count:
            return index, S
        squared_norms = np.einsum("ij,ij->i", S, S)
        is_selected = np.zeros(index.size, dtype=bool)
        is_selected[np.argsort(squared_norms, kind="stable")[:count]] = True
        weighted_steps = S / (squared_norms + radius**2)[:, None]
        pivots = dgeqp3(weighted_steps.T)[1] - 1  # LAPACK counts from 1
        is_selected[pivots[: S.shape[1]]] = True
        return index[is_selected], S[is_selected]
