"""A candidate of Algorithm 1 goes to the judge: the survey, the last steps onto the rows, and the verdict."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._oracle.derivatives import DerivativeOracle
from ..._problem.points import Iterate, Point
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import Certificate, TerminationTest
from ..._termination.second_order_check import SecondOrderCheck

STALE = 1e-6  # in typical sizes: after a longer last step, the result needs new derivatives


class Certification(NamedTuple):
    """A success at `iterate`; or a better iterate and no `stop`; or a stall and no iterate."""

    stop: Stop | None
    iterate: Iterate | None = None


def certify_iterate(
    judge: TerminationTest,
    oracle: DerivativeOracle,
    survey: SecondOrderCheck,
    iterate: Iterate,
    scales: Array,
    weights: Array,
) -> Certification:
    """`scales` are those of the rows, and `weights` the oracle's."""
    gain, point, fell, kinked = survey.run()
    stall = Certification(
        Stop(
            Termination.STALLED,
            gain,
            survey.threshold,
            Criterion.KINK if kinked else Criterion.REMAINING_DECREASE,
        )
    )
    if point is None:
        return stall
    if fell or not survey.is_on_active_constraints:
        accepted = None if point.x is iterate.x else oracle.accept(point, iterate)
        return stall if accepted is None else Certification(None, oracle.linearize(accepted, weights))
    if iterate.noisy and survey.ends_on_saddle:  # as on the floor of a curved valley, which may go on down
        return Certification(Stop(Termination.STALLED, np.inf, survey.threshold))
    if (moved := _iterate_at(point, iterate, oracle, weights)) is None:
        return stall
    last, c, slack = survey.restoration.restore(moved, survey.threshold - gain, survey.objective_scale)
    found = Certificate(
        last.f,
        c,
        gain + slack,
        survey.lagrangian_noise,
        last.noise.c,
        survey.objective_scale,
        scales,
        last.noisy,
    )
    stop = judge.decide(found)
    return Certification(stop, last if stop.success else None)


def _iterate_at(point: Point, old: Iterate, oracle: DerivativeOracle, weights: Array) -> Iterate | None:
    if point.x is old.x:
        return old
    moved, d = old._replace(x=point.x, f=point.f, c=point.c, outputs=point.outputs), point.x - old.x
    if max_or_zero(np.abs(d) / old.x_scale) < STALE:
        return moved
    return (accepted := oracle.accept(point, old)) and oracle.linearize(accepted, weights)
