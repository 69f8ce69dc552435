"""Behaviour that code written for SLSQP relies on: the order of calls, budgets and memory."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from problems import BOWL, DISC, HS43, SAMPLE, Spy, derivative, inequality, noisy, solve
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

SLSQP_STEP = 1.5e-8  # its default difference step, rounded up


def arguments_with_spies(problem, derivatives, noise=0.0):
    """The arguments of `minimize`, with every function wrapped in a `Spy`, and the list of those wrappers."""
    arguments = problem.arguments(derivatives, noise)
    owners = [arguments, *arguments["constraints"]]
    for owner in owners:
        owner["fun"] = Spy(owner["fun"])
    return arguments, [owner["fun"] for owner in owners]


def stop(x):
    raise StopIteration


@pytest.mark.parametrize(
    "ending", [{}, {"options": {"maxiter": 2}}, {"callback": stop}], ids=["plain", "maxiter", "callback"]
)
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("problem", SAMPLE.values(), ids=SAMPLE)
def test_the_last_call_of_each_function_is_at_the_answer(problem, derivatives, noise, ending):
    arguments, spies = arguments_with_spies(problem, derivatives, noise)
    x = solve(**arguments, **ending).x
    assert max(np.abs(spy.points[-1] - x).max() for spy in spies) <= (0 if derivatives else SLSQP_STEP)


def test_no_closing_call_is_made_if_the_last_call_was_within_a_difference_step():
    fun = Spy(lambda x: np.sum((x - 0.5) ** 4))
    result = solve(fun, [0.1, 0.2], options={"maxiter": 2})
    assert 0 < np.abs(fun.points[-1] - result.x).max() <= SLSQP_STEP


def test_with_workers_the_last_call_in_the_calling_process_is_at_the_answer():
    fun = Spy(BOWL.fun)
    worker_calls = []

    def worker_map(job, tasks):
        start = fun.calls
        replies = [job(task) for task in tasks]
        worker_calls.extend(range(start, fun.calls))
        return replies

    result = BOWL.solve(fun=fun, options={"workers": worker_map})
    last_local_call = max(set(range(fun.calls)) - set(worker_calls))
    assert np.array_equal(fun.points[last_local_call], result.x)
    assert worker_calls


@pytest.mark.filterwarnings("ignore:The derivative looks wrong")
@pytest.mark.parametrize(("noise", "factor"), [(0, 1), (1e-6, 1), (1e-3, 1), (0, 1.01), (0, 2)])
def test_with_all_derivatives_a_constraint_is_called_at_the_last_point_of_the_objective(noise, factor):
    fun = Spy(DISC.fun)

    def at_last_point(function):
        def checked(x):
            assert np.array_equal(x, fun.points[-1])
            return function(x)

        return checked

    constraint = inequality(
        at_last_point(noisy(DISC.ineq, noise)), jac=at_last_point(lambda x: -2 * factor * x)
    )
    DISC.check(DISC.solve(True, fun=fun, constraints=constraint), 1e-5 + 10 * noise, 1e-6 + 10 * noise)


def test_many_wrong_derivatives_draw_one_warning():
    constraints = [inequality(lambda x, i=i: HS43.ineq(x)[i], jac=lambda x: np.ones(4)) for i in range(3)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        HS43.check(HS43.solve(True, constraints=constraints))
    (warning,) = caught
    assert all(f"constraints[{i}]" in str(warning.message) for i in range(3))


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("unit", [1, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_a_likelihood_fit_that_starts_near_its_solution_takes_few_evaluations(seed, unit, derivatives):
    data = unit * np.random.default_rng(seed).normal(2, 0.3, 200)

    def loss(p):
        return np.sum(np.log(p[1]) + (data - p[0]) ** 2 / p[1]) / 2

    answer = np.array([data.mean(), data.var()])
    arguments = {"jac": derivative(loss) if derivatives else None, "bounds": [(None, None), (1e-12, None)]}
    result = solve(loss, answer * (1 + 1e-6), **arguments)
    assert result.success and result.x == pytest.approx(answer, rel=1e-4)
    assert result.nfev <= 30


@pytest.mark.parametrize("maxfev", range(5, 120, 9))
def test_maxfev_bounds_the_calls_of_every_function(maxfev):
    constraint = Spy(noisy(HS43.ineq, 1e-5))
    result = HS43.solve(True, constraints=inequality(constraint), options={"maxfev": maxfev})
    assert result.ncev == constraint.calls <= maxfev


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("problem", [DISC, HS43, replace(DISC, x0=[0.01, 0.01])])
def test_a_solve_that_a_budget_ends_returns_a_feasible_point(problem, derivatives, noise):
    budgets = [{"maxiter": k} for k in range(1, 6)] + [{"maxfev": k} for k in range(2, 60, 5)]
    for options in budgets:
        result = problem.solve(derivatives, noise, options=options)
        assert problem.violation(result.x) <= 1e-5 + 10 * noise, options
        assert result.fun == pytest.approx(problem.fun(result.x), abs=2 * noise + 1e-12)
        assert result.fun <= problem.fun(np.array(problem.x0)) + 10 * noise


def peak_memory(action):
    """Call `action` with memory tracing on, and return the peak number of bytes allocated."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_measuring_the_noise_takes_few_copies_of_a_jacobian():
    matrix = np.random.default_rng(0).normal(size=(4000, 200))
    constraint = NonlinearConstraint(noisy(lambda x: matrix @ x, 1e-6), -np.inf, 3, jac=lambda x: matrix)
    start = np.full(200, 0.01)
    options = {"maxiter": 1}
    peak = peak_memory(
        lambda: solve(lambda x: x @ x, start, jac=lambda x: 2 * x, constraints=constraint, options=options)
    )
    assert peak < 25 * matrix.nbytes


def test_memory_does_not_grow_with_the_iterations():
    matrix = np.random.default_rng(0).normal(size=(20_000, 10))
    used = []
    constraint = NonlinearConstraint(lambda x: matrix @ x, -np.inf, 300, jac=lambda x: matrix)
    arguments = {
        "callback": lambda x: used.append(tracemalloc.get_traced_memory()[0]),
        "options": {"maxiter": 45},
    }
    peak_memory(lambda: solve(rosen, np.full(10, -1.2), jac=rosen_der, constraints=constraint, **arguments))
    assert len(used) == 45 and used[-1] - used[19] < 25 * len(matrix)
