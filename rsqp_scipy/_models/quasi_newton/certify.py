"""Apply the termination test to an iterate of Algorithm 1.

The second-order check estimates the remaining decrease of f, and takes a last Newton step along the active
constraints. Feasibility restoration then moves that point onto them. The termination test receives the sum of
the check's estimate and of the decrease that the slack of the active constraints still allows.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._oracle.derivatives import DerivativeOracle
from ..._problem.points import Iterate, Point
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.active_set_restoration import with_values_of
from ..._termination.criteria import Certificate, TerminationTest
from ..._termination.second_order_check import SecondOrderCheck

# After a last scaled step that is shorter than this in the ∞-norm, the result keeps the derivatives from
# before the step. Chosen by trial on the benchmarks.
MAX_STEP_WITH_OLD_DERIVATIVES = 1e-6


class Certification(NamedTuple):
    """One of three outcomes: a success with its iterate, only an iterate to go on from, or only a stall."""

    stop: Stop | None  # None if the stage is to go on
    iterate: Iterate | None = None  # None after a stall


def certify_iterate(
    termination_test: TerminationTest,
    derivatives: DerivativeOracle,
    check: SecondOrderCheck,
    iterate: Iterate,
    constraint_scale: Array,
    weights: Array,
) -> Certification:
    """Carry out `check`, whose candidate is `iterate`, and then the restoration and the termination test.

    `weights` tell `derivatives` how much the accuracy of each constraint's gradient matters. If a success
    does not move x, its iterate is the object that was passed in.
    """
    result = check.perform()
    stall = Certification(
        stop=Stop(
            Termination.STALLED,
            measured=result.remaining_decrease,
            threshold=check.threshold,
            criterion=Criterion.KINK if result.found_kink else Criterion.REMAINING_DECREASE,
        )
    )
    point = result.point
    if point is None:
        return stall
    has_moved = result.has_restart_point or not np.array_equal(point.x, iterate.x)

    # The stage goes on from a lower point. It also goes on after a long step onto the active constraints,
    # because the curvature was not measured at the end of that step.
    if result.has_restart_point or not check.is_on_active_constraints:
        next_iterate = _linearize(point, iterate, derivatives, weights) if has_moved else None
        if next_iterate is None:
            return stall
        return Certification(stop=None, iterate=next_iterate)

    # Negative curvature along which no step found a decrease suggests a curved valley, which may descend.
    if iterate.noisy and check.ends_on_saddle:
        return Certification(stop=Stop(Termination.STALLED, measured=np.inf, threshold=check.threshold))

    final = _iterate_after_last_step(point, iterate, derivatives, weights) if has_moved else iterate
    if final is None:
        return stall
    return _restore_and_test(termination_test, check, final, result.remaining_decrease, constraint_scale)


def _restore_and_test(
    termination_test: TerminationTest,
    check: SecondOrderCheck,
    iterate: Iterate,
    remaining_decrease: float,
    constraint_scale: Array,
) -> Certification:
    """Restore feasibility from the point that the check has certified, and apply the termination test."""
    max_slack_decrease = check.threshold - remaining_decrease
    restored = check.restoration.restore_solution(iterate, max_slack_decrease, check.objective_scale)
    certificate = Certificate(
        f=restored.iterate.f,
        c=restored.c,
        remaining_decrease=remaining_decrease + restored.slack_decrease,
        lagrangian_noise=check.lagrangian_noise,
        constraint_noise=restored.iterate.noise.c,
        objective_scale=check.objective_scale,
        constraint_scale=constraint_scale,
        noisy=restored.iterate.noisy,
    )
    stop = termination_test.decide(certificate)
    return Certification(stop=stop, iterate=restored.iterate if stop.success else None)


def _iterate_after_last_step(
    point: Point, previous: Iterate, derivatives: DerivativeOracle, weights: Array
) -> Iterate | None:
    """The iterate at `point`, with new derivatives unless it is very near to `previous`."""
    if max_or_zero(np.abs(point.x - previous.x) / previous.x_scale) < MAX_STEP_WITH_OLD_DERIVATIVES:
        return with_values_of(point, previous)
    return _linearize(point, previous, derivatives, weights)


def _linearize(
    point: Point, previous: Iterate, derivatives: DerivativeOracle, weights: Array
) -> Iterate | None:
    """The iterate at `point` with new derivatives, or None if the evaluation there proves to have failed."""
    accepted = derivatives.accept(point, previous)
    if accepted is None:
        return None
    return derivatives.linearize(accepted, weights)
