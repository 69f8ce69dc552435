"""Axes at x along which differences and probes stay inside the linear rows.

As in the simplex method, each nearby row takes over one variable's axis: that axis alone leaves the row, and
the others run along it. A row then acts like a bound, and an equality like a fixed variable.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask
from .polyhedron import NORMALS_RANK_TOLERANCE, Polyhedron

BLOCKED = 0.1  # an axis with less room than this share of its step is tilted inward
PIVOT = 1e-7  # the least entry by which a unit row counts as independent of those before it
BESIDE_BOUND = 0.01  # the weight, in the choice of a pivot, of a variable within a step of its bound


class FeasibleAxes(NamedTuple):
    axes: Array  # column j is the move of x for a unit along axis j
    inverse: Array
    max_step: (
        Array  # shape (2, n): how far each axis runs forward and backward, inside the rows and the bounds
    )
    max_step_in_bounds: Array  # the same inside the bounds alone


def feasible_axes_at(region: Polyhedron, x: Array, size: Array, step: Array) -> FeasibleAxes | None:
    """The axes for steps of about this length, or None if x meets no linear row."""
    if not (held := region.unrelaxable_at(x, size)).any():
        return None
    # In units of the sizes from here on, with the bounds as the first 2n rows.
    n, step, rows = x.size, step / size, region.A[held] * size
    length = np.linalg.norm(rows, axis=1)
    normals = np.concatenate((np.eye(n), -np.eye(n), rows / length[:, None]))
    slack = (region.upper - x) / size, (x - region.lower) / size, (region.b - region.A @ x)[held] / length
    equal = np.concatenate((np.zeros(2 * n, dtype=bool), region.is_equality[held]))
    slacks = np.where(equal, 0.0, np.maximum(np.concatenate(slack), 0))
    distance = np.where(equal, -1.0, slacks / (np.abs(normals) * step).max(axis=1))  # in steps
    order = np.argsort(distance, kind="stable")
    # A variable beside its bound should keep its axis for that bound.
    preference = np.where(distance[: 2 * n].reshape(2, n).min(axis=0) < 1, BESIDE_BOUND, 1.0)
    axes, free, leaving = _edges(normals, order[distance[order] < 1], equal, preference)
    blocked = leaving & (_room(normals, slacks, axes).max(axis=0) < BLOCKED * step)
    if blocked.any():
        # More rows meet here than there are axes. From a point further in, every edge has some room.
        moves = axes.T[leaving] * (np.median(step[leaving]) * size)
        inward = (region.project(x + np.concatenate((moves, -moves)), size, held) - x).mean(axis=0) / size
        inward = axes @ (np.linalg.solve(axes, inward) * (free | leaving))  # exactly along the equalities
        along = np.minimum(_room(normals, np.maximum(slacks - normals @ inward, 0), axes)[0], step)
        blocked &= along > PIVOT**0.5 * step.min()
        axes[:, blocked] = inward[:, None] + (axes * along)[:, blocked]
        axes /= np.abs(axes).max(axis=0)
    room, in_bounds = _room(normals, slacks, axes), _room(normals[: 2 * n], slacks[: 2 * n], axes)
    units = size[:, None] / size
    return FeasibleAxes(axes * units, np.linalg.pinv(axes) * units, room * size, in_bounds * size)


def _edges(normals: Array, near: Indices, equal: Mask, preference: Array) -> tuple[Array, Mask, Mask]:
    """Gauss-Jordan elimination: the axes, which are left free, and which lead off an inequality."""
    n = preference.size
    axes, free, leaving = np.eye(n), np.ones(n, dtype=bool), np.zeros(n, dtype=bool)
    for i in near:
        if not free.any():
            break
        rate = normals[i] @ axes
        j = int(np.argmax(np.abs(rate) * preference * (free & (np.abs(rate) > PIVOT))))
        if free[j] and abs(rate[j]) > PIVOT:
            others = ((rate != 0) & (np.arange(n) != j)).nonzero()[0]
            axes[:, others] -= axes[:, [j]] * (rate[others] / rate[j])
            axes[:, j] *= -np.sign(rate[j])
            free[j], leaving[j] = False, not equal[i]
    return axes / np.abs(axes).max(axis=0), free, leaving


def _room(normals: Array, slacks: Array, axes: Array) -> Array:
    """The ratio test, forward and backward."""
    rates = normals @ axes
    ratios = slacks[:, None] / np.maximum(np.abs(rates), NORMALS_RANK_TOLERANCE)
    return np.array(
        [np.where(sign * rates > NORMALS_RANK_TOLERANCE, ratios, np.inf).min(axis=0) for sign in (1, -1)]
    )
