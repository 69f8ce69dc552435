"""The store of evaluations, compared with a plain list."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import make_problem
from problems import inequality

from rsqp_scipy._evaluation.store import MAX_STORED_NUMBERS, MAX_STORED_POINTS, EvaluationStore


@given(st.lists(st.sampled_from([0, 1, 7, 3000, 5000]), max_size=6), st.sampled_from([0, 5, 10**6]))
def test_it_keeps_the_latest_points_in_order(batch_sizes, count):
    store = EvaluationStore(1, 2)
    total = 0
    for batch_size in batch_sizes:
        points = np.arange(total, total + batch_size, dtype=float)[:, None]
        total += batch_size
        if batch_size == 1:
            store.append(points[0], points[0] * [2, 3])
        else:
            store.extend(points, points * [2, 3])
    stored = store.latest(count)
    assert store.count == total
    assert stored.x.ravel().tolist() == list(range(max(total - min(count, MAX_STORED_POINTS), 0), total))
    assert (stored.values == stored.x * [2, 3]).all() and stored.called.all()


@pytest.mark.parametrize(("n", "n_outputs"), [(0, 1), (2, 3), (5000, 1), (3, 100_000)])
def test_its_size_is_bounded(n, n_outputs):
    capacity = EvaluationStore(n, n_outputs).capacity
    assert 1 <= capacity <= MAX_STORED_POINTS and capacity * (n + n_outputs) <= MAX_STORED_NUMBERS


def test_a_function_that_was_not_called_differs_from_one_that_failed():
    constraint = inequality(lambda x: x[0] if x[0] < 2.5 else np.nan)
    problem, _ = make_problem(np.sum, [1.0, 5.0], constraints=constraint, bounds=[(0, 9), (5, 5)])
    functions = problem.functions
    functions.value(np.array([2.0]))
    functions.values(np.array([[0.0], [3.0]]), [1])
    stored = functions.store.latest()
    assert stored.x.tolist() == [[1], [2], [0], [3]]  # The fixed variable is left out.
    np.testing.assert_array_equal(stored.values, [[6, 1], [7, 2], [np.nan, 0], [np.nan, np.nan]])
    assert stored.called.tolist() == [[True, True], [True, True], [False, True], [False, True]]
