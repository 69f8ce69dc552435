"""Kinks, through `minimize`. The answers come from linear programs and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from problems import DISC, HS71, Problem, Spy, noisy, within
from scipy.optimize import LinearConstraint, linprog

from rsqp_scipy import Termination
from rsqp_scipy._noise.estimator import NoiseEstimator
from rsqp_scipy._solver import solve as solver


def residual_problem(A, b, minimax):
    """The problem min ‖A·x − b‖ in the 1-norm or, with `minimax`, the ∞-norm, and its gradient function."""
    m, n = A.shape
    slack = np.ones((m, 1)) if minimax else np.eye(m)
    A_ub = np.block([[A, -slack], [-A, -slack]])
    best = linprog(np.r_[np.zeros(n), np.ones(slack.shape[1])], A_ub, np.r_[b, -b], bounds=(None, None)).fun

    def gradient(x):
        residual = A @ x - b
        return np.sign(residual) * (np.arange(m) == np.abs(residual).argmax() if minimax else 1) @ A

    return Problem(lambda x: np.linalg.norm(A @ x - b, np.inf if minimax else 1), np.ones(n), best), gradient


def random_residual_problem(seed=0, minimax=False):
    rng = np.random.default_rng(seed)
    return residual_problem(rng.normal(size=(30, 5)), rng.normal(size=30), minimax)


def check(problem, result, ftol=1e-6):
    problem.check(result, ftol)
    assert result.termination == Termination.CONVERGED and result.noise["noise_f"] < 1e-12


@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.parametrize("minimax", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_one_norm_and_minimax_regression(seed, minimax, supplied):
    problem, gradient = random_residual_problem(seed, minimax)
    check(problem, problem.solve(jac=gradient if supplied else None))


@pytest.mark.parametrize("units", [1e-4, 1, 1e5])
def test_minimax_polynomial_in_any_units(units):
    t = np.linspace(0, 1, 25)
    problem = residual_problem(np.vander(t, 4), np.exp(1.5 * t) + 0.1 * np.sin(5 * t), minimax=True)[0]
    result = problem.solve(fun=lambda x: problem.fun(x / units) * units, x0=np.full(4, units))
    problem.check(result, ftol=1e-6, units=units)


GRID = np.linspace(-4, 4, 161)
CLOSED_FORMS = {
    "a table": Problem(
        lambda x: np.interp([x[0] + x[1], x[0] - 2 * x[1]], GRID, np.cosh(GRID - 1)).sum(), [0.3, 0.2], 2.0
    ),
    "soft thresholds": Problem(lambda x: np.sum((x - [3, 0.2, -0.1]) ** 2 + np.abs(x)), [1, 1, 1], 2.8),
    "a hinge": Problem(lambda x: x @ x + 9 * max(2 - x.sum(), 0), [3.0, -2.0], 2.0),
    "a hinge that ends flat": Problem(
        lambda x: np.maximum([2 - x.sum(), x[0] - x[1]], 0).sum(), [1, -2], 0.0
    ),
    "an unused variable": Problem(lambda x: abs(x[0] - 1) + 3 * abs(x[1] - 2), [-1.3, 0.4, 5], 0.0),
    "a start on a kink in a corner": Problem(
        lambda x: abs(x[0] - x[1]) - x.sum() / 2, [0, 0], -1.0, bounds=[(0, 1)] * 2
    ),
    "a start where two pieces of a constraint tie": Problem(
        lambda x: -x.sum(), [0, 0], -2.0, ineq=lambda x: min(x[0] - x[1], x[1] - x[0]), bounds=[(0, 1)] * 2
    ),
    "the worst of two constraints": Problem(
        lambda x: -x[1], [0.3, 0.1], -1.0, ineq=lambda x: 2 - (abs(x[0]) + 1) ** 2 - x[1] ** 2
    ),
    "the tip of a diamond": Problem(
        lambda x: np.sum((x - [3, 1, -0.5]) ** 2), [0.1, 0.3, 0.2], 5.25, ineq=lambda x: 1 - np.abs(x).sum()
    ),
    "on a sphere": Problem(
        lambda x: np.abs(x).sum() - x @ [4, 5, 0.3], [0.5, 0.5, 0.5], -5.0, eq=lambda x: x @ x - 1
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    problem = CLOSED_FORMS[name]
    problem.check(problem.solve(), ftol=1e-5)


def valley(steepness):
    return Problem(lambda x: steepness * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1.0], 0.0)


@pytest.mark.parametrize("ulps", range(8))
def test_a_curved_kink_is_followed_whatever_the_rounding(ulps):
    check(valley(10), valley(10).solve(x0=[-1.2 * (1 + ulps * 2**-52), 1.0]), ftol=1e-4)


def test_a_kink_that_is_too_steep_to_follow_is_named():
    result = valley(1e4).solve()
    assert result.termination == Termination.STALLED and "kink" in result.message
    assert result.fun < valley(1e4).fun([-1.0, 1.0]) + 0.5


def test_stairs_beside_a_kink_are_no_success():
    problem = Problem(lambda x: np.floor(x[0]) ** 2 + valley(10).fun(x[1:]), [30.5, -1.2, 1.0], 0.0)
    result = problem.solve()
    assert not result.success or problem.is_solved(result.x, ftol=1)


def test_the_bundle_model_keeps_to_bounds_and_linear_constraints(monkeypatch):
    returns = np.random.default_rng(1).normal(0.005, [0.02, 0.03, 0.04, 0.05, 0.3], (100, 5))
    box = [(0, 1)] * 5
    fun = Spy(lambda w: np.sort(-returns @ w)[-10:].mean())  # a portfolio's mean loss in its ten worst cases
    best = linprog(
        np.r_[np.zeros(5), 1, np.full(100, 0.1)],
        A_ub=np.c_[-returns, -np.ones(100), -np.eye(100)],
        b_ub=np.zeros(100),
        A_eq=[np.r_[np.ones(5), np.zeros(101)]],
        b_eq=[1],
        bounds=box + [(None, None)] + [(0, None)] * 100,
    )
    start_bundle_model = solver.start_bundle_model
    calls_before_bundle = []

    def count_calls_first(*arguments):
        calls_before_bundle.append(fun.calls)
        return start_bundle_model(*arguments)

    monkeypatch.setattr(solver, "start_bundle_model", count_calls_first)
    problem = Problem(fun, np.full(5, 0.2), best.fun, bounds=box)
    result = problem.solve(constraints=LinearConstraint(np.ones(5), 1, 1))
    points = np.array(fun.points[calls_before_bundle[0] :])
    assert within(points, box) and np.abs(points.sum(axis=1) - 1).max() < 2e-8
    check(problem, result, ftol=1e-7)
    assert result.multipliers == pytest.approx(best.eqlin.marginals, rel=1e-3)


def test_budgets_end_the_bundle_model_at_its_best_point():
    problem, _ = random_residual_problem()
    seen = []
    full = problem.solve(callback=lambda x: seen.append(problem.fun(x)))
    assert len(seen) == full.nit
    for option, limit in (("maxfev", full.nfev - 20), ("maxiter", full.nit - 2)):
        seen.clear()
        result = problem.solve(options={option: limit}, callback=lambda x: seen.append(problem.fun(x)))
        assert not result.success and result["nfev" if option == "maxfev" else "nit"] <= limit
        assert result.fun == problem.fun(result.x) <= min(seen)


# For each kind of noise: how it changes a function, and the extra calls that the classifier may take.
NOISES = {
    "none": (lambda f: f, 0),
    "stochastic": (lambda f: noisy(f, 1e-4), 4),
    "rounded": (lambda f: lambda x: round(f(x), 4), 2),
    "sawtooth": (lambda f: lambda x: f(x) + 1e-4 * (1e4 * np.sqrt(np.arange(2, x.size + 2)) @ x % 1), 10),
}


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("problem", [DISC, HS71], ids=["disc", "hs71"])
def test_classifying_the_noise_costs_few_calls_where_there_is_no_kink(problem, name, monkeypatch):
    disturb, extra_calls = NOISES[name]
    result = replace(problem, fun=disturb(problem.fun)).solve()
    monkeypatch.setattr(NoiseEstimator, "classify_levels", lambda noise_estimator, matters=None: np.False_)
    without = replace(problem, fun=disturb(problem.fun)).solve()
    final_call = 1 if extra_calls else 0  # the last evaluation must be at the returned point
    assert result.nfev <= without.nfev + extra_calls + final_call
    assert result.termination == without.termination and (result.x == without.x).all()
