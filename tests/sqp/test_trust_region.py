"""The acceptance test and the radius rule that the surrogate and bundle models share."""

import numpy as np
import pytest

from rsqp_scipy._sqp.trust_region import MAX_RADIUS, TrustRegion, is_acceptable

THETA2 = 0.01


def test_errors_within_the_noise_level_never_reject_a_step_that_is_acceptable_without_them():
    rng = np.random.default_rng(0)
    for predicted, epsilon_r in rng.lognormal(0, 3, (200, 2)):
        errors = rng.uniform(-epsilon_r, epsilon_r, 2)
        assert is_acceptable(predicted, THETA2 * predicted + errors.sum(), epsilon_r, THETA2)
        assert not is_acceptable(predicted, -2.001 * epsilon_r, epsilon_r, THETA2)


@pytest.mark.parametrize(
    ("length", "predicted", "actual", "epsilon_r", "expected"),
    [
        pytest.param(1.0, 1.0, 0.9, 0.0, (2.0, 0), id="good, at the boundary"),
        pytest.param(0.5, 1.0, 0.9, 0.0, (1.0, 0), id="good, inside"),
        pytest.param(0.1, 1.0, 0.9, 0.0, (0.5, 0), id="good, well inside"),
        pytest.param(1.0, 1.0, 0.3, 0.0, (1.0, 0), id="fair"),
        pytest.param(1.0, 1.0, -1.0, 0.0, (0.5, 4), id="poor"),
        pytest.param(1e-6, 1.0, -1.0, 0.0, (0.2, 4), id="poor and very short"),
        pytest.param(1.0, 1.0, -np.inf, 0.0, (0.5, 4), id="failed"),
        pytest.param(1.0, 0.5, -1.5, 1.0, (1.0, 0), id="hidden by the noise"),
        pytest.param(1.0, 0.5, -2.5, 1.0, (0.5, 4), id="an increase beyond the noise"),
    ],
)
def test_the_radius_follows_the_ratio_of_the_reductions(length, predicted, actual, epsilon_r, expected):
    region = TrustRegion(radius=1.0, n_poor_steps=3)
    assert region.after_step(length, predicted, actual, epsilon_r) == pytest.approx(expected)


def test_the_radius_is_bounded():
    assert TrustRegion(MAX_RADIUS).enlarged().radius == MAX_RADIUS


def test_steps_on_a_linear_model_converge_to_the_minimum_of_a_parabola():
    x = 10.0
    region = TrustRegion(0.01)
    for _ in range(100):
        d = -np.sign(x) * region.radius
        predicted = -2 * x * d
        actual = x**2 - (x + d) ** 2
        region = region.after_step(abs(d), predicted, actual, 0.0)
        if is_acceptable(predicted, actual, 0.0, THETA2):
            x += d
    assert abs(x) < 1e-8
