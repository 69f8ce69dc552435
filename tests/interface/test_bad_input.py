"""Errors name the argument, and come before any evaluation where they can."""

import numpy as np
import pytest
from problems import DISC, Spy, equality, inequality, solve
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

NAN, INF = np.nan, np.inf


def never_called(x):
    pytest.fail("a function was called before the input was refused")


def assert_refused(named, **arguments):
    """Assert that these arguments raise an error whose message contains `named`."""
    with pytest.raises((ValueError, TypeError)) as caught:
        solve(**{"fun": never_called, "x0": [0.5, 0.5], **arguments})
    assert named in str(caught.value)


@pytest.mark.parametrize(
    "x0", [[NAN, 0], [0, INF], [], [[1, 2], [3, 4]], [1j, 0], ["a", "b"], [None, 1]], ids=repr
)
def test_x0(x0):
    assert_refused("x0", x0=x0)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1)] * 3,
        [(0, 1), (2, 1)],
        [(0, 1), (NAN, 1)],
        [(0, 1), (INF, INF)],
        [(0, 1), (None, -INF)],
        [(0, 1), (0, 1, 2)],
        [(0, 1), (0, 1j)],
        [(0, 1), ("low", 1)],
        [(0, 1), None],
        [([0, 0], [1, 1])] * 2,
        [([0, 0], [1, 1]), ([], [])],
        (0, 1),
        3,
        Bounds([0, 0, 0], 1),
        Bounds([0, 2], 1),
        Bounds(0, [1, NAN]),
    ],
    ids=repr,
)
def test_bounds(bounds):
    assert_refused("bounds", bounds=bounds)


BAD_CONSTRAINTS = {
    "no type": {"fun": never_called},
    "unknown type": {"type": "<=", "fun": never_called},
    "type is no string": {"type": 1, "fun": never_called},
    "no fun": {"type": "eq"},
    "fun is a number": equality(3.0),
    "jac is a matrix": equality(never_called, jac=np.ones(2)),
    "unknown scheme": NonlinearConstraint(never_called, 0, 1, jac="5-point"),
    "bare function": never_called,
    "none": None,
    "nested list": [equality(never_called)],
    "crossed limits": NonlinearConstraint(never_called, [0, 2], [1, 1]),
    "nan limit": NonlinearConstraint(never_called, NAN, 1),
    "infinite equality": NonlinearConstraint(never_called, INF, INF),
    "complex limit": NonlinearConstraint(never_called, 0, 1j),
    "ragged limit": NonlinearConstraint(never_called, [0, [1, 2]], 5),
    "limits of two sizes": NonlinearConstraint(never_called, [0, 0], [1, 1, 1]),
    "wide matrix": LinearConstraint(np.ones((1, 3)), 0, 1),
    "nan in the matrix": LinearConstraint([[1, NAN]], 0, 1),
    "crossed linear limits": LinearConstraint([[1, 1]], 1, 0),
}


@pytest.mark.parametrize("fault", BAD_CONSTRAINTS)
def test_constraint(fault):
    assert_refused("constraints[1]", constraints=[inequality(never_called), BAD_CONSTRAINTS[fault]])


@pytest.mark.parametrize(
    ("name", "value"),
    [("constraints", never_called), ("constraints", "x > 0"), ("fun", 3.0), ("callback", "print")],
)
def test_wrong_kind_of_argument(name, value):
    assert_refused(name, **{name: value})


BAD_OPTIONS = {
    "noise_f": [-1e-3, NAN, INF, "small", [1, 2], 1j],
    "noise_g": [-1, "small"],
    "noise_c": [-1, NAN, [1, 1, 1], [0, -1], [[1, 1, 1], 0], [0, "small"], {0: 1}],
    "noise_jac": [-1, [1], [[[1, 1]], 0]],
    "maxiter": [NAN, "many", [1, 2]],
    "ftol": [NAN, "tight"],
    "tol": [1j],
    "eps": [NAN, INF, [1e-6] * 3, []],
    "finite_diff_rel_step": [INF, [1e-6] * 3],
    "diff_scheme": ["central", 2],
    "trust_jac": ["no"],
    "iprint": ["all"],
    "rng": ["seed", -1, 0.5],
    "preset": ["fast", True],
    "theta1": [0, 1, NAN],
    "theta2": [0, 1.5],
    "delta": [0, -1],
    "penalty0": [0, INF],
}


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in BAD_OPTIONS.items() for value in values], ids=repr
)
def test_option(name, value):
    constraints = [NonlinearConstraint(never_called, [0, 0], 1), inequality(never_called)]
    assert_refused(name, constraints=constraints, options={name: value})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("max_iter", "maxiter"), ("noisef", "noise_f"), ("FTOL", "ftol"), ("trustjac", "trust_jac")],
)
def test_mistyped_option_draws_a_suggestion_and_is_ignored(typed, meant):
    with pytest.warns(OptimizeWarning, match=f"'{typed}'.*'{meant}'"):
        DISC.check(DISC.solve(options={typed: 1}))


