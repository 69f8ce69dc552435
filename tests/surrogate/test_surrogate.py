"""The surrogate model, tested through `minimize` on noisy functions."""

import numpy as np
import pytest
from problems import DISC, HOCK_SCHITTKOWSKI, ROSENBROCK, Spy, equality, inequality, noisy, solve, within
from scipy.optimize import LinearConstraint
from scipy.special import ndtr, ndtri

LEVEL = 1e-4
CENTRE = np.array([1.0, -0.5, 2.0])
START = [-1.0, 1.5, 0.5]


def bowl(x):
    """The minimum is 0, at CENTRE."""
    d = x - CENTRE
    return d @ (d * [1, 2, 3]) + d[0] * d[1] + 0.1 * d[2] ** 4


def distance(x):
    return np.sum((x - CENTRE) ** 2)


def assert_solved_within_noise(result, fun, best=0.0, level=LEVEL):
    assert result.success, result.message
    assert abs(fun(result.x) - best) < 20 * level


def on_disc(seed=0, level=LEVEL, **options):
    return solve(**DISC.arguments(noise=level, seed=seed), options=options)


@pytest.mark.parametrize("problem", [DISC, HOCK_SCHITTKOWSKI[5]], ids=["disc", "hs5"])
@pytest.mark.parametrize("seed", range(3))
def test_ten_calls_for_each_variable_achieve_most_of_the_decrease(problem, seed):
    budget = 10 * (len(problem.x0) + 1)
    result = solve(**problem.arguments(noise=LEVEL, seed=seed), options={"maxfev": budget})
    assert result.nfev <= budget and result.maxcv < 10 * LEVEL
    assert abs(problem.fun(result.x) - problem.best) < 0.01 * (
        problem.fun(np.array(problem.x0)) - problem.best
    )


def test_the_surrogate_model_succeeds_in_fewer_calls_than_differences():
    calls = {"auto": 0, "3-point": 0}
    for scheme in calls:
        for seed in range(3):
            result = solve(noisy(bowl, LEVEL, seed), START, options={"diff_scheme": scheme})
            assert_solved_within_noise(result, bowl)
            calls[scheme] += result.nfev
    assert calls["auto"] < calls["3-point"]


@pytest.mark.parametrize("problem", [DISC, ROSENBROCK, HOCK_SCHITTKOWSKI[5]], ids=["disc", "valley", "hs5"])
def test_on_request_the_surrogate_model_solves_smooth_problems_and_finds_no_noise(problem):
    result = solve(**problem.arguments(), options={"diff_scheme": "fit"})
    assert result.termination == "converged"
    assert result.fun == problem.fun(result.x) == pytest.approx(problem.best, abs=1e-4)
    assert result.maxcv < 1e-6 and result.noise["noise_f"] < 1e-10
    assert not result.x_error.any()


@pytest.mark.parametrize("batch", [2, 4, 50])
def test_points_are_evaluated_in_batches(batch):
    def counting(function, items):
        sizes.append(len(items))
        return map(function, items)

    sizes = []
    result = solve(noisy(bowl, LEVEL), START, options={"batch": batch, "workers": counting})
    assert_solved_within_noise(result, bowl)
    assert sum(size for size in sizes if size >= min(batch, 4)) > result.nfev / 2


@pytest.mark.parametrize("failure", [np.nan, np.inf, 1e10, -1e10, "spike"])
@pytest.mark.parametrize("seed", range(2))
def test_one_evaluation_in_ten_may_fail(failure, seed):
    rng = np.random.default_rng(seed)
    fun = noisy(bowl, LEVEL, seed)

    def fragile(x):
        if spy.calls < 4 or rng.random() > 0.1:
            return fun(x)
        return fun(x) + rng.uniform(5, 50) if failure == "spike" else failure

    spy = Spy(fragile)
    result = solve(spy, START)
    assert_solved_within_noise(result, bowl)
    assert abs(result.fun) < 20 * LEVEL


def test_an_objective_that_fails_just_outside_the_feasible_set():
    fun = noisy(lambda x: DISC.fun(x) if x @ x < 1.05 else np.nan, LEVEL)
    result = solve(fun, DISC.x0, constraints=inequality(noisy(DISC.ineq, LEVEL, 1)))
    assert_solved_within_noise(result, DISC.fun, DISC.best)


def test_a_supplied_gradient_is_used_as_it_is():
    jac = Spy(lambda x: 2 * (x - [2, 1]))
    constraint = inequality(noisy(DISC.ineq, LEVEL))
    result = solve(DISC.fun, DISC.x0, jac=jac, constraints=constraint)
    assert_solved_within_noise(result, DISC.fun, DISC.best)
    assert 0 < jac.calls == result.njev < result.nfev
    assert np.array_equal(result.jac, jac(result.x))
    assert result.noise["noise_f"] == 0


def test_an_exact_constraint_with_a_jacobian_is_satisfied_exactly():
    result = solve(noisy(DISC.fun, LEVEL), DISC.x0, constraints=inequality(DISC.ineq, jac=lambda x: -2 * x))
    assert_solved_within_noise(result, DISC.fun, DISC.best)
    assert DISC.ineq(result.x) > -1e-6


