"""Planes for functions that are smooth up close: the tangents at the trials, kept as a bundle."""

from typing import NamedTuple

import numpy as np

from ..._arrays import EPS, Array, all_true, max_or_zero
from ..._oracle.differences import SQRT_EPS
from ..._problem.points import Point
from ..._sqp.hessian import DAMPING_THRESHOLD, QUADRATIC_TOLERANCE
from .model import BundleStep, CuttingPlanes
from .sampling import Sampler, stacked

NEARBY = 1e-3  # the radius of the cuts that may vouch for a solution, in typical sizes
CUTS_PER_N, SPARE_CUTS = 3, 10  # the bundle's capacity: a vertex needs n + 1 cuts
PATIENCE = 20  # trials without a gain, beyond two for each variable
LONGEST = 30  # of the metric's axes, over the first: along straight pieces they would grow without end
MEMORY = 0.8  # the share of a row's concavity that outlives a new cut
SLOPE_ERROR = 1e-5  # the relative error that is allowed for in a cut's gradient
NEAREST, FARTHEST = 1e-7, 1e-5  # how far beside a point its gradient is taken
OFFSET, RETRY = 0.01, 10  # within those, this share of the step; and so many times as far if that cut fails
MISS, SUPPLIED_MISS = 1e-2, 1e-4  # the share of a tiny change that a gradient may fail to explain


class Cut(NamedTuple):
    """The tangent planes of all rows at x, which is in typical sizes."""

    x: Array
    values: Array
    jacobian: Array


def capacity(n: int) -> int:
    return CUTS_PER_N * n + SPARE_CUTS


class Bundle:
    """The cuts in use. Where a row is not convex, they are lowered so that only near ones count."""

    def __init__(self, first: Cut) -> None:
        self.cuts, self._concavity = [first], np.zeros(first.values.size)

    def planes(self, x: Array, values: Array, radius: float = np.inf) -> CuttingPlanes:
        """Those of the cuts within the radius of x, where the rows have these values."""
        points, heights, gradients = map(np.array, zip(*self.cuts))
        offsets = x - points
        errors = np.abs(values - heights - np.einsum("kij,kj->ki", gradients, offsets))
        errors = np.maximum(errors, np.outer((offsets**2).sum(axis=1), self._concavity))
        near = np.abs(offsets).max(axis=1) <= radius
        return CuttingPlanes(values, errors[near], gradients[near])

    def add(self, cut: Cut, weights: Array) -> None:
        """Compare the cut with the others, and keep it in place of one without weight."""
        points, values, gradients = map(np.array, zip(*self.cuts))
        offsets, rises = cut.x - points, cut.values - values
        distances, rounding = np.linalg.norm(offsets, axis=1)[:, None], 10 * EPS * np.abs(cut.values)
        steepest = np.maximum(np.linalg.norm(gradients, axis=2), np.linalg.norm(cut.jacobian, axis=1))
        # A row's concavity is the most that one cut passes above another's point, per squared distance.
        above = np.maximum(
            np.einsum("kij,kj->ki", gradients, offsets) - rises, rises - offsets @ cut.jacobian.T
        )
        above -= SLOPE_ERROR * steepest * distances + rounding  # what the error of differences can fake
        self._concavity = np.maximum(MEMORY * self._concavity, (above / (distances**2 + 1e-300)).max(axis=0))
        if len(self.cuts) >= capacity(cut.x.size):
            del self.cuts[int(weights.any(axis=1).argmin())]
        self.cuts.append(cut)


