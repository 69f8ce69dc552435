"""The certificate of the quasi-Newton model.

The second-order check estimates the remaining decrease of f, and takes a last Newton step along the active
constraints. Feasibility restoration then moves that point onto them. The certificate has the sum of the
check's estimate and of the decrease that the slack of the active constraints still allows.
"""

import numpy as np

from ..._arrays import Array, max_or_zero
from ..._oracle.derivatives import DerivativeOracle
from ..._problem.points import Iterate, Point
from ..._termination.active_set_restoration import with_values_of
from ..._termination.criteria import Basis, Certificate, no_certificate
from ..._termination.reduced_quadratic import MAX_AXIS_LENGTH
from ..._termination.second_order_check import SecondOrderCheck

# After a last scaled step that is shorter than this in the ∞-norm, the result keeps the derivatives from
# before the step. Chosen by trial on the benchmarks.
MAX_STEP_WITH_OLD_DERIVATIVES = 1e-6


def certify_iterate(
    derivatives: DerivativeOracle,
    check: SecondOrderCheck,
    iterate: Iterate,
    constraint_scale: Array,
    weights: Array,
) -> Certificate | Iterate:
    """Carry out `check`, whose candidate is `iterate`. Return a certificate, or a point to go on from.

    `weights` tell `derivatives` how much the accuracy of each constraint's gradient matters.
    """
    result = check.perform()
    unknown = no_certificate(iterate, check.objective_scale, constraint_scale)._replace(
        suspects_kink=result.found_kink
    )
    point = result.point
    if point is None:
        return unknown
    has_moved = result.has_restart_point or not np.array_equal(point.x, iterate.x)

    # The model goes on from a lower point. It also goes on after a long step onto the active constraints,
    # because the curvature was not measured at the end of that step.
    if result.has_restart_point or not check.is_on_active_constraints:
        next_iterate = _linearize(point, iterate, derivatives, weights) if has_moved else None
        return unknown if next_iterate is None else next_iterate

    # Negative curvature along which no step found a decrease suggests a curved valley, which may descend.
    if iterate.noisy and check.ends_on_saddle:
        return unknown

    final = _iterate_after_last_step(point, iterate, derivatives, weights) if has_moved else iterate
    if final is None:
        return unknown
    max_slack_decrease = check.threshold - result.remaining_decrease
    restored = check.restoration.restore_solution(final, max_slack_decrease, check.objective_scale)
    return Certificate(
        point=restored.iterate,
        f=restored.iterate.f,
        c=restored.c,
        constraint_weights=np.abs(check.multipliers),
        remaining_decrease=result.remaining_decrease + restored.slack_decrease,
        radius=MAX_AXIS_LENGTH,
        basis=Basis.SAMPLED,
        objective_scale=check.objective_scale,
        constraint_scale=constraint_scale,
        resolution=check.resolution,
    )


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
