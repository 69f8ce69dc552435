"""Finite differences with steps that suit the noise, and bounds on their errors.

F stacks the m outputs of the user's functions, and ε bounds the error of each value. It is the noise level,
twice the standard deviation of the noise, plus the rounding error. With the step h, a central difference errs
by at most ε/h + T·h²/6, where T bounds the third derivative. This is smallest at

    h = (3ε/T)^(1/3).

One evaluation gives all outputs, so each variable has one step for all of them. For that step, ε and T are
the sums over the outputs with their weights in the Lagrangian. T is not measured but estimated, so the error
bounds are estimates too.

A *scheme* takes a `DifferenceRequest`, and returns the Jacobian of F and a bound on the error of each entry,
both with shape (m, n). If the request has axes of its own, column j is the derivative along axis j. The
module `stencils` places and evaluates the points. Their offsets from x are a and b, normally h and −h.

`eps` is the machine epsilon. The *wide* variable scales are at least `x_scale`, and stay larger for a
variable that has moved toward zero from a large start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask, all_true, max_or_zero
from .._linalg.ellipsoid import semi_axes
from .._linalg.qr import complete_qr
from .._problem.feasible_axes import FeasibleAxes, feasible_axes_at
from .._problem.polyhedron import Polyhedron
from .noisy_problem import NoisyProblem
from .stencils import DifferenceRequest, Parabolas, Stencils

DifferenceScheme = Callable[[DifferenceRequest], tuple[Array, Array]]

# The usual step of a forward difference without noise, in variable scales.
SQRT_EPS = EPS**0.5
# The usual step of a central difference without noise, in variable scales.
CBRT_EPS = EPS ** (1 / 3)
# No step is shorter than this times |x_j|, so that x_j + h differs from x_j in floating point.
MIN_REPRESENTABLE_STEP = 4 * EPS
# The first step under noise, in variable scales. It is (3ε/T)^(1/3) for ε/T = 1e-5.
INITIAL_NOISY_DIFFERENCE_STEP = 0.03
# Noise changes a central second difference by at most 4ε/h², which is this times ε/|a·(a − b)|.
SECOND_DIFFERENCE_NOISE_FACTOR = 8

# The values of the remaining constants were chosen by trial on the benchmarks.

# The shortest step, in variable scales.
MIN_DIFFERENCE_STEP = 1e-11
# The longest step, in wide variable scales. A limit is needed because h grows without bound as T vanishes.
MAX_DIFFERENCE_STEP = 0.5
# A central difference is repeated, at two more evaluations, if its step exceeds this times the optimal one.
STEP_TOO_LONG_FACTOR = 5
# It is also repeated if the optimal step exceeds this times its step.
STEP_TOO_SHORT_FACTOR = 8
# The largest number of such repetitions for one Jacobian.
MAX_DIFFERENCE_REPETITIONS = 4

# The shortest step across a linear constraint, in variable scales. A shorter one would be lost in rounding.
MIN_CROSSING_STEP = 1e-12
# Under noise, an axis is skipped if its feasible step is below this fraction of its difference step. The
# noise would hide any change along it.
MIN_FEASIBLE_STEP_FRACTION = 1e-3
# Second differences are forgotten when an entry of the axes, in scaled variables, changes by more than this.
MAX_AXIS_CHANGE = 0.05

# A step along a conjugate axis should increase the quadratic model by at least this many noise levels.
MIN_CONJUGATE_INCREASE = 100
# The longest step along a conjugate axis, in variable scales.
MAX_CONJUGATE_STEP = 0.01


@dataclass(frozen=True)
class DifferenceOptions:
    """The user's options for differences. The steps have one entry for each free variable."""

    scheme: str = "auto"  # the option `diff_scheme`
    absolute: Array | None = None  # the option `eps`
    relative: Array | None = None  # the option `finite_diff_rel_step`


class _CentralDifferences(NamedTuple):
    """A request, and the parabolas that central differences have given for it."""

    request: DifferenceRequest
    parabolas: Parabolas


