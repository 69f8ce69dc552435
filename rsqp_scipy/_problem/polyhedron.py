"""The bounds and the linear rows, outside which a model may refuse to run."""

import numpy as np
from scipy.linalg import null_space

from .._arrays import EPS, Array, Mask, all_true
from .._linalg.projection import project
from .constraints import ConstraintMap
from .points import LINEAR_FEASIBILITY_TOLERANCE

ON_ROW = 1e-10  # a point this far beyond a row, as a share of its terms, is on it
NORMALS_RANK_TOLERANCE = 1e-10  # the singular value below which unit rows add nothing to the others
SLACK, LOOSE_SLACK = 1e-14, 1e-10  # of the projection's rows: the second is for when the first fails
NEAR_ROW = 10 * ON_ROW  # a projected point is kept if it is no further beyond any row


class Polyhedron:
    """lower ≤ x ≤ upper and A·x ≤ b, in the free variables. An equality is two rows, as in c."""

    def __init__(self, rows: ConstraintMap) -> None:
        self.lower, self.upper, self._x0 = rows.functions.lower, rows.functions.upper, rows.functions.x0
        self.constraint_index, self.A, self.b = rows.linear_constraints()  # `index` gives their places in c
        self.is_equality = _opposed(self.A, self.b)

    def contains(self, x: Array) -> bool:
        return all_true((self.lower <= x) & (x <= self.upper)) and all_true(self.satisfied(x))

    def satisfied(self, x: Array) -> Mask:
        """The rows that x meets, up to rounding."""
        return self.A @ x - self.b <= ON_ROW * (np.abs(self.A) @ (np.abs(x) + np.abs(self._x0)))

    def unrelaxable_at(self, x: Array, size: Array) -> Mask:
        """The rows that an iterate meets, and that the points around it must meet too."""
        c = self.A @ x - self.b
        return np.where(self.is_equality, np.abs(c), c) <= LINEAR_FEASIBILITY_TOLERANCE * (
            np.abs(self.A) @ size
        )

    def project(self, points: Array, size: Array, rows: Mask | None = None) -> Array:
        """The nearest points inside, by ‖Δx/size‖. If the rows are inconsistent, only the bounds count.

        `points` has one point in each row. With `rows`, the other rows of A are ignored.
        """
        nearest = np.clip(points, self.lower, self.upper)
        if not (self.b.size if rows is None else rows.any()):
            return nearest
        rows = np.ones(self.b.size, dtype=bool) if rows is None else rows
        A, b, equal = self.A[rows], self.b[rows], self.is_equality[rows]
        rounding = 4 * EPS * np.abs(nearest) @ np.abs(A).T
        if not (outside := np.flatnonzero((nearest @ A.T - b > rounding).any(axis=1))).size:
            return nearest
        # quadprog refuses dependent equalities, so they are met first, and it moves in their null space.
        identity, length = np.eye(size.size), np.linalg.norm(A[equal] * size, axis=1)
        inverse = (
            size[:, None] * np.linalg.pinv(A[equal] * size / length[:, None], NORMALS_RANK_TOLERANCE) / length
        )
        basis = self.null_space_basis(size, rows)
        moves = size[:, None] * (identity if basis is None else basis)
        normals = np.concatenate((A[~equal], identity, -identity))
        limits = np.concatenate((b[~equal], self.upper, -self.lower))
        # A row that the equalities hold constant has a normal made of rounding.
        moving = np.linalg.norm(normals @ moves, axis=1) > NORMALS_RANK_TOLERANCE * np.linalg.norm(
            normals * size, axis=1
        )
        normals, limits = normals[moving & (limits < np.inf)], limits[moving & (limits < np.inf)]
        origin = np.zeros(moves.shape[1])
        for k in outside:
            x = points[k] + inverse @ (b[equal] - A[equal] @ points[k])
            for slack in (SLACK, LOOSE_SLACK):
                found = project(origin, -normals @ moves, normals @ x - limits, 0, None, slack)
                if found is not None:
                    x = np.clip(x + moves @ found[0], self.lower, self.upper)
                    if all_true(A @ x - b <= NEAR_ROW * np.abs(A) @ (np.abs(x) + size)):
                        nearest[k] = x
                    break
        return nearest

    def null_space_basis(self, size: Array, rows: Mask | None = None) -> Array | None:
        """Orthonormal columns, in units of `size`, for the moves that keep the equalities. None if all do."""
        normals = self.A[self.is_equality if rows is None else self.is_equality & rows] * size
        if not len(normals):
            return None
        return null_space(normals / np.linalg.norm(normals, axis=1)[:, None], NORMALS_RANK_TOLERANCE)


def _opposed(A: Array, b: Array) -> Mask:
    """The rows whose negative, up to a factor, is a row too: the halves of equalities."""
    if not b.size:
        return np.zeros(0, dtype=bool)
    # A generic combination of its entries stands for a row, so that a sort finds the pairs.
    weights = np.sqrt(np.arange(2.0, A.shape[1] + 2)) % 1 + np.pi
    length = np.linalg.norm(A, axis=1)
    key = (A @ weights + b) / length
    order = np.argsort(key)
    after = np.searchsorted(key[order], -key).clip(0, b.size - 1)
    opposed = np.zeros(b.size, dtype=bool)
    for other in (order[after], order[np.maximum(after - 1, 0)]):
        same = np.abs(A / length[:, None] + A[other] / length[other, None]).max(axis=1) <= 8 * EPS
        same &= np.abs(b / length + (b / length)[other]) <= 8 * EPS * np.abs(b / length)
        opposed |= same
    return opposed
