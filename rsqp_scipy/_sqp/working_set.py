"""The constraints and bounds that a QP has found active, and the bases of their null space and range space.

The second-order check and the surrogate's bound on the remaining decrease both start from here. They differ
in the metric of the bases, and in how they decide whether a multiplier is significant.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._arrays import Array, Indices, Mask
from .._linalg.qr import complete_qr, independent_rows
from .._problem.points import Domain


class WorkingSet(NamedTuple):
    """The *members* are the active bounds, followed by the equalities and the active inequalities."""

    variables: Indices  # the variable of each bound
    constraints: Indices  # the index in c of each constraint. An equality appears once
    normals: Array  # the outward normal of each member, in a row
    is_equality: Mask  # for each member

    @classmethod
    def of(cls, J: Array, multipliers: Array, bound_multipliers: Array, domain: Domain) -> "WorkingSet":
        """The members for these multipliers. Those of the bounds are positive at an upper bound."""
        variables = bound_multipliers.nonzero()[0]
        bound_normals = np.zeros((variables.size, bound_multipliers.size))
        bound_normals[np.arange(variables.size), variables] = np.sign(bound_multipliers[variables])
        is_active = multipliers[: domain.n_distinct] != 0
        is_active[: domain.n_equalities] = True
        constraints = is_active.nonzero()[0]
        return cls(
            variables=variables,
            constraints=constraints,
            normals=np.concatenate((bound_normals, J[constraints])),
            is_equality=np.concatenate(
                (np.zeros(variables.size, dtype=bool), constraints < domain.n_equalities)
            ),
        )

    def independent_members(self, x_scale: Array | float, jacobian_error: Array | None) -> Indices:
        """The members whose normals are linearly independent by more than their errors, bounds first.

        `jacobian_error` bounds the error of each entry of J, and is None if J is exact.
        """
        if not self.normals.size:
            return np.zeros(0, dtype=np.intp)
        errors = None if jacobian_error is None else jacobian_error[self.constraints] * x_scale
        return independent_rows(self.normals * x_scale, errors, self.variables.size)


class NullSpaceBases(NamedTuple):
    """The factorization Aᵀ = Y·R of k independent normals, where [Y Z] is orthogonal. So A·Z = 0."""

    range_space: Array  # Y, with shape (n, k)
    null_space: Array  # Z, with shape (n, n − k)
    R_inverse: Array  # shape (k, k)

    @classmethod
    def of(cls, A: Array) -> "NullSpaceBases":
        k, n = A.shape
        if k == 0:
            return cls(range_space=np.zeros((n, 0)), null_space=np.eye(n), R_inverse=np.zeros((0, 0)))
        Q, R = complete_qr(A.T)
        R_inverse, _ = dtrtri(np.triu(R))
        return cls(range_space=Q[:, :k], null_space=Q[:, k:], R_inverse=R_inverse)

    @property
    def pseudo_inverse(self) -> Array:
        """A⁺ = Y·R⁻ᵀ. It maps changes of the constraints to the shortest step that makes them."""
        return self.range_space @ self.R_inverse.T
