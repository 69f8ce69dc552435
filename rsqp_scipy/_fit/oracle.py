"""The fitted oracle: it evaluates points, keeps them as sites, and fits a model around any of them."""

import numpy as np

from .._arrays import Array, Indices, Mask
from .._derivatives.oracle import Oracle
from .._samples.failures import LEAST_CODE, is_code
from .._samples.levels import Level
from .._samples.noise import BOUND
from .._samples.points import Iterate, Noise, Point
from .._samples.samples import Samples
from .model import Coordinates, Model
from .noise import evident, in_force
from .outliers import find_outliers, is_gross, surprises
from .regression import Regression
from .sites import Sites
from .transform import Transform, Transforms
from .wall import separate

WINDOW, LEAST_WINDOW = 6, 20  # the sites in a fit: so many for each n + 1, and at least so many
WIDEST_WINDOW = 400  # a fit costs the cube of this
PER_VARIABLE = 3  # but it may always have so many sites for each variable
MEMORY = 4  # the sites kept, in widest windows: the work for a point does not grow with the run
RARE = 0.005  # a share of failed runs that jumps in the noise can fake, and that most gradients escape
NARROW_BOX = 200  # bounds within this many typical sizes say how far a variable may have to move
# The values of ℓ to choose from. At the last, the model is as good as quadratic.
LENGTHS = 0.15, 0.5, 3.0, 100.0
VALUE_ERROR = 0.7  # that of a fitted value, over the noise of one sample
MATTERS = 1.0  # an outlier within so many radii of the nearer half of the sites is worth a second run
BESIDE = 1e-7  # its distance from the first, in typical sizes
AGREEMENT = 0.3  # the share of the miss within which the two agree
RETREAT, INWARD = 0.9, 0.2  # the shares of a failed step that its second try keeps, and turns inward