class FiniteDifferences:
    """The forward, central and conjugate schemes, and the steps that they carry from one x to the next."""

    def __init__(self, problem: NoisyProblem, options: DifferenceOptions) -> None:
        functions = problem.functions
        self._problem = problem
        self._functions = functions
        self._options = options
        self._stencils = Stencils(functions)
        self._all_axes = np.arange(functions.x0.size)
        # The step h of each variable. It is None until there is noise or a central difference is taken.
        self._step: Array | None = None
        self._last_central: _CentralDifferences | None = None
        # The axes that `within_polyhedron` chose last.
        self._last_axes: Array | None = None

    def reset(self, noisy: bool) -> None:
        """Forget the steps and the second differences, which belong to other noise levels or scales."""
        self._last_central = None
        if noisy:
            min_step = self.user_step_or(self._functions.x0, np.zeros(self._all_axes.size))
            self._step = np.maximum(
                INITIAL_NOISY_DIFFERENCE_STEP * self._problem.variable_scales.initial, min_step
            )
        else:
            self._step = None

    def user_step_or(self, x: Array, default: Array) -> Array:
        """The step that the user has set, or else `default`, but long enough to change x."""
        if self._options.absolute is not None:
            step = self._options.absolute
        elif self._options.relative is not None:
            step = self._options.relative * np.maximum(np.abs(x), 1.0)
        else:
            step = default
        return np.maximum(step, MIN_REPRESENTABLE_STEP * np.abs(x))

    @property
    def significant_curvature(self) -> Array | None:
        """|∂²Fᵢ/∂x_j²| from the last central differences, if any, and zero where noise could explain it."""
        if self._last_central is None:
            return None
        parabolas = self._last_central.parabolas
        value_error = _value_error(self._last_central.request, parabolas.derivative)
        curvature = np.abs(parabolas.curvature)
        return np.where(curvature > _curvature_error(parabolas, value_error), curvature, 0.0)

    def forward(self, request: DifferenceRequest) -> tuple[Array, Array]:
        """Forward differences, from n evaluations.

        Without noise the step is √eps·x_scale, and the error bound is 2ε/|a|, without a truncation term.

        With noise the steps are long, so the leading truncation error κ·a/2 is subtracted, where κ is the
        second derivative from the last central differences. If there are none, they are taken instead. The
        error bound is 2ε/|a| + δ·|κ·a|/2 + T·a²/6, where δ is the scaled distance (in the ∞-norm) from the
        point at which κ was measured. So κ is assumed to change by its own magnitude over one variable scale.
        """
        x = request.x
        if not request.noisy:
            step = self.user_step_or(x, SQRT_EPS * request.x_scale)
            a, jacobian = self._stencils.difference_quotients(request, step)
            return jacobian, 2 * _value_error(request, jacobian)[:, None] / np.abs(a)

        if self._step is None or self._last_central is None:
            return self.central(request)
        central_x = self._last_central.request.x
        x_scale = np.minimum(request.x_scale, self._problem.variable_scales.at(central_x))
        distance = float((np.abs(x - central_x) / x_scale).max())
        # With the other options, the caller switches to central differences when the error bound is large.
        if distance > 1 and self._options.scheme == "2-point":
            return self.central(request)

        curvature = self._last_central.parabolas.curvature
        a, jacobian = self._stencils.difference_quotients(request, self._step)
        jacobian -= curvature * (a / 2)
        third_derivative = self._third_derivative(x, jacobian, curvature)
        truncation_error = distance * np.abs(curvature * a) / 2 + third_derivative * a**2 / 6
        return jacobian, 2 * _value_error(request, jacobian)[:, None] / np.abs(a) + truncation_error

    def central(self, request: DifferenceRequest) -> tuple[Array, Array]:
        """Central differences, from 2n evaluations, and two more whenever a step is far from optimal.

        The error bound is ε·noise_amplification + T·|a·b|/6, which for the offsets ±h is ε/h + T·h²/6. The
        optimal steps are kept for the next call.
        """
        if self._step is None:
            self._step = self.user_step_or(request.x, CBRT_EPS * request.x_scale)
        parabolas = self._stencils.parabolas(request, self._all_axes, self._step)
        for _ in range(MAX_DIFFERENCE_REPETITIONS):
            optimal_step = self._optimal_step(request, parabolas)
            too_long = parabolas.step > STEP_TOO_LONG_FACTOR * optimal_step
            too_short = optimal_step > STEP_TOO_SHORT_FACTOR * parabolas.step
            repeated = (too_long | too_short).nonzero()[0]
            if not repeated.size:
                break
            new_parabolas = self._stencils.parabolas(request, repeated, optimal_step[repeated])
            parabolas.replace_axes(repeated, new_parabolas)
        self._step = self._optimal_step(request, parabolas)
        self._last_central = _CentralDifferences(request=request, parabolas=parabolas)

        third_derivative = self._third_derivative(request.x, parabolas.derivative, parabolas.curvature)
        truncation_error = third_derivative * np.abs(parabolas.a * parabolas.b) / 6
        noise_error = _value_error(request, parabolas.derivative)[:, None] * parabolas.noise_amplification
        return parabolas.derivative.copy(), noise_error + truncation_error

    def _third_derivative(self, x: Array, derivative: Array, curvature: Array) -> Array:
        """The estimate T = |F″|/s + |F′|/s² for each output and variable, where s is the wide variable scale.

        It assumes that F′ and F″ change by their own magnitude over the distance s.
        """
        wide_x_scale = self._problem.variable_scales.wide_at(x)
        return (np.abs(curvature) + np.abs(derivative) / wide_x_scale) / wide_x_scale

    def _optimal_step(self, request: DifferenceRequest, parabolas: Parabolas) -> Array:
        """The step (3·wᵀε / wᵀT)^(1/3) for each variable, within limits, where w weights the outputs."""
        # Noise inflates the estimates of F′ and F″, and hence T, which would shorten the step. So subtract
        # the bound on the noise of F′, and half the bound on that of F″.
        noise_levels = request.noise_levels
        derivative_noise = noise_levels[:, None] * parabolas.noise_amplification
        curvature_noise = _curvature_error(parabolas, noise_levels, SECOND_DIFFERENCE_NOISE_FACTOR / 2)
        derivative = np.maximum(np.abs(parabolas.derivative) - derivative_noise, 0)
        curvature = np.maximum(np.abs(parabolas.curvature) - curvature_noise, 0)

        value_error = request.weights @ _value_error(request, parabolas.derivative)
        third_derivative = request.weights @ self._third_derivative(request.x, derivative, curvature)
        step = np.cbrt(3 * value_error / third_derivative)
        step = np.where(np.isnan(step), parabolas.step, step)

        scales = self._problem.variable_scales
        max_step = np.minimum(MAX_DIFFERENCE_STEP * scales.wide_at(request.x), scales.bound_width / 2)
        min_step = self.user_step_or(request.x, MIN_DIFFERENCE_STEP * request.x_scale)
        return np.maximum(np.minimum(step, max_step), min_step)

    def conjugate(
        self, request: DifferenceRequest, inverse_factor: Array, nearby_jacobian: Array
    ) -> tuple[Array, Array]:
        """Central differences along axes that are conjugate with respect to H, where H⁻¹ = M·Mᵀ.

        If H is ill-conditioned, its large eigenvalues require short steps along all variables, and the small
        derivative along a direction of low curvature is lost in the errors. Conjugate axes separate these
        directions, so that each can have a step of its own. See Powell, "Updating conjugate directions by the
        BFGS formula" (1987).

        Each step d aims at dᵀ·H·d/2 = Δ, for the target increase Δ = max(MIN_CONJUGATE_INCREASE·e, √(e·v)).
        Here e = wᵀε and v = wᵀ|F| are the error and the magnitude of the Lagrangian, and their geometric mean
        is far from both. `inverse_factor` is M. `nearby_jacobian` only serves to estimate rounding errors.
        """
        x_scale = request.x_scale
        value_error = _value_error(request, nearby_jacobian)
        weighted_error = request.weights @ value_error
        weighted_magnitude = request.weights @ np.abs(request.outputs)
        target_increase = max(
            MIN_CONJUGATE_INCREASE * weighted_error, (weighted_error * weighted_magnitude) ** 0.5
        )
        axes, is_near_bound = self._conjugate_steps(request, inverse_factor, target_increase)

        # Write column j as step_j·v_j, where step_j/x_scale_j is the ∞-norm of the scaled column. For a
        # variable near a bound v_j = e_j, so that its bounds apply to the position along the axis.
        scaled_length = np.abs(axes / x_scale[:, None]).max(axis=0)
        step = np.where(is_near_bound, axes.diagonal(), scaled_length * x_scale)
        axes /= step
        lower = np.where(is_near_bound, self._functions.lower, -np.inf)
        upper = np.where(is_near_bound, self._functions.upper, np.inf)
        along_axes = request._replace(axes=axes, position_bounds=(lower, upper))
        parabolas = self._stencils.parabolas(along_axes, self._all_axes, step)

        # Bounds on the entries cannot express that the error is small along some directions only. So report
        # the smallest error, ε/h for the longest scaled step h. This is not an upper bound.
        error = np.outer(value_error, 1 / (max_or_zero(step / x_scale) * x_scale))
        return np.linalg.solve(axes.T, parabolas.derivative.T).T, error

    def _conjugate_steps(
        self, request: DifferenceRequest, inverse_factor: Array, target_increase: Array | float
    ) -> tuple[Array, Mask]:
        """n difference steps, as the columns of a matrix, and the variables that are near a bound.

        On the ellipsoid dᵀ·H·d/2 = Δ, the largest |d_j| is √(2Δ·(H⁻¹)_jj). A variable is near a bound if a
        step that long, capped at the longest allowed, would cross it. Such a variable gets a short step along
        e_j, and the other steps leave it fixed. Those are the principal semi-axes of the ellipsoid in the
        remaining scaled variables, with their lengths clipped.
        """
        x = request.x
        x_scale = request.x_scale
        lower, upper = self._functions.lower, self._functions.upper
        inverse_diagonal = (inverse_factor * inverse_factor).sum(axis=1)
        max_step = np.minimum(MAX_CONJUGATE_STEP * x_scale, upper - lower)
        extent = np.minimum(np.sqrt(2 * target_increase * inverse_diagonal), max_step)
        is_near_bound = np.minimum(upper - x, x - lower) < extent
        is_interior = ~is_near_bound
        n_near_bound = np.count_nonzero(is_near_bound)

        steps = np.zeros_like(inverse_factor)
        if n_near_bound < x.size:
            factor = inverse_factor
            if n_near_bound:
                # The step M·u leaves those variables fixed if u is in the null space of their rows of M.
                Q, _ = complete_qr(inverse_factor[is_near_bound].T)
                factor = inverse_factor @ Q[:, n_near_bound:]
            scaled_factor = factor[is_interior] / x_scale[is_interior, None]
            axes = semi_axes(scaled_factor, target_increase)
            lengths = np.clip(axes.lengths, MIN_DIFFERENCE_STEP, MAX_CONJUGATE_STEP)
            steps[np.ix_(is_interior, is_interior)] = axes.directions * lengths * x_scale[is_interior, None]
        coordinate_steps = np.clip(extent, MIN_DIFFERENCE_STEP * x_scale, CBRT_EPS * x_scale)
        steps[is_near_bound, is_near_bound] = coordinate_steps[is_near_bound]
        return steps, is_near_bound

    def within_polyhedron(
        self, polyhedron: Polyhedron, request: DifferenceRequest, scheme: DifferenceScheme
    ) -> tuple[Array, Array]:
        """Apply `forward` or `central` at points that satisfy the linear constraints that x satisfies.

        The differences are taken along feasible axes, for which nearby linear constraints act as bounds. Only
        a step as short as SLSQP's may cross a constraint, and only without noise. So under noise the
        derivative normal to a linear equality is not measured.
        """
        if not polyhedron.b.size:
            return scheme(request)
        x = request.x
        x_scale = request.x_scale
        crossing_step = self._max_crossing_step(x, x_scale)
        if scheme == self.forward and not request.noisy:
            step = self.user_step_or(x, SQRT_EPS * x_scale)
            if not _crosses_too_far(polyhedron, x, step, crossing_step):
                return scheme(request)
        elif self._step is None:
            step = self.user_step_or(x, CBRT_EPS * x_scale)
        else:
            step = self._step

        feasible_axes = feasible_axes_at(polyhedron, x, x_scale, step)
        if feasible_axes is None:
            self._last_axes = None
            return scheme(request)
        if self._axes_have_changed(feasible_axes.axes, x_scale):
            self._last_central = None
        self._last_axes = feasible_axes.axes

        axis_derivatives, axis_error = scheme(_along_axes(request, feasible_axes, step, crossing_step))
        # Variable j gets the error of axis j only. Transforming the errors with the whole inverse would
        # spread the large error of a short axis over all variables. That error is also scaled down by the
        # feasible fraction of the difference step, since an SQP step cannot move far along such an axis.
        feasible_fraction = np.minimum(feasible_axes.max_step.max(axis=0) / step, 1.0)
        error = axis_error * feasible_fraction * np.maximum(np.abs(feasible_axes.inverse.diagonal()), 1.0)
        return axis_derivatives @ feasible_axes.inverse, error

    def _axes_have_changed(self, axes: Array, x_scale: Array) -> bool:
        """Whether second differences along the last axes no longer apply to these."""
        if self._last_axes is None:
            return True
        scaled_change = (axes - self._last_axes) * x_scale / x_scale[:, None]
        return bool(np.abs(scaled_change).max() > MAX_AXIS_CHANGE)

    def _max_crossing_step(self, x: Array, x_scale: Array) -> Array:
        """The longest step that may cross a linear constraint: SLSQP's √eps, clipped to suit the scales."""
        return self.user_step_or(x, np.clip(SQRT_EPS, MIN_CROSSING_STEP * x_scale, SQRT_EPS * x_scale))

    def evaluate_first_point(
        self, polyhedron: Polyhedron, x: Array, adapters: Sequence[int]
    ) -> tuple[Array, Array]:
        """The first point of noise-free forward differences at x, and F there, ahead of the other points."""
        x_scale = self._problem.variable_scales.at(x)
        step = self.user_step_or(x, SQRT_EPS * x_scale)
        crossing_step = self._max_crossing_step(x, x_scale)
        if _crosses_too_far(polyhedron, x, step, crossing_step):
            step = crossing_step
        return self._stencils.evaluate_first_point(x, step[0], adapters)


