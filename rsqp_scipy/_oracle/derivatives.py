"""The oracle of Algorithm 1: the derivatives of (f, c), and the bounds ε_g and ε_J on their errors.

The *outputs* F(x) are the stacked values that the objective and the nonlinear constraint functions return.
An *adapter* wraps one of these functions, and is referred to by its index, with 0 for the objective. The
derivatives of each adapter are either *supplied* by the user or *differenced*. The oracle assembles the
Jacobian of F from both kinds, and maps it to the paper's form c(x) ≤ 0.

An argument `weights` has one nonnegative entry for each constraint in c, the magnitude of its multiplier. The
difference steps minimize the error of the gradients as weighted in the Lagrangian. `weights` is None while
there are no multipliers.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._arrays import Array, all_true, max_or_zero
from .._evaluation.functions import NotFinite
from .._noise.failed_evaluations import output_magnitude
from .._noise.line_estimate import Line
from .._noise.replicates import FAILURE_RATIO
from .._problem.points import FunctionSummary, Iterate, Point
from .differences import DifferenceOptions, DifferenceScheme, FiniteDifferences
from .noisy_problem import NoisyProblem
from .stencils import BasePointFailure, DifferenceRequest

# These thresholds were chosen by trial on the benchmarks.

# How many times in succession an iterate whose evaluation has failed may be replaced by a nearby point.
MAX_BASE_POINT_REPLACEMENTS = 3
# If the noise could only be measured on a line longer than this, in variable scales, then an output is flat
# over shorter distances, and the scales are too small.
MAX_NOISE_SPAN_FOR_VALID_SCALES = 10
# An output whose magnitude is at most this counts as zero, which says nothing about its units.
NEGLIGIBLE_OUTPUT_MAGNITUDE = 1e-14
# A constraint output is zero but for rounding if it varies by less than this many of its noise levels over
# the variable scales, ...
ROUNDING_ONLY_NOISE_LEVELS = 100
# ... and by less than this fraction of the largest variation of a constraint output.
ROUNDING_ONLY_VARIATION_FRACTION = 1e-12


class DerivativeOracle:
    """Turns points into iterates, and keeps track of where each adapter's derivatives come from.

    With `trust_jac`, supplied derivatives stay in use even if they prove to be wrong or too noisy.
    """

    def __init__(self, problem: NoisyProblem, options: DifferenceOptions, trust_jac: bool) -> None:
        self._problem = problem
        self._functions = problem.functions
        self._noise_estimator = problem.noise_estimator
        self._constraint_map = problem.constraint_map
        self._failure_detector = problem.failure_detector
        self.evaluate = problem.evaluate
        self.domain = problem.domain
        self.trust_jac = trust_jac

        self.differences = FiniteDifferences(problem, options)
        self.uses_central = options.scheme == "3-point"
        self._may_choose_scheme = options.scheme in ("auto", "fit")
        # Returns the current M, where H⁻¹ = M·Mᵀ. It is None unless conjugate differences are in use.
        self._get_inverse_factor: Callable[[], Array] | None = None
        # The latest iterate, if any of its derivatives were differenced.
        self._last_differenced: Iterate | None = None
        self._n_gradients = 0
        # The adapters whose supplied derivatives disagree with their values.
        self.wrong_derivatives: list[int] = []

        # `_set_supplied_adapters` computes the remaining fields.
        self.supplied_adapters: tuple[int, ...] = ()
        self.differenced_adapters: tuple[int, ...] = ()
        self.is_supplied = np.zeros(self._functions.n_outputs, dtype=bool)  # one entry for each output
        adapters = self._functions.adapters
        self._set_supplied_adapters([i for i, adapter in enumerate(adapters) if adapter.jac is not None])

    @property
    def noisy_derivatives(self) -> bool:
        """Whether a supplied derivative that is in use is noisy."""
        estimate = self._noise_estimator.current
        return estimate.has_noisy_derivatives and bool(estimate.derivative_levels[self.is_supplied].any())

    @property
    def noisy_values(self) -> bool:
        """Whether a differenced output is noisy."""
        estimate = self._noise_estimator.current
        return estimate.has_noisy_values and bool(estimate.is_noisy[~self.is_supplied].any())

    @property
    def noisy(self) -> bool:
        """Whether any output is noisy, or a supplied derivative that is in use."""
        return self._noise_estimator.current.has_noisy_values or self.noisy_derivatives

    def with_supplied_derivatives(self, point: Point) -> Point:
        """The point with the supplied derivatives that are in use, which are evaluated if it lacks them.

        Raises NotFinite if a derivative with respect to a free variable is NaN or inf.
        """
        if not self.supplied_adapters or point.supplied_jacobian is not None:
            return point
        functions = self._functions
        jacobian = functions.derivatives(point.x, self.supplied_adapters)
        if not all_true(np.isfinite(jacobian)):
            failed_adapters = functions.adapters_of(~np.isfinite(jacobian[:, functions.free]))
            if failed_adapters:
                raise NotFinite(f"{functions.adapters[failed_adapters[0]].jac_name} is NaN or inf at x")
        return Point(x=point.x, f=point.f, c=point.c, outputs=point.outputs, supplied_jacobian=jacobian)

    def accept(self, point: Point, near: Iterate | None = None) -> Point | None:
        """A trial point with its supplied derivatives, or None if it cannot serve as an iterate.

        It cannot if such a derivative is not finite, or if its values prove to be a failed evaluation. The
        second test needs `near`, the iterate at which the step began.
        """
        try:
            point = self.with_supplied_derivatives(point)
        except NotFinite:
            return None
        if near is not None and self._failure_detector.is_failed_trial(near, point):
            return None
        return point

    def linearize(self, point: Point, weights: Array | None) -> Iterate:
        """The iterate at an accepted point.

        The differences may show that the evaluation at the point itself has failed. The iterate is then at a
        nearby point. Raises NotFinite if a derivative cannot be computed.
        """
        self._n_gradients += 1
        for _ in range(MAX_BASE_POINT_REPLACEMENTS):
            try:
                return self.differentiate(point, weights, check_base_point=True)
            except BasePointFailure as failure:
                nearby_x = failure.nearby_x
            self._functions.discard([point.x])
            replacement = self.evaluate(nearby_x)
            if not np.isnan(replacement.f):
                point = self.with_supplied_derivatives(replacement)
        return self.differentiate(point, weights)

    def count_gradient(self) -> None:
        """Count a gradient that was formed elsewhere, such as that of a surrogate model."""
        self._n_gradients += 1

    def iterate_at(self, x: Array, weights: Array | None) -> Iterate | None:
        """Evaluate and linearize at x. Return None if the values or the derivatives fail there."""
        point = self.evaluate(x)
        if np.isnan(point.f):
            return None
        try:
            return self.linearize(self.with_supplied_derivatives(point), weights)
        except NotFinite:
            return None

    def differentiate(
        self,
        point: Point | Iterate,
        weights: Array | None,
        scheme: DifferenceScheme | None = None,
        check_base_point: bool = False,
    ) -> Iterate:
        """The iterate with the point's supplied derivatives, and new differences for the other outputs.

        The error bound of a supplied derivative is its noise level, and that of a difference comes from the
        scheme. `scheme` overrides the scheme that is in use. With `check_base_point`, BasePointFailure is
        raised if the differences show that the evaluation at the point itself has failed.
        """
        x = point.x
        jacobian = self._supplied_output_jacobian(point)
        error = None
        if self.noisy_derivatives:
            error = np.broadcast_to(self._noise_estimator.current.derivative_levels, jacobian.shape)

        if self.differenced_adapters and x.size:
            request = self._difference_request(point, weights, check_base_point)
            differences, difference_error = self._take_differences(request, scheme)
            is_differenced = ~self.is_supplied[:, None]
            if self.supplied_adapters:
                jacobian = np.where(is_differenced, differences, jacobian)
            else:
                jacobian = differences
            error = difference_error if error is None else np.where(is_differenced, difference_error, error)

        iterate = self._make_iterate(point, self._without_rounding_gradients(jacobian, x), error)
        self._last_differenced = iterate if self.differenced_adapters else None
        return iterate

    def _supplied_output_jacobian(self, point: Point | Iterate) -> Array:
        """The point's supplied Jacobian of F with respect to the free variables, or zero if it has none."""
        supplied = point.supplied_jacobian
        if supplied is None:
            return np.zeros((point.outputs.size, point.x.size))
        if supplied.shape[1] == point.x.size:
            return supplied
        return supplied[:, self._functions.free]

    def _without_rounding_gradients(self, jacobian: Array, x: Array) -> Array:
        """The Jacobian of F, with a zero gradient for each constraint that is zero but for rounding.

        Such a gradient points in an arbitrary direction. A huge multiplier would let it cancel any part of g.
        """
        estimate = self._noise_estimator.current
        if not estimate.has_noisy_values:
            return jacobian
        variation = np.abs(jacobian) @ self._problem.variable_scales.at(x)
        is_rounding = variation < ROUNDING_ONLY_NOISE_LEVELS * estimate.value_levels
        is_rounding &= variation < ROUNDING_ONLY_VARIATION_FRACTION * max_or_zero(variation[1:])
        is_rounding[0] = False
        return np.where(is_rounding[:, None], 0.0, jacobian)

    def _make_iterate(self, point: Point | Iterate, jacobian: Array, error: Array | None) -> Iterate:
        """The iterate for this Jacobian of F and the bounds on its entries' errors (None if it is exact)."""
        supplied_gradient = None
        if point.supplied_jacobian is not None and 0 in self.supplied_adapters:
            supplied_gradient = point.supplied_jacobian[0]
        return Iterate(
            x=point.x,
            f=point.f,
            c=point.c,
            jacobian=self._constraint_map.jacobian(jacobian),
            jacobian_error=None if error is None else self._constraint_map.error_bounds(error),
            noise=self._problem.noise,
            noisy=self.noisy,
            x_scale=self._problem.variable_scales.at(point.x),
            wide_x_scale=self._problem.variable_scales.wide_at(point.x),
            supplied_gradient=supplied_gradient,
            outputs=point.outputs,
            output_jacobian=jacobian,
            output_jacobian_error=error,
            supplied_jacobian=point.supplied_jacobian,
        )

    def _difference_request(
        self, point: Point | Iterate, weights: Array | None, check_base_point: bool
    ) -> DifferenceRequest:
        """Describe the differences that are needed at the point.

        An output may plausibly change by FAILURE_RATIO times its magnitude over one variable scale. That
        magnitude is |F| at the point, plus |F| + |∇F|ᵀ·x_scale at the last iterate.
        """
        is_differenced = ~self.is_supplied
        magnitude = np.abs(point.outputs)
        if self._last_differenced is not None:
            magnitude = magnitude + output_magnitude(self._last_differenced)
        # Assume a magnitude of 1 for an output at zero. If that is too small, it only costs a check point.
        magnitude = np.where(magnitude > NEGLIGIBLE_OUTPUT_MAGNITUDE, magnitude, 1.0)
        return DifferenceRequest(
            x=point.x,
            outputs=point.outputs * is_differenced,
            adapters=self.differenced_adapters,
            noisy=self.noisy_values,
            noise_levels=self._noise_estimator.current.value_levels * is_differenced,
            weights=self._output_weights(weights) * is_differenced,
            x_scale=self._problem.variable_scales.at(point.x),
            max_plausible_change=FAILURE_RATIO * magnitude,
            check_base_point=check_base_point,
        )

    def _take_differences(
        self, request: DifferenceRequest, scheme: DifferenceScheme | None
    ) -> tuple[Array, Array]:
        """The Jacobian of F and its error bound, by `scheme`, or by the scheme in use if that is None."""
        differences = self.differences
        polyhedron = self._problem.polyhedron
        if scheme is None:
            # Conjugate differences need an earlier Jacobian, and their axes ignore linear constraints.
            last = self._last_differenced
            if self._get_inverse_factor is not None and last is not None and not polyhedron.b.size:
                return differences.conjugate(request, self._get_inverse_factor(), last.output_jacobian)
            scheme = differences.central if self.uses_central else differences.forward
        return differences.within_polyhedron(polyhedron, request, scheme)

    def _output_weights(self, weights: Array | None) -> Array:
        """The weight of each output in the Lagrangian, in which the objective has the weight 1.

        Without multipliers, each output is weighted by the reciprocal of its noise level, or of |F(x0)| if no
        differenced output is noisy. The weight is zero where that number is zero.
        """
        if weights is not None:
            return self._constraint_map.weights_on_outputs(np.concatenate(([1.0], weights)))
        if self.noisy_values:
            unit = self._noise_estimator.current.value_levels * self._noise_estimator.current.is_noisy
        else:
            unit = np.abs(self._problem.start.outputs)
        return 1 / np.where(unit > 0, unit, np.inf)

    def with_current_estimates(self, iterate: Iterate) -> Iterate:
        """The iterate with the current noise levels and variable scales. Its derivatives are unchanged."""
        return iterate._replace(
            noise=self._problem.noise,
            noisy=self.noisy,
            x_scale=self._problem.variable_scales.at(iterate.x),
            wide_x_scale=self._problem.variable_scales.wide_at(iterate.x),
        )

    def hessian_diagonal(self, weights: Array | None) -> Array | None:
        """|∂²f/∂x_j²| + Σᵢ weightsᵢ·|∂²cᵢ/∂x_j²| for each j, or None if no central differences are at hand.

        Only the second differences that exceed their noise count. Without `weights`, only the objective does.
        """
        curvature = self.differences.significant_curvature
        if curvature is None:
            return None
        if weights is None:
            weights = np.zeros(self._problem.noise.c.size)
        return self._output_weights(weights) @ curvature

    def summary(self, x: Array | None = None) -> FunctionSummary:
        """What the solve has learnt about the functions. Given the final x, also which one fails near it."""
        estimate = self._noise_estimator.current
        failing_adapter = None
        if x is not None:
            failing_adapter = self._failure_detector.failing_adapter_near(
                x, self._problem.variable_scales.at(x)
            )
        return FunctionSummary(
            noise=estimate.value_levels * estimate.is_noisy,
            derivative_noise=estimate.derivative_levels.max(axis=1, initial=0.0),
            has_jumps=bool((estimate.has_jumps & estimate.is_noisy).any()),
            noisy=self.noisy,
            n_gradients=self._n_gradients,
            wrong_derivatives=self.wrong_derivatives,
            trust_jac=self.trust_jac,
            understated_noise=self._noise_estimator.understated_noise,
            failing_adapter=failing_adapter,
        )

    # The rest of the class chooses how derivatives are obtained. To apply a new choice to an existing
    # iterate, call `differentiate` on it.

    @property
    def can_use_central(self) -> bool:
        """Whether forward differences are in use and the user's options allow central ones."""
        return self._may_choose_scheme and bool(self.differenced_adapters) and not self.uses_central

    @property
    def can_replace_noisy(self) -> bool:
        """Whether noisy supplied derivatives are in use and may be replaced by differences."""
        return self.noisy_derivatives and not self.trust_jac

    @property
    def uses_wrong_derivative(self) -> bool:
        """Whether `trust_jac` keeps a supplied derivative in use that disagrees with its values."""
        return bool(self.wrong_derivatives) and self.trust_jac

    @property
    def uses_conjugate(self) -> bool:
        return self._get_inverse_factor is not None

    def use_central(self, central: bool) -> None:
        """Choose central or forward differences, unless the user has fixed the scheme."""
        if self._may_choose_scheme:
            self.uses_central = central

    def use_conjugate(self, get_inverse_factor: Callable[[], Array] | None) -> None:
        """Take central differences along H-conjugate axes or, given None, along the variables again.

        `get_inverse_factor` returns the current M, where H⁻¹ = M·Mᵀ.
        """
        self._get_inverse_factor = get_inverse_factor

    def replace_noisy(self) -> None:
        """Replace the noisy supplied derivatives by differences, central ones if the options allow."""
        noisy_adapters = self._functions.adapters_of(self._noise_estimator.current.derivative_levels > 0)
        self._set_supplied_adapters([i for i in self.supplied_adapters if i not in noisy_adapters])
        self.use_central(True)

    def replace_wrong(self, wrong_adapters: Sequence[int]) -> bool:
        """Record that these adapters' derivatives are wrong. Return whether differences replace them."""
        self.wrong_derivatives = sorted({*self.wrong_derivatives, *wrong_adapters})
        if not wrong_adapters or self.trust_jac:
            return False
        self._set_supplied_adapters([i for i in self.supplied_adapters if i not in wrong_adapters])
        return True

    def measure_noise(
        self, iterate: Iterate, line: Line, require_confirmation: bool, include_derivatives: bool
    ) -> bool:
        """Estimate the noise levels on a line from the iterate. Return whether they changed significantly.

        Kinks and rapid oscillations look like noise on a line. With `require_confirmation`, the measured
        levels are dropped unless `NoiseEstimator.classify_levels` rules those out.

        With `include_derivatives`, the noise of the supplied derivatives is measured too.
        """
        noise_estimator = self._noise_estimator
        was_noisy = self.noisy
        had_noisy_values = self.noisy_values
        derivative_adapters = self.supplied_adapters if include_derivatives else ()
        mask_sentinels = partial(self._failure_detector.mask_sentinels, iterate)
        changed = noise_estimator.measure(line, iterate.outputs, derivative_adapters, mask_sentinels)
        # An active constraint is nearly zero, but has the rounding error of the terms that cancel in it.
        noise_estimator.raise_magnitude(output_magnitude(iterate))

        if require_confirmation and noise_estimator.current.has_noisy_values:
            noise_estimator.classify_levels()
        estimate = noise_estimator.current
        if not (estimate.has_noisy_values or estimate.has_noisy_derivatives):
            changed = was_noisy
        if changed and not had_noisy_values:
            self.reset_steps()

        if changed and noise_estimator.last_span > MAX_NOISE_SPAN_FOR_VALID_SCALES:
            line_lengths = np.abs(line.offset(noise_estimator.last_span))
            self._problem.rescale(self._problem.variable_scales.widened(iterate.x, line_lengths))
            self.reset_steps()
        return changed

    def reset_steps(self) -> None:
        """Return to the initial difference steps, as is needed when the noise or the scales have changed."""
        self.differences.reset(self.noisy_values)

    def _set_supplied_adapters(self, supplied: list[int]) -> None:
        """Take the derivatives of these adapters from the user, and difference all others."""
        self.supplied_adapters = tuple(supplied)
        self.differenced_adapters = tuple(i for i in self._functions.all_adapters if i not in supplied)
        self.is_supplied = self._functions.outputs_of(supplied)
        self.reset_steps()
