"""The LP and the QP alone, against their optimality conditions."""

import subprocess
import sys

import degenerate_projections
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, linprog, minimize

from rsqp_scipy import rsqp
from rsqp_scipy._linalg.projection import WARM_START_MIN_VARIABLES, project
from rsqp_scipy._sqp.relaxation import RelaxationLP

generators = st.integers(0, 2**32).map(np.random.default_rng)


def degenerate_rows(rng, m, n):
    """An (m, n) matrix of small integers, with zero, repeated, opposite and linearly dependent rows."""
    rows = rng.integers(-1, 2, (m, n)).astype(float)
    return rows[rng.integers(0, m, m)] * rng.choice([-1, 1, 2], (m, 1))


def assert_kkt_conditions(target, normals, rhs, n_equalities, solution):
    """The KKT conditions of: minimize ‖u − target‖²/2 subject to normals·u ≥ rhs."""
    u, multipliers = solution
    tolerance = 1e-9 * (np.linalg.norm(target) + np.linalg.norm(u))
    slack = normals @ u - rhs
    row_norms = np.linalg.norm(normals, axis=1)
    assert u == pytest.approx(
        target + multipliers @ normals, abs=tolerance * (1 + np.abs(multipliers) @ row_norms)
    )
    assert (slack >= -tolerance * row_norms).all() and (multipliers[n_equalities:] >= 0).all()
    active = (multipliers != 0) | (np.arange(rhs.size) < n_equalities)
    assert (np.abs(slack) <= tolerance * row_norms)[active].all()


@given(generators, st.sampled_from([1, 3, 8, WARM_START_MIN_VARIABLES + 5]), st.integers(-12, 12))
def test_projection_meets_the_kkt_conditions_in_any_unit(rng, n, exponent):
    m = 2 * n
    n_equalities = n // 3
    normals = rng.normal(size=(m, n)) * 10.0 ** rng.uniform(-6, 6, (m, 1))
    feasible_point, target = rng.normal(size=(2, n)) * 10.0**exponent
    slack = np.abs(normals) @ np.abs(feasible_point) * rng.random(m) * (np.arange(m) >= n_equalities)
    rhs = normals @ feasible_point - slack
    for guess in (None, rng.integers(0, 2, m).astype(float)):
        solution = project(target, normals.copy(), rhs, n_equalities, guess)
        assert_kkt_conditions(target, normals, rhs, n_equalities, solution)


@given(generators, st.sampled_from([1, 2, 4, 7, WARM_START_MIN_VARIABLES]))
def test_many_constraints_through_one_point_are_solved(rng, n):
    normals = degenerate_rows(rng, 4 * n, n)
    target = rng.integers(-3, 4, n).astype(float)
    rhs = np.zeros(4 * n)
    assert_kkt_conditions(target, normals, rhs, 0, project(target, normals.copy(), rhs, 0, None))


@given(generators, st.integers(1, 6))
def test_a_degenerate_qp_is_solved_if_and_only_if_it_is_feasible(rng, n):
    normals = degenerate_rows(rng, 2 * n, n)
    rhs = rng.integers(-2, 2, 2 * n).astype(float)
    target = rng.integers(-3, 4, n).astype(float)
    solution = project(target, normals.copy(), rhs, 0, None)
    if linprog(np.zeros(n), -normals, -rhs, bounds=(None, None)).status == 0:
        assert_kkt_conditions(target, normals, rhs, 0, solution)
    else:
        assert solution is None


def test_degenerate_and_badly_scaled_projections_end_with_the_right_answer():
    done = subprocess.run([sys.executable, degenerate_projections.__file__, "2000"], capture_output=True)
    assert done.returncode == 0, done
    assert int(done.stdout.split()[0]) > 1600  # `project` returns None for the others, some infeasible


@pytest.mark.parametrize("tilt", [1e-1, 2e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("copies", [1, 2, 5])
def test_the_tip_of_a_thin_wedge_with_repeated_constraints_is_found(tilt, copies):
    A = np.array([[2, 4, 4], [-2, tilt - 4, tilt - 4]])
    rhs = np.array([2, 4])
    wedge = LinearConstraint(np.tile(A, (copies, 1)), np.tile(rhs, copies), np.inf)
    result = minimize(lambda x: x @ x, np.zeros(3), method=rsqp, constraints=wedge)
    assert result.success, result.message
    assert result.x == pytest.approx(np.linalg.pinv(A) @ rhs, rel=1e-3)


def test_a_short_step_to_a_vertex_is_accurate_however_far_the_target():
    normals = np.array([[1.0, 0.2], [-0.3, 1.0]])
    vertex = np.array([3e-9, -1e-9])
    u, multipliers = project(np.array([-1e3, -2e3]), normals.copy(), normals @ vertex, 0, None)
    assert u == pytest.approx(vertex, rel=1e-9, abs=0)
    assert multipliers @ normals == pytest.approx([1e3, 2e3])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", range(3))
def test_data_that_are_not_finite_give_no_solution(bad, where):
    data = [np.ones(2), np.eye(2), np.ones(2)]
    data[where].flat[0] = bad
    with np.errstate(all="ignore"):
        assert project(*data, 0, None) is None


@given(generators, st.integers(1, 6), st.integers(-10, 3), st.booleans())
def test_relaxation_is_the_minimum_violation_in_the_box(rng, n, exponent, degenerate):
    m = 2 * n + 1
    unit = 10.0**exponent
    J = degenerate_rows(rng, m, n) if degenerate else rng.normal(size=(m, n))
    c = rng.integers(-1, 3, m).astype(float)
    lower = -rng.integers(0, 3, n)
    upper = rng.integers(0, 3, n)
    rho, d = RelaxationLP().solve(unit * c, J, unit * lower, unit * upper)
    cost = np.append(np.zeros(n), 1)
    box = [*zip(lower, upper), (0, None)]
    reference = linprog(cost, np.column_stack((J, -np.ones(m))), -c, bounds=box, method="highs-ipm")
    assert rho / unit == pytest.approx(reference.fun, abs=1e-6)
    assert rho == pytest.approx((unit * c + J @ d).max(initial=0.0), abs=1e-14 * unit)
    assert (unit * lower <= d).all() and (d <= unit * upper).all()
