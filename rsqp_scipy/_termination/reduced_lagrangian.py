"""The Lagrangian near a candidate solution x, restricted to the null space of the active constraints.

Z is the basis of the null space of the strongly active constraints, with shape (n, k), and L = f + λᵀc is the
Lagrangian with fixed multipliers (see `active_set`). For a *reduced step* u, with k entries, this module
samples the *reduced Lagrangian*

    ℓ(u) = L(x + Z·u) − L(x).

The curvature of ℓ is that of the second-order optimality conditions. To compare a point y with x it uses the
*adjusted change*

    δ(y) = f(y) − f(x) + Σ λᵢ·(c̃ᵢ(y) − c̃ᵢ(x)),

where c̃ᵢ = cᵢ for a strongly active constraint and c̃ᵢ = max(cᵢ, 0) for any other. To first order, δ is the
change of f that remains after feasibility is restored at both points. ε_L is the noise level of L.

A noise level is twice the standard deviation of the noise. The *unrelaxable constraints* are the bounds and
the linear constraints, which no sample point may violate.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array
from .._noise.line_estimate import NODES
from .._noise.replicates import consistent_replicates, retry_factors
from .._oracle.derivatives import DerivativeOracle
from .._oracle.differences import SQRT_EPS
from .._oracle.noisy_problem import NoisyProblem
from .._problem.inequalities import Inequalities
from .._problem.points import Iterate, Point
from .active_set import ActiveSet

# This is added to ε_L, so that it is positive and can be divided by.
MIN_LAGRANGIAN_NOISE = 1e-200
# A step is at least this fraction of |x|. The rounding of x then changes it by about one part in 10⁴ or less.
MIN_RELATIVE_SAMPLE_STEP = 1e4 * EPS

# The remaining constants were chosen by trial on the benchmarks.

# Noise can explain a difference of up to this many times ε_L between sampled values and a model of them.
LAGRANGIAN_NOISE_MARGIN = 4
# After a failed evaluation, a step is shortened to no less than this fraction. Noise would hide its effect.
MIN_RETRY_FRACTION = 0.1
# The scaled length of the line on which the candidate is replicated.
CANDIDATE_REPLICATE_SPAN = 10 * MIN_RELATIVE_SAMPLE_STEP
# Two values of a variable count as equal within this many variable scales. The errors of finite differences
# keep a symmetry of the problem from being preserved exactly.
SYMMETRY_TOLERANCE = 1e-4


class GradientSample(NamedTuple):
    """What the supplied derivatives show at the end of a reduced step t·u."""

    fraction: float  # t, which is below 1 if the evaluation failed at the full step
    gradient_change: Array  # ∇ℓ(t·u) − ∇ℓ(0)
    trapezoid_error: float  # ℓ(t·u) − t·uᵀ(∇ℓ(0) + ∇ℓ(t·u))/2, which is zero if ℓ is quadratic


class ReducedLagrangian:
    """Samples ℓ, and remembers the sample point with the lowest δ.

    An argument `steps` has one reduced step in each row, and an argument `axes` has one in each column.
    """

    def __init__(
        self, problem: NoisyProblem, derivatives: DerivativeOracle, iterate: Iterate, active_set: ActiveSet
    ) -> None:
        self._problem = problem
        self._derivatives = derivatives
        self._iterate = iterate
        self._active_set = active_set
        self._weights = np.concatenate(([1.0], active_set.multipliers))  # of (f, c) in L
        self._full_gradient = self._weights @ iterate.jacobian  # ∇L(x)
        # The scale of a large variable shrinks as it passes through zero, and over that small scale noise can
        # hide its derivative. So with noise the wider scale applies.
        x_scale = iterate.wide_x_scale if iterate.noisy else iterate.x_scale
        self._scaled_null_space = active_set.null_space / x_scale[:, None]
        self._scaled_abs_x = np.abs(iterate.x) / x_scale

        self.gradient = self._full_gradient @ active_set.null_space  # ∇ℓ(0), from the candidate's derivatives
        self.noise = _lagrangian_noise(iterate, self._weights)  # ε_L
        self.lowest_point: Point | None = None  # the sample point with the lowest δ, if that is negative
        self.lowest_change = 0.0  # its δ

    # The geometry of steps.

    @property
    def unrelaxable(self) -> Inequalities:
        """The bounds and linear constraints on u, which no sample point may violate."""
        return self._active_set.unrelaxable

    def scaled_steps(self, axes: Array) -> Array:
        """The scaled step Z·u/x_scale for each column u. The *length* of u is the 2-norm of that step."""
        return self._scaled_null_space @ axes

    def min_length(self, directions: Array) -> Array:
        """The shortest length that the rounding of x allows, along each column of unit scaled steps."""
        return MIN_RELATIVE_SAMPLE_STEP * (self._scaled_abs_x @ np.abs(directions))

    def points(self, steps: Array, shift: Array | float = 0.0) -> Array:
        """The points x + Z·u + shift, projected onto the unrelaxable constraints, one in each row."""
        x = self._iterate.x
        domain = self._problem.domain
        points = x + steps @ self._active_set.null_space.T + shift
        if domain.linear.size:
            return self._problem.project_samples(x, points)
        return np.minimum(np.maximum(points, domain.lower), domain.upper)

    def random_convex_weights(self, count: int) -> Array:
        """Positive random weights that sum to 1 and differ by a factor of 2 at most."""
        weights = self._problem.rng.uniform(0.5, 1, count)
        return weights / weights.sum()

    def symmetry_breaking_step(self, axes: Array) -> Array:
        """The coordinates, in these axes, of a random step in directions that the solve has not explored.

        A gradient method preserves the symmetries of its start, so it can converge to a saddle point. A
        variable whose derivative is zero stays at its start, and interchangeable variables that start equal
        stay equal. This step moves the former, and separates the latter without changing their mean. It is
        fitted to the axes by least squares, and is zero if there are no such variables.
        """
        x = self._iterate.x
        x0 = self._problem.start.x
        tolerance = SYMMETRY_TOLERANCE * self._iterate.x_scale

        # Number the groups of variables that were equal at the start and are still equal.
        order = np.lexsort((x, x0))
        starts_group = (np.diff(x0[order]) != 0) | (np.diff(x[order]) > tolerance[order[1:]])
        group = np.empty(x.size, dtype=np.intp)
        group[order] = np.concatenate(([0], np.cumsum(starts_group)))

        draw = self._problem.rng.uniform(0.5, 1, x.size)
        group_mean = (np.bincount(group, draw) / np.bincount(group))[group]
        is_at_start = np.abs(x - x0) <= tolerance
        can_move = self._active_set.null_space.any(axis=1)
        scaled_step = np.where(is_at_start, draw, draw - group_mean) * can_move
        if not scaled_step.any():
            return np.zeros(axes.shape[1])
        return np.linalg.lstsq(self.scaled_steps(axes), scaled_step, rcond=None)[0]

    # Values.

    def values(self, steps: Array) -> Array:
        """Evaluate ℓ at each step. The value is NaN where the evaluation fails."""
        problem = self._problem
        iterate = self._iterate
        active_set = self._active_set
        points = self.points(steps)
        outputs = problem.outputs_at(points, iterate)
        function_values = problem.constraint_map.values_at_points(points, outputs)
        function_values[~np.isfinite(outputs).all(axis=1)] = np.nan
        f = function_values[:, 0]
        c = function_values[:, 1:]

        # A constraint that is not strongly active has little or no weight in δ. So a point cannot be the
        # lowest if it violates such a constraint and also lies outside the linearized inequalities.
        changes = self._adjusted_changes(f, c)
        is_violated = (c > np.maximum(iterate.c, 0) + 2 * iterate.noise.c) & ~active_set.strongly_active
        changes[is_violated.any(axis=1) & ~active_set.inequalities.contains(steps)] = np.nan
        lowest = np.nan_to_num(changes, nan=np.inf).argmin()
        if changes[lowest] < self.lowest_change:
            self.lowest_change = float(changes[lowest])
            self.lowest_point = problem.make_point(points[lowest], outputs[lowest])

        return f - iterate.f + (c - iterate.c) @ active_set.multipliers

    def values_with_retries(self, steps: Array) -> tuple[Array, Array]:
        """For each step u, a fraction t and ℓ(t·u). t is 1 unless the evaluation fails at the full step.

        The value is NaN if the evaluations at the shorter steps fail too.
        """
        fractions = np.ones(len(steps))
        values = self.values(steps)
        for fraction in retry_factors(MIN_RETRY_FRACTION, may_reverse=False):
            failed = np.isnan(values)
            if failed.any():
                fractions[failed] = fraction
                values[failed] = self.values(fraction * steps[failed])
        return fractions, values

    def adjusted_change(self, point: Point) -> float:
        """δ at a point that has been evaluated."""
        return float(self._adjusted_changes(point.f, point.c))

    def _adjusted_changes(self, f: Array | float, c: Array) -> Array:
        """δ for one point, or for several with one row of c each."""
        iterate = self._iterate
        strongly_active = self._active_set.strongly_active
        c_at_point = np.where(strongly_active, c, np.maximum(c, 0))
        c_at_candidate = np.where(strongly_active, iterate.c, np.maximum(iterate.c, 0))
        return f - iterate.f + (c_at_point - c_at_candidate) @ self._active_set.multipliers

    # Noise.

    @property
    def noise_margin(self) -> float:
        """4·ε_L, the largest difference between sampled values and their model that noise can explain."""
        return LAGRANGIAN_NOISE_MARGIN * self.noise

    def raise_noise(self, level: float) -> bool:
        """Raise ε_L to at least `level`. Return whether that more than doubles it."""
        was_underestimated = level > 2 * self.noise
        self.noise = max(self.noise, level)
        return was_underestimated

    def replicate_candidate(self) -> tuple[float, Point]:
        """Measure the noise level of L next to x. Return it, and the replicate with the median value of L.

        Terms that cancel inside a function leave a larger rounding error than its value suggests. The five
        replicates lie on a random line so short that L is a parabola on it. The level is twice the standard
        deviation of the residuals from the least-squares parabola, or zero if all evaluations fail.
        """
        nodes = NODES[::2]
        line = self._problem.random_line(self._iterate.x)
        replicates = [
            self._problem.evaluate(x, self._iterate) for x in line.points(CANDIDATE_REPLICATE_SPAN, nodes)
        ]
        values = np.array([point.f + point.c @ self._active_set.multipliers for point in replicates])
        n_finite = np.isfinite(values).sum()
        if n_finite == 0:
            return 0.0, replicates[-1]

        median = int(np.argsort(values)[(n_finite - 1) // 2])
        deviations = values - values[median]
        deviations[~consistent_replicates(deviations[:, None], 0.0)] = 0
        residuals = deviations - np.polyval(np.polyfit(nodes, deviations, 2), nodes)
        return 2 * float(np.std(residuals, ddof=3)), replicates[median]

    # Derivatives.

    @property
    def has_supplied_derivatives(self) -> bool:
        """Whether the derivatives of all functions come from the user."""
        return not self._derivatives.differenced_adapters

    def supplied_derivative_error(self, axes: Array) -> Array:
        """The error of ∇ℓ(0)ᵀu for each axis u, if the derivatives are supplied.

        It is ‖e ∘ Z·u‖₂, where e bounds the errors of the entries of ∇L and ∘ multiplies entry by entry.
        """
        jacobian_error = self._iterate.jacobian_error
        if jacobian_error is None:
            return np.zeros(axes.shape[1])
        gradient_error = np.abs(self._weights) @ jacobian_error
        return np.linalg.norm(gradient_error[:, None] * (self._active_set.null_space @ axes), axis=0)

    def differenced_derivative_error(self, axes: Array) -> Array:
        """A bound on the error of ∇ℓ(0)ᵀu for each axis u, if the derivatives are finite differences.

        It is Σⱼ (eⱼ + hⱼ·Hⱼⱼ)·|Z·u|ⱼ, with e as above. hⱼ·Hⱼⱼ estimates the truncation error of a forward
        difference with step hⱼ. The bound is inf where this formula is not reliable: with noise, without e,
        for differences along conjugate directions, and if the gradient of f is exactly zero.
        """
        iterate = self._iterate
        derivatives = self._derivatives
        if (
            iterate.noisy
            or iterate.jacobian_error is None
            or derivatives.uses_conjugate
            or not iterate.g.any()
        ):
            return np.full(axes.shape[1], np.inf)
        difference_steps = derivatives.differences.user_step_or(iterate.x, SQRT_EPS * iterate.x_scale)
        truncation_error = difference_steps * self._hessian_diagonal
        gradient_error = np.abs(self._weights) @ iterate.jacobian_error + truncation_error
        return gradient_error @ np.abs(self._active_set.null_space @ axes)

    @cached_property
    def _hessian_diagonal(self) -> Array:
        """The diagonal of the local model's Hessian approximation H = M⁻ᵀ·M⁻¹, where M = [Z Y]."""
        inverse_factor = np.column_stack((self._active_set.null_space, self._active_set.range_space))
        factor = np.linalg.pinv(inverse_factor, 0.0)
        return (factor * factor).sum(axis=0)

    def sample_gradient(self, step: Array) -> GradientSample | None:
        """Evaluate the functions and their supplied derivatives at a step, or at a fraction of it.

        Return None if the evaluation fails at every fraction.
        """
        for fraction in (1.0, *retry_factors(MIN_RETRY_FRACTION, may_reverse=False)):
            (x,) = self.points(fraction * step[None])
            point = self._problem.evaluate(x, self._iterate)
            if np.isnan(point.f):
                continue
            accepted = self._derivatives.accept(point, self._iterate)
            if accepted is not None:
                return self._gradient_sample_at(accepted, fraction)
        return None

    def _gradient_sample_at(self, point: Point, fraction: float) -> GradientSample:
        iterate = self._iterate
        change = self.adjusted_change(point)
        if change < self.lowest_change:
            self.lowest_change = change
            self.lowest_point = point
        full_gradient = self._weights @ self._derivatives.differentiate(point, None).jacobian
        value = point.f - iterate.f + (point.c - iterate.c) @ self._active_set.multipliers
        trapezoid_rule = (full_gradient + self._full_gradient) @ (point.x - iterate.x) / 2
        return GradientSample(
            fraction=fraction,
            gradient_change=(full_gradient - self._full_gradient) @ self._active_set.null_space,
            trapezoid_error=float(value - trapezoid_rule),
        )


def _lagrangian_noise(iterate: Iterate, weights: Array) -> float:
    """ε_L: the 2-norm of the noise levels of (f, c), each multiplied by its weight in L.

    The level of a function φ includes a rounding error of 2·EPS·(|∇φ|ᵀ|x| + |φ|).
    """
    magnitudes = np.abs(iterate.jacobian) @ np.abs(iterate.x) + np.abs(np.append(iterate.f, iterate.c))
    levels = np.append(iterate.noise.f, iterate.noise.c) + 2 * EPS * magnitudes
    return float(np.linalg.norm(weights * levels)) + MIN_LAGRANGIAN_NOISE
