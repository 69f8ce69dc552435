"""The path of a noisy solve, which is the sequence of points that it requests.

These tests cover what the path does not depend on, and what a solve inherits from other paths in a journal.
"""

import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize, rosen

from rsqp_scipy import rsqp

# Release 0.1.0 wrote this with `valley`, and ended at the noise floor.
RELEASE_JOURNAL = Path(__file__).parents[1] / "data" / "release_0_1_valley.jsonl"


def repeatable_noise(x, seed=0):
    """Noise in [-1, 1) that is the same at each call with this x."""
    return zlib.crc32(x.tobytes(), seed) / 2**31 - 1


def solve(fun, x0, constraint, amplitude, journal, linear=(), bounds=None, **options):
    """The result, and the points at which the objective was called and not replayed."""
    calls = []

    def logged(x):
        calls.append(tuple(x))
        return fun(x) + amplitude * repeatable_noise(x)

    constraints = [
        {"type": "ineq", "fun": lambda x: constraint(x) + amplitude * repeatable_noise(x, 1)},
        *linear,
    ]
    options = {"journal": journal, **options}
    return dict(
        minimize(logged, x0, method=rsqp, bounds=bounds, constraints=constraints, options=options)
    ), calls


def valley(journal=None, **options):
    return solve(rosen, [-1.2, 1.0], lambda x: 1.5 - x @ x, 1e-5, journal, **options)


def bowl(journal=None, **options):
    """The solution is BOWL_SOLUTION, and the last variable is fixed."""
    start = [2.0, -1.0, 0.5, 0.0]
    bounds = [(None, None)] * 3 + [(0, 0)]
    return solve(
        lambda x: np.sum((x - 1) ** 2), start, lambda x: 1 - x @ x, 1e-3, journal, bounds=bounds, **options
    )


BOWL_SOLUTION = [3**-0.5] * 3 + [0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def backwards(function, items):
    return map(function, reversed(items))


def assert_resumes(solve_problem, path, **options):
    """Solve with the journal as it is. Then cut it at several of the new lines, and resume from each."""
    first = len(path.read_bytes().splitlines()) if path.exists() else 1
    expected, calls = solve_problem(path, **options)
    lines = path.read_bytes().splitlines(keepends=True)
    for kept in {first + 1, first + 2, first + 3, (first + len(lines)) // 2, len(lines) - 1, len(lines)}:
        path.write_bytes(b"".join(lines[:kept]))
        result, made = solve_problem(path, **options)
        np.testing.assert_equal(result, expected)
        assert made == calls[len(calls) - len(made) :]
        assert path.read_bytes() == b"".join(lines)
    return expected, calls


@pytest.mark.parametrize("options", [{}, {"batch": 4}, {"refine": 80}], ids=str)
def test_neither_workers_nor_maxfev_change_the_path(options):
    expected, calls = bowl(**options)
    result, made = bowl(workers=backwards, **options)
    np.testing.assert_equal(result, expected)
    assert sorted(made) == sorted(calls)
    for maxfev in [*range(1, 14), *range(14, len(calls), len(calls) // 6)]:
        result, made = bowl(maxfev=maxfev, **options)
        assert len(made) <= maxfev
        if made[-1] == tuple(result["x"]) and made[-1] in made[:-1]:  # A closing call is on no path.
            made.pop()
        assert made == calls[: len(made)]


def test_a_budget_is_spent_on_a_part_of_the_last_batch():
    assert [valley(batch=5, maxfev=maxfev)[0]["nfev"] for maxfev in range(10, 16)] == list(range(10, 16))


@pytest.mark.parametrize("options", [{"batch": 4}, {"refine": 80, "confidence": 0.9}], ids=str)
def test_a_resumed_solve_equals_an_uninterrupted_one(options, path):
    np.testing.assert_equal(assert_resumes(bowl, path, **options), bowl(**options))


@pytest.mark.parametrize("options", [{"batch": 3}, {"diff_scheme": "3-point"}], ids=str)
def test_solves_that_were_cut_short_leave_the_path_as_it_is(options, path):
    expected, calls = valley(**options)
    made = []
    for cut in [{"maxiter": 1}, {"maxfev": 13}, {"maxiter": 5}, {"maxiter": 3}, {"maxfev": 27}, {}]:
        result, more = valley(path, **options, **cut)
        made += more
    np.testing.assert_equal(result, expected)
    assert set(made) == set(calls)
    assert '"path"' not in path.read_text()


def test_a_closing_call_starts_no_new_path(path):
    expected, calls = bowl()
    bowl(path, maxfev=10)
    lines = path.read_text().splitlines()
    for line in map(json.loads, lines[-2:]):
        # If this point were inherited, the solve would move to it.
        lines.append(json.dumps({**line, "x": BOWL_SOLUTION, "closing": True}))
    path.write_text("\n".join(lines))
    np.testing.assert_equal(bowl(path)[0], expected)


def test_a_finished_solve_is_refined_later_without_repeating_a_point(path):
    made = bowl(path)[1]
    for refine in (60, 150):
        result, more = bowl(path, refine=refine)
        np.testing.assert_equal(result, bowl(refine=refine)[0])
        assert refine / 3 < len(more) <= refine + 1
        assert not set(more[:-1]) & set(made)  # The last call may be a closing call.
        made += more


def test_a_journal_of_the_release_saves_most_calls(path):
    shutil.copy(RELEASE_JOURNAL, path)
    cold, cold_calls = valley()
    warm, calls = assert_resumes(valley, path)
    assert cold["success"] and warm["success"]
    assert warm["x"] == pytest.approx([0.90723, 0.82276], abs=2e-3)
    assert len(calls) < len(cold_calls) / 2
    assert path.read_bytes().startswith(RELEASE_JOURNAL.read_bytes())


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"batch": 4}),
        ({"diff_scheme": "3-point"}, {}),
        ({"diff_scheme": "3-point"}, {"noise_f": 1e-5, "noise_c": 1e-5}),
    ],
    ids=str,
)
def test_a_solve_with_other_options_becomes_data(before, after, path):
    earlier = valley(path, **before)[1]
    result, calls = assert_resumes(valley, path, **after)
    assert result["success"]
    assert result["x"] == pytest.approx([0.90723, 0.82276], abs=2e-3)
    assert len(calls) < len(valley(**after)[1]) / 2
    assert not set(calls[:-1]) & set(earlier)


