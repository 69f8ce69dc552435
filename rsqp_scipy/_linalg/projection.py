"""The QP in the form that quadprog solves reliably: the nearest point of a polyhedron."""

from functools import lru_cache

import numpy as np
import quadprog
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import nnls

from .._arrays import Array, all_true, max_or_zero

WARM_START_MIN_VARIABLES = 40  # with fewer variables, quadprog is faster than a test of the last active set
DEFAULT_PERTURBATION = 1e-14
SHORT = 1e-7  # a u below this share of the data's scale is solved for again, magnified
LEAST_UNIT = 1e-12  # the unit of that second problem is ‖u‖, but at least this
GUESSES = 10  # active sets that are tried before quadprog takes over
LEAST_PIVOT = 1e-5  # of the Cholesky factor: below it, the active unit rows count as dependent
# The largest |u_j|, over the data's scale, that quadprog may reach. Up to here the spacing of floating-point
# numbers is below quadprog's tolerance for a violation, about 1e-15, so each of its steps has an effect.
QUADPROG_BOX = 4.0
NNLS_ITERATIONS = 10  # the limit on the iterations of NNLS, for each constraint
NNLS_TOLERANCE = 1e-9  # the error in the KKT conditions, over max(‖u‖, 1), up to which its answer is accepted


def project(
    target: Array,
    normals: Array,
    limits: Array,
    equalities: int,
    guess: Array | None,
    slack: float = DEFAULT_PERTURBATION,
) -> tuple[Array, Array] | None:
    """min ‖u − target‖²/2 subject to normals·u ≥ limits, the first `equalities` rows with equality.

    Return u and the multipliers μ, with u = target + normalsᵀ·μ, or None if the rows look inconsistent.
    `guess` has the multipliers of a problem with a likely active set. `normals` is overwritten.

    quadprog's tolerances are absolute, near 1e-15, and it has no iteration limit. So rows get unit length,
    the data are scaled to order one, and each inequality gets its own tiny slack: without ties the method
    cannot cycle. That slack is lost in rounding if u is far longer than the data, as at the tip of a thin
    wedge. Such a problem goes to a method with an iteration limit.
    """
    if not limits.size:
        return target, limits
    length = np.sqrt((normals * normals).dot(np.ones(target.size)))
    if np.count_nonzero(length) < length.size:
        empty = length == 0
        if (limits[empty] > 0).any() or limits[:equalities][empty[:equalities]].any():
            return None
        length[empty] = 1.0
    normals /= length[:, None]
    limits = limits / length
    scale = float(target.dot(target)) ** 0.5 + max_or_zero(limits) + max_or_zero(-limits[:equalities])
    if not scale + max_or_zero(length) < np.inf:  # NaN too
        return None
    if scale == 0:
        return target, np.zeros(limits.size)
    target = target / scale
    limits /= scale
    solution = _solve(target, normals, limits, equalities, guess, slack)
    if solution is None:
        return None
    u, multipliers = solution
    if 0 < (short := float(u.dot(u)) ** 0.5) < SHORT:
        # The slack and the rounding are now large beside u. Every target on the ray from u through this one
        # has the same nearest point, so a near one gives it again, more accurately.
        near = max(short, LEAST_UNIT)
        again = _solve(u / near + target - u, normals, limits / near, equalities, multipliers, slack)
        if again is not None:
            u = again[0] * near
    return u * scale, multipliers * (scale / length)


def _solve(
    target: Array, normals: Array, limits: Array, equalities: int, guess: Array | None, slack: float
) -> tuple[Array, Array] | None:
    limits = limits - slack * _unequal(equalities, limits.size)
    if target.size >= WARM_START_MIN_VARIABLES and (
        solution := _from_guess(target, normals, limits, equalities, guess)
    ):
        return solution
    solution = _by_quadprog(target, normals, limits, equalities)
    if solution is None:
        return _by_nnls(target, normals, limits, equalities)
    return solution


