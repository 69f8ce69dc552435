"""The bounds and linear rows, against their geometry."""

import numpy as np
import pytest
from parts import make_samples
from scipy.optimize import LinearConstraint, linprog

from rsqp_scipy._problem.polyhedron import Polyhedron

SUM = np.ones((1, 4))
SHARES = {
    "an equality": [LinearConstraint(SUM, 1, 1)],
    "the same twice": [LinearConstraint(SUM, 1, 1), LinearConstraint(3 * SUM, 3, 3)],
    "opposing inequalities": [LinearConstraint(SUM, ub=1), LinearConstraint(2 * SUM, lb=2)],
}


def polyhedron(constraints, bounds=((0, 1),) * 4):
    return Polyhedron(
        make_samples(sum, np.full(4, 0.25), constraints=constraints, bounds=bounds)[0].constraint_map
    )


@pytest.mark.parametrize("constraints", SHARES.values(), ids=SHARES)
def test_nearest_points_meet_the_variational_inequality(constraints):
    rng, extra = np.random.default_rng(0), np.array([[1.0, -2, 0, 0]])
    region, size = polyhedron([*constraints, LinearConstraint(extra, ub=0.1)]), np.array([1, 0.1, 3, 0.5])
    points = rng.normal(size=(20, 4))
    for point, nearest in zip(points, region.project(points, size)):
        assert region.contains(nearest) and not region.contains(point)
        normal = (nearest - point) / size**2
        assert linprog(normal, extra, [0.1], SUM, [1], (0, 1)).fun == pytest.approx(normal @ nearest)


@pytest.mark.parametrize("constraints", SHARES.values(), ids=SHARES)
def test_the_basis_spans_the_moves_that_keep_the_equalities(constraints):
    size = np.array([1, 0.1, 3, 0.5])
    basis = polyhedron(constraints).null_space_basis(size)
    assert np.allclose(basis.T @ basis, np.eye(3)) and np.allclose(size @ basis, 0)


def test_inequalities_leave_every_direction_open():
    assert polyhedron([LinearConstraint(SUM, 0, 1)]).null_space_basis(np.ones(4)) is None


@pytest.mark.parametrize("constraints", [[], [LinearConstraint(SUM, 5, 5)], [LinearConstraint(SUM, lb=5)]])
def test_without_consistent_rows_points_are_only_clipped(constraints):
    points = np.array([[2.0, -1, 0.5, 0.5]])
    assert polyhedron(constraints).project(points, np.ones(4)).tolist() == [[1, 0, 0.5, 0.5]]


def test_a_fixed_variable_takes_its_part_of_a_row():
    region = polyhedron(SHARES["an equality"], [(0, 1)] * 3 + [(0.25, 0.25)])
    assert np.allclose(region.project(np.ones((1, 3)), np.ones(3)), 0.25)
