"""Measure the quadratic model of the reduced Lagrangian ℓ near a candidate solution.

`reduced_quadratic` defines the model, its axes and the target increase ρ. A quasi-Newton matrix is reliable
only on the span of its recent steps, so here it only suggests the axes. The curvature is measured in one of
three ways:

- With accurate supplied derivatives: by `lanczos`, with Hessian products from differences of gradients.
- Otherwise, for few axes: the whole Hessian, from a parabola along each axis and one value for each pair.
- Otherwise, for many axes: by `lanczos`, with Hessian products from values.

Each way also tests whether ℓ is quadratic at the distance of the samples, which gives the model's `Shape`.
In formulas, g and B are the gradient and Hessian of ℓ in the coordinates of the axes, and ε_L is the noise
level of ℓ.

The *unrelaxable constraints* are the bounds and the linear constraints, which no sample point may violate.
"""

import numpy as np
from scipy.linalg.lapack import dgeqp3

from .._arrays import TINY, Array
from .._linalg.ellipsoid import semi_axes
from .._noise.classify import excess_over_parabola
from .axis_parabolas import AxisParabolas, fit_axis_parabolas
from .lanczos import HessianProduct, lanczos_model
from .reduced_lagrangian import ReducedLagrangian
from .reduced_quadratic import (
    MAX_AXIS_LENGTH,
    MIN_NEW_DIRECTION_FRACTION,
    ReducedQuadratic,
    Shape,
    cannot_be_doubled,
    negligible_curvature,
)

# These constants were chosen by trial on the benchmarks.

# For up to this many axes, values measure the whole Hessian. For more, the Lanczos method is cheaper.
MAX_AXES_FOR_FULL_HESSIAN = 24
# Supplied derivatives are used if their error along each axis is at most this many negligible decreases.
MAX_SUPPLIED_ERROR_FACTOR = 10
# The candidate's differenced gradient is used along an axis if its error e is below this times
# √(ρ·negligible decrease). The error then accounts for a decrease e²/(4ρ) of 1% of the negligible one.
MAX_DIFFERENCED_ERROR_FACTOR = 0.2
# An axis is dropped if its projection onto the unrelaxable constraints leaves at most this fraction of it.
MIN_PROJECTED_AXIS_FRACTION = 1e-6

# The validation point of the model lies at about this fraction of the length of an axis. It is a power of
# two, so that dividing a step by it and multiplying again gives exactly the same step.
SHAPE_TEST_FRACTION = 0.25
# ℓ is not quadratic if a value misses the model by more than this fraction of the increase, beyond noise.
NONQUADRATIC_VALUE_MISFIT = 0.003
# ℓ has a kink if a value exceeds the parabola through a more distant value by this fraction of the latter.
KINK_VALUE_MISFIT = 0.03
# With gradients, ℓ is not quadratic if the relative error of the trapezoid rule is above this ...
NONQUADRATIC_TRAPEZOID_MISFIT = 3 * NONQUADRATIC_VALUE_MISFIT
# ... and it has a kink if that error is positive and above this.
KINK_TRAPEZOID_MISFIT = 4 * KINK_VALUE_MISFIT
# The opposite step is evaluated too if the trapezoid rule errs by more than this fraction of |pᵀBp|/2.
CUBIC_TERM_MISFIT = 0.03


def measure_reduced_quadratic(
    lagrangian: ReducedLagrangian,
    reduced_inverse_factor: Array,
    target_increase: float,
    negligible_decrease: float,
    may_reuse_gradient: bool,
) -> ReducedQuadratic | None:
    """The model of ℓ, or None if failed evaluations prevent its measurement.

    `reduced_inverse_factor` is a square M for which M·Mᵀ is the present estimate of the inverse of ∇²ℓ.
    Directions may stay unmeasured if their gradient allows no more than `negligible_decrease`. With
    `may_reuse_gradient`, an accurate differenced gradient of the candidate saves one evaluation on each axis.
    """
    axes = _initial_axes(lagrangian, reduced_inverse_factor, target_increase)
    if lagrangian.has_supplied_derivatives:
        gradient_error = lagrangian.supplied_derivative_error(axes)
        if (gradient_error <= MAX_SUPPLIED_ERROR_FACTOR * negligible_decrease).all():
            return _model_from_gradients(
                lagrangian, axes, gradient_error, target_increase, negligible_decrease
            )
    max_gradient_error = 0.0
    if may_reuse_gradient:
        max_gradient_error = MAX_DIFFERENCED_ERROR_FACTOR * (target_increase * negligible_decrease) ** 0.5
    return _model_from_values(lagrangian, axes, max_gradient_error, target_increase, negligible_decrease)


