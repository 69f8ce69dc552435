"""The survey alone: the gain that it reports, against the gain that is really there."""

import numpy as np
import pytest
from parts import make_samples
from problems import derivative

from rsqp_scipy._termination.active_set import Candidate
from rsqp_scipy._termination.criteria import TerminationTest
from rsqp_scipy._termination.second_order_check import SecondOrderCheck

both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])


def survey(fun, x, derivatives, **problem):
    """At x, where the run believes in a curvature of 1 and a slope of 1."""
    samples, oracle = make_samples(fun, x, derivative(fun) if derivatives else None, **problem)
    iterate = oracle.linearize(oracle.with_supplied_derivatives(samples.start), None)
    judge = TerminationTest(None, samples.start, samples.constraint_map.limit[1:], 1000)
    candidate = Candidate(iterate, np.zeros(0), np.zeros(0, dtype=int), np.eye(len(x)), np.ones(1))
    return SecondOrderCheck(judge, samples, oracle, candidate).run()


def valley(n, least_curvature, distance):
    """A quadratic whose flattest axis is oblique. Its least value is 1, this far along it from ones."""
    axes = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    curvature, centre = np.append(least_curvature, np.ones(n - 1)), 1 + distance * axes[:, 0]
    return lambda x: 1 + curvature @ ((x - centre) @ axes) ** 2 / 2


@both_ways
@pytest.mark.parametrize("n", [1, 4, 30])
def test_nothing_is_left_at_a_minimum(n, derivatives):
    report = survey(valley(n, 1e-3, 0), np.ones(n), derivatives)
    assert not report.found_lower_point and report.remaining_decrease < 1e-8


@both_ways
@pytest.mark.parametrize("n", [2, 6, 30])
def test_the_gain_down_a_narrow_valley_is_found(n, derivatives):
    fun = valley(n, 1e-5, 3.0)  # the slope of 3e-5 promises 5e-10 by the believed curvature, and hides 4.5e-5
    report = survey(fun, np.ones(n), derivatives)
    assert report.found_lower_point and report.point.f < fun(np.ones(n)) - 1e-6


@both_ways
def test_a_level_valley_is_a_minimum(derivatives):
    report = survey(valley(3, 0.0, 3.0), np.ones(3), derivatives)
    assert not report.found_lower_point and report.remaining_decrease < 1e-8


@both_ways
def test_a_saddle_gives_a_lower_point(derivatives):
    report = survey(valley(3, -0.1, 0), np.ones(3), derivatives)
    assert report.found_lower_point and report.point.f < 1


def test_a_kink_gives_no_estimate():
    report = survey(lambda x: 1 + abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2, np.ones(2), False)
    assert report.found_kink and report.remaining_decrease == np.inf


def test_a_bound_closes_the_way_down():
    report = survey(lambda x: 1 - (x[0] - 1) ** 3, np.ones(1), False, bounds=[(0, 1)])
    assert not report.found_lower_point and report.remaining_decrease < 1e-8
