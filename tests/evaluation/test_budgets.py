"""The budgets maxfev and maxtime."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der

from rsqp_scipy import Termination, rsqp

X0 = np.array([-1.2, 1.0, 0.5])
BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 4.0)


def solve(fun, jac=None, callback=None, **options):
    return minimize(fun, X0, method=rsqp, jac=jac, constraints=BALL, callback=callback, options=options)


@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("form", ["differences", "jac", "jac=True"])
def test_maxfev_is_never_exceeded(form, noise, workers):
    def solve_and_count(maxfev):
        rng, calls = np.random.default_rng(1), []

        def gradient(x):
            return rosen_der(x) + noise * rng.standard_normal(3)

        def fun(x):
            calls.append(x)
            value = rosen(x) + noise * rng.standard_normal()
            return (value, gradient(x)) if form == "jac=True" else value

        jac = {"differences": None, "jac": gradient, "jac=True": True}[form]
        return solve(fun, jac, maxfev=maxfev, workers=workers), len(calls)

    needed = solve_and_count(None)[1]
    for maxfev in [*range(1, 21), needed // 2, needed - 2, needed - 1]:
        result, calls = solve_and_count(maxfev)
        assert result.nfev == calls <= maxfev
        if maxfev < needed - 1:  # Success does not depend on the closing call, which only returns to x.
            assert (result.termination, result.status) == (Termination.EVALUATION_LIMIT, 10)
            assert not result.success
            assert f"maxfev = {maxfev}" in result.message
        assert result.fun == pytest.approx(rosen(result.x), abs=6 * noise)


def test_a_budget_that_just_suffices_changes_nothing():
    unlimited = solve(rosen)
    limited = solve(rosen, maxfev=unlimited.nfev)
    assert limited.success
    assert np.array_equal(limited.x, unlimited.x)


def test_a_budget_that_forbids_the_closing_call_keeps_the_success():
    def cost(x):
        calls.append(x.tolist())
        return x @ x, 2 * x

    def solve_from_solution(**options):  # The last call can then only be a closing call.
        return minimize(cost, [0.0, 0.0], method=rsqp, jac=True, options=options)

    calls = []
    unlimited = solve_from_solution()
    assert calls[-1] == calls[0] == unlimited.x.tolist()
    limited = solve_from_solution(maxfev=unlimited.nfev - 1)
    assert limited.success and np.array_equal(limited.x, unlimited.x)


def test_a_spent_budget_returns_the_progress_made():
    result = solve(rosen, maxfev=solve(rosen).nfev // 2)
    assert result.fun < rosen(X0) / 10


@pytest.mark.parametrize("workers", [None, map])
def test_no_time_at_all_still_gives_the_values_at_x0(workers):
    result = solve(rosen, maxtime=0, workers=workers)
    assert (result.termination, result.status, result.success) == (Termination.TIME_LIMIT, 11, False)
    assert (result.nfev, result.ncev, result.fun) == (1, 1, rosen(X0))
    assert np.array_equal(result.x, X0)


@pytest.fixture
def clock(monkeypatch):
    """A clock that advances only when the test adds to it."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(time, "time", lambda: 1e9 + now[0])
    return now


@pytest.mark.parametrize("maxtime", [1.5, 2.5, 3.5, 25.5])
@pytest.mark.parametrize("threads", [False, True])
def test_no_point_starts_after_maxtime_even_inside_a_batch(clock, threads, maxtime):
    def fun(x):
        clock[0] += 1
        return rosen(x)

    with ThreadPoolExecutor(1) as pool:
        result = solve(fun, maxtime=maxtime, workers=pool.map if threads else None)
    assert result.termination == Termination.TIME_LIMIT
    assert result.nfev == clock[0] == np.ceil(maxtime)
    assert result.fun == rosen(result.x) <= rosen(X0)
    assert f"maxtime = {maxtime}" in result.message


def test_worker_processes_keep_to_maxfev():
    result = solve(lambda x: np.sum((x - 3) ** 4), maxfev=10, workers=2)
    assert result.termination == Termination.EVALUATION_LIMIT
    assert result.nfev <= 10
