"""The polyhedron of the bounds and the linear constraints, and the projection onto it.

The user's functions may be undefined outside the polyhedron, so sample points are projected onto it. The
projection of p minimizes ‖(x − p)/x_scale‖₂ over the polyhedron, where x_scale has the variable scales.
"""

import numpy as np
from scipy.linalg import null_space

from .._arrays import EPS, Array, Indices, Mask, all_true
from .._linalg.projection import project_onto_inequalities
from .constraints import ConstraintMap
from .inequalities import Inequalities
from .points import is_unrelaxable

# These tolerances allow for rounding error. Their values were chosen by trial on the benchmarks.

# x is in the polyhedron if aᵀx − b ≤ MEMBERSHIP_TOLERANCE·|a|ᵀ(|x| + |x0|) for each constraint aᵀx ≤ b.
MEMBERSHIP_TOLERANCE = 1e-10
# A point needs no projection if aᵀx − b ≤ RESIDUAL_ROUNDING_ERROR·|a|ᵀ|x| for each constraint.
RESIDUAL_ROUNDING_ERROR = 4 * EPS
# A computed projection is accepted if aᵀx − b ≤ PROJECTED_POINT_TOLERANCE·|a|ᵀ(|x| + x_scale).
PROJECTED_POINT_TOLERANCE = 10 * MEMBERSHIP_TOLERANCE
# For constraint normals of unit length, smaller relative singular values and projections count as zero.
NORMALS_RANK_TOLERANCE = 1e-10
# Two constraints with unit normals form an equality if their coefficients cancel to this accuracy.
OPPOSITE_CONSTRAINT_TOLERANCE = 8 * EPS


