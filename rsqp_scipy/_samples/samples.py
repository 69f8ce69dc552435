"""What a run knows of the user's functions. Every stage evaluates through it, so the next knows it too."""

import numpy as np

from .._arrays import Array, every
from .._evaluation.functions import Functions
from .failures import Failures
from .frames import Frame, frame_at
from .levels import Levels
from .noise import SPAN, Line
from .points import Domain, Iterate, Noise, Point
from .polyhedron import Polyhedron
from .rows import Rows
from .sizes import Sizes


class Samples:
    def __init__(self, functions: Functions, rows: Rows, levels: Levels, rng: np.random.Generator) -> None:
        self.functions, self.rows, self.levels, self.rng = functions, rows, levels, rng
        self.region = region = Polyhedron(rows)
        self.domain = Domain(region.lower, region.upper, rows.equalities, rows.distinct, region.index)
        self.sizes = Sizes(functions.x0, functions.lower, functions.upper)
        self.failures = Failures(functions, region, rng)
        self.first = self.point(functions.x0, functions.first_values)
        self._noise: tuple[Array | None, Noise] = None, Noise(0.0, self.first.c)

    @property
    def calls(self) -> int:
        """Of the objective."""
        return self.functions.calls

    @property
    def noise(self) -> Noise:
        """The levels in force, for the rows of (f, c). Mere rounding counts as none."""
        if self._noise[0] is not (values := self.levels.values):
            noise = self.rows.errors(values * self.levels.noisy)
            self._noise = values, Noise(float(noise[0]), noise[1:])
        return self._noise[1]

    def point(self, x: Array, raw: Array) -> Point:
        """The point at which F has these values."""
        values = self.rows.values(x, raw)
        return Point(x, float(values[0]), values[1:], raw)

    def evaluate(self, x: Array, near: Iterate | None = None) -> Point:
        """The values at x. f is NaN if the run has failed, so that the point fails every test."""
        raw = self.functions.value(x)
        if near is not None:
            raw = self.failures.screen(near, x[None], raw[None])[0]
        point = self.point(x, raw)
        return point if every(np.isfinite(raw)) else point._replace(f=np.nan)

    def evaluate_again(self, x: Array) -> Point:
        """The same at a point that was evaluated before. If it fails now, the last good values stand."""
        point = self.evaluate(x)
        if not np.isnan(point.f):
            return point
        points, values, _ = self.functions.table.latest()
        earlier = values[(points == x).all(axis=1) & np.isfinite(values).all(axis=1)]
        return self.point(x, earlier[-1]) if len(earlier) else point

    def values(self, points: Array, near: Iterate | None = None) -> Array:
        """F at a batch of points. Around an iterate, the codes of failed runs become NaN."""
        functions = self.functions
        raw = functions.values(points, functions.everyone)
        return raw if near is None else self.failures.screen(near, points, raw)

    def inside(self, x: Array, points: Array) -> Array:
        """The nearest points within the bounds and the linear rows that x meets."""
        size = self.sizes.at(x)
        return self.region.nearest(points, size, self.region.held(x, size))

    def line(self, x: Array) -> Line:
        """A random line from x that stays inside them too."""
        size, region = self.sizes.at(x), self.region
        if region.b.size and (frame := frame_at(region, x, size, SPAN * size)):
            return _FramedLine(self, x, size, frame)
        return Line(x, size, region.lower, region.upper, self.rng)


class _FramedLine(Line):
    def __init__(self, samples: Samples, x: Array, size: Array, frame: Frame) -> None:
        super().__init__(x, size, x - frame.room[1], x + frame.room[0], samples.rng)
        self._inside, self._axes = samples.inside, frame.axes
        self._lower, self._upper = samples.domain[:2]

    def offset(self, span: float) -> Array:
        end = self.x + self._axes @ super().offset(span)
        return self._inside(self.x, end[None])[0] - self.x
