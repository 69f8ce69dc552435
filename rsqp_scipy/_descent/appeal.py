"""A candidate of Algorithm 1 goes to the judge: the survey, the last steps onto the rows, and the verdict."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, largest
from .._derivatives.oracle import Oracle
from .._judge.judge import Evidence, Judge
from .._judge.survey import Survey
from .._samples.points import Iterate, Point
from .._sqp.verdict import GAIN, KINK, Stop, Termination

STALE = 1e-6  # in typical sizes: after a longer last step, the result needs new derivatives


class Ruling(NamedTuple):
    """A success at `iterate`; or a better iterate and no `stop`; or a stall and no iterate."""

    stop: Stop | None
    iterate: Iterate | None = None


def appeal(
    judge: Judge, oracle: Oracle, survey: Survey, iterate: Iterate, scales: Array, weights: Array
) -> Ruling:
    """`scales` are those of the rows, and `weights` the oracle's."""
    gain, point, fell, kinked = survey.run()
    stall = Ruling(Stop(Termination.STALLED, gain, survey.threshold, KINK if kinked else GAIN))
    if point is None:
        return stall
    if fell or not survey.on_the_rows:
        accepted = None if point.x is iterate.x else oracle.accept(point, iterate)
        return stall if accepted is None else Ruling(None, oracle.linearize(accepted, weights))
    if iterate.noisy and survey.unexplained:  # as on the floor of a curved valley, which may go on down
        return Ruling(Stop(Termination.STALLED, np.inf, survey.threshold))
    if (moved := _iterate_at(point, iterate, oracle, weights)) is None:
        return stall
    last, c, slack = survey.landing.restore(moved, survey.threshold - gain, survey.scale)
    found = Evidence(last.f, c, gain + slack, survey.noise, last.noise.c, survey.scale, scales, last.noisy)
    stop = judge.verdict(found)
    return Ruling(stop, last if stop.success else None)


def _iterate_at(point: Point, old: Iterate, oracle: Oracle, weights: Array) -> Iterate | None:
    if point.x is old.x:
        return old
    moved, d = old._replace(x=point.x, f=point.f, c=point.c, raw=point.raw), point.x - old.x
    if largest(np.abs(d) / old.size) < STALE:
        return moved
    return (accepted := oracle.accept(point, old)) and oracle.linearize(accepted, weights)
