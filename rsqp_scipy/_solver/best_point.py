"""The point that a solve returns, chosen from the iteration history that all models share.

With noise, the lowest sampled value tends to be the one with the most favourable error. So among the points
whose values cannot be told from the lowest, the latest is chosen. ε_f is the noise level of the objective.
"""

import numpy as np

from .._arrays import all_true
from .._models.quasi_newton.noise_schedule import NOISE_ESTIMATE_RADIUS
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import NoiseBounds
from .._sqp.history import (
    LOOSE_FEASIBILITY_TOLERANCE,
    IterationHistory,
    IterationRecord,
    argmin_and_latest_tie,
)
from .._sqp.status import Criterion, Stop, Termination
from .._termination.criteria import TerminationTest, stop_for_violation

# The paper chooses its answer among this many last iterates.
PAPER_ANSWER_WINDOW = 100
# The terminations that interrupt a model, which may have evaluated better points than its iterates.
INTERRUPTIONS = (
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
    is none, the best iterate by the merit function.
    """
    noise = problem.noise
    history.record_pending_point(noise)
    if stop.success or stop.termination is Termination.UNBOUNDED:
        return history.records[-1]
    if paper_preset:
        latest_first = reversed(history.records[-PAPER_ANSWER_WINDOW:])  # so that the latest of ties wins
        return min(latest_first, key=lambda record: record.maxcv)
    if stop.termination not in INTERRUPTIONS:
        best = history.best_feasible(noise, LOOSE_FEASIBILITY_TOLERANCE)
        if best is not None:
            return best
        return history.best_by_merit(noise)
    if history.preferred_record is not None:
        # A model has already chosen among the evaluations, as the surrogate model does by its fitted values.
        # A single evaluation that looks better may only have a favourable error.
        best = history.best_feasible(noise)
        if best is not None:
            return best
    return best_evaluated_point(history, problem)


def best_evaluated_point(history: IterationHistory, problem: NoisyProblem) -> IterationRecord:
    """The best feasible point of all that are stored, whether or not it was an iterate.

    If none is feasible, it is the best iterate by the merit function.
    """
    noise = problem.noise
    best_iterate = history.best_feasible(noise)
    better_point = _better_stored_point(best_iterate, history, problem)
    if better_point is not None:
        return better_point
    if best_iterate is not None:
        return best_iterate
    return history.best_by_merit(noise)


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
    constraint_scale = best.constraint_scale + 0 * best.c  # a record without scales holds the scalar 0
    tolerance = termination_test.feasibility_tolerance(constraint_scale, noise.c)
    if not all_true(best.c <= tolerance):
        return stop_for_violation(stop.termination, best.c, tolerance)._replace(cause=stop.cause)
    if stop.constraint is not None:
        return Stop(Termination.STALLED, cause=stop.cause)
    return stop


def _better_stored_point(
    best_iterate: IterationRecord | None, history: IterationHistory, problem: NoisyProblem
) -> IterationRecord | None:
    """The best stored point that is feasible and clearly better than `best_iterate`. None if there is none.

    Clearly better means that f is lower by more than 2ε_f, at a scaled distance above NOISE_ESTIMATE_RADIUS.
    A nearer point may be lower only through noise that has not been detected yet.
    """
    noise = problem.noise
    last = history.records[-1]
    stored = problem.functions.store.latest()
    is_candidate = np.isfinite(stored.values).all(axis=1)
    if best_iterate is not None:
        min_distance = NOISE_ESTIMATE_RADIUS * problem.variable_scales.at(best_iterate.x)
        is_candidate &= (np.abs(stored.x - best_iterate.x) > min_distance).any(axis=1)
        is_candidate &= stored.values[:, 0] < best_iterate.f - 2 * noise.f
    points = stored.x[is_candidate]
    values = problem.constraint_map.values_at_points(points, stored.values[is_candidate])
    f = values[:, 0]
    c = values[:, 1:]
    is_feasible = (c <= last.feasibility_tolerance(noise)).all(axis=1)
    indices = argmin_and_latest_tie(np.where(is_feasible, f, np.inf), 2 * noise.f)
    if not indices:
        return None
    latest = indices[-1]
    return last.moved_to(points[latest], float(f[latest]), c[latest])
