"""Every way of writing a problem that SLSQP accepts."""

import copy
from fractions import Fraction

import numpy as np
import pytest
from problems import BOWL, DISC, HS71, Problem, Spy, derivative, equality, inequality, noisy, solve, within
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from rsqp_scipy import rsqp

INF = np.inf
gradient = derivative(DISC.fun)


@pytest.mark.parametrize(
    "x0", [[0, 1], (0.5, 0.5), np.array([1, 0]), np.float32([0.1, 0.2]), np.arange(4.0)[::2]], ids=repr
)
def test_x0(x0):
    before = copy.deepcopy(x0)
    result = DISC.solve(x0=x0)
    DISC.check(result)
    assert result.x.dtype == np.float64
    assert np.array_equal(x0, before)


def test_scalar_x0():
    assert solve(lambda x: (x - 3) ** 2, 1).x == pytest.approx([3], abs=1e-3)


def test_x0_is_clipped_and_left_as_it_was():
    fun = Spy(DISC.fun)
    x0 = np.array([-7.0, 9.0])
    x0.flags.writeable = False
    solve(fun, x0, bounds=[(0, 1), (0, 3)])
    assert fun.points[0].tolist() == [0, 3]


def test_the_result_does_not_alias_x0():
    x0 = np.array([2.0, 1.0])
    assert not np.shares_memory(solve(DISC.fun, x0).x, x0)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [2, 1]),
        ([], [2, 1]),
        (Bounds(), [2, 1]),
        (Bounds([None, 1.5], [1, None]), [1, 1.5]),
        (Bounds(-1, 0.5), [0.5, 0.5]),
        (Bounds([-1, 1.5], INF), [2, 1.5]),
        (Bounds([0, 0], [1, 3], keep_feasible=True), [1, 1]),
        ([(None, 1), (2, None)], [1, 2]),
        (((-INF, 1), (-INF, INF)), [1, 1]),
        ([(np.array([0]), np.array([1.5])), (None, np.array([0.5]))], [1.5, 0.5]),
        (np.array([[0, 1], [2, 3]]), [1, 2]),
        (np.array([[None, 1], [2, None]]), [1, 2]),
        ([(0, 0.5)], [0.5, 0.5]),
        ([(-1e300, 1e300)] * 2, [2, 1]),
        ([(3, 3), (None, None)], [3, 1]),
        ([(3, 3 + 1e-12), (None, None)], [3, 1]),
        ([(3, np.nextafter(3, 4)), (None, None)], [3, 1]),
        (Bounds([3, 4], [3, 4]), [3, 4]),
    ],
    ids=repr,
)
def test_bounds(bounds, expected):
    result = solve(DISC.fun, [0.1, 0.1], bounds=bounds)
    assert result.success, result.message
    assert result.x == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("scheme", ["auto", "2-point", "3-point"])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_no_call_outside_the_bounds(scheme, noise):
    """From a corner to a corner. x[2] is fixed, and the bounds of x[3] are closer than a difference step."""
    bounds = [(0, 1), (-1, 0), (0.3, 0.3), (2, 2 + 1e-9)]
    fun = Spy(noisy(lambda x: x[1] - x[0] + x[3], noise))
    constraint = Spy(noisy(lambda x: 9 - x @ x, noise))
    result = solve(
        fun, [0, 0, 0, 0], bounds=bounds, constraints=inequality(constraint), options={"diff_scheme": scheme}
    )
    assert within(fun.points + constraint.points, bounds)
    assert result.x[:2] == pytest.approx([1, -1], abs=1e-2)


def disc_components(x):
    return np.array([x @ x, x[0]])


