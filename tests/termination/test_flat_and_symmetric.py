"""Starts with a zero gradient or a symmetry, plateaus, step functions, and two-valued constraints."""

import numpy as np
import pytest
from problems import DISC, HS71, Problem, Spy, inequality, solve
from scipy.optimize import LinearConstraint

both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])

SPREAD = np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
TABLE = np.outer([1, -2, 0.5], [2, 1, -1])


def ball(x):
    return 1 - x @ x


def repulsion(x):
    return sum(1 / (0.1 + (a - b) ** 2) for i, a in enumerate(x) for b in x[:i]) + x @ x


SADDLES = {
    "a maximum": Problem(lambda x: -x @ SPREAD @ x, [0, 0, 0], -np.linalg.eigvalsh(SPREAD)[-1], ineq=ball),
    "a saddle along an axis": Problem(lambda x: x**2 @ [9, 9, -1, 9], np.zeros(4), -1.0, ineq=ball),
    "a saddle between axes": Problem(lambda x: x @ x + 3 * x[0] * x[2], [0, 0, 0], -0.5, ineq=ball),
    "a product from a corner": Problem(
        lambda x: -np.prod(x), [0, 0, 0], -8.0, ineq=lambda x: 6 - x.sum(), bounds=[(0, 9)] * 3
    ),
    "an inflection": Problem(lambda x: x[0] ** 3, [0], -1.0, bounds=[(-1, 1)]),
    "the top of a cosine": Problem(lambda x: np.cos(x[0] - np.pi), [np.pi], -1.0),
    "a factorization from zero": Problem(
        lambda x: np.sum((np.outer(x[:3], x[3:]) - TABLE) ** 2), np.zeros(6), 0.0
    ),
    "many wells": Problem(lambda x: np.sum((x**2 - 1) ** 2), np.zeros(20), 0.0),
    "one variable with a zero derivative": Problem(
        lambda x: (x[0] - 2) ** 2 + (x[1] ** 2 - 1) ** 2, [5, 0], 0.0
    ),
    "one on its bound": Problem(lambda x: (x[0] - 2) ** 2 - x[1] ** 2, [5, 0], -9.0, bounds=[(0, 9), (0, 3)]),
    "the far side of a circle": Problem(lambda x: x[0], [1, 0], -1.0, eq=ball),
    "equal allocations": Problem(
        lambda x: np.sqrt(x).sum(), [3, 3], 1 + 11**0.5, eq=lambda x: x.sum() - 12, bounds=[(1, 20)] * 2
    ),
    "six equal allocations": Problem(
        lambda x: -x @ x, np.full(6, 1 / 6), -1.0, eq=lambda x: x.sum() - 1, bounds=[(0, 1)] * 6
    ),
    "equal on a sphere": Problem(lambda x: -np.sum(x**4), np.ones(4), -1.0, eq=ball),
    "a pair among others": Problem(
        lambda x: x[0] * x[1] + (x[2] - 3) ** 2,
        [2, 2, 1],
        0.0,
        eq=lambda x: x[:2].sum() - 2,
        bounds=[(0, 5)] * 3,
    ),
    "two charges in one place": Problem(repulsion, [0.5, 0.5], 2**0.5 - 0.05),
}


@both_ways
@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_is_left(name, derivatives):
    SADDLES[name].check(SADDLES[name].solve(derivatives))


def test_the_second_order_check_satisfies_linear_constraints():
    fun = Spy(lambda x: -x @ x)
    result = solve(fun, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=LinearConstraint(np.ones(4), 1, 1))
    assert result.success and result.fun == pytest.approx(-1)
    assert np.abs(np.sum(fun.points, axis=1) - 1).max() < 1e-7


def test_a_symmetric_minimum_costs_two_calls_at_most():
    def calls(x0):
        return solve(lambda x: np.sum((x - 1) ** 2), x0, jac=lambda x: 2 * (x - 1)).nfev

    assert calls(np.full(30, 3.0)) <= calls(3 + 1e-9 * np.arange(30)) + 2


def bowl(x):
    return np.sum((x - 1) ** 2)


PLATEAUS = {
    "a sentinel value": lambda x: 1e10 if x.mean() > 1.5 else bowl(x),
    "a sentinel value beyond a ball": lambda x: 1e30 if bowl(x) > 0.3 * x.size else bowl(x),
    "a sentinel value in one variable": lambda x: 1e6 if x[-1] > 1.2 else bowl(x),
    "a cap": lambda x: min(bowl(x), 0.4 * x.size),
    "underflow": lambda x: 1 - np.exp(-50 * bowl(x) / x.size),
}


@pytest.mark.parametrize(
    "more", [{}, {"bounds": (0, 4)}, {"constraint": True}], ids=["free", "box", "constraint"]
)
@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("name", PLATEAUS)
def test_a_start_on_a_plateau(name, n, more):
    bounds = [more["bounds"]] * n if "bounds" in more else None
    constraints = [inequality(lambda x: 9 * n - x @ x)] if "constraint" in more else []
    result = solve(PLATEAUS[name], np.full(n, 2.0), bounds=bounds, constraints=constraints)
    assert result.success and result.x == pytest.approx(1, abs=1e-2), result.message


