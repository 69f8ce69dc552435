"""Evaluates points, keeps them as the sample set, and fits a surrogate model around any point.

Steps are scaled, s = d/x_scale, and F is the vector of outputs. The *window* is the part of the sample set
that one regression uses, mostly the points nearest to the iterate. Failed evaluations are kept out of it:

- A NaN, or a sentinel value far beyond the model's prediction, shows at once. The step is retried once. If
  that fails too, the point joins `failed_points`, from which the model gets its hidden constraint.
- A constraint is *clipped* if it returns the same worst value at quite different points, as a table does
  beyond its range. Those points move from the sample set to `failed_points`.
- A plausible but wrong value shows as an outlier of the regression. A replicate then decides.

The outputs are the values that the user's functions return. Entry i of (f, c) is signᵢ·(Fₖ − limitᵢ), where
k = `output_index[i]` and the limit is the user's lb or ub. In a surrogate model, the sign 0 marks a linear
constraint, which has no output. c lists the equalities, then the inequalities up to the index `n_distinct`,
and then the equalities again with the opposite sign.

A *sentinel value* is a large number, such as 1e10, that a function returns to signal a failure. The *hidden
constraint* is a hyperplane beyond which evaluations have failed. A *replicate* is an evaluation at almost the
same point as another. ε_R is the paper's bound on the noise of the merit function.
"""

import numpy as np

from ..._arrays import TINY, Array, Indices, Mask
from ..._evaluation.log import Evaluations
from ..._noise.estimate import NoiseDeviation
from ..._noise.failed_evaluations import MIN_SENTINEL, is_sentinel
from ..._noise.replicates import is_wrong_value
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, Point
from .assembly import assemble_model
from .model import Coordinates, SurrogateModel
from .outliers import is_gross_miss, prediction_errors, regress_without_outliers
from .regression import Regression
from .sample_set import SampleSet
from .transform import TransformSelector

# Steps with more entries in all than this are projected in parts, between which `maxtime` is checked.
MAX_PROJECTED_ENTRIES = 10**6

# The others were all chosen by trial on the benchmarks.

# The window has this many times n + 1 points, unless it has been widened.
WINDOW_POINTS_PER_DIMENSION = 6
# With few variables, the window still has this many points.
MIN_WINDOW = 20
# Even a widened window has at most this many points, as the cost of a regression is cubic in their number.
MAX_WINDOW = 400
# With many variables, the limit is this many times n instead.
MAX_WINDOW_POINTS_PER_VARIABLE = 3
# The sample set is cut back to this many of the largest windows once it exceeds that by another one. So the
# work for each step does not grow with the length of the solve.
STORED_WINDOWS = 4

# The length scales ℓ among which the regression chooses. With the last, the model is almost quadratic.
KERNEL_LENGTH_SCALES = (0.5, 3.0, 100.0)
# The same where noise dominates. The sample points are then so far apart that a function may turn several
# times between them.
NOISE_DOMINATED_LENGTH_SCALES = (0.15, *KERNEL_LENGTH_SCALES)

# The retry of a failed step s is RETRY_STEP_FRACTION·s + RETRY_INWARD_FRACTION·‖s‖∞·p, where p points into
# the nearly active inequalities.
RETRY_STEP_FRACTION = 0.9
# This is also the distance, as a scaled step, within which an inequality counts as nearly active.
RETRY_INWARD_FRACTION = 0.2

# An outlier gets a replicate if its ‖s‖∞ is at most the median of the window plus this many trust radii.
OUTLIER_REPLICATE_RADII = 1.0
# Wrong values are frequent if they exceed this fraction of the evaluations. Fewer can be due to jumps in the
# noise, and leave most finite-difference gradients intact.
FREQUENT_OUTLIER_FRACTION = 0.005


