"""The stage's view of the functions: steps and gradients in typical sizes, and the rows of (f, c) stacked."""

import numpy as np

from ..._arrays import Array
from ..._oracle.noisy_problem import NoisyProblem
from ..._sqp.merit import HasValues


def stacked(point: HasValues) -> Array:
    return np.append(point.f, point.c)


class Sampler:
    """All points keep to the bounds, and leave the linear rows by no more than a difference step."""

    def __init__(self, samples: NoisyProblem, x: Array) -> None:
        self.evaluate, self.inside, self.rng = samples.evaluate, samples.project_samples, samples.rng
        self.rows, self.functions, self.domain = samples.constraint_map, samples.functions, samples.domain
        self.size = samples.variable_scales.at(x)
        self.linear = self.rows.output_index >= self.functions.n_outputs  # the rows of a LinearConstraint
        linear = self.rows.jacobian(np.zeros((self.functions.n_outputs, x.size)))[self.linear] * self.size
        self._normals = np.concatenate((linear, np.eye(x.size), -np.eye(x.size)))

    def move(self, x: Array, d: Array) -> Array:
        return np.clip(x + d * self.size, self.domain.lower, self.domain.upper)

    def polyhedron(self, x: Array, radius: float) -> tuple[Array, Array]:
        """A and b, where A·d ≤ b keeps to the bounds and the radius, and violates no linear row more."""
        linear = np.maximum(-self.rows.values(x, np.zeros(self.functions.n_outputs))[self.linear], 0)
        box = np.concatenate(((self.domain.upper - x) / self.size, (x - self.domain.lower) / self.size))
        room = np.concatenate((linear, np.minimum(box, radius)))
        return self._normals[room < np.inf], room[room < np.inf]

    def nearest_step(self, x: Array, d: Array) -> Array:
        return (self.inside(x, (x + d * self.size)[None])[0] - x) / self.size

    def random_step(self, x: Array, length: float) -> Array:
        d = length * self.rng.uniform(-1, 1, x.size)
        return max(self.nearest_step(x, d), self.nearest_step(x, -d), key=lambda step: float(step @ step))

    def two_sided_step(self, x: Array, length: float) -> Array:
        """A random step whose opposite is nearly inside too."""
        return -self.nearest_step(x, -self.random_step(x, length))

    def values(self, points: Array) -> Array:
        """(f, c) at each point."""
        return self.rows.values_at_points(points, self.functions.values(points, self.functions.all_adapters))

    def known(self, x: Array, radius: float, since: int) -> tuple[Array, Array]:
        """The steps to the points within the radius, and (f, c) there, from entry `since` of the table on."""
        table = self.functions.store
        points, values, _ = table.latest(table.count - since)
        S = (points - x) / self.size
        near = (np.abs(S).max(axis=1) <= radius * (1 + 1e-6)) & np.isfinite(values).all(axis=1)
        return S[near], self.rows.values_at_points(points[near], values[near])
