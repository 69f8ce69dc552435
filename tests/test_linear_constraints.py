"""Once an iterate meets a LinearConstraint, no call leaves it by more than SLSQP's difference step."""

import numpy as np
import pytest
from problems import Spy, derivative, inequality, noisy, solve
from scipy.optimize import LinearConstraint, minimize

N = 5
ONES, EQUAL, CORNER = np.ones(N), np.full(N, 1 / N), np.eye(N)[0]
TARGET, WEIGHTS = np.array([-0.3, 0.8, 0.1, 0.5, 0.4]), np.arange(1.0, N + 1)
BALL = inequality(lambda x: 0.01 - np.sum((x - [0.1, 0.1, 0.3, 0.2, 0.3]) ** 2))
SHARES = LinearConstraint(ONES, 1, 1)
CONE = LinearConstraint(np.random.default_rng(0).normal(size=(2 * N, N)) + 1, lb=0)
CASES = {  # the start, the linear rows, and the other constraints
    "shares": (EQUAL, SHARES, []),
    "from a degenerate vertex": (CORNER, SHARES, []),
    "a budget": (EQUAL / 2, LinearConstraint(ONES, ub=1), []),
    "a thin slab": (EQUAL, LinearConstraint(ONES, 1 - 1e-6, 1 + 1e-6), []),
    "an order": (EQUAL, LinearConstraint(np.diff(np.eye(N), axis=0), lb=0), []),
    "the tip of a cone": (0 * ONES, CONE, []),
    "an equality that the bounds imply": (CORNER, LinearConstraint([0, 1, 1, 0, 0], ub=0), []),
    "beside a violated row": (CORNER, SHARES, [BALL]),
}


def cost(x):
    squares = WEIGHTS @ (x - TARGET) ** 2
    return squares + 0.1 * squares**2


def excess(points, rows):
    values = np.array(points) @ rows.A.T
    return (np.maximum(values - rows.ub, rows.lb - values) / np.abs(rows.A).max(axis=1)).max()


@pytest.mark.parametrize("scheme", ["auto", "2-point", "3-point", "supplied"])
@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize(("x0", "rows", "others"), CASES.values(), ids=CASES)
def test_every_call_is_inside(x0, rows, others, noise, scheme):
    problem, fun = {"bounds": [(0, 1)] * N, "constraints": [rows, *others]}, Spy(noisy(cost, noise))
    derivatives = {"jac": derivative(cost)} if scheme == "supplied" else {"options": {"diff_scheme": scheme}}
    result = solve(fun, x0, **problem, **derivatives)
    assert excess(fun.points, rows) <= 3e-8
    assert result.success
    assert cost(result.x) <= minimize(cost, x0, method="SLSQP", tol=1e-12, **problem).fun + 1e-5 + 10 * noise


def test_a_run_that_cannot_meet_the_other_rows_stays_inside():
    fun = Spy(cost)
    result = solve(fun, EQUAL, bounds=[(0, 1)] * N, constraints=[SHARES, inequality(lambda x: x @ x - 3)])
    assert result.termination == "infeasible" and excess(fun.points, SHARES) <= 3e-8


@pytest.mark.parametrize("scheme", ["auto", "3-point"])
@pytest.mark.parametrize("total", [1, 1000])
def test_an_exact_run_still_finds_the_slope_across_an_equality(total, scheme):
    fun, rows = Spy(lambda x: WEIGHTS @ x**2), LinearConstraint(ONES, total, total)
    result = solve(fun, total * EQUAL, constraints=rows, options={"diff_scheme": scheme})
    assert excess(fun.points, rows) <= 3e-8
    assert result.jac == pytest.approx(2 * WEIGHTS * result.x, rel=1e-3)
    assert result.multipliers == pytest.approx([2 * total / np.sum(1 / WEIGHTS)], rel=1e-3)