def _by_quadprog(target: Array, normals: Array, limits: Array, equalities: int) -> tuple[Array, Array] | None:
    """The solution, or None if quadprog finds none with ‖u‖∞ < QUADPROG_BOX.

    quadprog adds the most violated constraint at each iteration. Outside the box that is a side of the box,
    so quadprog never exchanges constraints whose violation is only the rounding error of a long u.
    """
    count = limits.size
    identity, box_normals, box_limits = _box(target.size)
    normals = np.concatenate((normals, box_normals))
    limits = np.concatenate((limits, box_limits))
    try:
        u, _, _, _, multipliers, _ = quadprog.solve_qp(
            identity.copy(), target, normals.T, limits, equalities, True
        )
    except ValueError:
        return None
    if np.count_nonzero(multipliers[count:]) or not u.dot(u) < np.inf:
        return None
    return u, multipliers[:count]


@lru_cache(maxsize=2)
def _box(n: int) -> tuple[Array, Array, Array]:
    """The identity, and the normals and limits of −QUADPROG_BOX ≤ u_j ≤ QUADPROG_BOX."""
    normals = np.concatenate((np.eye(n), -np.eye(n)))
    return normals[:n], normals, np.full(2 * n, -QUADPROG_BOX)


def _by_nnls(target: Array, normals: Array, limits: Array, equalities: int) -> tuple[Array, Array] | None:
    """The solution by nonnegative least squares, or None if there is none or the iterations run out.

    With v = u − target the problem is min ‖v‖ subject to G·v ≥ h. Its active constraints are those with
    w_i > 0, where w ≥ 0 minimizes ‖Gᵀw‖² + (hᵀw − 1)². See Lawson and Hanson, "Solving Least Squares
    Problems" (1974), chapter 23. That form loses ‖v‖² times the rounding error, so v and the multipliers are
    computed again from the active constraints.
    """
    count = limits.size
    G = np.concatenate((normals, -normals[:equalities]))  # an equality is two inequalities
    h = np.concatenate((limits, -limits[:equalities])) - G @ target
    last_unit_vector = np.append(np.zeros(target.size), 1.0)
    try:
        weights, _ = nnls(np.vstack((G.T, h)), last_unit_vector, maxiter=NNLS_ITERATIONS * h.size)
    except (RuntimeError, ValueError):
        return None
    active = weights > 0
    v, multipliers = np.zeros(target.size), np.zeros(h.size)
    if active.any():
        v = np.linalg.lstsq(G[active], h[active], rcond=None)[0]
        multipliers[active] = np.linalg.lstsq(G[active].T, v, rcond=None)[0]
    slacks = G @ v - h
    tolerance = NNLS_TOLERANCE * max(float(np.linalg.norm(v)), 1.0)
    feasible = all_true(slacks >= -tolerance) and all_true(slacks[active] <= tolerance)
    if not (feasible and multipliers.min() >= -NNLS_TOLERANCE * max_or_zero(multipliers)):
        return None
    multipliers = np.maximum(multipliers, 0)
    multipliers[:equalities] -= multipliers[count:]
    return target + v, multipliers[:count]


@lru_cache(maxsize=16)
def _unequal(equalities: int, count: int) -> Array:
    """Zeros for the equalities, and then distinct numbers between 1 and 2."""
    k = np.arange(count)
    return np.where(k < equalities, 0.0, 1 + k * 0.6180339887498949 % 1)


def _from_guess(
    target: Array, normals: Array, limits: Array, equalities: int, guess: Array | None
) -> tuple[Array, Array] | None:
    """Solve on a guessed active set with LAPACK, and accept only what meets the KKT conditions.

    A guess that fails is mended a few times: violated rows come in and rows with negative multipliers go.
    quadprog always starts cold, which costs far more.
    """
    active = np.zeros(limits.size, dtype=bool) if guess is None else guess != 0
    for _ in range(GUESSES):
        active[:equalities] = True
        rows = normals[active]
        if len(rows) > target.size:
            return None
        u, multipliers = target, np.zeros(limits.size)
        if len(rows):
            factor, failed = dpotrf(rows @ rows.T)
            if failed or factor.diagonal().min() < LEAST_PIVOT:
                return None
            for _ in range(3):  # the normal equations lose accuracy, and refinement wins it back
                correction = dpotrs(factor, limits[active] - rows @ u)[0]
                u = u + correction @ rows
                multipliers[active] += correction
        violated = ~active & (normals @ u < limits - DEFAULT_PERTURBATION)
        negative = multipliers < 0
        negative[:equalities] = False
        if not (violated.any() or negative.any()):
            return u, multipliers
        active = (active & ~negative) | violated
    return None
