"""The active constraints, the bases of their null space, and the axes along which it is sampled."""

import numpy as np
import pytest

from rsqp_scipy._linalg.ellipsoid import semi_axes
from rsqp_scipy._problem.points import Domain
from rsqp_scipy._sqp.working_set import NullSpaceBases, WorkingSet

# One equality, two inequalities, and the second half of the equality.
DOMAIN = Domain(lower=np.zeros(3), upper=np.ones(3), n_equalities=1, n_distinct=3)
J = np.array([[1.0, 1, 0], [0, 1, 0], [1, 1, 1e-4], [-1, -1, 0]])


def test_the_members_are_the_equalities_and_all_that_has_a_multiplier():
    members = WorkingSet.of(J, np.array([0, 2.0, 0, 0]), np.array([0, 0, -3.0]), DOMAIN)
    assert members.normals.tolist() == [[0, 0, -1], [1, 1, 0], [0, 1, 0]]
    assert members.is_equality.tolist() == [False, True, False]


@pytest.mark.parametrize(("error", "rank"), [(None, 2), (1e-8, 2), (1e-3, 1)])
def test_normals_that_differ_only_by_their_errors_are_dependent(error, rank):
    members = WorkingSet.of(J, np.array([1.0, 0, 1, 0]), np.zeros(3), DOMAIN)
    errors = None if error is None else np.full(J.shape, error)
    assert members.independent_members(1.0, errors).size == rank


@pytest.mark.parametrize("k", [0, 2, 5])
def test_the_bases_split_the_space_and_give_the_pseudo_inverse(k):
    A = np.random.default_rng(k).normal(size=(k, 5))
    bases = NullSpaceBases.of(A)
    Q = np.hstack((bases.range_space, bases.null_space))
    assert pytest.approx(np.eye(5)) == Q.T @ Q
    assert A @ bases.null_space == pytest.approx(np.zeros((k, 5 - k)))
    assert bases.pseudo_inverse == pytest.approx(np.linalg.pinv(A))


def test_the_semi_axes_are_conjugate_and_raise_the_quadratic_by_the_same_amount():
    M = np.random.default_rng(0).normal(size=(4, 4)) * [1e-2, 1, 1, 1e2]
    axes = semi_axes(M, increase=0.3)
    steps = axes.directions * axes.lengths
    in_factor = np.linalg.solve(M, steps)  # so that dᵀHd is the squared norm of a column
    assert in_factor.T @ in_factor / 2 == pytest.approx(0.3 * np.eye(4), abs=1e-9)
    assert M @ axes.coordinates == pytest.approx(axes.directions, abs=1e-9)
