"""Pure tests of what a fitted model cannot rule out, along the directions that the active rows leave open."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Indices, Mask
from ..._sqp.scaling import Scaling
from .model import SurrogateModel
from .posterior import Posterior
from .subproblem import SurrogateStep

DEPENDENT = 1e-3  # the relative singular value below which active rows add nothing to the others
LEAST_EDGE = 1e-6  # an edge that is no longer, before it is normalized, has no direction
NEARLY_ACTIVE_FRACTION = 0.1  # a row within this share of its scale from its limit may become active
NEAR_WEIGHT = 0.02  # and then all such rows together weigh this share of the Lagrangian
EQUALITY_WEIGHT = 0.1  # an equality's least weight: Newton's method needs its slope whatever its multiplier
EDGE_SHARE = 0.01  # a multiplier is to be known to this share, as far as the noise allows
CURVATURE_SHARE = 0.5  # of the fitted curvature, what a verdict relies on: it may be extrapolated
DEVIATIONS = 2.0  # how many standard deviations the model may be off
SURE = 2.5  # the standard deviations by which a multiplier must exceed zero for an error bar to rest on it
LADDER = 2.8 ** np.arange(-1, 8)  # the distances tried, in units of that at which the rise equals the noise
FIRST_RUNG, REACH = 0.025, 10.0  # the most for that unit, and for any distance, in typical sizes
EDGE_RISE = 3  # in noise bands: the most that the slope along an edge may add within that unit
WIDE = 0.8  # beyond this distance, a constraint that the model expects to be violated ends a ray


class FeasibleDirections(NamedTuple):
    """Unit vectors, one in each row."""

    null_space: Array  # keep all active rows and bounds, and are the axes of the curvature there
    inward: Array  # each leaves one of them inward
    inward_slope: Array  # the slope of f along each edge
    active: Mask  # of the rows of c
    pseudo_inverse: Array  # the pseudo-inverse of the active rows' gradients, with bounds held
    H: Array  # of the Lagrangian

    @property
    def all(self) -> Array:
        return np.concatenate((self.null_space, -self.null_space, self.inward))


def feasible_directions(model: SurrogateModel, step: SurrogateStep, scaling: Scaling) -> FeasibleDirections:
    equalities, distinct, n = model.domain.n_equalities, model.domain.n_distinct, model.coordinates.x.size
    weights = step.multipliers * scaling.constraint_scale
    weights[:equalities] += weights[distinct:]
    weights[:equalities] = np.maximum(
        weights[:equalities], EQUALITY_WEIGHT * (scaling.objective_scale + weights.sum())
    )
    weights[distinct:] = 0
    active, held, H = (
        weights > 0,
        step.bound_multipliers.nonzero()[0],
        model.hessian(np.zeros(n), step.multipliers),
    )
    J = model.jacobian[1:][active]
    length = np.maximum(np.linalg.norm(J, axis=1), model.noise[1:][active]) + 1e-300
    normals = np.concatenate(
        (J / length[:, None], np.eye(n)[held] * np.sign(step.bound_multipliers[held, None]))
    )
    if not len(normals):
        return FeasibleDirections(np.linalg.eigh(H)[1].T, normals, np.zeros(0), active, normals.T, H)
    U, values, Vt = np.linalg.svd(normals)
    rank = np.count_nonzero(values > DEPENDENT)
    inverse, along = (U[:, :rank] / values[:rank]) @ Vt[:rank], Vt[rank:]
    tangents = np.linalg.eigh(along @ H @ along.T)[1].T @ along if len(along) else along
    edges = (
        -inverse
        if model.regression.basis is None
        else -inverse @ model.regression.basis @ model.regression.basis.T
    )
    size = np.linalg.norm(edges, axis=1)
    rise = np.concatenate(
        ((weights / scaling.constraint_scale)[active] * length, np.abs(step.bound_multipliers[held]))
    )
    open_ = size > LEAST_EDGE
    edges, rise = edges[open_] / size[open_, None], rise[open_] / size[open_]
    return FeasibleDirections(tangents, edges, rise, active, inverse[: length.size].T / length, H)


def drop_insignificant_multipliers(model: SurrogateModel, step: SurrogateStep) -> SurrogateStep:
    """The step without the bounds and inequalities whose multipliers may be made of noise."""
    covariance = model.posterior(np.append(1.0, step.multipliers)).affine_covariance[1:, 1:]
    J, (equalities, distinct) = model.jacobian[1:], model.domain[2:4]
    # The force of a row is λ·‖J‖, and its error that of ∇L along J.
    sure = step.multipliers * (J * J).sum(axis=1) > SURE * np.einsum("ij,ij->i", J @ covariance, J) ** 0.5
    sure[:equalities] = sure[distinct:] = True
    held = np.abs(step.bound_multipliers) > SURE * covariance.diagonal() ** 0.5
    return step._replace(multipliers=step.multipliers * sure, bound_multipliers=step.bound_multipliers * held)


def function_weights(model: SurrogateModel, step: SurrogateStep, scaling: Scaling) -> Array:
    """How much the error of each row of (f, c) matters."""
    near = model.value[1:] > -NEARLY_ACTIVE_FRACTION * scaling.constraint_scale
    little = (
        NEAR_WEIGHT
        * (scaling.objective_scale + step.multipliers.dot(scaling.constraint_scale))
        / max(near.sum(), 1)
    )
    return np.concatenate(([1.0], step.multipliers + near * little / scaling.constraint_scale))


class DecreaseBound(NamedTuple):
    """For each ray, the most that f could still fall before it is known to rise by more than the noise."""

    decrease: Array
    total: float  # over all directions at once
    steps: Array  # the steps along each ray, with shape (rays, rungs, n)
    critical_index: Indices  # where that gain could be, or first exceeds its limit
    is_bounded: Mask  # whether the rise was seen


def bound_decrease(
    model: SurrogateModel,
    step: SurrogateStep,
    axes: FeasibleDirections,
    posterior: Posterior,
    band: float,
    limit: float,
) -> DecreaseBound:
    """Walk out along each ray, as far as it takes to see the Lagrangian rise above the noise `band`.

    Only a limit that the user has declared ends a ray sooner. Failed runs do not.
    """
    rays, count = axes.all, len(axes.null_space)
    rise = np.concatenate((np.zeros(2 * count), EDGE_SHARE * axes.inward_slope))
    curvature = np.abs(np.einsum("ij,ij->i", rays @ axes.H, rays))
    unit = np.minimum(
        np.minimum(np.sqrt(2 * band / (curvature + 1e-300)), EDGE_RISE * band / (rise + 1e-300)), FIRST_RUNG
    )
    t = np.minimum(unit[:, None] * LADDER, REACH)
    S = model.clip_steps((t[:, :, None] * rays[:, None]).reshape(t.size, rays.shape[1]))
    weights, values = np.concatenate(([1.0], step.multipliers)), model.value_at(S) - model.value
    curved = ((values - S @ model.jacobian.T) @ weights).reshape(t.shape)
    # The step may have been held back by its radius or a wall, so the slope that is left counts too.
    slope = np.minimum(S @ (weights @ model.jacobian + step.bound_multipliers), 0).reshape(t.shape)
    slope[2 * count :] = 0
    expected = CURVATURE_SHARE * np.maximum(curved, 0) + rise[:, None] * t + slope
    error = DEVIATIONS * posterior.error(S, change=True).reshape(t.shape)
    risen = expected - error > band
    inactive = np.concatenate(([False], ~axes.active[: model.domain.n_distinct])).nonzero()[0]
    ended = (
        ((model.value + S @ model.jacobian.T)[:, inactive] > model.noise[inactive])
        .any(axis=1)
        .reshape(t.shape)
    )
    ended[:, 1:] = ended[:, :-1] & (t[:, :-1] > WIDE)
    ended[:, 0] = False
    gains = np.where(np.logical_or.accumulate(risen | ended, axis=1), 0, np.maximum(error - expected, 0))
    rung = np.where((gains > limit).any(axis=1), (gains > limit).argmax(axis=1), gains.argmax(axis=1))
    gain = gains[np.arange(len(rays)), rung]
    total = np.maximum(gain[:count], gain[count : 2 * count]).sum() + gain[2 * count :].sum()
    return DecreaseBound(gain, float(total), S.reshape(*t.shape, rays.shape[1]), rung, risen.any(axis=1))
