"""Detect failed evaluations that return a finite number.

A simulation that fails may return a *sentinel value* such as 1e10, or the result of an iteration that did not
converge. A sentinel value is very large, and comes back unchanged from a different point. This module also
finds the surprising values at trial points and on lines, which `replicates` then tests.

The outputs F(x) are the stacked values that the user's functions return, and an adapter is the wrapper of one
of those functions. Arrays of several evaluations have one row for each evaluation and one column for each
output. The *unrelaxable* constraints at x are the bounds, and all linear constraints that x satisfies to
within a small tolerance. To *discard* an evaluation is to store NaN as its outputs and to count it as failed.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, Mask, all_true
from .._evaluation.functions import Functions
from .._problem.points import Iterate, Point
from .._problem.polyhedron import Polyhedron
from .replicates import FAILURE_RATIO, REPLICATE_DISTANCE, is_wrong_value

# All these constants were chosen by trial on the benchmarks.


# A sentinel value is at least this large in absolute value. In `is_sentinel`, the change must exceed it.
MIN_SENTINEL = 999
# A sentinel value also exceeds this multiple of the usual magnitude of its output.
SENTINEL_MAGNITUDE_RATIO = 30
# A change of more than this multiple of the expected change marks a sentinel value without a replicate.
SENTINEL_CHANGE_RATIO = 1e6


# On a line x + t·offset, the first replicate of the node t is at t·REPLICATE_NODE_FACTOR.
REPLICATE_NODE_FACTOR = 1 - 1e-9
# Outliers on a line are measured from the cubic that best fits so many of the nodes.
N_INLIER_NODES = 6
# The residual of an outlier exceeds this multiple of the largest residual at those nodes.
LINE_OUTLIER_RATIO = 10 * FAILURE_RATIO
# It also exceeds this fraction of the magnitude of its output.
MIN_RELATIVE_OUTLIER_RESIDUAL = 1e-6

# Failures cluster at x if they are at least FAILURE_CLUSTER_FRACTION of the evaluations with
# ‖(point − x)/x_scale‖∞ ≤ FAILURE_CLUSTER_RADIUS, and if there are at least MIN_FAILURE_CLUSTER_SIZE of them.
FAILURE_CLUSTER_FRACTION = 0.15
FAILURE_CLUSTER_RADIUS = 0.05
MIN_FAILURE_CLUSTER_SIZE = 3

# In the test for a clipped constraint, x_j and y_j differ if |x_j − y_j| > this·(|x_j| + |y_j|).
DISTINCT_COORDINATE_TOLERANCE = 1e-4


def output_magnitude(iterate: Iterate) -> Array:
    """|F| + |∇F|·x_scale: a bound on each linearized output within one variable scale of the iterate."""
    return np.abs(iterate.outputs) + np.abs(iterate.output_jacobian).dot(iterate.x_scale)


def may_be_sentinel(values: Array, usual_magnitude: Array | float) -> Mask:
    """Which entries of `values` are finite, large, and far larger than is usual for their output."""
    magnitude = np.abs(values)
    is_unusual = magnitude > SENTINEL_MAGNITUDE_RATIO * np.abs(usual_magnitude)
    return (magnitude >= MIN_SENTINEL) & is_unusual & (magnitude < np.inf)


def is_sentinel(changes: Array, expected: Array) -> Mask:
    """Which evaluations have changed some output by far more than a smooth function would.

    `changes` has one row for each evaluation, and `expected` has the plausible size of its entries. The test
    is |change| > max(SENTINEL_CHANGE_RATIO·expected, MIN_SENTINEL). An entry with no positive expected size
    is ignored.
    """
    is_huge = np.abs(changes) > np.maximum(SENTINEL_CHANGE_RATIO * expected, MIN_SENTINEL)
    return np.asarray((is_huge & (expected > 0)).any(axis=1))


def failed_nodes(nodes: Array, outputs: Array, sample: Callable[[Array], Array]) -> list[int]:
    """The indices of the nodes of a line at which the evaluation has failed, although it is finite.

    `outputs` has F at the nodes, which are positions in [0, 1], and `sample` evaluates F at other positions.
    An outlier that a replicate confirms is a jump of the function.
    """

    def has_failed(outlier: _Outlier) -> bool:
        def replicate(k: int) -> float:
            return sample(nodes[[outlier.node]] * REPLICATE_NODE_FACTOR ** (k + 1))[0, outlier.output]

        value = outputs[outlier.node, outlier.output]
        return is_wrong_value(value, value - outlier.residual, replicate, may_be_noise=False)

    return [outlier.node for outlier in _outliers_on_line(nodes, outputs) if has_failed(outlier)]


class _Outlier(NamedTuple):
    """A value on a line that is far from the cubic through the other values."""

    node: int  # its row in the array of outputs
    output: int  # its column
    residual: float  # the value less the cubic


def _outliers_on_line(nodes: Array, outputs: Array) -> list[_Outlier]:
    """The outliers of the one output that deviates most from a cubic, relative to its magnitude.

    A cubic is fitted by least squares to every subset of N_INLIER_NODES nodes. The residuals are taken from
    the fit whose largest residual on its own subset is smallest. So the nine nodes of a noise estimate have
    at most three outliers.
    """
    usable = np.flatnonzero(np.isfinite(outputs).all(axis=1))
    if usable.size <= N_INLIER_NODES:
        return []
    outputs = outputs[usable]
    vandermonde = np.vander(2 * nodes[usable] - 1, 4)
    median_change = np.median(np.abs(np.diff(outputs, axis=0)), axis=0)
    magnitudes = np.median(np.abs(outputs), axis=0) + median_change + TINY
    cubics = vandermonde @ np.linalg.pinv(vandermonde) @ outputs
    relative_residuals = np.abs(outputs - cubics).max(axis=0) / magnitudes
    output = int(relative_residuals.argmax())
    if not relative_residuals[output] > MIN_RELATIVE_OUTLIER_RESIDUAL:
        return []

    values = outputs[:, output]
    subsets = np.array(list(combinations(range(usable.size), N_INLIER_NODES)))
    # Row s has the fit to subset s, at all the usable nodes.
    subset_cubics = (vandermonde @ np.linalg.pinv(vandermonde[subsets]) @ values[subsets][..., None])[..., 0]
    subset_residuals = values - subset_cubics
    max_inlier_residuals = np.abs(np.take_along_axis(subset_residuals, subsets, 1)).max(axis=1)
    residuals = subset_residuals[max_inlier_residuals.argmin()]
    threshold = max(
        LINE_OUTLIER_RATIO * max_inlier_residuals.min(), MIN_RELATIVE_OUTLIER_RESIDUAL * magnitudes[output]
    )
    return [
        _Outlier(node=int(usable[k]), output=output, residual=float(residuals[k]))
        for k in np.flatnonzero(np.abs(residuals) > threshold)
    ]


class FailureDetector:
    """The tests that use the earlier evaluations of a solve, or that choose their own replicates."""

    def __init__(self, functions: Functions, polyhedron: Polyhedron, rng: np.random.Generator) -> None:
        self.functions = functions
        self.polyhedron = polyhedron
        self.rng = rng
        # For each (output, value) that may be a sentinel value, the first point that returned it.
        self._first_point_with: dict[tuple[int, float], Array] = {}

    def mask_sentinels(self, iterate: Iterate, points: Array, outputs: Array) -> Array:
        """The given outputs at points around an iterate, with NaN in place of sentinel values.

        A suspiciously large value is a sentinel value once a second point returns exactly the same. It is
        then registered with `Functions`, which replaces it by NaN in all later evaluations. Only the first
        suspect output of each row is examined.
        """
        if not (np.abs(outputs) >= MIN_SENTINEL).any():
            return outputs
        outputs = outputs.copy()
        is_suspect = _suspiciously_large(iterate, outputs)
        for k in np.flatnonzero(is_suspect.any(axis=1)):
            x = points[k]
            output = int(is_suspect[k].argmax())
            value = float(outputs[k, output])
            first_point = self._first_point_with.get((output, value))
            if first_point is None:
                self._first_point_with[output, value] = x
            # If both points make the same move in some variable, an output that depends on that variable
            # alone repeats its value legitimately. So they must differ wherever x differs from the iterate.
            elif all_true((first_point != x) | (x == iterate.x)):
                self.functions.add_sentinel(output, value)
                outputs[outputs[:, output] == value, output] = np.nan
        return outputs

    def is_failed_trial(self, iterate: Iterate, trial: Point) -> bool:
        """Whether the evaluation at an otherwise acceptable trial point has failed. If so, it is discarded.

        Replicates are evaluated only if some output is suspiciously large compared with the iterate.

        The trial's outputs must have passed through `mask_sentinels`. Otherwise the first replicate is the
        first known point with a repeated sentinel value. It then counts as finite, and the result is false.
        """
        is_suspect = _suspiciously_large(iterate, trial.outputs)
        if not is_suspect.any():
            return False
        output = int(is_suspect.argmax())

        def replicate(_: int) -> float:
            return self._evaluate_replicate(iterate, trial.x)[output]

        has_failed = is_wrong_value(
            trial.outputs[output], iterate.outputs[output], replicate, may_be_noise=True
        )
        if has_failed:
            self.functions.discard([trial.x])
        return has_failed

    def _evaluate_replicate(self, iterate: Iterate, x: Array) -> Array:
        """F at a random point next to x, projected onto the unrelaxable constraints at x.

        The projection is in the norm ‖d/x_scale‖₂.
        """
        functions = self.functions
        x_scale = iterate.x_scale
        toward_farther_bound = self.polyhedron.toward_farther_bound(x) * x_scale
        nearby = x + REPLICATE_DISTANCE * toward_farther_bound * self.rng.uniform(0.5, 1, x.size)
        points = self.polyhedron.project(nearby[None], x_scale, self.polyhedron.unrelaxable_at(x, x_scale))
        return self.mask_sentinels(iterate, points, functions.values(points, functions.all_adapters))[0]

    def failing_adapter_near(
        self, x: Array, x_scale: Array, min_fraction: float = FAILURE_CLUSTER_FRACTION
    ) -> int | None:
        """If failed evaluations cluster at x, the index of the adapter whose output fails most often there.

        At least `min_fraction` of the stored evaluations near x must have failed. The store has the most
        recent evaluations, up to a few thousand, and discarded ones count as failed. An output that was not
        computed, which `called` shows, does not count. Such a cluster suggests that x is at the boundary of
        the region in which the function is defined.
        """
        if not self.functions.n_failed:
            return None
        stored = self.functions.store.latest()
        is_near = (np.abs(stored.x - x) <= FAILURE_CLUSTER_RADIUS * x_scale).all(axis=1)
        failed = (stored.called & ~np.isfinite(stored.values))[is_near]
        if np.count_nonzero(failed.any(axis=1)) < max(MIN_FAILURE_CLUSTER_SIZE, min_fraction * len(failed)):
            return None
        failures_per_output = failed.sum(axis=0)
        return self.functions.adapters_of(failures_per_output == failures_per_output.max())[0]

    def find_clipped_constraint(
        self, points: Array, c: Array, min_violation: Array
    ) -> tuple[int, Mask] | None:
        """Find a constraint that saturates, as an interpolation table does outside its range.

        `c` has the constraints c(x) ≤ 0 at `points`, with one row for each point and the latest last. A
        constraint is clipped if its latest value is its largest, is above `min_violation`, and
        also occurs at a point that differs in more than half of the variables. Like a sentinel value, that
        value carries no information. Return the constraint's index and the points that have the value, or
        None.
        """
        latest_x = points[-1]
        latest_c = c[-1]
        is_worst_violation = (latest_c == c.max(axis=0)) & (latest_c > min_violation)
        for i in is_worst_violation.nonzero()[0]:
            has_same_value = c[:, i] == latest_c[i]
            others = points[has_same_value]
            tolerance = DISTINCT_COORDINATE_TOLERANCE * (np.abs(others) + np.abs(latest_x))
            is_distinct_point = (np.abs(others - latest_x) > tolerance).mean(axis=1) > 0.5
            # A constraint with only two values reports pass or fail, and is not clipped.
            if is_distinct_point.any() and np.unique(c[:, i]).size > 2:
                return int(i), has_same_value
        return None


def _suspiciously_large(iterate: Iterate, outputs: Array) -> Mask:
    """Which entries of `outputs` may be sentinel values, given the outputs' magnitudes at the iterate.

    An output whose magnitude there is zero has no scale to compare with, and is never suspect.
    """
    is_large = np.abs(outputs) >= MIN_SENTINEL
    if not is_large.any():  # the usual case, which needs no magnitudes
        return is_large
    usual_magnitude = output_magnitude(iterate)
    return may_be_sentinel(outputs, usual_magnitude) & (usual_magnitude > 0)