class Tangents:
    """A `Source` with one cut for each trial, and a metric that learns from the smooth pieces only."""

    nearby, flatness = NEARBY / 10, 0.01  # see `Source`

    def __init__(self, sampler: Sampler, supplied: list[int], first: Cut) -> None:
        self._sampler, self._supplied, self._bundle = sampler, supplied, Bundle(first)
        self.noise: Array = np.zeros(first.values.size)
        self.patience = PATIENCE + 2 * first.x.size
        self._Z: Array = np.empty(0)
        self._here = self._last = first  # the cuts at the point, and at the last trial
        self._learnt = False  # whether that trial has updated the metric

    def planes(self, point: Point, radius: float) -> CuttingPlanes:
        self._point = point
        return self._within(np.inf)

    def witnesses(self, weights: Array) -> CuttingPlanes | None:
        return planes if (planes := self._within(NEARBY)).errors.size else None

    def metric(self, curvature: float) -> Array:
        if not self._Z.size:
            self._Z = np.eye(self._here.x.size) / curvature**0.5
        directions, lengths, _ = np.linalg.svd(self._Z)
        self._Z = directions * np.minimum(lengths, LONGEST / curvature**0.5)
        return self._Z

    def add(self, trial: Point, step: BundleStep) -> CuttingPlanes | None:
        if (cut := take_cut(self._sampler, self._supplied, trial, max_or_zero(np.abs(step.d)))) is None:
            return None
        self._bundle.add(cut, step.weights)
        self._last, self._learnt = cut, self._update(cut, step.weights.sum(axis=0))
        values, errors, gradients = self._within(np.inf)
        return CuttingPlanes(values, errors[-1:], gradients[-1:])

    def moved(self, held_back: bool) -> None:
        self._here = self._last
        if held_back and not self._learnt:
            self._Z *= 2**0.5

    def _within(self, radius: float) -> CuttingPlanes:
        return self._bundle.planes(self._point.x / self._sampler.size, stacked(self._point), radius)

    def _update(self, cut: Cut, weights: Array) -> bool:
        """BFGS, if the Lagrangian was a parabola along the step. A kink would pass for huge curvature."""
        old, Z = self._here, self._Z
        s, y = cut.x - old.x, weights @ (cut.jacobian - old.jacobian)
        u, curvature = np.linalg.lstsq(Z, s, rcond=None)[0], float(y @ s)
        rise = weights @ (cut.values - old.values - old.jacobian @ s)
        parabola = abs(rise - curvature / 2) < QUADRATIC_TOLERANCE * curvature
        if usable := bool(parabola and curvature > DAMPING_THRESHOLD * (u @ u) > 0):
            Z += np.outer(s, u / (u @ u * curvature) ** 0.5 - y @ Z / curvature)
        return usable


def tangents(sampler: Sampler, supplied: list[int], trusted: bool, point: Point) -> Tangents | None:
    """The supplied derivatives are checked here, once, and give way to differences if they miss."""
    cut = _checked_cut(sampler, supplied, point.x, FARTHEST, SUPPLIED_MISS) if supplied else None
    if cut is None and not (supplied and trusted):
        cut = take_cut(sampler, supplied := [], point, np.inf)
    return cut and Tangents(sampler, supplied, cut)


def take_cut(sampler: Sampler, supplied: list[int], point: Point, length: float) -> Cut | None:
    """A cut at the end of a step of this length. None if the functions are rough there, or fail."""
    functions = sampler.functions
    if len(supplied) == len(functions.adapters):
        jacobian = functions.derivatives(point.x, supplied)[:, functions.free]
        return _scaled(sampler, point.x, point.outputs, jacobian) if all_true(np.isfinite(jacobian)) else None
    offset = min(max(OFFSET * length, NEAREST), FARTHEST)
    cut = _checked_cut(sampler, supplied, point.x, offset, MISS)
    return cut or _checked_cut(sampler, supplied, point.x, RETRY * offset, MISS)


def _checked_cut(
    sampler: Sampler, supplied: list[int], x: Array, offset: float, allowed: float
) -> Cut | None:
    """Steps end on kinks, and differences across one mix its sides into a gradient of neither.

    So the cut is taken a hundred difference steps away, and one more value must agree with it.
    """
    functions, size, x = sampler.functions, sampler.size, sampler.move(x, sampler.random_step(x, offset))
    step = np.maximum(min(SQRT_EPS, OFFSET * offset) * size, 4 * np.spacing(np.abs(x)))
    step = np.where(x + step > functions.upper, x - step, x + step).clip(functions.lower) - x
    if not all_true(np.isfinite(raw := functions.value(x))):
        return None
    jacobian: Array = np.zeros((functions.n_outputs, x.size))
    if supplied:
        jacobian = functions.derivatives(x, supplied)[:, functions.free]
    if differenced := [i for i in functions.all_adapters if i not in supplied]:
        slopes = (functions.values(x + np.diag(step), differenced) - raw).T / step
        jacobian = np.where(functions.outputs_of(differenced)[:, None], slopes, jacobian)
    back = sampler.move(x, -step / size * sampler.rng.uniform(0.5, 1, x.size) / x.size**0.5)
    miss = np.abs(functions.value(back) - raw - jacobian @ (back - x))
    rounding = 30 * EPS * (np.abs(raw) + np.abs(jacobian) @ np.abs(x))
    agrees = all_true(miss <= allowed * np.abs(jacobian) @ np.abs(step) + rounding)
    return _scaled(sampler, x, raw, jacobian) if agrees and all_true(np.isfinite(miss)) else None


def _scaled(sampler: Sampler, x: Array, raw: Array, jacobian: Array) -> Cut:
    rows, size = sampler.rows, sampler.size
    return Cut(x / size, rows.values(x, raw), rows.jacobian(jacobian) * size)
