"""The quasi-Newton updates and the least-squares multipliers, against their formulas."""

import numpy as np
import pytest
from parts import AnalyticOracle, make_components, solve_subproblems
from problems import derivative

from rsqp_scipy._sqp.multipliers import least_squares_multipliers

A = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
STEPS = np.array([[0.3, -0.1, 0.2], [0.1, 0.4, 0.0], [-0.2, 0.1, 0.3], [0.1, 0.1, -0.4]])


def dense_hessian(hessian):
    """H, from its factor M with H⁻¹ = M·Mᵀ."""
    return np.linalg.inv(hessian.inverse_factor @ hessian.inverse_factor.T)


def hessians(matrix, preset, steps, **options):
    """H before and after each of these steps on f = xᵀ·matrix·x/2, and the number of skipped updates."""
    oracle = AnalyticOracle(lambda x: x @ matrix @ x / 2, lambda x: matrix @ x, [1.0, 1.0, 1.0], **options)
    components, scaling = make_components(oracle, preset)
    hessian = components.hessian
    old = oracle.first
    skips = 0
    matrices = [dense_hessian(hessian)]
    for s in steps:
        new = oracle.at(old.x + s)
        step = solve_subproblems(components, scaling, old)
        u = np.linalg.solve(hessian.inverse_factor, s)
        if not hessian.update(old, new, step, u):
            skips += 1
        matrices.append(dense_hessian(hessian))
        old = new
    return matrices, skips


def test_the_factor_follows_the_bfgs_formula():
    matrices, skips = hessians(A, "paper", STEPS)
    assert skips == 0 and matrices[0] == pytest.approx(np.eye(3))
    for s, H, updated in zip(STEPS, matrices, matrices[1:]):
        y = A @ s
        assert updated == pytest.approx(H - np.outer(H @ s, H @ s) / (s @ H @ s) + np.outer(y, y) / (y @ s))


@pytest.mark.parametrize(("curvature", "skipped"), [(-1.0, 1), (0.9e-3, 1), (1.1e-3, 0)])
def test_the_paper_skips_an_update_with_too_little_curvature(curvature, skipped):
    assert hessians(curvature * np.eye(3), "paper", STEPS[:1])[1] == skipped


@pytest.mark.parametrize(("margin", "skipped"), [(1.05, 1), (0.95, 0)])
def test_the_paper_skips_an_update_whose_curvature_is_below_the_gradient_error(margin, skipped):
    s = STEPS[0]
    epsilon_g = margin * (s @ A @ s) / np.linalg.norm(s)  # bounds the 2-norm of the gradient's error
    assert hessians(A, "paper", [s], derivative_level=epsilon_g / np.sqrt(3))[1] == skipped


def test_the_default_update_satisfies_the_secant_equation_and_becomes_exact_on_a_quadratic():
    matrices, _ = hessians(A, None, STEPS)
    for s, updated in zip(STEPS, matrices[1:]):
        assert updated @ s == pytest.approx(A @ s)
    assert matrices[-1] == pytest.approx(A)


def test_damping_keeps_h_definite_under_negative_curvature():
    matrices, skips = hessians(np.diag([1.0, -5.0, -2.0]), None, STEPS)
    assert skips == 0
    assert all(np.linalg.eigvalsh(H).min() > 0 for H in matrices)


def test_h_does_not_vanish_where_the_objective_is_linear():
    oracle = AnalyticOracle(np.sum, np.ones_like, [1.0, 1.0, 1.0])
    components, scaling = make_components(oracle, None)
    for _ in range(40):
        step = solve_subproblems(components, scaling, oracle.first)
        moved = oracle.at(oracle.first.x + step.d / step.scaled_length)
        components.hessian.update(oracle.first, moved, step, step.u / step.scaled_length)
    assert 1e3 < step.scaled_length < 1e10


def test_least_squares_multipliers():
    def constraints(x):
        return np.array([x @ x - 2, x[0] - x[2] ** 3])

    oracle = AnalyticOracle(
        np.prod, derivative(np.prod), [1.0, 2.0, 0.5], constraints, derivative(constraints), equalities=2
    )
    iterate = oracle.first
    step = solve_subproblems(*make_components(oracle, "paper"), iterate)
    multipliers = least_squares_multipliers(iterate, step, 2, np.ones(3))
    assert multipliers[:2] == pytest.approx(np.linalg.lstsq(iterate.J[:2].T, -iterate.g, rcond=None)[0])
