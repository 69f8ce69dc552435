"""The fitted oracle: its models, and the values that it leaves out."""

import numpy as np
import pytest
from parts import exact_model, make_fit
from problems import inequality
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rsqp_scipy._models.surrogate.model import Coordinates

pytestmark = pytest.mark.usefixtures("silent_numpy")

X, SIGMA = np.array([2.0, -3.0]), 1e-3


def bowl(x):
    return x @ x + x[0] * x[1]


def noisy_fit(seed, spikes=()):
    """The fit of 30 points around X. The first of them are off by `spikes`."""
    rng = np.random.default_rng(seed)
    points = X + rng.uniform(-0.3, 0.3, (30, 2))
    off = {x.tobytes(): spike for x, spike in zip(points, spikes)}
    return make_fit(lambda x: bowl(x) + SIGMA * rng.normal() + off.get(x.tobytes(), 0), X, points, SIGMA)


@pytest.mark.parametrize("log", [None, np.array([True, False])])
def test_steps_and_points_are_inverse(log):
    frame, S = Coordinates(X, np.array([2.0, 10.0]), log), np.array([[0.0, 0.0], [-3.0, 0.4]])
    assert frame.to_steps(frame.to_points(S)) == pytest.approx(S)
    assert (frame.to_points(S)[1, 0] > 0) == (log is not None)


def test_a_model_has_every_row_with_its_sign_and_limit():
    rows = [NonlinearConstraint(lambda x: x[0] * x[1], -7, 1), LinearConstraint([1, 2], ub=5)]
    model, s = exact_model(bowl, X, constraints=rows), np.array([0.1, -0.2])
    x = model.coordinates.to_points(s)
    f, *c = model.value_at(s)
    assert f == pytest.approx(bowl(x), abs=1e-3)
    assert sorted(c) == pytest.approx(sorted([-7 - x[0] * x[1], x[0] * x[1] - 1, x @ [1, 2] - 5]), abs=1e-3)
    assert model.jacobian_at(s)[0] / model.coordinates.x_scale == pytest.approx(2 * x + x[::-1], abs=1e-2)


def test_a_supplied_derivative_is_not_fitted():
    model = exact_model(bowl, X, jac=lambda x: np.array([7.0, 8.0]), constraints=inequality(np.sum))
    assert model.iterate.jacobian[0].tolist() == [7, 8]
    assert model.iterate.jacobian[1] == pytest.approx([-1, -1])


def test_samples_stay_inside_the_bounds_and_the_linear_rows():
    model = exact_model(bowl, X, bounds=[(1.5, 4), (None, -3)], constraints=LinearConstraint([1, 1], ub=-0.5))
    points = model.coordinates.to_points(model.clip_steps(np.random.default_rng(0).normal(size=(200, 2))))
    assert (points[:, 0] >= 1.5).all() and (points[:, 1] <= -3).all() and (points.sum(axis=1) <= -0.5).all()
    assert np.ptp(points, axis=0).min() > 0.5


@pytest.mark.parametrize("spikes", [(), (2.0,), (-50.0,), (5.0, -4.0)], ids=str)
def test_the_outliers_are_found_and_nothing_else(spikes):
    for seed in range(5):
        fitted, model = noisy_fit(seed, spikes)
        if len(spikes) > 1:  # one may hide the other from the first fit
            model = fitted.fit(model.iterate)
        assert fitted.sample_set.is_outlier.nonzero()[0].tolist() == list(range(1, 1 + len(spikes)))
        assert model.iterate.g == pytest.approx(2 * X + X[::-1], abs=20 * SIGMA)


@pytest.mark.parametrize("failure", [np.nan, -np.inf, 1e30])
def test_a_failed_run_is_tried_again_beside_it_and_is_no_site(failure):
    points = X + np.random.default_rng(0).uniform(-0.3, 0.3, (12, 2))
    fitted, model = make_fit(lambda x: failure if x[0] > 3 else bowl(x), X, points)
    near, far = (
        fitted.evaluate(model, model.coordinates.to_steps(np.array([[x, -3.0]]))) for x in (3.01, 9.0)
    )
    assert near.f == bowl(near.x) and np.isnan(far.f)
    assert len(fitted.sample_set.x) == 14 and len(fitted.failed_points) == 1


@pytest.mark.parametrize(("wrong", "often"), [(0, False), (2, False), (30, True)])
def test_a_few_wrong_values_among_many_do_not_rule_out_differences(wrong, often):
    """Jumps in the noise pass for a failed run now and then."""
    fitted, _ = noisy_fit(0)
    fitted.sample(X + np.random.default_rng(1).uniform(-0.3, 0.3, (1000, 2)))
    fitted.count_outliers(wrong)
    assert fitted.has_frequent_outliers == often
