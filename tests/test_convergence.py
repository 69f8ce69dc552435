"""Smooth problems: published optima, the rate of convergence, and the cost compared with SLSQP's."""

from dataclasses import replace

import numpy as np
import pytest
from problems import BOWL, CAN, DISC, HOCK_SCHITTKOWSKI, HS43, SAMPLE, Problem, Spy
from scipy.optimize import minimize

from rsqp_scipy import Termination

RESTARTED = SAMPLE | {f"hs{number}": HOCK_SCHITTKOWSKI[number] for number in (1, 5, 6, 26)}
both_ways = pytest.mark.parametrize("derivatives", [True, False], ids=["supplied", "differenced"])


@both_ways
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(number, derivatives):
    problem = HOCK_SCHITTKOWSKI[number]
    result = problem.solve(derivatives)
    problem.check(result, ctol=1e-3 if number == 106 else 1e-6)  # its constraints have terms of 1e6
    assert result.termination == Termination.CONVERGED


@pytest.mark.parametrize("problem", [BOWL, CAN, DISC, HS43], ids=["bowl", "can", "disc", "hs43"])
def test_convergence_is_superlinear(problem):
    seen = Spy(lambda x: np.linalg.norm(x - problem.x))
    problem.solve(True, callback=seen, tol=1e-16)
    errors = np.array(seen.values)
    assert errors.min() < 1e-7
    # Halving the error at each iteration would take 17 iterations for these five digits.
    assert np.argmax(errors < 1e-7) - np.argmax(errors < 1e-2) <= 7


@both_ways
def test_curved_constraint_does_not_cut_the_steps_short(derivatives):
    """The Maratos effect: near the solution, a full step raises both the objective and the violation."""
    start = [np.cos(0.3), np.sin(0.3)]
    problem = Problem(lambda x: 20 * (x @ x - 1) - x[0], start, -1.0, eq=lambda x: x @ x - 1)
    result = problem.solve(derivatives)
    problem.check(result)
    assert result.nit <= 15


@both_ways
def test_sixty_variables(derivatives):
    weights = np.linspace(1, 30, 60)
    best = 1 / np.sum(1 / weights)  # x_j is proportional to 1/weights_j
    problem = Problem(
        lambda x: weights @ x**2, np.ones(60), best, eq=lambda x: x.sum() - 1, bounds=[(0, None)] * 60
    )
    problem.check(problem.solve(derivatives))


@both_ways
@pytest.mark.parametrize("name", RESTARTED)
def test_restart_from_the_answer_is_short(name, derivatives):
    problem = RESTARTED[name]
    result = replace(problem, x0=problem.solve(derivatives, tol=1e-10).x).solve(derivatives)
    problem.check(result)
    assert result.termination == Termination.CONVERGED
    assert result.nfev <= 10 * (result.x.size + 1)


@both_ways
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
def test_smooth_problems_cost_about_as_much_as_with_slsqp(derivatives):
    ratios = []
    for problem in HOCK_SCHITTKOWSKI.values():
        slsqp_result = minimize(method="SLSQP", **problem.arguments(derivatives))
        if problem.is_solved(slsqp_result.x):
            rsqp_result = problem.solve(derivatives)
            ratios.append(
                (rsqp_result.nfev + derivatives * rsqp_result.njev)
                / (slsqp_result.nfev + derivatives * slsqp_result.njev)
            )
    assert np.median(ratios) < 1.3
