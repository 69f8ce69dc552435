"""The one order in which points are ranked."""

import numpy as np
import pytest

from rsqp_scipy._problem.points import NoiseBounds
from rsqp_scipy._sqp.feasibility import MIN_CTOL, PointOrder, feasibility_tolerance

ORDER = PointOrder(tolerance=np.array([0.1, 0.1]), constraint_scale=np.array([1.0, 100.0]))


def best(order, *points):
    """The index of the best of the points (f, c₁, c₂)."""
    values = np.array(points, float)
    return order.best(values[:, 0], values[:, 1:])


def test_the_tolerance_has_a_relative_term_and_three_noise_levels():
    tolerance = feasibility_tolerance(np.array([10.0, 10.0, 0.0]), np.array([0.0, 0.5, 0.0]), 1e-3)
    assert tolerance == pytest.approx([0.01, 1.51, MIN_CTOL], abs=0)


def test_any_feasible_point_is_better_than_any_infeasible_one():
    assert best(ORDER, (-1e9, 0.11, 0), (5, 0.1, 0), (6, -1, -1)) == 1


def test_infeasible_points_are_ranked_by_their_scaled_violation():
    assert best(ORDER, (0, 1, 0), (9, 0, 20)) == 1


def test_a_point_pays_for_the_part_of_the_tolerance_that_it_uses():
    points = (0.95, 0.1, 0), (1, 0, 0)
    assert best(ORDER, *points) == 0
    assert best(ORDER._replace(weights=np.ones(2)), *points) == 1


def test_the_last_of_the_points_that_noise_cannot_tell_apart_is_chosen():
    assert best(ORDER._replace(margin=0.5), (1, 0, 0), (1.4, 0, 0), (1.8, 0, 0)) == 1


@pytest.mark.parametrize("failed", [(np.nan, 0, 0), (0, np.nan, 0)])
def test_a_failed_evaluation_is_the_worst_point(failed):
    assert best(ORDER, (1e9, 1e9, 0), failed) == 0


def test_the_best_point_is_one_to_which_no_other_is_preferred():
    rng = np.random.default_rng(0)
    for values in rng.normal(size=(50, 6, 3)):
        points = [NoiseBounds(f=row[0], c=row[1:]) for row in values]  # any pair of f and c serves
        chosen = points[best(ORDER, *values)]
        assert not any(ORDER.prefers(point, chosen) for point in points)
        assert sum(ORDER.prefers(chosen, point) for point in points) == len(points) - 1