def _initial_axes(
    lagrangian: ReducedLagrangian, reduced_inverse_factor: Array, target_increase: float
) -> Array:
    """The axes, one in each column, along which the present estimate of ∇²ℓ predicts an increase of ρ.

    They are conjugate for that estimate, and orthogonal in the scaled variables. Their lengths are clipped.
    """
    axes = semi_axes(lagrangian.scaled_steps(reduced_inverse_factor), target_increase)
    lengths = np.minimum(np.maximum(axes.lengths, lagrangian.min_length(axes.directions)), MAX_AXIS_LENGTH)
    return reduced_inverse_factor @ axes.coordinates * lengths


def _model_from_gradients(
    lagrangian: ReducedLagrangian,
    axes: Array,
    gradient_error: Array,
    target_increase: float,
    negligible_decrease: float,
) -> ReducedQuadratic | None:
    """The Lanczos method with B·p ≈ ∇ℓ(p) − ∇ℓ(0). The shape is the worst that any of the steps p shows.

    The trapezoid rule ℓ(p) = pᵀ(∇ℓ(0) + ∇ℓ(p))/2 is exact for a quadratic. Its error, less what noise and
    the errors of the gradients can explain, is taken relative to |pᵀBp|/2 + ρ.
    """
    shapes = [Shape.QUADRATIC]

    def multiply(p: Array) -> HessianProduct | None:
        sample = lagrangian.sample_gradient(axes @ p)
        if sample is None:
            return None
        product = sample.gradient_change @ axes

        reference = abs(product @ p) / 2 + target_increase
        error_beyond_noise = abs(sample.trapezoid_error) - lagrangian.noise_margin
        unexplained_error = max(error_beyond_noise - float(np.linalg.norm(gradient_error * p)), 0.0)
        misfit = unexplained_error / reference
        if sample.trapezoid_error > 0 and misfit > KINK_TRAPEZOID_MISFIT:
            shapes.append(Shape.KINK)
        elif misfit > NONQUADRATIC_TRAPEZOID_MISFIT:
            shapes.append(Shape.NONQUADRATIC)

        # A cubic term decreases on one side only, so the opposite step may give a lower point.
        may_be_cubic = error_beyond_noise > CUBIC_TERM_MISFIT * (reference - target_increase)
        if may_be_cubic and lagrangian.unrelaxable.contains(-axes @ p):
            lagrangian.values(-(axes @ p)[None])
        return HessianProduct(step=sample.fraction * p, product=product)

    gradient = lagrangian.gradient @ axes
    model = lanczos_model(
        lagrangian, axes, gradient, gradient_error, multiply, target_increase, negligible_decrease
    )
    if model is None:
        return None
    return model._replace(shape=max(shapes))


def _model_from_values(
    lagrangian: ReducedLagrangian,
    axes: Array,
    max_gradient_error: float,
    target_increase: float,
    negligible_decrease: float,
) -> ReducedQuadratic | None:
    """Measure g and the diagonal of B from a parabola along each axis, and then the rest of B."""
    steps = _feasible_steps(lagrangian, axes)
    if not len(steps):
        return ReducedQuadratic(
            axes=axes[:, :0],
            gradient=np.zeros(0),
            curvature=np.zeros(0),
            at_max_length=np.zeros(0, dtype=bool),
        )
    parabolas = fit_axis_parabolas(lagrangian, steps, target_increase, max_gradient_error)
    if parabolas is None:
        return None
    if len(steps) > MAX_AXES_FOR_FULL_HESSIAN:
        return _lanczos_model_from_values(lagrangian, parabolas, target_increase, negligible_decrease)
    return _full_model_from_values(lagrangian, parabolas, target_increase)


