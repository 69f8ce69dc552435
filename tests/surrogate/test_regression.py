"""The regression and its posterior, against their mathematics."""

import numpy as np
import pytest

from rsqp_scipy._models.surrogate.posterior import Posterior
from rsqp_scipy._models.surrogate.regression import Regression, kernel
from rsqp_scipy._noise.estimate import NoiseDeviation

LENGTH_SCALES = 0.5, 3.0, 100.0


def regress(S, values, sigma=0.0, dof=0.0, counts=None, basis=None):
    """The regression at the steps S, given a noise measurement `sigma` with `dof` degrees of dof."""
    values = values.reshape(len(S), -1)
    n_outputs = values.shape[1]
    measured = NoiseDeviation(sigma=np.full(n_outputs, sigma), dof=np.full(n_outputs, dof))
    if counts is None:
        counts = np.ones(len(S))
    return Regression(S, values, counts, measured, LENGTH_SCALES, basis)


def quadratic(rng, n):
    """A random quadratic 3 + gᵀs + sᵀHs/2, as a function of the rows s of a matrix, and its g and H."""
    g = rng.normal(size=n)
    H = rng.normal(size=(n, n))
    H = H + H.T
    return lambda S: 3 + S @ g + np.einsum("ij,jk,ik->i", S, H, S) / 2, g, H


def wavy(S):
    """Two smooth outputs of three variables that are not polynomials."""
    return np.column_stack((np.exp(S[:, 0] - S[:, 1] / 2), np.sin(2 * S[:, 0] * S[:, 2]) + S[:, 1] ** 3))


def test_the_kernel_is_a_covariance():
    S = np.random.default_rng(0).normal(size=(30, 3))
    for K in kernel(S, S):
        assert pytest.approx(K.T) == K
        assert np.linalg.eigvalsh(K)[0] > -1e-12 * K.max()


@pytest.mark.parametrize("n", [1, 2, 6])
def test_n_plus_one_points_give_the_linear_interpolant(n):
    rng = np.random.default_rng(n)
    S = rng.normal(size=(n + 1, n))
    g = rng.normal(size=n)
    regression = regress(S, 3 + S @ g)
    assert regression.dof == 0
    assert np.append(regression.value, regression.jacobian) == pytest.approx([3, *g])


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_it_reproduces_a_quadratic(n, unit):
    rng = np.random.default_rng(n)
    f, g, H = quadratic(rng, n)
    S = rng.uniform(-1, 1, ((n + 1) * (n + 2) + 2, n))
    regression = regress(S, unit * f(S))
    T = rng.uniform(-1, 1, (10, n))
    assert regression.predict(T)[:, 0] / unit == pytest.approx(f(T), abs=1e-3)
    assert regression.jacobian[0] / unit == pytest.approx(g, abs=1e-3)
    assert regression.hessian(np.zeros(n), np.ones(1)) / unit == pytest.approx(H, abs=1e-2)
    assert regression.sigma[0] / unit < 1e-3


def test_jacobian_and_hessian_are_the_derivatives_of_the_prediction():
    rng = np.random.default_rng(0)
    h = 1e-4 * np.eye(3)
    S = rng.uniform(-1, 1, (40, 3))
    s = rng.uniform(-1, 1, 3)
    weights = np.array([2.0, -0.7])
    regression = regress(S, wavy(S))
    differences = (regression.predict(s + h) - regression.predict(s - h)).T / 2e-4
    assert regression.jacobian + regression.nonlinear_jacobian(s) == pytest.approx(differences, abs=1e-5)
    second = [
        weights @ (regression.nonlinear_jacobian(s + e) - regression.nonlinear_jacobian(s - e)) / 2e-4
        for e in h
    ]
    assert regression.hessian(s, weights) == pytest.approx(np.array(second), abs=1e-5)
    assert (
        not regression.nonlinear_part(np.zeros(3)).any()
        and not regression.nonlinear_jacobian(np.zeros(3)).any()
    )


def test_each_output_is_fitted_as_if_alone():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1, 1, (40, 3))
    values = (wavy(S) + 1e-3 * rng.normal(size=(40, 2))) * [1e-6, 1e6]
    together = regress(S, values).predict(S / 2)
    for output in range(2):
        assert together[:, output] == pytest.approx(
            regress(S, values[:, output]).predict(S / 2)[:, 0], rel=1e-6
        )


@pytest.mark.parametrize("sigma", [1e-4, 1e-2, 1.0])
def test_it_recovers_the_standard_deviation_of_the_noise(sigma):
    rng = np.random.default_rng(0)
    f, _, _ = quadratic(rng, 3)
    S = rng.uniform(-1, 1, (80, 3))
    regression = regress(S, f(S)[:, None] + sigma * rng.normal(size=(80, 10)))
    assert np.median(regression.sigma) == pytest.approx(sigma, rel=0.2)
    # Least squares with 10 coefficients and 80 points gives √(10/80)·σ = 0.35·σ.
    assert np.std(regression.predict(S) - f(S)[:, None]) < 0.6 * sigma


