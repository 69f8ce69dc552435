"""The directions that the active rows and bounds leave open at a candidate."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._arrays import EPS, Array, Indices, Mask, every
from .._projection import project
from .._qr import complete_qr, independent
from .._samples.points import Domain, Iterate

# A limit is firm if its multiplier, with the sign reversed, would promise so many thresholds.
FIRM, NOISY_FIRM = 20, 2


class Limits(NamedTuple):
    """normals·u ≤ room, for a move u."""

    normals: Array
    room: Array

    def along(self, axes: Array) -> "Limits":
        """The same for moves along these axes."""
        return Limits(self.normals @ axes, self.room)

    def allow(self, U: Array) -> Mask:
        """For the moves in the rows of U."""
        return np.asarray((self.room >= U @ self.normals.T).all(axis=-1))

    def nearest(self, u: Array) -> Array:
        if every(self.normals @ u <= self.room):
            return u
        found = project(u, -self.normals, -self.room, 0, None)
        return 0 * u if found is None else found[0]

    def roomier(self, u: Array) -> Array:
        """The nearest allowed move to u or to −u, whichever is longer."""
        if every(self.normals @ u <= self.room):
            return u
        return max(self.nearest(-u), self.nearest(u), key=lambda move: float(move @ move))


class Candidate(NamedTuple):
    """An iterate that a stage takes for a solution, and why."""

    iterate: Iterate
    multipliers: Array  # of the rows of c, with both rows of an equality in one
    held: Indices  # the variables that a bound holds
    Z: Array  # the stage's H⁻¹ = Z·Zᵀ
    scales: Array  # of (f, c); zero if no change has shown
    sloped: bool = True  # whether values have borne the slopes out. If not, no inequality counts as firm


class Open(NamedTuple):
    """A move u stands for the step `along`·u, which keeps every firm limit as it is."""

    along: Array  # its columns are conjugate, by the quasi-Newton matrix
    across: Array  # the columns that complete the factor Z of that matrix's inverse
    multipliers: Array  # of the rows of c
    firm: Mask  # the rows of c that stay active. The other rows only limit the moves
    held: Indices  # the same for the variables on a bound
    normal: Array  # the step onto the firm limits
    normal_cost: float  # its dᵀHd
    hard: Limits  # the bounds and linear rows, which no sample may cross
    limits: Limits  # those, and the other rows, linearized


def open_directions(candidate: Candidate, domain: Domain, allowed: Array, threshold: float) -> Open:
    """`allowed` is the violation that counts as met, and `threshold` the gain that counts as none."""
    iterate, _, held, Z, _, sloped = candidate
    x, m, equalities = iterate.x, iterate.c.size, domain.equalities
    active = candidate.multipliers != 0
    active[:equalities] = True
    rows = active.nonzero()[0]
    # Bound j reads side_j·(x_j − limit_j) ≤ 0.
    upper = (domain.upper - x <= x - domain.lower)[held]
    side, limit = np.where(upper, 1.0, -1.0), np.where(upper, domain.upper[held], domain.lower[held])
    normals = np.concatenate((np.zeros((held.size, x.size)), iterate.J[rows]))
    normals[np.arange(held.size), held] = side
    c = iterate.c[rows]
    c = np.concatenate((side * (x[held] - limit), c * (np.abs(c) > allowed[rows])))
    equal = np.concatenate((np.zeros(held.size, dtype=bool), rows < equalities))

    error = None if iterate.error is None else iterate.error[1 + rows] * iterate.size
    kept = independent(normals * iterate.size, error, held.size) if normals.size else rows[:0]
    basis = _Basis(normals[kept] @ Z, c[kept], iterate.g @ Z)
    if rows.size and kept.size < x.size:
        # A poor H can swell the multipliers, and with them the curvature that the rows lend to L.
        plain = _Basis(normals[kept] * iterate.size, 0 * c[kept], iterate.g * iterate.size).multipliers
        lengths = np.abs(normals[kept]) @ iterate.size
        if np.abs(basis.multipliers) @ lengths > 2 * np.abs(plain) @ lengths:
            basis.multipliers = plain
    forces = np.zeros(c.size)
    forces[kept] = np.where(equal[kept], basis.multipliers, np.maximum(basis.multipliers, 0))
    is_firm = equal[kept] | (
        (forces[kept] ** 2 > (NOISY_FIRM if iterate.noisy else FIRM) * threshold * basis.edges) & sloped
    )
    if not every(is_firm):
        kept = kept[is_firm]
        basis = _Basis(normals[kept] @ Z, c[kept], iterate.g @ Z)

    multipliers, firm, bound = np.zeros(m), np.zeros(m, dtype=bool), kept[kept < held.size]
    multipliers[rows] = forces[held.size :]
    firm[rows[kept[kept >= held.size] - held.size]] = firm[:equalities] = firm[domain.distinct :] = True
    across, along = Z @ basis.Q[:, : kept.size], Z @ basis.Q[:, kept.size :]
    normal, held = across @ basis.normal, held[bound]
    along[held], normal[held] = 0, (limit[bound] - x[held]) * (1 + 4 * EPS)
    hard, limits = _limits(iterate, domain, along, firm, held)
    return Open(
        along, across, multipliers, firm, held, normal, float(basis.normal @ basis.normal), hard, limits
    )


class _Basis:
    """min gᵀu + ‖u‖²/2 subject to c + A·u = 0, by the factorization Aᵀ = Q·R."""

    def __init__(self, A: Array, c: Array, g: Array) -> None:
        self.Q: Array
        inverse: Array
        self.Q, inverse = np.eye(g.size), np.zeros((0, 0))
        if c.size:
            self.Q, R = complete_qr(A.T)
            inverse = dtrtri(np.triu(R))[0]
        self.normal = -c @ inverse  # along the first columns of Q
        self.multipliers = -inverse @ (g @ self.Q[:, : c.size] + self.normal)
        self.edges = (inverse * inverse).sum(axis=1)  # ‖u‖² of the move that leaves one row by a unit


def _limits(
    iterate: Iterate, domain: Domain, along: Array, firm: Mask, held: Indices
) -> tuple[Limits, Limits]:
    x, linear = iterate.x, np.zeros(firm.size, dtype=bool)
    linear[domain.linear] = True
    normals = np.concatenate((along, -along, iterate.J @ along))
    room = np.concatenate((domain.upper - x, x - domain.lower, np.maximum(-iterate.c, 0)))
    # A row that the firm ones hold constant has a normal made of its errors, and limits nothing.
    error = 1e3 * EPS * np.abs(iterate.J) + (0 if iterate.error is None else iterate.error[1:])
    moved = (np.abs(normals[2 * x.size :]) > error @ np.abs(along)).any(axis=1)
    real = np.concatenate((np.tile(along.any(axis=1), 2), moved & ~firm)) & (room < np.inf)
    hard = real & np.concatenate((np.ones(2 * x.size, dtype=bool), linear))
    return Limits(normals[hard], room[hard]), Limits(normals[real], room[real])
