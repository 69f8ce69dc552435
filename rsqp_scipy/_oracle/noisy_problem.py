"""The user's problem, together with what a solve has learnt about it.

The *outputs* F(x) are the stacked values that the objective and the nonlinear constraint functions return,
and (f, c) are the objective and the constraints in the paper's form c(x) ≤ 0. The *unrelaxable constraints*
at x are the bounds and the linear constraints that x satisfies. Sample points around x must satisfy them too.

A *noise level* is twice the standard deviation of the noise. An *adapter* is the wrapper of one of the user's
functions.
"""

import numpy as np

from .._arrays import Array, all_true
from .._evaluation.functions import Functions
from .._noise.estimate import NoiseEstimate
from .._noise.estimator import NoiseEstimator
from .._noise.failed_evaluations import FailureDetector
from .._noise.line_estimate import DEFAULT_SPAN, Line
from .._noise.replicates import REPLICATE_DISTANCE
from .._problem.constraints import ConstraintMap
from .._problem.feasible_axes import FeasibleAxes, feasible_axes_at
from .._problem.points import Domain, Iterate, NoiseBounds, Point
from .._problem.polyhedron import Polyhedron
from .._problem.variable_scales import VariableScales


class NoisyProblem:
    """Evaluates the functions, and holds the noise levels, the variable scales and the known failures.

    All models of a solve use one instance, so each model starts with the estimates of the previous one.
    """

    def __init__(
        self,
        functions: Functions,
        constraint_map: ConstraintMap,
        noise_estimator: NoiseEstimator,
        rng: np.random.Generator,
        x_scale: Array | None = None,
    ) -> None:
        """`x_scale` has the scales of the free variables, if the user has stated them."""
        self.functions = functions
        self.constraint_map = constraint_map
        self.noise_estimator = noise_estimator
        self.rng = rng
        self.polyhedron = Polyhedron(constraint_map)
        self.domain = Domain(
            lower=self.polyhedron.lower,
            upper=self.polyhedron.upper,
            n_equalities=constraint_map.n_equalities,
            n_distinct=constraint_map.n_distinct,
            linear=self.polyhedron.constraint_index,
        )
        box = functions.x0, functions.lower, functions.upper
        self.variable_scales = (
            VariableScales.from_start(*box) if x_scale is None else VariableScales.stated(*box, x_scale)
        )
        self.failure_detector = FailureDetector(functions, self.polyhedron, rng)
        self.takes_short_steps = functions.evaluator.takes_short_steps
        # Any point may become an iterate, so only those within the bounds and linear constraints count.
        is_inside = np.array([self.polyhedron.contains(x) for x in functions.earlier.x], dtype=bool)
        self.earlier = functions.earlier.rows(is_inside)
        self.start = self.make_point(functions.x0, functions.outputs_at_x0)
        # The cache of `noise`, and the estimate from which it was computed.
        self._cached_noise: NoiseBounds | None = None
        self._cached_estimate: NoiseEstimate | None = None

    @property
    def calls(self) -> int:
        """The number of calls of the objective so far."""
        return self.functions.calls

    @property
    def noise_estimate(self) -> NoiseEstimate:
        return self.noise_estimator.current

    @property
    def noise(self) -> NoiseBounds:
        """The current noise levels ε_f and ε_c. They are zero where the only error is that of rounding."""
        estimate = self.noise_estimate
        # An estimate never changes, so its identity can guard the cache.
        if self._cached_noise is None or self._cached_estimate is not estimate:
            bounds = self.constraint_map.error_bounds(estimate.value_levels * estimate.is_noisy)
            self._cached_noise = NoiseBounds(f=float(bounds[0]), c=bounds[1:])
            self._cached_estimate = estimate
        return self._cached_noise

    def rescale(self, variable_scales: VariableScales) -> None:
        """Use these variable scales from now on."""
        self.variable_scales = variable_scales

    def start_at(self, x: Array, outputs: Array) -> None:
        """Start the solve from this earlier evaluation instead of x0."""
        self.start = self.make_point(x, outputs)
        self.functions.store.append(x, outputs)

    def make_point(self, x: Array, outputs: Array) -> Point:
        """The point x with its values (f, c), given F(x). Nothing is evaluated."""
        values = self.constraint_map.values(x, outputs)
        return Point(x=x, f=float(values[0]), c=values[1:], outputs=outputs)

    def evaluate(self, x: Array, near: Iterate | None = None) -> Point:
        """Evaluate the functions at x. If any output fails, f is NaN, so that no test accepts the point.

        `near` is an iterate near x. Its magnitudes serve to recognize sentinel values: large numbers, such as
        1e10, that a function returns to signal a failure.
        """
        outputs = self.functions.value(x)
        if near is not None:
            outputs = self.failure_detector.mask_sentinels(near, x[None], outputs[None])[0]
        point = self.make_point(x, outputs)
        if all_true(np.isfinite(outputs)):
            return point
        return point._replace(f=np.nan)

    def evaluate_again(self, x: Array) -> Point:
        """Evaluate at x once more. If that fails, return the last finite values stored for x, if any."""
        point = self.evaluate(x)
        if not np.isnan(point.f):
            return point
        outputs = self.functions.store.values_at(x)
        return point if outputs is None else self.make_point(x, outputs)

    def outputs_at(self, points: Array, near: Iterate | None = None) -> Array:
        """F at each row of `points`, with shape (points, outputs). With `near`, sentinel values are NaN."""
        outputs = self.functions.values(points, self.functions.all_adapters)
        if near is None:
            return outputs
        return self.failure_detector.mask_sentinels(near, points, outputs)

    def replicate_offsets(self, count: int) -> Array:
        """Scaled steps to replicates: tiny ones, so that a user's cache sees a new point, or else zero."""
        draws = self.rng.uniform(-1, 1, (count, self.start.x.size))
        return REPLICATE_DISTANCE * draws * self.takes_short_steps

    def project_samples(self, x: Array, points: Array) -> Array:
        """Project each row of `points` onto the unrelaxable constraints at x, in the norm ‖d/x_scale‖₂."""
        x_scale = self.variable_scales.at(x)
        return self.polyhedron.project(points, x_scale, self.polyhedron.unrelaxable_at(x, x_scale))

    def random_line(self, x: Array) -> Line:
        """A line from x in a random direction, whose points satisfy the unrelaxable constraints at x."""
        x_scale = self.variable_scales.at(x)
        polyhedron = self.polyhedron
        if polyhedron.b.size:
            feasible_axes = feasible_axes_at(polyhedron, x, x_scale, DEFAULT_SPAN * x_scale)
            if feasible_axes is not None:
                return _LineInPolyhedron(self, x, x_scale, feasible_axes)
        return Line(x, x_scale, polyhedron.lower, polyhedron.upper, self.rng)


class _LineInPolyhedron(Line):
    """A random line that satisfies linear constraints as well as bounds.

    In the coordinates of the feasible axes B, the nearby linear constraints act as bounds. The base class
    draws an offset u within those bounds, and the line ends at the projection of x + B·u.
    """

    def __init__(self, problem: NoisyProblem, x: Array, x_scale: Array, feasible_axes: FeasibleAxes) -> None:
        max_forward, max_backward = feasible_axes.max_step
        super().__init__(x, x_scale, x - max_backward, x + max_forward, problem.rng)
        self._project_samples = problem.project_samples
        self._axes = feasible_axes.axes
        # The base class clips the points to these, so from here on they must be the bounds on x itself.
        self._lower = problem.domain.lower
        self._upper = problem.domain.upper

    def offset(self, span: float) -> Array:
        end = self.x + self._axes @ super().offset(span)
        return self._project_samples(self.x, end[None])[0] - self.x
