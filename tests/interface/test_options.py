"""Each option that affects the iteration has the effect that its description promises."""

import inspect
import re
from dataclasses import replace

import numpy as np
import pytest
from problems import BOWL, DISC, HS43, HS71, ROSENBROCK, Spy, inequality, noisy, solve
from scipy.optimize import LinearConstraint

from rsqp_scipy import Termination, rsqp

NAMES = [
    *("noise_f", "noise_c", "noise_g", "noise_jac", "maxiter", "ftol", "tol", "eps", "finite_diff_rel_step"),
    *("diff_scheme", "trust_jac", "disp", "iprint", "workers", "maxfev", "maxtime", "history", "progress"),
    *("journal", "rng", "preset", "theta1", "theta2", "delta", "penalty0"),
]


def steps_from_the_start(problem, **options):
    """A matrix with a row x − x0 for each evaluated point x that differs from x0 in one variable."""
    fun = Spy(problem.fun)
    problem.solve(fun=fun, options={"maxiter": 0, **options})
    offsets = np.array(fun.points) - problem.x0
    return offsets[np.count_nonzero(offsets, axis=1) == 1]


def test_the_docstring_has_every_option():
    assert set(NAMES) <= set(re.findall(r"\w+", inspect.getdoc(rsqp)))


def test_none_stands_for_the_default():
    assert DISC.solve(options=dict.fromkeys(NAMES)).x.tolist() == DISC.solve().x.tolist()


def test_options_of_slsqp_in_the_types_that_users_give():
    DISC.check(
        DISC.solve(options={"maxiter": 1e3, "ftol": np.float32(1e-9), "disp": 0, "iprint": np.int64(1)})
    )


def test_stated_levels_are_used_as_given():
    stated = {"noise_f": 2e-4, "noise_c": 3e-4, "noise_g": 4e-4, "noise_jac": 5e-4}
    result = HS71.solve(True, noise=1e-4, options={**stated, "trust_jac": True})
    HS71.check(result, ftol=1e-3, ctol=2e-3)
    for name, level in stated.items():
        assert np.ravel(result.noise[name]) == pytest.approx(level)


@pytest.mark.parametrize("name", ["noise_c", "noise_jac"])
def test_levels_by_object_and_by_component(name):
    constraints = [
        inequality(lambda x: x + 5, jac=lambda x: np.eye(2)),
        LinearConstraint([1, 1], ub=9),
        inequality(DISC.ineq, jac=lambda x: -2 * x),
    ]
    result = DISC.solve(
        True, constraints=constraints, options={name: [[1e-7, 2e-7], None, 3e-7], "trust_jac": True}
    )
    assert np.concatenate(result.noise[name]) == pytest.approx([1e-7, 2e-7, 0, 3e-7])


def test_none_asks_for_an_estimate_of_one_object():
    constraints = [inequality(lambda x: x[0] + 5), inequality(noisy(DISC.ineq, 1e-4))]
    result = DISC.solve(constraints=constraints, options={"noise_c": [0, None]})
    DISC.check(result, ftol=1e-3, ctol=5e-4)
    exact, estimated = np.concatenate(result.noise["noise_c"])
    assert exact == 0
    assert 2e-5 < estimated < 5e-4


@pytest.mark.parametrize("derivatives", [True, False])
def test_zero_levels_cost_no_more_than_estimates(derivatives):
    result = HS71.solve(derivatives, options=dict.fromkeys(NAMES[:4], 0))
    HS71.check(result)
    assert result.termination == Termination.CONVERGED
    assert result.nfev <= HS71.solve(derivatives).nfev


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_ftol_trades_accuracy_for_iterations_in_any_unit(unit):
    loose, tight = (BOWL.in_units(unit).solve(True, options={"ftol": ftol}) for ftol in (1e-2, 1e-12))
    BOWL.check(loose, ftol=1e-2)
    BOWL.check(tight, ftol=1e-11)
    assert loose.nit < tight.nit


