"""Each condition of the termination test, alone against its mathematics."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsqp_scipy import Termination
from rsqp_scipy._problem.points import NoiseBounds, Point
from rsqp_scipy._sqp.feasibility import VIOLATION_NOISE_FACTOR
from rsqp_scipy._sqp.restoration import least_norm_step
from rsqp_scipy._sqp.status import Criterion
from rsqp_scipy._termination.criteria import (
    DECREASE_NOISE_FACTOR,
    DEFAULT_FTOL,
    MAX_RELATIVE_RESOLUTION,
    OBJECTIVE_FTOL_FRACTION,
    PAPER_STEP_TOLERANCE,
    PAPER_VIOLATION_TOLERANCE,
    Basis,
    Certificate,
    TerminationTest,
    no_certificate,
)

powers = st.floats(-30, 30).map(lambda power: 10**power)
SOLVED = Certificate(
    point=None,  # the test reads only the certificate's own estimates
    f=1.0,
    c=np.array([0.0, -1.0]),
    constraint_weights=np.zeros(2),
    remaining_decrease=0.0,
    radius=1.0,
    basis=Basis.SAMPLED,
    objective_scale=1.0,
    constraint_scale=np.ones(2),
)


def termination_test(ftol=None, start_f=2.0):
    start = Point(x=np.ones(1), f=start_f, c=np.zeros(2), outputs=None)
    return TerminationTest(ftol, start, np.zeros(2))


def decide(ftol=None, noise_f=0.0, noise_c=(0.0, 0.0), **changes):
    """The termination test on SOLVED with these changes."""
    noise = NoiseBounds(f=noise_f, c=np.array(noise_c))
    return termination_test(ftol).decide(SOLVED._replace(**changes), noise, bool(noise_f or any(noise_c)))


def test_a_feasible_point_without_remaining_decrease_has_converged():
    assert decide().termination is Termination.CONVERGED


@pytest.mark.parametrize(
    "field",
    [
        "f",
        "c",
        "constraint_weights",
        "remaining_decrease",
        "objective_scale",
        "resolution",
        "constraint_noise_fraction",
    ],
)
def test_nan_in_the_certificate_is_never_a_success(field):
    assert not decide(**{field: np.nan * getattr(SOLVED, field)}).success


def test_nan_in_a_constraint_scale_does_not_excuse_a_violation():
    assert not decide(c=np.array([1e-12, -1.0]), constraint_scale=np.full(2, np.nan)).success


def test_nan_in_a_noise_level_is_never_a_success():
    assert not decide(noise_f=np.nan).success
    assert not decide(noise_c=(np.nan, np.nan)).success


@pytest.mark.parametrize("noise", [0.0, np.inf])
def test_an_infinite_remaining_decrease_is_never_a_success(noise):
    assert not decide(remaining_decrease=np.inf, noise_f=noise).success


@pytest.mark.parametrize(("decrease", "success"), [(0.019, True), (0.021, False)])
def test_the_remaining_decrease_may_be_twice_the_noise(decrease, success):
    stop = decide(remaining_decrease=decrease, noise_f=0.01)
    assert stop.termination is (Termination.NOISE_FLOOR if success else Termination.STALLED)
    assert (stop.measured, stop.threshold) == pytest.approx((decrease, 0.02))


def test_a_coarse_ftol_is_met_before_the_noise_matters():
    assert decide(ftol=0.1, remaining_decrease=5e-3, noise_f=1e-6).termination is Termination.CONVERGED


@pytest.mark.parametrize(("violation", "success"), [(0.029, True), (0.031, False)])
def test_a_constraint_may_be_violated_by_three_times_its_noise(violation, success):
    assert decide(c=np.array([violation, -1]), noise_c=(0.01, 1)).success == success


def test_the_constraint_that_is_named_is_violated_beyond_its_noise():
    stop = decide(c=np.array([5.0, 0.2]), noise_c=(10.0, 0))
    assert (stop.constraint, stop.measured) == (1, 0.2)


def test_the_noise_of_the_lagrangian_is_the_norm_of_its_weighted_terms():
    stop = decide(noise_f=3.0, noise_c=(2.0, 7.0), constraint_weights=np.array([2.0, 0.0]))
    assert stop.threshold == pytest.approx(DECREASE_NOISE_FACTOR * 5.0)


@pytest.mark.parametrize(("fraction", "counted"), [(0.5, 0.5), (1.0, 1.0), (100.0, 1.0)])
def test_a_certificate_can_lower_the_noise_of_its_constraints_but_not_raise_it(fraction, counted):
    stop = decide(c=np.array([1e3, -1.0]), noise_c=(1.0, 1.0), constraint_noise_fraction=fraction)
    assert not stop.success and stop.threshold == pytest.approx(VIOLATION_NOISE_FACTOR * counted)


@pytest.mark.parametrize(("f", "scale"), [(0.0, 1.0), (-1e3, 1.0), (1.0, 1e9)])
@pytest.mark.parametrize("multiple", [0.5, 2.0, np.inf])
def test_the_resolution_counts_only_up_to_its_limit(multiple, f, scale):
    limit = OBJECTIVE_FTOL_FRACTION * DEFAULT_FTOL * max(abs(f), 1) + MAX_RELATIVE_RESOLUTION * scale
    without = decide(f=f, objective_scale=scale)
    stop = decide(f=f, objective_scale=scale, resolution=multiple * limit)
    assert stop.threshold - without.threshold == pytest.approx(min(multiple, 1) * limit)


@pytest.mark.parametrize("noise", [0.0, 1e-3])
@pytest.mark.parametrize("ftol", [None, 1e-2])
def test_success_is_monotone_in_the_remaining_decrease_and_the_violation(ftol, noise):
    grid = np.append(0.0, np.logspace(-14, 1, 16))
    success = np.array(
        [
            [
                decide(
                    ftol, noise, (noise, noise), remaining_decrease=decrease, c=np.array([c, -1.0])
                ).success
                for c in grid
            ]
            for decrease in grid
        ]
    )
    assert success[0, 0] and not success[-1].any() and not success[:, -1].any()
    assert (success[1:] <= success[:-1]).all() and (success[:, 1:] <= success[:, :-1]).all()


def test_a_decision_changes_nothing_and_does_not_depend_on_earlier_ones():
    test = termination_test()
    noise = NoiseBounds(f=1e-3, c=np.full(2, 1e-3))
    certificates = [
        SOLVED._replace(constraint_noise_fraction=0.5),
        SOLVED._replace(f=-5.0, remaining_decrease=1.0),
        SOLVED._replace(c=np.ones(2)),
    ]
    before = pickle.dumps((test, noise, certificates))
    stops = [test.decide(certificate, noise, True) for certificate in certificates]
    assert [stop.success for stop in stops] == [True, False, False]
    assert [test.decide(certificate, noise, True) for certificate in certificates[::-1]] == stops[::-1]
    assert pickle.dumps((test, noise, certificates)) == before


def test_a_point_without_a_certificate_never_passes():
    point = Point(x=np.ones(1), f=1.0, c=SOLVED.c, outputs=None)
    noise = NoiseBounds(f=1e30, c=np.ones(2))
    assert not termination_test().decide(no_certificate(point, 1.0, np.ones(2)), noise, True).success


def test_a_refusal_names_a_kink_only_if_the_certificate_suspects_one():
    assert decide(remaining_decrease=1.0).criterion is Criterion.REMAINING_DECREASE
    assert decide(remaining_decrease=1.0, suspects_kink=True).criterion is Criterion.KINK


@pytest.mark.parametrize(
    ("step", "violation", "success"), [(0.9, 0.9, True), (1.1, 0, False), (0, 1.1, False), (np.nan, 0, False)]
)
def test_the_papers_test_needs_a_short_step_at_a_feasible_point(step, violation, success):
    c = np.array([violation * PAPER_VIOLATION_TOLERANCE, -1.0])
    assert decide(basis=Basis.STEP_LENGTH, radius=step * PAPER_STEP_TOLERANCE, c=c).success == success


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
