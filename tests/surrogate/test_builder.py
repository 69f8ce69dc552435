"""The surrogate builder: its models, and the values that it leaves out."""

import numpy as np
import pytest
from parts import exact_model, make_surrogate
from problems import inequality
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rsqp_scipy._evaluation.log import Evaluations
from rsqp_scipy._models.surrogate.model import Coordinates

pytestmark = pytest.mark.usefixtures("silent_numpy")

X = np.array([2.0, -3.0])
SIGMA = 1e-3


def bowl(x):
    return x @ x + x[0] * x[1]


def noisy_builder(seed, spikes=()):
    """A builder with 30 noisy points around X, and its model. `spikes` are added to the first values."""
    rng = np.random.default_rng(seed)
    points = X + rng.uniform(-0.3, 0.3, (30, 2))
    spike_at = {x.tobytes(): spike for x, spike in zip(points, spikes)}
    return make_surrogate(
        lambda x: bowl(x) + SIGMA * rng.normal() + spike_at.get(x.tobytes(), 0), X, points, SIGMA
    )


@pytest.mark.parametrize("is_logarithmic", [None, np.array([True, False])])
def test_steps_and_points_are_inverse(is_logarithmic):
    coordinates = Coordinates(x=X, x_scale=np.array([2.0, 10.0]), is_logarithmic=is_logarithmic)
    S = np.array([[0.0, 0.0], [-3.0, 0.4]])
    assert coordinates.to_steps(coordinates.to_points(S)) == pytest.approx(S)
    assert (coordinates.to_points(S)[1, 0] > 0) == (is_logarithmic is not None)


def test_a_model_has_every_constraint_with_its_sign_and_limit():
    constraints = [NonlinearConstraint(lambda x: x[0] * x[1], -7, 1), LinearConstraint([1, 2], ub=5)]
    model = exact_model(bowl, X, constraints=constraints)
    s = np.array([0.1, -0.2])
    x = model.coordinates.to_points(s)
    f, *c = model.value_at(s)
    assert f == pytest.approx(bowl(x), abs=1e-3)
    assert sorted(c) == pytest.approx(sorted([-7 - x[0] * x[1], x[0] * x[1] - 1, x @ [1, 2] - 5]), abs=1e-3)
    assert model.jacobian_at(s)[0] / model.coordinates.x_scale == pytest.approx(2 * x + x[::-1], abs=1e-2)


def test_a_supplied_derivative_is_not_fitted():
    model = exact_model(bowl, X, jac=lambda x: np.array([7.0, 8.0]), constraints=inequality(np.sum))
    assert model.iterate.jacobian[0].tolist() == [7, 8]
    assert model.iterate.jacobian[1] == pytest.approx([-1, -1])


def test_samples_stay_inside_the_bounds_and_the_linear_constraints():
    model = exact_model(bowl, X, bounds=[(1.5, 4), (None, -3)], constraints=LinearConstraint([1, 1], ub=-0.5))
    points = model.coordinates.to_points(model.clip_steps(np.random.default_rng(0).normal(size=(200, 2))))
    assert (points[:, 0] >= 1.5).all() and (points[:, 1] <= -3).all() and (points.sum(axis=1) <= -0.5).all()
    assert np.ptp(points, axis=0).min() > 0.5


@pytest.mark.parametrize("spikes", [(), (2.0,), (-50.0,), (5.0, -4.0)], ids=str)
def test_the_outliers_are_found_and_nothing_else(spikes):
    for seed in range(5):
        builder, model = noisy_builder(seed, spikes)
        if len(spikes) > 1:  # one may mask the other in the first regression
            model = builder.fit(model.iterate)
        assert builder.sample_set.is_outlier.nonzero()[0].tolist() == list(range(1, 1 + len(spikes)))
        assert model.iterate.g == pytest.approx(2 * X + X[::-1], abs=20 * SIGMA)


@pytest.mark.parametrize("failure", [np.nan, -np.inf, 1e30])
def test_a_failed_evaluation_is_retried_nearby_and_is_no_sample_point(failure):
    points = X + np.random.default_rng(0).uniform(-0.3, 0.3, (12, 2))
    builder, model = make_surrogate(lambda x: failure if x[0] > 3 else bowl(x), X, points)
    near = builder.evaluate_steps(model, model.coordinates.to_steps(np.array([[3.01, -3.0]])))
    far = builder.evaluate_steps(model, model.coordinates.to_steps(np.array([[9.0, -3.0]])))
    assert near.f == bowl(near.x) and np.isnan(far.f)
    assert len(builder.sample_set.x) == 14 and len(builder.failed_points) == 1


@pytest.mark.parametrize(("n_wrong", "is_frequent"), [(0, False), (2, False), (30, True)])
def test_a_few_wrong_values_among_many_do_not_rule_out_differences(n_wrong, is_frequent):
    """A jump in the noise is sometimes mistaken for a failed evaluation."""
    builder, _ = noisy_builder(0)
    builder.outputs_at(X + np.random.default_rng(1).uniform(-0.3, 0.3, (1000, 2)))
    builder.record_wrong_values(Evaluations(np.zeros((n_wrong, 2)), np.zeros((n_wrong, 1))))
    assert builder.has_frequent_outliers == is_frequent
