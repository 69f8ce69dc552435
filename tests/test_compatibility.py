"""Programs and journals of earlier releases still work.

The sequence of points that a solve evaluates, its *path*, may change between releases, so it is not compared.
"""

import json
import pickle
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from rsqp_scipy import Termination, rsqp
from rsqp_scipy._interface import method

DATA = Path(__file__).parent / "data"


def test_a_program_of_release_0_1_runs_unchanged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runpy.run_path(str(DATA / "release_0_1.py"), run_name="__main__")
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert (tmp_path / "run.jsonl").exists()


def test_a_program_of_release_2ce71a4_runs_unchanged():
    assert runpy.run_path(str(DATA / "release_2ce71a4.py"), run_name="__main__")["result"].success


def test_a_termination_pickled_by_an_earlier_release_loads():
    pickled = b"crsqp_scipy._sqp.verdict\nTermination\n(Vconverged\ntR."
    assert pickle.loads(pickled) is Termination.CONVERGED
    assert b"._sqp" not in pickle.dumps(Termination.CONVERGED)


def solve(kind, calls, **options):
    """The releases wrote data/release_<release>_<kind>.jsonl with this call.

    Release 0_1 had maxfev=30. Release 2ce71a4 solved to the end, and then again with other options, which
    added a second path to the file. Each call of a function appends its x to `calls`.
    """

    def logged(function):
        def call(x, *args):
            calls.append(x)
            return function(x, *args)

        return call

    def cost(x, centre):
        return np.sum((x - centre) ** 2)

    def gradient(x, centre):
        return 2 * (x - centre)

    def noisy(x, centre):
        return cost(x, centre) + 1e-4 * np.sin(1e7 * (x[0] + 1.3 * x[1]))

    fun, jac, constraint_jac = {
        "noisy": (noisy, None, "2-point"),
        "joint": (lambda x, centre: (cost(x, centre), gradient(x, centre)), True, "2-point"),
        "derivatives": (cost, logged(gradient), logged(lambda x: [2 * x, [0, 1, 0]])),
    }[kind]
    constraint = NonlinearConstraint(logged(lambda x: [x @ x, x[1]]), -np.inf, [1, 3], jac=constraint_jac)
    return minimize(
        logged(fun),
        [0.5, 0.5, 0.0],
        (np.array([3.0, 4.0, 0.0]),),
        rsqp,
        jac,
        bounds=[(-2, None), (-2, 2), (0, 0)],
        constraints=[LinearConstraint([1, 1, 1], ub=5), constraint],
        options=options,
    )


@pytest.mark.parametrize("release", ["0_1", "2ce71a4"])
@pytest.mark.parametrize("kind", ["noisy", "joint", "derivatives"])
def test_a_journal_of_a_release_opens_whole_and_resumes(kind, release, tmp_path, monkeypatch):
    path = Path(shutil.copy(DATA / f"release_{release}_{kind}.jsonl", tmp_path))
    written = path.read_bytes()
    calls = []
    journal_arguments = []
    entries = [json.loads(line) for line in written.splitlines()[1:]]

    class RecordingJournal(method.Journal):
        def __init__(self, *args):
            journal_arguments.append(args)
            super().__init__(*args)

    monkeypatch.setattr(method, "Journal", RecordingJournal)
    assert solve(kind, calls, journal=path, maxtime=0).nfev > 0
    assert not calls

    # Every stored evaluation can be requested, whichever path it lies on.
    journal = RecordingJournal(*journal_arguments[0])
    try:
        for entry in sorted(entries, key=lambda entry: entry["sample"]):
            call = (int(entry["function"] != "fun"), "value" not in entry)
            sample, stored = journal.request(np.array(entry["x"]), call)
            assert sample == entry["sample"]
            assert stored.ravel().tolist() == [
                *entry.get("value", ()),
                *np.ravel(entry.get("derivative", ())),
            ]
    finally:
        journal.close()

    result = solve(kind, calls, journal=path)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8, 0], abs=0.02)
    assert path.read_bytes().startswith(written)
