"""Where the experiments of ask and tell lie: within the bounds and the linear constraints.

The methods take and return points that include the fixed variables.
"""

import numpy as np

from .._arrays import Array
from .._evaluation.told import Told
from .noisy_problem import NoisyProblem
from .scale_calibration import INITIAL_SAMPLE_STEP

# The scaled distance of a spare point from its centre is that of the nearest points, within these limits. It
# is multiplied by a random factor, so that spare points differ even with one variable.
MIN_SPARE_DISTANCE = 1e-3
MAX_SPARE_DISTANCE = INITIAL_SAMPLE_STEP
SPARE_DISTANCE_FACTORS = (0.8, 1.5)
# Rounding may take a told point out of the region. Within so many variable scales, its values serve for its
# projection.
MAX_PROJECTED_EXCESS = 0.01


class ExperimentRegion:
    """The region of an `Optimizer`. It uses only the geometry of `problem`, and none of its values."""

    def __init__(self, problem: NoisyProblem) -> None:
        self._problem = problem
        self._free = problem.functions.free
        self._expand = problem.functions.expand

    def x_scale(self, x: Array) -> Array:
        """The scale of each variable. That of a fixed one is its size."""
        x_scale = np.where(x == 0, 1.0, np.abs(x))
        x_scale[self._free] = self._problem.variable_scales.for_sampling(x[self._free])
        return x_scale

    def projection(self, told: Told) -> Array:
        """The told point, projected onto the bounds and the linear constraints that the asked one meets."""
        if np.array_equal(told.x, told.asked):
            return told.x
        return self._expand(
            self._problem.project_samples(told.asked[self._free], told.x[None, self._free])[0]
        )

    def excess(self, told: Told) -> float:
        """How far the told point is from its projection, in variable scales."""
        return float((np.abs(told.x - self.projection(told)) / self.x_scale(told.asked)).max())

    def usable(self, told: Told) -> Told:
        """The evaluation at its projection, as it may become the answer. If that is far, it has failed."""
        has_failed = self.excess(told) > MAX_PROJECTED_EXCESS
        return told._replace(
            x=self.projection(told), values=told.values * np.nan if has_failed else told.values
        )

    def spare_points(self, centre: Array, known: Array, count: int) -> Array:
        """Points in random orthogonal directions from `centre`. They depend only on the arguments."""
        problem = self._problem
        x = centre[self._free]
        if not x.size:
            return known[:0]
        x_scale = problem.variable_scales.for_sampling(x)
        distances = np.sort(np.linalg.norm((known[:, self._free] - x) / x_scale, axis=1))
        nearest = distances[distances > 0][: x.size + 1]
        typical = np.median(nearest) if nearest.size else MAX_SPARE_DISTANCE

        rng = np.random.default_rng(len(known))
        lengths = np.clip(typical, MIN_SPARE_DISTANCE, MAX_SPARE_DISTANCE)
        lengths = lengths * rng.uniform(*SPARE_DISTANCE_FACTORS, (count, 1))
        basis, _ = np.linalg.qr(rng.normal(size=(x.size, min(count, x.size))))
        directions = np.resize(np.vstack((basis.T, -basis.T)), (count, x.size))
        steps = lengths * directions * x_scale
        is_outside = (x + steps < problem.domain.lower) | (x + steps > problem.domain.upper)
        points = problem.polyhedron.project(x + np.where(is_outside, -steps, steps), x_scale)
        return self._expand(points)
