"""The worked example of Oztoprak and Byrd, and preset="paper"."""

import numpy as np
import pytest
from problems import DISC, HOCK_SCHITTKOWSKI, Problem, Spy, derivative, inequality, noisy, within

from rsqp_scipy import Termination

EXAMPLE = Problem(
    lambda x: x[0] + x[1],
    [1.0, 1.0],
    0.01,
    ineq=lambda x: [x[1] ** 2 - 1e-4, 0.5 * x[1] ** 2 + x[0] * x[1]],
    bounds=[(0, None)] * 2,
    x=[0.0, 0.01],
)


def solve_as_in_section_4(problem, level, **changes):
    """Solve with uniform noise: `level` in the values and its square root in the derivatives, both stated."""
    derivative_level = level**0.5
    constraints = inequality(
        noisy(problem.ineq, level, 1), jac=noisy(derivative(problem.ineq), derivative_level, 2)
    )
    levels = {"noise_f": level, "noise_c": level, "noise_g": derivative_level, "noise_jac": derivative_level}
    return problem.solve(
        fun=noisy(problem.fun, level, 3),
        jac=noisy(derivative(problem.fun), derivative_level, 4),
        constraints=constraints,
        options={**levels, **changes.pop("options", {})},
        **changes,
    )


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("derivatives", [True, False])
def test_example_without_noise(preset, derivatives):
    result = EXAMPLE.solve(derivatives, options={"preset": preset})
    assert result.termination == Termination.CONVERGED
    assert result.x == pytest.approx(EXAMPLE.x, abs=1e-6)
    assert result.multipliers == pytest.approx([50, 0], abs=0.05)  # 1 = λ·2·x₂


def test_example_never_raises_a_penalty_above_its_multiplier():
    assert EXAMPLE.solve(True, options={"preset": "paper", "penalty0": 100.0}).penalty == pytest.approx(100)


@pytest.mark.parametrize("preset", [None, "paper"])
def test_example_stays_near_its_solution_when_noise_dominates_the_jacobian(preset):
    result = solve_as_in_section_4(EXAMPLE, 1e-4, options={"preset": preset, "maxiter": 150})
    assert within(result.x, EXAMPLE.bounds)
    assert EXAMPLE.is_solved(result.x, ftol=0.05, ctol=5e-4)


@pytest.mark.parametrize("number", [10, 11, 12, 21, 29, 35, 43, 65, 100])
def test_preset_solves_inequality_problems(number):
    problem = HOCK_SCHITTKOWSKI[number]
    problem.check(problem.solve(True, options={"preset": "paper"}))


@pytest.mark.parametrize("level", [1e-6, 1e-2])
def test_preset_stops_at_the_iteration_limit_with_an_error_proportional_to_the_noise(level):
    result = solve_as_in_section_4(DISC, level, options={"preset": "paper", "maxiter": 120})
    assert (result.termination, result.nit) == (Termination.ITERATION_LIMIT, 120)
    assert DISC.is_solved(result.x, ftol=30 * level, ctol=5 * level)


def test_preset_returns_one_of_its_last_hundred_iterates():
    callback_spy = Spy(lambda x: None)
    result = solve_as_in_section_4(
        DISC, 1e-3, options={"preset": "paper", "maxiter": 130}, callback=callback_spy
    )
    assert any(np.array_equal(result.x, x) for x in callback_spy.points[-100:])


def test_preset_skips_updates_whose_curvature_is_below_the_noise():
    result = solve_as_in_section_4(DISC, 1e-2, options={"preset": "paper", "maxiter": 100})
    assert 50 < result.hessian_skips <= result.nit


def test_preset_starts_along_the_unscaled_negative_gradient():
    callback_spy = Spy(lambda x: None)
    quadratic = Problem(lambda x: 0.25 * x[0] ** 2 + 0.1 * x[1] ** 2, [2.0, 50.0], 0.0)
    quadratic.solve(True, callback=callback_spy, options={"preset": "paper", "maxiter": 1})
    assert callback_spy.points[0] == pytest.approx([1.0, 40.0])  # H₀ = I, and the full step is accepted


@pytest.mark.parametrize("level", [1e-6, 1e-4, 1e-2])
def test_default_stops_at_the_noise_floor_long_before_the_preset(level):
    result = solve_as_in_section_4(DISC, level)
    DISC.check(result, ftol=10 * level, ctol=5 * level)
    assert result.termination == Termination.NOISE_FLOOR
    assert result.nit < 100
