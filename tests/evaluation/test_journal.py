"""The journal: replay, solves that are really killed, and the file format."""

import codecs
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from rsqp_scipy import rsqp

VERSION_1 = Path(__file__).parents[1] / "data" / "journal_v1.jsonl"


class Problem:
    """A problem with repeatable noise. `calls` lists the calls that were made and not replayed."""

    def __init__(self, noise=1e-3):
        self.noise = noise
        self.calls = []

    def fun(self, x, centre):
        self.calls.append(("fun", *x.tolist()))
        return np.sum((x - centre) ** 2) + self.noise * np.sin(1e7 * (x[0] + 1.3 * x[1] + 1.7 * x[2]))

    def jac(self, x, centre):
        self.calls.append(("jac", *x.tolist()))
        return 2 * (x - centre)

    def constraint(self, x):
        self.calls.append(("constraints[1]", *x.tolist()))
        return [x @ x, x[0] * x[1]]

    def solve(self, journal, changes=(), **options):
        call = {
            "fun": self.fun,
            "x0": [2.0, -1.0, 0.5],
            "args": (1.0,),
            "bounds": [(-5, 5), (None, None), (0, None)],
            "constraints": [
                LinearConstraint([1, 1, 1], 0),
                NonlinearConstraint(self.constraint, -np.inf, [1, 2]),
            ],
            **dict(changes),
        }
        return minimize(method=rsqp, options={"journal": journal, "history": True, **options}, **call)


def assert_same(result, expected):
    np.testing.assert_equal(dict(result), dict(expected))


