"""Faults that can arise where one model or option takes over from another, through `minimize`."""

import numpy as np
import pytest
from problems import inequality, solve
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rsqp_scipy._solver import give_up


@pytest.mark.parametrize("options", [{"confidence": 0.99}, {"refine": 100}], ids=str)
def test_confidence_and_refine_keep_a_solution_at_a_vertex(options):
    """The minimum is at 0, where a bound and an exact constraint meet."""
    unit = np.array([0.028, 1180.0])

    def excess(x):
        u, v = x / unit
        return 1.2 * u + 0.65 * v + u * u + 0.64 * v * v - 0.33 * u * v + 0.3 * (u**4 + v**4)

    def gradient(x):
        u, v = x / unit
        return np.array([1.2 + 2 * u - 0.33 * v + 1.2 * u**3, 0.65 + 1.28 * v - 0.33 * u + 1.2 * v**3]) / unit

    def result_for(rng):
        return solve(
            lambda x: 1 + excess(x) + 1e-4 * rng.normal(),
            [0.04, 320.0],
            jac=gradient,
            bounds=[(0, 0.06), (None, None)],
            constraints=inequality(lambda x: (x / unit) @ ([0.37, 0.43] - 0.055 * x / unit)),
            options=options,
        )

    results = [result_for(np.random.default_rng(seed)) for seed in range(10)]
    assert all(excess(result.x) < 0.01 for result in results)
    assert sum(result.success for result in results) >= 9


def test_a_margin_is_found_beside_an_active_bound():
    def result_for(rng):
        constraint = inequality(lambda x: x[0] + 1e-3 * rng.normal())
        options = {"confidence": 0.9}
        return solve(
            lambda x: x[0] + x[0] ** 2, [1.0], bounds=[(0, 3)], constraints=constraint, options=options
        )

    assert sum(result_for(np.random.default_rng(seed)).success for seed in range(20)) >= 19


def test_noise_that_only_the_second_order_check_sees_gives_no_success_at_the_start():
    def result_for(rng):
        return solve(
            lambda x: 100 + (x[0] - 41) ** 2 + (x[1] - 39) ** 2 + 2e-4 * rng.normal(),
            [40.0, 40.0],
            bounds=[(38, 42)] * 2,
            constraints=LinearConstraint([1, 1], 80, 80),
            options={"diff_scheme": "3-point"},
        )

    results = [result_for(np.random.default_rng(seed)) for seed in range(25, 80)]
    assert not any(result.success and abs(result.x[0] - 41) > 0.3 for result in results)


@pytest.mark.parametrize("seed", range(5))
def test_rounded_output_with_a_kink_gives_no_success_far_from_the_minimum(seed):
    def exact(x):
        return abs(x[0] - 2 * x[1]) + (x[0] - 2) ** 2 + (x[1] - 1) ** 2

    result = solve(lambda x: round(100 + exact(x), 4) / 3, [-1.4, -1.2], options={"rng": seed})
    assert not result.success or exact(result.x) < 5e-3, result.message


@pytest.mark.parametrize("seed", range(5))
def test_the_classifier_keeps_to_a_linear_constraint_that_an_iterate_has_satisfied(seed):
    is_satisfied = []
    violations = [0.0]

    def fun(x):
        if any(is_satisfied):
            violations.append(x.sum() - 1)
        return round((x[0] - 1) ** 2 + (x[1] - 2) ** 2, 4) / 3

    solve(
        fun,
        [3.8, 3.9],
        constraints=LinearConstraint([1, 1], ub=1),
        callback=lambda x: is_satisfied.append(x.sum() <= 1 + 1e-12),
        options={"rng": seed},
    )
    assert len(violations) > 1 and max(violations) < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_the_repeated_values_of_a_rounded_equality_are_not_failed_evaluations(seed):
    equality = NonlinearConstraint(lambda x: round(x.sum(), 4) / 3, 1 / 3 + 1e-5, 1 / 3 + 1e-5)
    result = solve(
        lambda x: round(((x - [1, 2, 3]) ** 2).sum(), 4),
        [0.8, 2.4, -3.2],
        constraints=equality,
        options={"rng": seed},
    )
    assert result.x == pytest.approx([-2 / 3, 1 / 3, 4 / 3], abs=0.05) and "failed" not in result.message


def test_a_callback_that_stops_the_solve_gets_a_feasible_point():
    centre = np.array([300.0, 400.0])

    def stop(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    seen = []
    result = solve(
        lambda x: (x[0] - 302) ** 2 + 3 * (x[1] - 401) ** 2,
        centre + [0.4, -0.2],
        constraints=inequality(lambda x: 1 - (x - centre) @ (x - centre)),
        callback=stop,
    )
    assert not result.success and result.maxcv < 1e-4


@pytest.mark.parametrize("n", [20, 80])
def test_no_step_is_accepted_far_outside_an_inactive_constraint(n):
    """The heights of a stepped cantilever. Its deflection, at most 1, is above 50 at the lower bounds."""
    arm = np.linspace(1, 0.2, n) ** 2 / n
    deflections = []
    result = solve(
        np.mean,
        np.full(n, 1.5),
        bounds=[(0.2, 3)] * n,
        constraints=inequality(lambda h: 1 - arm @ h**-3.0),
        callback=lambda h: deflections.append(arm @ h**-3.0),
    )
    assert result.success and max(deflections) < 10


@pytest.mark.filterwarnings("ignore:The derivative looks wrong")  # its rounding is not that of the values
@pytest.mark.parametrize("seed", range(5))
def test_a_constraint_that_is_zero_but_for_rounding_gets_no_multiplier(seed):
    """The second equality is (A·B)·x for A·B = 0, and its Jacobian is the rounding error of that product."""
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    A = Q[:, 0]
    B = Q[:, 1:]
    jacobian = np.array([np.ones(5), A @ B])
    equalities = NonlinearConstraint(lambda x: [x.sum(), A @ (B @ x)], 0, 0, jac=lambda x: jacobian)
    target = rng.normal(size=5)
    result = solve(
        lambda x: (x - target) @ (x - target),
        np.ones(5),
        jac=lambda x: 2 * (x - target),
        constraints=equalities,
    )
    assert not result.success or result.x == pytest.approx(target - target.mean(), abs=1e-3), result.message


@pytest.mark.parametrize("max_calls_per_dimension", range(2, 30))
def test_no_success_survives_the_move_off_a_plateau(max_calls_per_dimension, monkeypatch):
    """With some of these limits, the calls run out before a new model can start."""
    monkeypatch.setattr(give_up, "MAX_CALLS_PER_DIMENSION", max_calls_per_dimension)
    result = solve(lambda x: min(1, np.sum((x - 3) ** 2) / 4), [0.0, 0.0])
    assert not result.success or result.fun < 1e-6, result.message