def test_each_of_many_paths_still_replays_after_later_ones(path):
    option_sets = [
        {"batch": 2, "maxfev": 12},
        {"batch": 3, "maxfev": 16},
        {"batch": 4},
        {"batch": 4, "rng": 1},
    ]
    results = [assert_resumes(valley, path, **options)[0] for options in option_sets[:3]]
    results.append(valley(path, **option_sets[3])[0])
    assert {json.loads(line).get("path") for line in path.read_text().splitlines()} >= {None, 1, 2}
    for options, expected in zip(option_sets, results):
        np.testing.assert_equal(valley(path, **options), (expected, []))


def test_what_is_inherited_does_not_depend_on_the_order_of_the_lines(path):
    header, *lines = RELEASE_JOURNAL.read_text().splitlines(keepends=True)
    path.write_text(header + "".join(reversed(lines)))
    np.testing.assert_equal(valley(path), valley(shutil.copy(RELEASE_JOURNAL, path.with_name("sorted"))))


def test_no_inherited_point_that_violates_a_linear_constraint_is_returned(path):
    linear = [LinearConstraint([0, 1, 0, 0], ub=0.5)]
    bowl(path, linear=linear, maxfev=1)
    infeasible = {"x": [0.6, 0.5001, 0.6, 0.0], "sample": 0}
    with path.open("a") as file:
        print(json.dumps({"function": "fun", **infeasible, "value": [1.57]}), file=file)
        print(json.dumps({"function": "constraints[0]", **infeasible, "value": [0.03]}), file=file)
    for maxfev in (7, None):
        result, calls = bowl(path, linear=linear, maxfev=maxfev)
        assert max(x[1] for x in [*calls, result["x"]]) <= 0.5 + 1e-7


@pytest.mark.parametrize("field", ["C:\\runs", -1, 1.5, None, [1]], ids=str)
def test_a_path_field_that_is_not_a_positive_integer_is_ignored(field, path):
    bowl(path, maxfev=10)
    path.write_text(path.read_text().replace('"sample"', f'"path":{json.dumps(field)},"sample"'))
    np.testing.assert_equal(bowl(path, maxfev=14)[0], bowl(maxfev=14)[0])
