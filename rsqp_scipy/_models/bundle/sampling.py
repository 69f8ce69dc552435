"""The problem as the bundle method uses it: in scaled steps, with (f, c) stacked into one vector.

A scaled step d leads from x to x + d·x_scale. The variable scale is fixed when the model starts.

The outputs F are the stacked values that the user's functions return, and `constraint_map` turns them into
(f, c).
"""

import numpy as np

from ..._arrays import Array
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.inequalities import Inequalities
from ..._problem.points import Point
from ..._sqp.merit import HasValues

# A stored point counts as within a radius up to this factor, lest rounding exclude those on the boundary.
RADIUS_ROUNDING_FACTOR = 1 + 1e-6


def stack_values(point: HasValues) -> Array:
    """(f, c) as one vector, of shape (m + 1,)."""
    return np.append(point.f, point.c)


class Sampler:
    """Makes steps that respect the unrelaxable constraints, and evaluates the functions.

    The unrelaxable constraints are the bounds, and the linear constraints that the iterate satisfies. Every
    point of the model lies within the bounds, and violates those linear constraints by at most a
    finite-difference step.
    """

    def __init__(self, problem: NoisyProblem, x: Array) -> None:
        """`x` is the model's first iterate, where the variable scale is taken."""
        self._problem = problem
        self.functions = problem.functions
        self.constraint_map = problem.constraint_map
        self.domain = problem.domain
        self.rng = problem.rng
        self.x_scale = problem.variable_scales.at(x)

    @property
    def noise(self) -> Array:
        """The current noise levels of (f, c)."""
        return stack_values(self._problem.noise)

    def move(self, x: Array, d: Array) -> Array:
        """x + d·x_scale, clipped to the bounds. `d` may hold several steps, one in each row."""
        return np.clip(x + d * self.x_scale, self.domain.lower, self.domain.upper)

    def polyhedron(self, x: Array, radius: float) -> Inequalities:
        """The steps from x with ‖d‖∞ ≤ radius that keep the bounds and add to no linear violation.

        The rows after the first 2n belong to the entries `domain.linear` of c.
        """
        return self._problem.polyhedron.scaled_steps_from(x, self.x_scale, radius)

    def project_points(self, x: Array, points: Array) -> Array:
        """The nearest points, one in each row, that satisfy the constraints that are unrelaxable at x."""
        return self._problem.project_samples(x, points)

    def project_step(self, x: Array, d: Array) -> Array:
        """The scaled step from x to the projection of x + d·x_scale onto the unrelaxable constraints."""
        end = x + d * self.x_scale
        projected_end = self.project_points(x, end[None])[0]
        return (projected_end - x) / self.x_scale

    def random_step(self, x: Array, length: float) -> Array:
        """The longer of the projections of d and −d, where d is uniform in [−length, length]ⁿ."""
        d = length * self.rng.uniform(-1, 1, x.size)
        return max(self.project_step(x, d), self.project_step(x, -d), key=lambda step: float(step @ step))

    def evaluate(self, x: Array) -> Point:
        """The values at x. f is NaN if the evaluation has failed."""
        return self._problem.evaluate(x)

    def evaluate_batch(self, points: Array) -> Array:
        """(f, c) at each row of `points`, with shape (points, m + 1)."""
        outputs = self.functions.values(points, self.functions.all_adapters)
        return self.constraint_map.values_at_points(points, outputs)

    def stored_near(self, x: Array, radius: float, since: int) -> tuple[Array, Array]:
        """The scaled steps to the stored points with ‖d‖∞ ≤ radius, and (f, c) there, the oldest first.

        The first `since` evaluations of the solve are left out, and so are failed evaluations.
        """
        store = self.functions.store
        stored = store.latest(store.count - since)
        steps = (stored.x - x) / self.x_scale
        is_near = np.abs(steps).max(axis=1) <= radius * RADIUS_ROUNDING_FACTOR
        usable = is_near & np.isfinite(stored.values).all(axis=1)
        return steps[usable], self.constraint_map.values_at_points(stored.x[usable], stored.values[usable])
