"""The end of a run: its verdict, and the point to return."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from .._evaluation.evaluator import OutOfEvaluations, OutOfTime
from .._evaluation.functions import NotFinite
from .._oracle.points import Noise
from .._sqp.record import Logbook, Record
from .._sqp.verdict import Stop, Termination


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
    elif paper:  # the least noisy violation in the last 100 iterations, the latest of ties
        best = min(reversed(log.records[-100:]), key=lambda record: record.maxcv)
    else:
        best = _best_by_merit(log, noise)
    return Outcome(stop, best, log.nit, log.hessian_skips)


def _best_by_merit(log: Logbook, noise: Noise) -> Record:
    """The latest record that the noise cannot tell from the one of least φ: not the luckiest one."""
    records, merit = log.records, log.merit
    if merit is None:
        return records[-1]
    violations = np.array([merit.violation(record.c) for record in records])
    values = np.array([record.f for record in records]) + merit.penalty * violations
    # π suits the last iterate, and may be too small to speak against one that is more violated.
    values[violations > violations[-1] + 2 * merit.violation(noise.c)] = np.inf
    best = (values <= values.min() + 2 * merit(noise)).nonzero()[0]
    return records[best[-1] if best.size else -1]  # none, if the scales have overflowed
