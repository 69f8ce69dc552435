"""Success implies a solution, however a problem is posed, and the values reported are true."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import derivative, inequality, noisy, solve


class Posed(NamedTuple):
    excess: object  # the objective, less its minimum
    constraints: object  # not negative where feasible
    x0: np.ndarray
    unit: float  # of the objective
    offset: float

    def fun(self, x):
        return self.unit * (self.excess(x) + self.offset)


def posed(seed):
    """A strictly convex problem in y, built around y = 0. The variables x are mixed, scaled and shifted."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    m = rng.integers(0, 4)
    normals = rng.normal(size=(m, n))
    curvatures = rng.uniform(0, 0.3, m)
    active = rng.random(m) < 0.5
    normals *= np.sign(normals @ rng.normal(size=n))[:, None]  # so that some direction leads inside
    slack = rng.uniform(0.1, 2, m) * ~active
    gradient = (rng.uniform(0.1, 2, m) * active) @ normals
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    mixing = left * 10 ** rng.uniform(-rng.choice([0, 1.5]), 0, n) @ right / 10 ** rng.uniform(-4, 4, n)
    centre = np.linalg.solve(mixing, rng.normal(size=n) * rng.choice([1, 10]))

    def excess(x):
        y = mixing @ (x - centre)
        return gradient @ y + y @ y + 0.1 * np.sum(y**4)

    def constraints(x):
        y = mixing @ (x - centre)
        return np.append(slack + normals @ y - curvatures * (y @ y), 1.0)

    x0 = centre + np.linalg.solve(mixing, rng.uniform(-2, 2, n))
    return Posed(
        excess=excess,
        constraints=constraints,
        x0=x0,
        unit=10 ** rng.uniform(-4, 4),
        offset=rng.choice([0, 1, -100]),
    )


problems = st.integers(0, 2**32 - 1).map(posed)


@given(problems, st.booleans())
def test_without_noise(problem, derivatives):
    jac, constraints_jac = (
        derivative(f) if derivatives else None for f in (problem.fun, problem.constraints)
    )
    result = solve(
        problem.fun, problem.x0, jac=jac, constraints=inequality(problem.constraints, jac=constraints_jac)
    )
    violation = max(-problem.constraints(result.x).min(), 0)
    assert (result.fun, result.maxcv) == (problem.fun(result.x), violation)
    assert result.success, result.message
    assert problem.excess(result.x) < 1e-5 * max(abs(problem.offset), 1) and violation < 1e-5


@given(problems, st.sampled_from([1e-7, 1e-5, 1e-3]))
def test_with_noise(problem, level):
    constraints = inequality(noisy(problem.constraints, level, 1))
    result = solve(noisy(problem.fun, problem.unit * level), problem.x0, constraints=constraints)
    violation = max(-problem.constraints(result.x).min(), 0)
    assert result.fun == pytest.approx(problem.fun(result.x), rel=0, abs=3 * problem.unit * level)
    assert result.maxcv == pytest.approx(violation, abs=3 * level)
    if result.success:
        assert problem.excess(result.x) < 50 * level and violation < 5 * level
        assert result.noise["noise_f"] < 10 * problem.unit * level


def test_most_noisy_solves_succeed():
    """Otherwise a solver that never reports success would pass the test above."""
    results = [
        solve(noisy(p.fun, p.unit * 1e-5), p.x0, constraints=inequality(noisy(p.constraints, 1e-5, 1)))
        for p in map(posed, range(12))
    ]
    assert sum(result.success for result in results) >= 10


@pytest.mark.parametrize("degree", [1, 2])
def test_a_trend_in_calendar_years(degree):
    year = np.arange(1990, 2021.0)
    y = 0.2 * (year - 1990) + 14 + np.random.default_rng(0).normal(0, 0.25, 31)
    minimum = np.polyfit(year - 2005, y, degree, full=True)[1][0]
    result = solve(lambda p: np.sum((np.polyval(p[::-1], year) - y) ** 2), np.zeros(degree + 1))
    assert result.success or degree > 1
    assert not result.success or result.fun == pytest.approx(minimum, rel=1e-4)


@pytest.mark.parametrize("level", [0, 1e-4])
@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_is_zero_but_for_rounding(level, seed):
    target = np.array([0.7, 0.2, 0.5])
    fun = noisy(lambda x: np.sum((x - target) ** 2), level, seed)
    result = solve(fun, [1e-17, 0.9, 4e-15], bounds=[(0, 1)] * 3)
    assert result.success and result.x == pytest.approx(target, abs=0.05)


@pytest.mark.parametrize("power", [1, 2, 4])
def test_an_objective_that_reaches_zero(power):
    """The minima form a curve, because three variables determine two residuals."""
    result = solve(lambda x: np.hypot(x[0] * x[1] - 2, x[1] + x[2] - 3) ** power, [2.0, 2.0, 2.0])
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_large_variable_that_passes_through_zero_keeps_its_scale(seed):
    """With a variable scale of 1, the noise would hide its derivative."""

    def excess(x):
        return (x[0] / 1000 + 0.1) ** 2 + (x[1] - 2) ** 2 + 10 * (x[1] - x[2]) ** 2

    result = solve(noisy(excess, 1e-4, seed), [1000.0, 1.0, 3.0])
    assert result.success and excess(result.x) < 2e-3


@pytest.mark.parametrize(
    ("seed", "level"), [(85, 1e-5), (243, 1e-3), (284, 1e-5), (393, 1e-3), (17910, 1e-3)]
)
def test_problems_whose_large_variables_pass_through_zero(seed, level):
    p = posed(seed)
    result = solve(noisy(p.fun, p.unit * level), p.x0, constraints=inequality(noisy(p.constraints, level, 1)))
    assert result.success and p.excess(result.x) < 25 * level


@pytest.mark.parametrize("seed", [616, 1138])
def test_a_gradient_that_is_extrapolated_from_far_points_is_validated(seed):
    p = posed(seed)
    result = solve(noisy(p.fun, p.unit * 1e-3), p.x0, constraints=inequality(noisy(p.constraints, 1e-3, 1)))
    assert result.success and p.excess(result.x) < 0.025