@pytest.mark.parametrize("options", [{}, {"batch": 4}, {"refine": 50}], ids=str)
@pytest.mark.parametrize("lower", [1, -np.inf], ids=["equality", "inequality"])
def test_no_evaluation_violates_the_linear_constraints(lower, options):
    fun = Spy(noisy(distance, LEVEL))
    bounds = [(0, None)] * 3
    constraints = LinearConstraint([[1, 1, 1], [0, 0, 1]], [lower, -np.inf], [1, 0.7])
    result = solve(fun, [0.2, 0.5, 0.3], bounds=bounds, constraints=constraints, options=options)
    assert_solved_within_noise(result, distance, distance(np.array([0.3, 0, 0.7])))
    values = np.array(fun.points) @ constraints.A.T
    assert (values <= constraints.ub + 1e-7).all() and (values >= constraints.lb - 1e-7).all()
    assert within(fun.points, bounds)


@pytest.mark.parametrize("options", [{}, {"batch": 3}, {"refine": 20, "confidence": 0.9}], ids=str)
@pytest.mark.parametrize("n", [1, 3])
def test_linear_equalities_may_determine_every_variable(n, options):
    A = np.tri(n)
    answer = np.arange(1.0, n + 1)
    constraints = LinearConstraint(A, A @ answer, A @ answer)
    result = solve(noisy(lambda x: x @ x, LEVEL), np.full(n, 0.5), constraints=constraints, options=options)
    assert result.success and result.x == pytest.approx(answer)


@pytest.mark.parametrize("level", [1e-7, 1e-2])
@pytest.mark.parametrize("kind", [equality, inequality])
def test_a_duplicated_noisy_constraint_does_not_block_the_steps(kind, level):
    normal = np.array([1.0, 2.0, 2.0]) / 3
    successes = []
    for seed in range(6):
        constraints = kind(noisy(lambda x: np.array([1, 2]) * (normal @ (x - CENTRE) - 1), level, seed + 100))
        result = solve(noisy(distance, level, seed), START, constraints=constraints)
        assert not result.success or abs(distance(result.x) - 1) < 20 * level + 1e-5
        successes.append(result.success)
    assert sum(successes) >= 4


def test_a_fixed_variable_never_moves():
    fun = Spy(noisy(distance, LEVEL))
    result = solve(fun, START, bounds=[(None, None), (1.5, 1.5), (None, None)])
    assert_solved_within_noise(result, distance, 4.0)
    assert {x[1] for x in fun.points} == {1.5}


@pytest.mark.parametrize("upper", [None, 0.5, 1e-7])
def test_one_variable(upper):
    def curve(x):
        return np.exp(x[0]) - 3 * x[0]

    fun = Spy(noisy(curve, LEVEL))
    result = solve(fun, [0.0], bounds=[(0, upper)])
    assert_solved_within_noise(result, curve, curve([upper or np.log(3)]))
    assert within(fun.points, [(0, upper)])


@pytest.mark.parametrize(("x_unit", "f_unit"), [([1e-8, 1e8], 1), ([1, 1], 1e-25), ([1e5, 1e5], 1e25)])
def test_units_do_not_matter(x_unit, f_unit):
    fun = noisy(DISC.fun, LEVEL)
    constraint = noisy(DISC.ineq, LEVEL, 1)
    constraints = inequality(lambda y: constraint(y / x_unit) / f_unit)
    result = solve(lambda y: f_unit * fun(y / x_unit), np.multiply(DISC.x0, x_unit), constraints=constraints)
    assert_solved_within_noise(result, lambda y: DISC.fun(y / x_unit), DISC.best)


def test_constant_noisy_constraints_do_not_block_the_steps():
    constraints = inequality(noisy(lambda x: [DISC.ineq(x), 0, 1], LEVEL, 1))
    assert_solved_within_noise(
        solve(noisy(DISC.fun, LEVEL), DISC.x0, constraints=constraints), DISC.fun, DISC.best
    )


def test_an_infeasible_problem_is_no_success():
    constraints = inequality(noisy(lambda x: [1 - x @ x, x[0] - 2], LEVEL, 1))
    assert solve(noisy(DISC.fun, LEVEL), DISC.x0, constraints=constraints).termination == "infeasible"


def test_an_unbounded_problem_is_no_success():
    assert not solve(noisy(lambda x: x[0] - 2 * x[1], LEVEL), [1.0, 1.0]).success


def test_the_callback_the_history_and_the_log_follow_the_iterations(capsys):
    points = []
    options = {"history": True, "disp": True, "iprint": 2}
    fun = Spy(noisy(bowl, LEVEL))
    result = solve(fun, START, callback=points.append, options=options)
    assert [record["nit"] for record in result.history] == list(range(1, result.nit + 1)) != []
    assert [record["x"] for record in result.history] == [x.tolist() for x in points]
    assert {tuple(x) for x in points} <= {tuple(x) for x in fun.points}
    printed = capsys.readouterr().out
    assert sum(line.split()[0].isdigit() for line in printed.splitlines()) == result.nit
    assert result.message in printed
    assert fun.points[-1] == pytest.approx(result.x, abs=3e-8)  # the last evaluation is at the solution


