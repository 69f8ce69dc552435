"""Smooth functions whose failed runs return a number, at scattered points or in a region."""

import re
import zlib
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from problems import BOWL, DISC, HS43, HS71, ROSENBROCK, Spy, inequality, solve
from scipy.optimize import LinearConstraint

from rsqp_scipy._noise.failed_evaluations import consistent_replicates

both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])

FAILURES = {
    "1e10": lambda value, lot: 0 * value + 1e10,
    "1e30": lambda value, lot: 0 * value + 1e30,
    "-1e10": lambda value, lot: 0 * value - 1e10,
    "9999": lambda value, lot: 0 * value + 9999,
    "zero": lambda value, lot: 0 * value,
    "far off": lambda value, lot: value + (1 + np.abs(value)) * (lot - 0.5),
}


def failing(function, failure, seed, x0, percent=4):
    """It fails at some points, always the same ones, and not at x0."""

    def wrapped(x):
        lot = zlib.crc32(repr((seed, x.tolist())).encode())
        if lot % 100 < percent and (x != x0).any():
            return FAILURES[failure](np.asarray(function(x)), lot / 2**32)
        return function(x)

    return wrapped


def scattered(problem, failure, culprits, derivatives, seed):
    arguments = problem.arguments(derivatives)
    owners = {"fun": [arguments], "rows": arguments["constraints"]}
    for owner in sum((owners[name] for name in culprits.split()), []):
        owner["fun"] = failing(owner["fun"], failure, seed, problem.x0)
    return problem.solve(**arguments)


@pytest.mark.parametrize("first", range(5, 30))
def test_second_opinions_that_fail_alike_do_not_vouch_for_a_failed_iterate(first):
    calls = count()

    def fun(x):
        return 0.0 if next(calls) - first in (0, 5, 8) else ROSENBROCK.fun(x)

    result = solve(fun, ROSENBROCK.x0)
    assert not result.success or ROSENBROCK.fun(result.x) < 1e-4


@both_ways
@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize(
    ("problem", "culprits"), [(ROSENBROCK, "fun"), (HS43, "fun"), (HS43, "rows"), (HS71, "fun rows")]
)
def test_scattered_failures_are_neither_signal_nor_noise(problem, culprits, failure, derivatives):
    for seed in range(3):
        result = scattered(problem, failure, culprits, derivatives, seed)
        problem.check(result)
        assert result.termination == "converged" and not result.noise["noise_f"]
        assert result.fun == pytest.approx(problem.fun(result.x))


@pytest.mark.parametrize("value", [np.nan, 1e10, -1e10])
def test_failed_runs_are_counted(value):
    fun = Spy(lambda x: value if fun.calls in (3, 20, 40) else ROSENBROCK.fun(x))
    result = ROSENBROCK.solve(fun=fun)
    ROSENBROCK.check(result)
    assert re.search(rf"\b3 of {result.nfev} runs failed", result.message)
    assert "failed" not in ROSENBROCK.solve().message


@pytest.mark.parametrize("value", [1e10, -1e10, 0.0])
def test_a_failed_run_at_the_start(value):
    BOWL.check(BOWL.solve(fun=lambda x: BOWL.fun(x) if (x != BOWL.x0).any() else value))


@both_ways
@pytest.mark.parametrize("value", [1e4, 1e10, 1e30, -1e10])
@pytest.mark.parametrize("edge", [1.0001, 1.02, 1.5])
def test_a_region_beyond_the_solution(edge, value, derivatives):
    DISC.check(DISC.solve(derivatives, fun=lambda x: DISC.fun(x) if x @ x < edge else value))


@both_ways
@pytest.mark.parametrize("value", [1e10, -1e10])
def test_a_region_in_the_way_is_named(value, derivatives):
    result = BOWL.solve(derivatives, fun=lambda x: BOWL.fun(x) if x[0] >= 1.5 else value)
    assert result.x[0] >= 1.5 and result.fun < BOWL.fun(np.array(BOWL.x0))
    assert not result.success and "fun fails" in result.message


@pytest.mark.parametrize("seed", range(4))
def test_second_opinions_keep_to_the_linear_rows(seed):
    problem = replace(BOWL, fun=lambda x: x**2 @ [1, 2, 2], x0=[0.2, 0.3, 0.5], best=0.5)
    fun = Spy(failing(problem.fun, "-1e10", seed, problem.x0, 15))
    problem.check(problem.solve(fun=fun, bounds=[(0, 1)] * 3, constraints=LinearConstraint(np.ones(3), 1, 1)))
    assert np.abs(np.sum(fun.points, axis=1) - 1).max() < 1e-7 and np.min(fun.points) >= 0


@both_ways
def test_a_steep_function_is_no_failure(derivatives):
    steep = replace(DISC, fun=lambda x: x[1] ** 2 - 10 ** x[0], x0=[0.5, 1.0], ineq=None, best=-1e10)
    result = steep.solve(derivatives, bounds=[(0, 10), (-1, 1)])
    assert result.success and result.x[0] == 10 and "failed" not in result.message


@pytest.mark.parametrize("scheme", ["auto", "2-point", "3-point"])
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_rows_that_jump_on_opposite_sides_of_the_start_are_no_failed_runs(scheme, start):
    """Output is cut to four decimals, and the start lies on the edge of a step of both rows."""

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


@pytest.mark.parametrize("count", [4, 7])
@pytest.mark.parametrize("wrong", [np.nan, 1.5, -1e10])
def test_replicates_that_agree_are_told_from_one_that_does_not(count, wrong):
    runs = np.random.default_rng(count).normal(1, 1e-3, (count, 2))
    assert consistent_replicates(runs, 1e-3).all()
    runs[2, 1] = wrong
    assert np.flatnonzero(~consistent_replicates(runs, 1e-3)).tolist() == [2]
