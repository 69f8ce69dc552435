"""A program written against the release at commit 2ce71a4. Never edit it.

It uses every name, option and result field that this release added to those of release_0_1.py.
"""

import numpy as np
from scipy.optimize import fmin_slsqp, minimize

from rsqp_scipy import Termination, instead_of_slsqp, rsqp

ANSWER = np.array([0.6, 0.8])
rng = np.random.default_rng(0)


def cost(x):
    return np.sum((x - [3, 4]) ** 2) + rng.uniform(-1e-4, 1e-4)


def room(x):
    return 1 - x @ x + rng.uniform(-1e-4, 1e-4)


PROBLEM = {"fun": cost, "x0": [0.5, 0.5], "constraints": {"type": "ineq", "fun": room}}


def check(result):
    assert result.success and result.termination is Termination.NOISE_FLOOR, result.message
    assert np.allclose(result.x, ANSWER, atol=3e-2), result.x
    return result


for options in [
    {"diff_scheme": "fit"},
    {"batch": 3, "workers": map},
    {"refine": 30},
    {"confidence": 0.95},
    {"batch": None, "refine": None, "confidence": None, "history": True},
]:
    result = check(minimize(**PROBLEM, method=rsqp, options=options))
    assert result.x_error.shape == (2,) and (result.x_error > 0).all() and 0 < result.fun_error < 0.1
assert isinstance(result.history[-1]["x"], list) and len(result.history[-1]["x"]) == 2

with instead_of_slsqp():
    check(minimize(**PROBLEM, method="SLSQP"))
    check(minimize(**PROBLEM))
    assert np.allclose(fmin_slsqp(cost, [0.5, 0.5], ieqcons=[room], iprint=0), ANSWER, atol=3e-2)
    with instead_of_slsqp(maxfev=3):
        assert minimize(**PROBLEM, method="SLSQP").termination == "evaluation_limit"
assert "termination" not in minimize(**PROBLEM, method="SLSQP")
