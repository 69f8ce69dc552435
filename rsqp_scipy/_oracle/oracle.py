"""The noisy oracle: values and derivatives of (f, c) with their error bounds, however they were obtained."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._arrays import Array, every
from .._evaluation.functions import NotFinite
from .differences import Differences, StepOptions
from .failures import BESIDE, FAILED, Failures, magnitude
from .frames import frame_at
from .levels import Levels
from .noise import Line
from .points import Domain, Iterate, Noise, Point, Summary
from .polyhedron import Polyhedron
from .rows import Rows
from .sizes import Sizes
from .stencils import FailedCentre, Site

Scheme = Callable[[Site], tuple[Array, Array]]  # a method of `Differences`: the Jacobian and its error bound

RECENTRINGS = 3  # neighbours that may stand in, one after the other, for an iterate whose run has failed
FLAT_SPAN = 10  # if f is flat over this many typical sizes, they are too small
MEAN_RADIUS = 0.01  # the widest scatter of the points of a mean, in typical sizes
MEAN_SHARE = 0.1  # that scatter over √(relative noise), so that curvature adds a hundredth of the noise
ZERO_MAGNITUDE = 1e-14  # a row whose magnitude is no larger counts as being at zero


class Oracle:
    """`weights` are always those of the rows of c in the Lagrangian: they say where accuracy matters."""

    def __init__(
        self, rows: Rows, levels: Levels, steps: StepOptions, trust_jac: bool, rng: np.random.Generator
    ) -> None:
        self.rows, self.levels, self.trust_jac, self.rng = rows, levels, trust_jac, rng
        self.functions = functions = rows.functions
        self.region = region = Polyhedron(rows)
        self.domain = Domain(region.lower, region.upper, rows.equalities, rows.distinct, region.index)
        self.sizes = Sizes(functions.x0, functions.lower, functions.upper)
        self.differences = Differences(functions, self.sizes, steps)
        self.central, self._auto = steps.scheme == "3-point", steps.scheme in ("auto", "fit")
        self.wrong: list[int] = []  # the adapters whose supplied derivative disagrees with their values
        self._gradients = 0
        self.failures = Failures(functions, region, rng)
        self._latest: Iterate | None = None  # the last with differences
        self._supply([i for i, adapter in enumerate(functions.adapters) if adapter.jac is not None])
        self.first = self.point(functions.x0, functions.first_values)

    def evaluate(self, x: Array, near: Iterate | None = None) -> Point:
        """The values at x. f is NaN if the run has failed, so that the point fails every test."""
        raw = self.functions.value(x)
        if near is not None:
            raw = self.failures.screen(near, x[None], raw[None])[0]
        point = self.point(x, raw)
        return point if every(np.isfinite(raw)) else point._replace(f=np.nan)

    def values(self, points: Array, near: Iterate) -> Array:
        """F at points around an iterate, with NaN for the codes of failed runs."""
        return self.failures.screen(near, points, self.functions.values(points, self.functions.everyone))

    def with_supplied(self, point: Point) -> Point:
        """The point with the supplied derivatives that are still in use. Raises NotFinite if one fails."""
        if not self.supplied:
            return point
        supplied = self.functions.derivatives(point.x, self.supplied)
        if not every(np.isfinite(supplied)):
            for i in self.functions.owners(~np.isfinite(supplied[:, self.functions.free])):
                raise NotFinite(f"{self.functions.adapters[i].jac_name} is NaN or inf at x")
        return Point(point.x, point.f, point.c, point.raw, supplied)

    def accept(self, point: Point, near: Iterate | None = None) -> Point | None:
        """The same for a trial point, which a failure only rejects. `near` is where the step began."""
        try:
            point = self.with_supplied(point)
        except NotFinite:
            return None
        return None if near is not None and self.failures.refutes(near, point, self.is_supplied) else point

    def linearize(self, point: Point, weights: Array | None) -> Iterate:
        """The iterate at an accepted point, or beside it if its run proves to have failed.

        Raises NotFinite if differences cannot be had.
        """
        self._gradients += 1
        for _ in range(RECENTRINGS):
            try:
                return self._difference(point, weights, None, True)
            except FailedCentre as failure:
                (x,) = failure.args
            self.functions.discard([point.x])
            if not np.isnan((beside := self.evaluate(x)).f):
                point = self.with_supplied(beside)
        return self.difference(point, weights)

    def replace_failed(self, iterate: Iterate, weights: Array) -> Iterate | None:
        """A neighbour, if the run at the iterate has failed. Differences would have shown that already."""
        if not self.supplied or self.noisy:
            return None
        x = self.failures.contradict(iterate, iterate, FAILED * BESIDE * magnitude(iterate))
        return None if x is None else self.iterate_at(x, weights)

    def count_gradient(self) -> None:
        self._gradients += 1

    def restart_at(self, at: Iterate) -> Iterate:
        """The iterate by differences, at a point that the fit has reached."""
        return self.linearize(self.with_supplied(self.point(at.x, at.raw)), None)

    def iterate_at(self, x: Array, weights: Array | None) -> Iterate | None:
        """All of the above in one. None if the functions fail there."""
        point = self.evaluate(x)
        try:
            return None if np.isnan(point.f) else self.linearize(self.with_supplied(point), weights)
        except NotFinite:
            return None

    def difference(self, at: Point | Iterate, weights: Array | None, scheme: Scheme | None = None) -> Iterate:
        """The iterate with the point's supplied derivatives, and new differences for the other rows."""
        return self._difference(at, weights, scheme, False)

    def _difference(
        self, at: Point | Iterate, weights: Array | None, scheme: Scheme | None, new: bool
    ) -> Iterate:
        x, supplied, error = at.x, at.supplied, None
        if supplied is None:
            jacobian: Array = np.zeros((at.raw.size, x.size))
        else:
            jacobian = supplied if supplied.shape[1] == x.size else supplied[:, self.functions.free]
        if self.noisy_derivatives:
            error = np.broadcast_to(self.levels.derivatives, jacobian.shape)
        if self.differenced and x.size:
            on = ~self.is_supplied
            noise, weights = self.levels.values * on, self._raw_weights(weights) * on
            scheme = scheme or (self.differences.central if self.central else self.differences.forward)
            site = Site(x, at.raw * on, self.differenced, self.noisy_values, noise, weights)
            usual = np.abs(at.raw) if self._latest is None else np.abs(at.raw) + magnitude(self._latest)
            # A row at zero has shown no magnitude yet. A wrong guess costs one call.
            steepest = FAILED * np.where(usual > ZERO_MAGNITUDE, usual, 1.0), self.sizes.at(x)
            site = site._replace(steepest=steepest, new=new)
            slope, bound = self.differences.inside(self.region, site, scheme)
            jacobian = np.where(on[:, None], slope, jacobian) if self.supplied else slope
            error = bound if error is None else np.where(on[:, None], bound, error)
        errors, sizes = None if error is None else self.rows.errors(error), self.sizes
        known = self.rows.jacobian(jacobian), errors, self.noise, self.noisy, sizes.at(x), sizes.widest(x)
        supplied_g = supplied[0] if supplied is not None and 0 in self.supplied else None
        iterate = Iterate(x, at.f, at.c, *known, supplied_g, at.raw, jacobian, error, supplied)
        self._latest = iterate if self.differenced else None
        return iterate

    def refresh(self, iterate: Iterate) -> Iterate:
        """The iterate with the noise levels and sizes now in force."""
        size, wide_size = self.sizes.at(iterate.x), self.sizes.widest(iterate.x)
        return iterate._replace(noise=self.noise, noisy=self.noisy, size=size, wide_size=wide_size)

    def curvature(self, weights: Array | None) -> Array | None:
        """Σ weight·|∂²row/∂x_j²| over the objective and the rows, if central differences have shown it."""
        if (known := self.differences.evident_curvature) is None:
            return None
        return self._raw_weights(np.zeros(self.noise.c.size) if weights is None else weights) @ known

    def mean_constraints(self, iterate: Iterate, pairs: int) -> Array:
        """c, averaged over pairs of points around x: too near for curvature, yet each with its own noise."""
        x, size, noise, lower, upper = iterate.x, iterate.size, self.noise.c, *self.domain[:2]
        terms = np.abs(iterate.J) @ size
        relative = (noise / terms)[(noise > 0) & (terms > 0)]
        radius = min(MEAN_SHARE * np.median(relative) ** 0.5, MEAN_RADIUS) if relative.size else MEAN_RADIUS
        frame = frame_at(self.region, x, size, radius * size)
        room = np.minimum(x - lower, upper - x) if frame is None else frame.room.min(axis=0)
        shifts = np.minimum(radius * size, room) * self.rng.uniform(-1, 1, (pairs, x.size))
        if frame is not None:
            shifts = shifts @ frame.axes.T
        points = self.inside(x, np.concatenate((x + shifts, x - shifts)))
        table = self.functions.values(points, self.functions.everyone[1:])
        mean = (table.sum(axis=0) + iterate.raw) / (len(table) + 1)
        return self.rows.values(x, np.where(np.isfinite(mean) & self.levels.noisy, mean, iterate.raw))[1:]

    def inside(self, x: Array, points: Array) -> Array:
        """The nearest points within the bounds and the linear rows that x meets."""
        size = self.sizes.at(x)
        return self.region.nearest(points, size, self.region.held(x, size))

    def summary(self, x: Array | None = None) -> Summary:
        """With the answer x, it says which function fails beside it."""
        levels = self.levels
        noise = levels.values * levels.noisy, levels.derivatives.max(axis=1, initial=0.0), self.noisy
        failed = None if x is None else self.failures.beside(x, self.sizes.at(x))
        return Summary(*noise, self._gradients, self.wrong, self.trust_jac, levels.understated, failed)

    # The rest changes how derivatives are obtained. `difference` then applies the change to an iterate.

    @property
    def can_use_central(self) -> bool:
        return self._auto and bool(self.differenced) and not self.central

    @property
    def can_replace_noisy(self) -> bool:
        return self.noisy_derivatives and not self.trust_jac

    @property
    def uses_wrong_derivative(self) -> bool:
        return bool(self.wrong) and self.trust_jac

    def use_central(self, central: bool, overrule: bool = False) -> None:
        """Choose central or forward differences, unless the user has."""
        if self._auto or overrule:
            self.central = central

    def replace_noisy(self) -> None:
        """Take central differences in place of the noisy supplied derivatives."""
        noisy = self.functions.owners(self.levels.derivatives > 0)
        self._supply([i for i in self.supplied if i not in noisy])
        self.use_central(True)

    def replace_wrong(self, wrong: Sequence[int]) -> bool:
        """Note that these adapters' derivatives are wrong. Return whether differences take their place."""
        self.wrong = sorted({*self.wrong, *wrong})
        if replaced := bool(wrong) and not self.trust_jac:
            self._supply([i for i in self.supplied if i not in wrong])
        return replaced

    def measure_noise(self, iterate: Iterate, line: Line) -> bool:
        """Estimate the levels on a line and adopt them. Return whether they changed enough to matter."""
        was_noisy = self.noisy_values
        changed = self.levels.measure(
            line, iterate.raw, self.supplied, partial(self.failures.screen, iterate)
        )
        self._adopt_levels()
        if changed and self.levels.reach > FLAT_SPAN:
            self.sizes.widen(iterate.x, np.abs(line.offset(self.levels.reach)))
        if changed and not was_noisy:
            self.reset_steps()
        return changed

    def forget_noise(self) -> None:
        """What was measured has proved to be no noise."""
        self.levels.forget()
        self._adopt_levels()

    def adopt_noise(self, levels: Array, rough: bool) -> None:
        """Take over the levels that the fit has found."""
        self.levels.replace(levels, rough)
        self._adopt_levels()
        self.reset_steps()

    def reset_steps(self) -> None:
        self.differences.restart(self.noisy_values)

    def _supply(self, supplied: list[int]) -> None:
        """Take the derivatives of these adapters from the user, and difference the rest."""
        self.supplied = tuple(supplied)
        self.differenced = tuple(i for i in self.functions.everyone if i not in supplied)
        self.is_supplied = self.functions.mask(supplied)
        self._adopt_levels()
        self.reset_steps()

    def _adopt_levels(self) -> None:
        levels, noise = self.levels, self.rows.errors(self.levels.values)
        self.noise = Noise(float(noise[0]), noise[1:])
        self.noisy_derivatives = bool(levels.derivatives[self.is_supplied].any())
        self.noisy_values = bool(levels.noisy[~self.is_supplied].any())  # of the rows that are differenced
        self.noisy = self.noisy_derivatives or bool(levels.noisy.any())

    def _raw_weights(self, weights: Array | None) -> Array:
        if weights is None:  # no multipliers yet: each row counts against its own noise or magnitude
            noise = self.levels.values * self.levels.noisy
            magnitude = noise if self.noisy_values else np.abs(self.first.raw)
            return 1 / np.where(magnitude > 0, magnitude, np.inf)
        return self.rows.gather(np.concatenate(([1.0], weights)))

    def point(self, x: Array, raw: Array) -> Point:
        values = self.rows.values(x, raw)
        return Point(x, float(values[0]), values[1:], raw)
