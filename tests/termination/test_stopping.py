"""Each way of stopping, what its message names, and that the termination status is the true one."""

import re

import numpy as np
import pytest
from problems import DISC, HS71, ROSENBROCK, Problem, derivative, equality, inequality, noisy, solve
from scipy.optimize import LinearConstraint

from rsqp_scipy import Termination

NUMBER = r"(?<![\w\[.])\d+\.?\d*(?:e[-+]?\d+)?"
both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])


def assert_termination(result, termination, status, *named):
    assert (result.termination, result.status) == (Termination(termination), status), result.message
    assert result.success is (status == 0)
    assert np.isfinite(result.x).all()
    for words in named:
        assert words in result.message


def test_termination_is_a_string_enum():
    assert {str(member) for member in Termination} == {
        *("converged", "noise_floor", "infeasible", "stalled", "unbounded", "not_finite", "callback"),
        *("iteration_limit", "evaluation_limit", "time_limit", "target"),
    }
    assert all(member == member.name.lower() for member in Termination)


def test_converged():
    result = DISC.solve()
    assert_termination(result, "converged", 0, "successfully")
    assert len(re.findall(NUMBER, result.message)) >= 2  # what was measured, and the threshold


def test_noise_floor():
    result = DISC.solve(noise=1e-3, options={"noise_f": 1.1e-3, "noise_c": 1.2e-3})
    assert_termination(result, "noise_floor", 0, "noise_f = 0.0011", "noise_c = 0.0012")


def test_infeasible():
    constraints = [inequality(lambda x: 50 - x[0]), inequality(lambda x: [x[1] + 9, x[0] + 9, -3 - x @ x])]
    result = DISC.solve(constraints=constraints)
    assert_termination(result, "infeasible", 4, "row 2 of constraints[1]", "3")
    assert result.maxcv == pytest.approx(3, rel=1e-2)


def test_stalled_by_a_trusted_gradient():
    result = DISC.solve(jac=lambda x: -derivative(DISC.fun)(x), constraints=(), options={"trust_jac": True})
    assert_termination(result, "stalled", 8, "jac", "disagrees")


def test_stalled_at_a_jump():
    result = solve(lambda x: x[0] ** 2 + 50.0 * (x[0] < 1), [3.0], jac=lambda x: 2 * x)
    assert_termination(result, "stalled", 8, "kink")
    assert result.fun == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("limit", [0, 1, 5])
def test_iteration_limit(limit):
    result = ROSENBROCK.solve(options={"maxiter": limit})
    assert_termination(result, "iteration_limit", 9, f"maxiter = {limit}")
    assert result.nit == limit
    assert result.fun <= ROSENBROCK.fun(np.array(ROSENBROCK.x0))


def test_evaluation_limit():
    assert_termination(ROSENBROCK.solve(options={"maxfev": 17}), "evaluation_limit", 10, "maxfev = 17")


def test_time_limit():
    assert_termination(ROSENBROCK.solve(options={"maxtime": 0}), "time_limit", 11, "maxtime = 0")


def test_callback():
    def stop(x):
        raise StopIteration

    assert_termination(ROSENBROCK.solve(callback=stop), "callback", 99, "`callback` raised `StopIteration`.")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("culprit", ["fun", "jac", "constraints[1]", "jac of constraints[1]"])
def test_not_finite_at_the_start(culprit, value):
    changes = {
        "fun": {"fun": lambda x: value},
        "jac": {"jac": lambda x: [value, 1.0], "options": {"trust_jac": True}},
        "constraints[1]": {"constraints": [inequality(DISC.ineq), equality(lambda x: [0.0, value])]},
        "jac of constraints[1]": {
            "constraints": [inequality(DISC.ineq), equality(np.sum, jac=lambda x: [1.0, value])],
            "options": {"trust_jac": True},
        },
    }
    result = DISC.solve(**changes[culprit])
    assert_termination(result, "not_finite", 13, culprit)
    assert result.x.tolist() == DISC.x0


def test_not_finite_on_every_side():
    constraints = inequality(lambda x: 1.0 if x.tolist() == DISC.x0 else np.nan)
    assert_termination(DISC.solve(constraints=constraints), "not_finite", 13, "constraints[0]")


