"""The fitted oracle: it evaluates points, keeps them as sites, and fits a model around any of them."""

import numpy as np

from ..._arrays import Array, Indices, Mask
from ..._noise.estimator import NoiseDeviation
from ..._noise.failed_evaluations import MIN_SENTINEL, is_sentinel
from ..._noise.line_estimate import SIGMAS_PER_LEVEL
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, NoiseBounds, Point
from .hidden_constraint import separating_hyperplane
from .model import Coordinates, SurrogateModel
from .noise_levels import bounded_sigma, confirmed_sigma
from .outliers import find_outliers, is_gross, surprises
from .regression import Regression
from .sample_set import SampleSet
from .transform import Transform, Transforms

WINDOW, LEAST_WINDOW = 6, 20  # the sites in a fit: so many for each n + 1, and at least so many
MAX_WINDOW = 400  # a fit costs the cube of this
PER_VARIABLE = 3  # but it may always have so many sites for each variable
STORED_WINDOWS = 4  # the sites kept, in widest windows: the work for a point does not grow with the run
RARE = 0.005  # a share of failed runs that jumps in the noise can fake, and that most gradients escape
NARROW_BOX = 200  # bounds within this many typical sizes say how far a variable may have to move
# The values of ℓ to choose from. At the last, the model is as good as quadratic.
LENGTHS = 0.15, 0.5, 3.0, 100.0
VALUE_ERROR = 0.7  # that of a fitted value, over the noise of one sample
MATTERS = 1.0  # an outlier within so many radii of the nearer half of the sites is worth a second run
BESIDE = 1e-7  # its distance from the first, in typical sizes
AGREEMENT = 0.3  # the share of the miss within which the two agree
RETREAT, INWARD = 0.9, 0.2  # the shares of a failed step that its second try keeps, and turns inward


