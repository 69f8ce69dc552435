"""The data of the fit: sites, each with the mean of the samples taken at or right beside it."""

import numpy as np
from scipy.linalg.lapack import dgeqp3
from scipy.spatial.distance import cdist

from ..._arrays import Array, Indices, Mask
from .model import Coordinates

BESIDE = 1e-5  # points nearer than this many typical sizes, such as a difference stencil's, are one site
LEAST_COUNT = 1e-12  # of a discounted site, as its variance is divided by it


class SampleSet:
    def __init__(self, n: int, rows: int) -> None:
        self.x, self.values, self.counts = np.empty((0, n)), np.empty((0, rows)), np.empty(0)
        self.is_outlier: Mask = np.empty(0, dtype=bool)
        self.tested: Array = np.empty(0)  # how many sites there were when each was last found to be none

    def add(self, x: Array, values: Array, count: float = 1.0) -> None:
        """Add sites, one in each row."""
        self.x, self.values = np.concatenate((self.x, x)), np.concatenate((self.values, values))
        self.counts = np.concatenate((self.counts, np.full(len(x), count)))
        self.is_outlier = np.concatenate((self.is_outlier, np.zeros(len(x), dtype=bool)))
        self.tested = np.concatenate((self.tested, np.zeros(len(x))))

    def add_distinct(self, x: Array, values: Array, size: Array) -> None:
        """Add those of these points that are finite and not right beside a site or each other."""
        finite = np.isfinite(values).all(axis=1)
        x, values, old = x[finite], values[finite], len(self.x)
        steps = (np.concatenate((self.x, x)) - x[:1].sum(axis=0)) / size
        beside, kept = cdist(steps[old:], steps, "chebyshev") <= BESIDE, np.arange(len(steps)) < old
        for k, near in enumerate(beside):
            kept[old + k] = not (near & kept).any()
        self.add(x[kept[old:]], values[kept[old:]])

    def replace(self, x: Array, values: Array, count: float) -> None:
        """Make this the only site at x."""
        self.keep((self.x != x).any(axis=1))
        self.add(x[None], values[None], count)

    def count_at(self, x: Array) -> float:
        """The samples behind the value at x."""
        return float(self.counts[(self.x == x).all(axis=1)].max(initial=1.0))

    def keep(self, which: Mask | Indices) -> None:
        self.x, self.values, self.counts = self.x[which], self.values[which], self.counts[which]
        self.is_outlier, self.tested = self.is_outlier[which], self.tested[which]

    def discount(self, factor: float) -> None:
        self.counts = np.maximum(factor * self.counts, LEAST_COUNT)

    def mark(self, which: Indices, outlier: Mask) -> None:
        self.is_outlier[which], self.tested[which] = outlier, len(self.x)

    def confirm(self, which: Indices) -> None:
        self.is_outlier[which], self.tested[which] = False, np.inf

    def window(self, frame: Coordinates, usable: Mask, count: int, radius: float) -> tuple[Indices, Array]:
        """The nearest usable sites, and any farther ones that the gradient needs. Also the steps to them."""
        index = usable.nonzero()[0]
        S = frame.to_steps(self.x[index])
        if index.size <= count:
            return index, S
        squares = np.einsum("ij,ij->i", S, S)
        near = np.zeros(index.size, dtype=bool)
        near[np.argsort(squares, kind="stable")[:count]] = True
        # A point tells of the slope along s as s/|s|², until noise takes over from curvature.
        near[dgeqp3((S / (squares + radius**2)[:, None]).T)[1][: S.shape[1]] - 1] = True
        return index[near], S[near]
