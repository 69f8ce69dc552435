"""Degenerate constraints, failed evaluations, wrong derivatives and kinks."""

from dataclasses import replace

import numpy as np
import pytest
from problems import BOWL, CAN, DISC, HS43, HS71, Problem, Spy, derivative, equality, inequality, noisy
from scipy.optimize import LinearConstraint, OptimizeWarning

from rsqp_scipy import Termination

# One unit flows through a diamond, 0→1→3 and 0→2→3. The four node balances sum to zero.
INCIDENCE = np.array([[1, 0, 1, 0], [-1, 1, 0, 0], [0, 0, -1, 1], [0, -1, 0, -1]])
SUPPLY = np.array([1, 0, 0, -1])
FLOW = Problem(lambda x: x**2 @ [1, 2, 3, 3], [1, 0, 0, 0], 2.0, eq=lambda x: INCIDENCE @ x - SUPPLY)


def on_the_circle(x):
    return x @ x - 1


DEGENERATE = {
    "redundant balances": FLOW,
    "a nonlinear equality twice": replace(CAN, eq=lambda x: [CAN.eq(x), -3 * CAN.eq(x)]),
    "an equality as two inequalities": replace(DISC, ineq=lambda x: [on_the_circle(x), -on_the_circle(x)]),
    "an equality and its inequality": replace(DISC, eq=on_the_circle),
    "more equalities than variables": Problem(
        DISC.fun, [2.5, 3.0], 10.0, eq=lambda x: [x @ x - 25, x[0] * x[1] - 12, x[1] - x[0] - 1, x.sum() - 7]
    ),
    "a constraint that repeats a bound": Problem(
        DISC.fun, [0, 0], 1.0, ineq=lambda x: 1 - x[0], bounds=[(0, 1), (0, 3)]
    ),
    "constraints that are always zero": replace(DISC, eq=lambda x: 0 * x),
    "many constraints through one vertex": Problem(
        lambda x: -x[1], [0.3, -2.0], 0.0, ineq=lambda x: np.linspace(-1, 1, 15) * x[0] - x[1]
    ),
    "one feasible point": Problem(DISC.fun, [0.5, 0.5], 1.0, eq=lambda x: x.sum() - 2, bounds=[(0, 1)] * 2),
    "zero constraint gradient at the start": replace(DISC, x0=[0, 0], ineq=None, eq=on_the_circle),
    "all gradients zero at the start": Problem(lambda x: x**2 @ [1, 2], [0, 0], 1.0, ineq=on_the_circle),
    "a product constraint from zero": Problem(
        np.sum, [0, 0], 2.0, ineq=lambda x: np.prod(x) - 1, bounds=[(0, 9)] * 2
    ),
    "inconsistent linearization": Problem(
        lambda x: x[0], [0.1], 2.0, eq=lambda x: x[0] ** 2 - 4, bounds=[(0, 3)]
    ),
    "a constraint on fixed variables only": Problem(
        DISC.fun, [0, 0], 2.89, eq=lambda x: x[0] - 0.1 - 0.2, bounds=[(0.3, 0.3), (None, None)]
    ),
    "all variables fixed": replace(CAN, bounds=[(1, 1), (2, 2)]),
    "a constant objective": replace(HS71, fun=lambda x: 0.0, best=0.0),
    "an unused variable": Problem(DISC.fun, [0, 0, 5], 0.0),
    "a line of solutions": Problem(lambda x: (x.sum() - 1) ** 2, [3, 4], 0.0),
    "a flat minimum": Problem(lambda x: np.sum((x - 1) ** 4), [3, -4], 0.0),
    "a linear program": Problem(
        lambda x: -x @ [3, 5], [0, 0], -36.0, ineq=lambda x: 18 - x @ [3, 2], bounds=[(0, 4), (0, 6)]
    ),
    "a start at a flat solution": Problem(lambda x: np.sum(x**4), [0, 0], 0.0),
    "a start at the solution": Problem(DISC.fun, [2, 1], 0.0),
    "a start at the solution, at zero": Problem(lambda x: x @ x, [0, 0], 0.0, ineq=np.sum),
}