INFEASIBLE = {
    "two half-planes": Problem(DISC.fun, [0.0, 0.0], np.nan, ineq=lambda x: [x[0] - 1, -x[0]]),
    "two discs": Problem(DISC.fun, [1.0, 2.0], np.nan, ineq=lambda x: [1 - x @ x, 1 - (x - 3) @ (x - 3)]),
    "no real root": Problem(DISC.fun, [1.0, 2.0], np.nan, eq=lambda x: x @ x + 1),
    "three lines": Problem(DISC.fun, [1.0, 2.0], np.nan, eq=lambda x: [x[0], x[1], x.sum() - 1]),
    "beyond the bounds": Problem(DISC.fun, [0.5, 0.5], np.nan, eq=lambda x: x.sum() - 3, bounds=[(0, 1)] * 2),
    "a constant constraint": Problem(DISC.fun, [0.5, 0.5], np.nan, ineq=lambda x: -1.0),
    "and unbounded": Problem(lambda x: -x[1], [0.5, 0.5], np.nan, ineq=lambda x: [x[0] - 1, -x[0]]),
}


@pytest.mark.parametrize(
    ("derivatives", "noise", "unit"), [(True, 0, 1), (False, 0, 1), (False, 1e-3, 1), (False, 0, 1e-9)]
)
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_problems(name, derivatives, noise, unit):
    result = INFEASIBLE[name].in_units(constraints=unit).solve(derivatives, noise)
    assert_termination(result, "infeasible", 4, "constraints[0]")
    assert result.nfev < 1000


@pytest.mark.parametrize("gap", [1e-3, 1e-5])
def test_narrow_infeasibility(gap):
    result = DISC.solve(constraints=[LinearConstraint([1, 1], 1 + gap), LinearConstraint([1, 1], ub=1)])
    assert_termination(result, "infeasible", 4)


def test_fixed_variables_that_break_a_constraint():
    assert_termination(DISC.solve(bounds=[(1, 1), (2, 2)]), "infeasible", 4, "row 0 of constraints[0]")


UNBOUNDED = {
    "a linear function": Problem(lambda x: x[0] + 2 * x[1], [1.0, 1.0], np.nan),
    "a concave quadratic": Problem(lambda x: -x @ x, [0.3, -0.2], np.nan),
    "a descending valley": Problem(lambda x: (x[0] - 1) ** 2 - x[1], [0.0, 0.0], np.nan),
    "a line": Problem(lambda x: -x[0], [0.0, 1.0], np.nan, eq=lambda x: x[0] - 2 * x[1]),
    "a cone": Problem(lambda x: -x.sum(), [1.0, 1.0], np.nan, ineq=lambda x: [2 * x[0] - x[1], x[1]]),
}


@pytest.mark.parametrize(("derivatives", "noise"), [(True, 0), (False, 0), (False, 1e-3)])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_problems(name, derivatives, noise):
    assert_termination(UNBOUNDED[name].solve(derivatives, noise), "unbounded", 12, "unbounded", "bounds")


@both_ways
def test_a_slow_unbounded_decrease_is_no_success(derivatives):
    result = Problem(lambda x: -np.log(x[0]), [2.0], np.nan, bounds=[(1, None)]).solve(derivatives)
    assert not result.success, result.message


@both_ways
def test_a_far_solution_is_not_called_unbounded(derivatives):
    problem = Problem(lambda x: -x.sum(), [1.0, 1.0], -3e12, bounds=[(0, 1e12), (0, 2e12)])
    problem.check(problem.solve(derivatives))


@pytest.mark.parametrize("limit", range(1, 5))
def test_a_solve_cut_short_reports_the_values_at_its_own_point(limit):
    result = HS71.solve(options={"maxiter": limit})
    assert result.fun == pytest.approx(HS71.fun(result.x))
    assert result.maxcv == pytest.approx(HS71.violation(result.x), abs=1e-12)


def test_no_success_when_noise_dominates_only_near_the_start():
    """The change of f is far below the noise over short steps, and clear at the scale of the bounds."""
    result = solve(noisy(lambda x: (x[0] - 70) ** 2 / 4900, 1e-2), [1.0], bounds=[(0, 100)])
    assert not result.success or abs(result.x[0] - 70) < 25


@both_ways
@pytest.mark.parametrize("seed", range(10))
def test_slow_progress_at_the_minimum_violation_ends_as_infeasible(seed, derivatives):
    result = INFEASIBLE["two discs"].solve(derivatives, options={"rng": seed})
    assert_termination(result, "infeasible", 4)
    assert result.nfev < 1000


def test_a_slow_solve_with_noisy_differences_stalls_at_the_call_limit(monkeypatch):
    arguments = ROSENBROCK.arguments(noise=1e-6)
    options = {"diff_scheme": "3-point"}
    unlimited = solve(**arguments, options=options)
    monkeypatch.setattr("rsqp_scipy._solver.give_up.MAX_CALLS_PER_DIMENSION", 15)
    result = solve(**arguments, options=options)
    assert_termination(result, "stalled", 8)
    assert unlimited.success and 45 < result.nfev < 0.7 * unlimited.nfev
