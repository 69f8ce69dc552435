"""The point from which a solve starts, if the user has given earlier evaluations."""

import numpy as np

from .._arrays import TINY
from .._noise.failed_evaluations import may_be_sentinel
from .._oracle.noisy_problem import NoisyProblem
from .._sqp.feasibility import PointOrder

# A start need not be feasible. A violation of this fraction of the median |cᵢ| costs as much as the distance
# from the median f to the lowest. Medians are used, as a design of experiments often has extreme values.
START_VIOLATION_FRACTION = 0.5


def start_at_best_evaluation(problem: NoisyProblem) -> None:
    """Replace x0 by the best earlier evaluation, if that is better."""
    if not len(problem.earlier.x):
        return
    # x0 comes last, so that it wins a tie.
    x = np.vstack((problem.earlier.x, problem.start.x))
    outputs = np.vstack((problem.earlier.values, problem.start.outputs))
    is_usable = np.isfinite(outputs).all(axis=1)
    is_usable &= ~may_be_sentinel(outputs, np.median(np.abs(outputs[is_usable]), axis=0)).any(axis=1)
    if not is_usable.any():
        return
    x = x[is_usable]
    outputs = outputs[is_usable]
    values = problem.constraint_map.values_at_points(x, outputs)
    f = values[:, 0]
    c = values[:, 1:]

    constraint_scale = np.median(np.abs(c), axis=0) + TINY
    objective_range = np.median(f) - f.min() or np.ptp(f) or 1.0
    order = PointOrder(
        tolerance=np.full(constraint_scale.size, np.inf),
        constraint_scale=constraint_scale,
        weights=np.minimum(objective_range / (START_VIOLATION_FRACTION * constraint_scale), 1 / TINY),
    )
    best = order.best(f, c)
    problem.start_at(x[best], outputs[best])
