"""The noisy oracle: values and derivatives of (f, c) with their error bounds, however they were obtained."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .differences import Differences, Site, StepOptions
from .functions import Functions, NotFinite
from .levels import Levels
from .noise import SPAN
from .rows import Rows
from .sizes import Sizes


class Point(NamedTuple):
    """Values at x. `raw` is F, in the user's form."""

    x: Array
    f: float
    c: Array
    raw: Array


class Iterate(NamedTuple):
    """A point with its derivatives. Row 0 of `jacobian` and `error` is the objective's."""

    x: Array
    f: float
    c: Array
    raw: Array
    jacobian: Array
    error: Array | None  # bounds each entry of `jacobian`; None if all are exact
    raw_jacobian: Array
    supplied: Array | None  # the supplied derivatives as they came, fixed variables included

    @property
    def g(self) -> Array:
        return self.jacobian[0]

    @property
    def J(self) -> Array:
        return self.jacobian[1:]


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
        self.levels = Levels(functions, self.sizes, options.noise, options.derivative_noise, options.rng)
        self.differences = Differences(functions, self.sizes, options.steps)
        self.wrong: list[int] = []  # the adapters whose supplied derivative disagrees with their values
        self.central = options.steps.scheme == "3-point"
        self.gradients = 0
        self.failed: int | None = None  # the last adapter that was not finite at a trial point
        self._supply([i for i, adapter in enumerate(functions.adapters) if adapter.jac is not None])
        self._measured_at: Iterate | Point | None = None
        self._widened_at: Iterate | None = None
        self._calibrated_at: Array | None = None
        self._publish()
        self.differences.restart(self._noisy_differences())
        self.first = self._point(functions.x0, functions.first_values)

    def evaluate(self, x: Array) -> Point:
        point = self._point(x, self.functions.value(x))
        if not np.isfinite(point.raw).all():
            self.failed = self.functions.owners(~np.isfinite(point.raw))[0]
        return point

    def start(self) -> Iterate:
        """The first iterate, with a first look at the noise."""
        point, functions = self.first, self.functions
        for i in functions.owners(~np.isfinite(point.raw)):
            raise NotFinite(f"{functions.adapters[i].name} is NaN or inf at x0")
        if not point.x.size:
            empty = np.zeros((functions.rows, 0))
            return Iterate(*point, self.rows.jacobian(empty), None, empty, None)
        iterate = self.linearize(point, None, self.supplied_derivatives(point.x))
        unstated = (
            np.isnan(self.options.noise).any()
            or np.isnan(self.options.derivative_noise[self._is_supplied]).any()
        )
        if self.noisy and unstated and self._measure(iterate, self.supplied):
            iterate = self._again(iterate, None)
        iterate = self._resize(iterate)
        if not self.noisy and self.reassess(iterate, stuck=False):
            iterate = self._resize(self._again(iterate, None))
        return iterate

    def _resize(self, iterate: Iterate) -> Iterate:
        slopes = np.abs(iterate.jacobian)
        if iterate.error is not None:
            slopes = np.maximum(slopes - iterate.error, 0)
        values = np.concatenate(([iterate.f], iterate.c))
        if self.sizes.refine(values, slopes) > 30 and self.differenced:
            self.differences.restart(self._noisy_differences())
            return self._again(iterate, None)
        return iterate

    def supplied_derivatives(self, x: Array) -> Array | None:
        """Those that are still in use. Raises NotFinite if one of them fails at x."""
        if not self.supplied:
            return None
        supplied = self.functions.derivatives(x, self.supplied)
        if not np.isfinite(supplied).all():
            for i in self.functions.owners(~np.isfinite(supplied[:, self.functions.free]).all(axis=1)):
                raise NotFinite(f"{self.functions.adapters[i].jac_name} is NaN or inf at x")
        return supplied

    def linearize(self, point: Point, weights: Array | None, supplied: Array | None) -> Iterate:
        """Add the derivatives. Raises NotFinite if differences cannot be had."""
        self.gradients += 1
        return self._assemble(point, supplied, weights)

    def reassess(self, iterate: Iterate, stuck: bool) -> bool:
        """Test the levels and the supplied derivatives near an iterate. Return whether anything changed."""
        x, levels = iterate.x, self.levels
        if self._is_near(iterate, self._measured_at):
            return False
        if not self.noisy and not (stuck and 1):
            error = np.zeros(iterate.raw_jacobian.shape) if iterate.error is None else self._raw_error
            if levels.looks_smooth(x, iterate.raw, iterate.raw_jacobian, error, bool(self.differenced)):
                return False
        first = not self.noisy
        changed = self._measure(iterate, self.supplied)
        if self.supplied and (first or stuck):
            wrong = levels.wrong_derivatives(x, iterate.raw, iterate.raw_jacobian, self.supplied)
            self.wrong = sorted({*self.wrong, *wrong})
            if wrong and not self.options.trust_jac:
                self._supply([i for i in self.supplied if i not in wrong])
                self.differences.restart(self._noisy_differences())
                changed = True
        return changed

    def look_wider(self, iterate: Iterate) -> bool:
        """Look for noise that is still smooth on the usual line. Return whether there is any."""
        if self._is_near(iterate, self._widened_at):
            return False
        self._widened_at = iterate
        return self._measure(iterate, (), 15 * SPAN)

    def sharpen(self, iterate: Iterate, weights: Array, replace: bool) -> Iterate | None:
        """The iterate with better derivatives, or None if these are the best to be had.

        With `replace`, noisy supplied derivatives give way to differences.
        """
        if self.differenced and self.can_centre:
            self.central = True
            return self._again(iterate, weights)
        if replace and not self.options.trust_jac:
            noisy = self.functions.owners(self.levels.derivatives.any(axis=1) & self._is_supplied)
            if noisy:
                self._supply([i for i in self.supplied if i not in noisy])
                self.differences.restart(self._noisy_differences())
                self.central = self.options.steps.scheme != "2-point"
                return self._again(iterate, weights)
        if self.differenced and self.central and 1:
            x, last = iterate.x, self._calibrated_at
            if last is None or (np.abs(x - last) > 0.3 * self.sizes.at(x)).any():
                self._calibrated_at = x
                return self._assemble(Point(*iterate[:4]), iterate.supplied, weights, calibrate=True)
        return None

    @property
    def can_centre(self) -> bool:
        return not self.central and self.options.steps.scheme == "auto"

    @property
    def can_sharpen(self) -> bool:
        """Whether forward differences or noisy supplied derivatives could give way to something better."""
        return (bool(self.differenced) and self.can_centre) or (
            self._noisy_derivatives and not self.options.trust_jac
        )

    def nudge(self, iterate: Iterate, span: float, weights: Array) -> Iterate | None:
        """An iterate at a random point nearby, or None if the functions fail there."""
        point = self.evaluate(self.levels.line(iterate.x).points(span, np.ones(1))[0])
        try:
            return (
                self.linearize(point, weights, self.supplied_derivatives(point.x))
                if np.isfinite(point.raw).all()
                else None
            )
        except NotFinite:
            return None

    def mean_constraints(self, iterate: Iterate, count: int) -> Array:
        """c, averaged over pairs of points around x: too near for curvature, yet each with its own noise."""
        x, size = iterate.x, self.sizes.at(iterate.x)
        terms = np.abs(iterate.J) @ size
        relative = np.median((self.noise_c / terms)[(self.noise_c > 0) & (terms > 0)])
        radius = min(0.1 * np.nan_to_num(relative) ** 0.5, 1e-2) * size
        shifts = np.minimum(radius, np.minimum(x - self.lower, self.upper - x)) * self.options.rng.uniform(
            -1, 1, (count // 2, x.size)
        )
        points = np.clip(np.concatenate((x + shifts, x - shifts)), self.lower, self.upper)
        table = self.functions.values(points, self.functions.everyone[1:])
        mean = (table.sum(axis=0) + iterate.raw) / (len(table) + 1)
        return self.rows.values(x, np.where(np.isfinite(mean) & self.levels.rough, mean, iterate.raw))[1:]

    def coarsen(self) -> None:
        """Go back to forward differences."""
        self.central = self.options.steps.scheme == "3-point"

    def refresh(self, iterate: Iterate, weights: Array) -> Iterate:
        return self._again(iterate, weights)

    def curvature(self, weights: Array) -> Array | None:
        """Σ weight·|∂²row/∂x_j²| over the objective and the rows, if central differences have shown it."""
        known = self.differences.curvature
        return None if known is None else self._raw_weights(weights) @ np.abs(known)

    def _again(self, iterate: Iterate, weights: Array | None) -> Iterate:
        return self._assemble(Point(*iterate[:4]), iterate.supplied if self.supplied else None, weights)

    def _assemble(
        self, point: Point, supplied: Array | None, weights: Array | None, calibrate: bool = False
    ) -> Iterate:
        jacobian = error = None
        if self.supplied:
            assert supplied is not None
            jacobian = supplied if supplied.shape[1] == point.x.size else supplied[:, self.functions.free]
            if self._noisy_derivatives:
                error = np.broadcast_to(self.levels.derivatives, jacobian.shape)
        if self.differenced:
            off = self._is_supplied
            site = Site(
                point.x,
                np.where(off, 0.0, point.raw),
                self.differenced,
                np.where(off, 0.0, self.levels.values),
                np.where(off, 0.0, self._raw_weights(weights)),
            )
            differences = self.differences
            scheme = (
                differences.calibrate
                if calibrate
                else differences.central
                if self.central
                else differences.forward
            )
            slope, bound = scheme(site)
            jacobian = slope if jacobian is None else np.where(off[:, None], jacobian, slope)
            error = bound if error is None else np.where(off[:, None], error, bound)
        assert jacobian is not None
        if error is not None:
            self._raw_error, error = error, self.rows.errors(error)
        return Iterate(*point, self.rows.jacobian(jacobian), error, jacobian, supplied)

    def _raw_weights(self, weights: Array | None) -> Array:
        if weights is None:  # no multipliers yet: each row counts against its own magnitude
            magnitude = np.abs(self.first.raw) + 100 * self.levels.values
            return 1 / np.where(magnitude > 0, magnitude, np.inf)
        return self.rows.gather(np.concatenate(([1.0], weights)))

    def _point(self, x: Array, raw: Array) -> Point:
        values = self.rows.values(x, raw)
        return Point(x, float(values[0]), values[1:], raw)

    def _supply(self, supplied: list[int]) -> None:
        self.supplied = tuple(supplied)
        self.differenced = tuple(i for i in self.functions.everyone if i not in supplied)
        self._is_supplied = self.functions.mask(supplied)
        self._publish()

    def _measure(self, iterate: Iterate, supplied: tuple[int, ...], span: float | None = None) -> bool:
        was_noisy = self._noisy_differences()
        changed = self.levels.measure(iterate.x, iterate.raw, supplied, span)
        self._measured_at = iterate
        self._publish()
        if changed:
            self._calibrated_at = None
            if not was_noisy:
                self.differences.restart(self._noisy_differences())
        return changed

    def _publish(self) -> None:
        noise = self.rows.errors(self.levels.values)
        self.noise_f, self.noise_c = float(noise[0]), noise[1:]
        self._noisy_derivatives = bool(self.levels.derivatives[self._is_supplied].any())
        self.noisy = self._noisy_derivatives or bool(self.levels.rough.any())

    def _noisy_differences(self) -> bool:
        return bool(self.levels.rough[~self._is_supplied].any())

    def _is_near(self, iterate: Iterate, other: Iterate | Point | None) -> bool:
        """Whether the noise here should be what it was there: near in x, and in the size of the objective."""
        return (
            other is not None
            and bool((np.abs(iterate.x - other.x) <= 0.1 * self.sizes.at(iterate.x)).all())
            and abs(iterate.f - other.f) <= abs(iterate.f) + 10 * self.noise_f
        )
