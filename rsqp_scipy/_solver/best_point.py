"""The point that a solve returns, chosen from the iteration history that all models share."""

import numpy as np

from .._arrays import all_true
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import NoiseBounds
from .._sqp.feasibility import LOOSE_FEASIBILITY_TOLERANCE
from .._sqp.history import IterationHistory, IterationRecord
from .._sqp.status import Criterion, Stop, Termination
from .._termination.criteria import TerminationTest, stop_for_violation

# The paper chooses its answer among this many last iterates.
PAPER_ANSWER_WINDOW = 100
# The scaled distance within which undetected noise may make a point look lower than the iterate. Chosen by
# trial on the benchmarks.
MIN_STORED_POINT_DISTANCE = 0.05
# The terminations that interrupt a model, which may have evaluated better points than its iterates.
INTERRUPTED_TERMINATIONS = (
    Termination.ITERATION_LIMIT,
    Termination.EVALUATION_LIMIT,
    Termination.TIME_LIMIT,
    Termination.NOT_FINITE,
    Termination.CALLBACK,
)


def best_record(
    stop: Stop, history: IterationHistory, problem: NoisyProblem, paper_preset: bool = False
) -> IterationRecord:
    """The record to return if the solve ends with `stop`.

    After a success, or on an unbounded problem, it is the last iterate. Otherwise the paper's preset returns
    the least violated of its last iterates. The default settings return the best feasible point or, if there
    is none, the least violated one.
    """
    noise = problem.noise
    history.record_pending_point(noise)
    if stop.success or stop.termination is Termination.UNBOUNDED:
        return history.records[-1]
    if paper_preset:
        latest_first = reversed(history.records[-PAPER_ANSWER_WINDOW:])  # so that the latest of ties wins
        return min(latest_first, key=lambda record: record.maxcv)
    if stop.termination not in INTERRUPTED_TERMINATIONS:
        return history.best(noise, LOOSE_FEASIBILITY_TOLERANCE)
    best = history.best(noise)
    if history.preferred_record is not None and not best.order(noise).violation(best.c) > 0:
        # A model has already chosen among the evaluations, as the surrogate model does by its fitted values.
        # A single evaluation that looks better may only have a favourable error.
        return best
    return _best_with_stored_points(best, history.records[-1], problem)


def stop_at_returned_point(
    stop: Stop, best: IterationRecord, noise: NoiseBounds, termination_test: TerminationTest
) -> Stop:
    """Make a STALLED or INFEASIBLE `stop` describe the returned point `best`, and not the last iterate.

    If `best` violates a constraint, the result names the most violated one. If `best` is feasible, a `stop`
    that named a violated constraint becomes a plain stall.
    """
    if stop.termination not in (Termination.STALLED, Termination.INFEASIBLE):
        return stop
    if stop.criterion is Criterion.CONFIDENCE_MARGIN:
        return stop
    tolerance = termination_test.feasibility_tolerance(best.constraint_scale, noise.c)
    if not all_true(best.c <= tolerance):
        return stop_for_violation(stop.termination, best.c, tolerance)._replace(cause=stop.cause)
    if stop.constraint is not None:
        return Stop(Termination.STALLED, cause=stop.cause)
    return stop


def _best_with_stored_points(
    best: IterationRecord, last: IterationRecord, problem: NoisyProblem
) -> IterationRecord:
    """The best iterate, or a stored point that is feasible and clearly better, though it was no iterate.

    Beside a feasible iterate, only points beyond MIN_STORED_POINT_DISTANCE count. A nearer one may be lower
    only through noise that has not been detected yet. `last` is the latest record.
    """
    order = last.order(problem.noise)
    stored = problem.functions.store.latest()
    values = problem.constraint_map.values_at_points(stored.x, stored.values)
    is_candidate = np.isfinite(stored.values).all(axis=1) & (order.violation(values[:, 1:]) == 0)
    if not best.order(problem.noise).violation(best.c) > 0:
        min_distance = MIN_STORED_POINT_DISTANCE * problem.variable_scales.at(best.x)
        is_candidate &= (np.abs(stored.x - best.x) > min_distance).any(axis=1)
        order = order._replace(tolerance=np.maximum(order.tolerance, best.c))
    points = stored.x[is_candidate]
    values = np.vstack((values[is_candidate], np.append(best.f, best.c)))
    k = order.best(values[:, 0], values[:, 1:])
    if k == len(points):
        return best
    return last.moved_to(points[k], float(values[k, 0]), values[k, 1:])