def test_option_like_no_other_draws_a_warning():
    with pytest.warns(OptimizeWarning, match="'zzz'"):
        DISC.check(DISC.solve(options={"zzz": 1}))


def test_too_many_variables():
    assert_refused("5,000", x0=np.zeros(5001))


@pytest.mark.parametrize("kind", ["sparse matrix", "limits", "values"])
def test_too_many_jacobian_entries(kind):
    n_components = 10**5  # 4 GB as a dense matrix
    arguments = {
        "sparse matrix": {"constraints": LinearConstraint(sparse.eye(n_components, 5000), 0, 1)},
        "limits": {"constraints": NonlinearConstraint(never_called, np.zeros(n_components), 1)},
        "values": {"constraints": inequality(lambda x: np.ones(n_components)), "fun": np.sum},
    }
    assert_refused("50 million", x0=np.zeros(5000), **arguments[kind])


BAD_RETURNS = {
    "vector objective": ("fun", {"fun": lambda x: x}),
    "no return": ("fun", {"fun": lambda x: None}),
    "text": ("fun", {"fun": lambda x: "1.0"}),
    "complex objective": ("fun", {"fun": lambda x: x[0] + 1j}),
    "value and gradient without jac=True": ("fun", {"fun": lambda x: (x @ x, 2 * x)}),
    "long gradient": ("jac", {"jac": lambda x: np.ones(3)}),
    "complex gradient": ("jac", {"jac": lambda x: 1j * x}),
    "constraint returns None": ("constraints[0]", {"constraints": equality(lambda x: None)}),
    "complex constraint": ("constraints[0]", {"constraints": equality(lambda x: 1j * x)}),
    "a comparison": ("constraints[0] returned a boolean", {"constraints": inequality(lambda x: x[0] <= 1)}),
    "comparisons": ("boolean", {"constraints": NonlinearConstraint(lambda x: x <= 1, 1, 1)}),
    "a comparison among margins": ("boolean", {"constraints": inequality(lambda x: [x[0], bool(x[1] < 1)])}),
    "fewer values than limits": (
        "constraints[0]",
        {"constraints": NonlinearConstraint(np.sin, [0, 0, 0], 1)},
    ),
    "number of values varies": ("constraints[0]", {"constraints": inequality(lambda x: x[x <= 0.5])}),
    "transposed jacobian": (
        "constraints[0]",
        {"constraints": inequality(lambda x: np.ones((3, 2)) @ x, jac=lambda x: np.ones((2, 3)))},
    ),
    "more levels than components": (
        "noise_c",
        {"constraints": inequality(np.sin), "options": {"noise_c": [[1] * 3]}},
    ),
}


@pytest.mark.parametrize("fault", BAD_RETURNS)
def test_return_value(fault):
    named, arguments = BAD_RETURNS[fault]
    assert_refused(named, **{"fun": DISC.fun, **arguments})


@pytest.mark.parametrize("kind", [ValueError, np.linalg.LinAlgError, StopIteration, KeyboardInterrupt])
@pytest.mark.parametrize("call", [1, 2, 4])
@pytest.mark.parametrize("place", ["fun", "jac", "constraint"])
def test_exceptions_of_the_users_functions_pass_through(place, call, kind):
    error = kind("the simulation broke")
    arguments = DISC.arguments(derivatives=place == "jac")
    owner, key = (arguments["constraints"][0], "fun") if place == "constraint" else (arguments, place)
    spy = Spy(owner[key])

    def breaking(x):
        if spy.calls + 1 == call:
            raise error
        return spy(x)

    owner[key] = breaking
    with pytest.raises(kind) as caught:
        solve(**arguments)
    assert caught.value is error