def test_a_plateau_with_a_supplied_gradient():
    result = solve(PLATEAUS["a sentinel value"], [2.0, 2.5], jac=lambda x: 2 * (x - 1) * (x.mean() <= 1.5))
    assert result.success and result.x == pytest.approx(1)


@pytest.mark.parametrize(("value", "constraints"), [(7.0, []), (0.0, []), (1e10, [inequality(ball)])])
def test_a_plateau_without_end_is_named(value, constraints):
    result = solve(lambda x: value, [0.1, 0.2], constraints=constraints)
    assert (
        result.termination == "stalled" and "fun is flat" in result.message and "kink" not in result.message
    )


@both_ways
@pytest.mark.parametrize("value", [0.0, 42.0])
def test_a_constant_objective_asks_for_a_feasible_point(value, derivatives):
    result = HS71.solve(derivatives, fun=lambda x: value, jac=(lambda x: 0 * x) if derivatives else None)
    assert result.success and HS71.violation(result.x) < 1e-6 and result.nfev < 100


@pytest.mark.parametrize("floor", [0.0, 3.0])
@pytest.mark.parametrize("x0", [[4.0, -3.0], [0.2, 0.1]], ids=["outside", "inside"])
def test_a_flat_bottom_is_a_minimum(x0, floor):
    result = solve(lambda x: floor + np.sum(np.maximum(np.abs(x) - 1, 0) ** 2), x0)
    assert result.success and result.fun == pytest.approx(floor, abs=1e-6), result.message


def tree(rng, n, n_splits):
    """A sum of step functions on [0, 10]ⁿ, like the prediction of a tree model, and its minimum."""
    breakpoints = np.sort(np.c_[np.zeros(n), rng.uniform(0, 10, (n, n_splits)), np.full(n, 10.0)])
    leaves = ((breakpoints[:, 1:] + breakpoints[:, :-1]) / 2 - rng.uniform(4, 6, (n, 1))) ** 2

    def predict(x):
        return leaves[range(n), (breakpoints[:, 1:-1] < x[:, None]).sum(axis=1)].sum()

    return predict, leaves.min(axis=1).sum()


@pytest.mark.parametrize(("n", "n_splits"), [(1, 5), (2, 3), (3, 7), (3, 15), (5, 10)])
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_model_is_nearly_minimized_or_its_jumps_are_named(seed, n, n_splits):
    predict, minimum = tree(np.random.default_rng(seed), n, n_splits)
    x0 = np.resize([1.0, 9.0, 1.5], n)
    result = solve(predict, x0, bounds=[(0, 10)] * n)
    assert result.fun == predict(result.x) <= predict(x0)
    if result.success:
        assert result.fun - minimum <= 0.2 * (predict(x0) - minimum), result.message
    else:
        assert "jump" in result.message


def test_one_variable_in_whole_numbers():
    result = solve(lambda x: (np.round(x[0]) - 4) ** 2 + (x[1] - 1) ** 2, [1.2, 3.0])
    assert result.fun < 1e-6


@pytest.mark.parametrize("x0", [[0.1, 0.2], [0.8, 0.9]], ids=["feasible", "infeasible"])
@pytest.mark.parametrize("values", [(1, -1), (0, -1), (1.0, -100.0), (0.01, -0.01)], ids=repr)
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_two_valued_constraint(noise, values, x0):
    result = DISC.solve(noise=noise, x0=x0, constraints=inequality(lambda x: values[int(x @ x > 1)]))
    assert result.x @ result.x <= 1 and DISC.fun(result.x) < DISC.fun(np.array([0.1, 0.2])) - 1
    assert not result.success and "row 0 of constraints[0] jumps" in result.message


@pytest.mark.parametrize("k", range(8))
def test_a_gradient_fitted_to_a_jump_is_no_ground_for_success(k):
    x0 = np.array([0.1, 0.2]) * (1 + k * 1e-9)  # the path is chaotic
    result = DISC.solve(noise=1e-4, x0=x0, constraints=inequality(lambda x: -int(x @ x > 1)))
    assert not result.success and "row 0 of constraints[0] jumps" in result.message


@pytest.mark.parametrize("maxiter", [40, 80])
def test_more_iterations_are_not_advised_for_a_two_valued_constraint(maxiter):
    constraint = inequality(lambda x: -0.01 if x @ x > 1 else 0.01)
    result = DISC.solve(x0=[0.1, 0.2], constraints=constraint, options={"maxiter": maxiter})
    assert result.x @ result.x <= 1 and result.nit <= maxiter
    assert not result.success and "jumps" in result.message and "Raise maxiter" not in result.message


def test_a_two_valued_constraint_is_harmless_away_from_the_solution():
    result = solve(bowl, [3.0, 2.0], constraints=inequality(lambda x: 1 if x @ x < 9 else -1))
    assert result.success and result.x == pytest.approx(1)


def test_a_constant_violated_constraint():
    result = DISC.solve(constraints=inequality(lambda x: -1))
    assert not result.success and "flat" in result.message
