"""The Euclidean projection onto a polyhedron. Every strictly convex QP in the package is put in this form.

    minimize ‖u − t‖²/2  subject to  N·u ≥ b,

where the first constraints may be equalities. In the code t is `target`, N is `normals` and b is `rhs`. The
multipliers μ satisfy u = t + Nᵀμ, with μ_i ≥ 0 for an inequality.

Up to three methods are tried in turn:

1. for large problems, a few active sets, beginning with that of a similar problem;
2. quadprog, a dual active-set method;
3. SciPy's nonnegative least squares (NNLS).

quadprog's tolerances are absolute, near 1e-15, and it has no iteration limit. So the rows of N are
normalized, and t and b are divided by the *data scale*: ‖t‖ plus the largest violations of an inequality and
of an equality at u = 0. Each inequality is also loosened by a different tiny amount, the *perturbation*,
which removes the ties on which an active-set method can cycle. The perturbation is lost in rounding if ‖u‖ is
far larger than the data scale, as at the tip of a thin wedge. Such problems are left to NNLS, which has an
iteration limit.
"""

from functools import lru_cache

import numpy as np
import quadprog
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import nnls

from .._arrays import Array, Mask, all_true, max_or_zero

# Each b_i of an inequality is lowered by 1 to 2 times the perturbation, in units of the data scale. The
# default is about ten times quadprog's tolerance for a violation.
DEFAULT_PERTURBATION = 1e-14
# The fractional parts of the multiples of this number are distinct, and evenly spread over [0, 1).
GOLDEN_RATIO_CONJUGATE = 0.6180339887498949
# The largest |u_j|, in units of the data scale, that quadprog may visit. Up to here the spacing of
# floating-point numbers is below quadprog's tolerance for a violation, so each of its steps has an effect.
QUADPROG_BOX = 4.0

# The remaining values have no derivation, and were chosen by trial.

# The perturbations that are tried in turn on a problem that is known to be feasible, but has little interior.
RETRY_PERTURBATIONS = (DEFAULT_PERTURBATION, 1e-12, 1e-10, 1e-7)

# A solution with ‖u‖ below this fraction of the data scale is computed again from a magnified problem.
SHORT_PROJECTION_NORM = 1e-7
# The unit of length of the magnified problem is ‖u‖, but at least this fraction of the data scale.
MIN_MAGNIFIED_UNIT = 1e-12

# With fewer variables than this, quadprog is faster than a test of the previous active set.
WARM_START_MIN_VARIABLES = 40
# The number of active sets that the warm start tries before the problem goes to quadprog.
WARM_START_MAX_ACTIVE_SETS = 10
# The active unit normals count as linearly dependent if the Cholesky factor of their Gram matrix has a
# diagonal entry below this.
WARM_START_MIN_PIVOT = 1e-5
# The normal equations lose accuracy, so they are solved this many times: once, and then for the residual.
WARM_START_REFINEMENT_PASSES = 3
# The violation of an inactive constraint, in units of the data scale, that the warm start accepts.
WARM_START_FEASIBILITY_TOLERANCE = DEFAULT_PERTURBATION

# The iteration limit of NNLS is this many times the number of inequalities.
NNLS_ITERATIONS_PER_CONSTRAINT = 10
# The relative error in the KKT conditions up to which the solution from NNLS is accepted.
NNLS_KKT_TOLERANCE = 1e-9


