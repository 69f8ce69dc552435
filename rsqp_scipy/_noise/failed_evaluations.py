"""Failed runs that return a number: a code such as 1e10, or the value of a solve that did not converge.

No size alone tells such a value from a steep function or from noise. A second opinion does: a code comes back
unchanged from another point, and any other failure is contradicted by neighbours that agree with each other.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .._arrays import Array, Mask, all_true
from .._evaluation.functions import Functions
from .._problem.points import Iterate, Point
from .._problem.polyhedron import Polyhedron

FAILURE_RATIO = 1e3  # two samples of noise do not differ by this factor, but for a rare chance
MIN_SENTINEL, CODE_FACTOR = 999, 30  # a code is a large number, and this many times its row's magnitude
BESIDE = 1e-9  # in typical sizes: the distance of a second opinion
OPINIONS = 3  # at most: one of them may fail too
WALL, CLUSTER = 0.05, 0.15  # failures mark an edge if, this near x, they are this share of the runs
LEAST_CLUSTER = 3  # and at least so many
APART = 1e-4  # the relative gap from which two points differ in a variable
LEAST_GAP = 0.1  # the share of a surprising change by which a second opinion must differ to refute it
SENTINEL = 1e6  # a change of so many times the expected one is a code, without a second opinion
REPLICATE_OUTLIER_FACTOR = 30  # a replicate this many times the others' scatter away from them has failed
RELIABLE_REPLICATE_COUNT, SCATTER_UNDERESTIMATE_FACTOR = (
    6,
    4.0,
)  # the scatter of so many replicates is seldom too small by this factor

# On a line.
REPLICATE_NODE_FACTOR = 1 - 1e-9  # times a node: another run, at all but the same point
STRAY_FIT = 6  # strays are measured from the cubic that best fits so many of the points
STRAY = 10 * FAILURE_RATIO  # a stray misses it by this many times the largest miss of those
LEAST_STRAY = 1e-6  # and by this share of its column's magnitude


def output_magnitude(iterate: Iterate) -> Array:
    """Each row's value, and its change over the typical sizes."""
    return np.abs(iterate.outputs) + np.abs(iterate.output_jacobian).dot(iterate.x_scale)


def may_be_sentinel(values: Array, usual: Array | float) -> Mask:
    size = np.abs(values)
    return (size >= MIN_SENTINEL) & (size > CODE_FACTOR * np.abs(usual)) & (size < np.inf)


def is_sentinel(changes: Array, expected: Array) -> Mask:
    """The runs, one in each row, with a change that no smooth function would make."""
    huge = np.abs(changes) > np.maximum(SENTINEL * expected, MIN_SENTINEL)
    return np.asarray((huge & (expected > 0)).any(axis=1))


def consistent_replicates(replicates: Array, sigma: Array | float) -> Mask:
    """The runs, one in each row and all at about the same point, that have not failed.

    The level so far speaks only where they are too few or too alike, as failed runs may have inflated it.
    """
    finite = np.isfinite(replicates).all(axis=1)
    if np.count_nonzero(finite) < 3:  # neither of two can be told from the other
        return np.asarray(finite)
    miss = np.abs(replicates - np.median(replicates[finite], axis=0))
    usual = np.median(miss[finite], axis=0)
    sigma = np.where(
        (usual > 0) & (finite.sum() >= RELIABLE_REPLICATE_COUNT),
        np.minimum(sigma, SCATTER_UNDERESTIMATE_FACTOR * usual),
        sigma,
    )
    return np.asarray((miss <= REPLICATE_OUTLIER_FACTOR * np.maximum(usual, sigma)).all(axis=1))


def failed_nodes(nodes: Array, table: Array, sample: Callable[[Array], Array]) -> list[int]:
    """A value far off the others' curve is a jump if a twin beside it agrees, and a failed run if not."""
    return [
        k
        for k, row, miss in _strays(nodes, table)
        if abs(sample(nodes[[k]] * REPLICATE_NODE_FACTOR)[0, row] - table[k, row]) > abs(miss) / 2
    ]


def _strays(nodes: Array, table: Array) -> list[tuple[int, int, float]]:
    """Up to three values that alone make a column rough: their node, column and miss of the others' cubic."""
    if (usable := np.flatnonzero(np.isfinite(table).all(axis=1))).size <= STRAY_FIT:
        return []
    powers, table = np.vander(2 * nodes[usable] - 1, 4), table[usable]
    unit = np.median(np.abs(table), axis=0) + np.median(np.abs(np.diff(table, axis=0)), axis=0) + 1e-300
    roughness = np.abs(table - powers @ np.linalg.pinv(powers) @ table).max(axis=0) / unit
    if not roughness[column := int(roughness.argmax())] > LEAST_STRAY:
        return []
    values, kept = table[:, column], np.array(list(combinations(range(usable.size), STRAY_FIT)))
    misses = values - (powers @ np.linalg.pinv(powers[kept]) @ values[kept][..., None])[..., 0]
    scatter = np.abs(np.take_along_axis(misses, kept, 1)).max(axis=1)
    miss = misses[scatter.argmin()]
    far = np.abs(miss) > max(STRAY * scatter.min(), LEAST_STRAY * unit[column])
    return [(int(usable[k]), column, float(miss[k])) for k in far.nonzero()[0]]


