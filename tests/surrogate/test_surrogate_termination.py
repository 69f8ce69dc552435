"""The parts of the fit's verdict: the open directions, what they may hide, and restoration."""

import numpy as np
import pytest
from parts import exact_model, make_fit
from problems import DISC, inequality, noisy, solve

from rsqp_scipy._models.surrogate import subproblem as model_step
from rsqp_scipy._models.surrogate.decrease_bound import bound_decrease, feasible_directions
from rsqp_scipy._models.surrogate.restoration import restore_feasibility
from rsqp_scipy._models.surrogate.subproblem import SurrogateSubproblem
from rsqp_scipy._models.surrogate.trust_region import SurrogateScaling
from rsqp_scipy._sqp.restoration import least_norm_step
from rsqp_scipy._termination.criteria import TerminationTest

pytestmark = pytest.mark.usefixtures("silent_numpy")

SIGMA = 1e-4


def step_on(model):
    scaling = SurrogateScaling(model)
    return SurrogateSubproblem(scaling).solve(model, 0.3), scaling


def test_tangents_keep_the_active_rows_and_each_edge_leaves_one():
    x = np.array([*DISC.x, 1.0])
    rows, bounds = inequality(lambda x: [DISC.ineq(x[:2]), 5 - x[0]]), [(None, None), (None, None), (1, None)]
    model = exact_model(lambda x: DISC.fun(x) + x[2], x, constraints=rows, bounds=bounds)
    axes = feasible_directions(model, *step_on(model))
    normals = np.array([model.jacobian[1], [0, 0, -1]])
    assert axes.active.tolist() == [True, False]
    assert axes.null_space @ normals.T == pytest.approx(np.zeros((1, 2)), abs=1e-9)
    assert np.sign((axes.inward @ normals.T).round(9)).tolist() == [[-1, 0], [0, -1]]
    assert axes.inward_slope == pytest.approx(axes.inward @ model.jacobian[0], rel=0.01)


@pytest.mark.parametrize("spread", [(0.3, 0.3), (0.3, 0.001)], ids=["seen", "unseen"])
def test_a_gain_is_ruled_out_only_where_the_data_show_a_rise(spread):
    rng = np.random.default_rng(0)
    points = 1 + np.concatenate([rng.uniform(-1, 1, (20, 2)) * spread * share for share in (1, 0.1)])
    model = make_fit(lambda x: np.sum((x - 1) ** 2) + SIGMA * rng.normal(), [1.0, 1.0], points, SIGMA)[1]
    (step, scaling), band = step_on(model), model.noise[0]
    axes, posterior = feasible_directions(model, step, scaling), model.posterior(np.ones(1), 1.0)
    found = bound_decrease(model, step, axes, posterior, band, band)
    seen = np.abs(axes.all[:, 0]) > 0.99 if spread[1] < 0.3 else np.ones(4, dtype=bool)
    assert found.is_bounded[seen].all() and (found.decrease[seen] < band).all()
    assert (found.decrease[~seen] > 2 * band).all() and seen.sum() == (2 if spread[1] < 0.3 else 4)


def test_restoration_meets_an_exact_row_in_a_few_calls():
    x = 1.02 * DISC.x
    points = x + np.random.default_rng(0).uniform(-0.2, 0.2, (12, 2))
    fitted, model = make_fit(DISC.fun, x, points, constraints=inequality(DISC.ineq))
    last = restore_feasibility(
        TerminationTest(None, model.iterate, np.zeros(1), 1000), fitted, model, *step_on(model)
    )
    assert DISC.ineq(last.iterate.x) > -1e-8
    assert last.iterate.x == pytest.approx(DISC.x, abs=0.02)
    assert fitted.functions.evaluator.calls[0] <= 13 + 6


@pytest.mark.parametrize(("noise", "length"), [(0.0, 0.3), (0.01, 0.01)])
def test_restoration_does_not_chase_the_point_where_the_noise_of_parallel_rows_crosses(noise, length):
    J, c = np.array([[1.0, 0.0], [1.0, 0.01]]), np.array([0.009, 0.012])
    s = least_norm_step(J, c, np.full(2, noise))
    assert np.abs(c + J @ s).max() <= noise + 1e-12
    assert np.linalg.norm(s) == pytest.approx(length, rel=0.1)


def test_a_qp_that_fails_is_no_sign_of_a_solution(monkeypatch):
    monkeypatch.setattr(model_step, "project", lambda *arguments: None)
    result = solve(noisy(DISC.fun, SIGMA), DISC.x0, constraints=inequality(DISC.ineq))
    assert not result.success or result.x == pytest.approx(DISC.x, abs=0.02)
