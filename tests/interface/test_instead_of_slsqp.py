"""instead_of_slsqp, for code that hard-codes SLSQP. tests/libraries.py tries it in real libraries."""

import inspect
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, fmin_slsqp, minimize, rosen, rosen_der

from rsqp_scipy import instead_of_slsqp, rsqp

X0 = [0.1, 0.2, 0.3]
BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def library(**call):
    """Stands for a library that calls SLSQP."""
    return minimize(rosen, X0, **{"method": "SLSQP", **call})


def is_from_rsqp(result):
    return "termination" in result


CALLS = {
    "plain": {},
    "args": {"fun": lambda x, centre: rosen(x - centre), "args": 0.5},
    "jac": {"jac": rosen_der},
    "jac=True": {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
    "tol": {"tol": 1e-2},
    "options": {"options": {"maxiter": 3, "eps": 1e-6}},
    "dict": {"constraints": BALL},
    "objects": {
        "constraints": [LinearConstraint([1, 1, 1], 1, 1), NonlinearConstraint(np.square, 0.01, 0.2)]
    },
    "some fixed": {"bounds": [(0.5, 0.5), (None, None), (0, 1)], "constraints": BALL},
    "all fixed": {"bounds": [(0.5, 0.5)] * 3, "constraints": BALL},
}


@pytest.mark.parametrize("name", CALLS)
def test_the_solve_equals_that_of_method_rsqp(name):
    call = {"fun": rosen, "x0": X0, **CALLS[name]}
    seen, expected_seen = [], []
    expected = minimize(**call, method=rsqp, callback=expected_seen.append)
    with instead_of_slsqp():
        result = minimize(**call, method="SLSQP", callback=seen.append)
    np.testing.assert_equal(dict(result), dict(expected))
    np.testing.assert_equal(seen, expected_seen)


def test_every_way_to_ask_for_slsqp():
    with instead_of_slsqp():
        assert is_from_rsqp(scipy.optimize.minimize(rosen, X0, (), "slsqp"))
        assert is_from_rsqp(library(method=None, constraints=BALL))
        assert is_from_rsqp(minimize(rosen, X0, constraints=[BALL]))
        hopping = scipy.optimize.basinhopping(rosen, X0, 1, minimizer_kwargs={"method": "SLSQP"})
        assert is_from_rsqp(hopping.lowest_optimization_result)


@pytest.mark.parametrize(
    "call",
    [{"method": None}, {"method": None, "bounds": [(0, 1)] * 3}, {"method": "Powell"}, {"method": rsqp}],
)
def test_other_methods_are_untouched(call):
    expected = library(**call)
    with instead_of_slsqp(maxfev=2):
        result = library(**call)
    assert (result.nfev, result.fun, result.keys()) == (expected.nfev, expected.fun, expected.keys())


def test_central_differences_are_passed_on():
    expected = library(method=rsqp, options={"diff_scheme": "3-point"})
    with instead_of_slsqp():
        np.testing.assert_equal(dict(library(jac="3-point")), dict(expected))


def test_a_callback_gets_the_intermediate_result_and_may_stop_the_solve():
    def callback(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    with instead_of_slsqp():
        result = library(callback=callback)
    assert (result.status, result.nit) == (99, 2)


def test_the_options_of_the_block_override_those_of_the_call_without_modifying_them():
    options = {"maxiter": 1, "ftol": 1.0, "history": True}
    expected = library(method=rsqp, options={"maxiter": 500, "tol": 1e-9, "history": True})
    with instead_of_slsqp(maxiter=500, tol=1e-9):
        np.testing.assert_equal(dict(library(options=options)), dict(expected))
    assert options == {"maxiter": 1, "ftol": 1.0, "history": True}


@pytest.mark.parametrize("bounds", [(), [(0, 1)] * 3])
def test_fmin_slsqp(bounds):
    seen = []
    with instead_of_slsqp(maxfev=20):
        x, _, nit, status, _ = fmin_slsqp(
            rosen, X0, ieqcons=[BALL["fun"]], bounds=bounds, iprint=0, full_output=True, callback=seen.append
        )
    assert status == 10
    assert np.shape(seen) == (nit, x.size)


def test_blocks_nest_and_scipy_is_restored_after_an_exception():
    def state():
        module = sys.modules[fmin_slsqp.__module__]
        return minimize.__code__, minimize.__kwdefaults__, dict(vars(minimize)), dict(vars(module))

    before = state()
    signature = inspect.signature(minimize)
    with pytest.raises(ZeroDivisionError), instead_of_slsqp(maxiter=2, history=True):
        with instead_of_slsqp(maxiter=1):
            assert len(library().history) == 1
        assert len(library().history) == 2
        assert inspect.signature(minimize) == signature
        minimize(lambda x: 1 / 0, X0, method="SLSQP")
    assert state() == before
    assert not is_from_rsqp(library())


def test_a_librarys_own_threads_are_inside_the_block():
    with ThreadPoolExecutor(1) as pool, instead_of_slsqp(maxiter=2):
        assert pool.submit(library).result().nit == 2


def test_threads_keep_their_own_blocks_which_end_in_any_order():
    inside, leave = threading.Event(), threading.Event()

    def other():
        with instead_of_slsqp(maxiter=1):
            inside.set()
            leave.wait(60)
            return library().nit

    with ThreadPoolExecutor(1) as pool:
        with instead_of_slsqp(maxiter=2):
            future = pool.submit(other)
            inside.wait(60)
            nit = library().nit
        leave.set()
    assert (nit, future.result()) == (2, 1)
    assert not is_from_rsqp(library())


def test_a_scipy_without_the_private_names_gives_a_clear_error(monkeypatch):
    monkeypatch.delattr(sys.modules[fmin_slsqp.__module__], "_minimize_slsqp")
    with pytest.raises(RuntimeError, match="version of SciPy"), instead_of_slsqp():
        pytest.fail("the block ran")
    assert not is_from_rsqp(library())


def test_importing_patches_nothing():
    script = """
from scipy.optimize import minimize
from rsqp_scipy import *
instead_of_slsqp()
assert "termination" not in minimize(lambda x: x @ x, [1.0], method="SLSQP")
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