class FailureDetector:
    def __init__(self, functions: Functions, region: Polyhedron, rng: np.random.Generator) -> None:
        self.functions, self.polyhedron, self.rng = functions, region, rng
        self._seen: dict[tuple[int, float], Array] = {}  # where a row first had a huge value

    def mask_sentinels(self, near: Iterate, points: Array, values: Array) -> Array:
        """F at points around an iterate, with NaN in place of the codes. It costs no call."""
        if not (np.abs(values) >= MIN_SENTINEL).any():
            return values
        values, huge = values.copy(), self._huge(near, values)
        for k in np.flatnonzero(huge.any(axis=1)):
            row = int(huge[k].argmax())
            code, x = float(values[k, row]), points[k]
            first = self._seen.setdefault((row, code), x)
            # Two points with the same move in some variable share the values that depend on it alone.
            if first is not x and all_true((first != x) | (x == near.x)):
                self.functions.add_sentinel(row, code)
                values[values[:, row] == code, row] = np.nan
        return values

    def is_failed_trial(self, near: Iterate, point: Point) -> bool:
        """Whether a trial point that looks good is a failed run. Only a surprise costs a call or two."""
        if not (surprising := self._huge(near, point.outputs)).any():
            return False
        least = np.where(surprising, LEAST_GAP * np.abs(point.outputs - near.outputs), np.inf)
        if refuted := self._contradicted(near, point, least):
            self.functions.discard([point.x])
        return refuted

    def _contradicted(self, near: Iterate, point: Point, least: Array) -> bool:
        """Whether neighbours that agree with each other differ from a run by over `least` in a row."""
        others: list[Array] = []
        for _ in range(OPINIONS):
            values = self._second_opinion(near, point.x)
            gap = np.abs(values - point.outputs)
            if (
                all_true(gap <= least) and gap[least < np.inf].any()
            ):  # two failures may return the same number
                return False
            if any(
                ((gap > least) & (FAILURE_RATIO * np.abs(values - other) < gap)).any() for other in others
            ):
                return True
            others.append(values)
        return not np.isfinite(others).all(axis=1).any()  # else it is noise, or a flat row

    def failing_adapter_near(self, x: Array, size: Array, share: float = CLUSTER) -> int | None:
        """The adapter whose runs fail near x too often for chance, as at the edge of its domain."""
        if not self.functions.n_failed:
            return None
        points, values, called = self.functions.store.latest()
        failed = (called & ~np.isfinite(values))[(np.abs(points - x) <= WALL * size).all(axis=1)]
        if np.count_nonzero(failed.any(axis=1)) < max(LEAST_CLUSTER, share * len(failed)):
            return None
        return self.functions.adapters_of(failed.sum(axis=0) == failed.sum(axis=0).max())[0]

    def find_clipped_constraint(self, x: Array, c: Array, first: Array) -> tuple[int, Mask] | None:
        """A row that clips, as tables and response surfaces do, and the points at which it has.

        `c` has the rows at the points x, and `first` at the start. Its worst value is worse than that, and
        comes back from the latest point and a quite different one. It says as little as a code does.
        """
        for row in ((c[-1] == c.max(axis=0)) & (c[-1] > np.maximum(first, 0))).nonzero()[0]:
            same = c[:, row] == c[-1, row]
            apart = (np.abs(x[same] - x[-1]) > APART * (np.abs(x[same]) + np.abs(x[-1]))).mean(axis=1) > 0.5
            if apart.any() and np.unique(c[:, row]).size > 2:  # a row that only says yes or no is no table
                return int(row), same
        return None

    def _second_opinion(self, near: Iterate, x: Array) -> Array:
        size, functions = near.x_scale, self.functions
        inward = np.where(functions.upper - x >= x - functions.lower, size, -size)
        beside = x + BESIDE * inward * self.rng.uniform(0.5, 1, x.size)
        points = self.polyhedron.project(beside[None], size, self.polyhedron.unrelaxable_at(x, size))
        return self.mask_sentinels(near, points, functions.values(points, functions.all_adapters))[0]

    @staticmethod
    def _huge(near: Iterate, values: Array) -> Mask:
        if (huge := np.abs(values) >= MIN_SENTINEL).any():
            usual = output_magnitude(near)
            huge = may_be_sentinel(values, usual) & (usual > 0)
        return huge