def _value_error(request: DifferenceRequest, jacobian: Array) -> Array:
    """ε for each output: its noise level, plus the rounding error eps·(|F| + |∇F|ᵀ·|x|)."""
    return request.noise_levels + EPS * (np.abs(request.outputs) + np.abs(jacobian) @ np.abs(request.x))


def _curvature_error(
    parabolas: Parabolas, value_error: Array, factor: float = SECOND_DIFFERENCE_NOISE_FACTOR
) -> Array:
    """factor·ε/|a·(a − b)| for each output and axis: the error of the second differences due to ε."""
    return factor * value_error[:, None] / np.abs(parabolas.a * (parabolas.a - parabolas.b))


def _along_axes(
    request: DifferenceRequest, feasible_axes: FeasibleAxes, step: Array, crossing_step: Array
) -> DifferenceRequest:
    """The request along the feasible axes, with the bounds on the offsets that the constraints impose."""
    max_step = feasible_axes.max_step
    if request.noisy:
        # A zero axis costs no evaluation and gives a zero derivative.
        is_skipped = max_step.max(axis=0) < MIN_FEASIBLE_STEP_FRACTION * step
        max_step = np.where(is_skipped, np.inf, max_step)
    else:
        is_skipped = np.zeros(step.size, dtype=bool)
        max_step = np.maximum(max_step, np.minimum(feasible_axes.max_step_in_bounds, crossing_step))
    max_forward, max_backward = max_step
    position_bounds = request.x - max_backward, request.x + max_forward
    return request._replace(axes=feasible_axes.axes * ~is_skipped, position_bounds=position_bounds)


def _crosses_too_far(polyhedron: Polyhedron, x: Array, step: Array, crossing_step: Array) -> bool:
    """Whether a step along some variable can violate A·x ≤ b by more than twice what `crossing_step` can.

    For constraint i the test is (A·x − b)ᵢ + max_j |Aᵢⱼ|·step_j > 2·max_j |Aᵢⱼ|·crossing_step_j.
    """
    abs_A = np.abs(polyhedron.A)
    max_violation = polyhedron.A @ x - polyhedron.b + (abs_A * step).max(axis=1)
    allowed_violation = 2 * (abs_A * crossing_step).max(axis=1)
    return not all_true(max_violation <= allowed_violation)