FORMS_OF_THE_DISC = {
    "dict": inequality(DISC.ineq),
    "upper case": {"type": "INEQ", "fun": DISC.ineq},
    "equality": {"type": "Eq", "fun": DISC.ineq},
    "args": inequality(lambda x, a, b: a - b * x @ x, jac=lambda x, a, b: -2 * b * x, args=(3, 3)),
    "args in a list": inequality(lambda x, a: a - x @ x, args=[1]),
    "args in a range": inequality(lambda x, a, b: a + b - x @ x, args=range(2)),
    "limits as a row vector": NonlinearConstraint(disc_components, [[-3, -3]], [[1, 1]]),
    "1e20 for no limit": NonlinearConstraint(lambda x: x @ x, -1e20, 1),
    "a large constant": NonlinearConstraint(lambda x: x @ x + 1e9, -INF, 1e9 + 1),
    "tuple": (inequality(DISC.ineq), LinearConstraint([1, 1], ub=9)),
    "array of dicts": np.array([inequality(DISC.ineq), inequality(lambda x: x + 5)]),
    "upper limit": NonlinearConstraint(lambda x: x @ x, -INF, 1),
    "two limits": NonlinearConstraint(lambda x: x @ x, 0.5, 1),
    "equal limits": NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x),
    "broadcast limits": NonlinearConstraint(disc_components, -3, 1),
    "an equality and an inequality": NonlinearConstraint(disc_components, [1, 0], [1, INF]),
    "a component without limits": NonlinearConstraint(disc_components, -INF, [1, INF]),
    "no components": [
        inequality(DISC.ineq),
        inequality(lambda x: []),
        LinearConstraint(np.empty((0, 2)), 0, 1),
    ],
    "named scheme": NonlinearConstraint(DISC.ineq, 0, INF, jac="3-point"),
    "complex steps": NonlinearConstraint(DISC.ineq, 0, INF, jac="cs"),
    "sparse jac": NonlinearConstraint(
        disc_components, -3, 1, jac=lambda x: sparse.csr_matrix([2 * x, [1, 0]])
    ),
    "sparse array jac": NonlinearConstraint(
        disc_components, -3, 1, jac=lambda x: sparse.coo_array([2 * x, [1, 0]])
    ),
    "some with jac": [inequality(lambda x: x + 5), inequality(DISC.ineq, jac=lambda x: -2 * x)],
    "all kinds": [
        LinearConstraint(sparse.eye(2), -4, 4),
        NonlinearConstraint(DISC.ineq, 0, 2),
        equality(lambda x: x[0] - 2 * x[1]),
    ],
}


@pytest.mark.parametrize("jac", [None, gradient], ids=["differenced", "supplied"])
@pytest.mark.parametrize("form", FORMS_OF_THE_DISC)
def test_constraints(form, jac):
    DISC.check(DISC.solve(constraints=FORMS_OF_THE_DISC[form], jac=jac))


@pytest.mark.parametrize("constraints", [None, (), []], ids=repr)
def test_no_constraints(constraints):
    result = BOWL.solve(constraints=constraints)
    BOWL.check(result)
    assert (result.maxcv, result.ncev) == (0, 0)


def test_bounds_and_constraints_may_be_iterators():
    DISC.check(DISC.solve(bounds=zip([0, 0], [1, 1]), constraints=iter([inequality(DISC.ineq)])))


def test_the_arguments_are_left_as_they_were():
    linear = LinearConstraint([[1.0, 1.0]], -INF, 1)
    bounds = Bounds([0.0, 0.0], [5.0, 5.0])
    constraints = [linear, inequality(DISC.ineq)]
    options = {"noise_c": [None, 0]}
    DISC.solve(bounds=bounds, constraints=constraints, options=options)
    assert constraints == [linear, inequality(DISC.ineq)]
    assert options == {"noise_c": [None, 0]}
    assert (linear.A.tolist(), linear.ub.tolist(), bounds.ub.tolist()) == ([[1, 1]], [1], [5, 5])


def test_linear_constraint_is_exact_with_a_noisy_objective():
    result = solve(noisy(DISC.fun, 1e-2), [3, 3], constraints=LinearConstraint([1, 1], 1, 1))
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-9)
    assert result.ncev == 0
    assert not np.any(result.noise["noise_c"])


