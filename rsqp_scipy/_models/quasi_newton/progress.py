"""Whether the steps of the quasi-Newton model still make progress.

A step *makes progress* if it lowers the merit function φ = f + π·v below its value at the earlier points of
progress, by more than the noise 2ε_R and the rounding of f. A *pause* is an iteration that takes no step.
"""

from collections import deque

from ..._problem.points import Iterate
from ..._sqp.feasibility import PointOrder
from ..._sqp.merit import Merit
from ..._sqp.step import Step

# The values of these constants were chosen by trial on the benchmarks.

# φ is compared with its values at up to this many earlier points. π and the scaling change between steps, so
# the iterates could cycle while each step lowers the φ of its own iteration.
N_PROGRESS_REFERENCES = 8
# Without noise, a step with a relaxation r > 0 and a smaller α than this makes no progress. Near a minimum of
# the violation v, such steps can lower φ a little for ever.
MIN_RELAXED_PROGRESS_ALPHA = 0.02
# A decrease of φ below this fraction of |f| may be rounding.
PROGRESS_ROUNDING = 1e-13


class Progress:
    """The counts of steps and checks, and the least violated iterate."""

    def __init__(self, first: Iterate) -> None:
        self.n_steps = 0
        self.steps_without_progress = 0  # in a row, since the last pause
        self.checks_without_progress = 0  # the second-order checks in a row that made none
        self._last_candidate: Iterate | None = None  # of the last check that found a better point
        self.least_violated = first
        # (f, c) at the latest points of progress. φ is computed from them with the current π and scaling.
        self._references = deque([(first.f, first.c)], maxlen=N_PROGRESS_REFERENCES)

    def update_least_violated(self, iterate: Iterate, merit: Merit) -> None:
        """Keep the iterate if it has the smallest violation so far. The lower f breaks a tie."""
        order = PointOrder(tolerance=0 * iterate.c, constraint_scale=merit.constraint_scale)
        if iterate.c.size > 0 and order.prefers(iterate, self.least_violated):
            self.least_violated = iterate

    def record_step(self, new: Iterate, step: Step, merit: Merit, alpha: float) -> None:
        """Count the accepted step α·d, which led to `new`, and decide whether it made progress.

        Without noise, and right after progress or a pause, φ is compared with the latest reference only.
        """
        self.n_steps += 1
        if self.steps_without_progress > 0 or new.noisy:
            references = list(self._references)
        else:
            references = [self._references[-1]]
        reference_merit = min(f + merit.penalty * merit.violation(c) for f, c in references)
        epsilon_r = merit(new.noise)
        lowers_merit = merit(new) < reference_merit - (2 * epsilon_r + PROGRESS_ROUNDING * abs(new.f))
        is_short_relaxed_step = step.relaxation > 0 and alpha < MIN_RELAXED_PROGRESS_ALPHA and not new.noisy
        if lowers_merit and not is_short_relaxed_step:
            self._references.append((new.f, new.c))
            self.steps_without_progress = 0
        else:
            self.steps_without_progress += 1

    def restart_step_count(self) -> None:
        """Start a new count of the steps without progress, after an iteration that took no step."""
        self.steps_without_progress = 0

    def record_check(self, candidate: Iterate, better: Iterate, merit: Merit, threshold: float) -> None:
        """Note a second-order check at `candidate` that has found a `better` point.

        It counts as progress if φ has fallen by more than `threshold` since the last such candidate.
        """
        previous = self._last_candidate
        self._last_candidate = candidate
        if previous is None or merit(candidate) < merit(previous) - threshold:
            self.checks_without_progress = 0
        else:
            self.checks_without_progress += 1
        self.reset_references(better)

    def count_refusal(self) -> None:
        """Note a second-order check that has given neither success nor a better point."""
        self.checks_without_progress += 1

    def reset_references(self, iterate: Iterate) -> None:
        """Measure progress from this iterate alone, after a move that was not a step of Algorithm 1."""
        self._references = deque([(iterate.f, iterate.c)], maxlen=N_PROGRESS_REFERENCES)
