"""Each condition of the termination test, alone against its mathematics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsqp_scipy import Termination
from rsqp_scipy._problem.points import Point
from rsqp_scipy._sqp.restoration import least_norm_step
from rsqp_scipy._termination.criteria import Certificate, TerminationTest

powers = st.floats(-30, 30).map(lambda power: 10**power)
SOLVED = Certificate(
    f=1.0,
    c=np.array([0.0, -1.0]),
    remaining_decrease=0.0,
    lagrangian_noise=0.0,
    constraint_noise=np.zeros(2),
    objective_scale=1.0,
    constraint_scale=np.ones(2),
    noisy=False,
)


def termination_test(ftol=None, start_f=2.0):
    start = Point(x=np.ones(1), f=start_f, c=np.zeros(2), outputs=None)
    return TerminationTest(ftol, start, np.zeros(2), 1000)


def test_a_feasible_point_without_remaining_decrease_has_converged():
    assert termination_test().decide(SOLVED).termination is Termination.CONVERGED


@pytest.mark.parametrize("field", ["c", "remaining_decrease", "lagrangian_noise", "constraint_noise"])
def test_nan_is_never_a_success(field):
    assert not termination_test().decide(SOLVED._replace(**{field: np.nan * getattr(SOLVED, field)})).success


@pytest.mark.parametrize("noise", [0.0, np.inf])
def test_an_infinite_remaining_decrease_is_never_a_success(noise):
    assert (
        not termination_test()
        .decide(SOLVED._replace(remaining_decrease=np.inf, lagrangian_noise=noise))
        .success
    )


@pytest.mark.parametrize(("decrease", "success"), [(0.019, True), (0.021, False)])
def test_the_remaining_decrease_may_be_twice_the_noise(decrease, success):
    stop = termination_test().decide(
        SOLVED._replace(remaining_decrease=decrease, lagrangian_noise=0.01, noisy=True)
    )
    assert stop.termination is (Termination.NOISE_FLOOR if success else Termination.STALLED)
    assert (stop.measured, stop.threshold) == pytest.approx((decrease, 0.02))


def test_a_coarse_ftol_is_met_before_the_noise_matters():
    stop = termination_test(0.1).decide(
        SOLVED._replace(remaining_decrease=5e-3, lagrangian_noise=1e-6, noisy=True)
    )
    assert stop.termination is Termination.CONVERGED


@pytest.mark.parametrize(("violation", "success"), [(0.029, True), (0.031, False)])
def test_a_constraint_may_be_violated_by_three_times_its_noise(violation, success):
    certificate = SOLVED._replace(
        c=np.array([violation, -1]), constraint_noise=np.array([0.01, 1]), noisy=True
    )
    assert termination_test().decide(certificate).success == success


def test_the_constraint_that_is_named_is_violated_beyond_its_noise():
    stop = termination_test().decide(
        SOLVED._replace(c=np.array([5.0, 0.2]), constraint_noise=np.array([10.0, 0]))
    )
    assert (stop.constraint, stop.measured) == (1, 0.2)


@given(powers, powers, powers)
def test_no_scale_loosens_the_tolerance_beyond_that_of_slsqp(f, scale, start_f):
    assert 0 < termination_test(1e-6, start_f).objective_tolerance(f, scale, False) <= 1e-6 * max(f, 1)


@given(powers)
def test_a_constant_in_the_objective_does_not_loosen_the_tolerance(offset):
    assert termination_test(1e-6, offset + 1).objective_tolerance(offset, 1.0, False) <= 1e-6


@given(powers)
def test_the_feasibility_tolerance_is_proportional_to_the_constraint_scale(unit):
    tolerance = termination_test().feasibility_tolerance(np.array([unit, 1.0]), np.zeros(2))
    assert tolerance[0] == pytest.approx(unit * tolerance[1])


def test_a_remote_start_does_not_loosen_the_tolerance():
    remote = termination_test(start_f=1e12)
    near = termination_test(start_f=1e-3)
    for x, f in [(5.0, 1e-3), (9.0, 1e-4)]:
        remote.record_iterate(np.array([x]), f, np.ones(1))
    assert remote.objective_tolerance(0.0, 1e-3, False) == pytest.approx(
        near.objective_tolerance(0.0, 1e-3, False)
    )


@pytest.mark.parametrize(
    ("derivative", "infeasible"), [(0.0, True), (1e-3, True), (0.5, False), (100, False)]
)
def test_infeasible_means_that_the_violation_is_stationary(derivative, infeasible):
    def min_linearized_violation(radius):
        return max(1 - derivative * radius, 0)

    assert TerminationTest.is_locally_infeasible(1.0, min_linearized_violation) == infeasible


def test_a_violation_within_the_noise_is_not_infeasible():
    assert not TerminationTest.is_locally_infeasible(0.0, lambda radius: 0.0)


def test_unbounded_needs_a_decrease_of_the_objective():
    far = np.array([1e20])
    assert termination_test().check_unbounded(-1e20, far, 1.0).termination is Termination.UNBOUNDED
    assert termination_test().check_unbounded(2.0, far, 1.0) is None
    assert termination_test().check_unbounded(-1e9, np.ones(1), 1.0) is None


def test_restoration_takes_the_shortest_step_onto_the_constraints():
    J = np.array([[1.0, 2, 0], [0, 1, -1], [1, 3, -1]])  # the third constraint is the sum of the others
    c = np.array([1.0, 2, 3])
    assert least_norm_step(J, c, np.zeros(3)) == pytest.approx(-np.linalg.pinv(J) @ c)


def test_restoration_ignores_a_difference_between_constraints_that_noise_explains():
    J = np.array([[1.0, 0], [1, 1e-3]])
    c = np.array([1e-4, -1e-4])
    assert np.abs(least_norm_step(J, c, np.full(2, 1e-3))).max() < 1e-6
