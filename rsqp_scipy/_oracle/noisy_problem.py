"""What a run knows of the user's functions. Every stage evaluates through it, so the next knows it too."""

import numpy as np

from .._arrays import Array, all_true
from .._evaluation.functions import Functions
from .._noise.estimator import NoiseEstimator
from .._noise.failed_evaluations import FailureDetector
from .._noise.line_estimate import DEFAULT_SPAN, Line
from .._problem.constraints import ConstraintMap
from .._problem.feasible_axes import FeasibleAxes, feasible_axes_at
from .._problem.points import Domain, Iterate, NoiseBounds, Point
from .._problem.polyhedron import Polyhedron
from .._problem.variable_scales import VariableScales


class NoisyProblem:
    def __init__(
        self, functions: Functions, rows: ConstraintMap, levels: NoiseEstimator, rng: np.random.Generator
    ) -> None:
        self.functions, self.constraint_map, self.noise_estimator, self.rng = functions, rows, levels, rng
        self.polyhedron = region = Polyhedron(rows)
        self.domain = Domain(
            region.lower, region.upper, rows.n_equalities, rows.n_distinct, region.constraint_index
        )
        self.variable_scales = VariableScales(functions.x0, functions.lower, functions.upper)
        self.failure_detector = FailureDetector(functions, region, rng)
        self.start = self.make_point(functions.x0, functions.outputs_at_x0)
        self._noise: tuple[Array | None, NoiseBounds] = None, NoiseBounds(0.0, self.start.c)

    @property
    def calls(self) -> int:
        """Of the objective."""
        return self.functions.calls

    @property
    def noise(self) -> NoiseBounds:
        """The levels in force, for the rows of (f, c). Mere rounding counts as none."""
        if self._noise[0] is not (values := self.noise_estimator.value_levels):
            noise = self.constraint_map.error_bounds(values * self.noise_estimator.is_noisy)
            self._noise = values, NoiseBounds(float(noise[0]), noise[1:])
        return self._noise[1]

    def make_point(self, x: Array, raw: Array) -> Point:
        """The point at which F has these values."""
        values = self.constraint_map.values(x, raw)
        return Point(x, float(values[0]), values[1:], raw)

    def evaluate(self, x: Array, near: Iterate | None = None) -> Point:
        """The values at x. f is NaN if the run has failed, so that the point fails every test."""
        raw = self.functions.value(x)
        if near is not None:
            raw = self.failure_detector.mask_sentinels(near, x[None], raw[None])[0]
        point = self.make_point(x, raw)
        return point if all_true(np.isfinite(raw)) else point._replace(f=np.nan)

    def evaluate_again(self, x: Array) -> Point:
        """The same at a point that was evaluated before. If it fails now, the last good values stand."""
        point = self.evaluate(x)
        if not np.isnan(point.f):
            return point
        points, values, _ = self.functions.store.latest()
        earlier = values[(points == x).all(axis=1) & np.isfinite(values).all(axis=1)]
        return self.make_point(x, earlier[-1]) if len(earlier) else point

    def outputs_at(self, points: Array, near: Iterate | None = None) -> Array:
        """F at a batch of points. Around an iterate, the codes of failed runs become NaN."""
        functions = self.functions
        raw = functions.values(points, functions.all_adapters)
        return raw if near is None else self.failure_detector.mask_sentinels(near, points, raw)

    def project_samples(self, x: Array, points: Array) -> Array:
        """The nearest points within the bounds and the linear rows that x meets."""
        size = self.variable_scales.at(x)
        return self.polyhedron.project(points, size, self.polyhedron.unrelaxable_at(x, size))

    def random_line(self, x: Array) -> Line:
        """A random line from x that stays inside them too."""
        size, region = self.variable_scales.at(x), self.polyhedron
        if region.b.size and (frame := feasible_axes_at(region, x, size, DEFAULT_SPAN * size)):
            return _FramedLine(self, x, size, frame)
        return Line(x, size, region.lower, region.upper, self.rng)


class _FramedLine(Line):
    def __init__(self, samples: NoisyProblem, x: Array, size: Array, frame: FeasibleAxes) -> None:
        super().__init__(x, size, x - frame.max_step[1], x + frame.max_step[0], samples.rng)
        self._inside, self._axes = samples.project_samples, frame.axes
        self._lower, self._upper = samples.domain[:2]

    def offset(self, span: float) -> Array:
        end = self.x + self._axes @ super().offset(span)
        return self._inside(self.x, end[None])[0] - self.x
