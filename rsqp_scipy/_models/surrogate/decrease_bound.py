"""A confidence bound on the remaining decrease, from the posterior of a surrogate model.

The active set of the subproblem's solution defines a finite set of feasible directions. Along each of them,
a lower confidence bound on the change of the Lagrangian L = f + λᵀc is computed on a grid of step lengths. A
direction is *bounded* if, somewhere on the grid, that lower bound exceeds the noise level of L. The remaining
decrease along the direction is the largest decrease that the lower bound allows before that point.

Steps, gradients and Hessians are with respect to the scaled step s from the iterate. ε denotes noise levels.

A noise level is twice the standard deviation of the noise. `model.posterior(w)` is the Gaussian distribution
of the error of the model of Σᵢ wᵢ·(f, c)ᵢ. Its `affine_covariance` is that of the value and the gradient at
s = 0. c lists the equalities, then the inequalities up to the index `n_distinct`, and then the equalities
again with the opposite sign. The objective scale and the constraint scales estimate how much each function
changes when every variable moves by its variable scale.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import TINY, Array, Indices, Mask
from ..._linalg.ellipsoid import length_for_increase
from ..._sqp.working_set import NullSpaceBases, WorkingSet
from .model import SurrogateModel
from .posterior import Posterior
from .subproblem import SurrogateStep

# The values in this module were chosen by trial on the benchmarks.

# In the test for linear dependence, a fitted gradient errs by this fraction of max(‖∇c_i‖, ε_i).
FITTED_NORMAL_RELATIVE_ERROR = 1e-3

# An inward direction is dropped if the linear equalities leave at most this fraction of its length.
MIN_INWARD_DIRECTION_NORM = 1e-6

# The scaled multiplier |λ_i|·constraint_scale_i of an equality counts as at least this fraction of the scale
# of L. Its gradient is then sampled whatever its multiplier is, because Newton's method needs it.
MIN_EQUALITY_WEIGHT = 0.1

# A multiplier is significant if it exceeds this many of its standard deviations.
SIGNIFICANT_MULTIPLIER_SIGMAS = 2.5

# A constraint is nearly active if c_i > −NEARLY_ACTIVE_FRACTION·constraint_scale_i.
NEARLY_ACTIVE_FRACTION = 0.1

# The extra weights of all nearly active constraints add up to this fraction of the scale of L.
NEARLY_ACTIVE_TOTAL_WEIGHT = 0.02

# The bound relies on only this fraction of the derivative of f along an inward direction. So sampling goes
# on until the multiplier is known to this relative accuracy, as far as the noise allows.
TRUSTED_DERIVATIVE_FRACTION = 0.01

# The bound relies on only this fraction of the fitted curvature, which may be extrapolated.
TRUSTED_CURVATURE_FRACTION = 0.5

# The lower confidence bound is this many posterior standard deviations below the expected change.
DECREASE_BOUND_SIGMAS = 2.0

# The step lengths along a direction, as multiples of its base length (see `_step_lengths`).
STEP_LENGTH_GRID = 2.8 ** np.arange(-1, 8)

# The largest base length, in variable scales.
MAX_GRID_BASE_LENGTH = 0.025

# Over the base length, the trusted derivative adds at most this many noise levels of L.
MAX_BASE_LINEAR_INCREASE = 3

# The largest step length on the grid, in variable scales.
MAX_GRID_STEP_LENGTH = 10.0

# An inactive constraint ends the search along a direction only beyond this step length.
MIN_BLOCKING_STEP_LENGTH = 0.8


class FeasibleDirections(NamedTuple):
    """Directions that span the cone of the active constraints and bounds. Each row is a unit vector."""

    # A basis of the null space of the active constraints and bounds: the eigenvectors of the reduced Hessian.
    null_space: Array
    # Each of these decreases one active constraint, or leaves one active bound, and keeps the others active.
    # Nonlinear equalities have such a direction too, along which their gradients can be sampled.
    inward: Array
    inward_derivative: Array  # the derivative of f along each inward direction, from the multipliers
    active: Mask  # for each entry of c. Of dependent constraints, only an independent subset is marked
    # Shape (n, active constraints). It maps changes of those constraints to the shortest step that makes them
    # and keeps the active bounds.
    pseudo_inverse: Array
    H: Array  # the Hessian of L at the iterate

    @property
    def all(self) -> Array:
        """The null-space directions, their negatives, and the inward directions, in this order."""
        return np.concatenate((self.null_space, -self.null_space, self.inward))

    def curvature_along(self, unit_vectors: Array) -> Array:
        """pᵀHp for each row p."""
        return np.einsum("ij,ij->i", unit_vectors @ self.H, unit_vectors)


def feasible_directions(model: SurrogateModel, step: SurrogateStep) -> FeasibleDirections:
    """The directions at the iterate, for the working set of `step`.

    The rows of N are the outward normals of its independent members. The inward directions are the
    normalized columns p_i of −N⁺. If ∇f = −Nᵀμ, the derivative of f along p_i/‖p_i‖ is μ_i/‖p_i‖.
    """
    J = model.jacobian[1:]
    working = WorkingSet.of(J, step.multipliers, step.bound_multipliers, model.domain)
    error_norms = FITTED_NORMAL_RELATIVE_ERROR * np.maximum(np.linalg.norm(J, axis=1), model.noise[1:])
    members = working.independent_members(1.0, error_norms[:, None])
    bases = NullSpaceBases.of(working.normals[members])
    pseudo_inverse = bases.pseudo_inverse

    H = model.hessian(np.zeros(step.s.size), step.multipliers)
    _, eigenvectors = np.linalg.eigh(bases.null_space.T @ H @ bases.null_space)

    inward = -pseudo_inverse.T
    full_norms = np.linalg.norm(inward, axis=1)
    basis = model.regression.basis
    if basis is not None:
        # Sample points must satisfy the linear equalities, so project onto their null space.
        inward = inward @ basis @ basis.T
    inward_norms = np.linalg.norm(inward, axis=1)
    kept = inward_norms > MIN_INWARD_DIRECTION_NORM * full_norms

    constraint_mu = _multipliers_with_floor(model, step)[working.constraints]
    mu = np.concatenate((np.abs(step.bound_multipliers[working.variables]), constraint_mu))[members]
    is_constraint = members >= working.variables.size
    active = np.zeros(len(J), dtype=bool)
    active[working.constraints[members[is_constraint] - working.variables.size]] = True
    return FeasibleDirections(
        null_space=(bases.null_space @ eigenvectors).T,
        inward=inward[kept] / inward_norms[kept, None],
        inward_derivative=mu[kept] / inward_norms[kept],
        active=active,
        pseudo_inverse=pseudo_inverse[:, is_constraint],
        H=H,
    )


def _multipliers_with_floor(model: SurrogateModel, step: SurrogateStep) -> Array:
    """|λ_i|, with the two halves of each equality merged in the first, and raised to a positive floor."""
    scaling = step.scaling
    multipliers = np.abs(model.domain.merge_equality_multipliers(step.multipliers))
    lagrangian_scale = scaling.objective_scale + multipliers @ scaling.constraint_scale
    equalities = slice(model.domain.n_equalities)
    floor = MIN_EQUALITY_WEIGHT * lagrangian_scale / scaling.constraint_scale[equalities]
    multipliers[equalities] = np.maximum(multipliers[equalities], floor)
    return multipliers


def drop_insignificant_multipliers(model: SurrogateModel, step: SurrogateStep) -> SurrogateStep:
    """The step, with zero multipliers for the inequalities and bounds that may be active only through noise.

    Let Σ be the posterior covariance of ∇L, and u the unit normal of a constraint. The term λ_i·‖∇c_i‖ is
    compared with its standard deviation √(uᵀΣu). A bound's multiplier is compared with √Σ_jj.
    """
    lagrangian_weights = np.append(1.0, step.multipliers)
    covariance = model.posterior(lagrangian_weights).affine_covariance[1:, 1:]
    J = model.jacobian[1:]

    # Both sides of the comparison are multiplied by ‖∇c_i‖, which may be zero.
    deviations = np.einsum("ij,ij->i", J @ covariance, J) ** 0.5
    keep_constraint = step.multipliers * (J * J).sum(axis=1) > SIGNIFICANT_MULTIPLIER_SIGMAS * deviations
    keep_constraint[: model.domain.n_equalities] = True
    keep_constraint[model.domain.n_distinct :] = True

    keep_bound = np.abs(step.bound_multipliers) > SIGNIFICANT_MULTIPLIER_SIGMAS * covariance.diagonal() ** 0.5
    return step._replace(
        multipliers=step.multipliers * keep_constraint, bound_multipliers=step.bound_multipliers * keep_bound
    )


def function_weights(model: SurrogateModel, step: SurrogateStep) -> Array:
    """How much an error in each entry of (f, c) matters: the weights (1, λ) of L, with a small addition.

    A nearly active constraint may become active. So each of the k such constraints gets the extra weight
    NEARLY_ACTIVE_TOTAL_WEIGHT·(objective_scale + λᵀ·constraint_scale)/(k·constraint_scale_i).
    """
    nearly_active = model.value[1:] > -NEARLY_ACTIVE_FRACTION * step.scaling.constraint_scale
    lagrangian_scale = step.scaling.objective_scale + step.multipliers.dot(step.scaling.constraint_scale)
    extra_weight = NEARLY_ACTIVE_TOTAL_WEIGHT * lagrangian_scale / max(nearly_active.sum(), 1)
    constraint_weights = step.multipliers + nearly_active * extra_weight / step.scaling.constraint_scale
    return np.concatenate(([1.0], constraint_weights))


class DecreaseBound(NamedTuple):
    """The decrease that the posterior allows. The arrays follow the order of `FeasibleDirections.all`."""

    decrease: Array  # the possible decrease at the critical step of each direction
    total: (
        float  # the sum of `decrease`, in which a null-space direction and its negative count by the larger
    )
    steps: Array  # the grid, with shape (directions, step lengths, n)
    # The index of the critical step: the first at which the possible decrease exceeds `max_decrease`, or else
    # the one at which it is largest.
    critical_index: Indices
    is_bounded: Mask  # whether the lower confidence bound exceeds the noise level somewhere on the grid


def bound_decrease(
    model: SurrogateModel,
    step: SurrogateStep,
    directions: FeasibleDirections,
    posterior: Posterior,
    noise_level: float,
    max_decrease: float,
) -> DecreaseBound:
    """Bound the decrease along each direction. `posterior` and `noise_level` are those of L.

    At a step s on the grid, the lower confidence bound on the change from the iterate is

        (expected change) − DECREASE_BOUND_SIGMAS·(posterior standard deviation of L(s) − L(0)).

    Its negative part is the possible decrease. That counts until the lower bound first exceeds `noise_level`,
    or an inactive constraint blocks the direction. A hidden constraint, known only from failed evaluations,
    blocks nothing. `max_decrease` is the decrease that the caller would accept along one direction.
    """
    unit_vectors = directions.all
    n_directions, n = unit_vectors.shape
    n_null = len(directions.null_space)
    trusted_derivative = np.concatenate(
        (np.zeros(2 * n_null), TRUSTED_DERIVATIVE_FRACTION * directions.inward_derivative)
    )
    curvature = np.abs(directions.curvature_along(unit_vectors))
    lengths = _step_lengths(curvature, trusted_derivative, noise_level)
    steps = model.clip_steps((lengths[:, :, None] * unit_vectors[:, None]).reshape(lengths.size, n))

    expected = _expected_change(model, step, steps, lengths, trusted_derivative, n_null)
    uncertainty = DECREASE_BOUND_SIGMAS * posterior.standard_deviation(steps, change=True).reshape(
        lengths.shape
    )
    has_increased = expected - uncertainty > noise_level
    is_blocked = _blocked_steps(model, step, steps, lengths)
    is_past_end = np.logical_or.accumulate(has_increased | is_blocked, axis=1)
    possible_decrease = np.where(is_past_end, 0, np.maximum(uncertainty - expected, 0))

    is_excessive = possible_decrease > max_decrease
    critical_index = np.where(
        is_excessive.any(axis=1), is_excessive.argmax(axis=1), possible_decrease.argmax(axis=1)
    )
    decrease = possible_decrease[np.arange(n_directions), critical_index]
    null_space_total = np.maximum(decrease[:n_null], decrease[n_null : 2 * n_null]).sum()
    inward_total = decrease[2 * n_null :].sum()
    return DecreaseBound(
        decrease=decrease,
        total=float(null_space_total + inward_total),
        steps=steps.reshape(*lengths.shape, n),
        critical_index=critical_index,
        is_bounded=np.asarray(has_increased.any(axis=1)),
    )


def _step_lengths(curvature: Array, trusted_derivative: Array, noise_level: float) -> Array:
    """The grid of step lengths t, with shape (directions, step lengths).

    With curvature κ, trusted derivative δ and noise level ε, the base length of a direction is
    min(√(2ε/κ), MAX_BASE_LINEAR_INCREASE·ε/δ, MAX_GRID_BASE_LENGTH). At the first of these, κt²/2 = ε.
    """
    by_curvature = length_for_increase(noise_level, curvature)
    by_derivative = MAX_BASE_LINEAR_INCREASE * noise_level / (trusted_derivative + TINY)
    base_length = np.minimum(np.minimum(by_curvature, by_derivative), MAX_GRID_BASE_LENGTH)
    return np.minimum(base_length[:, None] * STEP_LENGTH_GRID, MAX_GRID_STEP_LENGTH)


def _expected_change(
    model: SurrogateModel,
    step: SurrogateStep,
    steps: Array,
    lengths: Array,
    trusted_derivative: Array,
    n_null: int,
) -> Array:
    """A cautious estimate of the change at each of `steps`, in the shape of their step `lengths` t.

    It is TRUSTED_CURVATURE_FRACTION·max(L(s) − L(0) − ∇Lᵀs, 0) plus a linear term. Along an inward direction
    that term is t times the trusted derivative. Along the first 2·`n_null` directions, which lie in the null
    space, it is min(∇Lᵀs, 0) with the bounds included in L. ∇L need not vanish there, since the trust region
    or a hidden constraint may have limited the subproblem's step.
    """
    lagrangian_weights = np.concatenate(([1.0], step.multipliers))
    changes = model.value_at(steps) - model.value
    nonlinear_term = ((changes - steps @ model.jacobian.T) @ lagrangian_weights).reshape(lengths.shape)

    lagrangian_gradient = lagrangian_weights @ model.jacobian + step.bound_multipliers
    null_space_term = np.minimum(steps @ lagrangian_gradient, 0).reshape(lengths.shape)
    null_space_term[2 * n_null :] = 0
    inward_term = trusted_derivative[:, None] * lengths
    return TRUSTED_CURVATURE_FRACTION * np.maximum(nonlinear_term, 0) + inward_term + null_space_term


def _blocked_steps(model: SurrogateModel, step: SurrogateStep, steps: Array, lengths: Array) -> Mask:
    """Which of `steps` lie beyond an inactive constraint, in the shape of their step `lengths`.

    A step does if the previous one on the grid is longer than MIN_BLOCKING_STEP_LENGTH and violates the
    linearization of an inactive constraint by more than its noise level.
    """
    is_inactive = step.multipliers[: model.domain.n_distinct] == 0
    is_inactive[: model.domain.n_equalities] = False
    inactive = 1 + is_inactive.nonzero()[0]  # as indices of (f, c)
    linearized = model.value + steps @ model.jacobian.T
    violates_any = (linearized[:, inactive] > model.noise[inactive]).any(axis=1)
    is_violated = np.reshape(violates_any, lengths.shape)
    is_blocked = np.zeros(lengths.shape, dtype=bool)
    is_blocked[:, 1:] = is_violated[:, :-1] & (lengths[:, :-1] > MIN_BLOCKING_STEP_LENGTH)
    return is_blocked
