"""Linear inequalities on a step: the ratio test and the projection that keep sample points feasible."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .._linalg.projection import project_onto_inequalities

# A step u is parallel to a constraint with the normal a, but for rounding, if |aᵀu| ≤ this·‖a‖₂·‖u‖∞.
PARALLEL_STEP_TOLERANCE = 1e-10


class Inequalities(NamedTuple):
    """The polyhedron normals·u ≤ slack, which contains u = 0. An argument `steps` has one u in each row."""

    normals: Array  # one row for each inequality
    slack: Array  # not negative

    @classmethod
    def linearized(cls, c: Array, J: Array, lower: Array, upper: Array) -> "Inequalities":
        """The steps within lower ≤ u ≤ upper that add to the violation of no constraint c + J·u ≤ 0.

        The rows are the n upper bounds, the n lower bounds, and then J·u ≤ max(−c, 0).
        """
        identity = np.eye(lower.size)
        return cls(
            normals=np.concatenate((identity, -identity, J)),
            slack=np.maximum(np.concatenate((upper, -lower, -c)), 0),
        )

    def rows(self, which: Mask | slice) -> "Inequalities":
        """A subset of the inequalities."""
        return Inequalities(normals=self.normals[which], slack=self.slack[which])

    def in_basis(self, basis: Array) -> "Inequalities":
        """The same inequalities for the coordinates w of u = basis·w."""
        return Inequalities(normals=self.normals @ basis, slack=self.slack)

    def from_point(self, step: Array) -> "Inequalities":
        """The same inequalities for the steps that start at the end of `step`."""
        return Inequalities(normals=self.normals, slack=np.maximum(self.slack - self.normals @ step, 0))

    def contains(self, steps: Array) -> Mask:
        """Whether each step, or a single one, satisfies all inequalities."""
        return np.asarray((self.slack >= steps @ self.normals.T).all(axis=-1))

    def max_multiple(self, steps: Array) -> Array:
        """The ratio test: for each step u, the largest t for which t·u satisfies all inequalities."""
        rates = steps @ self.normals.T
        norm_products = np.outer(np.abs(steps).max(axis=1, initial=0.0), np.linalg.norm(self.normals, axis=1))
        is_blocking = rates > PARALLEL_STEP_TOLERANCE * norm_products
        return np.where(is_blocking, self.slack / np.where(is_blocking, rates, 1.0), np.inf).min(
            axis=1, initial=np.inf
        )

    def project(self, step: Array) -> Array:
        """The point of the polyhedron that is nearest to `step` in the 2-norm, or zero if the QP fails."""
        if self.contains(step):
            return step
        solution = project_onto_inequalities(step, -self.normals, -self.slack)
        if solution is None:
            return 0 * step
        projection, _ = solution
        return projection

    def project_either_sign(self, step: Array) -> Array:
        """`step` if it is feasible, and otherwise the longer of the projections of −step and step."""
        if self.contains(step):
            return step
        return max(self.project(-step), self.project(step), key=lambda u: float(u @ u))
