"""Finite differences and their error bounds, against known derivatives."""

import numpy as np
import pytest
from parts import linearize, make_oracle
from problems import BOWL, Spy, derivative, noisy, within

from rsqp_scipy._noise.line_estimate import NODES, noise_deviation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `rsqp` does during a solve
X = np.array(BOWL.x0)
NO_WEIGHTS = np.zeros(0)  # the problems have no constraints
BOXES = {
    "free": None,
    "on the bounds": [(x, x + 3) for x in X],
    "near the bounds": [(x - 3, x + 0.004) for x in X],
    "narrow": [(x - 1e-3, x + 2e-3) for x in X],
}


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("level", [1e-9, 1e-6, 1e-3])
def test_the_error_bound_holds_inside_the_bounds(level, box):
    for seed in range(5):
        fun = Spy(noisy(BOWL.fun, level, seed))
        derivatives = make_oracle(fun, X, bounds=BOXES[box], noise_f=level)
        iterate = derivatives.differentiate(
            linearize(derivatives, X), NO_WEIGHTS, derivatives.differences.central
        )
        assert (np.abs(iterate.g - derivative(BOWL.fun)(X)) <= 2 * iterate.jacobian_error[0]).all()
        assert box == "free" or within(fun.points, BOXES[box])


@pytest.mark.parametrize("level", [1e-10, 1e-7, 1e-4])
def test_the_central_difference_error_is_of_the_order_of_the_noise_to_the_power_two_thirds(level):
    derivatives = make_oracle(noisy(BOWL.fun, level), X, noise_f=level)
    iterate = derivatives.differentiate(
        linearize(derivatives, X), NO_WEIGHTS, derivatives.differences.central
    )
    assert iterate.jacobian_error.max() < 10 * level ** (2 / 3)


def test_forward_differences_use_the_known_curvature_and_central_ones_reuse_their_points():
    fun = Spy(lambda x: x @ x)
    derivatives = make_oracle(fun, X, noise_f=1e-6)
    linearize(derivatives, X)
    calls = fun.calls
    forward = linearize(derivatives, X + 0.01)
    assert fun.calls == calls + 1 + 3
    assert forward.g == pytest.approx(2 * forward.x, abs=1e-10)
    derivatives.differentiate(forward, NO_WEIGHTS, derivatives.differences.central)
    assert fun.calls == calls + 1 + 6


def test_noise_deviation_is_accurate_under_a_large_trend_and_finds_no_noise_in_a_smooth_function():
    noise = np.random.default_rng(0).normal(0, 1e-3, (NODES.size, 2000))
    sigma, is_detected = noise_deviation(NODES, (50 * NODES**3 - 80 * NODES)[:, None] + noise)
    assert is_detected.mean() > 0.9
    assert np.sqrt(np.mean(sigma[is_detected] ** 2)) == pytest.approx(1e-3, rel=0.15)
    assert not noise_deviation(NODES, np.exp(NODES)[:, None])[1].any()