def project(
    target: Array,
    normals: Array,
    rhs: Array,
    n_equalities: int,
    multiplier_guess: Array | None,
    perturbation: float = DEFAULT_PERTURBATION,
) -> tuple[Array, Array] | None:
    """Minimize ‖u − target‖²/2 subject to normals·u ≥ rhs, the first `n_equalities` of them with equality.

    Return u and the multipliers μ. Return None if the data are not finite or no method finds a solution,
    which usually means that the constraints are inconsistent.

    `normals` has shape (m, n), and is overwritten. The nonzero entries of `multiplier_guess`, of shape (m,),
    mark the constraints that are likely to be active.
    """
    if not rhs.size:
        return target, rhs
    row_norms = np.sqrt((normals * normals).dot(np.ones(target.size)))
    if np.count_nonzero(row_norms) < row_norms.size:
        is_zero_row = row_norms == 0
        if _has_unsatisfiable_zero_row(is_zero_row, rhs, n_equalities):
            return None
        row_norms[is_zero_row] = 1.0
    normals /= row_norms[:, None]
    rhs = rhs / row_norms

    data_scale = float(target.dot(target)) ** 0.5 + max_or_zero(rhs) + max_or_zero(-rhs[:n_equalities])
    is_finite = data_scale + max_or_zero(row_norms) < np.inf
    if not is_finite:
        return None
    if data_scale == 0:  # the target is the origin, and is feasible
        return target, np.zeros(rhs.size)
    target = target / data_scale
    rhs /= data_scale

    solution = _solve(target, normals, rhs, n_equalities, multiplier_guess, perturbation)
    if solution is None:
        return None
    u, multipliers = solution
    u_norm = float(u.dot(u)) ** 0.5
    if 0 < u_norm < SHORT_PROJECTION_NORM:
        # The perturbation and the rounding errors are large relative to so short a u. All points of the
        # half-line from u through t have the same projection. So project u + unit·(t − u), which is about as
        # short as u, in a problem that is magnified by 1/unit.
        unit = max(u_norm, MIN_MAGNIFIED_UNIT)
        magnified_target = u / unit + target - u
        magnified = _solve(magnified_target, normals, rhs / unit, n_equalities, multipliers, perturbation)
        if magnified is not None:
            magnified_u, _ = magnified
            u = magnified_u * unit
    return u * data_scale, multipliers * (data_scale / row_norms)


def project_onto_inequalities(target: Array, normals: Array, rhs: Array) -> tuple[Array, Array] | None:
    """`project` without equalities, with ever larger perturbations until it succeeds. `normals` is kept."""
    for perturbation in RETRY_PERTURBATIONS:
        solution = project(target, normals.copy(), rhs, 0, None, perturbation)
        if solution is not None:
            return solution
    return None


def _has_unsatisfiable_zero_row(is_zero_row: Mask, rhs: Array, n_equalities: int) -> bool:
    """Whether a constraint reads 0 ≥ b_i with b_i > 0, or 0 = b_i with b_i ≠ 0."""
    if (rhs[is_zero_row] > 0).any():
        return True
    return bool(rhs[:n_equalities][is_zero_row[:n_equalities]].any())


def _solve(
    target: Array,
    normals: Array,
    rhs: Array,
    n_equalities: int,
    multiplier_guess: Array | None,
    perturbation: float,
) -> tuple[Array, Array] | None:
    """Perturb a normalized problem, and return u and μ from the first method that solves it."""
    rhs = rhs - perturbation * _perturbation_pattern(n_equalities, rhs.size)
    solution = None
    if target.size >= WARM_START_MIN_VARIABLES:
        solution = _solve_by_warm_start(target, normals, rhs, n_equalities, multiplier_guess)
    if solution is None:
        solution = _solve_by_quadprog(target, normals, rhs, n_equalities)
    if solution is None:
        solution = _solve_by_nnls(target, normals, rhs, n_equalities)
    return solution


@lru_cache(maxsize=16)
def _perturbation_pattern(n_equalities: int, n_constraints: int) -> Array:
    """Zero for each equality, and a different number in [1, 2) for each inequality."""
    index = np.arange(n_constraints)
    return np.where(index < n_equalities, 0.0, 1 + (index * GOLDEN_RATIO_CONJUGATE) % 1)


def _solve_by_warm_start(
    target: Array, normals: Array, rhs: Array, n_equalities: int, multiplier_guess: Array | None
) -> tuple[Array, Array] | None:
    """Try a few active sets, and return u and μ from the first that satisfies the KKT conditions.

    After each failure, all violated constraints enter the active set, and all inequalities with a negative
    multiplier leave it. This costs far less than quadprog, which cannot be warm-started.
    """
    active = np.zeros(rhs.size, dtype=bool) if multiplier_guess is None else multiplier_guess != 0
    for _ in range(WARM_START_MAX_ACTIVE_SETS):
        active[:n_equalities] = True
        solution = _project_onto_active_set(target, normals, rhs, active)
        if solution is None:
            return None
        u, multipliers = solution
        violated = ~active & (normals @ u < rhs - WARM_START_FEASIBILITY_TOLERANCE)
        wrong_sign = multipliers < 0
        wrong_sign[:n_equalities] = False
        if not (violated.any() or wrong_sign.any()):
            return u, multipliers
        active = (active & ~wrong_sign) | violated
    return None


