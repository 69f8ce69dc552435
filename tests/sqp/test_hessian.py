"""The quasi-Newton updates and the least-squares multipliers, against their formulas."""

import numpy as np
import pytest
from parts import Formulas, make_parts
from problems import derivative

from rsqp_scipy._sqp.multipliers import least_squares_multipliers

A = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
STEPS = np.array([[0.3, -0.1, 0.2], [0.1, 0.4, 0.0], [-0.2, 0.1, 0.3], [0.1, 0.1, -0.4]])


def hessians(matrix, preset, steps, **options):
    """H before and after each of these steps on a quadratic, and the number of updates skipped."""
    oracle = Formulas(lambda x: x @ matrix @ x / 2, lambda x: matrix @ x, [1.0, 1.0, 1.0], **options)
    parts = make_parts(oracle, preset)
    old, hessian, skips = oracle.first, parts.hessian, 0
    found = [np.linalg.inv(hessian.inverse_factor @ hessian.inverse_factor.T)]
    for s in steps:
        new = oracle.at(old.x + s)
        skips += not hessian.update(
            old, new, parts.subproblems.solve(old), np.linalg.solve(hessian.inverse_factor, s)
        )
        found.append(np.linalg.inv(hessian.inverse_factor @ hessian.inverse_factor.T))
        old = new
    return found, skips


def test_the_factor_follows_the_bfgs_formula():
    found, skips = hessians(A, "paper", STEPS)
    assert skips == 0 and found[0] == pytest.approx(np.eye(3))
    for s, H, updated in zip(STEPS, found, found[1:]):
        y = A @ s
        assert updated == pytest.approx(H - np.outer(H @ s, H @ s) / (s @ H @ s) + np.outer(y, y) / (y @ s))


@pytest.mark.parametrize(("curvature", "skipped"), [(-1.0, 1), (0.9e-3, 1), (1.1e-3, 0)])
def test_first_skip_rule(curvature, skipped):
    assert hessians(curvature * np.eye(3), "paper", STEPS[:1])[1] == skipped


@pytest.mark.parametrize(("margin", "skipped"), [(1.05, 1), (0.95, 0)])
def test_second_skip_rule_with_the_noise_as_a_2_norm(margin, skipped):
    s = STEPS[0]
    epsilon_g = margin * (s @ A @ s) / np.linalg.norm(s)
    assert hessians(A, "paper", [s], slope_level=epsilon_g / np.sqrt(3))[1] == skipped


def test_our_update_meets_the_secant_equation_and_learns_a_quadratic():
    found, _ = hessians(A, None, STEPS)
    for s, updated in zip(STEPS, found[1:]):
        assert updated @ s == pytest.approx(A @ s)
    assert found[-1] == pytest.approx(A)


def test_damping_keeps_h_definite_under_negative_curvature():
    found, skips = hessians(np.diag([1.0, -5.0, -2.0]), None, STEPS)
    assert skips == 0
    assert all(np.linalg.eigvalsh(H).min() > 0 for H in found)


def test_h_does_not_vanish_along_a_straight_direction():
    parts = make_parts(oracle := Formulas(np.sum, np.ones_like, [1.0, 1.0, 1.0]), None)
    for _ in range(40):
        step = parts.subproblems.solve(oracle.first)
        moved = oracle.at(oracle.first.x + step.d / step.length)
        parts.hessian.update(oracle.first, moved, step, step.u / step.length)
    assert 1e3 < step.length < 1e10


def test_least_squares_multipliers():
    def rows(x):
        return np.array([x @ x - 2, x[0] - x[2] ** 3])

    oracle = Formulas(np.prod, derivative(np.prod), [1.0, 2.0, 0.5], rows, derivative(rows), equalities=2)
    parts, iterate = make_parts(oracle, "paper"), oracle.first
    found = least_squares_multipliers(iterate, parts.subproblems.solve(iterate), 2, np.ones(3))
    assert found[:2] == pytest.approx(np.linalg.lstsq(iterate.J[:2].T, -iterate.g, rcond=None)[0])
