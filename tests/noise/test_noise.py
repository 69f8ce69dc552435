"""Noise of many kinds, with no derivatives and no level given unless a test says so."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from parts import make_problem
from problems import (
    BOWL,
    CAN,
    DISC,
    HOCK_SCHITTKOWSKI,
    HS71,
    ROSENBROCK,
    SAMPLE,
    Problem,
    Spy,
    derivative,
    inequality,
    noisy,
    solve,
)
from scipy.integrate import quad, solve_ivp
from scipy.optimize import OptimizeWarning

from rsqp_scipy import Termination


def hashed_noise(function, level):
    """Add noise that is a pseudo-random function of x: it repeats at the same x, and shows at any spacing."""
    return lambda x: np.add(function(x), level * (zlib.crc32(x.tobytes()) / 2**31 - 1))


def printed(function, form):
    """Round the output as printing it with this format does."""
    return lambda x: np.array([float(format(value, form)) for value in np.ravel(function(x))])


def disturbed(problem, disturb):
    eq = None if problem.eq is None else disturb(problem.eq)
    ineq = None if problem.ineq is None else disturb(problem.ineq)
    return replace(problem, fun=disturb(problem.fun), eq=eq, ineq=ineq)


def check_within_noise(problem, result, level):
    """The errors allowed grow with the multipliers, which are below 4 in all of these problems."""
    problem.check(result, ftol=20 * level / max(1, abs(problem.best)), ctol=5 * level)


@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-2])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SAMPLE)
def test_stochastic_noise(name, seed, level):
    problem = SAMPLE[name]
    result = problem.solve(noise=level, seed=seed)
    check_within_noise(problem, result, level)
    assert result.termination == Termination.NOISE_FLOOR
    assert level / 5 < result.noise["noise_f"] < 5 * level
    assert result.nfev < 150 * (result.x.size + 1)


# name: (a function that adds the noise to a function, the approximate noise level)
KINDS = {
    "hashed": (lambda f: hashed_noise(f, 1e-4), 1e-4),
    "oscillation": (lambda f: lambda x: f(x) + 1e-4 * np.sin(3e4 * x @ np.sqrt(2 + np.arange(x.size))), 1e-4),
    "six decimals": (lambda f: printed(f, ".6f"), 1e-6),
    "three decimals": (lambda f: printed(f, ".3f"), 1e-3),
    "five digits": (lambda f: printed(f, ".4e"), 1e-3),
    "float32": (lambda f: lambda x: np.float32(f(x.astype(np.float32))), 1e-5),
    "rounded input": (lambda f: lambda x: f(np.round(x, 5)), 1e-4),
    "cancellation": (lambda f: lambda x: np.add(f(x), 1e11) - 1e11, 1e-5),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", SAMPLE)
def test_repeatable_noise(name, kind):
    disturb, level = KINDS[kind]
    check_within_noise(SAMPLE[name], disturbed(SAMPLE[name], disturb).solve(), level)


@pytest.mark.parametrize("seed", range(4))
def test_curved_valley(seed):
    ROSENBROCK.check(ROSENBROCK.solve(noise=1e-5, seed=seed), ftol=1e-3)


@pytest.mark.parametrize(("method", "rtol"), [("RK45", 1e-3), ("RK23", 1e-3), ("LSODA", 1e-4)])
def test_ode_solver_at_a_loose_tolerance(method, rtol):
    """Fit the rate and capacity of logistic growth to its closed form."""
    times = np.linspace(1, 8, 5)

    def population(p):
        return p[1] / (1 + (p[1] / 0.2 - 1) * np.exp(-p[0] * times))

    def misfit(p):
        path = solve_ivp(lambda t, y: p[0] * y * (1 - y / p[1]), (0, 8), [0.2], method, times, rtol=rtol)
        return np.sum((path.y[0] - data) ** 2)

    data = population([1.1, 4.0])
    problem = Problem(
        lambda p: np.sum((population(p) - data) ** 2), [0.6, 2.5], 0.0, bounds=[(0.1, 3), (1, 9)]
    )
    problem.check(problem.solve(fun=misfit), ftol=2e-3)


def test_ode_solver_in_a_constraint():
    """The smallest initial speed and thrust that move a body 1 unit against linear drag by time 2."""
    per_speed = 1 - np.exp(-2.0)  # the distance per unit of initial speed
    gradient = np.array([per_speed, 2 - per_speed])  # of the distance, in the speed and a steady thrust

    def distance(p):
        return solve_ivp(lambda t, y: [y[1], p[1] - y[1]], (0, 2), [0, p[0]], "RK23", rtol=1e-3).y[0, -1] - 1

    problem = Problem(lambda p: p @ p, [2.0, 1.0], 1 / (gradient @ gradient), ineq=lambda p: gradient @ p - 1)
    problem.check(problem.solve(constraints=inequality(distance)), ftol=5e-3, ctol=5e-3)


def test_adaptive_quadrature():
    """The line nearest to t² on [0, 1] in the mean is t − 3/16, at a distance of 1/16."""

    def distance(p, tolerance=1e-4):
        return quad(lambda t: abs(t * t - p[0] * t - p[1]), 0, 1, epsabs=tolerance, full_output=1)[0]

    problem = Problem(lambda p: distance(p, 1e-9), [0.3, 0.4], 1 / 16)
    problem.check(problem.solve(fun=distance), ftol=1e-3)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("inner", ["bisection", "warm fixed point"])
def test_inner_iteration(inner, tolerance):
    """The objective needs the root of z + sin(z)/2 = x₀ + x₁. Its minimum is at z = 1, x₀ = x₁."""
    last = [0.0]

    def bisection(total, tolerance):
        low, high = total - 0.5, total + 0.7
        while high - low > tolerance:
            middle = (low + high) / 2
            if middle + np.sin(middle) / 2 < total:
                low = middle
            else:
                high = middle
        return low

    def warm_fixed_point(total, tolerance):
        new = total - np.sin(last[0]) / 2
        while abs(new - last[0]) > tolerance:
            last[0] = new
            new = total - np.sin(new) / 2
        return last[0]

    def cost(x, find_root, tolerance):
        z = find_root(x.sum(), tolerance)
        return np.exp(z - 1) - z + (x[0] - x[1]) ** 2

    problem = Problem(lambda x: cost(x, bisection, 1e-13), [2.0, 0.5], 0.0)
    find_root = bisection if inner == "bisection" else warm_fixed_point
    result = problem.solve(fun=cost, args=(find_root, tolerance))
    assert problem.is_solved(result.x, ftol=10 * tolerance)
    # With a coarse warm start, replicates agree with each other but not with earlier values at that point.
    has_memory = inner == "warm fixed point" and tolerance > 1e-4
    assert result.success or (has_memory and result.termination == "stalled")


@pytest.mark.parametrize("seed", range(3))
def test_monte_carlo_objective(seed):
    """Exponential utility of two independent normal returns, with all of the money invested."""
    rng = np.random.default_rng(seed)
    mean = np.array([0.6, 0.2])
    variance = np.array([1.0, 0.5])
    problem = Problem(
        lambda w: np.exp(variance @ w**2 / 2 - mean @ w),
        [0.05, 0.95],
        np.exp(-0.22),  # at (0.6, 0.4)
        eq=lambda w: w.sum() - 1,
        bounds=[(0, 1)] * 2,
    )
    result = problem.solve(fun=lambda w: np.exp(-rng.normal(mean, variance**0.5, (4000, 2)) @ w).mean())
    problem.check(result, ftol=0.02)


def test_monte_carlo_constraint():
    """The cheapest capacity that meets an exponential demand nine times in ten is log(10)."""
    rng = np.random.default_rng(0)
    problem = Problem(np.sum, [1.0], np.log(10), ineq=lambda x: 0.1 - np.exp(-x[0]), bounds=[(0, 6)])
    chance = inequality(lambda x: np.mean(rng.exponential(size=5000) < x[0]) - 0.9)
    problem.check(problem.solve(constraints=chance), ftol=0.1, ctol=0.02)


def test_float32_gradient_and_objective():
    def single(function):
        return lambda x: np.float32(function(x.astype(np.float32)))

    HS71.check(HS71.solve(fun=single(HS71.fun), jac=single(derivative(HS71.fun))))


def test_noise_in_the_objective_only():
    result = DISC.solve(fun=noisy(DISC.fun, 1e-3))
    DISC.check(result, ftol=5e-3, ctol=1e-6)
    assert np.max(result.noise["noise_c"]) < 1e-12


def test_noise_in_one_component_only():
    result = DISC.solve(
        constraints=inequality(noisy(lambda x: [x[0] + 5, DISC.ineq(x)], np.array([0, 1e-3])))
    )
    check_within_noise(DISC, result, 1e-3)
    exact_level, noisy_level = result.noise["noise_c"][0]
    assert max(exact_level, result.noise["noise_f"]) < 1e-12
    assert 2e-4 < noisy_level < 5e-3


def test_noise_in_an_inactive_constraint_costs_no_accuracy():
    constraints = [inequality(DISC.ineq), inequality(noisy(lambda x: x[0] + 5, 0.1))]
    DISC.check(DISC.solve(constraints=constraints))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("level", "final"),
    [
        (lambda gap: 1e-2 * gap + 1e-8, 1e-8),
        (lambda gap: 1e-3 / (1 + 1e4 * gap**4), 1e-3),
        (lambda gap: 1e-4 * (gap < 0.5), 1e-4),
        (lambda gap: 1e-2 if gap > 1 else 1e-7, 1e-7),
    ],
    ids=["fades", "grows", "sets in", "drops"],
)
def test_level_changes_along_the_path(level, final, seed):
    rng = np.random.default_rng(seed)
    result = BOWL.solve(fun=lambda x: BOWL.fun(x) + level(BOWL.fun(x) - BOWL.best) * rng.uniform(-1, 1))
    check_within_noise(BOWL, result, final)


@pytest.mark.parametrize("name", ["noise_f", "noise_c"])
@pytest.mark.parametrize("stated", [1e-10, 1e-6])
def test_stated_level_far_too_small(name, stated):
    with pytest.warns(OptimizeWarning, match=f"{name}.*too small"):
        result = CAN.solve(noise=1e-3, options={name: stated})
    assert name in result.message
    assert not result.success or CAN.is_solved(result.x, ftol=1e-2, ctol=5e-3)


@pytest.mark.filterwarnings("ignore:The stated noise")
@pytest.mark.parametrize("name", SAMPLE)
def test_noisy_functions_stated_as_exact_give_no_false_success(name):
    result = SAMPLE[name].solve(noise=1e-3, options={"noise_f": 0, "noise_c": 0})
    assert not result.success or SAMPLE[name].is_solved(result.x, ftol=1e-2, ctol=5e-3)


@pytest.mark.parametrize("name", SAMPLE)
def test_exact_derivatives_of_noisy_values(name):
    check_within_noise(SAMPLE[name], SAMPLE[name].solve(True, noise=1e-3), 1e-3)


@pytest.mark.parametrize("stated", [None, 0.3])
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_noisy_gradient_is_replaced_by_differences(noise, stated):
    result = BOWL.solve(noise=noise, jac=noisy(derivative(BOWL.fun), 0.3), options={"noise_g": stated})
    BOWL.check(result)


def test_noisy_jacobian_is_replaced_by_differences():
    DISC.check(DISC.solve(True, constraints=inequality(DISC.ineq, jac=noisy(derivative(DISC.ineq), 0.1))))


@pytest.mark.parametrize("stated", [None, 0.03])
def test_trusted_noisy_gradient_is_never_replaced(stated):
    fun = Spy(noisy(BOWL.fun, 1e-5))
    options = {"trust_jac": True, "noise_g": stated}
    result = BOWL.solve(fun=fun, jac=noisy(derivative(BOWL.fun), 0.03, 1), options=options)
    BOWL.check(result, ftol=1e-3)
    assert 0.006 < result.noise["noise_g"] < 0.15
    moved = np.count_nonzero(np.array(fun.points)[:, None] - fun.points, axis=2)
    assert not (moved == 1).any()  # no two calls differ in just one variable


@pytest.mark.parametrize("name", SAMPLE)
def test_noisy_restart_from_the_answer(name):
    problem = SAMPLE[name]
    check_within_noise(problem, problem.solve(noise=1e-4, x0=problem.solve().x), 1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_constraints_whose_noise_differs_by_a_million_in_their_own_scales(seed):
    problem = HOCK_SCHITTKOWSKI[106]
    problem.check(problem.solve(noise=1e-3, seed=seed), ftol=0.02, ctol=1e-2)


def test_objective_of_pure_noise():
    problem = replace(DISC, fun=lambda x: 1.0, best=1.0, x0=[2.0, 2.0])
    result = problem.solve(noise=1e-3)
    check_within_noise(problem, result, 1e-3)
    assert result.nfev < 500


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("problem", [DISC, CAN, HS71], ids=["disc", "can", "hs71"])
def test_exact_nonlinear_constraints_are_satisfied_exactly_under_a_noisy_objective(problem, seed):
    problem.check(problem.solve(fun=noisy(problem.fun, 1e-3, seed)), ftol=5e-3, ctol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_large_oscillations_of_a_positive_objective_are_not_taken_for_noise(seed):
    """The objective oscillates many times along the first line, by far more than its value at the start."""
    problem, _ = make_problem(lambda x: 1 + 1e4 * np.sin(3e3 * (x - 1) @ [1, 0.3]) ** 2, [1.0, 1.0], rng=seed)
    problem.noise_estimator.measure(problem.random_line(problem.start.x), problem.start.outputs)
    assert problem.noise_estimate.value_levels[0] < 1e-3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("start", [1e4, 1e10])
def test_relative_noise_is_measured_again_after_a_remote_start(start, seed):
    rng = np.random.default_rng(seed)

    def cost(x):
        return 1 + 10 * (x[0] - x[1]) ** 2 + (x[0] - 1) ** 2 + x[2] ** 2

    result = solve(lambda x: cost(x) * rng.uniform(0.999, 1.001), [-1.2, 1.0, start])
    assert result.success and cost(result.x) < 1.02 and result.noise["noise_f"] < 0.01


@pytest.mark.parametrize("level", [1e-3, 1e-5])
def test_an_equality_written_as_two_noisy_inequalities_does_not_block_the_steps(level):
    """The derivatives are noisy too, so the two constraint gradients are never quite parallel."""
    target = np.array([3.0, 4.0, 0.0, 0.0])

    def gap(rng):
        def with_noise(function, amplitude):
            def noisy_function(x):
                value = np.array(function(x))
                return value + rng.uniform(-amplitude, amplitude, value.shape)

            return noisy_function

        constraint = inequality(
            with_noise(lambda x: [1 - x @ x, x @ x - 1], level),
            jac=with_noise(lambda x: [-2 * x, 2 * x], level**0.5),
        )
        fun = with_noise(lambda x: (x - target) @ (x - target), level)
        jac = with_noise(lambda x: 2 * (x - target), level**0.5)
        result = solve(fun, rng.uniform(-2, 2, 4), jac=jac, constraints=constraint)
        return (result.x - target) @ (result.x - target) - 16 if result.success else np.inf

    gaps = np.array([gap(np.random.default_rng(seed)) for seed in range(20)]) / level
    assert np.isfinite(gaps).all() and np.quantile(gaps, 0.8) < 10


@pytest.mark.parametrize("frequency", [1e6, 3e6, 1e7, 3e7])
@pytest.mark.parametrize("start", [0.3, 0.5, 0.7])
def test_a_small_fast_oscillation_ends_in_success_whichever_model_fails_on_it(frequency, start):
    result = DISC.solve(fun=lambda x: DISC.fun(x) + 1e-5 * np.sin(frequency * x @ [1, 1.3]), x0=[start, 0.5])
    DISC.check(result, ftol=1e-3)
