"""The point that a run returns. It is chosen here alone, from the logbook that all stages share."""

import numpy as np

from .._arrays import all_true
from .._models.quasi_newton.diagnostics import NOISE_RADIUS
from .._oracle.noisy_problem import NoisyProblem
from .._problem.points import NoiseBounds
from .._sqp.history import LOOSE_FEASIBILITY_TOLERANCE, IterationHistory, IterationRecord, least_and_latest
from .._sqp.status import Criterion, Stop, Termination
from .._termination.criteria import TerminationTest, stop_for_violation

PAPER_WINDOW = 100  # the iterates from which the paper picks its answer
CUT_SHORT = (
    Termination.ITERATION_LIMIT,
    Termination.EVALUATION_LIMIT,
    Termination.TIME_LIMIT,
    Termination.NOT_FINITE,
)


def best_record(
    stop: Stop, log: IterationHistory, samples: NoisyProblem, paper: bool = False
) -> IterationRecord:
    """The judge's point after a success. Otherwise the best feasible point, if the run saw one."""
    log.record_pending_point(noise := samples.noise)
    if stop.success or stop.termination is Termination.UNBOUNDED:
        return log.records[-1]
    if paper:  # the least noisy violation in the last iterations, the latest of ties
        return min(reversed(log.records[-PAPER_WINDOW:]), key=lambda record: record.maxcv)
    if stop.termination not in CUT_SHORT:
        return log.best_feasible(noise, LOOSE_FEASIBILITY_TOLERANCE) or log.best_by_merit(noise)
    # A fit has weighed all the samples, and the best single one may only be lucky.
    return (log.preferred_record and log.best_feasible(noise)) or best_sample(log, samples)


def best_sample(log: IterationHistory, samples: NoisyProblem) -> IterationRecord:
    """The best feasible point of all that were evaluated, whether or not it was an iterate."""
    best = log.best_feasible(noise := samples.noise)
    return _better_sample(best, log, samples) or best or log.best_by_merit(noise)


def name_violation(stop: Stop, best: IterationRecord, noise: NoiseBounds, judge: TerminationTest) -> Stop:
    """A failure speaks of the point returned, and a problem with a feasible point is not infeasible."""
    if (
        stop.termination not in (Termination.STALLED, Termination.INFEASIBLE)
        or stop.criterion is Criterion.CONFIDENCE_MARGIN
    ):
        return stop
    allowed = judge.feasibility_tolerance(best.constraint_scale + 0 * best.c, noise.c)
    if all_true(best.c <= allowed):
        return stop if stop.constraint is None else Stop(Termination.STALLED, cause=stop.cause)
    return stop_for_violation(stop.termination, best.c, allowed)._replace(cause=stop.cause)


def _better_sample(
    best: IterationRecord | None, log: IterationHistory, samples: NoisyProblem
) -> IterationRecord | None:
    """Another evaluated point that is feasible, and plainly better than the best feasible iterate."""
    noise, last, (x, values, _) = samples.noise, log.records[-1], samples.functions.store.latest()
    known = np.isfinite(values).all(axis=1)
    if best is not None:  # a point beside it may only be lower by luck, with noise that was not yet found
        known &= (np.abs(x - best.x) > NOISE_RADIUS * samples.variable_scales.at(best.x)).any(axis=1)
        known &= values[:, 0] < best.f - 2 * noise.f
    table, allowed = (
        samples.constraint_map.values_at_points(x[known], values[known]),
        last.feasibility_tolerance(noise),
    )
    f = np.array([row[0] if all_true(row[1:] <= allowed) else np.inf for row in table])
    if not (found := least_and_latest(f, 2 * noise.f)):
        return None
    return last.moved_to(x[known][found[-1]], float(f[found[-1]]), table[found[-1], 1:])
