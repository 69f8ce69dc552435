"""Looks at the functions up close. Steps and gradients are in typical sizes, and rows are those of (f, c)."""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, every
from .._derivatives.differences import ROOT_EPS
from .._derivatives.oracle import Oracle
from .._samples.points import Point
from .._samples.samples import Samples

NEAREST, FARTHEST = 1e-7, 1e-5  # how far beside a point its gradient is taken
OFFSET, RETRY = 0.01, 10  # within those, this share of the step; and so many times as far if that cut fails
OFFSET_STEPS = 100  # the offset is at least so many difference steps
MISS, SUPPLIED_MISS = 1e-2, 1e-4  # the share of a tiny change that a gradient may fail to explain


class Cut(NamedTuple):
    """The tangent planes of all rows at x."""

    x: Array
    values: Array
    jacobian: Array


def stacked(point: Point) -> Array:
    return np.append(point.f, point.c)


class Sampler:
    """All points keep to the bounds, and leave the linear rows by no more than a difference step."""

    def __init__(self, samples: Samples, oracle: Oracle, x: Array) -> None:
        self.evaluate, self.size, self._rng = samples.evaluate, samples.sizes.at(x), samples.rng
        self.rows, self.functions = rows, functions = samples.rows, samples.functions
        self._trust_jac = oracle.trust_jac
        # Kinks make a supplied derivative look noisy, so one that was replaced for that gets another try.
        self.supplied = [i for i, own in enumerate(functions.adapters) if own.jac and i not in oracle.wrong]
        self.linear, self._inside = rows.index >= functions.rows, samples.region
        linear = rows.jacobian(np.zeros((functions.rows, x.size)))[self.linear] * self.size
        self._normals = np.concatenate((linear, np.eye(x.size), -np.eye(x.size)))

    def move(self, x: Array, d: Array) -> Array:
        return np.clip(x + d * self.size, self.functions.lower, self.functions.upper)

    def polyhedron(self, x: Array) -> tuple[Array, Array]:
        """A and b, where A·d ≤ b keeps to the bounds and adds to no linear row's violation."""
        functions = self.functions
        linear = np.maximum(-self.rows.values(x, np.zeros(functions.rows))[self.linear], 0)
        room = np.concatenate((linear, (functions.upper - x) / self.size, (x - functions.lower) / self.size))
        return self._normals[room < np.inf], room[room < np.inf]

    def nearest_step(self, x: Array, d: Array) -> Array:
        held = self._inside.held(x, self.size)
        (inside,) = self._inside.nearest((x + d * self.size)[None], self.size, held)
        return (inside - x) / self.size

    def values(self, points: Array) -> Array:
        """(f, c) at each point."""
        return self.rows.table(points, self.functions.values(points, self.functions.everyone))

    def two_sided_step(self, x: Array, length: float) -> Array:
        """A random step whose opposite is nearly inside too."""
        return -self.nearest_step(x, -self._random_step(x, length))

    def first_cut(self, point: Point) -> Cut | None:
        """The supplied derivatives are checked here, once, and give way to differences if they miss."""
        if self.supplied:
            if (cut := self._checked_cut(point.x, FARTHEST, SUPPLIED_MISS)) or self._trust_jac:
                return cut
            self.supplied = []
        return self.cut(point, np.inf)

    def cut(self, point: Point, length: float) -> Cut | None:
        """A cut at the end of a step of this length. None if the functions are rough there, or fail."""
        functions = self.functions
        if len(self.supplied) == len(functions.adapters):
            jacobian = functions.derivatives(point.x, self.supplied)[:, functions.free]
            return self._cut(point.x, point.raw, jacobian) if every(np.isfinite(jacobian)) else None
        offset = min(max(OFFSET * length, NEAREST), FARTHEST)
        return self._checked_cut(point.x, offset, MISS) or self._checked_cut(point.x, RETRY * offset, MISS)

    def _checked_cut(self, x: Array, offset: float, allowed: float) -> Cut | None:
        """Steps end on kinks, and differences across one mix its sides into a gradient of neither.

        So the cut is taken a hundred difference steps away, and one more value must agree with it.
        """
        functions, x = self.functions, self.move(x, self._random_step(x, offset))
        step = np.maximum(min(ROOT_EPS, offset / OFFSET_STEPS) * self.size, 4 * np.spacing(np.abs(x)))
        step = np.where(x + step > functions.upper, x - step, x + step).clip(functions.lower) - x
        if not every(np.isfinite(raw := functions.value(x))):
            return None
        jacobian: Array = np.zeros((functions.rows, x.size))
        if self.supplied:
            jacobian = functions.derivatives(x, self.supplied)[:, functions.free]
        if differenced := [i for i in functions.everyone if i not in self.supplied]:
            slopes = (functions.values(x + np.diag(step), differenced) - raw).T / step
            jacobian = np.where(functions.mask(differenced)[:, None], slopes, jacobian)
        back = self.move(x, -step / self.size * self._rng.uniform(0.5, 1, x.size) / x.size**0.5)
        miss = np.abs(functions.value(back) - raw - jacobian @ (back - x))
        rounding = 30 * EPS * (np.abs(raw) + np.abs(jacobian) @ np.abs(x))
        agrees = every(miss <= allowed * np.abs(jacobian) @ np.abs(step) + rounding)
        return self._cut(x, raw, jacobian) if agrees and every(np.isfinite(miss)) else None

    def _cut(self, x: Array, raw: Array, jacobian: Array) -> Cut:
        return Cut(x / self.size, self.rows.values(x, raw), self.rows.jacobian(jacobian) * self.size)

    def _random_step(self, x: Array, length: float) -> Array:
        d = length * self._rng.uniform(-1, 1, x.size)
        return max(self.nearest_step(x, d), self.nearest_step(x, -d), key=lambda step: float(step @ step))
