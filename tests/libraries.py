"""instead_of_slsqp inside real libraries. Plain pytest does not collect this file: run .ci/libraries."""

import numpy as np
import openmdao.api as om
import pandas as pd
import pytest
import statsmodels.api as sm
from openmdao.test_suite.components.sellar import SellarDerivatives
from pypfopt import EfficientFrontier, objective_functions

from rsqp_scipy import instead_of_slsqp

pytestmark = pytest.mark.filterwarnings("default")  # the libraries' own warnings must not fail a test


@pytest.fixture
def slsqp_replaced(tmp_path, monkeypatch):
    """Open a block around the test. Afterwards the journal must show that rsqp was used."""
    monkeypatch.chdir(tmp_path)
    with instead_of_slsqp(journal="run.jsonl"):
        yield
    assert len((tmp_path / "run.jsonl").read_text().splitlines()) > 2


@pytest.fixture
def sellar(slsqp_replaced):
    """Two coupled disciplines. The optimal value is 3.18339, at z = (1.97764, 0) and x = 0."""
    problem = om.Problem(SellarDerivatives(), reports=False)
    problem.model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-14, rtol=1e-14, maxiter=50)
    problem.model.linear_solver = om.DirectSolver()
    problem.model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    problem.model.add_design_var("x", lower=0.0, upper=10.0)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0.0)
    problem.model.add_constraint("con2", upper=0.0)
    problem.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, disp=False)
    problem.setup()
    problem.set_solver_print(-1)
    assert problem.run_driver().success
    return problem, problem.driver._scipy_optimize_result


def test_openmdao_finds_the_answer(sellar):
    _, result = sellar
    assert result.fun == pytest.approx(3.18339, abs=1e-5)
    assert result.x == pytest.approx([1.97764, 0, 0], abs=1e-5)


def test_the_openmdao_model_is_left_at_the_answer(sellar):
    problem, result = sellar
    assert [*problem["z"], *problem["x"]] == pytest.approx(result.x, abs=1e-12)
    assert problem["obj"] == pytest.approx(result.fun, abs=1e-9)


def test_pyportfolioopt_finds_the_minimum_variance(slsqp_replaced):
    variances = np.array([0.04, 0.09, 0.01, 0.16])
    frontier = EfficientFrontier(pd.Series(np.full(4, 0.1)), np.diag(variances))
    weights = frontier.nonconvex_objective(objective_functions.portfolio_variance, np.diag(variances))
    assert list(weights.values()) == pytest.approx(1 / variances / np.sum(1 / variances), abs=1e-3)


def test_statsmodels_fits_with_a_penalty_through_fmin_slsqp(slsqp_replaced):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 3))
    outcome = features @ [1.0, -2.0, 0.0] + rng.logistic(size=200) > 0
    model = sm.Logit(outcome, features)
    fit = model.fit_regularized(method="l1", alpha=8.0, disp=False)
    # The optimality conditions of the lasso.
    score = model.score(fit.params)
    is_nonzero = fit.params != 0
    assert is_nonzero.tolist() == [True, True, False]
    assert score[is_nonzero] == pytest.approx(8 * np.sign(fit.params[is_nonzero]), rel=1e-3)
    assert np.abs(score[~is_nonzero]) < 8
