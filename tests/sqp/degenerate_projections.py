"""Projections on which an active-set method may cycle, each checked against its KKT conditions.

`python tests/sqp/degenerate_projections.py COUNT` solves that many, and exits with 1 if one is wrong. A
problem that takes longer than TIME_LIMIT ends the process with a traceback, even inside compiled code.
"""

import faulthandler
import sys
from collections import Counter

import numpy as np

from rsqp_scipy._linalg.projection import project

TIME_LIMIT = 30  # seconds for a problem that takes a millisecond
TOLERANCE = 1e-7  # relative, for the KKT conditions: quadprog treats normals within 4e-8 as parallel


def thin_wedge(rng, n):
    """Nearly opposite constraints, whose common points lie far from the origin."""
    normal = rng.integers(1, 5, n).astype(float)
    tilts = rng.integers(-2, 3, (rng.integers(1, 3), n)) * 10.0 ** -rng.choice([2, 2, 3, 3, 4, 5, 7])
    normals = np.vstack((normal, tilts - normal))
    rhs = rng.integers(1, 5, len(normals)).astype(float)
    return np.vstack((normals, normals)), np.tile(rhs, 2)


def nearly_parallel(rng, n):
    """Several nearly parallel and nearly opposite constraints through one distant point."""
    m = rng.integers(2, 3 * n)
    normals = rng.normal(size=n) + rng.normal(size=(m, n)) * 10.0 ** -rng.uniform(1, 14)
    normals *= rng.choice([-1, 1], (m, 1))
    return normals, normals @ rng.normal(size=n) * 10.0 ** rng.uniform(0, 6)


def degenerate_vertex(rng, n):
    """Many constraints with small integer coefficients through one point, in badly scaled variables."""
    units = 10.0 ** rng.uniform(-3, 3, n)
    normals = rng.integers(-2, 3, (rng.integers(n, 5 * n), n)) * units
    return normals, normals @ (rng.integers(-3, 4, n) / units)


def draw(seed):
    """The arguments of `project`. Constraints are repeated, rescaled and added to each other."""
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 3, 4, 6, 10, 25, 45], p=[0.25, 0.25, 0.2, 0.15, 0.1, 0.03, 0.02])
    family = (thin_wedge, nearly_parallel, degenerate_vertex)[seed % 3]
    table = np.column_stack(family(rng, n))  # one constraint in each row: its normal, and its right-hand side
    first, second = rng.integers(0, len(table), (2, rng.choice([0, len(table)])))
    sums = table[first] + table[second] * rng.choice([0, 0, 1], (len(first), 1))
    table = np.vstack((table, sums))
    if rng.random() < 0.3:
        table *= 10.0 ** rng.integers(-8, 9, (len(table), 1))
    target = rng.normal(size=n) * rng.choice([0, 0, 1e-6, 1, 1e6])
    n_equalities = rng.choice([0, 0, 0, 1, 2])
    return target, table[:, :-1], table[:, -1], n_equalities


def meets_kkt_conditions(target, normals, rhs, n_equalities, u, multipliers):
    row_norms = np.linalg.norm(normals, axis=1)
    distances = np.abs(rhs) / np.where(row_norms > 0, row_norms, 1)
    tolerance = TOLERANCE * (np.linalg.norm(target) + np.linalg.norm(u) + distances.max())
    slacks = normals @ u - rhs
    active = (multipliers != 0) | (np.arange(rhs.size) < n_equalities)
    residual = np.abs(u - target - multipliers @ normals).max()
    return (
        residual <= tolerance + TOLERANCE * np.abs(multipliers) @ row_norms
        and (slacks >= -tolerance * row_norms).all()
        and (slacks <= tolerance * row_norms)[active].all()
        and (multipliers[n_equalities:] >= 0).all()
    )


def outcome(seed):
    target, normals, rhs, n_equalities = draw(seed)
    faulthandler.dump_traceback_later(TIME_LIMIT, exit=True)
    solution = project(target, normals.copy(), rhs, n_equalities, None)
    faulthandler.cancel_dump_traceback_later()
    if solution is None:
        return "unsolved"
    return "solved" if meets_kkt_conditions(target, normals, rhs, n_equalities, *solution) else "wrong"


if __name__ == "__main__":
    outcomes = Counter(map(outcome, range(int(sys.argv[1]))))
    print(outcomes["solved"], "solved,", outcomes["unsolved"], "unsolved,", outcomes["wrong"], "wrong")
    sys.exit(outcomes["wrong"] > 0)
