"""The table of evaluated points, against a plain list."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parts import make_samples
from problems import inequality

from rsqp_scipy._evaluation.store import MAX_NUMBERS, MAX_POINTS, EvaluationStore


@given(st.lists(st.sampled_from([0, 1, 7, 3000, 5000]), max_size=6), st.sampled_from([0, 5, 10**6]))
def test_it_keeps_the_latest_points_in_order(batches, count):
    table, total = EvaluationStore(1, 2), 0
    for size in batches:
        points = np.arange(total, total := total + size, dtype=float)[:, None]
        if size == 1:
            table.append(points[0], points[0] * [2, 3])
        else:
            table.extend(points, points * [2, 3])
    x, values, called = table.latest(count)
    assert table.count == total
    assert x.ravel().tolist() == list(range(max(total - min(count, MAX_POINTS), 0), total))
    assert (values == x * [2, 3]).all() and called.all()


@pytest.mark.parametrize(("n", "rows"), [(0, 1), (2, 3), (5000, 1), (3, 100_000)])
def test_its_size_is_bounded(n, rows):
    capacity = EvaluationStore(n, rows).capacity
    assert 1 <= capacity <= MAX_POINTS and capacity * (n + rows) <= MAX_NUMBERS


def test_a_function_that_was_not_called_differs_from_one_that_failed():
    row = inequality(lambda x: x[0] if x[0] < 2.5 else np.nan)
    functions = make_samples(np.sum, [1.0, 5.0], constraints=row, bounds=[(0, 9), (5, 5)])[0].functions
    functions.value(np.array([2.0]))
    functions.values(np.array([[0.0], [3.0]]), [1])
    x, values, called = functions.store.latest()
    assert x.tolist() == [[1], [2], [0], [3]]  # the fixed variable is left out
    np.testing.assert_array_equal(values, [[6, 1], [7, 2], [np.nan, 0], [np.nan, np.nan]])
    assert called.tolist() == [[True, True], [True, True], [False, True], [False, True]]
