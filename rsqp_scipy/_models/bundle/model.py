"""The cutting-plane model of φ = f + max(0, max_i price_i·c_i), and the QP that combines its gradients."""

from typing import NamedTuple, Protocol

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._linalg.projection import DEFAULT_PERTURBATION, project
from ..._problem.points import Point

PENALTY_REACH = 100  # `reach` grows by so many times the penalty at x, all of which a step may gain
SLACKS = DEFAULT_PERTURBATION, 1e-11, 1e-8  # of the QP's rows, tried in turn while quadprog refuses it
FAR = 3  # the QP leaves out rows beyond so many times √reach, as no step gets that far


class BundleStep(NamedTuple):
    """A convex combination of the objective's gradients, plus multiples of the rows' and of the normals."""

    weights: Array  # for each cut and row; those of the objective sum to one
    normal_weights: Array  # for each face of the polyhedron
    gradient: Array  # the combination itself
    error: float  # the same combination of the planes' distances below φ at x
    d: Array  # the step, −Z·Zᵀ·gradient or a little less
    gain: float  # φ(x) less the model at d
    violation: float  # the model's penalty at d

    def within(self, radius: float) -> "BundleStep":
        share = radius / max(max_or_zero(np.abs(self.d)), radius)
        return self._replace(d=share * self.d, gain=share * self.gain)


class CuttingPlanes(NamedTuple):
    """Plane i of cut k is values[i] − errors[k, i] + gradients[k, i]·d."""

    values: Array
    errors: Array
    gradients: Array

    def at(self, d: Array) -> Array:
        """The model of each row."""
        return self.values + (self.gradients @ d - self.errors).max(axis=0)


class CutGenerator(Protocol):
    """Where the planes come from."""

    noise: Array  # the levels of (f, c)
    nearby: float  # the longest step whose planes can vouch for its start
    flatness: float  # the least curvature that the planes can tell from none, over the slope
    patience: int  # the trials without a gain that it may take to find all the planes at a point

    def planes(self, point: Point, radius: float) -> CuttingPlanes:
        """For steps within the radius. It may evaluate."""

    def witnesses(self, weights: Array) -> CuttingPlanes | None:
        """Those that may vouch for the point of the last `planes`, for rows with these weights."""

    def metric(self, curvature: float) -> Array:
        """Z, where H⁻¹ = Z·Zᵀ. Until more is known, H is this multiple of I."""

    def add(self, trial: Point, step: BundleStep) -> CuttingPlanes | None:
        """Learn from a trial. Return each row's plane there, or None if the functions are too rough."""

    def moved(self, held_back: bool) -> None:
        """The last trial is the new point. If its step was `held_back`, H is too large."""


def solve_bundle_subproblem(
    planes: CuttingPlanes, price: Array, polyhedron: tuple[Array, Array], Z: Array, reach: float
) -> BundleStep | None:
    """Minimize the model plus ‖Z⁻¹d‖²/2 over the polyhedron.

    The dual seeks the combination with the least ‖Zᵀ·gradient‖²/2 + error. The variables for the changes t of
    f and p of the penalty need curvature for quadprog. They get (t² + p²)/(2·reach), which only rescales Z
    a little if `reach` is far above the gain.
    """
    (count, rows, n), (normals, room) = planes.gradients.shape, polyhedron
    price = np.append(1.0, price)
    values, gradients = planes.values * price, planes.gradients * price[:, None]
    penalty = max_or_zero(values[1:])
    gaps = planes.errors * price + np.append(0.0, penalty - values[1:])
    gaps = np.concatenate((gaps.ravel(), [penalty], room))
    slopes = np.concatenate((gradients.reshape(-1, n), np.zeros((1, n)), normals))
    root, end = (reach + PENALTY_REACH * penalty) ** 0.5, count * rows
    epigraph = np.zeros((gaps.size, 2))
    epigraph[: end + 1, 1] = root
    epigraph[:end:rows] = root, 0
    matrix = np.column_stack((-slopes @ Z, epigraph))
    near = gaps < FAR * root * np.linalg.norm(matrix, axis=1)
    near[:end] &= np.tile(price > 0, count)
    for slack in SLACKS:
        if solution := project(
            np.append(np.zeros(n), [-root, -root]), matrix[near], -gaps[near], 0, None, slack
        ):
            break
    else:
        return None
    duals = np.zeros(gaps.size)
    duals[near] = solution[1]
    if not (total := duals[:end:rows].sum()) > 0:
        return None
    duals /= total
    gradient, error, d = duals @ slopes, float(duals @ gaps), Z @ solution[0][:n]
    violation = max_or_zero((values - planes.errors * price + gradients @ d)[:, 1:].ravel())
    gain = float(total * np.sum((gradient @ Z) ** 2) + error)
    weights = duals[:end].reshape(count, rows) * price
    return BundleStep(weights, duals[end + 1 :], gradient, error, d, gain, violation)
