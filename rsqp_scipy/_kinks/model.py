"""The cutting-plane model of φ = f + max(0, max_i price_i·c_i), and the QP that combines its gradients."""

from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, largest
from .._projection import SLACK, project
from .sampling import Cut

NEARBY = 1e-3  # the radius of the gradients that may vouch for a solution, in typical sizes
MEMORY = 0.8  # the share of a row's concavity that outlives a new cut
PENALTY_REACH = 100  # `reach` grows by so many times the penalty at x, all of which a step may gain
SLACKS = SLACK, 1e-11, 1e-8  # of the QP's rows, tried in turn while quadprog refuses it
FAR = 3  # the QP leaves out rows beyond so many times √reach, as no step gets that far
SLOPE_ERROR = 1e-5  # the relative error that is allowed for in a cut's gradient
CUTS_PER_N, SPARE_CUTS = 3, 10  # the bundle's capacity


class Combination(NamedTuple):
    """A convex combination of the objective's gradients, plus multiples of the rows' and of the normals."""

    weights: Array  # for each cut and row; those of the objective sum to one
    normal_weights: Array  # for each face of the polyhedron
    gradient: Array  # the combination itself
    error: float  # the same combination of the planes' distances below φ at x
    d: Array  # the step, −Z·Zᵀ·gradient or a little less
    gain: float  # φ(x) less the model at d
    violation: float  # the model's penalty at d


class Planes(NamedTuple):
    """Plane i of cut k is values[i] − errors[k, i] + gradients[k, i]·d."""

    values: Array
    errors: Array
    gradients: Array


def combine(
    planes: Planes, price: Array, polyhedron: tuple[Array, Array], Z: Array, reach: float
) -> Combination | None:
    """Minimize the model plus ‖Z⁻¹d‖²/2 over the polyhedron.

    The dual seeks the combination with the least ‖Zᵀ·gradient‖²/2 + error. The variables for the changes t of
    f and p of the penalty need curvature for quadprog. They get (t² + p²)/(2·reach), which only rescales Z
    a little if `reach` is far above the gain.
    """
    (count, rows, n), (normals, room) = planes.gradients.shape, polyhedron
    price = np.append(1.0, price)
    values, gradients = planes.values * price, planes.gradients * price[:, None]
    penalty = largest(values[1:])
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
    violation = largest((values - planes.errors * price + gradients @ d)[:, 1:].ravel())
    gain = float(total * np.sum((gradient @ Z) ** 2) + error)
    weights = duals[:end].reshape(count, rows) * price
    return Combination(weights, duals[end + 1 :], gradient, error, d, gain, violation)


class Bundle:
    """The cuts in use. Where a row is not convex, they are lowered so that only near ones count."""

    def __init__(self, first: Cut) -> None:
        self.cuts, self._capacity = [first], capacity(first.x.size)
        self._concavity = np.zeros(first.values.size)

    def planes(self, x: Array, values: Array, radius: float = np.inf) -> Planes:
        """Those of the cuts within the radius of x, where the rows have these values."""
        points, heights, gradients = map(np.array, zip(*self.cuts))
        offsets = x - points
        errors = np.abs(values - heights - np.einsum("kij,kj->ki", gradients, offsets))
        errors = np.maximum(errors, np.outer((offsets**2).sum(axis=1), self._concavity))
        near = np.abs(offsets).max(axis=1) <= radius
        return Planes(values, errors[near], gradients[near])

    def add(self, cut: Cut, weights: Array) -> None:
        """Compare the cut with the others, and keep it in place of one without weight."""
        points, values, gradients = map(np.array, zip(*self.cuts))
        offsets, rises = cut.x - points, cut.values - values
        distances, rounding = np.linalg.norm(offsets, axis=1)[:, None], 10 * EPS * np.abs(cut.values)
        steepest = np.maximum(np.linalg.norm(gradients, axis=2), np.linalg.norm(cut.jacobian, axis=1))
        # A row's concavity is the most that one cut passes above another's point, per squared distance.
        above = np.maximum(
            np.einsum("kij,kj->ki", gradients, offsets) - rises, rises - offsets @ cut.jacobian.T
        )
        above -= SLOPE_ERROR * steepest * distances + rounding  # what the error of differences can fake
        self._concavity = np.maximum(MEMORY * self._concavity, (above / (distances**2 + 1e-300)).max(axis=0))
        if len(self.cuts) >= self._capacity:
            del self.cuts[int(weights.any(axis=1).argmin())]
        self.cuts.append(cut)


def capacity(n: int) -> int:
    """A vertex needs n + 1 cuts."""
    return CUTS_PER_N * n + SPARE_CUTS
