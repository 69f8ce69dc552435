"""The subproblem on a surrogate model, tested on problems with known solutions."""

import numpy as np
import pytest
from parts import exact_model, step_on
from problems import DISC, equality, inequality
from scipy.linalg import null_space

from rsqp_scipy._models.surrogate.convexify import convexified_inverse_factor

pytestmark = pytest.mark.usefixtures("silent_numpy")


def take_step(fun, x0, radius=3.0, **problem):
    """The point that a step on an exact model leads to, and the step."""
    model = exact_model(fun, x0, **problem)
    step = step_on(model, radius)
    assert step.solved and step.relative_length <= 1 + 1e-9
    assert step.value == pytest.approx(model.value_at(step.s), abs=1e-6)
    return model.coordinates.to_points(step.s), step


def random_symmetric(rng, eigenvalues):
    Q = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return Q * eigenvalues @ Q.T


def test_the_factor_of_a_definite_matrix_is_exact():
    H = random_symmetric(np.random.default_rng(0), [1e-3, 1, 2, 50])
    M = convexified_inverse_factor(H, np.eye(4)[:1], 1e-9)
    assert pytest.approx(np.linalg.inv(H)) == M @ M.T


@pytest.mark.parametrize("n_active", [0, 1, 4, 6])
@pytest.mark.parametrize("eigenvalues", [[-5, -1, 0, 2], [0, 0, 0, 0]], ids=str)
def test_any_matrix_is_made_definite(eigenvalues, n_active):
    rng = np.random.default_rng(0)
    M = convexified_inverse_factor(random_symmetric(rng, eigenvalues), rng.normal(size=(n_active, 4)), 1e-3)
    assert np.isfinite(M).all() and M.shape == (4, 4)
    assert np.linalg.svd(M, compute_uv=False).min() > 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_convexification_keeps_the_newton_step_on_the_active_constraints(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 5))
    g = rng.normal(size=5)
    b = rng.normal(size=2)
    H = random_symmetric(rng, [1, 2, 3, 4, 5]) - 30 * A.T @ A
    assert np.linalg.eigvalsh(H)[0] < 0 < np.linalg.eigvalsh(null_space(A).T @ H @ null_space(A))[0]

    def newton_step(H):
        return np.linalg.solve(np.block([[H, A.T], [A, np.zeros((2, 2))]]), np.append(-g, b))[:5]

    M = convexified_inverse_factor(H, A, 1e-9)
    assert newton_step(np.linalg.inv(M @ M.T)) == pytest.approx(newton_step(H))


def test_one_step_solves_a_qp_with_a_bound_and_an_equality():
    problem = {
        "bounds": [(None, None), (None, None), (0, None)],
        "constraints": equality(lambda x: x.sum() - 3),
    }
    x, step = take_step(lambda x: np.sum((x - [3, 2, -2]) ** 2), [1.0, 1.0, 1.0], **problem)
    assert x == pytest.approx([2, 1, 0], abs=1e-3) and x[2] == 0
    assert sorted(step.multipliers) == pytest.approx([0, 2], abs=1e-2)
    assert step.bound_multipliers == pytest.approx([0, 0, -6], abs=1e-2)


@pytest.mark.parametrize("x0", [[0.6, 0.6], [1.0, -0.8], [2.0, 2.0]], ids=str)
@pytest.mark.parametrize("kind", [inequality, equality])
def test_one_step_follows_a_curved_constraint_to_the_solution(kind, x0):
    x, step = take_step(DISC.fun, x0, constraints=kind(DISC.ineq))
    radius = np.linalg.norm(x)
    # An inequality that is violated at x0 is tightened, so the step ends slightly inside the disc.
    assert (0.95 if kind is inequality and DISC.ineq(np.array(x0)) < 0 else 0.98) < radius < 1.02
    assert x / radius == pytest.approx(DISC.x, abs=0.02)
    assert step.multipliers.max() == pytest.approx(5**0.5 / radius - 1, rel=0.1)
    assert step.relaxation == 0


@pytest.mark.parametrize("fun", [lambda x: x[0] - x[1], lambda x: x[0] - x[1] - np.sum((x - 1) ** 2)])
def test_without_positive_curvature_the_step_ends_in_a_corner_of_the_trust_region(fun):
    _, step = take_step(fun, [1.0, 1.0], 0.25)
    assert step.s == pytest.approx([-0.25, 0.25])


def test_inconsistent_constraints_get_nearly_the_smallest_relaxation():
    x, step = take_step(DISC.fun, [3.0, 3.0], constraints=inequality(lambda x: [x[0] - 2, 1 - x[0]]))
    assert step.relaxation > 0
    assert x == pytest.approx([1.5, 1], abs=0.15)
