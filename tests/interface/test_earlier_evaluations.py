"""The option `evaluations`, and the result's field of that name."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from problems import Spy, derivative, inequality, noisy, solve
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rsqp_scipy._evaluation.journal_data import read_evaluations

N = 5
CENTRE = np.arange(1.0, N + 1)
BOUNDS = [(-10, 10)] * N
X0 = np.full(N, -8.0)
# The least distance to CENTRE with a sum of at most 10.
SOLUTION = CENTRE - 1


def distance(x):
    return np.sum((x - CENTRE) ** 2)


def slack(x):
    return 10 - x.sum()


def table(seed=0, k=30, level=0.01):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-10, 10, (k, N))
    f = np.array([distance(x) for x in X]) + rng.uniform(-level, level, k)
    return X, f, np.array([[slack(x)] for x in X])


def solve_from(evaluations, fun=distance, constraints=None, x0=X0, **options):
    constraints = inequality(slack) if constraints is None else constraints
    return solve(
        fun, x0, bounds=BOUNDS, constraints=constraints, options={"evaluations": evaluations, **options}
    )


def test_earlier_data_lead_to_the_solution_within_a_budget_that_would_not():
    def valley(x):
        return np.sum(np.cumsum(x - CENTRE) ** 2)

    gaps = {True: [], False: []}
    for seed in range(10):
        X, _, _ = table(seed)
        for has_data, found in gaps.items():
            fun = Spy(noisy(valley, 0.01, seed))
            data = (X, [valley(x) for x in X], None) if has_data else None
            result = solve_from(data, fun, constraints=[], maxfev=14, diff_scheme="fit")
            assert result.nfev == fun.calls <= 14
            found.append(valley(result.x))
    assert np.median(gaps[True]) < 0.1 < 3 < np.median(gaps[False])


def test_lists_and_pandas_objects_give_the_same_solve_and_stay_unchanged():
    X, f, c = table()
    f[3] = np.nan
    expected = solve_from((X, f, c), maxfev=10).x
    frame = pd.DataFrame(np.column_stack((X, f, c)), index=np.arange(30)[::-1])
    for data in (
        (X.tolist(), [None if np.isnan(value) else value for value in f], c.tolist()),
        (frame.iloc[:, :N], frame[N], frame[[N + 1]]),
        (frame.iloc[:, :N], frame[N].astype("Float64"), frame[N + 1]),
    ):
        assert np.array_equal(solve_from(data, maxfev=10).x, expected)
    assert np.array_equal(X, table()[0])


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e10, -1e10])
def test_failed_rows_are_left_out(value):
    X, f, c = table(level=0)
    f[::7] = value
    result = solve_from((X, f, c))
    assert result.success and result.x == pytest.approx(SOLUTION, abs=1e-3)


def test_a_failure_at_x0_does_not_end_a_solve_that_has_data():
    result = solve_from(table(level=0), lambda x: np.nan if (x == X0).all() else distance(x))
    assert result.success and result.x == pytest.approx(SOLUTION, abs=1e-3)


def test_data_outside_the_bounds_or_the_linear_constraints_never_become_the_answer():
    X = np.vstack((CENTRE, table()[0]))
    fun = Spy(distance)
    bounds = [(-10, 10)] * (N - 2) + [(0, 3), (2, 2)]
    options = {"evaluations": (X, [distance(x) for x in X], None)}
    result = solve(fun, X0, bounds=bounds, constraints=LinearConstraint(np.ones(N), ub=8), options=options)
    assert result.success and result.x == pytest.approx([0, 1, 2, 3, 2], abs=1e-3)
    assert all(0 <= x[3] <= 3 and x[4] == 2 for x in fun.points)


@pytest.mark.parametrize("options", [{"diff_scheme": "3-point"}, {}], ids=["differences", "derivatives"])
def test_a_solve_without_the_surrogate_model_starts_at_the_best_point(options):
    X = np.vstack((table()[0], SOLUTION - 0.1))
    jac = None if options else derivative(distance)
    options = options | {"evaluations": (X, [distance(x) for x in X], [slack(x) for x in X]), "maxiter": 0}
    constraints = inequality(slack, jac=jac and derivative(slack))
    result = solve(distance, X0, jac=jac, constraints=constraints, options=options)
    assert result.x == pytest.approx(SOLUTION, abs=0.11)


def test_the_columns_of_c_follow_the_nonlinear_constraints_in_order():
    X, f, c = table(level=0)
    constraints = [
        NonlinearConstraint(lambda x: x[:2], -9, 9),
        LinearConstraint(np.eye(N)[0], -20),
        inequality(slack),
    ]
    result = solve_from((X, f, np.hstack((X[:, :2], c))), constraints=constraints, maxfev=12)
    assert result.x == pytest.approx(SOLUTION, abs=0.01)
    with pytest.raises(ValueError, match="evaluations has 1 constraint values"):
        solve_from((X, f, c), constraints=constraints)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, f, c: (X.T, f, c), "evaluations: X must have shape"),
        (lambda X, f, c: ([[1, 2], [1]], f, c), "rows of evaluations: X"),
        (lambda X, f, c: (X * np.inf, f, c), "evaluations: X must be finite"),
        (lambda X, f, c: (X, f[1:], c), "evaluations: f must have shape"),
        (lambda X, f, c: (X, f, c[1:]), "evaluations: c must have shape"),
        (lambda X, f, c: (X, f, None), "evaluations: c must have shape"),
        (lambda X, f, c: (X, f, c, c), "evaluations must be a tuple"),
        (lambda X, f, c: X, "evaluations must be a tuple"),
    ],
)
def test_wrong_data_are_refused_by_name_before_any_evaluation(change, message):
    fun = Spy(distance)
    with pytest.raises((ValueError, TypeError), match=message):
        solve_from(change(*table()), fun)
    assert fun.calls == 0


def test_constraint_values_without_constraints_are_refused():
    with pytest.raises(ValueError, match="evaluations: c must be None"):
        solve_from(table(), constraints=[])


def test_a_journal_with_another_start_and_other_bounds_serves_as_data(tmp_path):
    journal = tmp_path / "first.jsonl"
    solve(noisy(distance, 0.01), np.ones(N), constraints=inequality(slack), options={"journal": journal})
    before = journal.read_bytes()
    with pytest.raises(ValueError, match="another problem.*option evaluations"):
        solve_from(None, journal=journal)
    assert solve_from(journal, maxfev=1).x == pytest.approx(SOLUTION, abs=0.2)
    assert journal.read_bytes() == before

    with pytest.raises(ValueError, match="another problem: n is 5"):
        solve(distance, [0.0], options={"evaluations": journal})
    with pytest.raises(ValueError, match="another problem.*args"):
        solve(
            lambda x, a: 0, X0, args=(2.0,), constraints=inequality(slack), options={"evaluations": journal}
        )
    with pytest.raises(ValueError, match="different files"):
        solve_from(journal, journal=journal)
    with pytest.raises(FileNotFoundError):
        solve_from(tmp_path / "missing.jsonl")
    assert not (tmp_path / "missing.jsonl").exists()


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "data").glob("*.jsonl")), ids=lambda p: p.name
)
def test_the_journals_of_earlier_releases_serve_as_data(path):
    header, *lines = map(json.loads, path.read_text().splitlines())
    # The digests stand for the `args` of the programs that wrote the files.
    evaluations = read_evaluations(str(path), header)
    objective = {
        tuple(line["x"]): line["value"] for line in lines if line["function"] == "fun" and "value" in line
    }
    assert len(evaluations.x) >= 2 and {tuple(x) for x in evaluations.x.tolist()} <= objective.keys()


def test_the_result_has_every_evaluation_and_marks_the_failed_ones():
    def unreliable(x):
        return {12: np.nan, 17: 1e10}.get(fun.calls, distance(x) + rng.uniform(-0.01, 0.01))

    rng = np.random.default_rng(0)
    fun = Spy(unreliable)
    result = solve_from(None, fun, history=True)
    X, f, c = result.evaluations
    assert np.array_equal(X, fun.points) and len(f) == result.nfev
    has_failed = np.isnan(f)
    assert has_failed.sum() == 2 and np.isnan(c[has_failed]).all()
    assert f[~has_failed] == pytest.approx([distance(x) for x in X[~has_failed]], abs=0.01)
    assert c[~has_failed, 0] == pytest.approx([slack(x) for x in X[~has_failed]])
    assert "evaluations" not in solve_from(None)


def test_wrong_values_are_marked_as_often_as_the_message_counts_them():
    for seed in range(10):
        rng = np.random.default_rng(seed)

        def fun(x, rng=rng):
            return distance(x) + rng.uniform(-0.01, 0.01) + 50 * (rng.random() < 0.08 and (x != X0).any())

        result = solve_from(None, fun, history=True)
        X, f, _ = result.evaluations
        counted = re.search(r"(\d+) of \d+ evaluations failed", result.message)
        assert np.isnan(f).sum() == (int(counted[1]) if counted else 0)


def test_evaluations_pass_from_one_solve_to_the_next():
    first = solve_from(None, maxfev=12, diff_scheme="fit", history=True)
    fun = Spy(distance)
    second = solve_from(first.evaluations, fun, history=True)
    assert second.success and not any((x == X0).all() for x in fun.points)
    assert np.array_equal(second.evaluations[0], np.vstack((first.evaluations[0], fun.points)))


def test_more_evaluations_than_the_store_keeps_are_all_returned():
    result = solve(noisy(distance, 0.01), X0, options={"history": True, "refine": 4500})
    assert len(result.evaluations[0]) == result.nfev > 4096 and result.evaluations[2] is None