def _project_onto_active_set(
    target: Array, normals: Array, rhs: Array, active: Mask
) -> tuple[Array, Array] | None:
    """u and μ with the active constraints as equalities, or None if their normals A are linearly dependent.

    The active multipliers solve A·Aᵀ·μ = b − A·t, and the others are zero.
    """
    A = normals[active]
    if len(A) > target.size:
        return None
    u = target
    multipliers = np.zeros(rhs.size)
    if len(A) == 0:
        return u, multipliers
    cholesky_factor, info = dpotrf(A @ A.T)
    if info != 0 or cholesky_factor.diagonal().min() < WARM_START_MIN_PIVOT:
        return None
    for _ in range(WARM_START_REFINEMENT_PASSES):
        correction, _ = dpotrs(cholesky_factor, rhs[active] - A @ u)
        u = u + correction @ A
        multipliers[active] += correction
    return u, multipliers


def _solve_by_quadprog(
    target: Array, normals: Array, rhs: Array, n_equalities: int
) -> tuple[Array, Array] | None:
    """u and μ from quadprog, or None if it finds no solution with ‖u‖∞ < QUADPROG_BOX.

    The sides of that box are added as constraints. quadprog adds the most violated constraint at each
    iteration, and outside the box that is one of its sides. So quadprog never exchanges constraints whose
    violation is only the rounding error of a long u.
    """
    n_constraints = rhs.size
    identity, box_normals, box_rhs = _identity_and_box(target.size)
    normals = np.concatenate((normals, box_normals))
    rhs = np.concatenate((rhs, box_rhs))
    try:
        u, _, _, _, multipliers, _ = quadprog.solve_qp(
            identity.copy(), target, normals.T, rhs, meq=n_equalities, factorized=True
        )
    except ValueError:  # quadprog finds the constraints inconsistent
        return None
    box_is_active = np.count_nonzero(multipliers[n_constraints:]) > 0
    if box_is_active or not u.dot(u) < np.inf:
        return None
    return u, multipliers[:n_constraints]


@lru_cache(maxsize=2)
def _identity_and_box(n: int) -> tuple[Array, Array, Array]:
    """The identity of order n, and the N and b of the constraints −QUADPROG_BOX ≤ u_j ≤ QUADPROG_BOX."""
    normals = np.concatenate((np.eye(n), -np.eye(n)))
    return normals[:n], normals, np.full(2 * n, -QUADPROG_BOX)


def _solve_by_nnls(
    target: Array, normals: Array, rhs: Array, n_equalities: int
) -> tuple[Array, Array] | None:
    """u and μ by nonnegative least squares, or None if there is no solution or the iteration limit is hit.

    With v = u − t, and each equality written as two inequalities, the problem is to minimize ‖v‖ subject to
    G·v ≥ h. Its active constraints are those with w_i > 0, where w ≥ 0 minimizes ‖Gᵀw‖² + (hᵀw − 1)². See
    Lawson and Hanson, "Solving Least Squares Problems" (1974), chapter 23. That form magnifies rounding
    errors by ‖v‖², so it only supplies the active set, from which v and μ are computed by least squares.
    """
    n_constraints = rhs.size
    G = np.concatenate((normals, -normals[:n_equalities]))
    h = np.concatenate((rhs, -rhs[:n_equalities])) - G @ target
    last_unit_vector = np.append(np.zeros(target.size), 1.0)
    try:
        w, _ = nnls(np.vstack((G.T, h)), last_unit_vector, maxiter=NNLS_ITERATIONS_PER_CONSTRAINT * h.size)
    except (RuntimeError, ValueError):
        return None

    active = w > 0
    v = np.zeros(target.size)
    multipliers = np.zeros(h.size)
    if active.any():
        v = np.linalg.lstsq(G[active], h[active], rcond=None)[0]
        multipliers[active] = np.linalg.lstsq(G[active].T, v, rcond=None)[0]

    slacks = G @ v - h
    tolerance = NNLS_KKT_TOLERANCE * max(float(np.linalg.norm(v)), 1.0)
    is_feasible = all_true(slacks >= -tolerance)
    is_complementary = all_true(slacks[active] <= tolerance)
    is_dual_feasible = multipliers.min() >= -NNLS_KKT_TOLERANCE * max_or_zero(multipliers)
    if not (is_feasible and is_complementary and is_dual_feasible):
        return None
    multipliers = np.maximum(multipliers, 0)
    multipliers[:n_equalities] -= multipliers[n_constraints:]  # one signed multiplier for each equality
    return target + v, multipliers[:n_constraints]