@pytest.mark.parametrize(("derivatives", "noise"), [(True, 0), (False, 0), (False, 1e-5)])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_problems(name, derivatives, noise):
    problem = DEGENERATE[name]
    result = problem.solve(derivatives, noise)
    problem.check(result, ftol=1e-5 + 20 * noise, ctol=1e-6 + 5 * noise)
    assert noise or result.termination == Termination.CONVERGED
    assert result.nfev < 200 * (result.x.size + 1)


def test_redundant_linear_constraint():
    FLOW.check(FLOW.solve(constraints=LinearConstraint(INCIDENCE, SUPPLY, SUPPLY)), ctol=1e-9)


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize(
    "problem",
    [
        Problem(DISC.fun, [0.5, 0.0], 2.0, ineq=lambda x: [(1 - x[0]) ** 3 - x[1], x[1]]),
        Problem(np.sum, [1.0, 1.0], 0.0, ineq=lambda x: -x @ x),
    ],
    ids=["a cusp", "a disc of radius zero"],
)
def test_solution_without_multipliers_is_approached(problem, derivatives):
    result = problem.solve(derivatives)
    assert problem.is_solved(result.x, ftol=1e-2)
    assert result.termination != Termination.INFEASIBLE


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("failing", ["fun", "ineq"])
def test_undefined_just_beyond_the_solution(failing, value, noise):
    function = getattr(DISC, failing)
    result = replace(DISC, **{failing: lambda x: function(x) if x @ x < 1.02 else value}).solve(noise=noise)
    DISC.check(result, ftol=2e-4, ctol=5e-5)


@pytest.mark.parametrize("x0", [[5.0, 3.0], [1e-9, 1.0]], ids=repr)
def test_logarithms_without_bounds(x0):
    problem = Problem(
        lambda x: x @ [100, 1] - np.log(x).sum() if x.min() > 0 else np.nan, x0, 2 + np.log(100)
    )
    problem.check(problem.solve())


def test_start_on_the_boundary_of_the_domain():
    result = BOWL.solve(fun=lambda x: BOWL.fun(x) if (x[:2] <= BOWL.x0[:2]).all() else np.nan)
    BOWL.check(result)


def test_infinite_derivative_on_a_bound():
    problem = Problem(
        lambda x: -np.sqrt(x) @ [1, 2], [0.0, 1.0], -(5**0.5), eq=lambda x: x.sum() - 1, bounds=[(0, 1)] * 2
    )
    problem.check(problem.solve())

    def gradient(x):
        return [-weight / 2 / x_j**0.5 if x_j else -np.inf for weight, x_j in zip([1, 2], x)]

    problem.check(problem.solve(x0=[0.999, 0.001], jac=gradient))


def test_a_hidden_constraint_that_blocks_the_solution_is_named():
    result = BOWL.solve(fun=lambda x: BOWL.fun(x) if x[0] >= 1.5 else np.nan)
    assert not result.success
    assert "fun" in result.message and "NaN" in result.message
    assert result.fun < BOWL.fun(np.array(BOWL.x0))


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("failing", ["fun", "jac", "constraint"])
def test_occasional_failed_evaluations(failing, seed, noise):
    rng = np.random.default_rng(seed)
    arguments = HS43.arguments(failing == "jac", noise, seed)
    owner, key = (arguments["constraints"][0], "fun") if failing == "constraint" else (arguments, failing)
    function = Spy(owner[key])
    owner[key] = lambda x: np.multiply(
        function(x), np.nan if function.calls > 1 and rng.random() < 0.1 else 1
    )
    HS43.check(HS43.solve(**arguments), ctol=5e-5)


@pytest.mark.parametrize("sentinel", [1e6, 1e30, np.finfo(float).max])
def test_a_sentinel_value_in_place_of_nan(sentinel):
    DISC.check(DISC.solve(fun=lambda x: DISC.fun(x) if x @ x < 1.1 else sentinel))


