"""Kinks under noise, and the planes that are fitted for them."""

import numpy as np
import pytest
from problems import Problem

from rsqp_scipy._kinks.pieces import fit_pieces


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_planes_of_a_maximum_are_recovered(count, seed):
    rng = np.random.default_rng(seed)
    slopes, S = np.array([[1, 0.3], [-1, 0.5], [0.2, -1]])[:count], rng.uniform(-1, 1, (80, 2))
    planes, misfit = fit_pieces(S, (S @ slopes.T).max(axis=1) + rng.normal(0, 1e-3, 80), 1e-3, None)
    assert misfit < 1.5e-3
    assert np.abs(planes[None, :, 1:] - slopes[:, None]).max(axis=2).min(axis=1).max() < 0.02


KINKED = {
    "a corner": Problem(lambda x: x[0] + x[1] / 2, [0.2, 0.1], -1.5, ineq=lambda x: 1 - np.abs(x).max()),
    "a lens": Problem(
        lambda x: x[1], [0.3, 0.2], -(3**0.5), ineq=lambda x: 4 - (abs(x[0]) + 1) ** 2 - x[1] ** 2
    ),
    "a valley": Problem(lambda x: abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2, [3.0, -0.5], 0.0),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", KINKED)
def test_a_minimum_on_a_kink_is_found_within_the_noise(name, seed):
    KINKED[name].check(KINKED[name].solve(noise=1e-4, seed=seed), ftol=2e-3, ctol=1e-3)
