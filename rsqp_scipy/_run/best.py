"""The point that a run returns. It is chosen here alone, from the logbook that all stages share."""

import numpy as np

from .._arrays import every
from .._derivatives.diagnostics import NOISE_RADIUS
from .._judge.judge import Judge, violated
from .._samples.points import Noise
from .._samples.samples import Samples
from .._sqp.record import NEARLY_FEASIBLE, Logbook, Record, least_and_latest
from .._sqp.verdict import SHORTFALL, Stop, Termination

PAPER_WINDOW = 100  # the iterates from which the paper picks its answer
CUT_SHORT = (
    Termination.ITERATION_LIMIT,
    Termination.EVALUATION_LIMIT,
    Termination.TIME_LIMIT,
    Termination.NOT_FINITE,
)


def best_record(stop: Stop, log: Logbook, samples: Samples, paper: bool = False) -> Record:
    """The judge's point after a success. Otherwise the best feasible point, if the run saw one."""
    log.close(noise := samples.noise)
    if stop.success or stop.termination is Termination.UNBOUNDED:
        return log.records[-1]
    if paper:  # the least noisy violation in the last iterations, the latest of ties
        return min(reversed(log.records[-PAPER_WINDOW:]), key=lambda record: record.maxcv)
    if stop.termination not in CUT_SHORT:
        return log.best_feasible(noise, NEARLY_FEASIBLE) or log.best_by_merit(noise)
    # A fit has weighed all the samples, and the best single one may only be lucky.
    return (log.vouched and log.best_feasible(noise)) or best_sample(log, samples)


def best_sample(log: Logbook, samples: Samples) -> Record:
    """The best feasible point of all that were evaluated, whether or not it was an iterate."""
    best = log.best_feasible(noise := samples.noise)
    return _better_sample(best, log, samples) or best or log.best_by_merit(noise)


def name_violation(stop: Stop, best: Record, noise: Noise, judge: Judge) -> Stop:
    """A failure speaks of the point returned, and a problem with a feasible point is not infeasible."""
    if stop.termination not in (Termination.STALLED, Termination.INFEASIBLE) or stop.measure == SHORTFALL:
        return stop
    allowed = judge.allowance(best.rows + 0 * best.c, noise.c)
    if every(best.c <= allowed):
        return stop if stop.row is None else Stop(Termination.STALLED, cause=stop.cause)
    return violated(stop.termination, best.c, allowed)._replace(cause=stop.cause)


def _better_sample(best: Record | None, log: Logbook, samples: Samples) -> Record | None:
    """Another evaluated point that is feasible, and plainly better than the best feasible iterate."""
    noise, last, (x, values, _) = samples.noise, log.records[-1], samples.functions.table.latest()
    known = np.isfinite(values).all(axis=1)
    if best is not None:  # a point beside it may only be lower by luck, with noise that was not yet found
        known &= (np.abs(x - best.x) > NOISE_RADIUS * samples.sizes.at(best.x)).any(axis=1)
        known &= values[:, 0] < best.f - 2 * noise.f
    table, allowed = samples.rows.table(x[known], values[known]), last.allowance(noise)
    f = np.array([row[0] if every(row[1:] <= allowed) else np.inf for row in table])
    if not (found := least_and_latest(f, 2 * noise.f)):
        return None
    return last.moved_to(x[known][found[-1]], float(f[found[-1]]), table[found[-1], 1:])
