"""x_error and fun_error, refine, and confidence, through `minimize`."""

from functools import cache

import numpy as np
import pytest
from problems import DISC, Spy, equality, inequality, noisy, solve

LEVEL = 1e-2


@cache
def disc_results(count, **options):
    """The results of `count` solves of the disc problem, with noise in both functions."""
    results = [solve(**DISC.arguments(noise=LEVEL, seed=10 * seed), options=options) for seed in range(count)]
    assert all(result.success for result in results)
    return results


def true_errors(results):
    return np.abs([result.x - DISC.x for result in results])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("count", "options"), [(40, {}), (12, {"refine": 400})], ids=str)
def test_the_error_bars_cover_the_true_error_and_are_not_far_too_wide(count, options):
    results = disc_results(count, **options)
    bars = np.array([result.x_error for result in results])
    assert np.mean(true_errors(results) <= bars) >= 0.75
    assert np.median(bars) < 6 * rms(true_errors(results))
    fun_errors, bars = np.transpose([(abs(r.fun - DISC.fun(r.x)), r.fun_error) for r in results])
    assert np.mean(fun_errors <= bars) >= 0.75
    assert np.median(bars) < 6 * rms(fun_errors)


def test_fun_is_not_biased_toward_low_evaluations():
    bias = [result.fun - DISC.fun(result.x) for result in disc_results(40)]
    assert abs(np.mean(bias)) < 0.3 * LEVEL  # an unbiased mean of 40 has σ = 0.09·LEVEL


def test_without_noise_there_is_no_error_and_without_success_none_is_known():
    exact = solve(**DISC.arguments())
    assert not exact.x_error.any() and exact.fun_error == 0
    interrupted = solve(**DISC.arguments(noise=LEVEL), options={"maxfev": 6})
    assert np.isnan(interrupted.x_error).all() and np.isnan(interrupted.fun_error)


def test_x_error_is_zero_where_x_is_fixed_or_on_an_active_bound():
    bounds = [(None, None), (0.5, 0.5), (None, 0)]
    result = solve(noisy(lambda x: np.sum((x - 1) ** 2), 1e-4), [2, 0.5, -1], bounds=bounds)
    assert 0 < result.x_error[0] < 0.05
    assert result.x_error[1:].tolist() == [0, 0]


def test_x_error_is_infinite_where_f_ignores_x():
    result = solve(noisy(lambda x: (x[0] - 1) ** 2, 1e-4), [2.0, 1.0])
    assert result.success and result.x_error[1] == np.inf


def test_the_error_bars_are_in_the_users_units():
    """The units change the path, and single bars differ tenfold between paths. So medians are compared."""

    def error_bars(x_unit, f_unit, seed):
        fun = noisy(lambda y: np.sum((y / x_unit - [2, 1]) ** 2), 1e-4, seed)
        result = solve(lambda y: f_unit * fun(y), np.multiply([3, 4], x_unit))
        return np.append(result.x_error / x_unit, result.fun_error / f_unit)

    rescaled = [error_bars(np.array([1e-4, 1e4]), 1e6, seed) for seed in range(15)]
    plain = [error_bars(1, 1, seed) for seed in range(15)]
    assert (np.abs(np.log10(np.median(rescaled, axis=0) / np.median(plain, axis=0))) < 1).all()


def test_refine_shrinks_the_error_and_its_bar():
    plain = disc_results(40)
    refined = disc_results(12, refine=400)
    assert rms(true_errors(refined)) < rms(true_errors(plain)) / 2
    for name in ("x_error", "fun_error"):
        assert np.median([r[name] for r in refined]) < np.median([r[name] for r in plain]) / 2


