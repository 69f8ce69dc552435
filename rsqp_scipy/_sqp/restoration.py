"""Feasibility restoration: short Newton steps onto the active constraints, before a certificate.

Each step is the minimum-norm solution s of J_A·s = −c_A, where A is the set of active and violated
constraints. The objective plays no part. The steps end when every c_i lies in its target interval.

Everything here is scaled: c_i is divided by its constraint scale, and s is the scaled step d/x_scale. The
caller supplies the linearization and the evaluation, so that the same iteration serves for iterates with
derivatives and for surrogate models.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, Mask, all_true, max_or_zero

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
    """The m scaled constraints at a point. An equality appears once, with a target interval around zero."""

    c: Array  # shape (m,)
    J: Array  # shape (m, n), with respect to s; the columns of variables at an active bound are zero
    noise: Array  # the noise level of each c_i
    lower_target: Array  # the goal is lower_target ≤ c ≤ upper_target
    upper_target: Array
    step_bounds: Array  # shape (2, n): the lower and the upper bounds on s, from the bounds on x

    @property
    def is_within_target(self) -> bool:
        return all_true((self.lower_target <= self.c) & (self.c <= self.upper_target))

    @property
    def distance_from_target(self) -> float:
        """The largest distance of a c_i from its target interval."""
        return max_or_zero(np.maximum(self.c - self.upper_target, self.lower_target - self.c))


class Restoration(Generic[State]):
    """The Newton iteration.

    `linearize(state)` gives the constraints at a point. `move(state, s)` evaluates the functions at the end
    of the step s and gives the new state, or None if it rejects the step.
    """

    def __init__(
        self,
        linearize: Callable[[State], LinearizedConstraints],
        move: Callable[[State, Array], State | None],
    ) -> None:
        self._linearize = linearize
        self._move = move

    def restore(self, state: State, active: Mask, max_steps: int = MAX_RESTORATION_STEPS) -> State:
        """Take Newton steps from `state`, and return the last state. The caller must test its feasibility.

        `active` marks the constraints that are driven to zero. A constraint that is found violated joins
        them for all later steps.
        """
        constraints = self._linearize(state)
        n_slow_steps = 0
        for _ in range(max_steps):
            if constraints.is_within_target:
                break
            active = active | (constraints.c > 0)
            s = _newton_step(constraints, active)
            if not 0 < max_or_zero(np.abs(s)) <= MAX_RESTORATION_STEP_LENGTH:
                break
            new_state = self._move(state, s)
            if new_state is None:
                break
            previous_distance = constraints.distance_from_target
            state = new_state
            constraints = self._linearize(state)
            if not constraints.distance_from_target < RESTORATION_CONTRACTION * previous_distance:
                n_slow_steps += 1
            if n_slow_steps > MAX_SLOW_RESTORATION_STEPS:
                break
        return state


def _newton_step(constraints: LinearizedConstraints, active: Mask) -> Array:
    """The minimum-norm step onto the active constraints.

    If it crosses bounds, it is computed once more with those variables fixed. That second step may still
    cross other bounds.
    """
    J = constraints.J[active]
    c = constraints.c[active]
    noise = constraints.noise[active]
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
