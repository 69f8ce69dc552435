"""Once an iterate satisfies a LinearConstraint, no call violates it by more than SLSQP's difference step."""

import numpy as np
import pytest
from problems import Spy, derivative, inequality, noisy, solve
from scipy.optimize import LinearConstraint, minimize

N = 5
ONES = np.ones(N)
CENTROID = np.full(N, 1 / N)
CORNER = np.eye(N)[0]
TARGET = np.array([-0.3, 0.8, 0.1, 0.5, 0.4])
WEIGHTS = np.arange(1.0, N + 1)
BALL = inequality(lambda x: 0.01 - np.sum((x - [0.1, 0.1, 0.3, 0.2, 0.3]) ** 2))
SUM_IS_ONE = LinearConstraint(ONES, 1, 1)
CONE = LinearConstraint(np.random.default_rng(0).normal(size=(2 * N, N)) + 1, lb=0)
CASES = {  # the start, the linear constraint, and the other constraints
    "the simplex": (CENTROID, SUM_IS_ONE, []),
    "from a degenerate vertex": (CORNER, SUM_IS_ONE, []),
    "a budget": (CENTROID / 2, LinearConstraint(ONES, ub=1), []),
    "a thin slab": (CENTROID, LinearConstraint(ONES, 1 - 1e-6, 1 + 1e-6), []),
    "an order": (CENTROID, LinearConstraint(np.diff(np.eye(N), axis=0), lb=0), []),
    "the tip of a cone": (0 * ONES, CONE, []),
    "an equality that the bounds imply": (CORNER, LinearConstraint([0, 1, 1, 0, 0], ub=0), []),
    "with a violated nonlinear constraint": (CORNER, SUM_IS_ONE, [BALL]),
}


def cost(x):
    squares = WEIGHTS @ (x - TARGET) ** 2
    return squares + 0.1 * squares**2


def max_violation(points, linear):
    """The largest violation at these points, with each component divided by its largest coefficient."""
    values = np.array(points) @ linear.A.T
    return (np.maximum(values - linear.ub, linear.lb - values) / np.abs(linear.A).max(axis=1)).max()


@pytest.mark.parametrize("scheme", ["auto", "2-point", "3-point", "supplied"])
@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize(("x0", "linear", "others"), CASES.values(), ids=CASES)
def test_every_call_satisfies_the_linear_constraint(x0, linear, others, noise, scheme):
    problem = {"bounds": [(0, 1)] * N, "constraints": [linear, *others]}
    fun = Spy(noisy(cost, noise))
    derivatives = {"jac": derivative(cost)} if scheme == "supplied" else {"options": {"diff_scheme": scheme}}
    result = solve(fun, x0, **problem, **derivatives)
    assert max_violation(fun.points, linear) <= 3e-8
    assert result.success
    assert cost(result.x) <= minimize(cost, x0, method="SLSQP", tol=1e-12, **problem).fun + 1e-5 + 10 * noise


def test_the_linear_constraint_holds_even_if_the_others_are_infeasible():
    fun = Spy(cost)
    result = solve(
        fun, CENTROID, bounds=[(0, 1)] * N, constraints=[SUM_IS_ONE, inequality(lambda x: x @ x - 3)]
    )
    assert result.termination == "infeasible" and max_violation(fun.points, SUM_IS_ONE) <= 3e-8


@pytest.mark.parametrize("scheme", ["auto", "3-point"])
@pytest.mark.parametrize("total", [1, 1000])
def test_without_noise_the_gradient_is_right_normal_to_an_equality_too(total, scheme):
    fun = Spy(lambda x: WEIGHTS @ x**2)
    linear = LinearConstraint(ONES, total, total)
    result = solve(fun, total * CENTROID, constraints=linear, options={"diff_scheme": scheme})
    assert max_violation(fun.points, linear) <= 3e-8
    assert result.jac == pytest.approx(2 * WEIGHTS * result.x, rel=1e-3)
    assert result.multipliers == pytest.approx([2 * total / np.sum(1 / WEIGHTS)], rel=1e-3)
