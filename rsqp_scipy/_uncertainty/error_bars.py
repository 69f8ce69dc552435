"""Error bars: the fit's covariance, carried through the KKT system. They cost no evaluation."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .._models.surrogate.decrease_bound import (
    bound_decrease,
    drop_insignificant_multipliers,
    feasible_directions,
)
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.subproblem import SurrogateStep
from .._sqp.scaling import Scaling

Z95 = 1.96
INFLATION = 1.2  # the curvature and the noise level are estimates too, which the covariance leaves out
INVOLVED = 0.02  # the share of an undetermined direction from which a variable is undetermined too


class ErrorBars(NamedTuple):
    """The half-widths of 95% intervals, in the user's units."""

    x: Array  # for the free variables
    fun: float


def value_errors(model: SurrogateModel, rows: Mask) -> Array:
    """The standard deviation of the fitted value of these rows of (f, c), and zero for the others."""
    errors, identity = np.zeros(rows.size), np.eye(model.has_fitted_gradient.size)
    for row in (rows & (model.sign != 0)).nonzero()[0]:
        errors[row] = model.output_posterior(identity[model.output_index[row]]).value_error
    return errors


def x_errors(model: SurrogateModel, step: SurrogateStep, scaling: Scaling, noisy: Mask) -> Array:
    """Errors δ(∇L) and δc of the active rows move the solution by −P·δ(∇L) − (I − P·H)·A⁺·δc.

    P is the inverse of H along those rows, and A⁺ the pseudo-inverse of their gradients.
    """
    weights, step = np.concatenate(([1.0], step.multipliers)), drop_insignificant_multipliers(model, step)
    axes = feasible_directions(model, step, scaling)
    posterior, band = model.posterior(weights), float(np.linalg.norm(weights * model.noise))
    count, T = len(axes.null_space), axes.null_space
    curvature = np.einsum("ij,ij->i", T @ axes.H, T)
    closed = (
        bound_decrease(model, step, axes, posterior, band, np.inf).is_bounded if count else np.zeros(0, bool)
    )
    known = (closed[:count] | closed[count : 2 * count]) & (curvature > 0)
    P = (T[known].T / curvature[known]) @ T[known]
    active = np.concatenate(([False], axes.active))
    across = (axes.pseudo_inverse - P @ axes.H @ axes.pseudo_inverse) * value_errors(model, active & noisy)[
        active
    ]
    variance = np.einsum("ij,ij->i", P @ posterior.affine_covariance[1:, 1:], P) + (across**2).sum(axis=1)
    # The interval is centred on x, and not on the model's solution, which lies a step away.
    errors = np.hypot(Z95 * INFLATION * np.sqrt(np.abs(variance)), step.s) + np.abs(step.s) / 2
    errors[(np.abs(T[~known]) > INVOLVED).any(axis=0)] = np.inf
    held = (step.bound_multipliers != 0) & (step.s == 0)
    return np.where(held, 0.0, errors * model.coordinates.x_scale)
