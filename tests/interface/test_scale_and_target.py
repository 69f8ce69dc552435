"""The options `x_scale` and `f_target`."""

import numpy as np
import pytest
from problems import DISC, HS71, ROSENBROCK, Spy, inequality, noisy, solve

with_and_without_derivatives = pytest.mark.parametrize("derivatives", [False, True])

UNITS = np.array([1e-6, 1e5, 1.0])


def bowl(x):
    return np.sum((x / UNITS - [1, 2, 3]) ** 2)


@pytest.mark.parametrize("level", [0, 1e-3])
def test_stated_scales_serve_where_the_start_says_nothing(level):
    results = [solve(noisy(bowl, level, seed), np.zeros(3), options={"x_scale": UNITS}) for seed in range(5)]
    assert all(result.success and bowl(result.x) < 1e-6 + 5 * level for result in results)
    assert np.median([result.nfev for result in results]) < 80


def test_the_first_steps_follow_the_stated_scales_and_not_the_start_or_the_bounds():
    fun = Spy(lambda x: np.sum((x - 2001) ** 2))
    options = {"x_scale": [0.5, 2], "diff_scheme": "fit", "noise_f": 1e-6, "maxfev": 3}
    solve(fun, [2000.0, 2000.0], bounds=[(1990, 2010)] * 2, options=options)
    assert np.abs(np.array(fun.points[1:]) - 2000) == pytest.approx(np.diag([0.05, 0.2]))


@with_and_without_derivatives
@pytest.mark.parametrize("x_scale", [1, 0.01, 30, "jac"])
@pytest.mark.parametrize("problem", [ROSENBROCK, HS71])
def test_a_scale_that_is_off_still_leads_to_the_solution(problem, x_scale, derivatives):
    problem.check(problem.solve(derivatives, options={"x_scale": x_scale}), ftol=1e-4)


def test_scales_are_given_for_fixed_variables_too_and_do_not_hide_an_unbounded_problem():
    result = solve(
        bowl, [0, 2e5, 0], bounds=[(None, None), (2e5, 2e5), (None, None)], options={"x_scale": UNITS}
    )
    assert result.success and result.fun < 1e-6
    assert solve(lambda x: x[0], [1.0], options={"x_scale": 1}).termination == "unbounded"


@pytest.mark.parametrize(
    "options",
    [{"x_scale": 0}, {"x_scale": [1, -1, 1]}, {"x_scale": [1, 1]}, {"x_scale": "auto"}, {"f_target": np.nan}],
)
def test_bad_values_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        solve(bowl, np.zeros(3), options=options)


@with_and_without_derivatives
def test_the_target_ends_a_solve_early(derivatives):
    result = ROSENBROCK.solve(derivatives, options={"f_target": 0.5})
    assert (result.success, result.status, result.termination) == (True, 0, "target")
    assert 1e-3 < result.fun == ROSENBROCK.fun(result.x) <= 0.5 and "f_target = 0.5" in result.message
    assert result.nfev < ROSENBROCK.solve(derivatives).nfev and np.isnan(result.x_error).all()


@with_and_without_derivatives
@pytest.mark.parametrize("excess", [1e-3, 1, 100])
def test_only_a_feasible_point_reaches_the_target(excess, derivatives):
    result = HS71.solve(derivatives, options={"f_target": HS71.best + excess})
    assert result.termination == "target" and HS71.violation(result.x) < 1e-6


def test_a_start_that_reaches_the_target_costs_no_gradient():
    result = solve(lambda x: x @ x, np.ones(20), options={"f_target": 25})
    assert result.termination == "target" and result.nfev <= 4 and result.nit == 0


def test_a_target_out_of_reach_changes_nothing():
    plain = DISC.solve(noise=1e-3)
    result = DISC.solve(noise=1e-3, options={"f_target": DISC.best - 1})
    assert (result.termination, result.nfev, result.fun) == (plain.termination, plain.nfev, plain.fun)


@pytest.mark.parametrize("x0", [[0.1, 0.1], [2.0, 2.0]], ids=["within the noise", "far"])
def test_lucky_samples_seldom_reach_a_target_below_the_minimum(x0):
    reached = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        result = solve(lambda x, rng=rng: x @ x + 0.1 * rng.normal(), x0, options={"f_target": -0.03})
        reached.append(result.termination == "target")
    assert np.mean(reached) <= 0.02


def test_under_noise_the_target_holds_for_the_true_functions():
    target = DISC.best + 0.2
    results = [DISC.solve(noise=0.02, seed=seed, options={"f_target": target}) for seed in range(20)]
    assert np.mean([result.termination == "target" for result in results]) >= 0.9
    assert all(DISC.fun(result.x) <= target and DISC.violation(result.x) < 0.04 for result in results)


def test_with_confidence_the_target_keeps_a_margin():
    holds = []
    for seed in range(30):
        constraint = inequality(noisy(lambda x: x.sum() - 2, 0.02, seed))
        options = {"f_target": 2.5, "confidence": 0.99}
        holds.append(solve(lambda x: x @ x, [0.0, 0.3], constraints=constraint, options=options).x.sum() >= 2)
    assert np.mean(holds) >= 0.9
