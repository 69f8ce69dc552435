"""Smooth functions whose failed evaluations return a number, at scattered points or in a region."""

import re
import zlib
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from problems import BOWL, DISC, HS43, HS71, ROSENBROCK, Spy, inequality, solve
from scipy.optimize import LinearConstraint

from rsqp_scipy._noise.replicates import consistent_replicates

with_and_without_derivatives = pytest.mark.parametrize(
    "derivatives", [True, False], ids=["supplied", "differenced"]
)

# What a failed evaluation returns, given the true value and a pseudo-random draw in [0, 1).
FAILURES = {
    "1e10": lambda value, draw: 0 * value + 1e10,
    "1e30": lambda value, draw: 0 * value + 1e30,
    "-1e10": lambda value, draw: 0 * value - 1e10,
    "9999": lambda value, draw: 0 * value + 9999,
    "zero": lambda value, draw: 0 * value,
    "far off": lambda value, draw: value + (1 + np.abs(value)) * (draw - 0.5),
}


def failing(function, failure, seed, x0, percent=4):
    """The function, made to fail at `percent` of all points. They are always the same, and exclude x0."""

    def wrapped(x):
        checksum = zlib.crc32(repr((seed, x.tolist())).encode())
        if checksum % 100 < percent and (x != x0).any():
            return FAILURES[failure](np.asarray(function(x)), checksum / 2**32)
        return function(x)

    return wrapped


def solve_with_scattered_failures(problem, failure, affected, derivatives, seed):
    arguments = problem.arguments(derivatives)
    if "objective" in affected:
        arguments["fun"] = failing(arguments["fun"], failure, seed, problem.x0)
    if "constraints" in affected:
        for constraint in arguments["constraints"]:
            constraint["fun"] = failing(constraint["fun"], failure, seed, problem.x0)
    return problem.solve(**arguments)


@pytest.mark.parametrize("first", range(5, 30))
def test_replicates_that_fail_with_the_same_value_do_not_confirm_a_failed_iterate(first):
    calls = count()

    def fun(x):
        return 0.0 if next(calls) - first in (0, 5, 8) else ROSENBROCK.fun(x)

    result = solve(fun, ROSENBROCK.x0)
    assert not result.success or ROSENBROCK.fun(result.x) < 1e-4


@with_and_without_derivatives
@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize(
    ("problem", "affected"),
    [
        (ROSENBROCK, ["objective"]),
        (HS43, ["objective"]),
        (HS43, ["constraints"]),
        (HS71, ["objective", "constraints"]),
    ],
)
def test_scattered_failures_affect_neither_the_solution_nor_the_noise_level(
    problem, affected, failure, derivatives
):
    n_unaffected = 0
    for seed in range(15):
        result = solve_with_scattered_failures(problem, failure, affected, derivatives, seed)
        if result.success:
            problem.check(result)
            assert result.fun == pytest.approx(problem.fun(result.x), abs=1e-6)
        n_unaffected += result.termination == "converged" and not result.noise["noise_f"]
    assert n_unaffected >= 12


@pytest.mark.parametrize("value", [np.nan, 1e10, -1e10])
def test_failed_evaluations_are_counted(value):
    fun = Spy(lambda x: value if fun.calls in (3, 20, 40) else ROSENBROCK.fun(x))
    result = ROSENBROCK.solve(fun=fun)
    ROSENBROCK.check(result)
    assert re.search(rf"\b3 of {result.nfev} evaluations failed", result.message)
    assert "failed" not in ROSENBROCK.solve().message


@pytest.mark.parametrize("value", [1e10, -1e10, 0.0])
def test_a_failed_evaluation_at_the_start(value):
    BOWL.check(BOWL.solve(fun=lambda x: BOWL.fun(x) if (x != BOWL.x0).any() else value))


@with_and_without_derivatives
@pytest.mark.parametrize("value", [1e4, 1e10, 1e30, -1e10])
@pytest.mark.parametrize("squared_radius", [1.0001, 1.02, 1.5])
def test_a_hidden_constraint_beyond_the_solution(squared_radius, value, derivatives):
    DISC.check(DISC.solve(derivatives, fun=lambda x: DISC.fun(x) if x @ x < squared_radius else value))


@with_and_without_derivatives
@pytest.mark.parametrize("value", [1e10, -1e10])
def test_a_hidden_constraint_that_cuts_off_the_solution_is_reported(value, derivatives):
    result = BOWL.solve(derivatives, fun=lambda x: BOWL.fun(x) if x[0] >= 1.5 else value)
    assert result.x[0] >= 1.5 and result.fun < BOWL.fun(np.array(BOWL.x0))
    assert not result.success and "fun fails" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_replicates_satisfy_the_linear_constraints(seed):
    problem = replace(BOWL, fun=lambda x: x**2 @ [1, 2, 2], x0=[0.2, 0.3, 0.5], best=0.5)
    fun = Spy(failing(problem.fun, "-1e10", seed, problem.x0, 15))
    problem.check(problem.solve(fun=fun, bounds=[(0, 1)] * 3, constraints=LinearConstraint(np.ones(3), 1, 1)))
    assert np.abs(np.sum(fun.points, axis=1) - 1).max() < 1e-7 and np.min(fun.points) >= 0


@with_and_without_derivatives
def test_a_steep_function_is_not_mistaken_for_a_failure(derivatives):
    steep = replace(DISC, fun=lambda x: x[1] ** 2 - 10 ** x[0], x0=[0.5, 1.0], ineq=None, best=-1e10)
    result = steep.solve(derivatives, bounds=[(0, 10), (-1, 1)])
    assert result.success and result.x[0] == 10 and "failed" not in result.message


@pytest.mark.parametrize("scheme", ["auto", "2-point", "3-point"])
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_constraints_that_jump_on_opposite_sides_of_the_start_are_not_failures(scheme, start):
    """The output is rounded down to four decimals, and both constraints are discontinuous at the start."""

    def margins(x):
        return 1 + np.floor(1e4 * np.array([x[1] - start, start - x[1]])) / 1e4

    result = solve(
        lambda x: (x[0] - 2) ** 2 - x[1],
        [1.0, start],
        constraints=inequality(margins),
        options={"diff_scheme": scheme},
    )
    assert result.success and result.x == pytest.approx([2, start + 1], abs=0.03)
    assert result.nfev < 500


@pytest.mark.parametrize("n_replicates", [4, 7])
@pytest.mark.parametrize("wrong", [np.nan, 1.5, -1e10])
def test_replicates_that_agree_are_told_from_one_that_does_not(n_replicates, wrong):
    replicates = np.random.default_rng(n_replicates).normal(1, 1e-3, (n_replicates, 2))
    assert consistent_replicates(replicates, 1e-3).all()
    replicates[2, 1] = wrong
    assert np.flatnonzero(~consistent_replicates(replicates, 1e-3)).tolist() == [2]