def _feasible_steps(lagrangian: ReducedLagrangian, axes: Array) -> Array:
    """Linearly independent steps, one in each row, that satisfy the unrelaxable constraints.

    They are the axes, reversed or projected where that is necessary. Projections can be dependent or zero,
    so there may be fewer steps than axes.
    """
    unrelaxable = lagrangian.unrelaxable.in_basis(axes)
    coordinates = np.eye(axes.shape[1])
    if not unrelaxable.contains(coordinates).all():
        coordinates = np.array([unrelaxable.project_either_sign(unit) for unit in coordinates])
        # QR with column pivoting selects the independent ones. LAPACK numbers the pivots from 1.
        R, pivots, *_ = dgeqp3(coordinates.T / (np.linalg.norm(coordinates, axis=1) + TINY))
        rank = np.count_nonzero(np.abs(R.diagonal()) > MIN_NEW_DIRECTION_FRACTION)
        coordinates = coordinates[pivots[:rank] - 1]
        coordinates = coordinates[np.linalg.norm(coordinates, axis=1) > MIN_PROJECTED_AXIS_FRACTION]
    return coordinates @ axes.T


def _full_model_from_values(
    lagrangian: ReducedLagrangian, parabolas: AxisParabolas, target_increase: float
) -> ReducedQuadratic | None:
    """Measure each off-diagonal entry of B by one evaluation. The model's axes are the eigenvectors of B."""
    diagonal = parabolas.curvature
    hessian = np.diag(diagonal)
    i, j = np.triu_indices(diagonal.size, 1)
    if i.size:
        identity = np.eye(diagonal.size)
        entries = _mixed_curvature(lagrangian, parabolas, identity[i], identity[j], diagonal[i], diagonal[j])
        hessian[i, j] = entries
        hessian[j, i] = entries
    if not np.isfinite(hessian).all():
        return None

    curvature, V = np.linalg.eigh(hessian)
    axes = parabolas.steps.T @ V
    # An eigenvector counts as being at its maximum length if most of its squared norm lies on such axes.
    inherits_max_length = (V * V).T @ parabolas.at_max_length > 0.5
    return ReducedQuadratic(
        axes=axes,
        gradient=parabolas.gradient @ V,
        curvature=curvature,
        at_max_length=inherits_max_length | cannot_be_doubled(lagrangian, axes),
        shape=_shape_from_values(lagrangian, parabolas.steps, parabolas.gradient, hessian, target_increase),
    )


def _lanczos_model_from_values(
    lagrangian: ReducedLagrangian,
    parabolas: AxisParabolas,
    target_increase: float,
    negligible_decrease: float,
) -> ReducedQuadratic | None:
    """The Lanczos method, where a product B·p takes one evaluation at p and one more for each axis.

    The shape is tested along the first axis only.
    """
    steps = parabolas.steps
    gradient = parabolas.gradient
    identity = np.eye(gradient.size)

    def multiply(p: Array) -> HessianProduct | None:
        (t,), (value,) = lagrangian.values_with_retries(p[None] @ steps)
        curvature = 2 * (value - t * gradient @ p)  # along t·p
        product = _mixed_curvature(
            lagrangian, parabolas, t * p[None], identity, curvature, parabolas.curvature
        )
        if not np.isfinite(product).all():
            return None
        return HessianProduct(step=t * p, product=product)

    gradient_error = np.full(gradient.size, lagrangian.noise)
    model = lanczos_model(
        lagrangian, steps.T, gradient, gradient_error, multiply, target_increase, negligible_decrease
    )
    if model is None:
        return None
    first_curvature = parabolas.curvature[:1, None]
    shape = _shape_from_values(lagrangian, steps[:1], gradient[:1], first_curvature, target_increase)
    return model._replace(shape=shape)


