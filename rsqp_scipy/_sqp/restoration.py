"""Feasibility restoration: short Newton steps onto the active constraints, before a certificate.

Each step is the minimum-norm solution s of J_A·s = −c_A, where A is the set of active and violated
constraints. The objective plays no part. The steps end when every c_i lies in its target interval.

The norm is that of the scaled step s = d/x_scale, and each c_i is divided by its constraint scale. The caller
supplies the linearization and the evaluation, so that the same iteration serves for iterates with derivatives
and for surrogate models.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, Indices, Mask, max_or_zero
from .._problem.points import Domain

# These values were chosen by trial on the benchmarks.

# The default limit on the number of steps.
MAX_RESTORATION_STEPS = 8
# A step with a larger ‖s‖∞ is not taken, and ends the restoration.
MAX_RESTORATION_STEP_LENGTH = 0.3
# A step is slow unless it reduces the distance from the target intervals to less than this fraction.
RESTORATION_CONTRACTION = 0.7
# The restoration ends when more than this many steps have been slow.
MAX_SLOW_RESTORATION_STEPS = 1
# `least_norm_step` ignores singular values up to this fraction of the largest one.
LEAST_NORM_RANK_TOLERANCE = 1e-8
# It uses this fraction instead where noise can explain the corresponding part of c.
LEAST_NORM_NOISY_RANK_TOLERANCE = 0.05

# The caller's representation of a point, such as an iterate or a surrogate model centred there.
State = TypeVar("State")


class LinearizedConstraints(NamedTuple):
    """The m constraints at a point, in their own units. An equality is two opposite inequalities."""

    c: Array  # the best estimate of their values
    J: Array  # shape (m, n), with respect to s
    noise: Array  # the noise level of each c_i
    upper_target: Array  # the goal is lower_target ≤ c ≤ upper_target
    lower_target: Array | float
    step_bounds: Array  # shape (2, n): the lower and the upper bounds on s, from the bounds on x


class Restoration(Generic[State]):
    """The Newton iteration.

    `linearize(state)` gives the constraints at a point. `move(state, s)` evaluates the functions at the end
    of the step s and gives the new state, or None if it rejects the step.
    """

    def __init__(
        self,
        linearize: Callable[[State], LinearizedConstraints],
        move: Callable[[State, Array], State | None],
        domain: Domain,
        constraint_scale: Array,
        active_bounds: Indices,
    ) -> None:
        """The variables in `active_bounds` do not move."""
        self._linearize = linearize
        self._move = move
        self._domain = domain
        self._scale = np.where(constraint_scale > 0, constraint_scale, 1.0)
        self._active_bounds = active_bounds

    def restore(self, state: State, active: Mask, max_steps: int = MAX_RESTORATION_STEPS) -> State:
        """Take Newton steps from `state`, and return the last state. The caller must test its feasibility.

        `active` marks the entries of c that are driven to zero, besides the equalities. A constraint that is
        found violated joins them for all later steps.
        """
        constraints = self._linearize(state)
        distance = self._distance_from_target(constraints)
        n_slow_steps = 0
        for _ in range(max_steps):
            if distance == 0:
                break
            active = active | (constraints.c > 0)
            s = self._newton_step(constraints, active)
            if not 0 < max_or_zero(np.abs(s)) <= MAX_RESTORATION_STEP_LENGTH:
                break
            new_state = self._move(state, s)
            if new_state is None:
                break
            state = new_state
            constraints = self._linearize(state)
            previous_distance = distance
            distance = self._distance_from_target(constraints)
            if not distance < RESTORATION_CONTRACTION * previous_distance:
                n_slow_steps += 1
            if n_slow_steps > MAX_SLOW_RESTORATION_STEPS:
                break
        return state

    def _distance_from_target(self, constraints: LinearizedConstraints) -> float:
        """The largest scaled distance of a c_i from its target interval."""
        excess = np.maximum(
            constraints.c - constraints.upper_target, constraints.lower_target - constraints.c
        )
        return max_or_zero(excess / self._scale)

    def _newton_step(self, constraints: LinearizedConstraints, active: Mask) -> Array:
        """The minimum-norm step onto the active constraints, with each equality taken once.

        If it crosses bounds, it is computed once more with those variables fixed. That second step may still
        cross other bounds.
        """
        is_used = active[: self._domain.n_distinct].copy()
        is_used[: self._domain.n_equalities] = True
        used = is_used.nonzero()[0]
        scale = self._scale[used]
        J = constraints.J[used] / scale[:, None]
        J[:, self._active_bounds] = 0
        c = constraints.c[used] / scale
        noise = constraints.noise[used] / scale
        s = least_norm_step(J, c, noise)
        lower, upper = constraints.step_bounds
        crosses_bound = (s < lower) | (s > upper)
        if crosses_bound.any():
            s = least_norm_step(J * ~crosses_bound, c, noise)
        return s


def least_norm_step(J: Array, c: Array, noise: Array) -> Array:
    """The minimum-norm least-squares solution of J·s = −c, by a truncated singular value decomposition.

    With J = U·diag(σ)·Vᵀ, s = −Σ_k (U_kᵀc/σ_k)·V_k, summed over the singular values that are kept. `noise`
    bounds the error of each c_i, so |U_k|ᵀ·noise bounds that of U_kᵀc. Where U_kᵀc is below this bound, the
    cutoff for σ_k is much higher. Otherwise nearly parallel constraints whose values differ only by noise
    would cause a long step.
    """
    if not J.size:
        return np.zeros(J.shape[1])
    U, singular_values, Vt = np.linalg.svd(J, full_matrices=False)
    coefficients = U.T @ c
    is_within_noise = np.abs(coefficients) < noise @ np.abs(U)
    relative_cutoff = np.where(is_within_noise, LEAST_NORM_NOISY_RANK_TOLERANCE, LEAST_NORM_RANK_TOLERANCE)
    kept = singular_values > max_or_zero(singular_values) * relative_cutoff
    return -(coefficients[kept] / singular_values[kept]) @ Vt[kept]