def entries(path):
    lines = path.read_text().splitlines()
    return [json.loads(line, parse_constant=pytest.fail) for line in lines[1:]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize("form", ["differences", "jac", "jac=True"])
def test_a_solve_resumes_from_any_line_as_if_uninterrupted(form, path):
    def solve(journal):
        problem = Problem()
        changes = {
            "differences": {},
            "jac": {"jac": problem.jac},
            "jac=True": {"jac": True, "fun": lambda x, centre: (problem.fun(x, centre), 2 * (x - centre))},
        }[form]
        return problem.solve(journal, changes), problem.calls

    expected, calls = solve(None)
    assert_same(solve(path)[0], expected)
    lines = path.read_bytes().splitlines(keepends=True)
    assert len(lines) == 1 + len(calls)
    for kept in [*range(6), *range(6, len(calls), len(calls) // 6), len(calls)]:
        path.write_bytes(b"".join(lines[: 1 + kept]))
        result, made = solve(path)
        assert_same(result, expected)
        assert made == calls[kept:]
        assert path.read_bytes() == b"".join(lines)


def test_budgets_and_workers_may_change_between_solves(path):
    uninterrupted, problem = Problem(), Problem()
    expected = uninterrupted.solve(None)
    for options in ({"maxfev": 12}, {"maxiter": 2, "workers": map}):
        x = problem.solve(path, **options).x
        if problem.calls != uninterrupted.calls[: len(problem.calls)]:  # A closing call returned to x.
            assert [call[1:] for call in problem.calls[-2:]] == [tuple(x)] * 2
            del problem.calls[-2:]
    assert_same(problem.solve(path), expected)
    assert problem.calls == uninterrupted.calls
    assert_same(problem.solve(path, maxtime=0), expected)  # maxtime does not stop a replay.


def test_random_noise_replays_whatever_order_the_workers_finished_in(path):
    rng = np.random.default_rng(0)
    noisy = {"fun": lambda x, centre: np.sum((x - centre) ** 2) + 1e-3 * rng.standard_normal()}
    first = Problem().solve(path, noisy, workers=lambda function, items: map(function, reversed(items)))
    assert first.success
    assert_same(Problem().solve(path, {"fun": lambda x, centre: pytest.fail("evaluated")}), first)


def test_replicates_at_one_point_stay_distinct(path):
    def solve(fun):  # Between these bounds, all evaluations fall on the same few numbers.
        bounds = [(1.0, 1 + 4 * np.spacing(1.0))]
        return minimize(fun, [1.0], method=rsqp, bounds=bounds, options={"journal": path})

    rng = np.random.default_rng(0)
    first = solve(lambda x: rng.random())
    found = entries(path)
    assert max(entry["sample"] for entry in found) > 0
    assert len({(*entry["x"], entry["sample"]) for entry in found}) == len(found) == first.nfev
    assert len({entry["value"][0] for entry in found}) == len(found)
    assert_same(solve(lambda x: pytest.fail("evaluated")), first)


def test_another_path_reuses_the_points_that_match(path):
    first, second = Problem(), Problem()
    first.solve(path, diff_scheme="3-point")
    options = {"diff_scheme": "3-point", "rng": 5}  # Finite differences inherit no points.
    assert_same(second.solve(path, **options), Problem().solve(None, **options))
    assert second.calls
    assert not set(second.calls) & set(first.calls)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1 + 0.2, 1.7976931348623157e308])
def test_every_float_comes_back_exactly_from_strict_json(value, path):
    options = {"journal": path, "maxfev": 1}
    first = minimize(lambda x: value, [1 / 3], method=rsqp, options=options)
    again = minimize(lambda x: pytest.fail("evaluated"), [1 / 3], method=rsqp, options=options)
    assert repr(again.fun) == repr(first.fun) == repr(np.float64(value))
    assert len(entries(path)) == 1


EDITS = {
    "byte-order mark": lambda data: codecs.BOM_UTF8 + data,
    "CRLF": lambda data: data.replace(b"\n", b"\r\n"),
    "blank lines": lambda data: b"\n" + data.replace(b"\n", b"\n \n"),
    "no last newline": lambda data: data.rstrip(),
    "torn": lambda data: data + b'{"function":"fun","x":[1.5,',
    "torn, then saved": lambda data: data + b'{"function":"fun","x":[1.5,\r\n\r\n',
    "zeros from a power cut": lambda data: data + bytes(100),
    "unknown fields": lambda data: data.replace(b"}\n", b',"note":1}\n'),
}


@pytest.mark.parametrize("edit", EDITS)
def test_harmless_edits_change_nothing(edit, path):
    uninterrupted, problem = Problem(), Problem()
    expected = uninterrupted.solve(None)
    problem.solve(path, maxfev=20)
    path.write_bytes(EDITS[edit](path.read_bytes()))
    for _ in range(2):  # The second solve reads what the first appended.
        assert_same(problem.solve(path), expected)
    assert problem.calls == uninterrupted.calls


@pytest.mark.parametrize("length", [0, 1, 40])
def test_a_torn_header_starts_afresh(length, path):
    Problem().solve(path, maxfev=1)
    whole = path.read_bytes()
    path.write_bytes(whole[:length])
    Problem().solve(path, maxfev=1)
    assert path.read_bytes() == whole


def assert_refused(path, match, changes=()):
    problem, before = Problem(), path.read_bytes()
    with pytest.raises(ValueError, match=f"journal .*run.jsonl.* {match}"):
        problem.solve(path, changes)
    assert path.read_bytes() == before
    assert not problem.calls


def constraints(coefficients=(1, 1, 1), upper=(1, 2)):
    return [LinearConstraint(coefficients, 0), NonlinearConstraint(np.sum, -np.inf, upper)]


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"x0": [2.0, -1.0], "bounds": None, "constraints": ()}, "n is 3 in the file and 2 in this solve"),
        ({"x0": [2.0, -1.0, 0.75]}, r"x0\[2\] is 0.5 in the file and 0.75 in this solve"),
        ({"bounds": None}, r"bounds.lower\[0\]"),
        ({"args": (2.0,)}, "the numbers in args differ"),
        ({"constraints": ()}, "constraints has 2 entries in the file and 0 in this solve"),
        ({"constraints": constraints(upper=(1, 3))}, r"constraints\[1\].upper\[1\]"),
        ({"constraints": constraints(coefficients=(1, 2, 1))}, r"the numbers in constraints\[0\] differ"),
    ],
)
def test_another_problems_journal_is_refused(changes, match, path):
    Problem().solve(path, maxfev=5)
    path.write_bytes(path.read_bytes() + b'{"fun')  # Not even a torn last line is repaired.
    assert_refused(path, f"belongs to another problem: {match}", changes)


@pytest.mark.parametrize(
    ("edit", "match"),
    [
        (lambda data: data.replace(b'"version":1', b'"version":2'), "has format version 2"),
        (lambda data: b"my only copy of the results", "is not a journal"),
        (lambda data: b"x,y\n1,2\n", "is not a journal"),
        (lambda data: b'{"x": 1}\n', "is not a journal"),
        (lambda data: b"[1, 2]\n", "is not a journal"),
        (lambda data: bytes(range(255, 0, -1)), "is not a journal"),
        (lambda data: data.decode().encode("utf-16"), "is not a journal in UTF-8"),
        (lambda data: data.replace(b'"sample"', b"sample", 1), "is damaged at line 2"),
        (lambda data: data.replace(b'"sample"', b'"simple"', 1), "is damaged at line 2"),
        (lambda data: data.replace(b'"value":[', b'"value":[1,', 1), "is damaged at line 2"),
        (lambda data: data.replace(b'"value":[', b'"value":[null,', 1), "is damaged at line 2"),
    ],
)
def test_a_file_that_is_not_a_valid_journal_is_refused(edit, match, path):
    Problem().solve(path, maxfev=5)
    path.write_bytes(edit(path.read_bytes()))
    assert_refused(path, match)


