"""`result.multipliers` has SLSQP's order and sign: ∇f = Σ λ_i ∇c_i, equalities first, with c_i ≥ 0."""

import warnings

import numpy as np
import pytest
from problems import CAN, DISC, HOCK_SCHITTKOWSKI, HS43, equality, inequality, solve
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

# For f = ‖x − TARGET‖²/2, a constraint that is active at x_j = b has the multiplier ±(b − TARGET_j).
TARGET = np.array([1.0, 2.0, 3.0, 4.0])
IDENTITY = np.eye(4)

LAYOUTS = {
    "equalities come first": ([inequality(lambda x: x[0] - 3), equality(lambda x: x[1] + 3)], [-5, 2]),
    "an equality's sign is the user's": ([equality(lambda x: -x[1] - 3)], [5]),
    "inactive components keep their place": (
        [inequality(lambda x: [x[0] + 9, x[1] - 5, 9 - x[2]])],
        [0, 3, 0],
    ),
    "an active ub has a positive multiplier": ([LinearConstraint(IDENTITY[:2], -np.inf, [0, -1])], [1, 3]),
    "all lb come before all ub": (
        [NonlinearConstraint(lambda x: x[:2], [-7, 6], [-1, 9])],
        [0, 4, 2, 0],
    ),
    "object by object": (
        [
            LinearConstraint(IDENTITY[0], -5, 0),
            LinearConstraint(IDENTITY[1], 4, 8),
            inequality(lambda x: x[2] - 6),
        ],
        [0, 1, 2, 0, 3],
    ),
    "components without lb and ub have none": ([LinearConstraint(IDENTITY[:2], [-np.inf, 7], np.inf)], [5]),
    "one mixed object": ([LinearConstraint(IDENTITY[:3], [2, 0, -np.inf], [np.inf, 0, 0])], [-2, 1, 3]),
    # minimize splits a mixed object in two for SLSQP, and appends the inequalities to the list.
    "inequalities of a mixed object come last": (
        [
            NonlinearConstraint(lambda x: x[:2], [2, 0], [np.inf, 0]),
            inequality(lambda x: x[2] - 6),
            equality(lambda x: x[3] - 8),
        ],
        [-2, 4, 3, 1],
    ),
}


def distance(x):
    return 0.5 * np.sum((x - TARGET) ** 2)


def multipliers_of_slsqp(**arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns about objects that mix equalities and inequalities
        result = minimize(method="SLSQP", tol=1e-11, **arguments)
    if "multipliers" not in result:
        pytest.skip("SLSQP has no multipliers in this version of SciPy")
    return result.multipliers


@pytest.mark.parametrize("layout", LAYOUTS)
def test_order_and_sign(layout):
    constraints, expected = LAYOUTS[layout]
    assert solve(distance, np.ones(4), constraints=constraints).multipliers == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_slsqp_has_that_order_and_sign(layout):
    constraints, expected = LAYOUTS[layout]
    slsqp_multipliers = multipliers_of_slsqp(fun=distance, x0=np.ones(4), constraints=constraints)
    assert slsqp_multipliers == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("number", [7, 14, 35, 40, 43, 63, 71, 78, 100])
def test_nonlinear_problems_agree_with_slsqp(number):
    problem = HOCK_SCHITTKOWSKI[number]
    slsqp_multipliers = multipliers_of_slsqp(**problem.arguments(True))
    assert problem.solve(True, tol=1e-10).multipliers == pytest.approx(slsqp_multipliers, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize(("problem", "expected"), [(DISC, [5**0.5 - 1]), (CAN, [1]), (HS43, [1, 0, 2])])
def test_closed_forms(problem, expected, noise):
    assert problem.solve(noise=noise).multipliers == pytest.approx(expected, abs=0.02)


def test_bounds_have_no_multipliers():
    assert solve(distance, np.zeros(4), bounds=[(0, 1)] * 4).multipliers.shape == (0,)


def test_the_multipliers_of_copies_of_a_constraint_add_up_to_its_multiplier():
    multipliers = DISC.solve(constraints=[inequality(DISC.ineq)] * 3).multipliers
    assert multipliers.min() >= 0
    assert multipliers.sum() == pytest.approx(5**0.5 - 1, abs=1e-2)
