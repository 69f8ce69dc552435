"""Algorithm 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from .._evaluation.evaluator import OutOfEvaluations, OutOfTime
from .._evaluation.functions import NotFinite
from .._oracle.oracle import Oracle
from .._oracle.watch import Watch
from .direction import Subproblems
from .line_search import Merit
from .multipliers import row_weights
from .presets import Preset
from .record import Logbook, Record
from .verdict import Stop, Termination


@dataclass(frozen=True)
class Settings:
    preset: Preset
    maxiter: int
    ftol: float | None
    theta1: float
    theta2: float
    delta: float
    penalty0: float | None


class Outcome(NamedTuple):
    stop: Stop
    best: Record
    nit: int
    hessian_skips: int


def algorithm_1(oracle: Oracle, settings: Settings, log: Logbook) -> NoReturn:
    """Only an exception ends the loop. The numbers are the paper's steps."""
    preset, watch = settings.preset, Watch(oracle)
    iterate = watch.start()  # 1
    scaling = preset.scaling(oracle, iterate)
    hessian = preset.hessian(oracle, iterate, scaling)
    subproblems = Subproblems(oracle, scaling, hessian, settings.delta, preset.adaptive)
    penalty = preset.penalty(scaling, settings.theta1, settings.penalty0)
    search = preset.line_search(oracle, subproblems, settings.theta2)
    judge = preset.judge(watch, search, iterate, settings.ftol)
    while True:
        step = subproblems.solve(iterate)  # 2 and 3: the relaxation and the direction
        merit = Merit(penalty.update(step), scaling)  # 4
        log.write(iterate, step, merit, hessian.skips)
        finding = judge.examine(iterate, step)
        if finding is None and log.nit >= settings.maxiter:
            raise Stop(Termination.ITERATION_LIMIT, log.nit, settings.maxiter)
        move = None if finding else search(iterate, step, merit, judge.alpha)  # 5
        if move is None:
            iterate = judge.second_look(iterate, step, merit, finding)
            continue
        log.accept(iterate, move)
        weights = row_weights(iterate, step, merit.penalty, scaling) if oracle.differenced else None
        old, iterate = iterate, oracle.linearize(move.point, move.supplied, weights)  # 6
        hessian.update(old, iterate, step, move.u)
        subproblems.adapt(step, move.alpha)
        judge.moved(iterate, step, merit, move.alpha)
        scaling.update(old, iterate)


def solve(oracle: Oracle, settings: Settings, report: Callable[[Record], None]) -> Outcome:
    """Run to a verdict, and choose the point to return."""
    log = Logbook(oracle, report)
    try:
        algorithm_1(oracle, settings, log)
    except Stop as error:
        stop = error.with_traceback(None)
    except NotFinite as error:
        stop = Stop(Termination.NOT_FINITE, cause=str(error))
    except OutOfEvaluations:
        stop = Stop(Termination.EVALUATION_LIMIT)
    except OutOfTime:
        stop = Stop(Termination.TIME_LIMIT)
    log.close()
    at_the_end = stop.success or stop.termination is Termination.UNBOUNDED
    return Outcome(
        stop, log.records[-1] if at_the_end else settings.preset.choose(log), log.nit, log.hessian_skips
    )
