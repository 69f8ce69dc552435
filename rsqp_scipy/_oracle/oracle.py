"""The noisy oracle: values and derivatives of (f, c) with their error bounds, however they were obtained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, every
from .._evaluation.functions import Functions, NotFinite
from .differences import Differences, StepOptions
from .levels import Levels
from .points import Iterate, Point
from .rows import Rows
from .sizes import Sizes
from .stencils import Site


@dataclass(frozen=True)
class OracleOptions:
    noise: Array  # stated, for each row of F; NaN where it is to be estimated
    derivative_noise: Array
    steps: StepOptions
    trust_jac: bool
    rng: np.random.Generator


class Oracle:
    """`weights` are always those of the rows of c in the Lagrangian: they say where accuracy matters."""

    def __init__(self, functions: Functions, rows: Rows, options: OracleOptions) -> None:
        self.functions, self.rows, self.options = functions, rows, options
        self.lower, self.upper = functions.lower, functions.upper
        self.sizes = Sizes(functions.x0, self.lower, self.upper)
        self.levels = Levels(functions, options.noise, options.derivative_noise)
        self.differences = Differences(functions, self.sizes, options.steps)
        self.central = options.steps.scheme == "3-point"
        self.gradients = 0
        self.wrong: list[int] = []  # the adapters whose supplied derivative disagrees with their values
        self.failed: int | None = None  # the last adapter that was not finite at a trial point
        self.supply([i for i, adapter in enumerate(functions.adapters) if adapter.jac is not None])
        self.first = self._point(functions.x0, functions.first_values)

    @property
    def misled(self) -> bool:
        """Whether a derivative is known to be wrong and is still in use."""
        return bool(self.wrong) and self.options.trust_jac

    def supply(self, supplied: list[int]) -> None:
        """Take the derivatives of these adapters from the user, and difference the rest."""
        self.supplied = tuple(supplied)
        self.differenced = tuple(i for i in self.functions.everyone if i not in supplied)
        self.is_supplied = self.functions.mask(supplied)
        self.adopt_levels()
        self.differences.restart(self.noisy_differences)

    def adopt_levels(self) -> None:
        levels = self.levels
        noise = self.rows.errors(levels.values)
        self.noise_f, self.noise_c = float(noise[0]), noise[1:]
        self.has_levels = bool(levels.values.any())  # even if only those of rounding
        self.noisy_derivatives = bool(levels.derivatives[self.is_supplied].any())
        self.noisy_differences = bool(levels.rough[~self.is_supplied].any())
        self.noisy = self.noisy_derivatives or bool(levels.rough.any())

    def evaluate(self, x: Array) -> Point:
        """The values at x. f is NaN if any value is not finite, so that the point fails every test."""
        raw = self.functions.value(x)
        if every(np.isfinite(raw)):
            return self._point(x, raw)
        self.failed = self.functions.owners(~np.isfinite(raw))[0]
        return self._point(x, raw)._replace(f=np.nan)

    def supplied_derivatives(self, x: Array) -> Array | None:
        """Those that are still in use. Raises NotFinite if one of them fails at x."""
        if not self.supplied:
            return None
        supplied = self.functions.derivatives(x, self.supplied)
        if not every(np.isfinite(supplied)):
            for i in self.functions.owners(~np.isfinite(supplied[:, self.functions.free])):
                raise NotFinite(f"{self.functions.adapters[i].jac_name} is NaN or inf at x")
        return supplied

    def linearize(self, point: Point, supplied: Array | None, weights: Array | None) -> Iterate:
        """Add the derivatives at a new point. Raises NotFinite if differences cannot be had."""
        self.gradients += 1
        return self._assemble(point, supplied, weights, "central" if self.central else "forward")

    def again(self, iterate: Iterate, weights: Array | None, scheme: str | None = None) -> Iterate:
        """The iterate with new differences, by a method of `Differences`."""
        scheme = scheme or ("central" if self.central else "forward")
        return self._assemble(iterate.point, iterate.supplied, weights, scheme)

    def curvature(self, weights: Array) -> Array | None:
        """Σ weight·|∂²row/∂x_j²| over the objective and the rows, if central differences have shown it."""
        known = self.differences.evident_curvature
        return None if known is None else self._raw_weights(weights) @ known

    def mean_constraints(self, iterate: Iterate, pairs: int) -> Array:
        """c, averaged over pairs of points around x: too near for curvature, yet each with its own noise."""
        x, size = iterate.x, self.sizes.at(iterate.x)
        terms = np.abs(iterate.J) @ size
        relative = (self.noise_c / terms)[(self.noise_c > 0) & (terms > 0)]
        radius = min(0.1 * np.median(relative) ** 0.5, 0.01) if relative.size else 0.01
        room = np.minimum(x - self.lower, self.upper - x)
        shifts = np.minimum(radius * size, room) * self.options.rng.uniform(-1, 1, (pairs, x.size))
        points = np.clip(np.concatenate((x + shifts, x - shifts)), self.lower, self.upper)
        table = self.functions.values(points, self.functions.everyone[1:])
        mean = (table.sum(axis=0) + iterate.raw) / (len(table) + 1)
        return self.rows.values(x, np.where(np.isfinite(mean) & self.levels.rough, mean, iterate.raw))[1:]

    def _assemble(self, point: Point, supplied: Array | None, weights: Array | None, scheme: str) -> Iterate:
        error = None
        if supplied is None:
            jacobian: Array = np.zeros((point.raw.size, point.x.size))
        else:
            jacobian = supplied if supplied.shape[1] == point.x.size else supplied[:, self.functions.free]
        if self.noisy_derivatives:
            error = np.broadcast_to(self.levels.derivatives, jacobian.shape)
        if self.differenced and point.x.size:
            on = ~self.is_supplied
            values, noise = point.raw * on, self.levels.values * on
            site = Site(
                point.x,
                values,
                self.differenced,
                self.noisy_differences,
                noise,
                self._raw_weights(weights) * on,
            )
            slope, bound = getattr(self.differences, scheme)(site)
            jacobian = np.where(on[:, None], slope, jacobian) if self.supplied else slope
            error = bound if error is None else np.where(on[:, None], bound, error)
        errors = None if error is None else self.rows.errors(error)
        return Iterate(*point, self.rows.jacobian(jacobian), errors, jacobian, error, supplied)

    def _raw_weights(self, weights: Array | None) -> Array:
        if weights is None:  # no multipliers yet: each row counts against its own noise or magnitude
            noise = self.levels.values * self.levels.rough
            magnitude = noise if self.noisy_differences else np.abs(self.first.raw)
            return 1 / np.where(magnitude > 0, magnitude, np.inf)
        return self.rows.gather(np.concatenate(([1.0], weights)))

    def _point(self, x: Array, raw: Array) -> Point:
        values = self.rows.values(x, raw)
        return Point(x, float(values[0]), values[1:], raw)
