"""A program written against release 0.1.0, with every name, option and result field of it. Never edit it.

It writes run.jsonl into the working directory.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from rsqp_scipy import Termination, __version__, estimate_noise, plot_history, rsqp

ANSWER = np.array([0.6, 0.8])


def cost(x, centre):
    return (x - centre) @ (x - centre)


def noisy(x, centre):
    return cost(x, centre) + 1e-5 * np.sin(1e7 * (x[0] + 1.3 * x[1]))


def gradient(x, centre):
    return 2 * (x - centre)


PROBLEM = {
    "x0": [0.5, 0.5],
    "args": (np.array([3.0, 4.0]),),
    "bounds": Bounds(-2, 2),
    "constraints": [
        NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x),
        LinearConstraint([1, 1], ub=5),
        {"type": "ineq", "fun": lambda x, least: x - least, "args": (-1,)},
    ],
}


def solve(fun=cost, options=None, **changes):
    return minimize(fun, method=rsqp, options=options, **{**PROBLEM, **changes})


def check(result):
    assert result.success and result.status == 0, result.message
    assert np.allclose(result.x, ANSWER, atol=1e-2), result.x
    return result


assert isinstance(__version__, str)

# The options.
with ThreadPoolExecutor(2) as threads:
    for options in [
        {"maxiter": 200, "ftol": 1e-8, "eps": 1e-7, "disp": True, "iprint": 2},
        {"tol": 1e-8, "finite_diff_rel_step": [1e-7, 1e-6], "diff_scheme": "2-point"},
        {"diff_scheme": "3-point", "rng": 1, "workers": threads.map},
        {"diff_scheme": "auto", "rng": np.random.default_rng(1), "workers": 2},
        {"maxfev": 5000, "maxtime": 3600, "progress": True, "journal": "run.jsonl"},
        {"theta1": 0.2, "theta2": 0.02, "delta": 100, "penalty0": 1},
        {"noise_f": None, "maxiter": None, "preset": None},
    ]:
        check(solve(options=options))
check(solve(noisy, {"noise_f": 1e-5, "noise_c": [0, None, [0, 0]]}, bounds=[(-2, None), (None, 2)]))
check(solve(noisy, {"noise_g": 0, "noise_jac": 0, "noise_c": 0, "trust_jac": True}, jac=gradient))
check(solve(lambda x, centre: (cost(x, centre), gradient(x, centre)), jac=True, tol=1e-8))
assert np.allclose(solve(options={"preset": "paper", "maxiter": 50}, jac=gradient).x, ANSWER, atol=1e-2)

# The result.
result = check(solve(options={"history": True}))
assert isinstance(result, OptimizeResult) and isinstance(result.message, str)
assert isinstance(result.fun, float) and np.isclose(result.fun, 16)
assert np.allclose(result.jac, [-4.8, -6.4], atol=1e-2)
assert np.allclose(result.multipliers, [4, 0, 0, 0], atol=1e-2)
assert result.termination is Termination.CONVERGED and result.termination == "converged"
assert min(result.nit, result.nfev, result.ncev, result.njev) > 0
assert result.maxcv < 1e-6 and result.optimality < 0.1 and result.penalty > 0 and result.hessian_skips >= 0
assert {"noise_f", "noise_c", "noise_g", "noise_jac"} <= result.noise.keys()
check(solve(options=result.noise))
assert len(result.history) == result.nit
for field in ("nit", "nfev", "fun", "maxcv", "optimality", "step", "alpha", "penalty", "noise_f", "noise_c"):
    float(result.history[-1][field])
assert plot_history(result).axes

# The callbacks.
points, states = [], []
assert solve(callback=lambda xk: points.append(xk)).nit == len(points)
assert solve(callback=lambda intermediate_result: states.append(intermediate_result)).nit == len(states)
assert {"x", "fun", "maxcv", "nit", "nfev"} <= states[-1].keys()


def stop(xk):
    raise StopIteration


# The verdicts.
assert solve(noisy).termination is Termination.NOISE_FLOOR == "noise_floor"
assert Termination.STALLED == "stalled"
for name, status, result in [
    ("infeasible", 4, solve(bounds=[(1, 2), (1, 2)])),
    ("iteration_limit", 9, solve(options={"maxiter": 1})),
    ("evaluation_limit", 10, solve(options={"maxfev": 2})),
    ("time_limit", 11, solve(options={"maxtime": 0})),
    ("unbounded", 12, solve(lambda x, centre: x[0], bounds=None, constraints=())),
    ("not_finite", 13, solve(lambda x, centre: np.nan)),
    ("callback", 99, solve(callback=stop)),
]:
    assert result.termination is Termination[name.upper()] == name, result.message
    assert result.status == status and not result.success

assert 2e-6 < estimate_noise(noisy, [0.5, 0.5], PROBLEM["args"], bounds=PROBLEM["bounds"], rng=0) < 1e-4
assert estimate_noise(fun=lambda x: [noisy(x, 0), noisy(x, 1)], x=[0.5, 0.5], args=()).shape == (2,)