def _mixed_curvature(
    lagrangian: ReducedLagrangian,
    parabolas: AxisParabolas,
    p: Array,
    q: Array,
    p_curvature: Array,
    q_curvature: Array,
) -> Array:
    """pᵀBq for each pair of rows of p and q, given pᵀBp and qᵀBq. A single row of p is paired with all of q.

    ℓ is evaluated at the midpoint (p + q)/2, which satisfies the unrelaxable constraints if p and q do. If
    that fails, it is evaluated at a fraction t of the midpoint. For a quadratic,

        pᵀBq = (4·ℓ(t·(p + q)/2)/t − 2·gᵀ(p + q))/t − (pᵀBp + qᵀBq)/2.
    """
    t, values = lagrangian.values_with_retries((p + q) / 2 @ parabolas.steps)
    return (4 * values / t - 2 * (p + q) @ parabolas.gradient) / t - (p_curvature + q_curvature) / 2


def _shape_from_values(
    lagrangian: ReducedLagrangian, steps: Array, gradient: Array, hessian: Array, target_increase: float
) -> Shape:
    """Test the model gᵀw + wᵀBw/2 of ℓ(wᵀ·steps) at a validation point w, a random combination of all axes.

    ℓ counts as quadratic if the model is convex to within its errors and predicts the value to within
    0.003·ρ + 4·ε_L. Otherwise more values along w show how ℓ grows.
    """
    noise_margin = lagrangian.noise_margin
    n_axes = len(steps)
    min_eigenvalue = -negligible_curvature(target_increase) - noise_margin * n_axes**0.5

    # The diagonal of B is to predict an increase of ρ/16 at w. But w stays within the convex hull of zero and
    # the axes, which is feasible, and it stays away from the end of a single axis, which is a sample point.
    w = lagrangian.random_convex_weights(n_axes)
    diagonal_curvature = float(np.abs(hessian.diagonal()) @ w**2) + TINY
    max_factor = 1.0 if n_axes > 1 else SHAPE_TEST_FRACTION
    w *= min(SHAPE_TEST_FRACTION * (2 * target_increase / diagonal_curvature) ** 0.5, max_factor)
    (t,), (value,) = lagrangian.values_with_retries(w[None] @ steps)
    w = t * w

    is_convex = np.linalg.eigvalsh(hessian)[0] > min_eigenvalue
    model_error = abs(value - gradient @ w - w @ hessian @ w / 2)
    if is_convex and model_error <= NONQUADRATIC_VALUE_MISFIT * target_increase + noise_margin:
        return Shape.QUADRATIC

    inner, outer = _increase_at_two_distances(lagrangian, steps, gradient, w, value)
    excess = excess_over_parabola(inner, outer)
    if excess > KINK_VALUE_MISFIT * abs(outer) + noise_margin:
        return Shape.KINK
    if is_convex and abs(excess) <= NONQUADRATIC_VALUE_MISFIT * abs(outer) + noise_margin:
        return Shape.QUADRATIC
    return Shape.NONQUADRATIC


def _increase_at_two_distances(
    lagrangian: ReducedLagrangian, steps: Array, gradient: Array, w: Array, value_at_w: float
) -> tuple[float, float]:
    """ℓ less its linear part, at v/4 and at v. v is 4·w if there is space for it, and otherwise w.

    If −v is feasible, each result is the mean over both signs of the step, in which any error of g cancels.
    """
    unrelaxable = lagrangian.unrelaxable
    can_extend = w.sum() < 1 and unrelaxable.contains(w @ steps / SHAPE_TEST_FRACTION)
    v = w / SHAPE_TEST_FRACTION if can_extend else w
    coordinates = np.array((SHAPE_TEST_FRACTION * v, v))
    if unrelaxable.contains(-v @ steps):
        coordinates = np.concatenate((coordinates, -coordinates))

    values = np.full(len(coordinates), value_at_w)
    is_new = (w != coordinates).any(axis=1)
    values[is_new] = lagrangian.values(coordinates[is_new] @ steps)
    inner, outer = (values - coordinates @ gradient).reshape(-1, 2).mean(axis=0)
    return inner, outer