class SurrogateBuilder:
    def __init__(self, samples: NoisyProblem, derivatives: DerivativeOracle, quantile: float = 0.0) -> None:
        """Each noisy inequality is tightened by `quantile` times the usual error of its fitted value."""
        self._quantile = quantile
        self._samples, self._derivatives, self.functions = samples, derivatives, samples.functions
        self._levels, self._region, self._rows = (
            samples.noise_estimator,
            samples.polyhedron,
            samples.constraint_map,
        )
        self.accept = derivatives.accept
        self.sample_set = SampleSet(self.functions.free.size, self.functions.n_outputs)
        # Where the functions failed, and again beside it or beyond a known wall.
        self.failed_points = np.empty((0, self.functions.free.size))
        self.model: SurrogateModel  # the latest, once `fitted`
        self.has_model = False
        self.window: Indices = np.empty(0, dtype=np.intp)
        self._extra, self._radius = 0, 1.0
        self.noise_dominates = self.noise_has_dominated = (
            False  # whether the noise is a large share of f's scale, and ever was
        )
        self._log: Mask | None = None
        self._suspects: Indices = self.window
        self.n_sampled = self._wrong = 0  # the points, and those that failed with a plausible value
        self._stepped = False  # whether a step was tried since the last fit
        rows = samples.constraint_map
        self._transforms = Transforms(rows.output_index, rows.limit, rows.sign, derivatives.is_supplied)
        nonlinear = rows.output_index < self.functions.n_outputs
        self._index, self._sign = rows.output_index * nonlinear, rows.sign * nonlinear

    def coordinates_at(self, x: Array) -> Coordinates:
        sizes = self._samples.variable_scales
        size = sizes.at(x)
        narrow = sizes.bound_width < NARROW_BOX * np.maximum(size, sizes.initial)
        size = np.where(narrow, np.sqrt(size * sizes.bound_width), size)
        return Coordinates(x, size if self._log is None else np.where(self._log, x, size), self._log)

    def min_step(self, x: Array) -> Array:
        """The shortest step along each variable that the user allows."""
        return self._derivatives.differences.user_step_or(x, 0 * x)

    def use_logarithms(self, which: Mask) -> None:
        self._log = which if which.any() else None

    def add_failed_points(self, points: Array) -> None:
        self.failed_points = np.concatenate((self.failed_points, points))[-MAX_WINDOW:]

    def remove_margins(self) -> SurrogateModel:
        self._quantile = 0.0
        self.model = model = self.model._replace(
            value=self.model.value - self.model.margins, margins=0 * self.model.margins
        )
        return model

    def set_noise_dominates(self, heavy: bool) -> None:
        self.noise_dominates, self.noise_has_dominated = heavy, self.noise_has_dominated or heavy

    @property
    def _lengths(self) -> tuple[float, ...]:
        """Heavy noise spreads the points so far that a function may turn several times between them."""
        return LENGTHS if self.noise_dominates else LENGTHS[1:]

    def widen_window(self, count: int) -> None:
        """Points that were bought to average the noise must all stay in the fit."""
        self._extra += count

    def reset_window(self) -> None:
        self._extra = 0

    def sample(self, points: Array) -> Array:
        """F at these points, with NaN in all rows where a run failed. They do not become sites."""
        values = self.functions.values(points, self.functions.all_adapters)
        failed = ~np.isfinite(values).all(axis=1)
        self.n_sampled += len(points)
        if self.has_model and (np.abs(values) >= MIN_SENTINEL).any():
            coded = (
                is_sentinel(*surprises(self.model, self.model.coordinates.to_steps(points), values)) & ~failed
            )
            self.functions.discard(points[coded])
            failed |= coded
        values[failed] = np.nan
        return values

    def count_outliers(self, count: int) -> None:
        """So many values that looked like any other have proved to be failed runs."""
        self.functions.count_failures(count)
        self._wrong += count

    @property
    def has_frequent_outliers(self) -> bool:
        """Whether such runs are common enough to spoil differences, which cannot tell one from a slope."""
        return self._wrong > RARE * self.n_sampled

    def feasible_points(self, frame: Coordinates, S: Array) -> Array:
        """The points at these steps. A step to a bound lands on it exactly."""
        points, lower, upper = frame.to_points(S), self.functions.lower, self.functions.upper
        points = np.where(
            frame.to_steps(lower) >= S, lower, np.where(frame.to_steps(upper) <= S, upper, points)
        )
        return self._region.project(points, frame.x_scale)

    def evaluate(self, model: SurrogateModel, S: Array) -> Point:
        """Add the points at these steps to the sites, and return the first. Its f is NaN if it failed.

        A point that fails is tried once more, a little nearer and inside the constraints: many simulators
        fail at scattered points, and many beyond their limits.
        """
        points = self.feasible_points(model.coordinates, S)
        if (room := self.functions.remaining_evaluations) and room < len(
            points
        ):  # the step leads, and may yet win
            self.sample_set.add_distinct(points[:room], self.sample(points[:room]), model.coordinates.x_scale)
        values = self.sample(points)
        failed = np.isnan(values[:, 0])
        if (
            failed.any()
            and model.hidden_constraint is not None
            and (S[failed] @ model.hidden_constraint[0] > 0).all()
        ):
            self.add_failed_points(points[failed])
        elif failed.any():
            length = np.abs(S[failed]).max(axis=1, keepdims=True)
            S = RETREAT * S[failed] + INWARD * length * self._inward(model)
            points[failed] = self.feasible_points(model.coordinates, S)
            values[failed] = self.sample(points[failed])
            failed = np.isnan(values[:, 0])
            self.add_failed_points(points[failed])
        self.sample_set.add(points[~failed], values[~failed])
        self._stepped = True
        clipped = not failed.all() and self._drop_clipped(points[0])
        return self._samples.make_point(points[0], values[0] * (np.nan if clipped else 1))

    def _drop_clipped(self, x: Array) -> bool:
        """Sites at which a row has gone flat become a wall. Return whether x is one."""
        sites, samples, rows = self.sample_set, self._samples, self._rows
        found = samples.failure_detector.find_clipped_constraint(
            sites.x, rows.values_at_points(sites.x, sites.values)[:, 1:], samples.start.c
        )
        if found is None or (source := rows.output_index[1 + found[0]]) >= self.functions.n_outputs:
            return False
        self.functions.add_sentinel(source, sites.values[-1, source])
        self.add_failed_points(flat := sites.x[found[1]])
        sites.keep(~found[1])
        self.window = self.window[:0]
        return bool((flat == x).all(axis=1).any())

    def fit(self, point: Point | Iterate, radius: float | None = None) -> SurrogateModel:
        """The model around a point, from the sites nearest to it."""
        self._radius = radius or self._radius
        frame, sites, n = self.coordinates_at(point.x), self.sample_set, point.x.size
        count = min(max(WINDOW * (n + 1), LEAST_WINDOW) + self._extra, max(MAX_WINDOW, PER_VARIABLE * n))
        if len(sites.x) > (STORED_WINDOWS + 1) * max(MAX_WINDOW, count):
            sites.keep(
                sites.window(frame, ~sites.is_outlier, STORED_WINDOWS * max(MAX_WINDOW, count), 1.0)[0]
            )
            self.window = self.window[:0]
        usable, level = ~sites.is_outlier, self._levels.deviation
        seen, basis = sites.values[usable], self._region.null_space_basis(frame.x_scale)
        if not self.has_model or (point.x is self.model.coordinates.x and self._stepped):
            window, S = sites.window(frame, usable, count, self._radius)

            def regress_rows(values: Array, rows: Indices) -> Regression:
                known = NoiseDeviation(level.sigma[rows], level.dof[rows])
                return Regression(S, values, sites.counts[window], known, self._lengths, basis)

            self._transforms.choose(point.outputs, seen, sites.values[window], regress_rows)
        self._stepped, transform = False, self._transforms.at(point.outputs, seen)
        values = transform(sites.values)
        if self.has_model:
            gross = is_gross(self.model, self.model.coordinates.to_steps(sites.x), values)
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
        self.model, self.has_model = self._model(point, frame, fit, transform), True
        return self.model

    def move(self, model: SurrogateModel, point: Point | None, radius: float | None = None) -> SurrogateModel:
        """The model at an accepted point. Without one, or if its run had failed, at the old iterate."""
        for centre in (model.iterate,) if point is None else (point, model.iterate):
            moved = self.fit(centre, radius)
            there = (self.sample_set.x == centre.x).all(axis=1)
            failed = self.sample_set.is_outlier[there].any()
            if self._suspects.size and self._run_again(moved, self._suspects):
                failed = failed and self.sample_set.is_outlier[: there.size][there].any()
                moved = self.fit(centre)
            if not failed:
                break
        return moved

    def _run_again(self, model: SurrogateModel, suspects: Indices) -> bool:
        """A second run beside an outlier tells a failed run from a surprise. Return whether any was made."""
        sites, frame = self.sample_set, model.coordinates
        S = frame.to_steps(sites.x[suspects])
        near = (
            np.abs(S).max(axis=1)
            <= np.median(np.abs(model.regression.S).max(axis=1)) + MATTERS * self._radius
        )
        if not near.any():
            return False
        suspects, S = suspects[near], S[near]
        points = self.feasible_points(frame, S + BESIDE * self._samples.rng.uniform(-1, 1, S.shape))
        values, scale = self.sample(points), model.regression.sigma + 1e-300
        first = model.transform(sites.values[suspects])
        miss = (np.abs(first - model.regression.predict(S)) / scale).max(axis=1)
        real = (np.abs(first - model.transform(values)) / scale).max(axis=1) < AGREEMENT * miss
        sites.confirm(suspects[real])
        new = ~real & ~np.isnan(values[:, 0])
        sites.add(points[new], values[new])
        self.count_outliers(int(new.sum()))
        return True

    def is_sample_point(self, x: Array) -> bool:
        return bool((self.sample_set.x == x).all(axis=1).any())

    def _model(
        self, point: Point | Iterate, frame: Coordinates, fit: Regression, transform: Transform
    ) -> SurrogateModel:
        oracle, rows, x = self._derivatives, self._rows, point.x
        slopes, supplied_g = fit.jacobian / frame.x_scale, None
        exact = oracle.is_supplied & (point.supplied_jacobian is not None and not oracle.noisy_derivatives)
        if point.supplied_jacobian is not None:
            slopes = np.where(exact[:, None], point.supplied_jacobian[:, self.functions.free], slopes)
            supplied_g = point.supplied_jacobian[0] if 0 in oracle.supplied_adapters else None
        jacobian, noise = (
            rows.jacobian(slopes),
            rows.error_bounds(SIGMAS_PER_LEVEL * bounded_sigma(self._levels, fit)),
        )
        known = (
            jacobian,
            None,
            NoiseBounds(float(noise[0]), noise[1:]),
            True,
            frame.x_scale,
            frame.x_scale,
            supplied_g,
        )
        iterate = Iterate(x, point.f, point.c, *known, point.outputs, slopes, None, point.supplied_jacobian)
        domain = oracle.domain
        domain = domain._replace(lower=frame.to_steps(domain.lower), upper=frame.to_steps(domain.upper))
        measured = rows.error_bounds(confirmed_sigma(self._levels, fit))
        margins = self._quantile * VALUE_ERROR * measured
        margins[: 1 + domain.n_equalities] = margins[1 + domain.n_distinct :] = 0
        wall = separating_hyperplane(frame.to_steps(self.failed_points), fit.S)
        return SurrogateModel(
            iterate,
            frame,
            domain,
            rows.values(x, fit.value) + margins,
            jacobian * frame.x_scale,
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
    def _inward(model: SurrogateModel) -> Array:
        """A direction, of largest entry 1, into the inequalities that are nearly active. Else zeros."""
        first, last = 1 + model.domain.n_equalities, 1 + model.domain.n_distinct
        J, c = model.jacobian[first:last], model.value[first:last]
        length = np.linalg.norm(J, axis=1)
        near = (c > -INWARD * length) & (length > 0) & (model.sign[first:last] != 0)
        direction = -(J[near] / length[near, None]).sum(axis=0)
        return direction / max(np.abs(direction).max(), 1e-300)
