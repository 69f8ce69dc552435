"""Fit a parabola to the reduced Lagrangian along each axis, and find a suitable length for the axis.

Along an axis a, the reduced Lagrangian (see `reduced_lagrangian`) is modelled as ℓ(t·a) ≈ g·t + κ·t²/2. Since
ℓ(0) = 0, its values at t = 1 and at a second node t = s determine

    κ = 2·(ℓ(a) − ℓ(s·a)/s)/(1 − s)  and  g = ℓ(a) − κ/2.

s is −1, which gives central differences, or 1/2 if −a violates an unrelaxable constraint. The aim is |κ| = 2ρ
for the target increase ρ (see `reduced_quadratic`). An axis that is far from it is multiplied by √(2ρ/|κ|)
and sampled again. Far means |κ| < 2ρ/30 or |κ| > 15ρ. All axes are sampled together, in batches.

The *unrelaxable constraints* are the bounds and the linear constraints, which no sample point may violate.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .._linalg.ellipsoid import length_for_increase
from .reduced_lagrangian import ReducedLagrangian
from .reduced_quadratic import CURVATURE_MISMATCH_FACTOR, MAX_AXIS_LENGTH, negligible_curvature

# These constants were chosen by trial on the benchmarks.

# The largest number of lengths at which one axis is sampled.
MAX_AXIS_TRIALS = 10
# An axis on which an evaluation has failed is multiplied by this factor.
FAILED_AXIS_FACTOR = 0.3
# An axis is sampled again only if that changes its length by at least this factor.
MIN_AXIS_RESCALING = 2


class AxisParabolas(NamedTuple):
    """The parabola along each axis, at the length that was finally chosen."""

    steps: Array  # the axes a, one in each row
    gradient: Array  # g
    curvature: Array  # κ
    at_max_length: Mask  # the axes that cannot usefully be made longer


class _AxisSamples(NamedTuple):
    """The result of sampling some axes at one length each. It has NaN where an evaluation failed."""

    end_value: Array  # ℓ(a)
    second_value: Array  # ℓ(s·a)
    curvature: Array  # κ
    uphill_sign: Array  # −1 if ℓ was evaluated at −a and is higher there than at a, and otherwise 1
    uphill_gradient: Array  # g along uphill_sign·a


def fit_axis_parabolas(
    lagrangian: ReducedLagrangian, initial_steps: Array, target_increase: float, max_gradient_error: float
) -> AxisParabolas | None:
    """Rescale each axis, a row of `initial_steps`, until |κ| is near 2ρ or the length is at a limit.

    Until the first axis is finished, the candidate's own gradient replaces the value at the second node along
    the axes where its error is below `max_gradient_error`. Return None if the evaluations along some axis
    fail at every length.
    """
    n_axes = len(initial_steps)
    # The last parabola that was accepted for each axis.
    steps = initial_steps.copy()
    gradient = np.full(n_axes, np.nan)
    curvature = np.full(n_axes, np.nan)
    at_max_length = np.zeros(n_axes, dtype=bool)

    # The state of the axes that are still being rescaled.
    pending = np.arange(n_axes)
    trial_steps = initial_steps
    previous_factor: Array = np.ones(n_axes)
    was_constant = np.zeros(n_axes, dtype=bool)  # whether ℓ was within its noise at the previous length

    for _ in range(MAX_AXIS_TRIALS):
        samples = _sample_axes(lagrangian, trial_steps, max_gradient_error if pending.size == n_axes else 0.0)
        magnitude = np.abs(samples.curvature)
        failed = np.isnan(magnitude)
        too_short = magnitude < negligible_curvature(target_increase)
        too_long = ~(magnitude <= CURVATURE_MISMATCH_FACTOR * target_increase / 2)  # or failed

        # If ℓ was constant at the previous length, and is now strongly curved without having decreased, then
        # this is the end of a flat region. The previous parabola is kept, and is final.
        has_not_decreased = np.fmin(samples.end_value, samples.second_value) > -target_increase
        left_flat_region = was_constant & too_long & has_not_decreased & ~failed
        accept = ~left_flat_region & ~failed
        steps[pending[accept]] = (samples.uphill_sign[:, None] * trial_steps)[accept]
        gradient[pending[accept]] = samples.uphill_gradient[accept]
        curvature[pending[accept]] = samples.curvature[accept]

        factor = _rescaling_factor(lagrangian, trial_steps, magnitude, target_increase, previous_factor)
        cannot_grow = left_flat_region | (too_short & (factor < MIN_AXIS_RESCALING))
        at_max_length[pending] = cannot_grow
        should_shrink = too_long & (factor < 1 / MIN_AXIS_RESCALING)
        again = ~cannot_grow & (too_short | should_shrink)
        if not again.any():
            break

        max_change = np.maximum(np.abs(samples.end_value), np.abs(samples.second_value))
        pending = pending[again]
        trial_steps = (factor[:, None] * trial_steps)[again]
        previous_factor = factor[again]
        was_constant = max_change[again] <= lagrangian.noise_margin

    if np.isnan(curvature).any():
        return None
    return AxisParabolas(steps=steps, gradient=gradient, curvature=curvature, at_max_length=at_max_length)


def _sample_axes(lagrangian: ReducedLagrangian, steps: Array, max_gradient_error: float) -> _AxisSamples:
    """Interpolate ℓ along each row a of `steps`, from two evaluations or from one and ∇ℓ(0)ᵀa."""
    node = np.where(lagrangian.unrelaxable.contains(-steps), -1.0, 0.5)
    uses_gradient = lagrangian.differenced_derivative_error(steps.T) < max_gradient_error
    second_steps = (node[:, None] * steps)[~uses_gradient]
    values = lagrangian.values(np.concatenate((steps, second_steps)))
    end_value = values[: len(steps)]

    # Where the second node was not evaluated, its value is that of the parabola with g = ∇ℓ(0)ᵀa.
    known_gradient = steps @ lagrangian.gradient
    second_value = node * known_gradient + node * node * (end_value - known_gradient)
    second_value[~uses_gradient] = values[len(steps) :]

    curvature = 2 * (end_value - second_value / node) / (1 - node)
    opposite_is_higher = (node < 0) & (second_value > end_value) & ~uses_gradient
    uphill_sign = np.where(opposite_is_higher, -1.0, 1.0)
    return _AxisSamples(
        end_value=end_value,
        second_value=second_value,
        curvature=curvature,
        uphill_sign=uphill_sign,
        uphill_gradient=uphill_sign * (end_value - curvature / 2),
    )


def _rescaling_factor(
    lagrangian: ReducedLagrangian,
    steps: Array,
    abs_curvature: Array,
    target_increase: float,
    previous_factor: Array,
) -> Array:
    """The factor √(2ρ/|κ|) for each row of `steps`, damped and kept within the limits on its length."""
    ideal_factor = length_for_increase(target_increase, abs_curvature)
    factor = np.where(np.isnan(abs_curvature), FAILED_AXIS_FACTOR, ideal_factor)
    # If ℓ grows faster than a parabola, as t⁴ does, the length would oscillate. So a reversal is damped.
    reverses = (factor - 1) * (previous_factor - 1) < 0
    factor = np.where(reverses, np.sqrt(factor), factor)

    scaled_steps = lagrangian.scaled_steps(steps.T)
    lengths = np.linalg.norm(scaled_steps, axis=0)
    max_factor = np.minimum(lagrangian.unrelaxable.max_multiple(steps), MAX_AXIS_LENGTH / lengths)
    min_factor = lagrangian.min_length(scaled_steps / lengths) / lengths
    return np.maximum(np.minimum(factor, max_factor), min_factor)