class SurrogateBuilder:
    """The sample set, and the latest model that was fitted to it."""

    def __init__(
        self, problem: NoisyProblem, derivatives: DerivativeOracle, margin_quantile: float = 0.0
    ) -> None:
        """Noisy inequalities are tightened by `margin_quantile` times the typical error of a fitted value."""
        self._problem = problem
        self._derivatives = derivatives
        self._margin_quantile = margin_quantile
        self.functions = problem.functions
        constraint_map = problem.constraint_map
        self._transform_selector = TransformSelector(
            constraint_map.output_index, constraint_map.limit, constraint_map.sign, derivatives.is_supplied
        )
        self._is_logarithmic: Mask | None = None  # see `Coordinates`

        n = self.functions.free.size
        self.sample_set = SampleSet(n, self.functions.n_outputs)
        self.failed_points: Array = np.empty((0, n))  # those that seem to violate a hidden constraint
        self.n_sampled = 0  # the number of points that `mask_failures` has seen
        self._n_wrong_values = 0  # the number of failed evaluations that returned a plausible value

        self.has_model = False
        self.model: SurrogateModel  # the latest, which exists once `has_model` is true
        self.window: Indices = np.empty(0, dtype=np.intp)  # the sample points in its regression
        self._new_outliers: Indices = np.empty(0, dtype=np.intp)  # those that its outlier test rejected
        self._extra_window_points = 0
        self._radius = 1.0  # the latest trust radius
        self._evaluated_since_fit = False  # whether `evaluate_steps` followed the latest `fit`

        self.noise_dominates = False  # whether ε_R is a large fraction of the objective scale
        self.noise_has_dominated = False  # whether it ever was

    # Settings for the models that follow.

    def use_logarithms(self, which: Mask) -> None:
        """Take the steps of these variables in their logarithm."""
        self._is_logarithmic = which if which.any() else None

    def set_noise_dominates(self, dominates: bool) -> None:
        self.noise_dominates = dominates
        if dominates:
            self.noise_has_dominated = True

    def widen_window(self, count: int) -> None:
        """Add `count` points to the window, so that points which average the noise displace no others."""
        self._extra_window_points += count

    def reset_window(self) -> None:
        self._extra_window_points = 0

    def remove_margins(self) -> SurrogateModel:
        """Stop tightening the inequalities, and return the latest model without its margins."""
        self._margin_quantile = 0.0
        margins = self.model.margins
        self.model = self.model._replace(value=self.model.value - margins, margins=0 * margins)
        return self.model

    # Points and steps.

    def coordinates_at(self, x: Array) -> Coordinates:
        """The coordinates of a model around x."""
        x_scale = self._problem.variable_scales.for_sampling(x)
        if self._is_logarithmic is not None:
            x_scale = np.where(self._is_logarithmic, x, x_scale)
        return Coordinates(x=x, x_scale=x_scale, is_logarithmic=self._is_logarithmic)

    def min_step(self, x: Array) -> Array:
        """The user's difference step for each variable, unscaled, or else a few rounding errors of x."""
        return self._derivatives.differences.user_step_or(x, np.zeros_like(x))

    def feasible_points(self, coordinates: Coordinates, S: Array) -> Array:
        """The points at the steps in the rows of S, projected onto the bounds and linear constraints.

        A step to a bound gives that bound exactly, without a rounding error.
        """
        if S.size > MAX_PROJECTED_ENTRIES and len(S) > 1:
            self.functions.check_time()
            return np.concatenate([self.feasible_points(coordinates, half) for half in np.array_split(S, 2)])
        lower = self.functions.lower
        upper = self.functions.upper
        points = coordinates.to_points(S)
        points = np.where(coordinates.to_steps(upper) <= S, upper, points)
        points = np.where(coordinates.to_steps(lower) >= S, lower, points)
        return self._problem.polyhedron.project(points, coordinates.x_scale)

    def is_sample_point(self, x: Array) -> bool:
        return bool(self.sample_set.is_at(x).any())

    # Evaluations.

    def outputs_at(self, points: Array) -> Array:
        """F at these points, with a row of NaN for each failed evaluation. The sample set is unchanged."""
        return self.mask_failures(points, self.functions.values(points, self.functions.all_adapters))

    def sample_at(self, points: Array) -> Evaluations:
        """As `outputs_at`, together with the points that were really used."""
        values = self.functions.values(points, self.functions.all_adapters)
        used = self.functions.used_points(points)
        return Evaluations(used, self.mask_failures(used, values))

    def mask_failures(self, points: Array, values: Array) -> Array:
        """F at newly evaluated points, with a row of NaN for each that is not finite or a sentinel value."""
        failed = ~np.isfinite(values).all(axis=1)
        self.n_sampled += len(points)
        if self.has_model and (np.abs(values) >= MIN_SENTINEL).any():
            S = self.model.coordinates.to_steps(points)
            errors, plausible_errors = prediction_errors(self.model, S, self.model.transform(values))
            has_sentinel = is_sentinel(errors, plausible_errors) & ~failed
            self.functions.discard(points[has_sentinel])
            failed |= has_sentinel
        return np.where(np.reshape(failed, (-1, 1)), np.nan, values)

    def evaluate_steps(self, model: SurrogateModel, S: Array) -> Point:
        """Evaluate at the steps in the rows of S, and add the successful points to the sample set.

        Return the first point, which is the trial point. Its f is NaN if its evaluation failed.
        """
        coordinates = model.coordinates
        points = self.feasible_points(coordinates, S)
        remaining = self.functions.remaining_evaluations
        if remaining is not None and 0 < remaining < len(points):
            # The whole batch exceeds `maxfev`, so asking for it will end the solve. First use what is left
            # of the budget, as the trial point may be the best point to return.
            self.sample_set.add_distinct(*self.sample_at(points[:remaining]), coordinates.x_scale)
        points, values = self.sample_at(points)

        failed = np.isnan(values[:, 0])
        # Many simulators fail at isolated points, and many outside their constraints. So we retry a little
        # nearer and further inside, unless the hidden constraint already explains the failures.
        if failed.any() and not _head_for_hidden_constraint(model, S[failed]):
            retries = self.feasible_points(coordinates, _retry_steps(model, S[failed]))
            points[failed], values[failed] = self.sample_at(retries)
            failed = np.isnan(values[:, 0])
        if failed.any():
            self.add_failed_points(points[failed])
        self.sample_set.add(points[~failed], values[~failed])
        self._evaluated_since_fit = True

        if not failed.all():
            clipped_points = self._remove_clipped_points()
            if (clipped_points == points[0]).all(axis=1).any():
                values[0] = np.nan
        return self._problem.make_point(points[0], values[0].copy())

    def accept(self, point: Point) -> Point | None:
        """The point with its supplied derivatives, ready to be the iterate. None if they are not finite."""
        return self._derivatives.accept(point)

    def add_failed_points(self, points: Array) -> None:
        """Record points beyond a hidden constraint. Only the latest MAX_WINDOW are kept."""
        self.failed_points = np.concatenate((self.failed_points, points))[-MAX_WINDOW:]

    def record_wrong_values(self, wrong: Evaluations) -> None:
        """Record that these plausible values have proved to be failed evaluations."""
        self.functions.record_wrong_values(*wrong)
        self._n_wrong_values += len(wrong.x)

    @property
    def has_frequent_outliers(self) -> bool:
        """Whether such values are frequent enough to spoil finite differences, which cannot detect them."""
        return self._n_wrong_values > FREQUENT_OUTLIER_FRACTION * self.n_sampled

    def _remove_clipped_points(self) -> Array:
        """If a nonlinear constraint is clipped at the newest sample point, remove all points with that value.

        They become failed points, and the value becomes a sentinel value. Return the removed points.
        """
        problem = self._problem
        sample_set = self.sample_set
        c = problem.constraint_map.values_at_points(sample_set.x, sample_set.values)[:, 1:]
        # Rounded output repeats its values too. So the violation must exceed the noise, and that at x0.
        at_start = problem.start.c
        is_equality = np.ones(at_start.size, dtype=bool)
        is_equality[problem.domain.n_equalities : problem.domain.n_distinct] = False
        min_violation = np.maximum(np.where(is_equality, np.abs(at_start), at_start), 2 * problem.noise.c)
        clipping = problem.failure_detector.find_clipped_constraint(sample_set.x, c, min_violation)
        no_points = sample_set.x[:0]
        if clipping is None:
            return no_points
        constraint, is_clipped = clipping
        output = problem.constraint_map.output_index[1 + constraint]
        if output >= self.functions.n_outputs:  # a linear constraint
            return no_points
        self.functions.add_sentinel(output, sample_set.values[-1, output])
        clipped_points = sample_set.x[is_clipped]
        self.add_failed_points(clipped_points)
        self._keep_sample_points(~is_clipped)
        return clipped_points

    def _keep_sample_points(self, which: Mask | Indices) -> None:
        """Remove the other sample points, and empty the window, whose indices are then out of date."""
        self.sample_set.keep(which)
        self.window = np.empty(0, dtype=np.intp)

    # Models.

    def fit(self, point: Point | Iterate, radius: float | None = None) -> SurrogateModel:
        """Fit a model around `point`, and make it the latest. This evaluates nothing.

        `radius` is the trust radius, by default the one that was last given. The model's `iterate.x` and
        `coordinates.x` are the array `point.x` itself, and not copies.
        """
        if radius is not None:
            self._radius = radius
        sample_set = self.sample_set
        coordinates = self.coordinates_at(point.x)
        basis = self._problem.polyhedron.null_space_basis(coordinates.x_scale)
        window_size = self._window_size(point.x.size)
        self._prune_sample_set(coordinates, window_size)

        if not self.has_model or self._has_new_points_at_same_iterate(point):
            self._select_transforms(point, coordinates, basis, window_size)
        self._evaluated_since_fit = False
        usable = ~sample_set.is_outlier
        transform = self._transform_selector.transform_at(point.outputs, sample_set.values[usable])
        values = transform(sample_set.values)

        if self.has_model:
            usable &= ~self._gross_misses(values) | sample_set.is_at(point.x)
        window, S = sample_set.select_window(coordinates, usable, window_size, self._radius)
        measured = self._problem.noise_estimate.deviation

        def regress(kept: Mask | slice) -> Regression:
            index = window[kept]
            counts = sample_set.counts[index]
            return Regression(S[kept], values[index], counts, measured, self._length_scales, basis)

        regression, is_outlier = regress_without_outliers(
            sample_set, window, values, regress, strict=self._n_wrong_values > 0
        )
        self._new_outliers = window[is_outlier]
        self.window = window[~is_outlier]
        self._derivatives.count_gradient()
        self.model = assemble_model(
            self._problem,
            self._derivatives,
            point=point,
            coordinates=coordinates,
            regression=regression,
            transform=transform,
            failed_points=self.failed_points,
            margin_quantile=self._margin_quantile,
        )
        self.has_model = True
        return self.model

    def model_after_step(
        self, model: SurrogateModel, point: Point | None, radius: float | None = None
    ) -> SurrogateModel:
        """The next model after a step from the iterate of `model`. New outliers may get replicates.

        It is around the accepted `point`. If that is None or proves to be an outlier, it is around the old
        iterate.
        """
        if point is not None:
            moved, is_outlier = self._fit_and_check_outliers(point, radius)
            if not is_outlier:
                return moved
        refitted, _ = self._fit_and_check_outliers(model.iterate, radius)
        return refitted

    @property
    def _length_scales(self) -> tuple[float, ...]:
        return NOISE_DOMINATED_LENGTH_SCALES if self.noise_dominates else KERNEL_LENGTH_SCALES

    def _window_size(self, n: int) -> int:
        usual_size = max(WINDOW_POINTS_PER_DIMENSION * (n + 1), MIN_WINDOW)
        max_size = max(MAX_WINDOW, MAX_WINDOW_POINTS_PER_VARIABLE * n)
        return min(usual_size + self._extra_window_points, max_size)

    def _prune_sample_set(self, coordinates: Coordinates, window_size: int) -> None:
        """If the sample set has grown too large, remove the outliers and the farthest points."""
        sample_set = self.sample_set
        largest_window = max(MAX_WINDOW, window_size)
        if len(sample_set.x) > (STORED_WINDOWS + 1) * largest_window:
            count = STORED_WINDOWS * largest_window
            kept, _ = sample_set.select_window(coordinates, ~sample_set.is_outlier, count, radius=1.0)
            self._keep_sample_points(kept)

    def _has_new_points_at_same_iterate(self, point: Point | Iterate) -> bool:
        """Whether points were evaluated without a move: a rejected step, or points to improve the model."""
        # Equality would not do here, as an accepted step of length zero is a move too.
        return self._evaluated_since_fit and point.x is self.model.coordinates.x

    def _select_transforms(
        self, point: Point | Iterate, coordinates: Coordinates, basis: Array | None, window_size: int
    ) -> None:
        """Decide again which outputs are fitted in their logarithm, from the window around `point`."""
        sample_set = self.sample_set
        usable = ~sample_set.is_outlier
        window, S = sample_set.select_window(coordinates, usable, window_size, self._radius)
        deviation = self._problem.noise_estimate.deviation

        def regress(columns: Array, output_index: Indices) -> Regression:
            measured = NoiseDeviation(sigma=deviation.sigma[output_index], dof=deviation.dof[output_index])
            return Regression(S, columns, sample_set.counts[window], measured, self._length_scales, basis)

        self._transform_selector.select(
            point.outputs, sample_set.values[usable], sample_set.values[window], regress
        )

    def _gross_misses(self, values: Array) -> Mask:
        """The sample points outside the latest window whose transformed `values` its model misses grossly."""
        S = self.model.coordinates.to_steps(self.sample_set.x)
        is_gross = is_gross_miss(self.model, S, values)
        is_gross[self.window[self.window < is_gross.size]] = False
        return is_gross

    def _fit_and_check_outliers(
        self, point: Point | Iterate, radius: float | None
    ) -> tuple[SurrogateModel, bool]:
        """Fit around `point`, replicate the new outliers near it, and fit again if there were any.

        Also return whether `point` itself is an outlier that no replicate has confirmed.
        """
        model = self.fit(point, radius)
        at_point = self.sample_set.is_at(point.x).nonzero()[0]
        replicated = self._replicate_new_outliers(model)
        is_outlier = bool(self.sample_set.is_outlier[at_point].any())
        if replicated:
            model = self.fit(point)
        return model, is_outlier

    def _replicate_new_outliers(self, model: SurrogateModel) -> bool:
        """Replicate each new outlier near the iterate, and return whether there was any.

        It is near if its ‖s‖∞ is not much above that of the other points of the regression.
        """
        if not self._new_outliers.size:
            return False
        S = model.coordinates.to_steps(self.sample_set.x[self._new_outliers])
        median_distance = np.median(np.abs(model.regression.S).max(axis=1))
        is_near = np.abs(S).max(axis=1) <= median_distance + OUTLIER_REPLICATE_RADII * self._radius
        for index, s in zip(self._new_outliers[is_near], S[is_near]):
            self._test_outlier(model, index, s)
        return bool(is_near.any())

    def _test_outlier(self, model: SurrogateModel, index: int, s: Array) -> None:
        """Replicate the sample point at the step s, in the output whose error is the most fitted σ.

        If its value is right, it is a real feature of the function, and is used again. Otherwise the
        replicate joins the sample set.
        """
        sample_set = self.sample_set
        values = model.transform(sample_set.values[index])
        predicted = model.regression.predict(s)
        output = int((np.abs(values - predicted) / (model.regression.sigma + TINY)).argmax())
        replicates = []

        def replicate(_: int) -> float:
            requested = self.feasible_points(model.coordinates, s + self._problem.replicate_offsets(1))
            point, outputs = self.sample_at(requested)
            replicates.append((point, outputs))
            predicted_change = model.regression.predict(model.coordinates.to_steps(point))[0] - predicted
            return (model.transform(outputs)[0] - predicted_change)[output]

        if not is_wrong_value(values[output], predicted[output], replicate, may_be_noise=False):
            sample_set.confirm(np.array([index]))
            return
        point, outputs = replicates[-1]
        if np.isfinite(outputs).all():
            sample_set.add(point, outputs)
            self.record_wrong_values(Evaluations(sample_set.x[[index]], sample_set.values[[index]]))


