"""Least-squares multipliers."""

import numpy as np
from scipy.linalg.lapack import dgelsy

from .._arrays import Array
from .._problem.points import Iterate
from .scaling import Scaling
from .step import Step

RCOND = 1e-10  # the reciprocal condition number at which the unit normals count as dependent
WORKSPACE = 40  # the length of LAPACK's work array, for each k + n + 2
NEARLY_ACTIVE = 0.1  # a row within this share of its scale from its limit
NEAR_WEIGHT = 0.01  # its extra weight: this share of π or the objective's scale, over the number of rows


def least_squares_multipliers(iterate: Iterate, step: Step, equalities: int, weight: Array) -> Array:
    """min ‖weight·(g + Jᵀλ)‖ over the variables that no bound holds and the rows that the QP left active.

    An inequality's multiplier is cut off at zero.
    """
    active = step.multipliers != 0
    active[:equalities] = True
    rows = active.nonzero()[0]
    multipliers = np.zeros(active.size)
    if not rows.size:
        return multipliers
    if step.active_bounds.size:
        weight = weight.copy()
        weight[step.active_bounds] = 0
    normals = iterate.J[rows] * weight
    length = np.sqrt(np.einsum("ij,ij->i", normals, normals)) + 1e-300
    k, n = normals.shape
    right = np.zeros(max(k, n))
    right[:n] = -weight * iterate.g
    solution = dgelsy(normals.T / length, right, np.zeros(k, np.int32), RCOND, WORKSPACE * (k + n + 2))[1]
    multipliers[rows] = solution[:k] / length
    np.maximum(multipliers[equalities:], 0, out=multipliers[equalities:])
    return multipliers


def constraint_weights(iterate: Iterate, step: Step, penalty: float, scaling: Scaling) -> Array:
    """How much the accuracy of each row matters: by its multiplier, and a little if it is nearly active."""
    near = iterate.c > -NEARLY_ACTIVE * scaling.constraint_scale
    little = NEAR_WEIGHT * max(penalty, scaling.objective_scale) / max(near.size, 1)
    return np.abs(step.multipliers) + near / scaling.constraint_scale * little