class Polyhedron:
    """The set lower ≤ x ≤ upper, A·x ≤ b, in the n free variables.

    As in c, an equality is two opposite rows of A. The masks that the methods take and return have an entry
    for each row of A.
    """

    def __init__(self, constraint_map: ConstraintMap) -> None:
        functions = constraint_map.functions
        self.lower = functions.lower
        self.upper = functions.upper
        self._x0 = functions.x0
        # c[constraint_index] = A·x − b
        self.constraint_index, self.A, self.b = constraint_map.linear_constraints()
        # This includes the equalities that the user wrote as two inequalities.
        self.is_equality = _has_opposite(self.A, self.b)

    def contains(self, x: Array) -> bool:
        """Whether x satisfies the bounds exactly, and the linear constraints up to rounding error."""
        return all_true((self.lower <= x) & (x <= self.upper)) and all_true(self.satisfied(x))

    def satisfied(self, x: Array) -> Mask:
        """Which linear constraints x satisfies, up to rounding error."""
        return self.A @ x - self.b <= MEMBERSHIP_TOLERANCE * (np.abs(self.A) @ (np.abs(x) + np.abs(self._x0)))

    def unrelaxable_at(self, x: Array, x_scale: Array) -> Mask:
        """Which linear constraints the iterate x satisfies. Sample points around x must satisfy them too."""
        return is_unrelaxable(self.A @ x - self.b, self.is_equality, np.abs(self.A) @ x_scale)

    def scaled_steps_from(self, x: Array, x_scale: Array, radius: float = np.inf) -> Inequalities:
        """The scaled steps s with ‖s‖∞ ≤ radius that keep the bounds and add to no linear violation."""
        lower = np.maximum((self.lower - x) / x_scale, -radius)
        upper = np.minimum((self.upper - x) / x_scale, radius)
        return Inequalities.linearized(self.A @ x - self.b, self.A * x_scale, lower, upper)

    def toward_farther_bound(self, x: Array) -> Array:
        """+1 or −1 for each variable: the direction in which it can move further."""
        return np.where(self.upper - x >= x - self.lower, 1.0, -1.0)

    def project(self, points: Array, x_scale: Array, enforced: Mask | None = None) -> Array:
        """The projections of `points`, which has one point in each row.

        `enforced` selects the linear constraints to use, by default all. A point whose projection fails, as
        it does if the constraints are inconsistent, is only clipped to the bounds.
        """
        projected = np.clip(points, self.lower, self.upper)
        if enforced is None:
            enforced = np.ones(self.b.size, dtype=bool)
        if not np.count_nonzero(enforced):
            return projected
        A, b = self.A[enforced], self.b[enforced]
        rounding_error = (RESIDUAL_ROUNDING_ERROR * np.abs(projected)) @ np.abs(A).T
        outside = np.flatnonzero((projected @ A.T - b > rounding_error).any(axis=1))
        if outside.size:
            for k, x in self._solve_projections(points, outside, x_scale, enforced).items():
                projected[k] = x
        return projected

    def _solve_projections(
        self, points: Array, indices: Indices, x_scale: Array, enforced: Mask
    ) -> dict[int, Array]:
        """The projections of points[indices], by index. Those that fail are left out.

        quadprog refuses linearly dependent equalities, so they are eliminated. A point p first moves to its
        projection x on the equalities. With S = diag(x_scale) and the null-space basis Z, the QP is then to
        minimize ‖u‖₂ such that x + S·Z·u satisfies the inequalities and the bounds.
        """
        A, b = self.A[enforced], self.b[enforced]
        is_equality = self.is_equality[enforced]
        # Maps a residual of the equalities to the step of minimum scaled norm that removes it.
        norms = np.linalg.norm(A[is_equality] * x_scale, axis=1)
        unit_normals = A[is_equality] * x_scale / norms[:, None]
        pseudo_inverse = x_scale[:, None] * np.linalg.pinv(unit_normals, NORMALS_RANK_TOLERANCE) / norms

        identity = np.eye(x_scale.size)
        Z = self.null_space_basis(x_scale, enforced)
        directions = x_scale[:, None] * (identity if Z is None else Z)

        # The inequalities and the bounds, as normals·x ≤ limits. One that is constant on the equalities is
        # dropped, because its reduced normal would consist of rounding error.
        normals = np.concatenate((A[~is_equality], identity, -identity))
        limits = np.concatenate((b[~is_equality], self.upper, -self.lower))
        reduced_norms = np.linalg.norm(normals @ directions, axis=1)
        varies = reduced_norms > NORMALS_RANK_TOLERANCE * np.linalg.norm(normals * x_scale, axis=1)
        kept = varies & (limits < np.inf)
        normals, limits = normals[kept], limits[kept]

        projections = {}
        origin = np.zeros(directions.shape[1])
        for k in indices:
            x = points[k] + pseudo_inverse @ (b[is_equality] - A[is_equality] @ points[k])
            solution = project_onto_inequalities(origin, -normals @ directions, normals @ x - limits)
            if solution is None:
                continue
            u, _ = solution
            x = np.clip(x + directions @ u, self.lower, self.upper)
            if all_true(A @ x - b <= (PROJECTED_POINT_TOLERANCE * np.abs(A)) @ (np.abs(x) + x_scale)):
                projections[int(k)] = x
        return projections

    def null_space_basis(self, x_scale: Array, enforced: Mask | None = None) -> Array | None:
        """An orthonormal basis Z of the scaled steps d/x_scale that leave the linear equalities unchanged.

        `enforced` is as in `project`. Without equalities the result is None, which stands for the identity.
        """
        equalities = self.is_equality if enforced is None else self.is_equality & enforced
        normals = self.A[equalities] * x_scale
        if not len(normals):
            return None
        return null_space(normals / np.linalg.norm(normals, axis=1)[:, None], NORMALS_RANK_TOLERANCE)


def _has_opposite(A: Array, b: Array) -> Mask:
    """Which constraints in A·x ≤ b are a negative multiple of another, so that the two form an equality.

    Comparing all pairs would take quadratic time. Instead each normalized constraint gets a key, a linear
    combination of its coefficients with irregular weights. Opposite constraints have opposite keys, so each
    is compared only with the two whose keys are on either side of the negative of its own.
    """
    if not b.size:
        return np.zeros(0, dtype=bool)
    weights = np.sqrt(np.arange(2.0, A.shape[1] + 2)) % 1 + np.pi
    norms = np.linalg.norm(A, axis=1)
    keys = (A @ weights + b) / norms
    order = np.argsort(keys)
    position = np.searchsorted(keys[order], -keys).clip(0, b.size - 1)
    unit_A = A / norms[:, None]
    unit_b = b / norms
    has_opposite = np.zeros(b.size, dtype=bool)
    for other in (order[position], order[np.maximum(position - 1, 0)]):
        normals_cancel = np.abs(unit_A + unit_A[other]).max(axis=1) <= OPPOSITE_CONSTRAINT_TOLERANCE
        limits_cancel = np.abs(unit_b + unit_b[other]) <= OPPOSITE_CONSTRAINT_TOLERANCE * np.abs(unit_b)
        has_opposite |= normals_cancel & limits_cancel
    return has_opposite
