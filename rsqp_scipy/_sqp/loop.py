"""Algorithm 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._oracle.evaluator import OutOfEvaluations, OutOfTime
from .._oracle.functions import NotFinite
from .._oracle.oracle import Iterate, Oracle, Point
from .direction import Step, Subproblems
from .line_search import Merit, Move
from .multipliers import row_weights
from .presets import Preset
from .record import Record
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
    worst_row: int | None = None  # of c, in the rows' own scales


class Solver:
    """One run. `report` gets the record of the start and of each iteration, and may raise Stop."""

    def __init__(self, oracle: Oracle, settings: Settings, report: Callable[[Record], None]) -> None:
        self.oracle, self.settings, self.report = oracle, settings, report
        self.records: list[Record] = []
        self.nit = 0
        self._merit: Merit | None = None
        self._accepted: Point = oracle.first  # the last point accepted, which may lack derivatives yet

    def _iterate(self, iterate: Iterate) -> None:
        """Only Stop ends this loop. The numbers are the paper's steps."""
        oracle, settings, preset = self.oracle, self.settings, self.settings.preset
        scaling = preset.scaling(iterate, oracle.sizes)  # 1
        self._hessian = hessian = preset.hessian(oracle, iterate, scaling)
        subproblems = Subproblems(oracle, scaling, hessian, settings.delta)
        judge = preset.judge(oracle, subproblems, iterate, settings.ftol)
        search = preset.line_search(oracle, subproblems, settings.theta2)
        penalty = preset.penalty(scaling, settings.theta1, settings.penalty0)
        move = None
        while True:
            step = subproblems.solve(iterate)  # 2 and 3
            self._merit = merit = Merit(penalty.update(step), scaling)  # 4
            self._record(iterate, step, move)
            finding = judge.examine(iterate, step)
            if finding is None and self.nit >= settings.maxiter:
                raise Stop(Termination.ITERATION_LIMIT, self.nit, settings.maxiter)
            move = None if finding else search(iterate, step, merit, judge.alpha)  # 5
            if move is None:
                iterate = judge.second_look(iterate, step, merit, finding)
                continue
            old, iterate = iterate, self._linearize(move, iterate, step, merit)  # 6
            self.nit += 1
            hessian.update(old, iterate, step, move.u)
            judge.moved(iterate, step, merit, move.alpha)
            scaling.update(iterate)

    def run(self) -> Outcome:
        try:
            self._iterate(self.oracle.start())
        except Stop as error:
            stop = error
        except NotFinite as error:
            stop = Stop(Termination.NOT_FINITE, cause=str(error))
        except OutOfEvaluations:
            stop = Stop(Termination.EVALUATION_LIMIT)
        except OutOfTime:
            stop = Stop(Termination.TIME_LIMIT)
        if not self.records or self._accepted.x is not self.records[-1].x and self._unrecorded:
            self.records.append(self._bare_record(self._accepted))
        if self._merit is None:
            return Outcome(stop, self.records[-1], 0, 0, _worst(self.records[-1].c))
        best = self.records[-1]
        if not stop.success and stop.termination is not Termination.UNBOUNDED:
            best = self.settings.preset.choose(self.records, self._merit, self._merit.noise(self.oracle))
        return Outcome(
            stop, best, self.nit, self._hessian.skips, _worst(self._merit.scaling.weights * best.c)
        )

    def _linearize(self, move: Move, old: Iterate, step: Step, merit: Merit) -> Iterate:
        self._accepted, self._unrecorded = move.point, True
        weights = row_weights(old, step, merit.penalty, merit.scaling) if self.oracle.differenced else None
        return self.oracle.linearize(move.point, weights, move.supplied)

    def _record(self, iterate: Iterate, step: Step, move: Move | None) -> None:
        """A second look at an iterate gives a second record, which is not reported."""
        assert self._merit is not None
        last = self.records[-1] if self.records else None
        change = iterate.x - (last.x if last else iterate.x)
        record = Record(
            self.nit,
            iterate.x,
            iterate.f,
            iterate.c,
            iterate.g.copy(),
            iterate.supplied[0].copy()
            if iterate.supplied is not None and 0 in self.oracle.supplied
            else None,
            step.multipliers,
            iterate.g + step.multipliers @ iterate.J,
            self._merit.user_penalty,
            move.alpha if move else 0.0,
            float(change @ change) ** 0.5,
            self.oracle.noise_f,
            self.oracle.noise_c,
        )
        self.records.append(record)
        self._unrecorded = False
        if move or not last:
            self.report(record)

    def _bare_record(self, point: Point) -> Record:
        unknown, oracle = np.full(point.x.size, np.nan), self.oracle
        last = self.records[-1] if self.records else None
        multipliers, penalty = (last.multipliers, last.penalty) if last else (np.zeros(point.c.size), np.nan)
        return Record(
            self.nit,
            point.x,
            point.f,
            point.c,
            unknown,
            None,
            multipliers,
            unknown,
            penalty,
            np.nan,
            np.nan,
            oracle.noise_f,
            oracle.noise_c,
        )


def _worst(c: np.ndarray) -> int | None:
    return int(np.argmax(c)) if c.size else None
