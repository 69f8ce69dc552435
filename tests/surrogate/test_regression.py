"""The regression and its posterior, against their mathematics."""

import numpy as np
import pytest

from rsqp_scipy._models.surrogate.posterior import Posterior
from rsqp_scipy._models.surrogate.regression import NoiseDeviation, Regression, kernel

LENGTHS = 0.5, 3.0, 100.0


def regress(S, values, sigma=0.0, freedom=0.0, counts=None, basis=None):
    values = values.reshape(len(S), -1)
    level = NoiseDeviation(np.full(values.shape[1], sigma), np.full(values.shape[1], freedom))
    return Regression(S, values, np.ones(len(S)) if counts is None else counts, level, LENGTHS, basis)


def quadratic(rng, n):
    """A random one, for steps in rows, with its gradient and Hessian at 0, where its value is 3."""
    g, H = rng.normal(size=n), rng.normal(size=(n, n))
    H = H + H.T
    return lambda S: 3 + S @ g + np.einsum("ij,jk,ik->i", S, H, S) / 2, g, H


def wavy(S):
    return np.column_stack((np.exp(S[:, 0] - S[:, 1] / 2), np.sin(2 * S[:, 0] * S[:, 2]) + S[:, 1] ** 3))


def test_the_kernel_is_a_covariance():
    S = np.random.default_rng(0).normal(size=(30, 3))
    for K in kernel(S, S):
        assert pytest.approx(K.T) == K
        assert np.linalg.eigvalsh(K)[0] > -1e-12 * K.max()


@pytest.mark.parametrize("n", [1, 2, 6])
def test_the_fewest_points_give_the_plane_through_them(n):
    rng = np.random.default_rng(n)
    S, g = rng.normal(size=(n + 1, n)), rng.normal(size=n)
    fit = regress(S, 3 + S @ g)
    assert fit.dof == 0
    assert np.append(fit.value, fit.jacobian) == pytest.approx([3, *g])


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_it_reproduces_a_quadratic(n, unit):
    rng = np.random.default_rng(n)
    (f, g, H), S = quadratic(rng, n), rng.uniform(-1, 1, ((n + 1) * (n + 2) + 2, n))
    fit, T = regress(S, unit * f(S)), rng.uniform(-1, 1, (10, n))
    assert fit.predict(T)[:, 0] / unit == pytest.approx(f(T), abs=1e-3)
    assert fit.jacobian[0] / unit == pytest.approx(g, abs=1e-3)
    assert fit.hessian(np.zeros(n), np.ones(1)) / unit == pytest.approx(H, abs=1e-2)
    assert fit.sigma[0] / unit < 1e-3


def test_slope_and_hessian_are_the_derivatives_of_the_prediction():
    rng, h = np.random.default_rng(0), 1e-4 * np.eye(3)
    S, s, weights = rng.uniform(-1, 1, (40, 3)), rng.uniform(-1, 1, 3), np.array([2.0, -0.7])
    fit = regress(S, wavy(S))
    slopes = (fit.predict(s + h) - fit.predict(s - h)).T / 2e-4
    assert fit.jacobian + fit.nonlinear_jacobian(s) == pytest.approx(slopes, abs=1e-5)
    second = [weights @ (fit.nonlinear_jacobian(s + e) - fit.nonlinear_jacobian(s - e)) / 2e-4 for e in h]
    assert fit.hessian(s, weights) == pytest.approx(np.array(second), abs=1e-5)
    assert not fit.nonlinear_part(np.zeros(3)).any() and not fit.nonlinear_jacobian(np.zeros(3)).any()


def test_each_row_is_fitted_as_if_alone():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1, 1, (40, 3))
    values = (wavy(S) + 1e-3 * rng.normal(size=(40, 2))) * [1e-6, 1e6]
    together = regress(S, values).predict(S / 2)
    for row in range(2):
        assert together[:, row] == pytest.approx(regress(S, values[:, row]).predict(S / 2)[:, 0], rel=1e-6)


@pytest.mark.parametrize("sigma", [1e-4, 1e-2, 1.0])
def test_it_recovers_the_level_of_the_noise(sigma):
    rng = np.random.default_rng(0)
    f, S = quadratic(rng, 3)[0], rng.uniform(-1, 1, (80, 3))
    fit = regress(S, f(S)[:, None] + sigma * rng.normal(size=(80, 10)))
    assert np.median(fit.sigma) == pytest.approx(sigma, rel=0.2)
    assert np.std(fit.predict(S) - f(S)[:, None]) < 0.6 * sigma  # 10 coefficients of 80 give 0.35