def test_tol_is_ftol_unless_both_are_given():
    expected = BOWL.solve(options={"ftol": 1e-2}).x.tolist()
    assert BOWL.solve(tol=1e-2).x.tolist() == expected
    assert BOWL.solve(tol=1e-12, options={"ftol": 1e-2}).x.tolist() == expected


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("ftol", [1e-14, 1e-30, 0])
@pytest.mark.parametrize("problem", [HS43, HS71, ROSENBROCK], ids=["hs43", "hs71", "rosenbrock"])
def test_ftol_finer_than_rounding_still_succeeds(problem, ftol, derivatives):
    problem.check(problem.solve(derivatives, tol=ftol), ftol=1e-8, ctol=1e-9)


def test_ftol_finer_than_the_noise_ends_at_the_noise_floor():
    result = DISC.solve(noise=1e-4, tol=1e-14)
    DISC.check(result, ftol=1e-3, ctol=5e-4)
    assert result.termination == Termination.NOISE_FLOOR


def test_ftol_coarser_than_the_noise_saves_evaluations():
    result = BOWL.solve(noise=1e-8, tol=1e-2)
    BOWL.check(result, ftol=1e-2)
    assert result.nfev < BOWL.solve(noise=1e-8).nfev


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"eps": 1e-4}, [1e-4] * 3),
        ({"eps": [1e-3, 1e-4, 1e-5]}, [1e-3, 1e-4, 1e-5]),
        ({"finite_diff_rel_step": 1e-4}, [2e-4, 3e-4, 1e-4]),
    ],
)
def test_difference_steps(options, expected):
    steps = steps_from_the_start(replace(BOWL, x0=[2, -3, 1]), **options)
    assert np.abs(steps).max(axis=0) == pytest.approx(expected)


@pytest.mark.parametrize("eps", [1e-12, 0.1])
def test_eps_is_the_shortest_step_with_noise(eps):
    steps = np.abs(steps_from_the_start(BOWL, eps=eps, noise_f=1e-6)).sum(axis=1)
    assert steps.min() >= 0.999 * max(eps, 1e-6)


@pytest.mark.parametrize("eps", [1e-6, 1e-4, 1e-2])
def test_a_coarse_eps_does_not_fail_a_call_that_works_with_slsqp(eps):
    DISC.check(DISC.solve(options={"eps": eps}), ftol=1e-3)


@pytest.mark.parametrize(("scheme", "sides"), [("auto", 1), ("2-point", 1), ("3-point", 2)])
def test_diff_scheme(scheme, sides):
    steps = steps_from_the_start(BOWL, diff_scheme=scheme)
    assert [len(set(np.sign(column[column != 0]))) for column in steps.T] == [sides] * 3


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_each_scheme_solves(scheme, noise):
    HS71.check(HS71.solve(noise=noise, options={"diff_scheme": scheme}), ftol=1e-4, ctol=1e-5)


def test_rng_chooses_the_sample_points_and_its_default_is_fixed():
    def points(**options):
        fun = Spy(noisy(BOWL.fun, 1e-4))
        BOWL.check(solve(fun, BOWL.x0, options=options), ftol=1e-3)
        return np.array(fun.points).tolist()

    assert points() == points()
    assert points(rng=5) == points(rng=np.random.default_rng(5)) != points(rng=6)


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize(
    ("name", "values", "problem"),
    [
        ("theta1", (0.01, 0.9), replace(DISC, x0=[30, -40])),
        ("theta2", (1e-4, 0.45), ROSENBROCK),
        ("delta", (0.1, 1e6), replace(DISC, x0=[0.01, 0.02], eq=DISC.ineq, ineq=None)),  # a long first step
        ("penalty0", (1e-3, 30), DISC),
    ],
)
def test_parameters_of_the_paper_change_the_iterates_and_not_the_answer(name, values, problem, preset):
    start = {"penalty0": 1e-3} if name == "theta1" else {}  # θ₁ matters only when π has to grow
    results = [problem.solve(True, options={"preset": preset, **start, name: value}) for value in values]
    for result in results:
        problem.check(result)
    assert len({(result.nfev, result.penalty, *result.x) for result in results}) == 2


def test_penalty0_is_the_smallest_penalty_parameter():
    assert DISC.solve(options={"penalty0": 500}).penalty >= 500 * (1 - 1e-12)
