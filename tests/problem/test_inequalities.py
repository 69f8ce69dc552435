"""The ratio test and the projection that keep sample points feasible."""

import numpy as np
import pytest
from scipy.optimize import nnls

from rsqp_scipy._problem.inequalities import Inequalities

SEEDS = range(10)


def random_polyhedron(rng):
    """A box with three linearized constraints, of which some are violated at u = 0."""
    return Inequalities.linearized(rng.normal(size=3) - 0.5, rng.normal(size=(3, 4)), -np.ones(4), np.ones(4))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_ratio_test_finds_the_boundary(seed):
    rng = np.random.default_rng(seed)
    polyhedron = random_polyhedron(rng)
    steps = rng.normal(size=(30, 4))
    t = polyhedron.max_multiple(steps)[:, None]
    assert polyhedron.contains(0.999 * t * steps).all()
    assert not polyhedron.contains((t + 1e-3) * steps).any()


def test_a_step_along_an_active_constraint_is_not_blocked_by_rounding():
    polyhedron = Inequalities(normals=np.array([[1.0, 1.0]]), slack=np.zeros(1))
    assert polyhedron.max_multiple(np.array([[1, -1 + 1e-14], [1, -0.99]])).tolist() == [np.inf, 0]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_projection_satisfies_its_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    polyhedron = random_polyhedron(rng)
    step = 5 * rng.normal(size=4)
    projection = polyhedron.project(step)
    slack = polyhedron.slack - polyhedron.normals @ projection
    assert slack.min() > -1e-9
    _, residual = nnls(polyhedron.normals[slack < 1e-9].T, step - projection)
    assert residual < 1e-8


def test_a_step_out_of_a_vertex_is_reversed():
    quadrant = Inequalities(normals=np.eye(2), slack=np.zeros(2))
    assert quadrant.project_either_sign(np.array([1.0, 2.0])) == pytest.approx([-1, -2])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_of_basis_or_of_origin_keeps_the_same_points(seed):
    rng = np.random.default_rng(seed)
    polyhedron = Inequalities(normals=rng.normal(size=(3, 4)), slack=np.ones(3))
    basis = rng.normal(size=(4, 2))
    w = rng.normal(size=(30, 2))
    is_inside = polyhedron.contains(w @ basis.T)
    assert 0 < is_inside.sum() < is_inside.size
    assert (polyhedron.in_basis(basis).contains(w) == is_inside).all()
    origin = (w @ basis.T)[is_inside][0]
    assert (polyhedron.from_point(origin).contains(w @ basis.T - origin) == is_inside).all()