class FittedOracle:
    def __init__(self, samples: Samples, derivatives: Oracle, quantile: float = 0.0) -> None:
        """Each noisy inequality is tightened by `quantile` times the usual error of its fitted value."""
        self._quantile = quantile
        self._samples, self._derivatives, self.functions = samples, derivatives, samples.functions
        self._levels, self._region, self._rows = samples.levels, samples.region, samples.rows
        self.accept = derivatives.accept
        self.sites = Sites(self.functions.free.size, self.functions.rows)
        # Where the functions failed, and again beside it or beyond a known wall.
        self.walls = np.empty((0, self.functions.free.size))
        self.model: Model  # the latest, once `fitted`
        self.fitted = False
        self.window: Indices = np.empty(0, dtype=np.intp)
        self._extra, self._radius = 0, 1.0
        self.heavy = self.was_heavy = False  # whether the noise is a large share of f's scale, and ever was
        self._log: Mask | None = None
        self._suspects: Indices = self.window
        self.sampled = self._wrong = 0  # the points, and those that failed with a plausible value
        self._stepped = False  # whether a step was tried since the last fit
        rows = samples.rows
        self._transforms = Transforms(rows.index, rows.limit, rows.sign, derivatives.is_supplied)
        nonlinear = rows.index < self.functions.rows
        self._index, self._sign = rows.index * nonlinear, rows.sign * nonlinear

    def frame(self, x: Array) -> Coordinates:
        sizes = self._samples.sizes
        size = sizes.at(x)
        narrow = sizes.width < NARROW_BOX * np.maximum(size, sizes.start)
        size = np.where(narrow, np.sqrt(size * sizes.width), size)
        return Coordinates(x, size if self._log is None else np.where(self._log, x, size), self._log)

    def least_step(self, x: Array) -> Array:
        """The shortest step along each variable that the user allows."""
        return self._derivatives.differences.least_step(x, 0 * x)

    def use_logarithms(self, which: Mask) -> None:
        self._log = which if which.any() else None

    def add_walls(self, points: Array) -> None:
        self.walls = np.concatenate((self.walls, points))[-WIDEST_WINDOW:]

    def drop_margins(self) -> Model:
        self._quantile = 0.0
        self.model = model = self.model._replace(
            value=self.model.value - self.model.margins, margins=0 * self.model.margins
        )
        return model

    def note_heavy(self, heavy: bool) -> None:
        self.heavy, self.was_heavy = heavy, self.was_heavy or heavy

    @property
    def _lengths(self) -> tuple[float, ...]:
        """Heavy noise spreads the points so far that a function may turn several times between them."""
        return LENGTHS if self.heavy else LENGTHS[1:]

    def widen_window(self, count: int) -> None:
        """Points that were bought to average the noise must all stay in the fit."""
        self._extra += count

    def reset_window(self) -> None:
        self._extra = 0

    def sample(self, points: Array) -> Array:
        """F at these points, with NaN in all rows where a run failed. They do not become sites."""
        values = self.functions.values(points, self.functions.everyone)
        failed = ~np.isfinite(values).all(axis=1)
        self.sampled += len(points)
        if self.fitted and (np.abs(values) >= LEAST_CODE).any():
            coded = is_code(*surprises(self.model, self.model.frame.steps(points), values)) & ~failed
            self.functions.discard(points[coded])
            failed |= coded
        values[failed] = np.nan
        return values

    def note_failed(self, count: int) -> None:
        """So many values that looked like any other have proved to be failed runs."""
        self.functions.count_failures(count)
        self._wrong += count

    @property
    def often_wrong(self) -> bool:
        """Whether such runs are common enough to spoil differences, which cannot tell one from a slope."""
        return self._wrong > RARE * self.sampled

    def inside(self, frame: Coordinates, S: Array) -> Array:
        """The points at these steps. A step to a bound lands on it exactly."""
        points, lower, upper = frame.points(S), self.functions.lower, self.functions.upper
        points = np.where(frame.steps(lower) >= S, lower, np.where(frame.steps(upper) <= S, upper, points))
        return self._region.nearest(points, frame.size)

    def evaluate(self, model: Model, S: Array) -> Point:
        """Add the points at these steps to the sites, and return the first. Its f is NaN if it failed.

        A point that fails is tried once more, a little nearer and inside the constraints: many simulators
        fail at scattered points, and many beyond their limits.
        """
        points = self.inside(model.frame, S)
        if (room := self.functions.room) and room < len(points):  # the step leads, and may yet win
            self.sites.add_distinct(points[:room], self.sample(points[:room]), model.frame.size)
        values = self.sample(points)
        failed = np.isnan(values[:, 0])
        if failed.any() and model.wall is not None and (S[failed] @ model.wall[0] > 0).all():
            self.add_walls(points[failed])
        elif failed.any():
            length = np.abs(S[failed]).max(axis=1, keepdims=True)
            S = RETREAT * S[failed] + INWARD * length * self._inward(model)
            points[failed] = self.inside(model.frame, S)
            values[failed] = self.sample(points[failed])
            failed = np.isnan(values[:, 0])
            self.add_walls(points[failed])
        self.sites.add(points[~failed], values[~failed])
        self._stepped = True
        clipped = not failed.all() and self._drop_clipped(points[0])
        return self._samples.point(points[0], values[0] * (np.nan if clipped else 1))

    def _drop_clipped(self, x: Array) -> bool:
        """Sites at which a row has gone flat become a wall. Return whether x is one."""
        sites, samples, rows = self.sites, self._samples, self._rows
        found = samples.failures.saturated(sites.x, rows.table(sites.x, sites.values)[:, 1:], samples.first.c)
        if found is None or (source := rows.index[1 + found[0]]) >= self.functions.rows:
            return False
        self.functions.add_code(source, sites.values[-1, source])
        self.add_walls(flat := sites.x[found[1]])
        sites.keep(~found[1])
        self.window = self.window[:0]
        return bool((flat == x).all(axis=1).any())

    def fit(self, point: Point | Iterate, radius: float | None = None) -> Model:
        """The model around a point, from the sites nearest to it."""
        self._radius = radius or self._radius
        frame, sites, n = self.frame(point.x), self.sites, point.x.size
        count = min(max(WINDOW * (n + 1), LEAST_WINDOW) + self._extra, max(WIDEST_WINDOW, PER_VARIABLE * n))
        if len(sites.x) > (MEMORY + 1) * max(WIDEST_WINDOW, count):
            sites.keep(sites.window(frame, ~sites.outlier, MEMORY * max(WIDEST_WINDOW, count), 1.0)[0])
            self.window = self.window[:0]
        usable, level = ~sites.outlier, self._levels.level
        seen, basis = sites.values[usable], self._region.basis(frame.size)
        if not self.fitted or (point.x is self.model.frame.x and self._stepped):
            window, S = sites.window(frame, usable, count, self._radius)

            def regress_rows(values: Array, rows: Indices) -> Regression:
                known = Level(level.sigma[rows], level.freedom[rows])
                return Regression(S, values, sites.counts[window], known, self._lengths, basis)

            self._transforms.choose(point.raw, seen, sites.values[window], regress_rows)
        self._stepped, transform = False, self._transforms.at(point.raw, seen)
        values = transform(sites.values)
        if self.fitted:
            gross = is_gross(self.model, self.model.frame.steps(sites.x), values)
            gross[self.window[self.window < gross.size]] = False
            usable &= ~gross | (sites.x == point.x).all(axis=1)
        window, S = sites.window(frame, usable, count, self._radius)

        def regress(kept: Mask | slice) -> Regression:
            index = window[kept]
            return Regression(S[kept], values[index], sites.counts[index], level, self._lengths, basis)

        fit, outliers = find_outliers(sites, window, values, regress, self._wrong > 0)
        self._suspects = window[outliers]
        self.window = window[~outliers]
        self._derivatives.count_gradient()
        self.model, self.fitted = self._model(point, frame, fit, transform), True
        return self.model

    def move(self, model: Model, point: Point | None, radius: float | None = None) -> Model:
        """The model at an accepted point. Without one, or if its run had failed, at the old iterate."""
        for centre in (model.iterate,) if point is None else (point, model.iterate):
            moved = self.fit(centre, radius)
            there = (self.sites.x == centre.x).all(axis=1)
            failed = self.sites.outlier[there].any()
            if self._suspects.size and self._run_again(moved, self._suspects):
                failed = failed and self.sites.outlier[: there.size][there].any()
                moved = self.fit(centre)
            if not failed:
                break
        return moved

    def _run_again(self, model: Model, suspects: Indices) -> bool:
        """A second run beside an outlier tells a failed run from a surprise. Return whether any was made."""
        sites, frame = self.sites, model.frame
        S = frame.steps(sites.x[suspects])
        near = np.abs(S).max(axis=1) <= np.median(np.abs(model.fit.S).max(axis=1)) + MATTERS * self._radius
        if not near.any():
            return False
        suspects, S = suspects[near], S[near]
        points = self.inside(frame, S + BESIDE * self._samples.rng.uniform(-1, 1, S.shape))
        values, scale = self.sample(points), model.fit.sigma + 1e-300
        first = model.transform(sites.values[suspects])
        miss = (np.abs(first - model.fit.predict(S)) / scale).max(axis=1)
        real = (np.abs(first - model.transform(values)) / scale).max(axis=1) < AGREEMENT * miss
        sites.confirm(suspects[real])
        new = ~real & ~np.isnan(values[:, 0])
        sites.add(points[new], values[new])
        self.note_failed(int(new.sum()))
        return True

    def is_site(self, x: Array) -> bool:
        return bool((self.sites.x == x).all(axis=1).any())

    def _model(
        self, point: Point | Iterate, frame: Coordinates, fit: Regression, transform: Transform
    ) -> Model:
        oracle, rows, x = self._derivatives, self._rows, point.x
        slopes, supplied_g = fit.jacobian / frame.size, None
        exact = oracle.is_supplied & (point.supplied is not None and not oracle.noisy_derivatives)
        if point.supplied is not None:
            slopes = np.where(exact[:, None], point.supplied[:, self.functions.free], slopes)
            supplied_g = point.supplied[0] if 0 in oracle.supplied else None
        jacobian, noise = rows.jacobian(slopes), rows.errors(BOUND * in_force(self._levels, fit))
        known = jacobian, None, Noise(float(noise[0]), noise[1:]), True, frame.size, frame.size, supplied_g
        iterate = Iterate(x, point.f, point.c, *known, point.raw, slopes, None, point.supplied)
        domain = oracle.domain
        domain = domain._replace(lower=frame.steps(domain.lower), upper=frame.steps(domain.upper))
        measured = rows.errors(evident(self._levels, fit))
        margins = self._quantile * VALUE_ERROR * measured
        margins[: 1 + domain.equalities] = margins[1 + domain.distinct :] = 0
        wall = separate(frame.steps(self.walls), fit.S)
        return Model(
            iterate,
            frame,
            domain,
            rows.values(x, fit.value) + margins,
            jacobian * frame.size,
            noise,
            measured > 0,
            fit,
            self._index,
            self._sign,
            ~exact,
            transform,
            margins,
            wall,
        )

    @staticmethod
    def _inward(model: Model) -> Array:
        """A direction, of largest entry 1, into the inequalities that are nearly active. Else zeros."""
        first, last = 1 + model.domain.equalities, 1 + model.domain.distinct
        J, c = model.jacobian[first:last], model.value[first:last]
        length = np.linalg.norm(J, axis=1)
        near = (c > -INWARD * length) & (length > 0) & (model.sign[first:last] != 0)
        direction = -(J[near] / length[near, None]).sum(axis=0)
        return direction / max(np.abs(direction).max(), 1e-300)