def test_a_journal_in_use_is_refused_until_its_solve_ends(path):
    def start_second_solve(xk):
        assert_refused(path, "is in use by another solve")
        raise KeyError

    with pytest.raises(KeyError):
        Problem().solve(path, {"callback": start_second_solve})
    assert_same(Problem().solve(path), Problem().solve(None))


def test_a_version_1_file_still_opens(path):
    path.write_bytes(VERSION_1.read_bytes())
    problem = Problem()
    result = problem.solve(path, {"jac": problem.jac}, maxfev=1)
    assert result.fun == entries(VERSION_1)[0]["value"][0]
    assert not problem.calls
    assert problem.solve(path, {"jac": problem.jac}).fun < result.fun
    assert not [call for call in problem.calls if call[1:] == (2.0, -1.0, 0.5)]
    assert path.read_bytes().startswith(VERSION_1.read_bytes())


@pytest.mark.parametrize("kind", ["serial", "threads", "processes"])
def test_an_exception_loses_no_finished_evaluation(kind, path, tmp_path):
    def fun(x, centre):
        time.sleep(0.05)  # Other evaluations are then in progress when one fails.
        (tmp_path / f"{x.tobytes().hex()}.done").touch()
        return x @ x

    def constraint(x):
        if x[1] != -1:
            raise OSError("the mesher failed")
        return [0.0, 0.0]

    changes = {"fun": fun, "constraints": NonlinearConstraint(constraint, -1, 1)}
    with ThreadPoolExecutor(3) as threads, pytest.raises(OSError, match="mesher"):
        Problem().solve(path, changes, workers={"serial": None, "threads": threads.map, "processes": 3}[kind])
    stored = {np.array(entry["x"]).tobytes().hex() for entry in entries(path) if entry["function"] == "fun"}
    assert stored == {done.stem for done in tmp_path.glob("*.done")}
    assert len(stored) >= 3


# Every call is logged as it starts. From the call numbered `hang_at` on, calls hang until the test has killed
# the solve.
SCRIPT = """
import os, sys, time
import numpy as np
from scipy.optimize import minimize
from rsqp_scipy import rsqp

folder, workers, hang_at = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])

def log(name, x):
    with open(f"{folder}/calls", "a") as file:
        file.write(f"{name} {x.tobytes().hex()}\\n")
    with open(f"{folder}/calls") as file:
        count = len(file.readlines())
    if count >= hang_at:
        with open(f"{folder}/hung", "a") as file:
            file.write(f"{name} {x.tobytes().hex()}\\n")
        while not os.path.exists(f"{folder}/killed {hang_at}"):
            time.sleep(0.01)
        os._exit(1)

def fun(x):
    log("fun", x)
    return np.sum((x - 1) ** 2) + 1e-3 * np.sin(1e7 * (x[0] + 1.3 * x[1] + 1.7 * x[2]))

def ball(x):
    log("ball", x)
    return 1 - x @ x

options = {"journal": f"{folder}/run.jsonl", "workers": workers}
result = minimize(fun, [2, -1, 0.5], method=rsqp, constraints={"type": "ineq", "fun": ball}, options=options)
print(result.x.tolist(), result.fun, result.nfev, result.ncev, result.nit, result.termination)
"""


def lines_of(path):
    return path.read_text().splitlines() if path.exists() else []


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.parametrize("workers", [1, 2])
def test_kills_repeat_no_finished_evaluation(workers, tmp_path):
    def start(folder, hang_at=10**9):
        folder.mkdir(exist_ok=True)
        command = [sys.executable, "-c", SCRIPT, str(folder), str(workers), str(hang_at)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def finish(process):
        """The script's output. It ends only when all workers have exited, as they inherit the pipe."""
        return process.communicate(timeout=120)[0]

    uninterrupted, interrupted = tmp_path / "uninterrupted", tmp_path / "interrupted"
    expected = finish(start(uninterrupted))
    calls = lines_of(uninterrupted / "calls")
    for hang_at in [2, 6, 11, *np.linspace(20, len(calls) - 1, 4, dtype=int)]:
        hung_before = len(lines_of(interrupted / "hung"))
        with start(interrupted, hang_at) as process:
            try:
                # Wait until every call that is not hung is in the journal, so the kill loses none.
                for _ in range(6000):
                    hung_now = len(lines_of(interrupted / "hung"))
                    stored = len(lines_of(interrupted / "run.jsonl")) - 1
                    if hung_now > hung_before and stored + hung_now == len(lines_of(interrupted / "calls")):
                        break
                    time.sleep(0.01)
                else:
                    pytest.fail("finished evaluations are missing from the journal")
            finally:
                process.send_signal(signal.SIGKILL)
                (interrupted / f"killed {hang_at}").touch()
            assert finish(process) == ""
    assert finish(start(interrupted)) == expected != ""
    assert sorted(lines_of(interrupted / "calls")) == sorted(calls + lines_of(interrupted / "hung"))
