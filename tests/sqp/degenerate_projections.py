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
TOLERANCE = 1e-7  # relative, for the KKT conditions: quadprog takes normals within 4e-8 for parallel


def thin_wedge(rng, n):
    """Nearly opposite constraints, whose common points lie far from the origin."""
    normal = rng.integers(1, 5, n).astype(float)
    tilts = rng.integers(-2, 3, (rng.integers(1, 3), n)) * 10.0 ** -rng.choice([2, 2, 3, 3, 4, 5, 7])
    normals = np.vstack((normal, tilts - normal))
    limits = rng.integers(1, 5, len(normals)).astype(float)
    return np.vstack((normals, normals)), np.tile(limits, 2)


def nearly_parallel(rng, n):
    """A bundle of nearly parallel and nearly opposite constraints through one distant point."""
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
    table = np.column_stack((thin_wedge, nearly_parallel, degenerate_vertex)[seed % 3](rng, n))
    first, second = rng.integers(0, len(table), (2, rng.choice([0, len(table)])))
    sums = table[first] + table[second] * rng.choice([0, 0, 1], (len(first), 1))
    table = np.vstack((table, sums))
    table *= 10.0 ** rng.integers(-8, 9, (len(table), 1)) if rng.random() < 0.3 else 1.0
    target = rng.normal(size=n) * rng.choice([0, 0, 1e-6, 1, 1e6])
    return target, table[:, :-1], table[:, -1], rng.choice([0, 0, 0, 1, 2])


def meets_kkt_conditions(target, normals, limits, equalities, u, multipliers):
    lengths = np.linalg.norm(normals, axis=1)
    distances = np.abs(limits) / np.where(lengths > 0, lengths, 1)
    tolerance = TOLERANCE * (np.linalg.norm(target) + np.linalg.norm(u) + distances.max())
    slacks = normals @ u - limits
    active = (multipliers != 0) | (np.arange(limits.size) < equalities)
    residual = np.abs(u - target - multipliers @ normals).max()
    return (
        residual <= tolerance + TOLERANCE * np.abs(multipliers) @ lengths
        and (slacks >= -tolerance * lengths).all()
        and (slacks <= tolerance * lengths)[active].all()
        and (multipliers[equalities:] >= 0).all()
    )


def outcome(seed):
    target, normals, limits, equalities = draw(seed)
    faulthandler.dump_traceback_later(TIME_LIMIT, exit=True)
    solution = project(target, normals.copy(), limits, equalities, None)
    faulthandler.cancel_dump_traceback_later()
    if solution is None:
        return "refused"
    return "solved" if meets_kkt_conditions(target, normals, limits, equalities, *solution) else "wrong"


if __name__ == "__main__":
    outcomes = Counter(map(outcome, range(int(sys.argv[1]))))
    print(outcomes["solved"], "solved,", outcomes["refused"], "refused,", outcomes["wrong"], "wrong")
    sys.exit(outcomes["wrong"] > 0)