def _head_for_hidden_constraint(model: SurrogateModel, S: Array) -> bool:
    """Whether the model has a hidden constraint, and every row of S is a step toward its boundary."""
    if model.hidden_constraint is None:
        return False
    return bool((S @ model.hidden_constraint.normal > 0).all())


def _retry_steps(model: SurrogateModel, S: Array) -> Array:
    """The steps to try in place of the failed ones in the rows of S."""
    lengths = np.abs(S).max(axis=1, keepdims=True)
    return RETRY_STEP_FRACTION * S + RETRY_INWARD_FRACTION * lengths * _inward_direction(model)


def _inward_direction(model: SurrogateModel) -> Array:
    """p = −Σᵢ ∇cᵢ/‖∇cᵢ‖₂ over the nearly active or violated nonlinear inequalities, scaled to ‖p‖∞ = 1.

    It is zero if there are none.
    """
    inequalities = slice(1 + model.domain.n_equalities, 1 + model.domain.n_distinct)
    J = model.jacobian[inequalities]
    c = model.value[inequalities]
    norms = np.linalg.norm(J, axis=1)
    is_nonlinear = model.sign[inequalities] != 0
    is_near = (c > -RETRY_INWARD_FRACTION * norms) & (norms > 0) & is_nonlinear
    direction = -(J[is_near] / norms[is_near, None]).sum(axis=0)
    return direction / max(np.abs(direction).max(), TINY)
