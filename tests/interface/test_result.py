"""The fields of the result."""

import pickle

import numpy as np
import pytest
from problems import BOWL, DISC, HS43, HS71, Spy, derivative, inequality, noisy, solve
from scipy.optimize import LinearConstraint, OptimizeResult, rosen, rosen_der

from rsqp_scipy import Termination

TYPES = {
    **dict.fromkeys(["x", "jac", "multipliers", "x_error"], np.ndarray),
    **dict.fromkeys(["fun", "fun_error", "maxcv", "optimality", "penalty"], float),
    **dict.fromkeys(["status", "nit", "nfev", "njev", "ncev", "hessian_skips"], int),
    **{"success": bool, "message": str, "termination": Termination, "noise": dict, "constr": list},
}
CASES = {
    "converged": {},
    "noisy": {"noise": 1e-4},
    "no iteration": {"options": {"maxiter": 0}},
    "one evaluation": {"options": {"maxfev": 1}},
    "not finite": {"fun": lambda x: np.nan},
    "all fixed": {"bounds": [(2, 2)] * 4},
    "paper": {"options": {"preset": "paper", "maxiter": 30}},
}


@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_termination_gives_the_same_plain_fields(case):
    result = HS71.solve(**CASES[case])
    assert type(result) is OptimizeResult
    assert set(result) == set(TYPES)
    assert [name for name, kind in TYPES.items() if not isinstance(result[name], kind)] == []
    assert (result.x.shape, result.jac.shape, result.multipliers.shape) == ((4,), (4,), (2,))
    assert set(result.noise) == {"noise_f", "noise_c", "noise_g", "noise_jac"}
    assert "termination" in repr(result)
    np.testing.assert_equal(dict(pickle.loads(pickle.dumps(result))), dict(result))


@pytest.mark.parametrize("derivatives", [True, False])
def test_values_belong_to_x(derivatives):
    result = HS71.solve(derivatives)
    assert result.fun == HS71.fun(result.x)
    assert result.jac == pytest.approx(derivative(HS71.fun)(result.x), rel=1e-5)
    assert result.maxcv == pytest.approx(HS71.violation(result.x), abs=1e-14)
    assert result.optimality < 1e-2


def test_optimality_is_the_gradient_where_there_are_no_constraints():
    result = BOWL.solve(True, options={"maxiter": 1})
    assert result.optimality == pytest.approx(np.abs(derivative(BOWL.fun)(result.x)).max())


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 1], -9, 9)], ids=["free", "linear"])
@pytest.mark.parametrize(("offset", "tol"), [(0, None), (100, None), (1, 1e-2), (1, 1e-4)])
def test_jac_and_optimality_are_measured_at_x(offset, tol, constraints):
    """A gradient predicted at the end of a Newton step would be zero, whatever the true one."""
    result = solve(lambda x: rosen(x) + offset, [-1.2, 1], tol=tol, constraints=constraints)
    gradient = rosen_der(result.x)
    assert result.jac == pytest.approx(gradient, abs=2e-3)
    assert result.optimality == pytest.approx(np.abs(gradient).max(), abs=2e-3)


def test_jac_of_a_solve_that_ends_near_a_kink_is_no_mean_of_distant_gradients():
    """Each gradient of this function has entries of size 1 and 3. Those from opposite sides cancel."""
    results = [
        solve(
            lambda x: abs(x[0] - x[1]) + 2 * abs(x[0] + x[1] - 1) + 1, [3.0, -1.7], options={"maxfev": maxfev}
        )
        for maxfev in range(20, 120, 2)
    ]
    gradient_norms = [
        result.optimality for result in results if not result.success and result.optimality >= 0
    ]
    assert len(gradient_norms) > 5
    assert min(gradient_norms) > 0.5


def test_what_was_never_computed_is_nan():
    result = HS71.solve(options={"maxfev": 1})
    assert np.isnan([*result.jac, *result.multipliers, result.optimality, result.penalty]).all()


def test_supplied_gradient_includes_fixed_variables():
    result = BOWL.solve(True, bounds=[(0, 0), (None, None), (None, None)])
    assert result.jac == pytest.approx(derivative(BOWL.fun)(result.x))


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("derivatives", [True, False])
def test_counts_include_noise_estimates_and_differences(derivatives, noise):
    fun = Spy(noisy(DISC.fun, noise))
    ineq = Spy(noisy(DISC.ineq, noise, 1))
    jac = Spy(derivative(DISC.fun))
    result = DISC.solve(fun=fun, jac=jac if derivatives else None, constraints=inequality(ineq))
    assert (result.nfev, result.ncev) == (fun.calls, ineq.calls)
    assert result.njev == jac.calls if derivatives else result.njev > 0


@pytest.mark.parametrize("derivatives", [True, False])
def test_an_exact_function_is_not_called_twice_at_one_point(derivatives):
    fun = Spy(HS43.fun)
    HS43.solve(derivatives, fun=fun)
    assert len(np.unique(fun.points, axis=0)) == fun.calls


@pytest.mark.parametrize("maxiter", [6, 1000])
def test_fun_is_not_biased_by_selecting_the_lowest_noise(maxiter):
    """In noise levels, the lowest error of a solve is near −1. The mean of 40 unbiased ones is 0 ± 0.09."""
    options = {"maxiter": maxiter}
    results = [DISC.solve(noise=1e-2, seed=seed, constraints=(), options=options) for seed in range(40)]
    errors = np.array([result.fun - DISC.fun(result.x) for result in results]) / 1e-2
    assert np.abs(errors).max() <= 1
    assert abs(errors.mean()) < 0.3


def test_exact_functions_report_no_noise():
    assert np.hstack([np.ravel(level) for level in HS71.solve().noise.values()]).max() < 1e-12


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_noise_can_be_passed_to_the_next_solve(noise, derivatives):
    def solve_hs43(seed, options):
        arguments = HS43.arguments(derivatives, noise, seed)
        arguments["constraints"].insert(0, LinearConstraint(np.eye(4), -9, 9))
        return solve(**arguments, options=options)

    first = solve_hs43(0, {})
    second = solve_hs43(1, first.noise)
    HS43.check(second, ftol=1e-4, ctol=5e-4)
    assert second.termination == first.termination
    assert second.noise["noise_f"] == first.noise["noise_f"]


def test_noise_of_a_solve_without_constraints_can_be_passed_on():
    BOWL.check(BOWL.solve(noise=1e-4, seed=1, options=BOWL.solve(noise=1e-4).noise), ftol=1e-3)
