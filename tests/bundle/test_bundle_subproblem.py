"""The QP of the bundle method, against solutions that are known independently."""

import numpy as np
import pytest
from scipy.optimize import nnls

from rsqp_scipy._models.bundle.model import CuttingPlanes, solve_bundle_subproblem
from rsqp_scipy._models.bundle.tangent_cuts import Bundle, Cut
from rsqp_scipy._problem.inequalities import Inequalities


def solve_qp(gradients, errors=0.0, c=(), penalty_weights=(), active_normals=None):
    """The QP's step for H = I. `gradients` has the shape (cuts, m + 1, n).

    `active_normals` are the rows of A in A·d ≤ 0.
    """
    gradients = np.array(gradients, dtype=float)
    n = gradients.shape[2]
    normals = np.zeros((0, n)) if active_normals is None else np.array(active_normals, dtype=float)
    planes = CuttingPlanes(
        values=np.append(0.0, c), errors=errors + np.zeros(gradients.shape[:2]), gradients=gradients
    )
    polyhedron = Inequalities(normals=normals, slack=np.zeros(len(normals)))
    return solve_bundle_subproblem(planes, np.array(penalty_weights), polyhedron, np.eye(n), 1e6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("shift", [0, 2])
def test_the_aggregate_gradient_is_the_shortest_vector_in_the_convex_hull(seed, shift):
    gradients = np.random.default_rng(seed).normal(shift, 1, (9, 4))
    # Lawson and Hanson's reduction of the least-distance problem to nonnegative least squares.
    weights, _ = nnls(np.vstack((gradients.T, np.ones(9))), np.eye(5)[4])
    shortest = weights @ gradients / weights.sum()
    step = solve_qp(gradients[:, None])
    assert step.plane_multipliers.min() >= 0 and step.plane_multipliers.sum() == pytest.approx(1)
    assert step.plane_multipliers[:, 0] @ gradients == pytest.approx(shortest, abs=1e-5)
    assert step.d == pytest.approx(-shortest, abs=1e-3)
    assert step.predicted_reduction == pytest.approx(shortest @ shortest, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("x", [0.0, 0.01, 0.5])
def test_the_predicted_reduction_near_a_kink_is_the_height_above_it(x):
    step = solve_qp([[[1]], [[-1]]], errors=[[0], [2 * x]])  # |x|
    assert step.predicted_reduction == pytest.approx(x, abs=1e-6) and step.d == pytest.approx([-x], abs=1e-6)


def test_an_active_constraint_takes_its_multiplier_from_both_sides_of_its_kink():
    gradients = [[[-3, -1], [1, 1]], [[-3, -1], [1, -1]]]  # at the tip (1, 0) of |x₀| + |x₁| ≤ 1
    step = solve_qp(gradients, c=[0.0], penalty_weights=[10.0])
    assert step.predicted_reduction < 1e-7 and step.plane_multipliers[:, 1] == pytest.approx([2, 1], abs=1e-4)
    one_sided = solve_qp(gradients[:1], c=[0.0], penalty_weights=[10.0])
    assert one_sided.predicted_reduction == pytest.approx(2, rel=1e-3)
    inside = solve_qp(gradients, c=[-0.1], penalty_weights=[10.0])
    assert inside.predicted_reduction == pytest.approx(0.3, rel=1e-3)  # λ·|c|


def test_an_active_bound_blocks_only_the_steps_that_would_cross_it():
    gradients = [[[2, 1]], [[2, -1]]]
    assert solve_qp(gradients, active_normals=[[-1, 0]]).predicted_reduction < 1e-7
    unblocked = solve_qp(gradients, active_normals=[[1, 0]])
    assert unblocked.predicted_reduction == pytest.approx(4, rel=1e-3)


def test_a_distant_tangent_that_passes_through_the_point_does_not_certify_it():
    def cut(x):
        return Cut(x=np.array([x]), values=np.array([np.sin(x)]), jacobian=np.array([[np.cos(x)]]))

    bundle = Bundle(cut(0.0))
    bundle.add(cut(4.493409457909064), np.ones((1, 1)))  # tan x = x, and the derivative is negative
    assert solve_qp(bundle.planes(np.zeros(1), np.zeros(1)).gradients).predicted_reduction < 1e-7
    assert bundle.planes(np.zeros(1), np.zeros(1)).errors[1, 0] > 1
    assert len(bundle.planes(np.zeros(1), np.zeros(1), radius=1e-3).errors) == 1
