"""The directions that the active rows and bounds leave open at a candidate."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from .._arrays import EPS, Array, Indices, Mask, all_true
from .._linalg.projection import project
from .._linalg.qr import complete_qr, independent_rows
from .._problem.points import Domain, Iterate

# A limit is firm if its multiplier, with the sign reversed, would promise so many thresholds.
FIRM, NOISY_FIRM = 20, 2


class Inequalities(NamedTuple):
    """normals·u ≤ room, for a move u."""

    normals: Array
    room: Array

    def along(self, axes: Array) -> "Inequalities":
        """The same for moves along these axes."""
        return Inequalities(self.normals @ axes, self.room)

    def allow(self, U: Array) -> Mask:
        """For the moves in the rows of U."""
        return np.asarray((self.room >= U @ self.normals.T).all(axis=-1))

    def nearest(self, u: Array) -> Array:
        if all_true(self.normals @ u <= self.room):
            return u
        found = project(u, -self.normals, -self.room, 0, None)
        return 0 * u if found is None else found[0]

    def roomier(self, u: Array) -> Array:
        """The nearest allowed move to u or to −u, whichever is longer."""
        if all_true(self.normals @ u <= self.room):
            return u
        return max(self.nearest(-u), self.nearest(u), key=lambda move: float(move @ move))


class Candidate(NamedTuple):
    """An iterate that a stage takes for a solution, and why."""

    iterate: Iterate
    multipliers: Array  # of the rows of c, with both rows of an equality in one
    active_bounds: Indices  # the variables that a bound holds
    inverse_factor: Array  # the stage's H⁻¹ = Z·Zᵀ
    function_scales: Array  # of (f, c); zero if no change has shown
    gradient_confirmed: bool = (
        True  # whether values have borne the slopes out. If not, no inequality counts as firm
    )


class ActiveSet(NamedTuple):
    """A move u stands for the step `along`·u, which keeps every firm limit as it is."""

    null_space: Array  # its columns are conjugate, by the quasi-Newton matrix
    range_space: Array  # the columns that complete the factor Z of that matrix's inverse
    multipliers: Array  # of the rows of c
    strongly_active: Mask  # the rows of c that stay active. The other rows only limit the moves
    active_bounds: Indices  # the same for the variables on a bound
    normal_step: Array  # the step onto the firm limits
    normal_step_curvature: float  # its dᵀHd
    unrelaxable: Inequalities  # the bounds and linear rows, which no sample may cross
    inequalities: Inequalities  # those, and the other rows, linearized


def identify_active_set(candidate: Candidate, domain: Domain, allowed: Array, threshold: float) -> ActiveSet:
    """`allowed` is the violation that counts as met, and `threshold` the gain that counts as none."""
    iterate, _, held, Z, _, sloped = candidate
    x, m, equalities = iterate.x, iterate.c.size, domain.n_equalities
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

    error = None if iterate.jacobian_error is None else iterate.jacobian_error[1 + rows] * iterate.x_scale
    kept = independent_rows(normals * iterate.x_scale, error, held.size) if normals.size else rows[:0]
    basis = _Basis(normals[kept] @ Z, c[kept], iterate.g @ Z)
    if rows.size and kept.size < x.size:
        # A poor H can swell the multipliers, and with them the curvature that the rows lend to L.
        plain = _Basis(normals[kept] * iterate.x_scale, 0 * c[kept], iterate.g * iterate.x_scale).multipliers
        lengths = np.abs(normals[kept]) @ iterate.x_scale
        if np.abs(basis.multipliers) @ lengths > 2 * np.abs(plain) @ lengths:
            basis.multipliers = plain
    forces = np.zeros(c.size)
    forces[kept] = np.where(equal[kept], basis.multipliers, np.maximum(basis.multipliers, 0))
    is_firm = equal[kept] | (
        (forces[kept] ** 2 > (NOISY_FIRM if iterate.noisy else FIRM) * threshold * basis.edges) & sloped
    )
    if not all_true(is_firm):
        kept = kept[is_firm]
        basis = _Basis(normals[kept] @ Z, c[kept], iterate.g @ Z)

    multipliers, firm, bound = np.zeros(m), np.zeros(m, dtype=bool), kept[kept < held.size]
    multipliers[rows] = forces[held.size :]
    firm[rows[kept[kept >= held.size] - held.size]] = firm[:equalities] = firm[domain.n_distinct :] = True
    across, along = Z @ basis.Q[:, : kept.size], Z @ basis.Q[:, kept.size :]
    normal, held = across @ basis.normal, held[bound]
    along[held], normal[held] = 0, (limit[bound] - x[held]) * (1 + 4 * EPS)
    hard, limits = _limits(iterate, domain, along, firm, held)
    return ActiveSet(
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
) -> tuple[Inequalities, Inequalities]:
    x, linear = iterate.x, np.zeros(firm.size, dtype=bool)
    linear[domain.linear] = True
    normals = np.concatenate((along, -along, iterate.J @ along))
    room = np.concatenate((domain.upper - x, x - domain.lower, np.maximum(-iterate.c, 0)))
    # A row that the firm ones hold constant has a normal made of its errors, and limits nothing.
    error = 1e3 * EPS * np.abs(iterate.J) + (
        0 if iterate.jacobian_error is None else iterate.jacobian_error[1:]
    )
    moved = (np.abs(normals[2 * x.size :]) > error @ np.abs(along)).any(axis=1)
    real = np.concatenate((np.tile(along.any(axis=1), 2), moved & ~firm)) & (room < np.inf)
    hard = real & np.concatenate((np.ones(2 * x.size, dtype=bool), linear))
    return Inequalities(normals[hard], room[hard]), Inequalities(normals[real], room[real])
