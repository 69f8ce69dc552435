"""The projection onto the bounds and linear constraints, and the null space of the equalities."""

import numpy as np
import pytest
from parts import make_problem
from scipy.optimize import LinearConstraint, linprog

from rsqp_scipy._problem.polyhedron import Polyhedron

SUM = np.ones((1, 4))
# Ways to write x₁ + x₂ + x₃ + x₄ = 1.
SUM_IS_ONE = {
    "an equality": [LinearConstraint(SUM, 1, 1)],
    "the same twice": [LinearConstraint(SUM, 1, 1), LinearConstraint(3 * SUM, 3, 3)],
    "opposing inequalities": [LinearConstraint(SUM, ub=1), LinearConstraint(2 * SUM, lb=2)],
}


def make_polyhedron(constraints, bounds=((0, 1),) * 4):
    problem, _ = make_problem(sum, np.full(4, 0.25), constraints=constraints, bounds=bounds)
    return Polyhedron(problem.constraint_map)


@pytest.mark.parametrize("constraints", SUM_IS_ONE.values(), ids=SUM_IS_ONE)
def test_projections_satisfy_the_variational_inequality(constraints):
    """The projection x of p minimizes the linear function y ↦ ((x − p)/x_scale²)ᵀy over the polyhedron."""
    A_ub = np.array([[1.0, -2, 0, 0]])
    polyhedron = make_polyhedron([*constraints, LinearConstraint(A_ub, ub=0.1)])
    x_scale = np.array([1, 0.1, 3, 0.5])
    points = np.random.default_rng(0).normal(size=(20, 4))
    for point, projection in zip(points, polyhedron.project(points, x_scale)):
        assert polyhedron.contains(projection) and not polyhedron.contains(point)
        normal = (projection - point) / x_scale**2
        assert linprog(normal, A_ub, [0.1], SUM, [1], (0, 1)).fun == pytest.approx(normal @ projection)


@pytest.mark.parametrize("constraints", SUM_IS_ONE.values(), ids=SUM_IS_ONE)
def test_the_basis_is_orthonormal_and_spans_the_null_space_of_the_scaled_equalities(constraints):
    x_scale = np.array([1, 0.1, 3, 0.5])
    Z = make_polyhedron(constraints).null_space_basis(x_scale)
    assert np.allclose(Z.T @ Z, np.eye(3)) and np.allclose(x_scale @ Z, 0)


def test_inequalities_do_not_restrict_the_null_space():
    assert make_polyhedron([LinearConstraint(SUM, 0, 1)]).null_space_basis(np.ones(4)) is None


@pytest.mark.parametrize("constraints", [[], [LinearConstraint(SUM, 5, 5)], [LinearConstraint(SUM, lb=5)]])
def test_without_consistent_linear_constraints_points_are_only_clipped(constraints):
    points = np.array([[2.0, -1, 0.5, 0.5]])
    assert make_polyhedron(constraints).project(points, np.ones(4)).tolist() == [[1, 0, 0.5, 0.5]]


def test_a_fixed_variable_contributes_to_a_linear_constraint():
    polyhedron = make_polyhedron(SUM_IS_ONE["an equality"], [(0, 1)] * 3 + [(0.25, 0.25)])
    assert np.allclose(polyhedron.project(np.ones((1, 3)), np.ones(3)), 0.25)