def test_a_mean_is_weighted_by_its_number_of_evaluations():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1, 1, (60, 2))
    counts = np.tile([1.0, 400.0], 30)
    f, _, _ = quadratic(rng, 2)
    noise = 0.1 * rng.normal(size=(60, 10)) / counts[:, None] ** 0.5
    regression = regress(S, f(S)[:, None] + noise, counts=counts)
    assert np.median(regression.sigma) == pytest.approx(0.1, rel=0.25)
    assert np.std(regression.value - 3) < 0.005


def test_with_a_basis_the_gradient_lies_in_it():
    rng = np.random.default_rng(0)
    basis, _ = np.linalg.qr(rng.normal(size=(4, 2)))
    f, g, _ = quadratic(rng, 4)
    S = rng.uniform(-1, 1, (20, 2)) @ basis.T
    assert regress(S, f(S), basis=basis).jacobian[0] == pytest.approx(basis @ basis.T @ g, abs=1e-3)


@pytest.mark.parametrize(("points", "curvature"), [(8, 1.0), (20, 0.0), (60, 0.0)])
def test_the_posteriors_errors_are_calibrated(points, curvature):
    """Eight points cannot show all the curvature, so that case allows for more, as a certificate does."""
    scores = []
    for rng in map(np.random.default_rng, range(60)):
        f, g, _ = quadratic(rng, 3)
        S = rng.uniform(-1, 1, (points, 3))
        T = rng.uniform(-1, 1, (1, 3))
        regression = regress(S, f(S) + 0.01 * rng.normal(size=points), 0.01, 8.0)
        posterior = Posterior(regression, np.ones(1), curvature)
        error = regression.predict(T)[0, 0] - f(T)[0]
        affine_errors = np.append(regression.value - 3, regression.jacobian - g)
        affine_scores = affine_errors / posterior.affine_covariance.diagonal() ** 0.5
        change_score = (error - (regression.value[0] - 3)) / posterior.standard_deviation(T, change=True)[0]
        scores.append([*affine_scores, error / posterior.standard_deviation(T)[0], change_score])
    assert (np.mean(np.abs(scores) < 2, axis=0) > 0.8).all()  # 0.95 for a normal distribution
    assert (np.median(np.abs(scores), axis=0) > 0.3).all()  # 0.67 for a normal distribution


def test_without_curvature_the_covariance_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1e-4, 1e-4, (30, 2))
    regression = regress(S, S @ [1, 2] + 1e-6 * rng.normal(size=30), 1e-6, 50.0)
    X = np.insert(S, 0, 1, axis=1)
    regression.amplitude[:] = 1.0  # the nonlinear part is then about 1e-8 at these steps
    posterior = Posterior(regression, np.array([3.0]))
    expected = (3 * regression.sigma) ** 2 * np.linalg.inv(X.T @ X)
    assert posterior.affine_covariance.diagonal() == pytest.approx(expected.diagonal(), rel=0.01, abs=0)
    assert posterior.value_error == pytest.approx(expected[0, 0] ** 0.5, rel=0.01)


def test_the_points_chosen_lie_where_the_data_are_missing():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1, 1, (30, 3)) * [1, 0.01, 1]
    posterior = Posterior(regress(S, quadratic(rng, 3)[0](S) + 0.01 * rng.normal(size=30)), np.ones(1))
    axis_steps = np.concatenate((np.eye(3), -np.eye(3))) / 2
    targets = np.concatenate((np.zeros((1, 3)), axis_steps))
    assert set(posterior.choose_points(targets, np.ones(6), axis_steps, 2)) == {1, 4}
    chosen = posterior.choose_points(targets, np.ones(6), axis_steps, 99, given=1)
    assert chosen[0] == 0 and sorted(chosen) == list(range(6))


@pytest.mark.parametrize("seed", range(3))
def test_clustered_and_far_points_together_lose_no_accuracy_to_rounding(seed):
    rng = np.random.default_rng(seed)
    S = rng.uniform(-1, 1, (190, 2)) * np.logspace(-5, 0.3, 190)[:, None]
    quartic = 100 * (S[:, 1] - 2 * S[:, 0] - S[:, 0] ** 2) ** 2 + S[:, 0] ** 2
    regression = regress(S, quartic + rng.normal(0, 1e-5, 190), 1e-5, 8)
    assert abs(regression.value[0]) < 3e-5 and np.abs(regression.jacobian).max() < 1e-2