def test_a_mean_of_many_samples_counts_for_as_many():
    rng = np.random.default_rng(0)
    S, counts = rng.uniform(-1, 1, (60, 2)), np.tile([1.0, 400.0], 30)
    f = quadratic(rng, 2)[0]
    fit = regress(S, f(S)[:, None] + 0.1 * rng.normal(size=(60, 10)) / counts[:, None] ** 0.5, counts=counts)
    assert np.median(fit.sigma) == pytest.approx(0.1, rel=0.25)
    assert np.std(fit.value - 3) < 0.005


def test_with_a_basis_the_gradient_lies_in_it():
    rng = np.random.default_rng(0)
    basis, (f, g, _) = np.linalg.qr(rng.normal(size=(4, 2)))[0], quadratic(rng, 4)
    S = rng.uniform(-1, 1, (20, 2)) @ basis.T
    assert regress(S, f(S), basis=basis).jacobian[0] == pytest.approx(basis @ basis.T @ g, abs=1e-3)


@pytest.mark.parametrize(("points", "curvature"), [(8, 1.0), (20, 0.0), (60, 0.0)])
def test_the_posteriors_errors_are_calibrated(points, curvature):
    """Eight points cannot show all the curvature, so a verdict allows for some that is unseen."""
    scores = []
    for rng in map(np.random.default_rng, range(60)):
        (f, g, _), S, T = quadratic(rng, 3), rng.uniform(-1, 1, (points, 3)), rng.uniform(-1, 1, (1, 3))
        fit = regress(S, f(S) + 0.01 * rng.normal(size=points), 0.01, 8.0)
        posterior, miss = Posterior(fit, np.ones(1), curvature), fit.predict(T)[0, 0] - f(T)[0]
        plane = np.append(fit.value - 3, fit.jacobian - g) / posterior.affine_covariance.diagonal() ** 0.5
        change = (miss - (fit.value[0] - 3)) / posterior.error(T, change=True)[0]
        scores.append([*plane, miss / posterior.error(T)[0], change])
    assert (np.mean(np.abs(scores) < 2, axis=0) > 0.8).all()  # 0.95 for a normal distribution
    assert (np.median(np.abs(scores), axis=0) > 0.3).all()  # and 0.67


def test_without_curvature_the_covariance_is_that_of_least_squares():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1e-4, 1e-4, (30, 2))
    fit, X = regress(S, S @ [1, 2] + 1e-6 * rng.normal(size=30), 1e-6, 50.0), np.insert(S, 0, 1, axis=1)
    fit.amplitude[:] = 1.0  # which adds 1e-8 at these steps
    posterior, expected = Posterior(fit, np.array([3.0])), (3 * fit.sigma) ** 2 * np.linalg.inv(X.T @ X)
    assert posterior.affine_covariance.diagonal() == pytest.approx(expected.diagonal(), rel=0.01, abs=0)
    assert posterior.value_error == pytest.approx(expected[0, 0] ** 0.5, rel=0.01)


def test_the_points_chosen_lie_where_the_data_are_missing():
    rng = np.random.default_rng(0)
    S = rng.uniform(-1, 1, (30, 3)) * [1, 0.01, 1]
    posterior = Posterior(regress(S, quadratic(rng, 3)[0](S) + 0.01 * rng.normal(size=30)), np.ones(1))
    cross = np.concatenate((np.eye(3), -np.eye(3))) / 2
    targets = np.concatenate((np.zeros((1, 3)), cross))
    assert set(posterior.choose_points(targets, np.ones(6), cross, 2)) == {1, 4}
    chosen = posterior.choose_points(targets, np.ones(6), cross, 99, given=1)
    assert chosen[0] == 0 and sorted(chosen) == list(range(6))


@pytest.mark.parametrize("seed", range(3))
def test_crowded_points_do_not_drown_the_far_ones_in_rounding(seed):
    rng = np.random.default_rng(seed)
    S = rng.uniform(-1, 1, (190, 2)) * np.logspace(-5, 0.3, 190)[:, None]
    quartic = 100 * (S[:, 1] - 2 * S[:, 0] - S[:, 0] ** 2) ** 2 + S[:, 0] ** 2
    fit = regress(S, quartic + rng.normal(0, 1e-5, 190), 1e-5, 8)
    assert abs(fit.value[0]) < 3e-5 and np.abs(fit.jacobian).max() < 1e-2
