"""Kinks under noise, and the planes that are fitted for them."""

import numpy as np
import pytest
from parts import make_problem
from problems import Problem, inequality, noisy, solve

from rsqp_scipy._models.bundle.fitted_cuts import fit_max_affine


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_planes_of_a_maximum_are_recovered(count, seed):
    rng = np.random.default_rng(seed)
    gradients = np.array([[1, 0.3], [-1, 0.5], [0.2, -1]])[:count]
    S = rng.uniform(-1, 1, (80, 2))
    fit = fit_max_affine(S, (S @ gradients.T).max(axis=1) + rng.normal(0, 1e-3, 80), 1e-3, None)
    assert fit.misfit < 1.5e-3
    assert np.abs(fit.planes[None, :, 1:] - gradients[:, None]).max(axis=2).min(axis=1).max() < 0.02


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


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_shrinks_along_a_kink_is_measured_again(seed):
    rng = np.random.default_rng(seed)

    def cost(x):
        return 20 * abs(x[1] - np.sin(x[0])) + (x[0] - 4) ** 2 + 0.01

    result = solve(lambda x: cost(x) * rng.uniform(0.999, 1.001), [0.5, 1.0])
    assert not result.success or result.noise["noise_f"] < 0.01 * cost(result.x)
    assert cost(result.x) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_kink_does_not_add_to_the_level_of_stochastic_noise(seed):
    fun = noisy(lambda x: np.abs(x - 1).sum(), 1e-6, seed)
    problem = make_problem(fun, 1 + np.array([6, -6, 9, -9, 12, -12]) * 1e-3, rng=seed)[0]
    noise_estimator = problem.noise_estimator
    start = problem.start
    noise_estimator.pool(np.array([6e-7]), 3, np.array([True]))
    noise_estimator.set_stochastic(np.array([True]))
    noise_estimator.measure(problem.random_line(start.x), start.outputs)
    assert 3e-7 < noise_estimator.current.value_levels[0] < 3e-6


def test_a_noisy_maximum_of_stresses_seldom_gives_success_far_from_the_solution():
    """The kinks are too faint for the kink test, and show only in the misfit of the surrogate model."""
    loads = np.array([3.0, 5, 1, 2])
    lengths = np.array([2.0, 1, 1, 1.5])
    n_false = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        stress = inequality(lambda areas, rng=rng: 1 - np.max(loads / areas) * rng.normal(1, 1e-3))
        result = solve(
            lambda areas: lengths @ areas, np.full(4, 7.0), bounds=[(0.5, 10)] * 4, constraints=stress
        )
        n_false += result.success and result.fun > 1.02 * (lengths @ loads)  # twenty standard deviations
    assert n_false == 0
