"""The convex combination of nearby gradients, against its mathematics."""

import numpy as np
import pytest
from scipy.optimize import nnls

from rsqp_scipy._models.bundle.model import CuttingPlanes, solve_bundle_subproblem
from rsqp_scipy._models.bundle.tangent_cuts import Bundle, Cut


def combined(gradients, errors=0.0, c=(), price=(), faces=None):
    """`gradients` has the shape (cuts, rows, n). The metric is I, and x lies on all faces."""
    gradients = np.array(gradients, dtype=float)
    n = gradients.shape[2]
    normals = np.zeros((0, n)) if faces is None else np.array(faces, dtype=float)
    planes = CuttingPlanes(np.append(0.0, c), errors + np.zeros(gradients.shape[:2]), gradients)
    return solve_bundle_subproblem(planes, np.array(price), (normals, np.zeros(len(normals))), np.eye(n), 1e6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("shift", [0, 2])
def test_it_is_the_shortest_vector_in_the_convex_hull(seed, shift):
    gradients = np.random.default_rng(seed).normal(shift, 1, (9, 4))
    weights = nnls(np.vstack((gradients.T, np.ones(9))), np.eye(5)[4])[
        0
    ]  # Lawson and Hanson's least distance
    shortest = weights @ gradients / weights.sum()
    step = combined(gradients[:, None])
    assert step.weights.min() >= 0 and step.weights.sum() == pytest.approx(1)
    assert step.weights[:, 0] @ gradients == pytest.approx(shortest, abs=1e-5)
    assert step.d == pytest.approx(-shortest, abs=1e-3)
    assert step.gain == pytest.approx(shortest @ shortest, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("x", [0.0, 0.01, 0.5])
def test_the_gain_beside_a_kink_is_the_height_above_it(x):
    step = combined([[[1]], [[-1]]], errors=[[0], [2 * x]])  # |x|
    assert step.gain == pytest.approx(x, abs=1e-6) and step.d == pytest.approx([-x], abs=1e-6)


def test_an_active_row_takes_its_multiplier_from_both_sides_of_its_kink():
    gradients = [[[-3, -1], [1, 1]], [[-3, -1], [1, -1]]]  # at the tip (1, 0) of |x₀| + |x₁| ≤ 1
    step = combined(gradients, c=[0.0], price=[10.0])
    assert step.gain < 1e-7 and step.weights[:, 1] == pytest.approx([2, 1], abs=1e-4)
    assert combined(gradients[:1], c=[0.0], price=[10.0]).gain == pytest.approx(2, rel=1e-3)
    assert combined(gradients, c=[-0.1], price=[10.0]).gain == pytest.approx(0.3, rel=1e-3)  # λ·|c|


def test_a_bound_takes_up_only_what_pushes_against_it():
    assert combined([[[2, 1]], [[2, -1]]], faces=[[-1, 0]]).gain < 1e-7
    assert combined([[[2, 1]], [[2, -1]]], faces=[[1, 0]]).gain == pytest.approx(4, rel=1e-3)


def test_a_far_tangent_that_happens_to_pass_through_the_point_does_not_vouch_for_it():
    def cut(x):
        return Cut(np.array([x]), np.array([np.sin(x)]), np.array([[np.cos(x)]]))

    bundle = Bundle(cut(0.0))
    bundle.add(cut(4.493409457909064), np.ones((1, 1)))  # tan x = x, and the slope is negative
    assert combined(bundle.planes(np.zeros(1), np.zeros(1)).gradients).gain < 1e-7
    assert bundle.planes(np.zeros(1), np.zeros(1)).errors[1, 0] > 1
    assert len(bundle.planes(np.zeros(1), np.zeros(1), radius=1e-3).errors) == 1
