"""The answer does not depend on the units or the origin, and is returned in the user's units."""

from dataclasses import replace

import numpy as np
import pytest
from problems import BOWL, CAN, DISC, HS43, HS71, ROSENBROCK, SAMPLE, Problem, derivative, inequality, noisy

both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])
extremes = pytest.mark.parametrize("unit", [1e-8, 1e8])


@both_ways
@extremes
@pytest.mark.parametrize("part", ["objective", "constraints", "variables"])
@pytest.mark.parametrize("name", SAMPLE)
def test_one_part_in_other_units(name, part, unit, derivatives):
    result = SAMPLE[name].in_units(**{part: unit}).solve(derivatives)
    SAMPLE[name].check(result, units=unit if part == "variables" else 1)


@both_ways
@pytest.mark.parametrize("order", [1, -1])
def test_each_constraint_and_variable_in_its_own_unit(order, derivatives):
    constraints = np.array([1e-8, 1, 1e8])[::order]
    variables = np.array([1e8, 1e-8, 1e3, 1e-3])[::order]
    result = replace(HS43, x0=[1, -1, 1, 1]).in_units(1e5, constraints, variables).solve(derivatives)
    HS43.check(result, units=variables)


@both_ways
@pytest.mark.parametrize("units", [[1e-6, 1], [1e6, 1], [1e-6, 1e6], [1e-4, 1e-4], [1e4, 1e4]], ids=repr)
def test_start_at_zero_gives_no_hint_of_the_units(units, derivatives):
    result = replace(DISC, x0=[0, 0]).in_units(variables=np.array(units)).solve(derivatives)
    DISC.check(result, units=np.array(units))


@extremes
@pytest.mark.parametrize("name", ["bowl", "disc", "can", "hs71"])
def test_noise_in_other_units(name, unit):
    problem = SAMPLE[name]
    result = problem.in_units(unit, unit, 1 / unit).solve(noise=1e-5 * unit)
    problem.check(result, ftol=1e-4, ctol=5e-5, units=1 / unit)
    assert 2e-6 < result.noise["noise_f"] / unit < 5e-5


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_noise_and_a_start_at_zero_in_other_units(unit):
    result = replace(DISC, x0=[0, 0]).in_units(variables=unit).solve(noise=1e-4)
    DISC.check(result, ftol=2e-3, ctol=5e-4, units=unit)


def test_results_are_in_the_users_units():
    variables = np.array([1e-5, 1e3])
    problem = CAN.in_units(1e7, 1e-4, variables)
    result = problem.solve()
    assert result.x == pytest.approx(variables * CAN.x, rel=1e-3)
    assert result.fun == pytest.approx(3e7)
    assert result.jac == pytest.approx(derivative(problem.fun)(result.x), rel=1e-4)
    assert result.multipliers == pytest.approx([1e11], rel=1e-2)


def test_the_noise_level_of_each_component_is_in_its_own_unit():
    units = np.array([1e-7, 1, 1e7])
    result = HS43.solve(constraints=inequality(noisy(HS43.in_units(constraints=units).ineq, 1e-5 * units)))
    HS43.check(result, ctol=5e-5)
    assert np.log10(result.noise["noise_c"][0] / units) == pytest.approx([-5] * 3, abs=0.8)


@both_ways
@pytest.mark.parametrize("offset", [1e4, -1e7, 1e10])
@pytest.mark.parametrize("name", ["bowl", "disc", "hs71"])
def test_a_constant_in_the_objective_does_not_loosen_the_tolerance(name, offset, derivatives):
    problem = SAMPLE[name]
    result = problem.solve(derivatives, fun=lambda x: problem.fun(x) + offset)
    problem.check(result, ftol=1e-4)


@both_ways
@pytest.mark.parametrize("origin", [1e3, 1e6])
@pytest.mark.parametrize("problem", [BOWL, DISC], ids=["bowl", "disc"])
def test_variables_far_from_their_origin(problem, origin, derivatives):
    """As with map coordinates or time stamps: x is large, and all that matters happens within 1 of it."""
    moved = Problem(
        lambda x: problem.fun(x - origin) if np.abs(x - origin).max() < 500 else np.inf,
        np.add(problem.x0, origin),
        problem.best,
        ineq=problem.ineq and (lambda x: problem.ineq(x - origin)),
    )
    moved.check(moved.solve(derivatives), ftol=1e-4, ctol=1e-5)


@both_ways
@pytest.mark.parametrize(
    "x0", [[1e-300, 1e-300], [1e-12, 1e-12], [1e-9, 0.5], [1e6, -1e6], [1e12, 1]], ids=repr
)
def test_start_of_another_magnitude_than_the_solution(x0, derivatives):
    DISC.check(DISC.solve(derivatives, x0=x0))


@pytest.mark.parametrize("x0", [[1e-12, 1e-12], [1e-6, 0.5], [1e4, -1e4]], ids=repr)
def test_noise_and_a_start_of_another_magnitude(x0):
    DISC.check(DISC.solve(noise=1e-5, x0=x0), ftol=2e-4, ctol=5e-5)


@both_ways
@pytest.mark.parametrize(
    ("problem", "x0"), [(BOWL, [40, 1, 1]), (ROSENBROCK, [1000, 1000])], ids=["exp", "quartic"]
)
def test_start_where_the_objective_is_huge(problem, x0, derivatives):
    problem.check(problem.solve(derivatives, x0=x0))


@both_ways
def test_wide_bounds_are_no_hint_of_the_units(derivatives):
    HS43.check(HS43.solve(derivatives, bounds=[(-1e10, 1e10)] * 4))


@extremes
def test_feasibility_is_tested_in_the_scale_of_each_constraint(unit):
    constraints = (
        HS71.arguments()["constraints"][:1] + HS71.in_units(constraints=unit).arguments()["constraints"][1:]
    )
    HS71.check(HS71.solve(constraints=constraints))


@pytest.mark.parametrize("start", [1e2, 1e6])
@pytest.mark.parametrize("output", [np.float32, lambda value: round(value, 4)], ids=["float32", "rounded"])
def test_after_a_distant_start_noise_is_not_mistaken_for_rounding_error(output, start):
    problem = Problem(lambda x: 1 + DISC.fun(x) + DISC.fun(x) ** 2, [start, -2 * start], 1.0)
    problem.check(problem.solve(fun=lambda x: output(problem.fun(x))), ftol=1e-3)


@both_ways
@pytest.mark.parametrize("large", [5e5, 1e8])
def test_a_large_and_a_small_variable_from_zero_with_a_constant_in_the_objective(large, derivatives):
    problem = Problem(lambda x: 100 + (x[0] / large - 1) ** 2 + (x[1] / 0.03 - 1) ** 2, [0.0, 0.0], 100.0)
    problem.check(problem.solve(derivatives))


def test_rounded_output_that_is_flat_far_around_a_start_at_zero():
    problem = replace(DISC, x0=[0, 0], ineq=None, best=0.0).in_units(variables=3e5)
    problem.check(problem.solve(fun=lambda x: round(problem.fun(x), 2)), ftol=0.05)


def test_forward_differences_that_round_to_zero_do_not_certify_a_minimum():
    problem = Problem(lambda x: 1 + (x[0] / 1e8 + 0.3) ** 2, [1e8], 1.0)
    problem.check(problem.solve(options={"diff_scheme": "2-point"}))
