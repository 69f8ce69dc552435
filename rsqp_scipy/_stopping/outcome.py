"""The end of a run: its verdict, and the point to return."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from .._arrays import every
from .._evaluation.evaluator import OutOfEvaluations, OutOfTime
from .._evaluation.functions import NotFinite
from .._oracle.diagnostics import NOISE_RADIUS
from .._oracle.differences import ROOT_EPS
from .._oracle.oracle import Oracle
from .._oracle.points import Noise
from .._sqp.merit import Merit
from .._sqp.record import Logbook, Record, least_and_latest
from .._sqp.verdict import Stop, Termination

PAPER_WINDOW = 100  # the iterates from which the paper picks its answer
STEP_SLACK = 1e-6  # relative: a last call one difference step from the answer is near, however it rounds
CUT_SHORT = (
    Termination.ITERATION_LIMIT,
    Termination.EVALUATION_LIMIT,
    Termination.TIME_LIMIT,
    Termination.NOT_FINITE,
)


class Outcome(NamedTuple):
    stop: Stop
    best: Record
    nit: int
    hessian_skips: int


def until_stopped(stage: Callable[[], NoReturn]) -> Stop:
    """Run a stage, and return its verdict or that of the evaluator."""
    try:
        stage()
    except Stop as stop:
        return stop.with_traceback(None)
    except NotFinite as error:
        return Stop(Termination.NOT_FINITE, cause=str(error))
    except OutOfEvaluations:
        return Stop(Termination.EVALUATION_LIMIT)
    except OutOfTime:
        return Stop(Termination.TIME_LIMIT)


def conclude(stop: Stop, log: Logbook, noise: Noise, paper: bool = False) -> Outcome:
    """Close the logbook and choose the point to return. `noise` has the levels now in force."""
    log.close(noise)
    if stop.success or stop.termination is Termination.UNBOUNDED:
        best = log.records[-1]
    elif paper:  # the least noisy violation in the last iterations, the latest of ties
        best = min(reversed(log.records[-PAPER_WINDOW:]), key=lambda record: record.maxcv)
    else:
        best = log.best_by_merit(noise)
    return Outcome(stop, best, log.nit, log.hessian_skips)


def best_feasible(outcome: Outcome, oracle: Oracle, log: Logbook) -> Outcome:
    """A run that was cut short returns a feasible point, if it saw one."""
    if outcome.stop.termination not in CUT_SHORT:
        return outcome
    return outcome._replace(best=_best_feasible(oracle, log) or outcome.best)


def no_worse_than(fitted: Record, later: Outcome, merit: Merit, noise: Noise) -> Outcome:
    """If a stage after the fit is cut short, the fit's feasible point stands unless φ is plainly lower.

    That stage has single samples, of which the lowest f is most often the most violated.
    """
    if later.stop.termination not in CUT_SHORT or not every(fitted.c <= fitted.allowance(noise)):
        return later
    gained = merit(later.best) < merit(fitted) - 2 * merit(noise)
    return later if gained else later._replace(best=fitted)


def leave_at_answer(outcome: Outcome, oracle: Oracle) -> None:
    if outcome.stop.termination not in (Termination.EVALUATION_LIMIT, Termination.TIME_LIMIT):
        x = outcome.best.x
        oracle.functions.leave_at(x, ROOT_EPS * np.minimum(oracle.sizes.at(x), 1.0) * (1 + STEP_SLACK))


def _best_feasible(oracle: Oracle, log: Logbook) -> Record | None:
    """The best feasible iterate, unless another evaluated point is feasible and plainly better."""
    noise, last, samples = oracle.noise, log.records[-1], oracle.functions.table.latest()
    best, known = log.best_feasible(noise), np.isfinite(samples.values).all(axis=1)
    if best is not None:  # a point beside it may only be lower by luck, with noise that was not yet found
        known &= (np.abs(samples.x - best.x) > NOISE_RADIUS * oracle.sizes.at(best.x)).any(axis=1)
        known &= samples.values[:, 0] < best.f - 2 * noise.f
    points, raw, allowed = samples.x[known], samples.values[known], last.allowance(noise)
    rows = (oracle.rows.values(x, values) for x, values in zip(points, raw))
    values = np.array([row[0] if every(row[1:] <= allowed) else np.inf for row in rows])
    if not (found := least_and_latest(values, 2 * noise.f)):
        return best
    x, unknown = points[found[-1]], np.full(last.x.size, np.nan)
    row = oracle.rows.values(x, raw[found[-1]])
    return last._replace(x=x, f=float(row[0]), c=row[1:], g=unknown, supplied_g=None, residual=unknown)