MISTAKES = {
    "sign": lambda g: -g,
    "swapped": lambda g: g[::-1],
    "term left out": lambda g: g * [1, 0],
    "factor in one entry": lambda g: g * [2, 1],
    "offset": lambda g: g + [0, 1],
    "zero": lambda g: 0 * g,
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_wrong_gradient_is_named_and_replaced(mistake):
    with pytest.warns(OptimizeWarning, match="jac disagrees with .*fun"):
        result = DISC.solve(True, jac=lambda x: MISTAKES[mistake](derivative(DISC.fun)(x)))
    DISC.check(result)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_wrong_jacobian_is_named_and_replaced(mistake):
    constraints = [
        inequality(lambda x: x[0] + 5, jac=lambda x: [1, 0]),
        inequality(DISC.ineq, jac=lambda x: MISTAKES[mistake](-2 * x)),
    ]
    with pytest.warns(OptimizeWarning, match=r"jac of constraints\[1\]") as caught:
        result = DISC.solve(True, constraints=constraints)
    DISC.check(result)
    assert len(caught) == 1


def test_wrong_gradient_is_detected_under_noise():
    with pytest.warns(OptimizeWarning, match="jac"):
        result = BOWL.solve(fun=noisy(BOWL.fun, 1e-5), jac=lambda x: derivative(BOWL.fun)(x) + [0, 1, 0])
    BOWL.check(result, ftol=1e-4)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_trusted_wrong_jacobian_gives_no_success_at_an_infeasible_point(mistake):
    constraint = equality(DISC.ineq, jac=lambda x: MISTAKES[mistake](-2 * x))
    result = DISC.solve(True, constraints=constraint, options={"trust_jac": True})
    assert result.termination != Termination.INFEASIBLE, result.message  # the problem is feasible
    assert not result.success or abs(DISC.ineq(result.x)) < 1e-6


KINKS = {
    "absolute values": Problem(lambda x: np.abs(x - [1, 2]) @ [1, 3], [-1.3, 0.4], 0.0),
    "a maximum": Problem(lambda x: max(x @ x, (x - 2) @ (x - 2)), [3.0, -1.0], 2.0),
    "a cone": Problem(lambda x: np.linalg.norm(x - 1), [3.0, -1.0], 0.0),
    "a sharp valley": Problem(lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1.0], 0.0),
    "a diamond": Problem(DISC.fun, [0.1, 0.3], 2.0, ineq=lambda x: 1 - np.abs(x).sum()),
    "wide stairs": Problem(lambda x: np.sum(np.floor(20 * x) ** 2) / 400, [3.03, -2.02], 0.0),
}


@pytest.mark.parametrize("name", KINKS)
def test_kinks_give_the_solution_or_a_stall_that_names_them(name):
    problem = KINKS[name]
    result = problem.solve()
    if result.success:
        problem.check(result, ftol=1e-2, ctol=1e-4)
    else:
        assert result.termination == Termination.STALLED
        assert "kink" in result.message
    assert result.nfev < 3000


def test_kink_on_the_way_does_no_harm():
    problem = Problem(lambda x: DISC.fun(x) + 5 * max(-x[0], 0), [-3.0, 0.0], 0.0)
    problem.check(problem.solve())


def test_a_masked_value_is_a_failed_evaluation_and_not_zero():
    BOWL.check(BOWL.solve(fun=lambda x: BOWL.fun(x) if x[0] > 0.5 else np.ma.masked))
    assert BOWL.solve(fun=lambda x: np.ma.masked).termination == Termination.NOT_FINITE


@pytest.mark.parametrize("box", [(0, 1e-300), (1, np.nextafter(1, 2))], ids=repr)
def test_bounds_that_differ_only_by_rounding(box):
    fun = Spy(noisy(DISC.fun, 1e-3))
    result = DISC.solve(fun=fun, bounds=[(None, None), box], constraints=())
    assert result.success and result.x[0] == pytest.approx(2, abs=0.1)
    assert np.isfinite(fun.points).all()


def test_a_constant_objective_causes_no_distant_evaluations_of_the_constraints():
    constraint = Spy(lambda x: np.exp(x[0]) - 400)
    assert DISC.solve(fun=lambda x: 0.0, x0=[5.0, 1.0], constraints=equality(constraint)).success
    assert np.abs(constraint.points).max() < 30
