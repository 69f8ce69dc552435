"""Solves share no state with each other or with the rest of the process."""

import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import DISC, HS71, SAMPLE, Problem, inequality, solve
from scipy.optimize import basinhopping, linprog

from rsqp_scipy import estimate_noise, rsqp

# Its constraints are inconsistent, so the solver needs the relaxation LP and with it HiGHS.
INCONSISTENT = Problem(DISC.fun, [0.0, 0.0], np.nan, eq=lambda x: [x[0], x[0] - 1])


def fingerprint(problem):
    result = problem.solve(noise=1e-4, options={"maxiter": 30})
    return result.x.tolist(), result.nfev, result.message


def test_a_solve_does_not_depend_on_earlier_ones():
    problems = [*SAMPLE.values(), INCONSISTENT]
    assert [fingerprint(p) for p in problems] == [fingerprint(p) for p in reversed(problems)][::-1]


def test_threads():
    problems = [*SAMPLE.values(), INCONSISTENT] * 2
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fingerprint, problems)) == list(map(fingerprint, problems))


def test_nested_solves():
    """The inner solve gives the squared distance from x to the unit disc."""

    def cost(x):
        inner = solve(lambda y: (y - x) @ (y - x), [0.1, 0.1], constraints=inequality(DISC.ineq))
        return inner.fun + (x - [3, 4]) @ (x - [3, 4])

    result = solve(cost, [2.0, 1.0])
    assert result.success, result.message
    assert result.x == pytest.approx([1.8, 2.4], abs=1e-2)


def test_basinhopping():
    local_solver = {"method": rsqp, "bounds": [(-3, 3)], "constraints": inequality(lambda x: x[0] + 0.9)}
    result = basinhopping(
        lambda x: (x[0] ** 2 - 1) ** 2 + 0.3 * x[0],
        [1.0],
        15,
        stepsize=2,
        minimizer_kwargs=local_solver,
        seed=0,
    )
    assert result.x == pytest.approx([-0.9])
    assert result.minimization_failures == 0


def test_other_users_of_highs():
    for _ in range(2):
        assert linprog([1, 1], bounds=[(1, 2)] * 2).fun == 2
        assert INCONSISTENT.solve().maxcv == pytest.approx(0.5, rel=0.1)


def test_global_state_is_untouched():
    def state():
        return np.random.get_state(), random.getstate(), np.geterr(), list(warnings.filters)

    before = state()
    HS71.solve(noise=1e-3)
    estimate_noise(HS71.fun, HS71.x0)
    np.testing.assert_equal(state(), before)


def test_users_code_runs_under_the_users_errstate():
    seen = []

    def watched(function):
        def call(x):
            seen.append(np.geterr())
            return function(x)

        return call

    with np.errstate(all="raise", under="ignore"):
        expected = np.geterr()
        DISC.solve(fun=watched(DISC.fun), constraints=inequality(watched(DISC.ineq)), callback=watched(len))
        estimate_noise(watched(DISC.fun), DISC.x0)
    assert seen == [expected] * len(seen) != []


def test_warnings_of_the_users_functions_reach_the_user():
    with pytest.warns(RuntimeWarning, match="invalid value"):
        solve(lambda x: np.log(x[0]), [-1.0])


def test_errstate_is_restored_after_an_exception():
    before = np.geterr()
    with pytest.raises(ZeroDivisionError):
        solve(lambda x: 1 / 0, [1.0])
    assert np.geterr() == before


@pytest.mark.parametrize(
    "problem",
    [
        INCONSISTENT,
        Problem(lambda x: 0.0, [0.0], 0.0, eq=lambda x: 0.0),
        Problem(lambda x: 1e300 * float(x[0]), [1.0], np.nan, ineq=lambda x: 1e-300 * float(x[0]) - 1e300),
        Problem(lambda x: -float(x[0]), [1e300], np.nan),
        Problem(lambda x: 1e-320 * float(x[0]), [1e-320], 0.0, bounds=[(0, 1)]),
    ],
    ids=["inconsistent", "all zero", "huge values", "huge start", "subnormal"],
)
@pytest.mark.parametrize("preset", [None, "paper"])
def test_our_own_arithmetic_and_solvers_are_silent(problem, preset, capfd):
    with np.errstate(all="raise"):
        result = problem.solve(options={"preset": preset, "maxiter": 30})
    assert np.isfinite(result.x).all()
    assert capfd.readouterr() == ("", "")