def test_a_callback_or_maxiter_ends_the_surrogate_model():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    stopped = solve(noisy(bowl, LEVEL), START, callback=stop)
    limited = solve(noisy(bowl, LEVEL), START, options={"maxiter": 2})
    assert (stopped.termination, limited.termination) == ("callback", "iteration_limit")
    assert stopped.nit == limited.nit == 2
    assert max(bowl(stopped.x), bowl(limited.x)) < bowl(np.array(START))


@pytest.mark.parametrize("level", [1e-7, 1e-4, 1e-2])
def test_the_noise_levels_are_estimated(level):
    noise = [on_disc(seed, level).noise for seed in range(5)]
    assert level / 3 < np.median([item["noise_f"] for item in noise]) < 4 * level
    assert level / 3 < np.median([item["noise_c"] for item in noise]) < 4 * level


def test_stated_noise_levels_are_kept():
    result = on_disc(noise_f=2 * LEVEL, noise_c=3 * LEVEL)
    assert_solved_within_noise(result, DISC.fun, DISC.best)
    assert result.noise["noise_f"] == pytest.approx(2 * LEVEL)
    assert result.noise["noise_c"][0] == pytest.approx(3 * LEVEL)


def test_a_feasible_start_comes_back_feasible_on_any_budget():
    for maxfev in range(1, 20):
        result = on_disc(maxfev=maxfev)
        assert DISC.ineq(result.x) > -10 * LEVEL
        assert DISC.fun(result.x) < DISC.fun(DISC.x0) + 10 * LEVEL
        assert result.fun == pytest.approx(DISC.fun(result.x), abs=3 * LEVEL)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("batch", value) for value in (0, -1, 1.5, np.inf, np.nan, True, "4")),
        *(("refine", value) for value in (-1, 0.5, np.inf, np.nan, True, [10])),
        *(("confidence", value) for value in (0.49, 1, 95, np.nan, True, "95%")),
        ("diff_scheme", "Fit"),
    ],
)
def test_a_bad_value_is_refused_by_name_before_any_call(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        solve(lambda x: pytest.fail("evaluated"), START, options={name: value})


@pytest.mark.parametrize("offset", [0.0, 1e-8])
def test_sparse_constraints_that_hold_at_x0_cause_no_failed_evaluations(offset):
    constraints = equality(lambda x: x[:3] - np.sin(x[3:]) ** 2 + offset)
    start = np.r_[np.full(3, 0.5), np.full(3, np.pi / 4)]
    result = solve(
        lambda x: np.sum((x[:3] - 0.8) ** 2), start, constraints=constraints, options={"diff_scheme": "fit"}
    )
    assert result.x[:3] == pytest.approx(0.8, abs=1e-3) and "failed" not in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_solve_with_large_noise_ends_near_the_minimum(seed):
    """Σ(x + 1/x) in 13 variables has the minimum 26, and is 106 at the start."""
    rng = np.random.default_rng(seed)
    result = solve(
        lambda x: np.sum(x + 1 / x) * (1 + 0.02 * rng.normal()), np.full(13, 8.0), bounds=[(0.01, 20)] * 13
    )
    assert np.sum(result.x + 1 / result.x) < 28


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_an_active_constraint_on_few_variables_may_have_large_units(unit, seed):
    centre = 1000 * np.arange(1.0, 7.0)
    constraint = noisy(lambda x: unit * (x[0] + x[1] - 8000), LEVEL, [seed, 1])
    fun = noisy(lambda x: np.sum((x - centre) ** 2) / 1e6, LEVEL, seed)
    result = solve(fun, np.full(6, 4000.0), constraints=inequality(constraint))
    assert result.success and result.x == pytest.approx([3500, 4500, *centre[2:]], abs=30)
    assert "failed" not in result.message


@pytest.mark.parametrize("seed", range(4))
def test_a_monte_carlo_probability_that_starts_at_one_ends_in_success(seed):
    """The constraint shows no noise at x0, so its first noisy values look like failed evaluations."""
    rng = np.random.default_rng(seed)
    required_sum = 20 + 3 * ndtri(0.95)
    covered = inequality(lambda x: rng.binomial(2000, ndtr((x.sum() - 20) / 3)) / 2000 - 0.95)
    result = solve(lambda x: x[0] ** 2 + 2 * x[1] ** 2, [20, 20], bounds=[(0, 50)] * 2, constraints=covered)
    assert result.success, result.message
    assert result.fun == pytest.approx(2 * required_sum**2 / 3, rel=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_a_region_of_failed_evaluations_without_constraints_raises_no_exception(seed):
    """The iterate itself may prove to lie in that region, and the solve then restarts from another point."""
    rng = np.random.default_rng(seed)

    def cost(x):
        return np.nan if x[0] + x[1] > 1 + 0.05 * rng.normal() else (x[0] - 2) ** 2 + (x[1] - 3) ** 2

    result = solve(cost, [-1.0, 0.5], options={"diff_scheme": "fit", "maxfev": 150})
    assert result.fun < 12
