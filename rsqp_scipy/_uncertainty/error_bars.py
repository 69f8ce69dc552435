"""Error bars for x: the posterior covariance of a surrogate model, propagated through the KKT system.

They cost no evaluation. Derivatives are with respect to the scaled step, and L = f + λᵀc is the Lagrangian.

`model.posterior(w)` is the Gaussian distribution of the error of the model of Σᵢ wᵢ·(f, c)ᵢ. Its
`value_error` is the standard deviation of the value at the iterate, and its `affine_covariance` is the
covariance of (value, gradient) there. `output_posterior` is the same for weights on the outputs, the values
that the user's functions return. Entry i of (f, c) comes from the output `model.output_index[i]`, unless it
is a linear constraint, for which `model.sign[i]` is 0. `model.noise` has the noise levels 2σ of (f, c).
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .._models.surrogate.decrease_bound import (
    FeasibleDirections,
    bound_decrease,
    drop_insignificant_multipliers,
    feasible_directions,
)
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.posterior import Posterior
from .._models.surrogate.subproblem import SurrogateStep

# The half-width of a 95% interval of the normal distribution, in standard deviations.
Z95 = 1.96

# The factor on the standard deviations of x. The curvature and the noise level are estimates too, and the
# covariance leaves their errors out. Chosen by trial on the benchmarks.
ERROR_BAR_INFLATION = 1.2

# A variable is undetermined if its entry in an undetermined unit direction exceeds this value. Chosen by
# trial on the benchmarks.
MIN_UNDETERMINED_ENTRY = 0.02


class ErrorBars(NamedTuple):
    """The half-widths of 95% intervals, in the user's units. NaN means unknown."""

    x: Array  # for each variable that is not fixed by equal bounds
    fun: float  # for the returned value of f, as an estimate of the true f at the returned x


def fitted_value_deviations(model: SurrogateModel, selected: Mask) -> Array:
    """The posterior standard deviations of the `selected` entries of (f, c) at the iterate.

    The result is zero for the other entries and for linear constraints.
    """
    deviations = np.zeros(selected.size)
    output_weights = np.eye(model.has_fitted_gradient.size)
    is_nonlinear = model.sign != 0
    for i in (selected & is_nonlinear).nonzero()[0]:
        deviations[i] = model.output_posterior(output_weights[model.output_index[i]]).value_error
    return deviations


def x_error_bars(model: SurrogateModel, step: SurrogateStep) -> Array:
    """The error bars of the model's iterate, in the user's units. `step` leads to the model's solution.

    To first order, errors δ(∇L) in the gradient and δc in the active constraints move the solution by

        δs = −P·δ(∇L) − (I − P·H)·A⁺·δc,   P = Z·(ZᵀHZ)⁻¹·Zᵀ.

    H is the Hessian of L, A the Jacobian of the active constraints, and Z a basis of the null space of the
    active constraints and bounds. An inequality or bound counts as active only if its multiplier is
    significant. δ(∇L) and the entries of δc are taken as independent, which gives the variances σ_j² of δs.

    The interval is centred on the iterate and not on the model's solution, so its half-width is
    x_scale_j·(√((Z95·ERROR_BAR_INFLATION·σ_j)² + s_j²) + |s_j|/2). It is zero for a variable that is on an
    active bound. It is infinite for one that takes part in a null-space direction along which the data do
    not determine a minimum. Such directions are left out of Z.
    """
    lagrangian_weights = np.concatenate(([1.0], step.multipliers))
    step = drop_insignificant_multipliers(model, step)
    directions = feasible_directions(model, step)
    posterior = model.posterior(lagrangian_weights)
    lagrangian_noise = float(np.linalg.norm(lagrangian_weights * model.noise))

    # The null-space directions are eigenvectors of the reduced Hessian, so ZᵀHZ is diagonal.
    null_space = directions.null_space
    curvature = directions.curvature_along(null_space)
    is_determined = _is_bounded_either_way(model, step, directions, posterior, lagrangian_noise)
    is_determined &= curvature > 0
    P = (null_space[is_determined].T / curvature[is_determined]) @ null_space[is_determined]
    gradient_covariance = posterior.affine_covariance[1:, 1:]
    variance_from_gradient = np.einsum("ij,ij->i", P @ gradient_covariance, P)

    active = np.concatenate(([False], directions.active))  # over (f, c)
    constraint_deviations = fitted_value_deviations(model, active & model.noisy)[active]
    sensitivity = directions.pseudo_inverse - P @ directions.H @ directions.pseudo_inverse
    variance_from_constraints = ((sensitivity * constraint_deviations) ** 2).sum(axis=1)

    sigma = np.sqrt(np.abs(variance_from_gradient + variance_from_constraints))
    half_widths = np.hypot(Z95 * ERROR_BAR_INFLATION * sigma, step.s) + np.abs(step.s) / 2
    is_undetermined = (np.abs(null_space[~is_determined]) > MIN_UNDETERMINED_ENTRY).any(axis=0)
    half_widths[is_undetermined] = np.inf
    is_on_active_bound = (step.bound_multipliers != 0) & (step.s == 0)
    return np.where(is_on_active_bound, 0.0, half_widths * model.coordinates.x_scale)


def _is_bounded_either_way(
    model: SurrogateModel,
    step: SurrogateStep,
    directions: FeasibleDirections,
    posterior: Posterior,
    lagrangian_noise: float,
) -> Mask:
    """For each null-space direction, whether L is known to increase along it or along its negative."""
    n_null = len(directions.null_space)
    if n_null == 0:
        return np.zeros(0, dtype=bool)
    is_bounded = bound_decrease(model, step, directions, posterior, lagrangian_noise, np.inf).is_bounded
    return is_bounded[:n_null] | is_bounded[n_null : 2 * n_null]