@pytest.mark.parametrize("kind", [LinearConstraint, NonlinearConstraint])
def test_keep_feasible_draws_a_warning(kind):
    constraint = kind([1, 1] if kind is LinearConstraint else np.sum, -INF, 9, keep_feasible=True)
    with pytest.warns(OptimizeWarning, match=r"keep_feasible.*constraints\[1\]") as caught:
        DISC.check(DISC.solve(constraints=[inequality(DISC.ineq), constraint]))
    assert [warning.filename.endswith("problems.py") for warning in caught] == [True]  # at the caller


@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_hessians_draw_a_warning(name):
    with pytest.warns(RuntimeWarning, match=rf"does not use Hessian.*\({name}\)"):
        DISC.check(DISC.solve(True, **{name: lambda *_: pytest.fail("it is not to be called")}))


@pytest.mark.parametrize("jac", [False, "2-point", "3-point", "cs"])
def test_jac_by_name(jac):
    DISC.check(DISC.solve(jac=jac))


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_jac_true(noise):
    fun = noisy(HS71.fun, noise)
    result = HS71.solve(fun=lambda x: (fun(x), derivative(HS71.fun)(x)), jac=True)
    HS71.check(result, ftol=1e-4, ctol=1e-5)


@pytest.mark.parametrize("args", [(np.array([2, 1]),), np.array([2, 1])], ids=["tuple", "bare"])
def test_args_go_to_fun_and_jac_only(args):
    DISC.check(DISC.solve(fun=lambda x, a: (x - a) @ (x - a), jac=lambda x, a: 2 * (x - a), args=args))


def test_direct_call():
    DISC.check(rsqp(**DISC.arguments(), maxiter=50))


def test_functions_get_float64_vectors():
    fun = Spy(DISC.fun)
    DISC.solve(fun=fun, x0=[0, 1], bounds=[(0, 0), (0, 1)])
    assert {(x.shape, x.dtype.name) for x in fun.points} == {((2,), "float64")}


@pytest.mark.parametrize("wrap", [float, np.asarray, np.atleast_1d, np.atleast_2d, np.longdouble, Fraction])
def test_scalar_return_types(wrap):
    result = DISC.solve(fun=lambda x: wrap(DISC.fun(x)), constraints=inequality(lambda x: wrap(DISC.ineq(x))))
    DISC.check(result)
    assert isinstance(result.fun, float)


VECTOR_TYPES = {
    "list": list,
    "tuple": tuple,
    "column": lambda v: np.reshape(v, (-1, 1)),
    "row": np.atleast_2d,
    "ragged": lambda v: [v[0], np.array([v[1]])],
    "objects": lambda v: np.array(v, dtype=object),
    "masked": np.ma.array,
    "read-only": lambda v: np.broadcast_to(v, 2),
    "float32": np.float32,
}


@pytest.mark.parametrize("kind", VECTOR_TYPES)
def test_vector_return_types(kind):
    wrap = VECTOR_TYPES[kind]
    constraint = NonlinearConstraint(lambda x: wrap(disc_components(x)), -3, 1)
    DISC.check(DISC.solve(jac=lambda x: wrap(gradient(x)), constraints=constraint))


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("habit", ["reuses its buffer", "overwrites x"])
def test_functions_that_reuse_or_overwrite_arrays(habit, derivatives):
    def with_habit(function):
        buffer = np.array(function(np.ones(4)), dtype=float)

        def call(x):
            buffer[...] = function(x)
            if habit == "reuses its buffer":
                return buffer
            x[:] = np.nan
            return buffer.copy()

        return call

    arguments = HS71.arguments(derivatives)
    for owner in (arguments, *arguments["constraints"]):
        owner.update({key: with_habit(owner[key]) for key in ("fun", "jac") if owner[key]})
    result = solve(**arguments)
    HS71.check(result)
    assert result.x.tolist() == HS71.solve(derivatives).x.tolist()


def test_one_variable_with_a_flat_jacobian():
    problem = Problem(lambda x: -x[0], [0.0], -2.0, ineq=lambda x: [4 - x[0] ** 2, 3 - x[0]])
    problem.check(
        problem.solve(jac=lambda x: -1, constraints=inequality(problem.ineq, jac=lambda x: [-2 * x[0], -1]))
    )
