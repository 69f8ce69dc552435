"""The second-order check alone: the remaining decrease that it reports, against the true one."""

import numpy as np
import pytest
from parts import make_problem
from problems import derivative

from rsqp_scipy._termination.active_set import Candidate
from rsqp_scipy._termination.criteria import TerminationTest
from rsqp_scipy._termination.second_order_check import SecondOrderCheck

both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])


def run_check(fun, x, derivatives, **arguments):
    """Check x, with the identity as the Hessian approximation and an objective scale of 1."""
    problem, oracle = make_problem(fun, x, derivative(fun) if derivatives else None, **arguments)
    iterate = oracle.linearize(oracle.with_supplied_derivatives(problem.start), None)
    termination_test = TerminationTest(None, problem.start, problem.constraint_map.limit[1:])
    candidate = Candidate(
        iterate=iterate,
        multipliers=np.zeros(0),
        bound_multipliers=np.zeros(len(x)),
        inverse_factor=np.eye(len(x)),
        function_scales=np.ones(1),
    )
    return SecondOrderCheck(termination_test, problem, oracle, candidate).perform()


def valley(n, min_curvature, distance):
    """A quadratic whose flattest axis is oblique. Its minimum is 1, this far along it from (1, …, 1)."""
    axes = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    curvature = np.append(min_curvature, np.ones(n - 1))
    centre = 1 + distance * axes[:, 0]
    return lambda x: 1 + curvature @ ((x - centre) @ axes) ** 2 / 2


@both_ways
@pytest.mark.parametrize("n", [1, 4, 30])
def test_no_decrease_remains_at_a_minimum(n, derivatives):
    result = run_check(valley(n, 1e-3, 0), np.ones(n), derivatives)
    assert not result.has_restart_point and result.remaining_decrease < 1e-8


@both_ways
@pytest.mark.parametrize("n", [2, 6, 30])
def test_the_decrease_along_a_narrow_valley_is_found(n, derivatives):
    # The gradient is 3e-5. A curvature of 1 predicts a reduction of 5e-10, but the true one is 4.5e-5.
    fun = valley(n, 1e-5, 3.0)
    result = run_check(fun, np.ones(n), derivatives)
    assert result.has_restart_point and result.point.f < fun(np.ones(n)) - 1e-6


@both_ways
def test_a_valley_of_constant_value_is_a_minimum(derivatives):
    result = run_check(valley(3, 0.0, 3.0), np.ones(3), derivatives)
    assert not result.has_restart_point and result.remaining_decrease < 1e-8


@both_ways
def test_a_saddle_gives_a_lower_point(derivatives):
    result = run_check(valley(3, -0.1, 0), np.ones(3), derivatives)
    assert result.has_restart_point and result.point.f < 1


def test_a_kink_gives_no_estimate():
    result = run_check(lambda x: 1 + abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2, np.ones(2), False)
    assert result.found_kink and result.remaining_decrease == np.inf


def test_a_bound_blocks_the_only_descent_direction():
    result = run_check(lambda x: 1 - (x[0] - 1) ** 3, np.ones(1), False, bounds=[(0, 1)])
    assert not result.has_restart_point and result.remaining_decrease < 1e-8
