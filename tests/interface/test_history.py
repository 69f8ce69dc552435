"""The options `history` and `progress`, and `plot_history`."""

import io
import pickle
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from problems import HS71
from scipy.optimize import NonlinearConstraint, minimize, rosen

from rsqp_scipy import plot_history, rsqp

FIELDS = ["nit", "nfev", "x", "fun", "maxcv", "optimality", "step", "alpha", "penalty", "noise_f", "noise_c"]
MODEL_FIELDS = ["model", "model_change"]


def solve(noise=0.0, callback=None, **options):
    rng = np.random.default_rng(0)
    disc = NonlinearConstraint(lambda x: x @ x + noise * rng.uniform(-1, 1), -np.inf, 1.0)
    return minimize(
        lambda x: rosen(x) + noise * rng.uniform(-1, 1),
        [-1.2, 1.0],
        method=rsqp,
        constraints=disc,
        callback=callback,
        options=options,
    )


def stop(xk):
    raise StopIteration


SOLVE_BY_TERMINATION = {
    "converged": lambda: solve(history=True),
    "noise_floor": lambda: solve(1e-3, history=True),
    "iteration_limit": lambda: solve(history=True, maxiter=3),
    "evaluation_limit": lambda: solve(history=True, maxfev=20),
    "time_limit": lambda: solve(history=True, maxtime=0),
    "callback": lambda: solve(history=True, callback=stop),
    "unbounded": lambda: minimize(lambda x: -x[0], [1.0], method=rsqp, options={"history": True}),
    "not_finite": lambda: minimize(lambda x: np.nan, [1.0], method=rsqp, options={"history": True}),
}


@pytest.fixture
def figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("termination", SOLVE_BY_TERMINATION)
def test_every_termination_has_a_record_for_each_iteration_and_a_plot(termination, figures):
    result = SOLVE_BY_TERMINATION[termination]()
    assert result.termination == termination
    assert [record["nit"] for record in result.history] == list(range(1, result.nit + 1))
    plot_history(result).savefig(io.BytesIO(), dpi=30)


def test_records_are_flat_and_agree_with_the_callback():
    states = []
    result = solve(history=True, callback=lambda intermediate_result: states.append(intermediate_result))
    table = pd.DataFrame(result.history)
    assert list(table.columns) == FIELDS + MODEL_FIELDS
    assert {type(record[name]) for record in result.history for name in FIELDS} == {int, float, list}
    assert {type(record[name]) for record in result.history for name in MODEL_FIELDS} == {str}
    assert table["x"].tolist() == [state.x.tolist() for state in states]
    for name in ("nit", "nfev", "fun", "maxcv"):
        assert table[name].tolist() == [state[name] for state in states]
    steps = np.linalg.norm(np.diff([state.x for state in states], axis=0), axis=1)
    assert table["step"][1:].to_numpy() == pytest.approx(steps)
    assert pickle.loads(pickle.dumps(result)).history == result.history


def test_records_show_the_noise():
    last = solve(1e-3, history=True).history[-1]
    assert 2e-4 < last["noise_f"] < 5e-3
    assert 2e-4 < last["noise_c"] < 5e-3


def test_history_and_progress_do_not_change_the_solve(capsys):
    plain = solve(1e-3)
    assert "history" not in plain
    assert capsys.readouterr() == ("", "")
    watched = solve(1e-3, history=True, progress=True)
    assert np.array_equal(watched.x, plain.x)
    assert watched.nfev == plain.nfev


def test_the_last_state_of_the_progress_bar_shows_the_result(capsys):
    result = solve(progress=True, maxfev=5000)
    out, err = capsys.readouterr()
    last = err.split("\r")[-1]
    assert out == ""
    for part in (f"{result.nfev}/5000", f"fun={result.fun:.6g}", f"maxcv={result.maxcv:.2g}"):
        assert part in last


def test_the_progress_bar_is_closed_by_an_exception(capsys):
    with pytest.raises(ZeroDivisionError):
        solve(progress=True, callback=lambda xk: 1 / 0)
    assert capsys.readouterr().err.endswith("\n")


def test_the_progress_bar_does_not_change_the_printed_output(capsys):
    solve(disp=True, iprint=2)
    alone = capsys.readouterr().out
    solve(disp=True, iprint=2, progress=True)
    assert capsys.readouterr().out == alone


def test_the_plot_shows_the_history(figures):
    result = solve(1e-3, history=True)
    table = pd.DataFrame(result.history)
    leading, objective, violation, step, penalty = plot_history(result).axes
    columns = table["fun"] - result.fun, table["step"], table["penalty"]
    for panel, column in zip((objective, step, penalty), columns, strict=True):
        assert np.array_equal(panel.lines[0].get_xydata().T, [table["nfev"], column])
    assert [len(panel.collections) for panel in (objective, step, penalty)] == [1, 0, 0]  # the noise level
    assert np.array_equal(violation.lines[0].get_ydata() > 0, table["maxcv"] > 0)

    lines = {line.get_label(): line for line in leading.lines}
    dots = np.vstack([lines[label].get_xydata() for label in ("feasible", "infeasible")])
    assert dots[np.argsort(dots[:, 0]), 1].tolist() == result.evaluations[1].tolist()
    best = lines["best feasible"].get_ydata()
    assert best[-1] == lines["feasible"].get_ydata().min() == pytest.approx(result.fun, abs=0.01)
    assert [text.get_text() for text in leading.texts] == ["surrogate model"]


def test_the_plotted_violations_do_not_depend_on_the_units(figures):
    curves = []
    for unit in (1.0, 1e6):
        result = HS71.in_units(constraints=unit).solve(derivatives=True, options={"history": True})
        curves.append([line.get_ydata()[:3] for line in plot_history(result).axes[2].lines])
    assert np.array(curves[0]) == pytest.approx(np.array(curves[1]), rel=1e-3)


def test_a_result_of_an_earlier_release_is_still_plotted(figures):
    result = solve(1e-3, history=True)
    old = {**result, "history": list(result.history)}
    del old["evaluations"]
    violation = plot_history(old).axes[2]
    assert violation.lines[0].get_ydata().tolist() == [entry["maxcv"] for entry in old["history"]]


def test_plot_history_names_a_missing_history_or_matplotlib(monkeypatch):
    with pytest.raises(ValueError, match="'history': True"):
        plot_history(solve())
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"rsqp-scipy\[plot\]"):
        plot_history(solve(history=True))


def test_a_plain_solve_loads_none_of_the_optional_libraries():
    script = """
import sys
from scipy.optimize import minimize, rosen
from rsqp_scipy import *
minimize(rosen, [0.0, 0.0], method=rsqp, options={"history": True})
print(*{"cloudpickle", "distributed", "loky", "matplotlib", "pandas", "tqdm"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
