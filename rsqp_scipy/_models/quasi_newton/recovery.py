"""What the quasi-Newton model tries when it cannot take a useful step, before it fails.

Each kind of recovery returns a `Restart`, or None if it has nothing to change. The `weights`
always say how much the accuracy of each constraint's gradient matters (see `constraint_weights`).
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._problem.points import Iterate
from ..._sqp.merit import Merit
from ..._sqp.presets import Components
from ..protocol import SolveContext
from .noise_schedule import NoiseSchedule
from .progress import Progress

# The values of these constants were chosen by trial on the benchmarks.

# The limit on the restarts of the quasi-Newton matrix H.
MAX_HESSIAN_RESTARTS = 5
# H is restarted again only if φ has fallen since the last restart by more than threshold + this multiple of
# ε_R.
HESSIAN_RESTART_NOISE_FACTOR = 4
# The scaled length of the random step that is to leave a saddle point of the violation v.
SADDLE_ESCAPE_STEP = 0.3
# The limit on the restarts from the least violated iterate.
MAX_LEAST_VIOLATED_RESTARTS = 4
# The factor by which each of them shrinks the maximum step of the line search.
RESTART_MAX_STEP_FACTOR = 0.3


class Restart(NamedTuple):
    """The iterate from which to go on, and what is out of date there."""

    iterate: Iterate
    resets_hessian: bool = False
    resets_scaling: bool = False  # true if the scales came from other derivatives or from a distant point


class Recovery:
    """The kinds of recovery, and the count of those that may be used only a few times."""

    def __init__(
        self, context: SolveContext, schedule: NoiseSchedule, components: Components, progress: Progress
    ) -> None:
        self._problem = context.problem
        self._derivatives = context.derivatives
        self._schedule = schedule
        self._components = components
        self._progress = progress
        self._hessian_restarts: list[Iterate] = []  # the iterates at which H was restarted
        self._n_least_violated_restarts = 0
        self._tried_random_step = False

    def reestimate_noise(self, iterate: Iterate, weights: Array, thorough: bool) -> Restart | None:
        """Test the noise levels and the supplied derivatives, and differentiate again if they have changed.

        If noise has appeared or vanished, or a derivative has proved wrong, H and the scaling are reset too.
        Conjugate differences need H, so they keep it.
        """
        derivatives = self._derivatives
        before = derivatives.noisy, len(derivatives.wrong_derivatives)
        if not self._schedule.reassess(iterate, weights, thorough):
            return None
        new = derivatives.differentiate(iterate, weights)
        after = derivatives.noisy, len(derivatives.wrong_derivatives)
        is_out_of_date = before != after and not derivatives.uses_conjugate
        return Restart(new, resets_hessian=is_out_of_date, resets_scaling=is_out_of_date)

    def use_more_accurate_derivatives(self, iterate: Iterate, weights: Array) -> Restart | None:
        """Switch to the first of three sources of derivatives that applies and is not yet in use.

        They are differences along the conjugate directions of H, central differences, and central differences
        in place of noisy supplied derivatives.
        """
        derivatives = self._derivatives
        can_use_conjugate = not (
            derivatives.noisy or derivatives.uses_conjugate or derivatives.domain.linear.size
        )
        if derivatives.differenced_adapters and can_use_conjugate:
            derivatives.use_conjugate(lambda: self._components.hessian.inverse_factor)
            return Restart(derivatives.differentiate(iterate, weights))
        if derivatives.can_use_central:
            derivatives.use_central(True)
            return Restart(derivatives.differentiate(iterate, weights))
        if derivatives.can_replace_noisy:
            derivatives.replace_noisy()
            return Restart(
                derivatives.differentiate(iterate, weights), resets_hessian=True, resets_scaling=True
            )
        return None

    def restart_hessian(self, iterate: Iterate, merit: Merit, threshold: float) -> Restart | None:
        """Reset H, unless the last restart has lowered φ by little more than the noise and `threshold`."""
        if len(self._hessian_restarts) >= MAX_HESSIAN_RESTARTS:
            return None
        if self._hessian_restarts:
            decrease = merit(self._hessian_restarts[-1]) - merit(iterate)
            if not decrease > HESSIAN_RESTART_NOISE_FACTOR * merit(iterate.noise) + threshold:
                return None
        self._hessian_restarts.append(iterate)
        return Restart(iterate, resets_hessian=True)

    def restart_from_other_point(self, iterate: Iterate, weights: Array, merit: Merit) -> Restart | None:
        """Leave an infeasible iterate at which the violation v no longer falls.

        If an earlier iterate had less than half the violation, restart from it with shorter steps. Otherwise
        take a random step, once: v may be at a saddle point, as where the gradient of a constraint is zero.
        """
        best = self._progress.least_violated
        new = None
        is_much_less_violated = merit.violation(best.c) < merit.violation(iterate.c - 2 * iterate.noise.c) / 2
        if is_much_less_violated and self._n_least_violated_restarts < MAX_LEAST_VIOLATED_RESTARTS:
            self._n_least_violated_restarts += 1
            self._components.line_search.shrink_max_step(RESTART_MAX_STEP_FACTOR)
            new = self._derivatives.differentiate(best, weights)
        elif not self._tried_random_step:
            self._tried_random_step = True
            x = self._problem.random_line(iterate.x).points(SADDLE_ESCAPE_STEP, np.ones(1))[0]
            new = self._derivatives.iterate_at(x, weights)
        if new is None:
            return None
        self._progress.reset_references(new)
        self._hessian_restarts.clear()
        return Restart(new, resets_hessian=True, resets_scaling=True)
