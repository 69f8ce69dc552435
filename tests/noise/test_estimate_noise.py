"""`estimate_noise` against known levels. It returns twice the standard deviation."""

import numpy as np
import pytest
from problems import BOWL, DISC, ROSENBROCK, Spy, noisy, within
from scipy.optimize import Bounds, OptimizeWarning

from rsqp_scipy import estimate_noise

X = np.array(BOWL.x0)
UNIFORM_LEVEL = 2 / 3**0.5  # twice the standard deviation of uniform noise in [−1, 1]


def assert_near_one(ratios):
    """The ratios of estimated to true level are centred on 1, and seldom off by over a factor 2.5."""
    assert 0.75 < np.median(ratios) < 1.3
    assert np.mean(np.abs(np.log(ratios)) < np.log(2.5)) >= 0.9
    assert 0.1 < np.min(ratios) <= np.max(ratios) < 10


@pytest.mark.parametrize("level", [1e-12, 1e-8, 1e-4, 1.0])
def test_uniform_noise(level):
    assert_near_one(
        [estimate_noise(noisy(BOWL.fun, level, seed), X) / (UNIFORM_LEVEL * level) for seed in range(60)]
    )


def test_normal_noise():
    rng = np.random.default_rng(0)
    assert_near_one(
        [estimate_noise(lambda x: BOWL.fun(x) + rng.normal(0, 1e-3), X) / 2e-3 for _ in range(60)]
    )


@pytest.mark.parametrize("decimals", [2, 5, 9])
def test_rounded_output(decimals):
    level = UNIFORM_LEVEL * 0.5 * 10.0**-decimals
    points = X + np.random.default_rng(0).uniform(-0.3, 0.3, (40, 3))
    assert_near_one([estimate_noise(lambda x: round(BOWL.fun(x), decimals), x) / level for x in points])


def test_float32_output():
    level = UNIFORM_LEVEL * 0.5 * float(np.spacing(np.float32(BOWL.fun(X))))
    assert_near_one(
        [estimate_noise(lambda x: np.float32(BOWL.fun(x)), X, rng=seed) / level for seed in range(40)]
    )


def test_piecewise_smooth_noise():
    def with_sawtooth(x):
        return BOWL.fun(x) + 1e-4 * (2 * (1e5 * x.sum() % 1) - 1)

    assert_near_one(
        [estimate_noise(with_sawtooth, X, rng=seed) / (UNIFORM_LEVEL * 1e-4) for seed in range(40)]
    )


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_any_units(unit):
    fun = BOWL.in_units(1 / unit, variables=unit).fun
    level = 1e-5 / unit
    assert_near_one(
        [estimate_noise(noisy(fun, level, seed), X * unit) / (UNIFORM_LEVEL * level) for seed in range(40)]
    )


def test_function_that_is_zero_at_a_point_that_is_zero():
    assert_near_one(
        [estimate_noise(noisy(np.sum, 1e-6, seed), [0, 0]) / (UNIFORM_LEVEL * 1e-6) for seed in range(40)]
    )


@pytest.mark.parametrize("problem", [BOWL, DISC, ROSENBROCK], ids=["bowl", "disc", "rosenbrock"])
def test_exact_function_gives_its_rounding_error(problem):
    levels = [estimate_noise(problem.fun, problem.x0, rng=seed) for seed in range(20)]
    assert all(isinstance(level, float) and 0 <= level < 1e-12 for level in levels)


def test_each_entry_has_its_own_level():
    levels = np.array([1e-2, 1e-9, 0])
    estimates = np.array([estimate_noise(noisy(np.exp, levels, seed), X) for seed in range(40)])
    assert_near_one(estimates[:, :2] / (UNIFORM_LEVEL * levels[:2]))
    assert estimates[:, 2].max() < 1e-13


@pytest.mark.parametrize(
    "bounds", [[(2, 3), (-1, -0.5), (-1, 0)], [(2, 2), (0, 1e-7), (None, None)], [(5, 6)] * 3], ids=repr
)
def test_evaluations_stay_within_the_bounds(bounds):
    fun = Spy(noisy(BOWL.fun, 1e-4))
    assert_near_one(
        [estimate_noise(fun, X, bounds=bounds, rng=seed) / (UNIFORM_LEVEL * 1e-4) for seed in range(30)]
    )
    assert within(fun.points, bounds)


def test_function_that_is_undefined_on_one_side():
    fun = noisy(lambda x: x[0] ** 2 if x[0] >= 1 else np.nan, 1e-4)
    assert 1e-5 < estimate_noise(fun, [1.0]) < 1e-3


def test_args_and_cost():
    fun = Spy(noisy(BOWL.fun, 1e-4))
    assert 1e-2 < estimate_noise(lambda x, factor: factor * fun(x), X, args=(1e3,)) < 1
    assert fun.calls <= 30


def test_rng():
    def estimate(**keywords):
        return estimate_noise(lambda x: round(BOWL.fun(x), 8), X, **keywords)

    assert estimate() == estimate()
    assert estimate(rng=1) == estimate(rng=np.random.default_rng(1)) != estimate(rng=2)


@pytest.mark.parametrize(
    ("fun", "bounds"), [(lambda x: 3.0, None), (lambda x: np.nan, None), (BOWL.fun, Bounds(X, X))]
)
def test_warns_and_returns_nan_if_there_is_no_estimate(fun, bounds):
    with pytest.warns(OptimizeWarning, match="cannot tell"):
        assert np.isnan(estimate_noise(fun, X, bounds=bounds))


def test_the_warning_names_the_entries_without_an_estimate():
    fun = noisy(np.sum, 1e-3)
    with pytest.warns(OptimizeWarning, match=r"\[1\]"):
        assert np.isnan(estimate_noise(lambda x: [fun(x), 2.0], X)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("name", "value"), [("x", [np.nan]), ("x", [[1, 2]]), ("bounds", [(1, 0)] * 3), ("rng", "a"), ("fun", 1)]
)
def test_bad_input(name, value):
    fun = Spy(BOWL.fun)
    with pytest.raises((ValueError, TypeError), match=f"^{name}"):
        estimate_noise(**{"fun": fun, "x": X, name: value})
    assert fun.calls == 0
