"""The constraint values, the printed summary, and what a solve says when its budget ends."""

import re

import numpy as np
import pytest
from problems import DISC, ROSENBROCK, equality, noisy, solve
from scipy.optimize import LinearConstraint, NonlinearConstraint

# The least x·x is at (1, 2, 3). The last component of the first constraint has no limit.
CONSTRAINTS = [
    NonlinearConstraint(
        lambda x: [1e6 * x[0], x[1] ** 2, np.exp(x[2])], [1e6, -1, -np.inf], [2e6, 50, np.inf]
    ),
    LinearConstraint([0, -1, 0], ub=-2),
    equality(lambda x: x[2] - 3),
]


def solve_constrained(**options):
    return solve(lambda x: x @ x, [3.0, 1.0, 2.0], constraints=CONSTRAINTS, options=options)


@pytest.mark.parametrize("options", [{}, {"maxfev": 1}, {"maxfev": 9}, {"diff_scheme": "fit"}], ids=str)
def test_constr_has_the_values_of_each_constraint_at_x(options):
    result = solve_constrained(**options)
    x = result.x
    expected = [CONSTRAINTS[0].fun(x), [-x[1]], [x[2] - 3]]
    assert [values.tolist() for values in result.constr] == expected
    assert ROSENBROCK.solve().constr == []


def test_under_noise_constr_agrees_with_maxcv():
    for seed in range(10):
        result = DISC.solve(noise=0.01, seed=seed, options={"refine": 30 * (seed % 2)})
        assert max(-result.constr[0][0], 0) == pytest.approx(result.maxcv)
        assert result.constr[0] == pytest.approx(DISC.ineq(result.x), abs=0.02)


def listed_constraints(output):
    rows = re.findall(r"(row \d of \S+) +(\w+) +(\S+) +([<>=]=) (\S+) +(\S+)", output)
    return {
        name: (state, float(value), sign, float(limit), float(last))
        for name, state, value, sign, limit, last in rows
    }


def test_disp_lists_the_active_constraints(capsys):
    solve_constrained(disp=True)
    listed = listed_constraints(capsys.readouterr().out)
    assert list(listed) == [f"row 0 of constraints[{i}]" for i in (2, 0, 1)]
    states, values, signs, limits, multipliers = zip(*listed.values())
    assert (states, signs, limits) == (("active",) * 3, ("==", ">=", "<="), (0, 1e6, -2))
    assert values == pytest.approx(limits, abs=1e-6)
    assert multipliers == pytest.approx((6, 2e-6, 4), rel=1e-3)


def test_disp_lists_the_violated_constraints(capsys):
    solve_constrained(disp=True, maxfev=1)
    listed = listed_constraints(capsys.readouterr().out)
    assert {name: row[:4] for name, row in listed.items()} == {
        "row 0 of constraints[0]": ("violated", 3e6, "<=", 2e6),
        "row 0 of constraints[1]": ("violated", -1, "<=", -2),
        "row 0 of constraints[2]": ("violated", -1, "==", 0),
    }


def test_a_printed_result_stays_short():
    result = DISC.solve(noise=1e-3, options={"history": True, "refine": 1000})
    assert len(str(result)) < len(str(DISC.solve(noise=1e-3))) + 1000
    assert repr(result.history) == repr(list(result.history))


def predicted_decrease(result):
    return float(re.search(r"predicts a further decrease of (\S+) in fun \(an estimate", result.message)[1])


def test_a_solve_that_a_budget_ends_estimates_what_is_left():
    def bowl(x):
        return np.sum(np.arange(1, 7) * (x - 1) ** 2)

    ratios = []
    for seed in range(10):
        for maxfev in (14, 18):
            result = solve(
                noisy(bowl, 1e-6, seed), np.full(6, 2.0), options={"maxfev": maxfev, "diff_scheme": "fit"}
            )
            ratios.append(predicted_decrease(result) / bowl(result.x))
    assert 0.3 < np.median(ratios) < 3
    result = ROSENBROCK.solve(derivatives=True, options={"maxiter": 25})
    assert 0.05 < predicted_decrease(result) / result.fun < 3
    assert "no model yet" in ROSENBROCK.solve(options={"maxfev": 1}).message
