"""Callbacks, and what `disp` and `iprint` print."""

import functools

import numpy as np
import pytest
from problems import DISC, HS71, ROSENBROCK, Spy, within
from scipy.optimize import OptimizeResult


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_callback_gets_x_once_per_iteration(noise):
    seen = Spy(lambda x: None)
    result = HS71.solve(noise=noise, callback=seen)
    assert seen.calls == result.nit > 0
    assert within(seen.points, HS71.bounds)
    assert seen.points[-1] == pytest.approx(result.x, abs=0.1)


def test_callback_gets_an_intermediate_result_in_the_users_units():
    problem = DISC.in_units(1e6, 1e-3, np.array([1e4, 1e-4]))
    states = []
    result = problem.solve(callback=lambda intermediate_result: states.append(intermediate_result))
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    for state in states:
        assert isinstance(state, OptimizeResult)
        assert state.fun == pytest.approx(problem.fun(state.x))
        assert state.maxcv == pytest.approx(problem.violation(state.x), abs=1e-15)


def test_the_signature_of_any_callable_selects_the_argument_of_the_callback():
    def record(received, *, intermediate_result):
        received.append(intermediate_result)

    results, points = [], []
    DISC.solve(callback=functools.partial(record, results))
    DISC.solve(callback=points.append)
    assert [result.x.tolist() for result in results] == [x.tolist() for x in points] != []


def test_callback_sees_fixed_variables():
    seen = Spy(lambda x: x[1])
    DISC.solve(bounds=[(None, None), (0.25, 0.25)], callback=seen)
    assert set(seen.values) == {0.25}


@pytest.mark.parametrize(
    "callback",
    [
        lambda x: x.fill(np.nan),
        lambda intermediate_result: intermediate_result.x.fill(np.nan),
        lambda x: True,
    ],
    ids=["overwrites x", "overwrites the result", "returns True"],
)
def test_callback_cannot_disturb_the_solve(callback):
    assert HS71.solve(callback=callback).x.tolist() == HS71.solve().x.tolist()


def test_stop_iteration_ends_the_solve_at_once():
    fun = Spy(ROSENBROCK.fun)
    states = []

    def stop_at_the_third(intermediate_result):
        states.append((intermediate_result.fun, fun.calls))
        if len(states) == 3:
            raise StopIteration

    result = ROSENBROCK.solve(fun=fun, callback=stop_at_the_third)
    assert (result.nit, result.status) == (3, 99)
    assert result.fun == states[-1][0]
    assert np.array_equal(fun.points[states[-1][1] :], [result.x])  # only a last call at result.x follows


def test_other_exceptions_of_the_callback_pass_through():
    with pytest.raises(ZeroDivisionError):
        DISC.solve(callback=lambda x: 1 / 0)


@pytest.mark.parametrize("options", [{}, {"iprint": 2}, {"disp": True, "iprint": 0}], ids=repr)
def test_silence(options, capfd):
    HS71.solve(noise=1e-4, options=options)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("maxiter", [2, 100])
def test_disp_prints_the_summary_of_slsqp(maxiter, capsys):
    result = HS71.solve(options={"disp": True, "maxiter": maxiter})
    summary, _ = capsys.readouterr().out.split("            Constraint ")
    first_line, *other_lines = summary.splitlines()
    assert first_line.startswith(result.message)
    assert f"(Exit mode {result.status})" in first_line
    assert {name.strip(): float(value) for name, value in (line.split(":") for line in other_lines)} == {
        "Current function value": result.fun,
        "Iterations": result.nit,
        "Function evaluations": result.nfev,
        "Gradient evaluations": result.njev,
    }


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_iprint_2_adds_a_line_per_iteration(noise, capsys):
    values = []
    result = HS71.solve(
        noise=noise,
        callback=lambda intermediate_result: values.append(intermediate_result.fun),
        options={"disp": True, "iprint": 2},
    )
    printed = capsys.readouterr().out.split("Optimization")[0].splitlines()
    header, *lines = (line.split() for line in printed if not line.startswith("Changed to the"))
    assert header[:4] == ["NIT", "FC", "OBJFUN", "GNORM"]
    assert [int(line[0]) for line in lines] == list(range(1, result.nit + 1))
    assert [float(line[2]) for line in lines] == pytest.approx(values)