# Hock and Schittkowski's problems 26, 66 and 77: the objective, the constraints, x0 and the minimum.
FAR_FROM_QUADRATIC = {
    "a quartic valley": (
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        ("eq", lambda x: np.array([(1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3])),
        [-2.6, 2, 2],
        0.0,
    ),
    "exponential constraints": (
        lambda x: 0.2 * x[2] - 0.8 * x[0],
        ("ineq", lambda x: x[1:] - np.exp(x[:-1])),
        [0, 1.05, 2.9],
        0.5181632741,
    ),
    "high powers": (
        lambda x: (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2 + np.sum((x[2:] - 1) ** [2, 4, 6]),
        (
            "eq",
            lambda x: np.array(
                [x[0] ** 2 * x[3] + np.sin(x[3] - x[4]) - 8**0.5, x[1] + x[2] ** 4 * x[3] ** 2 - 8 - 2**0.5]
            ),
        ),
        [2.0] * 5,
        0.24150513,
    ),
}


@pytest.mark.parametrize("name", FAR_FROM_QUADRATIC)
def test_refine_does_not_mistake_lack_of_fit_at_distant_points_for_noise(name):
    fun, (kind, constraint), x0, minimum = FAR_FROM_QUADRATIC[name]
    level = 1e-3
    for seed in range(6):
        constraints = {"type": kind, "fun": noisy(constraint, level, 2 * seed + 1)}
        result = solve(noisy(fun, level, 2 * seed), x0, constraints=constraints, options={"refine": 1000})
        assert result.success
        assert max(result.noise["noise_f"], np.max(result.noise["noise_c"])) < 2 * level
        assert abs(fun(result.x) - minimum) < level
        assert np.max(abs(constraint(result.x)) if kind == "eq" else -constraint(result.x)) < level


@pytest.mark.parametrize("points", [1, 4, 10, 150])
def test_refine_adds_at_most_so_many_points_and_none_twice(points):
    def evaluated_points(**options):
        arguments = DISC.arguments(noise=LEVEL)
        spy = arguments["fun"] = Spy(arguments["fun"])
        result = solve(**arguments, options=options)
        assert result.success and result.nfev == spy.calls
        return [tuple(x) for x in spy.points]

    plain = evaluated_points()
    refined = evaluated_points(refine=points)
    assert refined[: len(plain) - 1] == plain[:-1]  # the last call may only return to x
    assert points - 5 <= len(refined) - len(plain) <= points
    assert len(set(refined[:-1])) == len(refined) - 1


@pytest.mark.parametrize("scheme", ["auto", "fit"])
def test_refine_spends_nothing_on_exact_functions(scheme):
    plain, refined = (
        solve(**DISC.arguments(), options={"diff_scheme": scheme, "refine": n}) for n in (0, 99)
    )
    np.testing.assert_equal(dict(refined), dict(plain))


@pytest.mark.parametrize("form", ["3-point", "supplied"])
def test_refine_also_follows_a_solve_without_a_surrogate_model(form):
    options = {"refine": 300, "diff_scheme": "3-point" if form == "3-point" else "auto"}
    result = solve(**DISC.arguments(form == "supplied", noise=LEVEL), options=options)
    assert result.success and result.nfev > 200
    assert abs(DISC.ineq(result.x)) < LEVEL / 2
    assert result.x == pytest.approx(DISC.x, abs=LEVEL)


@pytest.mark.parametrize("spare", [0, 5, 70])
def test_a_budget_that_ends_the_refinement_keeps_the_success(spare):
    maxfev = disc_results(40)[0].nfev + spare
    result = solve(**DISC.arguments(noise=LEVEL), options={"refine": 10**6, "maxfev": maxfev})
    assert result.success and result.nfev <= maxfev
    assert result.x == pytest.approx(DISC.x, abs=0.1)


def true_slacks(results):
    return np.array([DISC.ineq(result.x) for result in results])


def test_with_confidence_the_true_constraint_holds():
    assert np.mean(true_slacks(disc_results(40)) >= 0) < 0.85
    assert np.mean(true_slacks(disc_results(30, confidence=0.95)) >= 0) >= 0.85
    assert np.median(true_slacks(disc_results(30, confidence=0.95))) < 3 * LEVEL


def test_the_margin_grows_with_confidence_and_shrinks_with_refine():
    usual = np.median(true_slacks(disc_results(30, confidence=0.95)))
    assert np.median(true_slacks(disc_results(8, confidence=0.999))) > usual
    assert 0 < np.median(true_slacks(disc_results(6, confidence=0.95, refine=400))) < usual / 2


@pytest.mark.parametrize(
    "constraint", [inequality(DISC.ineq), equality(noisy(DISC.ineq, LEVEL, 1))], ids=["exact", "eq"]
)
def test_confidence_leaves_exact_constraints_and_equalities_alone(constraint):
    result = solve(noisy(DISC.fun, LEVEL), DISC.x0, constraints=constraint, options={"confidence": 0.9999})
    assert result.success
    assert abs(DISC.ineq(result.x)) < (LEVEL if constraint["type"] == "eq" else LEVEL / 20)


def test_margins_that_leave_no_point_are_infeasible():
    constraints = inequality(noisy(lambda x: [x[0] - 1, 1 - x[0]], LEVEL, 1))
    result = solve(noisy(DISC.fun, LEVEL), DISC.x0, constraints=constraints, options={"confidence": 0.999})
    assert result.termination == "infeasible"
    assert "confidence" in result.message


def test_refine_keeps_the_value_at_a_minimum_where_relative_noise_vanishes():
    errors = []
    for seed in range(20):
        rng = np.random.default_rng(seed)

        def exact(x):
            return np.sum([1, 3, 9] * (x - 1) ** 2)

        def fun(x, rng=rng):
            return exact(x) * (1 + 1e-5 * rng.normal())

        result = solve(fun, rng.normal(size=3), options={"refine": 20})
        errors.append(abs(result.fun - exact(result.x)))
    assert np.mean(np.array(errors) < 1e-12) >= 0.9
