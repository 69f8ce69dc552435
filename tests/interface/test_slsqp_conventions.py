"""What SLSQP accepts and returns, beyond what its manual says."""

import sys

import numpy as np
import pytest
from scipy.optimize import SR1, NonlinearConstraint, OptimizeWarning, minimize, rosen

from rsqp_scipy import rsqp


def solve(method=rsqp, **call):
    return minimize(rosen, [0.5, 0.1], method=method, **call)


@pytest.mark.parametrize(
    ("name", "unusual", "equivalent"),
    [
        ("maxiter", 3.9, 3),
        ("maxiter", True, 1),
        ("maxiter", -1, 0),
        ("maxiter", np.array(3.0), 3),
        ("iprint", True, 1),
        ("iprint", np.False_, 0),
        ("iprint", 2.5, 2),
        ("iprint", -1, 0),
        ("disp", 1.0, True),
        ("disp", "yes", True),
        ("ftol", -1e-3, 1e-3),
        ("eps", -1e-6, 1e-6),
        ("eps", np.array([1e-6, -1e-7]), [1e-6, 1e-7]),
        ("eps", 0, None),
        ("finite_diff_rel_step", -1e-6, 1e-6),
        ("finite_diff_rel_step", 0, None),
    ],
    ids=repr,
)
def test_option_values_that_slsqp_takes(name, unusual, equivalent, capsys):
    def result_and_output(value):
        return dict(solve(options={"disp": True, name: value})), capsys.readouterr().out

    np.testing.assert_equal(result_and_output(unusual), result_and_output(equivalent))
    assert solve("SLSQP", options={name: unusual}).x.shape == (2,)


@pytest.mark.parametrize("workers", [0, False, True])
def test_values_of_workers_that_mean_a_serial_solve(workers):
    np.testing.assert_equal(dict(solve(options={"workers": workers})), dict(solve()))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("finite_diff_rel_step", 1e-2),
        ("finite_diff_jac_sparsity", np.ones((1, 2))),
        ("hess", lambda x, v: 2 * v[0] * np.eye(2)),
        ("hess", SR1()),
        ("keep_feasible", True),
    ],
)
def test_an_ignored_option_of_a_constraint_draws_a_warning(name, value):
    with pytest.warns(OptimizeWarning, match=rf"{name} of constraints\[0\] is ignored") as caught:
        assert solve(constraints=NonlinearConstraint(lambda x: x @ x, 0, 1, **{name: value})).success
    assert [item.filename for item in caught] == [__file__]


def test_a_callback_whose_signature_cannot_be_read():
    class Callback(list):
        @property
        def __signature__(self):
            raise NameError("name 'OnlyForTypeCheckers' is not defined")

        def __call__(self, xk):
            self.append(xk)

    seen = Callback()
    assert solve(callback=seen).nit == len(seen)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="older Pythons evaluate annotations at once")
def test_a_callback_whose_annotations_cannot_be_evaluated():
    seen = []

    def callback(intermediate_result: OnlyForTypeCheckers):  # noqa: F821
        seen.append(intermediate_result.nit)

    assert solve(callback=callback).nit == seen[-1]


@pytest.mark.parametrize("options", [{}, {"maxfev": 1}, {"maxiter": 0}, {"noise_f": 1e-3}], ids=str)
def test_fun_is_a_numpy_float(options):
    seen = []
    result = solve(callback=lambda intermediate_result: seen.append(intermediate_result.fun), options=options)
    assert {type(value) for value in (result.fun, *seen)} == {np.float64}
