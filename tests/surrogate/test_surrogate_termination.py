"""Termination on a surrogate model: feasible directions, the bound on the decrease, and restoration."""

import numpy as np
import pytest
from parts import exact_model, make_surrogate, step_on
from problems import DISC, inequality, noisy, solve

from rsqp_scipy._models.surrogate.decrease_bound import bound_decrease, feasible_directions
from rsqp_scipy._models.surrogate.restoration import restore_feasibility
from rsqp_scipy._sqp import subproblems
from rsqp_scipy._sqp.restoration import least_norm_step
from rsqp_scipy._termination.criteria import TerminationTest

pytestmark = pytest.mark.usefixtures("silent_numpy")

SIGMA = 1e-4


def test_null_space_directions_keep_the_active_set_and_each_inward_direction_leaves_one_member():
    x = np.array([*DISC.x, 1.0])
    constraints = inequality(lambda x: [DISC.ineq(x[:2]), 5 - x[0]])
    bounds = [(None, None), (None, None), (1, None)]
    model = exact_model(lambda x: DISC.fun(x) + x[2], x, constraints=constraints, bounds=bounds)
    directions = feasible_directions(model, step_on(model))
    normals = np.array([[0, 0, -1], model.jacobian[1]])
    assert directions.active.tolist() == [True, False]
    assert directions.null_space @ normals.T == pytest.approx(np.zeros((1, 2)), abs=1e-9)
    assert np.sign((directions.inward @ normals.T).round(9)).tolist() == [[-1, 0], [0, -1]]
    assert directions.inward_derivative == pytest.approx(directions.inward @ model.jacobian[0], rel=0.01)


@pytest.mark.parametrize("spread", [(0.3, 0.3), (0.3, 0.001)], ids=["both axes sampled", "one axis sampled"])
def test_a_decrease_is_ruled_out_only_where_the_data_show_an_increase(spread):
    rng = np.random.default_rng(0)
    points = 1 + np.concatenate([rng.uniform(-1, 1, (20, 2)) * spread * fraction for fraction in (1, 0.1)])
    model = make_surrogate(lambda x: np.sum((x - 1) ** 2) + SIGMA * rng.normal(), [1.0, 1.0], points, SIGMA)[
        1
    ]
    step = step_on(model)
    noise_level = model.noise[0]
    directions = feasible_directions(model, step)
    posterior = model.posterior(np.ones(1), 1.0)
    bound = bound_decrease(model, step, directions, posterior, noise_level, noise_level)
    sampled = np.abs(directions.all[:, 0]) > 0.99 if spread[1] < 0.3 else np.ones(4, dtype=bool)
    assert bound.is_bounded[sampled].all() and (bound.decrease[sampled] < noise_level).all()
    assert (bound.decrease[~sampled] > 2 * noise_level).all() and sampled.sum() == (
        2 if spread[1] < 0.3 else 4
    )


def test_restoration_satisfies_an_exact_constraint_in_a_few_calls():
    x = 1.02 * DISC.x
    points = x + np.random.default_rng(0).uniform(-0.2, 0.2, (12, 2))
    builder, model = make_surrogate(DISC.fun, x, points, constraints=inequality(DISC.ineq))
    last = restore_feasibility(
        TerminationTest(None, model.iterate, np.zeros(1)), builder, model, step_on(model)
    )
    assert DISC.ineq(last.iterate.x) > -1e-8
    assert last.iterate.x == pytest.approx(DISC.x, abs=0.02)
    assert builder.functions.evaluator.calls[0] <= 13 + 6


@pytest.mark.parametrize(("noise", "length"), [(0.0, 0.3), (0.01, 0.01)])
def test_restoration_takes_no_long_step_for_constraints_that_are_parallel_within_noise(noise, length):
    J = np.array([[1.0, 0.0], [1.0, 0.01]])
    c = np.array([0.009, 0.012])
    s = least_norm_step(J, c, np.full(2, noise))
    assert np.abs(c + J @ s).max() <= noise + 1e-12
    assert np.linalg.norm(s) == pytest.approx(length, rel=0.1)


def test_a_failed_qp_does_not_cause_a_false_success(monkeypatch):
    monkeypatch.setattr(subproblems, "project", lambda *arguments: None)
    result = solve(noisy(DISC.fun, SIGMA), DISC.x0, constraints=inequality(DISC.ineq))
    assert not result.success or result.x == pytest.approx(DISC.x, abs=0.02)
